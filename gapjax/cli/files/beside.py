"""What goes beside A: weights and backgrounds along its rows, and a prior along its columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gapjax.cli.files import matching, names
from gapjax.cli.files.problem import Problem, Shape, account, settle
from gapjax.cli.files.reading import Source, read
from gapjax.cli.files.table import (
    Hints,
    InputError,
    Labels,
    Table,
    dense,
    dimensions,
    no_column,
    quoted,
)


class Beside(NamedTuple):
    """A column that is taken from the file of one of the `sharers` leaves that table."""

    A: Table  # with a row for each reading
    sharers: Sequence[tuple[Source, Table]] = ()
    by_position: bool = False

    def weights(self, source: Source, hints: Hints, problem: Problem) -> Table:
        """Reads weights of shape (M,) or (B, M)."""
        m, count = problem.y.values.shape
        fitting = (m, 1), (1, m), (count, m) if problem.in_rows else (m, count)
        needs = f"one for each of the {m} rows of A, or for each value of y"
        W = self._read(source, hints, "weights", lambda shape: shape in fitting, needs)
        is_turned = W.values.shape != (m, 1) and (problem.in_rows or len(W.values) == 1)
        self._align(W, "weights", is_turned)
        if np.iscomplexobj(W.values):
            raise InputError(f"{W.name} holds complex numbers, but weights must be real")
        W.values = W.values[:, 0] if W.values.shape[1] == 1 else W.values.T
        return W

    def prior(self, source: Source, hints: Hints) -> Table:
        """Reads a column of probabilities, and matches any names in it to those of A's columns."""
        A, n = self.A, self.A.values.shape[1]
        P = read(source, hints.beside(A))
        P.values = dense(P)
        settle({hints.role: P}, lambda shape: shape in ((n, 1), (1, n)))
        if P.values.shape not in ((n, 1), (1, n)):
            what = f"{P.name} is {dimensions(P.values.shape)}"
            raise InputError(
                f"{what}, but --prior needs one number for each of the {n} columns of A{account(P)}"
            )
        if len(P.values) != n:
            P.transpose()
        if A.names and not self.by_position:
            matching.align(Table(A.name, A.values.T, labels=[Labels("", A.names)]), P)
        return P

    def background(self, words: Sequence[str], hints: Hints) -> Table | str:
        """Either "smooth", or the columns that the words name: "constant", those of A, or files."""
        if "smooth" in words:
            if set(words) - {"smooth", "constant"}:
                raise InputError(
                    "--background smooth does not combine with other background columns"
                )
            return "smooth"
        parts = [self._columns(word, hints) for word in dict.fromkeys(words)]
        B = Table("--background", np.hstack([part.values for part in parts]))
        B.names = [title for part in parts for title in part.names or []]
        B.notes = [f"{part.name}: {note}" for part in parts for note in part.notes]
        return B

    def _columns(self, word: str, hints: Hints) -> Table:
        A, m, source = self.A, self.A.values.shape[0], Source.parse(word)
        if word == "constant":
            return Table(word, np.ones((m, 1)), names=[word])
        if A.names and (columns := names.find(A.names, word)):
            B = A.picked(columns, A.name)
            _leave_out(A, word, "background")
            return B
        if not source.exists:
            cause = no_column(A.name, word, A.names or [])
            raise InputError(f"--background {word} is not constant, smooth or a file, and {cause}")
        needs = f"a row for each of the {m} readings"
        B = self._read(source, hints, "background", lambda shape: m in shape, needs)
        self._align(B, "background", len(B.values) != m)
        B.names = B.names or [f"{B.name}[{j}]" for j in range(B.values.shape[1])]
        return B

    def _read(
        self, source: Source, hints: Hints, option: str, fits: Callable[[Shape], bool], needs: str
    ) -> Table:
        for other, table in self.sharers:
            if source.shares_file(other):
                _leave_out(table, source.column, option)
        found = read(source, hints.beside(self.A))
        found.values = dense(found)
        settle({hints.role: found}, fits)
        rows, columns = found.values.shape
        may_have_labels = rows == self.A.values.shape[0] and columns > 1
        if may_have_labels and matching.holds_labels_of(self.A, found):
            found.take_as_labels(0, hints.role)
        if not fits(found.values.shape):
            what = f"{found.name} is {dimensions(found.values.shape)}"
            raise InputError(f"{what}, but --{option} needs {needs}{account(found)}")
        return found

    def _align(self, table: Table, option: str, is_turned: bool) -> None:
        if is_turned:
            table.transpose()
        if not self.by_position:
            matching.align(self.A, table)
            if self.A.labels and not table.labels:
                table.notes.append(f"took the {option} in the order of the rows of {self.A.name}")


def _leave_out(table: Table, asked: str, option: str) -> None:
    if columns := names.find_any(table.names or [], [asked]):
        if len(columns) == table.values.shape[1]:
            raise InputError(f"--{option} leaves no column of {table.name}")
        table.drop(columns)
        table.notes.append(f"left out {quoted(asked)}, which holds the {option}")
