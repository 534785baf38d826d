"""The header above a table, even one of numbers, and the totals below it."""

import itertools
import re

from gapjax.cli.files import cells as spelling
from gapjax.cli.files import names as naming
from gapjax.cli.files.splitting import SPACES, Row
from gapjax.cli.files.table import Hints, InputError

INDEX_NAME = re.compile(r"|unnamed: 0[.\d]*|level_\d|index|idx|id|row|no\.?|nr\.?|#", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average|mittelwert):?", re.IGNORECASE)


def trimmed(cells: list[str]) -> list[str]:
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_words(cells: list[str]) -> bool:
    return not any(map(spelling.is_number, cells))


def has_values(row: Row) -> bool:
    return any(map(spelling.is_value, row.cells()))


def is_total(row: Row, first: Row) -> bool:
    """Whether a row is headed like a spreadsheet's total, and the first row is not."""
    ours, theirs = ("".join(one.filled()[:1]) for one in (row, first))
    return bool(_TOTAL.fullmatch(ours)) and not _TOTAL.fullmatch(theirs)


def first_data_row(name: str, rows: list[Row], start: int, width: int, hints: Hints) -> int:
    """The row at `start` is the first that looks like data. It may be a header, or follow data."""
    if 1 < start < len(rows) and _is_gappy(rows[start - 1], rows[start - 2], rows[start], width):
        start -= 1
    if hints.header:
        start += not column_names(rows[:start], width, hints)
    elif hints.header is None and _names_what_is_asked(rows[: start + 1], width, hints):
        start += 1
    elif hints.header is None and _is_numbered_header(rows[start:], width):
        start += 1
        # Under several header rows, pandas gives the name of the index a row of its own.
        while start < len(rows) and not has_values(rows[start]):
            start += 1
    if start >= len(rows):
        raise InputError(f"{name} holds no numbers below its header on line {rows[-1].line}")
    if hints.header is False and start:
        return next((i for i in range(start) if len(trimmed(rows[i].cells())) == width), start)
    return start


def _is_gappy(row: Row, above: Row, below: Row, width: int) -> bool:
    """Whether a row under a full header is data whose values are lacking or mixed with words."""
    cells = row.cells()
    if has_values(above) or len(trimmed(above.cells())) != width or len(cells) < width:
        return False
    is_dated = ("d", "d") in zip(row.kinds(), below.kinds(), strict=False)
    last_words = [cell.rpartition(" ")[2] for cell in cells[:width]]
    if is_dated or (width > 1 and row.has_number() and all(map(spelling.is_number, last_words))):
        return True
    labelled = spelling.is_label(cells[0]) and spelling.is_label(below.cells()[0])
    return labelled and bool(above.cells()[0]) and row.has_number()


def _names_what_is_asked(rows: list[Row], width: int, hints: Hints) -> bool:
    """Whether the last row is a header after all, like `octane,900,902` over spectra."""
    if not hints.asked or naming.find_any(column_names(rows[:-1], width, hints), hints.asked):
        return False
    # A small whole number is more likely meant as the place of a column than as its name.
    titles = [cell for cell in rows[-1].cells() if not re.fullmatch(r"\d\d?", cell)]
    return bool(naming.find_any(titles, hints.asked))


def _is_numbered_header(rows: list[Row], width: int) -> bool:
    """Whether the first row names its columns with numbers, which an index below gives away."""
    if len(rows) < 2:
        return False
    corner, *names = trimmed(rows[0].cells())
    leading = [row.cells()[0] for row in rows[1:]]
    if len(names) + 2 == width:  # R and DataFrame.to_string leave the corner out
        return spelling.counts([corner, *names]) and spelling.counts(leading)
    if len(names) + 1 != width or not names or spelling.is_value(corner) or not any(leading):
        return False
    labels = all(map(spelling.is_label, leading))
    if INDEX_NAME.fullmatch(corner):
        whole = ([cell.removesuffix(".0") for cell in cells] for cells in (names, leading))
        return labels or any(map(spelling.counts, whole))
    return spelling.counts(names) and names[0] == "0" and (len(names) > 2 or not labels)


def column_names(above: list[Row], width: int, hints: Hints) -> list[str]:
    """The header among the lines above the data, if one has a cell for each column."""
    candidates = [trimmed(row.cells()) for row in above[::-1]]
    fitting = [cells for cells in candidates if len(cells) == width]
    if asked := [cells for cells in fitting if naming.find_any(cells, hints.asked)]:
        return asked[0]
    # A line with a number, unless it stands right above the data, is the last of the settings.
    near = itertools.takewhile(lambda cells: cells is candidates[0] or _is_words(cells), fitting)
    if names := list(near):  # they differ from each other, unlike the units below them
        return max(names, key=lambda cells: (len(set(cells)), _is_words(cells)))
    if candidates and len(candidates[0]) == width - 1 and (width > 2 or above[-1].text[0] in '" '):
        return ["\n", *candidates[0]]  # no corner cell; a line break is no cell's text
    if candidates and len(candidates[0]) > width and all(candidates[0][1:]):
        return candidates[0] if above[-1].separator != SPACES else []
    return []
