"""Fitting files together: A with y, and C with A. Their shapes settle what one file cannot."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gapjax.cli.files.reading import Source, read
from gapjax.cli.files.table import Doubt, Hints, InputError, Table, dense, dimensions

Shape = tuple[int, int]

SMALL = 2**22
"""A sparse A with at most this many cells is made dense, which solves faster."""


class Problem(NamedTuple):
    A: Table
    y: Table
    signals: np.ndarray  # (B, M), whichever way the file has them
    in_rows: bool  # whether the file holds a batch with a signal in each row


def read_problem(
    A_source: Source,
    y_source: Source | None,
    hints: dict[str, Hints],
    *,
    transpose: bool = False,
    layout: str | None = None,
) -> Problem:
    """Reads A and y. `layout` says whether the signals are "rows" or "columns" of y."""
    shared = y_source is None
    A = read(A_source, hints["A"], shared=shared)
    y_hints = hints["y"]
    if A.decimal_comma and y_hints.decimal is None:
        y_hints = dataclasses.replace(y_hints, decimal=",")
    y = read(y_source or Source(A_source.path), y_hints, shared=shared)
    _settle({"A": A, "y": y}, lambda a, b: bool(_layouts(b, a[transpose], layout)))
    A.values = _matrix(A, transpose)
    layouts = _layouts(y.values.shape, A.values.shape[0], layout)
    if not layouts or (A.values.shape[1] == 1 and min(y.values.shape) > 1):
        raise _mismatch(A, y, layout)
    if len(layouts) > 1 and y.values.shape != (1, 1):
        raise InputError(
            f"{y.name} is ambiguous: it is {dimensions(y.values.shape)}, so either its rows or "
            "its columns could be the signals. Pass --signals rows or --signals columns"
        )
    in_rows = layouts[0] == "rows"
    signals = dense(y) if in_rows else dense(y).T
    return Problem(A, y, signals, in_rows and len(signals) > 1)


def read_matrix(source: Source, hints: Hints, *, transpose: bool = False) -> Table:
    """Reads an A that has no y beside it."""
    A = read(source, hints)
    _settle({"A": A}, lambda shape: True)
    A.values = _matrix(A, transpose)
    return A


def read_correlation(source: Source, hints: Hints, n: int) -> Table:
    C = read(source, hints)
    _settle({"C": C}, lambda shape: shape == (n, n))
    if C.values.shape != (n, n):
        raise InputError(
            f"{C.name} is {dimensions(C.values.shape)}, but C must be {n}x{n}: a row and a column "
            f"for each column of A{_account(C)}"
        )
    C.values = dense(C)
    return C


def _matrix(A: Table, transpose: bool) -> Any:
    rows, columns = A.values.shape
    values = dense(A) if rows * columns <= SMALL else A.values
    return values.T if transpose else values


def _layouts(shape: Shape, m: int, wanted: str | None) -> list[str]:
    """The ways in which an array of this shape holds signals of length m."""
    if wanted is None and 1 in shape and max(shape) != m:
        return []  # one signal of the wrong length, not many signals of length 1
    sizes = {"columns": shape[0], "rows": shape[1]}
    return [layout for layout, size in sizes.items() if size == m and wanted in (None, layout)]


def _settle(tables: dict[str, Table], fits: Callable[..., bool]) -> None:
    """Drops the counting rows and columns that are labels, or says that it cannot tell."""
    doubts = [(role, doubt) for role, table in tables.items() for doubt in table.doubts]

    def shape(role: str, dropped: set[tuple[str, Doubt]]) -> Shape:
        axes = [doubt.axis for owner, doubt in dropped if owner == role]
        rows, columns = tables[role].values.shape
        return rows - (0 in axes), columns - (1 in axes)

    choices = itertools.product([False, True], repeat=len(doubts))
    readings = [set(itertools.compress(doubts, choice)) for choice in choices]
    readings = [one for one in readings if fits(*(shape(role, one) for role in tables))]
    if not readings:
        return
    support = [sum(doubt.likely for _, doubt in reading) for reading in readings]
    best = [one for one, score in zip(readings, support, strict=True) if score == max(support)]
    for role, doubt in doubts:
        table, dropped = tables[role], [(role, doubt) in reading for reading in best]
        part, option = [("row", "header"), ("column", "index")][doubt.axis]
        if any(dropped) and not all(dropped):
            raise InputError(
                f"{table.name}, line {doubt.line}: the first {part} is ambiguous: it counts up "
                f"like the {option} that pandas writes, but it could be data. Pass --{option} "
                f"{role} to leave it out, or --no-{option} {role} to keep it"
            )
        if all(dropped):
            table.values = table.values[:, 1:] if doubt.axis else table.values[1:]
            where = "the first column" if doubt.axis else f"line {doubt.line}"
            table.notes.append(
                f"took {where} as a numbered {option} (--no-{option} {role} keeps it)"
            )


def _mismatch(A: Table, y: Table, layout: str | None) -> InputError:
    (m, n), shape = A.values.shape, y.values.shape
    if min(m, n) == 1 and min(shape) > 1:
        hint = "A is a vector and y a matrix: give the file of A first"
    elif _layouts(shape, n, layout):
        hint = "y matches the columns of A, so A may be transposed: try --transpose"
    elif m + 1 in shape or m - 1 in shape:
        role, short = ("y", A) if m + 1 in shape else ("A", y)
        hint = f"if the first row of {role} is a header of numbers, pass --header {role}"
        if short.notes:
            hint = f"a line skipped in {short.name} may be lost data; or, {hint}"
    else:
        hint = f"each signal needs {m} values, one for each row of A"
    return InputError(
        f"A ({A.name}) is {m}x{n} but y ({y.name}) is {dimensions(shape)}: {hint}"
        f"{_account(A)}{_account(y)}"
    )


def _account(table: Table) -> str:
    return "".join(f"\n  {table.name}: {note}" for note in table.notes)
