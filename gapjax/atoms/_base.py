"""A model for `decompose`, and what the search asks of each family of atoms in it."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from gapjax.atoms._axis import Axis
from gapjax.atoms._parameter import Parameter, Role
from gapjax.core.numerics import adjoint, matmul, namespace
from gapjax.core.structs import pytree, static

CHUNK = 2**20
"""The most entries of candidates × readings that are held at once."""


def in_chunks(function: Callable[[Array], Any], rows: Array, width: int) -> Any:
    """`function(rows)`. NumPy takes a few rows at a time, if each needs `width` entries."""
    size = max(CHUNK // width, 1)
    if namespace(rows) is not np or len(rows) <= size:
        return function(rows)
    parts = [function(rows[start : start + size]) for start in range(0, len(rows), size)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


class Traits(NamedTuple):
    """What the search must know of a family, beside its atoms."""

    is_complex: bool = False
    has_phase: bool = False  # the amplitude is complex, to say where in its cycle an atom starts
    is_line_shape: bool = False  # two atoms that nearly coincide could be one distorted line
    is_usually_exact: bool = False  # distortions are looked for only when components crowd
    is_bump: bool = False  # it is a maximum of y at its place, and its scale is its full width
    is_exponential: bool = False  # it is exp((2πi·frequency − rate)·t), as a matrix pencil needs
    distortions: int = 0  # Q; 0 for a family whose shape is taken as exact
    rounding: float = 0.0  # the atoms' relative error, if it is more than the arithmetic's
    harmonics: int = 1  # H: the atoms in one component, each with an amplitude of its own

    @property
    def amplitudes(self) -> tuple[str, ...]:
        """Their names."""
        return "amplitude", *(f"amplitude_{h + 1}" for h in range(1, self.harmonics))


@pytree
class Term:
    """A family in a model, with the components of it that the caller has named, if any."""

    family: "Family"
    # For each of them, by parameter: (low, high), which are equal for a mere start.
    named: tuple[tuple[tuple[str, float, float], ...], ...] = static(default=())

    @property
    def count(self) -> int:
        """0 if the components are to be searched for."""
        return len(self.named)

    def box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start, or NaN, and the two bounds of each named component: (count, P), in u."""
        parameters = self.family._parameters
        start, low, high = (np.full((self.count, len(parameters)), u) for u in (np.nan, 0.0, 1.0))
        for row, given in enumerate(self.named):
            for name, *ends in given:
                column = [q.name for q in parameters].index(name)
                q = parameters[column]
                u = q.place(np.clip(np.array(ends) - q.origin, q.low, q.high))
                start[row, column] = u.mean()
                if u[0] < u[1]:
                    low[row, column], high[row, column] = u
        return start, low, high


