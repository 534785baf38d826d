"""What every reader returns, and the checks that they share."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

ARRAY_LIMIT = 2**31
"""The most bytes that an array may take once it is in double precision."""

SIDE_LIMIT = 2**24
"""The most rows, or columns, of any array, sparse ones too."""


class InputError(ValueError):
    """A fault in what the user gave. Its text is the whole report."""


class Doubt(NamedTuple):
    """A first row or column that counts 0, 1, 2, …, or gives the number of rows; or is data."""

    axis: int  # 0 for the first row, 1 for the first column
    line: int
    likely: bool  # whether to take it for labels where the shapes allow both readings

    def error(self, name: str, role: str) -> InputError:
        part, option = [("row", "header"), ("column", "index")][self.axis]
        return InputError(
            f"{name}, line {self.line}: the first {part} is ambiguous: it counts, as the {option} "
            f"may, but it could be data. Pass --{option} {role} to leave it out, or "
            f"--no-{option} {role} to keep it"
        )


class Labels(NamedTuple):
    """A column that is not data, and may tell which row is which."""

    title: str
    cells: list[str]
    sure: bool = True  # False for one that counts only if the other file has it too


@dataclasses.dataclass
class Table:
    """An array as read, with an account of all that was left out of it."""

    name: str  # the file, or file:variable, as messages show it
    values: Any  # a NumPy or SciPy sparse array of finite float64 or complex128
    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[Doubt] = dataclasses.field(default_factory=list)
    decimal_comma: bool = False  # saved in a locale that writes 0,5
    names: list[str] | None = None  # of the columns of `values`
    labels: list[Labels] = dataclasses.field(default_factory=list)
    header: list[str] = dataclasses.field(default_factory=list)  # all names, of labels too
    sample_rate: int | None = None  # of a sound
    from_matlab: bool = False  # where the slices of a stack are on the last axis

    def drop(self, columns: Collection[int]) -> None:
        kept = np.setdiff1d(np.arange(self.values.shape[1]), list(columns))
        self.values = self.values[:, kept]
        self.names = self.names and [self.names[j] for j in kept]
        self.doubts = [doubt for doubt in self.doubts if not (doubt.axis and 0 in columns)]

    def picked(self, columns: list[int], name: str) -> "Table":
        return Table(
            name, self.values[:, columns], names=self.names and [self.names[j] for j in columns]
        )

    def as_labels(self, column: int) -> Labels:
        cells = [repr(value).removesuffix(".0") for value in self.values[:, column].tolist()]
        return Labels(self.names[column] if self.names else "", cells)

    def take_as_labels(self, column: int, role: str) -> None:
        self.labels.append(self.as_labels(column))
        which = f"column {quoted(self.names[column])}" if self.names else "the first column"
        self.notes.append(f"took {which} as row labels (--no-index {role} keeps it as data)")
        self.drop([column])

    def leave_out(self, doubt: Doubt, role: str) -> None:
        if doubt.axis:
            return self.take_as_labels(0, role)
        self.values = self.values[1:]
        self.labels = [one._replace(cells=one.cells[1:]) for one in self.labels]
        self.notes.append(f"took line {doubt.line} as a header (--no-header {role} keeps it)")

    def transpose(self) -> None:
        """Row labels become the names of the columns, and those become row labels."""
        names = next((labels.cells for labels in self.labels[::-1] if labels.sure), None)
        self.labels = [Labels("\n", self.names)] if self.names else []  # a title that none shares
        self.values, self.names = self.values.T, names
        self.header = [*self.header, *(names or [])]


@dataclasses.dataclass(frozen=True)
class Hints:
    """What is known about a text file from outside it."""

    role: str = "y"  # "A", "y" or "C"
    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None  # "." or ",", for where the file itself does not tell
    # Columns by name. A comma parts several, unless it belongs to the name.
    keep: Sequence[str] = ()  # data, whatever they look like
    ignore: Sequence[str] = ()
    only: Sequence[str] = ()  # if any, all others are ignored
    gaps: bool = False  # a missing value is NaN, and no error
    times: bool = False  # an array may hold NumPy's dates or durations

    @property
    def asked(self) -> list[str]:
        return [*self.keep, *self.ignore, *self.only]

    def beside(self, A: Table) -> "Hints":
        """A file that goes with A was probably saved with the same decimal mark."""
        return dataclasses.replace(self, decimal=self.decimal or ("," if A.decimal_comma else None))


Variables = Mapping[str, Callable[[], Any]]
"""The arrays of a container by name. Each is loaded only when called."""


def check_size(name: str, shape: tuple[int, ...], *, stored: int | None = None) -> None:
    """Refuses a declared size before it is allocated. `stored` counts a sparse array's entries."""
    shape = tuple(map(int, shape))
    if min((*shape, stored or 0)) < 0:
        raise InputError(f"{name} is damaged: it declares a negative size")
    size = 8 * math.prod(shape) if stored is None else 16 * int(stored)
    if size > ARRAY_LIMIT:
        what = (
            f"a {dimensions(shape)} array" if stored is None else f"an array of {stored:,} entries"
        )
        raise InputError(
            f"{name} is too large: {what} takes "
            f"{size // 2**20:,} MiB, and the limit is {ARRAY_LIMIT // 2**20:,} MiB"
        )
    if max(shape, default=0) > SIDE_LIMIT:
        raise InputError(
            f"{name} is too large: it is {dimensions(shape)}, and the limit is {SIDE_LIMIT:,} "
            "rows or columns"
        )


