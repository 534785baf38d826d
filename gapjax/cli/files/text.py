"""Delimited text: from rows of cells to a table of numbers, names and row labels."""

import collections
import dataclasses
import re
from collections.abc import Iterator

import numpy as np

from gapjax.cli.files import cells as spelling
from gapjax.cli.files import extent, headers
from gapjax.cli.files import names as naming
from gapjax.cli.files.conversion import convert
from gapjax.cli.files.splitting import NONE, Row, find_rows, is_one_column, lines_named
from gapjax.cli.files.table import Doubt, Hints, InputError, Labels, Table, listed, quoted

_MOST_LABELS = 8


def read_text(
    name: str, lines: list[str], hints: Hints, column: str | None = None, *, sheet: bool = False
) -> Table:
    """The table in these lines, or its one column of this name. A sheet's have tabs."""
    if column is not None:
        hints = dataclasses.replace(hints, only=(column,))
    rows, table, notes = _find_table(name, lines, hints, sheet)
    if footer := rows[table.stop :]:
        where = lines_named([row.line for row in footer])
        notes.append(f"left out {where} ({quoted(footer[0].text.strip())}), below the table")
    rows, start = rows[: table.stop], table.start
    is_count = hints.header is not False and extent.is_count(rows[start], rows[start + 1 :])
    start += bool(is_count)
    # Counted from the end, so that in a short file the data outvotes the header.
    widths = collections.Counter(len(row.kinds()) for row in rows[start:][::-1] if row.filled())
    width = widths.most_common(1)[0][0]
    start = headers.first_data_row(name, rows, start, width, hints)
    above, rows = rows[:start], rows[start:]
    if above:
        where = lines_named([row.line for row in above])
        notes.append(f"took {where} as title or header ({quoted(above[-1].text.strip())})")
    while len(rows) > 1 and width > 1 and headers.is_total(rows[-1], rows[0]):
        last = rows.pop()
        notes.append(f"left out line {last.line} ({quoted(last.text.strip())}) as a summary row")
    names = headers.column_names(above[: len(above) - bool(is_count)], width, hints)
    width = _check_widths(name, rows, width, names)
    if len(rows[0].cells()) > width:
        notes.append(f"took the empty cells after column {width} as trailing separators")
    columns, labels = _sort_columns(name, rows, names, width, hints, notes)
    labelled = any(one.sure for one in labels)
    if not labelled and not names:
        _check_not_thousands(name, rows)
    needed = naming.find_any(names, [*hints.keep, *hints.only])
    titles = {j: names[j].strip() if _can_ignore(j, columns, names, hints) else "" for j in columns}
    values, mark = convert(name, rows, titles, hints)
    may_be_header = hints.header is None and not (names and width > 1) and not hints.only
    may_be_index = hints.index is None and not labelled and columns[0] not in needed
    doubts = [*_doubts(rows, values, columns[0], hints)]
    if is_count is None and all(doubt.axis for doubt in doubts):
        doubts.append(Doubt(0, rows[0].line, likely=False))
    return Table(
        name if column is None else f"{name}:{column}",
        values,
        notes,
        doubts=[doubt for doubt in doubts if (may_be_index if doubt.axis else may_be_header)],
        decimal_comma=mark == "," or rows[0].separator == ";",
        names=[names[j].strip() for j in columns] if names else None,
        labels=labels,
        header=names,
    )


def _find_table(
    name: str, lines: list[str], hints: Hints, sheet: bool, separator: str | None = None
) -> tuple[list[Row], range, list[str]]:
    """All rows, the places of the table's, and notes."""
    rows, notes = find_rows(name, lines, hints, sheet, separator)
    table = extent.find_table(name, rows, has_axis=hints.role == "y")
    if hints.role == "y" and (margin := extent.margin(rows, table)):
        notes.append(f"left out the settings in the first {margin} columns")
        rows = [row for row in (row.without(margin) for row in rows) if row.filled()]
        table = extent.find_table(name, rows, has_axis=True)
    if hints.role == "y" and hints.header is not False:
        table = extent.without_strays(rows, table)
    above = rows[table.start - 1].text.strip() if table.start else ""
    if rows[0].separator == "," and is_one_column(
        name, rows[table.start : table.stop], above, hints
    ):
        return _find_table(name, lines, hints, sheet, NONE)
    return rows, table, notes


def _can_ignore(j: int, columns: list[int], names: list[str], hints: Hints) -> bool:
    """Whether --ignore is a way round a fault in this column. Never for y or for its axis."""
    if not names or hints.role == "C" or j in naming.find_any(names, [*hints.keep, *hints.only]):
        return False
    if hints.role == "y":
        return len(columns) > 2 and j != columns[0] and not naming.is_axis(names[j], ordered=True)
    return len(columns) > 1