class Atoms(abc.ABC):
    """A model for `decompose`: a family of atoms, or a sum of families, such as `decays + peaks`.

    An atom is a vector of readings that depends smoothly on a few parameters. For one family,
    `atoms(position=3.0, width=0.5)` gives one atom, and arrays give one to a row. It is a pytree.
    """

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """(low, high) for each parameter, by name. The two are equal for one that is fixed."""
        found: dict[str, tuple[float, float]] = {}
        for term in self._terms:
            for q in term.family._parameters:
                if q.role is not Role.CORRECTION:
                    ends = *found.get(q.name, ()), *q.ends
                    found[q.name] = min(ends), max(ends)
        return found

    def __add__(self, other: "Atoms") -> "Atoms":
        from gapjax.atoms._sums import added

        return added(self, other) if isinstance(other, Atoms) else NotImplemented

    def at(self, **values: Any) -> "Atoms":
        """Exactly these components, in this order, whether y shows them or not.

        Each keyword is a parameter, with a list that has an entry for each component. A number is
        where its fit starts, and `(low, high)` bounds it. `family.at(...) + family` also looks for
        others.

        Example:
            >>> peaks(t).at(position=[620, (995, 1005)])
        """
        from gapjax.atoms._sums import named

        return named(self, values)

    def multiplet(self, offsets: Any, ratios: Any) -> "Atoms":
        """Each component has companions, which differ from it only in its first parameter.

        Each list has an entry for each companion. A number is fixed, `(low, high)` is fitted, and
        `shared(low, high)` is fitted once for all components.

        Args:
            offsets: Added to the first parameter. They are reported as offset_1, offset_2, ….
            ratios: Of each companion's amplitude to the component's: ratio_1, ratio_2, ….
        """
        from gapjax.atoms._multiplet import multiplet

        return self._mapped(lambda family: multiplet(family, offsets, ratios))

    def through(self, A: Any) -> "Atoms":
        """The same atoms as measured by A, a matrix or an operator: each becomes A·atom."""
        from gapjax.atoms._through import Through, check_operator

        operator = check_operator(A, math.prod(self._shape))
        return self._mapped(lambda family: Through(family._parameters, family, operator))

    @abc.abstractmethod
    def __call__(self, **values: Any) -> Array:
        """The atoms with these parameters, of amplitude 1. A fixed parameter may be left out."""

    @property
    @abc.abstractmethod
    def _terms(self) -> tuple[Term, ...]: ...

    @abc.abstractmethod
    def _mapped(self, change: Callable[["Family"], "Family"]) -> "Atoms":
        """With each family changed."""

    @abc.abstractmethod
    def _adapted(self, is_real: bool, on_spline: bool) -> "Atoms":
        """With the default ranges that suit real readings, and a smooth background."""

    @abc.abstractmethod
    def _prepared(self, xp: Any) -> "Atoms":
        """Ready to work on the arrays of this namespace."""

    @property
    @abc.abstractmethod
    def _axis(self) -> Axis | None: ...

    @property
    @abc.abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """That of one atom."""

    @property
    def _names(self) -> tuple[str, ...]:
        """Of all that is reported in `Components.parameters`."""
        traits = max((term.family._traits for term in self._terms), key=lambda t: t.harmonics)
        return *self.ranges, *traits.amplitudes


