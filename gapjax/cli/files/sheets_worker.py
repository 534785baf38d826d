"""A program that reads a workbook on standard input and answers in JSON. It imports no gapjax."""

import contextlib
import datetime
import io
import json
import re
import sys
import zipfile
from typing import Any

UNSAVED = "#FORMULA!"  # as in cells.py

# A workbook that asks to be calculated; or one in manual mode that bears XlsxWriter's version.
_STALE = re.compile(r'fullCalcOnLoad="(1|true)"|rupBuild="4505".*calcOnSave="0"', re.DOTALL)
_XLSX_ERROR = re.compile(r'(<(?:\w+:)?c [^>]*\bt=)"e"')
_XLSX_FORMULA = re.compile(  # its prefix, its place and its value, unless that is text
    r'<(\w+:|)c\b(?![^>]*t="str")(?:[^>]*?( r="\w+"))?[^>]*>\s*<\1f\b[^>]*(?:/>|>[^<]*</\1f>)\s*'
    r"(?:<\1v ?/>|<\1v>([^<]*)</\1v>)?\s*</\1c>"
)
_ODS_FORMULA = re.compile(  # its attributes, the end of its tag, and the text that it shows
    r'<table:table-cell ((?:[\w:-]+="[^"]*" )*table:formula=(?:[^>"]|"[^"]*")*?)(/?>)'
    r"(?=(?:\s*<text:p>([^<]*))?)"
)


def with_faults_as_text(data: bytes) -> bytes:
    """calamine reads an error, and a formula with no saved value, as a blank. It does read text."""
    archive, copy = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    parts = {member: archive.read(member).decode("latin1") for member in archive.namelist()}
    is_stale = bool(_STALE.search(parts.get("xl/workbook.xml", "")))
    with zipfile.ZipFile(copy, "w") as changed:
        for member, text in parts.items():
            if member == "content.xml":
                text = _ODS_FORMULA.sub(_ods_cell, text)
            elif member.startswith("xl/worksheets/") and member.endswith(".xml"):
                text = _xlsx_sheet(_XLSX_ERROR.sub(r'\1"str"', text), is_stale)
            changed.writestr(member, text.encode("latin1"))
    return copy.getvalue()


def _xlsx_sheet(text: str, is_stale: bool) -> str:
    """XlsxWriter saves 0 for each formula that is given no value, so a stale 0 is none."""
    unsaved = rf'<\1c\2 t="str"><\1v>{UNSAVED}</\1v></\1c>'
    lacking = (None, "", "0") if is_stale else (None, "")
    return _XLSX_FORMULA.sub(lambda c: c.expand(unsaved) if c[3] in lacking else c[0], text)


def _ods_cell(cell: re.Match[str]) -> str:
    attributes, end, shown = cell[1], cell[2], cell[3] or ""
    is_error = re.fullmatch(r"#[A-Z][A-Z/0]+[!?]?|Err:\d+", shown)
    if not is_error and "office:value-type" in attributes:
        return cell[0]
    attributes = re.sub(r'office:[\w-]+="[^"]*"', "", attributes)
    value = f'office:value-type="string" office:string-value="{shown if is_error else UNSAVED}"'
    return f"<table:table-cell {value} {attributes}{end}"


def mark_blank_faults(rows: list[list[Any]]) -> None:
    """A binary workbook's range has no blank last column, so that one holds formulas.

    In a lone column, a blank among the numbers is an error or a lost sample.
    """
    if all(row[-1] == "" for row in rows):
        for row in rows:
            row[-1] = UNSAVED
    for above, row in zip([[0.0], *rows], rows, strict=False):
        if row == [""] and (above == ["#N/A"] or isinstance(above[0], float)):
            row[0] = "#N/A"


def spell(cell: Any) -> str:
    """A cell as it would stand in a file of tab-separated text."""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 is not 1234
    if isinstance(cell, datetime.timedelta):
        return f"duration {cell}"
    text = " ".join(re.sub("[\x00-\x1f\ufeff\u200b]", " ", str(cell)).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def has_numbers(sheet: Any) -> bool:
    """Whether a sheet is more than a blank or a read-me. Numbers may be stored as text."""
    cells = (cell for row in sheet.to_python() for cell in row)
    return any(re.fullmatch(r"\W?\d[-+\d.,eEij]*|True|False", str(cell).strip()) for cell in cells)


def answer(data: bytes, question: str, wanted: str | None) -> list[str]:
    import python_calamine as calamine

    is_xml = data.startswith(b"PK") and b"xl/workbook.bin" not in data
    data = with_faults_as_text(data) if is_xml and question == "lines" else data
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    if question == "lines":
        sheet = book.get_sheet_by_name(str(wanted))
        top, left = sheet.start or (0, 0)  # rows and columns keep their numbers
        rows = sheet.to_python()
        if not is_xml:
            mark_blank_faults(rows)
        return [""] * top + ["\t" * left + "\t".join(map(spell, row)) for row in rows]
    if wanted in book.sheet_names:
        return [str(wanted)]
    names = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
        and sheet.visible == calamine.SheetVisibleEnum.Visible
    ]
    if len(names) == 1:
        return names
    return [name for name in names if has_numbers(book.get_sheet_by_name(name))]


if __name__ == "__main__":
    question, wanted, memory = json.loads(sys.argv[1])
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has the limit
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    sys.stdout.write(json.dumps(answer(sys.stdin.buffer.read(), question, wanted)))
