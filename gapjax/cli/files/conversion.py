"""From cells to an array, with one decimal mark for the whole file."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gapjax.cli.files import cells as spelling
from gapjax.cli.files.splitting import Row
from gapjax.cli.files.table import Hints, InputError, check_size, quoted

_NAMES = {".": "point", ",": "comma"}
_THOUSANDS = re.compile(r"[+\-\u2212(]?[1-9]\d{0,2}[.,]\d{3}[-)]?")  # 1,234 reads both ways
_GAP = re.compile(r"[+-]?nan|n/?a|#.*|err:.*", re.IGNORECASE)  # of the missing values

Columns = dict[int, str]
"""The columns to read, each with the name by which --ignore would leave it out, if it can."""


class _Cell(NamedTuple):
    line: int
    column: int
    text: str
    title: str

    def error(self, name: str, cause: str) -> InputError:
        way_out = f" (--ignore {quoted(self.title)} leaves this column out)" * bool(self.title)
        return InputError(f"{name}, line {self.line}, column {self.column}: {cause}{way_out}")


def convert(name: str, rows: list[Row], columns: Columns, hints: Hints) -> tuple[np.ndarray, str]:
    """These columns of the rows as numbers, and their decimal mark."""
    check_size(name, (len(rows), len(columns)))
    mark = _decimal_mark(name, rows, columns, hints.decimal)
    values = np.empty((len(rows), len(columns)))
    for i, row in enumerate(rows):
        numbers = _plain(row, columns, mark)
        if numbers is None:
            numbers = np.array([_number(name, one, mark, hints) for one in _cells([row], columns)])
            values = values.astype(np.result_type(values, numbers), copy=False)
        values[i] = numbers
    return values, mark


def _cells(rows: list[Row], columns: Columns) -> Iterator[_Cell]:
    for row in rows:
        cells = row.cells()
        yield from (_Cell(row.line, j + 1, cells[j], title) for j, title in columns.items())


def _plain(row: Row, columns: Columns, mark: str) -> np.ndarray | None:
    """The quick way, for a row that `float` reads rightly."""
    joined = "\n".join(map(row.cells().__getitem__, columns))
    if "_" in joined or (mark == "," and "." in joined):
        return None
    with contextlib.suppress(ValueError):
        numbers = np.array(list(map(float, joined.replace(mark, ".").split("\n"))))
        if np.isfinite(numbers).all():
            return numbers
    return None


def _number(name: str, cell: _Cell, mark: str, hints: Hints) -> float | complex:
    value = spelling.parse(cell.text, mark)
    if value is not None and np.isfinite(value):
        return value
    if not cell.text:
        or_gap = ", and if it is missing, NaN" * hints.gaps
        raise cell.error(name, f"the cell is empty; if it means zero, write 0{or_gap}")
    if cell.text == spelling.UNSAVED:
        raise cell.error(
            name, "a formula has no saved value; recalculate and save in a spreadsheet"
        )
    cause = "is not a number" if value is None else "is too large for double precision"
    if spelling.is_missing(cell.text):
        if hints.gaps and _GAP.fullmatch(cell.text):
            return np.nan
        cause = "is a missing or infinite value, but all must be finite"
    raise cell.error(name, f"{quoted(cell.text)} {cause}")


def _decimal_mark(name: str, rows: list[Row], columns: Columns, given: str | None) -> str:
    separator = rows[0].separator
    if not any("," in row.text and (separator != "," or '"' in row.text) for row in rows):
        if separator != ";" and given != ",":
            return "."
        if any(re.search(r"(?<![\d.])0\.|\.\d{4}", row.text) for row in rows[:9]):
            return "."
    proof: dict[str, _Cell] = {}  # for each mark, a cell that reads with no other
    unsure: dict[str, _Cell] = {}  # for each mark, a cell where it may separate thousands
    grouped = whole = False
    for cell in _cells(rows, columns):
        marks = [mark for mark in ".," if mark in cell.text]
        if not marks:
            whole = True
        elif _THOUSANDS.fullmatch(cell.text):
            unsure.setdefault(marks[0], cell)
        elif len(marks) == 2 or marks[0] not in proof:
            readable = [mark for mark in ".," if spelling.parse(cell.text, mark) is not None]
            if len(readable) == 1:
                proof.setdefault(readable[0], cell)
                grouped |= marks != readable
    if len(proof) == 2:
        (mark, first), (other, second) = proof.items()
        raise second.error(
            name,
            f"{quoted(second.text)} has a decimal {_NAMES[other]}, but {quoted(first.text)} on "
            f"line {first.line} has a decimal {_NAMES[mark]}; use one or the other",
        )
    if proof:
        mark = next(iter(proof))
        doubtful = None if grouped or given == mark else unsure.get("," if mark == "." else ".")
    elif not unsure:
        return "."
    elif given and (given in unsure or whole):
        return given
    else:
        # A number format gives every cell its decimals, whereas thousands come and go.
        mark = "." if "." in unsure else ","
        usual = len(unsure) == 1 and not whole and (mark == "." or separator == ";")
        doubtful = None if usual else unsure[mark]
    if doubtful:
        raise doubtful.error(
            name,
            f"{quoted(doubtful.text)} is ambiguous: does it have decimals, or a thousands "
            "separator? Name the decimal mark with --decimal point or --decimal comma",
        )
    return mark