def _sort_columns(
    name: str, rows: list[Row], names: list[str], width: int, hints: Hints, notes: list[str]
) -> tuple[list[int], list[Labels]]:
    """The columns that are data; and of the others, those that may tell the rows apart."""
    dated = {j for j, kind in enumerate(rows[0].kinds()) if kind == "d"}
    kept = [j for j in naming.find_any(names, hints.keep) if j not in dated]
    wanted = naming.find_each(name, names, hints.only) or kept
    ignored = set(naming.find_any(names, hints.ignore)) - set(wanted)
    labels: list[Labels] = []
    empty, words = _without_numbers(rows, [j for j in range(width) if j not in wanted])
    first = next(j for j in range(width + 1) if j not in empty or (names and names[j]))
    # Each trip through pandas adds another index.
    while width - first > 1 and first not in wanted and len(labels) < _MOST_LABELS:
        leading = [row.cells()[first] for row in rows]
        title = names[first] if names else None
        if hints.index is not None and not labels:
            is_index = hints.index
        else:
            unread = bool(hints.only) or first in ignored
            is_index = _is_index(name, rows[0].line, leading, title, None if unread else hints)
        if not is_index:
            break
        first += 1
        labels.append(Labels((title or "").strip(), leading))
        notes.append(f"took column {first} ({listed(map(quoted, leading[:2]))}, ...) as labels")

    columns = wanted if hints.only else [j for j in range(first, width) if j not in ignored]
    useless = empty | (words if names else dated & words)
    rest = [j for j in columns if j not in useless]
    # An empty column stays, to be refused, if a picture would close up or only times would be left.
    if all(naming.is_axis(names[j], ordered=True) if names else hints.gaps for j in rest):
        rest = [j for j in columns if j in rest or j in empty]
    if rest and (lost := [j for j in columns if j in useless and j not in rest]):
        which = listed(f"{j + 1} ({quoted(names[j])})" if names else j + 1 for j in lost)
        notes.append(f"left out column {which}, which holds only text or is empty")
        columns = rest
    if not columns:
        raise InputError(f"--ignore leaves no column of {name}")
    aside = sorted(set(range(first, width)) - set(columns) - empty)
    for j in sorted({*aside[: _MOST_LABELS // 2], *aside[-_MOST_LABELS // 2 :]}):
        labels.append(
            Labels(names[j] if names else "", [row.cells()[j] for row in rows], sure=False)
        )
    return columns, labels


def _check_widths(name: str, rows: list[Row], width: int, names: list[str]) -> int:
    """The number of columns, which every row must have."""
    if len(rows[0].cells()) < len(names):
        names.clear()
    width = max(width, len(names))  # if the separators are there, the last cells are empty
    model = next((row for row in rows if len(headers.trimmed(row.cells())) == width), rows[0])
    for row in rows:
        cells = row.cells()
        if not headers.has_values(row) and any(cells) and width > 1:
            raise InputError(
                f"{name}, line {row.line}: {quoted(row.text.strip())} is not a row of numbers; "
                "remove it, or start the line with # to make it a comment"
            )
        if len(cells) < width or any(cells[width:]):
            count = len(headers.trimmed(cells))
            raise InputError(
                f"{name}, line {row.line}: {quoted(row.text.strip())} has {count} "
                f"cell{'s' * (count > 1)}, but line {model.line} has {width}"
            )
    return width


def _without_numbers(rows: list[Row], columns: list[int]) -> tuple[set[int], set[int]]:
    """Those of the columns that are empty, and those that hold words but no number."""
    filled, worded = set[int](), set[int]()
    for row in rows:
        if not columns:
            break
        cells = row.cells()
        columns = [j for j in columns if not spelling.is_number(cells[j])]
        filled.update(j for j in columns if cells[j])
        worded.update(j for j in columns if spelling.is_label(cells[j]))
    return set(columns) - filled, set(columns) & worded


def _is_index(
    name: str, line: int, leading: list[str], title: str | None, hints: Hints | None
) -> bool:
    """Whether the first column surely holds labels. Without hints, a doubt does not matter."""
    if all(map(spelling.is_label, leading)):
        return len(leading) > 1 or title is not None
    if title == "\n":
        return spelling.counts(leading)
    if title is not None and not any(map(spelling.is_number, leading)):  # such as 12a or _b
        return any(map(spelling.is_label, leading)) or bool(headers.INDEX_NAME.fullmatch(title))
    if title is None or not headers.INDEX_NAME.fullmatch(title):
        return False
    numbers = [spelling.parse(cell, "," if "," in cell else ".") for cell in leading]
    whole = all(re.fullmatch(r"\d+", cell) for cell in leading)
    rising = all(isinstance(n, float) for n in numbers) and (np.diff(np.array(numbers)) > 0).all()
    is_index = bool(rising or (whole and len(set(leading)) == len(leading)))
    if hints and not is_index:
        raise Doubt(1, line, likely=False).error(name, hints.role)
    return is_index


def _check_not_thousands(name: str, rows: list[Row]) -> None:
    """Refuses a column of numbers like 1,234.5, which the separator would cut in two."""
    separator, leading = rows[0].separator, [row.cells()[0] for row in rows]
    pattern = re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(separator)}\d{{3}})+[.,]\d+")
    if separator not in ", " or len(rows) < 3 or spelling.counts(leading):
        return
    if all(pattern.fullmatch(row.text.strip()) for row in rows):
        raise InputError(
            f"{name}, line {rows[0].line}: {quoted(rows[0].text.strip())} is ambiguous: one "
            "number with a thousands separator, or several columns? Remove the separator, or add "
            "a header that names the columns"
        )


def _doubts(rows: list[Row], values: np.ndarray, first: int, hints: Hints) -> Iterator[Doubt]:
    """Whether the first row, and the first column of data, count up as the labels of pandas do."""
    cells, below = headers.trimmed(rows[0].cells())[first:], values[1:]
    if below.size and spelling.counts(cells) and (cells[0] == "0" or len(cells) > 2):
        unlike = (below != below.round()).any() or (len(cells) > 4 and np.abs(below).max() <= 1)
        likely = len(cells) > 2 and (hints.role == "y" or (cells[0] == "0" and bool(unlike)))
        yield Doubt(0, rows[0].line, likely)
    # A short count among integers is chance. Beside fractions, it is not.
    is_long = len(rows) >= (3 if (values != values.round()).any() else 5)
    if values.shape[1] > 1 and is_long and spelling.counts([row.cells()[first] for row in rows]):
        yield Doubt(1, rows[0].line, hints.role == "y")
