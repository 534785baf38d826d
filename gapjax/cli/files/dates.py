"""Dates as the axis t, in days from the earliest; and durations, in seconds."""

import contextlib
import datetime
import re

import numpy as np

from gapjax.cli.files import cells as spelling
from gapjax.cli.files.table import InputError, Labels, Table, listed, quoted

_DAY = 86400  # seconds
_CLOCK = re.compile(
    r"(?:^|[ T])(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([AP]M)?"
    r" ?(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
# As pandas, Python and sheets write them: 2 days 00:01:30.5, 0:01:30 or 01:30.5.
_DURATION = re.compile(
    r"(?:duration )?(?:(-?\d+) days?,? ?\+?)?"
    r"(?:(?:(\d+):|(?=\d+:\d\d[.,]))(\d+):([0-5]\d(?:[.,]\d+)?))?"
)
_ORDERS = ["%Y %m %d", "%Y%m%d", "%Y %m", "%y %m %d"] + [
    order.format(month=month, year=year)
    for order in ("%d {month} {year}", "{month} %d {year}")
    for month in ("%m", "%b", "%B")
    for year in ("%Y", "%y")
]


def dated(labels: list[Labels]) -> list[Labels]:
    """The columns of dates that change. One of days takes in one of the times of day."""
    found = [one for one in labels if spelling.is_date(one.cells[0])]
    times = [one for one in found if _CLOCK.match(one.cells[0])]
    days = [one for one in found if one not in times]
    if len(days) == len(times) == 1 and ":" not in days[0].cells[0]:
        both = zip(days[0].cells, times[0].cells, strict=True)
        found = [days[0]._replace(cells=list(map(" ".join, both)))]
    return [one for one in found if len(set(one.cells)) > 1]


def are_digits_of_dates(column: Labels) -> bool:
    """Whether a column of numbers is named like dates, and reads like 20240131."""
    is_named = re.search("date|datum|day", column.title, re.IGNORECASE)
    return bool(is_named) and all(re.fullmatch(r"[12]\d{3}[01]\d[0-3]\d", c) for c in column.cells)


def from_text(name: str, columns: list[Labels]) -> Table:
    """The axis that the one column gives."""
    if len(columns) > 1:
        raise InputError(
            f"{name} is ambiguous: t could be {listed(quoted(one.title) for one in columns)}. "
            "Name it with --axis NAME"
        )
    cells = columns[0].cells
    if _CLOCK.match(cells[0]) or _DURATION.fullmatch(cells[0]):
        return _axis(name, _seconds(name, cells), "seconds")
    days = _days(name, cells)
    return _axis(name, days, f"days from {cells[days.argmin()]}")


def from_numpy(name: str, times: np.ndarray) -> Table:
    """The axis that an array of `datetime64` or `timedelta64` gives."""
    if np.isnat(times).any():
        raise InputError(f"{name}: t must not be missing, but it holds NaT")
    if times.dtype.kind == "m":
        return _axis(name, times / np.timedelta64(1, "s"), "seconds")
    times = times.astype(np.result_type(times, "datetime64[D]"))  # months are of no one length
    return _axis(name, (times - times.min()) / np.timedelta64(1, "D"), f"days from {times.min()}")


def _axis(name: str, t: np.ndarray, unit: str) -> Table:
    return Table(name, t.reshape(-1, 1), [f"took t in {unit}"], names=[unit])


def _seconds(name: str, cells: list[str]) -> np.ndarray:
    """Durations, or times of day since midnight."""
    seconds = []
    for cell in cells:
        if cell and (parts := _DURATION.fullmatch(cell)):
            numbers = [float(part.replace(",", ".")) for part in parts.groups("0")]
            seconds.append(np.dot(numbers, [_DAY, 3600, 60, 1]))
        elif (clock := _CLOCK.match(cell)) and any(clock.groups()[2:]):
            seconds.append(_time_of_day(clock))
        elif clock:
            raise InputError(
                f"{name}: {quoted(cell)} is ambiguous: hours and minutes, or minutes and seconds? "
                "Write t as H:MM:SS"
            )
        else:
            raise _unreadable(name, cell)
    steps = np.diff(seconds)
    if _CLOCK.match(cells[0]) and (steps < 0).any() and (steps > 0).any():
        raise InputError(
            f"{name}: t is ambiguous: it goes back after {quoted(cells[steps.argmin()])}. If the "
            "clock starts again there, write dates such as 2024-01-31 12:00; if not, sort the rows"
        )
    return np.array(seconds)


def _time_of_day(clock: re.Match[str]) -> float:
    """In seconds since midnight, and in UTC if it has a zone."""
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = clock.groups("0")
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half.upper() == "PM")
    zone = (60 * int(zone_hours) + int(zone_minutes)) * (-1 if sign == "-" else 1)
    return 60 * (60 * hour + int(minutes) - zone) + float(seconds.replace(",", "."))


def _days(name: str, cells: list[str]) -> np.ndarray:
    """Tries each order of day, month and year. All that fit every cell must give the same t."""
    seconds = np.array([_time_of_day(c) if (c := _CLOCK.search(cell)) else 0 for cell in cells])
    dates = [_CLOCK.sub("", cell) for cell in cells]
    tried = [_ordinals(dates, order) for order in _ORDERS]
    readings = []
    for ordinals in (each for each in tried if each.keys() == set(dates)):
        t = _DAY * np.array([ordinals[date] - ordinals[dates[0]] for date in dates]) + seconds
        readings.append((t - t.min()) / _DAY)
    if not readings:
        best = max(tried, key=len)
        raise _unreadable(name, next(c for c, d in zip(cells, dates, strict=True) if d not in best))
    if (doubted := np.ptp(readings, axis=0) > 0).any():
        raise InputError(
            f"{name}: {quoted(cells[doubted.argmax()])} is ambiguous: which is the day, and which "
            "the month? Write dates such as 2024-01-31 12:00"
        )
    return readings[0]


def _ordinals(dates: list[str], order: str) -> dict[str, int]:
    """The number of each date's day, up to the first date that is not written in this order."""
    found = {}
    with contextlib.suppress(ValueError):
        for date in dict.fromkeys(dates):
            parts = " ".join(re.findall(r"\w+", date))
            found[date] = datetime.datetime.strptime(parts, order).toordinal()
    return found


def _unreadable(name: str, cell: str) -> InputError:
    return InputError(
        f"{name}: t must be numbers, dates such as 2024-01-31 12:00, or durations such as 0:01:30, "
        f"but it holds {quoted(cell)}"
    )
