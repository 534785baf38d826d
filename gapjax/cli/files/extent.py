"""Where the table is: the one long run of like rows, among titles, settings and footers.

A row beside that run belongs to the table if it could be data, be it faulty: a fault must be
reported, and not left out as a footer. Where the first column is an axis, that tells best.
"""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from gapjax.cli.files import cells as spelling
from gapjax.cli.files import signals
from gapjax.cli.files.splitting import LONG, Row, is_setting, usual_form
from gapjax.cli.files.table import InputError, quoted

_HOLE = 3  # lines of text; with no axis to tell, a like row beyond more is not the table's
_REACH = 3  # a row continues an axis if it lies within this many steps for each line between
_RIVAL = 1 / 4  # a run of another form is a second table if it has this share of the numbers
_HEADING = re.compile(r"\s*([\[<>$*].*\w.*|.*:\s*)")  # [Peaks], <<END>>, $ROI:
_WHOLE = re.compile(r"\d+(\.0)?")
_MISSPELLED = re.compile(r"[-+(]?[.,]*\d[-+\d.,eE]*\S?")


def find_table(name: str, rows: list[Row], *, has_axis: bool) -> range:
    """The places of the table's rows. `has_axis` says that its first column may be one."""
    forms = [row.form() for row in rows]
    form = usual_form(forms)
    if "n" not in form:
        raise InputError(
            f"{name} holds no numbers: line {rows[-1].line} reads {quoted(rows[-1].text.strip())}"
        )
    run = max((run for run in _runs(forms, range(len(rows))) if forms[run[0]] == form), key=len)
    run, step = _sweep(rows, run) if has_axis and len(form) > 1 else (run, 0.0)
    first = _last_row(rows, forms, run[::-1], -step)
    table = range(first, _last_row(rows, forms, run, step) + 1)
    for other in (*_runs(forms, range(first)), *_runs(forms, range(table.stop, len(rows)))):
        if _is_rival(forms[other[0]], len(other), form, len(table)):
            one, two = sorted([table, other], key=min)
            raise InputError(
                f"{name} is ambiguous: it holds two tables, on lines {rows[one[0]].line} to "
                f"{rows[one[-1]].line} and {rows[two[0]].line} to {rows[two[-1]].line}. Save one "
                "alone, or if they are one table, delete the lines between them"
            )
    return table


def without_strays(rows: list[Row], table: range) -> range:
    """The table without a first or last row that turns back from an even axis, such as `0 0`."""
    forms = {rows[i].form() for i in (*table[:2], table[-1])}
    if len(table) < 2 * LONG or len(forms) > 1 or len(forms.pop()) < 2:
        return table
    steps = np.diff([_leading(rows[i]) for i in table])
    step = np.median(steps) if np.isfinite(steps).all() else 0
    if not step or not signals.is_even(steps[1:-1]):
        return table
    return table[int(steps[0] / step <= 0) : len(table) - int(steps[-1] / step <= 0)]


def margin(rows: list[Row], table: range) -> int:
    """How many columns on the left hold only settings, which stand beside the first readings."""
    kinds = rows[table[-1]].kinds()
    width = len(kinds) - len(kinds.lstrip("_"))
    if not width or not table.start or len(table) < LONG:
        return 0
    above, *own = (rows[i].without(width) for i in range(table.start - 1, table.start + LONG))
    _, step = _sweep(own, range(LONG))
    return width if above.form() == own[-1].form() and 0 < _steps(above, own[0], -step) < 2 else 0


def _runs(forms: list[str], places: range) -> Iterator[range]:
    start = places.start
    for _, run in itertools.groupby(places, forms.__getitem__):
        stop = start + sum(1 for _ in run)
        yield range(start, stop)
        start = stop


def _sweep(rows: list[Row], run: range) -> tuple[range, float]:
    """The longest sweep of the axis, and its largest step; or if there is no axis, all and 0.

    A sweep ends where the axis does not go on across a blank line or a comment.
    """
    if len(run) < LONG:
        return run, 0.0
    steps = np.diff([_leading(rows[i]) for i in run])
    spacing = np.diff([rows[i].line for i in run])
    sign, is_gap = np.sign(np.median(steps)), spacing > spacing.min()
    ends = np.flatnonzero(is_gap & (sign * steps <= 0)) + 1
    start, stop = max(itertools.pairwise([0, *ends, len(run)]), key=lambda at: at[1] - at[0])
    own = sign * steps[start + 1 : stop - 1]  # without the first row, which may be a count
    if stop - start < LONG or not (own >= 0).all():
        return run, 0.0
    return run[start:stop], float(sign * own.max())


