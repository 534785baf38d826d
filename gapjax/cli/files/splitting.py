"""From lines to cells: comments, blank rows, the separator, and quotes."""

import collections
import csv
import re
import sys
from collections.abc import Iterator
from typing import NamedTuple

from gapjax.cli.files import cells as spelling
from gapjax.cli.files import names
from gapjax.cli.files.table import Hints, InputError, listed, quoted

SPACES = " "
"""As a separator: any run of white space."""

NONE = "\n"
"""As a separator: each line is one cell."""

LONG = 8
"""So many like rows do not come together by chance, nor fall in order by chance."""

_VOTERS = 200  # lines, from all over the file, that choose the separator
_ONES = str.maketrans("023456789", "1" * 9)
_FLOAT = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
_PAIR = re.compile(rf"\(\s*([+-]?{_FLOAT})\s*,\s*\+?(-?{_FLOAT})\s*\)")  # Fortran, Octave, C++
_SPACED = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eEdD][+-]?\d+)?[ij])")  # 1 + 2i
_REMARK = re.compile(r"(?<=[\d.)])\s+([#%]) .*")  # after the numbers of a line
_ENDS_IN_VALUE = re.compile(r'(^|[\s,;|"])[-+]?[\d.][-+\d.,eE]*"?\s*$')
_OPENS = re.compile(r'(?:^|[,;\t|]) ?"[^"]*$')
_CLOSES = re.compile(r'[^"]*" ?(?:$|[,;\t|])')
_DECIMAL = re.compile(r"[+\-\u2212(]?(0|[1-9]\d*)(,\d+)?([eEdD][+-]?\d+)?[-)]?")
_DECIMAL_COMPLEX = re.compile(r"\(?[+-]?\d+,\d+([eE][+-]?\d+)?[+-]\d+,\d+([eE][+-]?\d+)?[ij]\)?")


class Row(NamedTuple):
    """A line of the file. Cells are split on demand: kept, they take ten times the memory."""

    line: int
    text: str
    separator: str

    def cells(self) -> list[str]:
        return split(self.text, self.separator)

    def filled(self) -> list[str]:
        return list(filter(None, self.cells()))

    def without(self, margin: int) -> "Row":
        """The row without so many cells on its left."""
        return self._replace(text=self.separator.join(self.cells()[margin:]))

    def has_number(self) -> bool:
        return any(map(spelling.is_number, self.cells()))

    def kinds(self) -> str:
        """The `cells.kind` of each cell, up to the last that is filled."""
        # With all digits alike, few cells differ, and their kinds are remembered.
        text = self.text if "#" in self.text else self.text.translate(_ONES)
        kinds = "".join(map(spelling.kind, split(text, self.separator))).rstrip("_")
        is_rule = "-" in text and not text.strip("-,;|\t ")  # or a row of no units
        return kinds.replace("n", "w") if is_rule else kinds

    def form(self) -> str:
        """What like rows share: their kinds, without the remarks that some have at the end."""
        kinds = self.kinds()
        is_prose = self.separator == SPACES or is_setting(kinds)
        return sys.intern(kinds if is_prose else kinds.rstrip("wd_"))


def is_setting(form: str) -> bool:
    """Whether rows of this form give a name and its one value, as an instrument's header does."""
    return form.lstrip("_")[:1] == "w" and form.count("n") < 2


def usual_form(forms: list[str]) -> str:
    """The form that holds the most numbers. Settings, however many, yield to a long table."""
    counts = collections.Counter(reversed(forms))  # so that in a tie the data outvotes the title

    def rank(form: str) -> tuple[bool, int]:
        numbers = counts[form] * form.count("n")
        return numbers > 0 and counts[form] >= LONG and not is_setting(form), numbers

    return max(counts, key=rank, default="")


def find_rows(
    name: str, lines: list[str], hints: Hints, sheet: bool, separator: str | None = None
) -> tuple[list[Row], list[str]]:
    """The rows that hold anything, and notes on those that do not."""
    kept: list[tuple[int, str]] = []
    marked, blanks, separator = [], [], "\t" if sheet else separator
    for number, text in _records(lines):
        bare = text.strip()
        if not kept and (statement := re.fullmatch(r'"?sep=(.)"?[\s,;]*', text, re.IGNORECASE)):
            separator = separator if separator == NONE else statement[1]
        elif _is_marked(bare):
            marked.append((number, text))
        elif not re.fullmatch(r'[\s,;|"]*', bare):
            kept.append((number, text))
        elif (bare == '""' and any(map(spelling.is_value, lines[number : number + 1]))) or (
            kept and (bare == '""' or (sheet and hints.gaps)) and _ENDS_IN_VALUE.search(kept[-1][1])
        ):
            kept.append((number, text))  # no blank line, but a sample that has no value
        elif bare or kept:
            blanks.append((number, bool(bare)))
    kept = _closed_up(kept)
    separator = separator or _separator(kept, marked, hints)
    rows = [_without_remark(Row(*line, separator)) for line in kept]
    rows += _not_comments(name, [Row(*line, separator) for line in marked], rows, hints, sheet)
    if not rows:
        raise InputError(f"{name} is empty: it holds no numbers")
    rows.sort()
    skipped = {
        "comment": sorted({number for number, _ in marked} - {row.line for row in rows}),
        "blank": [number for number, has_cells in blanks if has_cells or number < rows[-1].line],
    }
    return rows, [f"skipped {kind} {lines_named(at)}" for kind, at in skipped.items() if at]


