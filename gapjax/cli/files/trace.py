"""A table of t and y, with the columns that may go beside them; or a series of such tables."""

import argparse
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gapjax.atoms._sums import SAME_AXIS
from gapjax.cli.files import cells, dates, names, signals
from gapjax.cli.files.beside import Beside
from gapjax.cli.files.reading import Source, read
from gapjax.cli.files.table import (
    Hints,
    InputError,
    Labels,
    Table,
    dense,
    listed,
    no_column,
    quoted,
)


class Trace(NamedTuple):
    t: np.ndarray
    t_name: str
    y: np.ndarray  # (M,), or (S, M) for several columns
    y_names: list[str]
    weights: np.ndarray | None
    background: Any
    samples: dict[str, np.ndarray]  # the response or the pulse, by its keyword
    tables: list[Table]  # all that were read

    @property
    def summary(self) -> str:
        return (
            f"y is {listed(map(quoted, self.y_names))}, and t is {quoted(self.t_name)}: "
            f"{len(self.t):,} readings from {self.t.min():.10g} to {self.t.max():.10g}"
        )


def read_traces(args: argparse.Namespace, hints: Hints) -> Trace:
    """Reads the files that the options of `gapjax decompose` name. A series has y of (R, M)."""
    first, *others = traces = [_read_trace(path, args, hints) for path in args.tables]
    if not others:
        if args.series and first.y.ndim == 1:
            raise InputError(
                f"--series needs several files, or several columns of y in {args.tables[0]}"
            )
        return first
    rows, weights, y_names = [], [], []
    for path, trace in zip(args.tables, traces, strict=True):
        order = _order_like(first, trace, args.tables[0], path)
        rows += list(np.atleast_2d(trace.y)[:, order])
        weights += [] if trace.weights is None else [trace.weights[order]] * len(trace.y_names)
        y_names += [path] if trace.y.ndim == 1 else [f"{path}:{name}" for name in trace.y_names]
    return first._replace(
        y=np.array(rows),
        y_names=y_names,
        weights=np.array(weights) if weights else None,
        tables=[table for trace in traces for table in trace.tables],
    )


def _order_like(first: Trace, trace: Trace, first_path: str, path: str) -> np.ndarray:
    """The readings of a file, in the order of the first file's. All but y must agree."""
    if len(trace.t) != len(first.t):
        raise InputError(
            f"the files of a series need one t, but {path} has {len(trace.t):,} readings and "
            f"{first_path} has {len(first.t):,}. --between keeps a range that they have in common"
        )
    order = np.argsort(trace.t, stable=True)[np.argsort(np.argsort(first.t, stable=True))]
    apart = abs(trace.t[order] - first.t)
    if apart.max() > SAME_AXIS * np.ptp(first.t) / len(first.t):
        row = apart.argmax()
        raise InputError(
            f"the files of a series need one t, but {path} has {trace.t[order][row]:.10g} where "
            f"{first_path} has {first.t[row]:.10g}"
        )
    shared = {f"--{name}": (own, first.samples[name]) for name, own in trace.samples.items()}
    if isinstance(first.background, np.ndarray):
        shared["--background"] = trace.background[order], first.background
    for flag, (own, other) in shared.items():
        if not np.array_equal(own, other):
            raise InputError(f"a series has one {flag}, but {path} and {first_path} differ in it")
    return order


def _read_trace(path: str, args: argparse.Namespace, hints: Hints) -> Trace:
    beside = {name: getattr(args, name) for name in ("axis", "weights", "response", "pulse")}
    keep = [*args.target, *args.background, *filter(None, beside.values())]
    named = dataclasses.replace(hints, keep=keep, ignore=args.ignore)
    is_wide = args.series and len(args.tables) == 1  # each column but t is a row of the series
    table = _read(Source.parse(path), named, args.transpose)
    names.find_each(table.name, table.header, args.ignore)  # refuses a misspelled name
    if len(table.values) < table.values.shape[1] and not args.target and not is_wide:
        raise InputError(f"{table.name} needs a row for each reading: try --transpose")
    others = Hints(decimal=hints.decimal).beside(table)
    table.labels = [one for one in table.labels if not names.find_any([one.title], args.ignore)]
    found = {name: _column(name, word, table, others) for name, word in beside.items() if word}
    tables, background = [table, *found.values()], None
    if args.background:
        background = Beside(table).background(args.background, others)
        if isinstance(background, Table):
            tables, background = [*tables, background], background.values
    y, axis = _take_signals(table, args.target, found.pop("axis", None), is_wide)
    tables += [] if any(axis is each for each in tables) else [axis]
    t, columns = axis.values[:, 0], {name: each.values[:, 0] for name, each in found.items()}
    weights, kept = columns.pop("weights", None), np.ones(len(t), bool)
    if args.between:
        kept = (min(args.between) <= t.real) & (t.real <= max(args.between))
        if not kept.any():
            raise InputError(f"--between leaves no reading: t is from {t.min():g} to {t.max():g}")
        if "response" in columns:  # which starts at the first reading, so that must stay
            weights, kept = kept * (1.0 if weights is None else weights), np.ones(len(t), bool)
    return Trace(
        t[kept],
        (axis.names or ["t"])[0],
        y.values[kept].T if y.values.shape[1] > 1 else y.values[kept, 0],
        y.names or [],
        None if weights is None else weights[kept],
        background[kept] if isinstance(background, np.ndarray) else background,
        columns,
        tables,
    )