def _leading(row: Row) -> float:
    cell = "".join(row.filled()[:1])
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _steps(row: Row, end: Row, step: float) -> float:
    """How many steps a row lies beyond this end of the axis, for each line between them."""
    return (_leading(row) - _leading(end)) / step / abs(row.line - end.line) if step else np.nan


def _last_row(rows: list[Row], forms: list[str], run: range, step: float) -> int:
    """How far the table goes on beyond the run, in the run's direction."""
    last, usual, is_closed = run[-1], forms[run[0]], False
    has_sections = sum(bool(_HEADING.fullmatch(row.text)) for row in rows) > 1
    for i in range(last + run.step, len(rows) if run.step > 0 else -1, run.step):
        row, between, is_like = rows[i], abs(i - last) - 1, forms[i] == usual
        if not np.isnan(steps := _steps(row, rows[last], step)):
            is_next = abs(row.line - rows[last].line) == 1
            is_as_wide = is_like or len(row.cells()) == len(rows[last].cells())
            signs = is_next + is_as_wide + (0 < steps <= _REACH)
            belongs = signs >= 2 or (is_like and not between and steps > 0)
        elif between:
            belongs = is_like and between <= _HOLE and not (is_closed and has_sections)
        else:
            is_named = forms[i].lstrip("_")[:1] == "w" != usual.lstrip("_")[0]
            may_be_typo = len(run) < LONG or (not step and len(forms[i]) == len(usual) > 2)
            belongs = (may_be_typo or not is_named) and _could_be_data(row, rows[run[-1]])
        last = i if belongs else last
        is_closed = not belongs and (is_closed or bool(_HEADING.fullmatch(row.text)))
    return last


def _could_be_data(row: Row, model: Row) -> bool:
    """Whether a row is more like a faulty row of the model's table than like a title."""
    own, usual = row.kinds(), model.kinds()
    values, filled, width = own.count("n"), len(own) - own.count("_"), len(usual)
    if values == filled or (values and filled == width) or 2 * values > max(width, filled):
        return True
    # It starts as the model does, and has other remarks or empty cells.
    is_alike = own.startswith(usual.rstrip("wd_")) or usual.startswith(own.rstrip("wd_"))
    is_whole = len(row.cells()) >= width > 1 or values > 1
    if is_alike and is_whole and 2 * values >= usual.count("n"):
        return True
    return filled == width and "d" not in own and all(map(_MISSPELLED.fullmatch, row.filled()))


def _is_rival(own: str, length: int, usual: str, rows: int) -> bool:
    """Whether a run of its `own` form could as well be the table."""
    if length < max(2, min(LONG, rows / 2)):
        return False
    is_large = length * own.count("n") >= _RIVAL * rows * usual.count("n")
    return own == usual or (is_large and not is_setting(own))


def is_count(first: Row, below: list[Row]) -> bool | None:
    """Whether a row such as `120 2` gives the size of the table below it. None if it may."""
    cells = [cell.removesuffix(".0") for cell in first.filled()]
    sizes = {str(len(below)), *([str(len(below) - 1)] if cells[:1] == ["0"] else [])}  # or 0 119
    if len(below) < LONG or len(cells) > 3 or sizes.isdisjoint(cells):
        return False
    if first.form() != below[0].form():
        return all(map(spelling.is_number, cells))
    is_size = set(cells) <= {str(len(below)), str(len(cells))}
    if is_size and 4 * sum(all(map(_WHOLE.fullmatch, r.filled())) for r in below) < len(below):
        return True
    run, step = _sweep(below, range(len(below)))
    if step and not run.start and len(cells) > 1:
        is_even = abs(step) < _REACH * abs(_leading(below[1]) - _leading(below[0]))
        return False if 0 <= _steps(first, below[0], -step) <= _REACH else is_even or None
    return None if is_size else False