def lines_named(numbers: list[int]) -> str:
    return f"line{'s' * (len(numbers) > 1)} {listed(numbers)}"


def split(text: str, separator: str) -> list[str]:
    """The cells of a line, without quotes and padding."""
    if separator != ";":
        text = text.rstrip(" ").removesuffix(";")  # the end of a row, as MATLAB users type it
    if '"' not in text and "'" not in text:
        return text.split() if separator == SPACES else list(map(str.strip, text.split(separator)))
    if separator == SPACES:
        cells = re.findall(r'"[^"]*"(?!\S)|\S+', text)
    elif separator == NONE:
        cells = [text]
    else:
        padless = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text)
        try:
            reader = csv.reader([padless], delimiter=separator, skipinitialspace=True, strict=True)
            cells = next(reader)
        except csv.Error:  # the stray quote stays, and is reported with its cell
            cells = text.split(separator)
    return [re.sub(r"""^(?:=?"(.*)"|'(.*)')$""", r"\1\2", cell.strip()).strip() for cell in cells]


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The lines with their numbers. One goes on in the next where a quoted cell has a break."""
    start = 0
    while start < len(lines):
        text, stop = lines[start], start + 1
        while text.count('"') % 2 and _OPENS.search(text.replace('""', "")):
            ahead = [line.replace('""', "") for line in lines[stop : start + 50]]
            end = next((i for i, line in enumerate(ahead) if '"' in line), None)
            if end is None or not _CLOSES.match(ahead[end]):
                break
            text, stop = " ".join([text, *lines[stop : stop + end + 1]]), stop + end + 1
        yield start + 1, text
        start = stop


def _is_marked(text: str) -> bool:
    """Whether a line starts like a comment, and not with a spreadsheet's #N/A."""
    if not text.removeprefix('"').startswith(("#", "%", "//", "!", "```")):
        return False
    return not spelling.is_missing(re.split(r"[\s,;|]", text, maxsplit=1)[0].strip('"'))


def _not_comments(
    name: str, marked: list[Row], rows: list[Row], hints: Hints, sheet: bool
) -> list[Row]:
    """The marked lines that belong to the table, such as the header `% fat` or the row `#3`."""
    if not marked:
        return []
    forms = [row.form() for row in rows]
    usual = usual_form(forms)
    body = [row for row, form in zip(rows, forms, strict=True) if form == usual and "n" in form]
    model, found = (body or list(filter(Row.has_number, marked)) or marked)[-1], []
    known = {re.sub(r"\d+", "0", row.filled()[0]) for row in body[:20] + body[-20:]}
    has_labels = spelling.is_label(model.filled()[0])
    for row in marked:
        label = row.filled()[0]
        form = re.sub(r"\d+", "0", label.lstrip("#%! "))
        fits = len(row.cells()) == len(model.cells()) and row.has_number()
        if (not body or row.line < body[0].line) and (header := _header(row, model, hints, sheet)):
            found.append(header)
        elif fits and has_labels and form and form not in known:  # else it was commented out
            if sheet or not body or form[0] == "0" or row.text[0] == '"':
                found.append(row)
            elif rows[0].line < row.line:
                raise InputError(
                    f"{name}, line {row.line}: {quoted(label)} is ambiguous: the label of a row, "
                    "or a comment? Put the label in double quotes, or delete the line"
                )
    return found


def _header(row: Row, model: Row, hints: Hints, sheet: bool) -> Row | None:
    """A marked line, if it names the columns. `np.savetxt` writes a # that is part of no name."""
    bare = row._replace(text=row.text.lstrip("#% "))
    first, titles = row.filled()[0], bare.filled()
    is_axis_or_pair = names.pairs(titles) or names.is_axis("".join(titles[:1]), ordered=False)
    if hints.role == "y" and 1 < len(titles) < 4 and is_axis_or_pair and first != "#":
        return bare
    is_count = model.filled()[0].isdecimal() or first in ",".join(hints.asked).split(",")
    keeps_sign = row.separator != SPACES and (sheet or first[0] == "%" or first == "#" or is_count)
    header = row if keeps_sign else bare
    fits = len(header.filled()) == len(model.filled()) and not any(map(spelling.is_value, titles))
    is_header = hints.header or (keeps_sign and len(titles) > 1 and first[0] in "#%")
    return header if (fits and is_header) or names.find_any(titles, hints.asked) else None


