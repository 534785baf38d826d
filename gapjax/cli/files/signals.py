"""Which columns are signals: not a time axis, not half of a complex number, and not in A too."""

import numpy as np

from gapjax.cli.files import names
from gapjax.cli.files.table import InputError, Table, listed, quoted


def take_axes(y: Table) -> None:
    """Takes the columns of y that say when or where as labels."""
    for j, title in reversed(list(enumerate(y.names or []))):
        if y.values.shape[1] > 1 and names.is_axis(title, ordered=is_ordered(y.values[:, j])):
            y.take_as_labels(j, "y")
    rows, columns = y.values.shape
    ordered = [j for j in range(columns) if is_ordered(y.values[:, j])]
    if columns == 1 or rows < 5 or ordered != [0]:
        return
    if is_even(np.diff(y.values[:, 0].real)):
        y.take_as_labels(0, "y")
    elif rows >= 10:  # fewer may be in order by chance
        raise InputError(
            f"{y.name}: the first column is ambiguous: it is in order, like times, but it could "
            "be a signal. Pass --index y to leave it out, or --no-index y to keep it"
        )


def join_parts(table: Table, way_out: str) -> None:
    """Makes one complex column of each real and imaginary part."""
    titles = table.names or []
    pairs = names.pairs(titles)
    if not pairs or np.iscomplexobj(table.values):
        return
    _, real, imag = pairs[0]
    which = f"{quoted(titles[real])} and {quoted(titles[imag])}" + ", and so on," * (len(pairs) > 1)
    table.notes.append(f"took {which} as the parts of complex numbers{way_out}")
    table.values = table.values.astype(complex)
    for stem, real, imag in pairs:
        table.values[:, real] += 1j * table.values[:, imag]
        titles[real] = stem or f"{titles[real]}, {titles[imag]}"
    table.drop([imag for *_, imag in pairs])


def check_not_polar(y: Table) -> None:
    titles = y.names or []
    for _, size, phase in names.pairs(titles, polar=True):
        raise InputError(
            f"{y.name} is ambiguous: {quoted(titles[size])} and {quoted(titles[phase])} may be "
            "one complex signal, in unknown units. Save it as the columns real and imag, pick one "
            "with --target NAME, or pass --signals columns to solve for each"
        )


def leave_out_of(A: Table, y: Table) -> None:
    """A column of A that is y, by name and to the digits saved, would explain y by itself."""
    if not A.names or not y.names:
        return
    copies = []
    for title, signal in zip(y.names, y.values.T, strict=True):
        close = 1e-3 * np.abs(signal).max()
        own = [j for j in names.find(A.names, title) if abs(A.values[:, j] - signal).max() <= close]
        copies += own
        for j in [] if own else np.flatnonzero((A.values == signal[:, None]).all(axis=0))[:1]:
            A.notes.append(
                f"column {quoted(A.names[j])} is equal to y, and explains it alone; --ignore "
                "leaves it out"
            )
    if len(set(copies)) == len(A.names):
        raise InputError(f"every column of {A.name} is in y too; name y with --target NAME")
    if copies:
        A.notes.append(f"left {listed(quoted(A.names[j]) for j in copies)} out of A: it is y")
        A.drop(copies)


def is_ordered(column: np.ndarray) -> bool:
    steps = np.diff(column.real)
    return not column.imag.any() and bool((steps > 0).all() or (steps < 0).all())


def is_even(steps: np.ndarray) -> bool:
    """Whether there are several steps, and they are equal but for the digits printed."""
    return len(steps) > 3 and bool(np.ptp(steps) <= 0.02 * np.abs(steps).max())
