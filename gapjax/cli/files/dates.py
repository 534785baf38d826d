"""A column of dates as the axis t, in days since the earliest."""

import contextlib
import re
import warnings

import numpy as np

from gapjax.cli.files import cells as spelling
from gapjax.cli.files.table import InputError, Labels, Table, listed, quoted

_YEAR_FIRST = re.compile(r"^(\d{4})([-/.]|(?=\d{4}$))(\d\d?)\2(\d\d?)(?!\d)")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d[\d:.]*")


def dated(labels: list[Labels]) -> list[Labels]:
    """The columns of dates that change. One of days takes in one of the times of day."""
    found = [one for one in labels if spelling.is_date(one.cells[0])]
    times = [one for one in found if _TIME_OF_DAY.fullmatch(one.cells[0])]
    days = [one for one in found if one not in times]
    if len(days) == len(times) == 1 and ":" not in days[0].cells[0]:
        both = zip(days[0].cells, times[0].cells, strict=True)
        days = [days[0]._replace(cells=list(map(" ".join, both)))]
    return [one for one in days or times if len(set(one.cells)) > 1]


def are_digits_of_dates(column: Labels) -> bool:
    """Whether a column of numbers is named like dates, and reads like 20240131."""
    is_named = re.search("date|datum|day", column.title, re.IGNORECASE)
    return bool(is_named) and all(re.fullmatch(r"[12]\d{3}[01]\d[0-3]\d", c) for c in column.cells)


def in_days(name: str, columns: list[Labels]) -> Table:
    """The axis that the one column gives."""
    if len(columns) > 1:
        raise InputError(
            f"{name} is ambiguous: t could be {listed(quoted(one.title) for one in columns)}. "
            "Name it with --axis NAME"
        )
    with warnings.catch_warnings(action="ignore"):  # that NumPy turns a time zone to UTC
        dates = np.array([_date(name, cell) for cell in columns[0].cells])
    days = (dates - dates.min()) / np.timedelta64(1, "D")
    return Table(name, days[:, None], names=[f"days from {dates.min()}"])


def _date(name: str, cell: str) -> np.datetime64:
    """Only with the year first is the order of the day and the month beyond doubt."""
    text = _YEAR_FIRST.sub(lambda parts: f"{parts[1]}-{parts[3]:0>2}-{parts[4]:0>2}", cell)
    if re.match(r"\d{4}", text):
        with contextlib.suppress(ValueError):
            return np.datetime64(re.sub(r" (?=\d:)", " 0", text), "us")
    raise InputError(
        f"{name}: t must be numbers, or dates such as 2024-01-31 12:00, but it holds "
        f"{quoted(cell)}. Rewrite that column, or leave it out to count the rows"
    )