def _without_remark(row: Row) -> Row:
    """In a header such as `a,dose 5 % w/v` or `a,5 % NaCl`, the sign starts no remark."""
    if not (("#" in row.text or "%" in row.text) and (remark := _REMARK.search(row.text))):
        return row
    *others, last = split(row.text[: remark.start()], row.separator)
    is_data = (
        row.separator in (SPACES, NONE) or remark[1] == "#" or any(map(spelling.is_value, others))
    )
    return (
        row._replace(text=row.text[: remark.start()])
        if is_data and spelling.is_number(last)
        else row
    )


def _closed_up(kept: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Makes each complex number one word. Among plain numbers, (12,5) is a negative one."""
    pairs = (pair[0] for _, text in kept if "(" in text for pair in _PAIR.finditer(text))
    has_plain = any(_ENDS_IN_VALUE.search(text) for _, text in kept[1:] or kept)
    if not (has_plain and all(map(spelling.is_number, pairs))):
        kept = [(line, _PAIR.sub(r"(\1+\2j)", text)) for line, text in kept]
    return [
        (n, _SPACED.sub(r"\1", text) if "i" in text or "j" in text else text) for n, text in kept
    ]


def _separator(kept: list[tuple[int, str]], marked: list[tuple[int, str]], hints: Hints) -> str:
    """That which cuts a long run of lines into numbers, or else gives the most numbers."""
    has_numbers = any(re.search(r"\b\d", text) for _, text in kept)
    lines = kept if has_numbers else marked or kept  # every row may be labelled like #3
    sample = [_REMARK.sub("", text) for _, text in lines[:: -1 - len(lines) // _VOTERS]]
    shares = collections.defaultdict(list)
    for separator, share in filter(None, map(_vote, sample)):
        shares[separator].append(share)
    best = max(shares, key=lambda s: (shares[s].count(1) >= LONG, sum(shares[s])), default=SPACES)
    if best == SPACES and hints.only and len("".join(sample[:1]).split()) == 1:
        return NONE if "n" in Row(0, sample[0], NONE).form() else best  # a name may have spaces
    return best


def _vote(text: str) -> tuple[str, float] | None:
    """The separator that best cuts a line into numbers, and their share of its cells."""
    # Numbers alone, then after a label, then among words. A comma comes after the others, since
    # between them it is a decimal mark.
    for pattern, separators in [("n+", ";|\t ,"), (".n+", ";|\t, "), (".*n.*", ";\t|, ")]:
        for separator in filter((text + SPACES).__contains__, separators):
            cells = split(text, separator)[:200]
            form = "".join(map(spelling.kind, cells))
            form = form[:1].strip("_" * (pattern == "n+")) + form[1:].replace("_", "")
            several = len(form) > 1 or (separator in ";," and len(cells) > 1)
            # In `0.5,site 3`, the part before the space is no label.
            is_cut = (
                form[:1] != "n"
                and separator == SPACES
                and cells
                and any(map(spelling.is_number, re.split("[,;|]", cells[0])[:-1]))
            )
            if several and not is_cut and re.fullmatch(pattern, form):
                return separator, form.count("n") / len(form)
    return None


def is_one_column(name: str, rows: list[Row], above: str, hints: Hints) -> bool:
    """Whether rows such as 3,14 are numbers with a decimal comma, and not pairs of integers."""
    body = [row.text.strip() for row in rows if "," in row.text]
    if body and all(map(_DECIMAL_COMPLEX.fullmatch, body)):
        return True
    if not body or not all(map(_DECIMAL.fullmatch, body)) or hints.role != "y":
        return False
    if any(re.search(r",0\d|^[-\u2212]0,|^\(|,\d\d+[eEdD]", text) for text in body):  # no integers
        return True
    if hints.decimal == "." or above.startswith((",", '"",')):
        return False
    if hints.decimal == ",":
        return True
    two_names = Row(0, above, ",").kinds() in ("ww", "_w")
    indexed = len(body) > 3 and spelling.counts([text.split(",")[0] for text in body])
    if two_names or indexed or len(rows) == 1:
        return False
    line, text, _ = next(row for row in rows if "," in row.text)
    raise InputError(
        f"{name}, line {line}: {quoted(text.strip())} is ambiguous: one number with a decimal "
        "comma, or two columns? Pass --decimal comma or --decimal point"
    )