@pytree
class Family(Atoms):
    """Atoms of one kind.

    The methods below take the parameters of K components as `p`, a list of (K, 1) columns. With H
    harmonics, what they give for each atom has K·H rows, of which row k·H + h is component k's.
    """

    _parameters: tuple[Parameter, ...] = static()

    def __post_init__(self) -> None:
        free = [q for q in self._parameters if q.is_free]
        if free and all(q.is_shared for q in free) and free[0].role is not Role.CORRECTION:
            raise ValueError(
                f"shared means nothing for {' and '.join(q.name for q in free)} here: with no free "
                "parameter of their own, all components would be the same atom. For one component, "
                "use count=1"
            )

    def __call__(self, **values: Any) -> Array:
        overtones = [values.pop(name, 0.0) for name in self._traits.amplitudes[1:]]
        is_optional = [not q.is_free or q.role is Role.CORRECTION for q in self._parameters]
        each = zip(self._parameters, is_optional, strict=True)
        values = {q.name: 0.0 if q.is_free else q.ends[0] for q, is_so in each if is_so} | values
        if set(values) != {q.name for q in self._parameters}:
            raise TypeError(f"these atoms take {', '.join(self.ranges)}, not {', '.join(values)}")
        xp = namespace(*jax.tree.leaves((self, values, overtones)))
        given = [xp.asarray(values[q.name]) - q.origin for q in self._parameters]
        given = xp.broadcast_arrays(*given, *map(xp.asarray, overtones))
        columns = [column.reshape(-1, 1) for column in given]
        family, p = self._prepared(xp), columns[: len(self._parameters)]
        atoms = family._atoms(p) / family._amplitude_factor(p)
        waves = atoms.reshape(-1, self._traits.harmonics, atoms.shape[-1])
        total = waves[:, 0] + sum(a * waves[:, h + 1] for h, a in enumerate(columns[len(p) :]))
        return total.reshape(*given[0].shape, *self._shape)

    def __repr__(self) -> str:
        def described(q: Parameter) -> str:
            return "{}={}({:g}, {:g})".format(q.name, "shared" * q.is_shared, *q.ends)

        return f"{type(self).__name__}({', '.join(map(described, self._parameters))})"

    @abc.abstractmethod
    def _atoms(self, p: list[Array]) -> Array:
        """(K, M)."""

    @abc.abstractmethod
    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        """The atoms, and their derivative in each parameter."""

    @abc.abstractmethod
    def _grid(self) -> list[np.ndarray]:
        """Values of each parameter, such that every atom resembles one of their combinations."""

    @property
    def _traits(self) -> Traits:
        return Traits()

    def _correlate(self, v: Array) -> Array:
        """atomᴴ·v for each row of v and each atom of the grid: (S·H, *grid)."""
        xp, grid = namespace(v), self._grid()
        points = xp.asarray(np.stack(np.meshgrid(*grid, indexing="ij"), -1).reshape(-1, len(grid)))

        def overlaps(points: Array) -> Array:
            return matmul(self._atoms(list(points.T[..., None])), adjoint(v)).conj()

        found = in_chunks(overlaps, points, v.shape[-1])
        return found.T.reshape(len(v), *map(len, grid))

    def _distortions(self, p: list[Array]) -> Array:
        """(K, Q, M): the ways in which a measured line departs from each atom, at its own size."""
        raise NotImplementedError

    def _refined(self) -> "Family | None":
        """With the corrections that measured atoms may need, as further parameters."""
        return None

    def _window(self, p: list[Array], tolerance: float, margin: Any = 0.0) -> np.ndarray | None:
        """(K, W): the readings at which each atom is over `tolerance` of its height, on NumPy.

        It holds wherever the first parameter lies within `margin` of p. None means all readings.
        """
        return None

    def _on(self, index: np.ndarray) -> "Family":
        """The atoms of a family that has windows, at these readings alone: (W,) or (K, W)."""
        raise NotImplementedError

    def _area(self, p: list[Array]) -> tuple[Array, list[Array]]:
        """(K, 1): the integral of each atom, beyond the readings too; and its derivatives."""
        return namespace(*p).full_like(p[0], np.nan), [0 * q for q in p]

    def _integral(self, v: Array) -> Array:
        """That of each row of readings."""
        return v.sum(-1) if self._axis is None else matmul(v, self._axis.widths())

    def _exponents_at(self, p: list[Array]) -> list[Any]:
        """The amplitude that is reported is that of `_atoms` times exp(Σ exponent·parameter)."""
        return [0.0] * len(p)

    def _amplitude_factor(self, p: list[Array]) -> Array:
        pairs, harmonics = zip(self._exponents_at(p), p, strict=True), self._traits.harmonics
        return namespace(*p).exp(sum(e * q.repeat(harmonics, 0) for e, q in pairs))

    def _changed(self, index: int, **fields: Any) -> Self:
        """With other fields in one of the parameters."""
        parameters = list(self._parameters)
        parameters[index] = parameters[index]._replace(**fields)
        return dataclasses.replace(self, _parameters=tuple(parameters))

    @property
    def _terms(self) -> tuple[Term, ...]:
        return (Term(self),)

    def _mapped(self, change: Callable[["Family"], "Family"]) -> Atoms:
        return change(self)

    def _adapted(self, is_real: bool, on_spline: bool) -> "Family":
        return self

    def _prepared(self, xp: Any) -> "Family":
        return jax.tree.map(np.asarray, self) if xp is np else self

    @property
    def _axis(self) -> Axis | None:
        return getattr(self, "axis", None)

    @property
    def _shape(self) -> tuple[int, ...]:
        assert self._axis is not None
        return self._axis.offsets.shape