def check_numbers(name: str, array: Any) -> None:
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold plain numbers, but its type is {array.dtype}")
    if 0 in array.shape:
        raise InputError(f"{name} is empty: it is {dimensions(array.shape)}")
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)  # a wild index would crash the conversion


def unpacked(stored: np.ndarray, missing: Any, scale: Any, offset: Any) -> np.ndarray:
    """The values that stored numbers stand for: scale·stored + offset, or NaN where missing."""
    floats = np.result_type(stored.dtype, np.float32)
    if np.any(scale != 1) or np.any(offset != 0):
        stored = stored * np.asarray(scale, float) + offset
    return np.where(missing, floats.type(np.nan), stored) if np.any(missing) else stored


def as_numbers(name: str, array: Any) -> Any:
    """A binary file's array as finite doubles with two axes. A vector becomes a column."""
    check_numbers(name, array)
    if array.ndim > 2 and sum(size > 1 for size in array.shape) > 2:
        raise InputError(f"{name} is {dimensions(array.shape)}, but a vector or matrix is needed")
    sparse = scipy.sparse.issparse(array)
    if array.ndim != 2:
        sizes = [size for size in array.shape if size > 1]
        array = array.reshape((*sizes, 1, 1)[:2])
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    with np.errstate(over="ignore", invalid="ignore"):
        array = (scipy.sparse.coo_array(array) if sparse else array).astype(dtype, copy=False)
    entries = array.data if sparse else array
    bad = ~np.isfinite(entries)
    if bad.any():
        first = np.unravel_index(bad.argmax(), bad.shape)
        row, column = (array.row[first], array.col[first]) if sparse else first
        raise InputError(
            f"{name}, row {row + 1}, column {column + 1}: the value is "
            f"{'NaN or a fill value' if np.isnan(entries[first]) else 'infinite'}, but all must "
            "be finite"
        )
    return array


def dense(table: Table) -> np.ndarray:
    """The values of a table, sparse or not, as a NumPy array."""
    if not scipy.sparse.issparse(table.values):
        return table.values
    check_size(table.name, table.values.shape)
    return table.values.toarray()


def no_column(name: str, asked: str, header: list[str]) -> InputError:
    titles = [title for title in header if title.strip()]
    found = f"its columns are {listed(map(quoted, titles), 20)}" if titles else "it has no header"
    return InputError(f"{name} needs exactly one column named {quoted(asked)}; {found}")


def dimensions(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def quoted(text: str) -> str:
    """A user's text for a message: short, and with no control characters."""
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def listed(items: Any, most: int = 8) -> str:
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