def _read(source: Source, hints: Hints, transpose: bool = False) -> Table:
    """Columns that have no names are numbered from 1."""
    table = read(source, hints)
    table.values = dense(table)
    for doubt in table.doubts:
        if doubt.axis == 0:  # a first column that counts may well be t
            raise doubt.error(table.name, hints.role)
    if transpose or len(table.values) == 1:
        table.transpose()
    table.names = table.names or [str(j + 1) for j in range(table.values.shape[1])]
    return table


def _column(option: str, word: str, table: Table, hints: Hints) -> Table:
    """One column, which leaves the table; or else that of a file."""
    if columns := names.find(table.names or [], word):
        found = table.picked(columns, table.name)
        table.drop(columns)
    elif option == "axis" and (places := names.find([one.title for one in table.labels], word)):
        labels = table.labels[places[0]]
        with_times = [one for one in dates.dated(table.labels) if one.title == labels.title]
        found = _labels_as_axis(table, (with_times or [labels])[0])
    elif (source := Source.parse(word)).exists:
        found = _read(source, dataclasses.replace(hints, times=option == "axis"))
    else:
        raise InputError(f"--{option}: {no_column(table.name, word, table.names or [])}")
    signals.join_parts(found, "")
    if found.values.shape[1] != 1:
        raise InputError(f"--{option} needs one column of {found.name}: name it as FILE:NAME")
    if option in ("axis", "weights") and len(found.values) != len(table.values):
        raise InputError(
            f"--{option} has {len(found.values)} values, but there are {len(table.values)} readings"
        )
    return found


def _take_signals(
    table: Table, target: list[str], axis: Table | None, is_wide: bool
) -> tuple[Table, Table]:
    """y and t. Several columns are y only if they are named, as one could hold error bars."""
    signals.join_parts(table, "")
    titles = table.names or []
    if not titles:
        raise InputError(f"no column of {table.name} is left for y")
    columns = names.find_each(table.name, titles, target)
    rest = [j for j in range(len(titles)) if j not in columns]
    if axis is None and len(rest) > (not target) and not table.sample_rate:
        ordered = [j for j in rest if signals.is_ordered(table.values[:, j])]
        if rest[0] not in ordered:  # as in a table of signal and time
            axes = [j for j in ordered if names.is_axis(titles[j], ordered=True)]
            if len(titles) == 2 or is_wide:
                axes = [
                    j for j in ordered if signals.is_even(np.diff(table.values[:, j].real))
                ] or axes
            rest.sort(key=lambda j: j not in axes)
        is_axis = rest[0] in ordered or names.is_axis(titles[rest[0]], ordered=True)
        if is_axis or not dates.dated(table.labels):
            axis = table.picked([rest.pop(0)], table.name)
            axis.values = axis.values if axis.values.imag.any() else axis.values.real
    if axis and dates.are_digits_of_dates(axis.as_labels(0)):
        axis = dates.from_text(table.name, [axis.as_labels(0)])
    if not target and len(rest) > 1 and not is_wide:
        raise InputError(
            f"{table.name} is ambiguous: y could be {listed(quoted(titles[j]) for j in rest)}. "
            "Name it with --target NAME, or several that share their components with NAME,NAME. "
            "--series fits each column of one file with parameters of its own"
        )
    return table.picked(columns or rest, table.name), axis or _implied_axis(table)


def _implied_axis(table: Table) -> Table:
    """For a table with no column of t: its dates or labels, a sound's time, or the row's number."""
    if dated := dates.dated(table.labels):
        return dates.from_text(table.name, dated)
    if labels := [one for one in table.labels if one.sure]:
        return _labels_as_axis(table, labels[-1])
    t = np.arange(len(table.values))[:, None] / (table.sample_rate or 1)
    return Table(table.name, t, names=["seconds" if table.sample_rate else "row, from 0"])


def _labels_as_axis(table: Table, labels: Labels) -> Table:
    numbers = [cells.parse(cell, "," if table.decimal_comma else ".") for cell in labels.cells]
    if None in numbers:
        return dates.from_text(table.name, [labels])
    return Table(table.name, np.array(numbers)[:, None], names=[labels.title or "index"])
