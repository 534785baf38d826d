"""A model's components, and where each term of the sum finds its parameters among theirs.

The free parameters of all terms make one vector θ: first those that each component has for itself,
then those that are shared. Each is held as a number u in [0, 1], on which its prior is uniform.
Arrays of components have a fixed length under JAX, so each has a flag that says whether it is on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.atoms._base import Atoms, Family
from gapjax.atoms._parameter import Parameter, Role
from gapjax.core import linalg, loops
from gapjax.core.numerics import adjoint, epsilon, matmul, namespace, nonzero, norm

COMPARABLE = 0.05
"""The share of a line's height from which another is no faint neighbour."""


class Model(NamedTuple):
    """K components with L columns each, in S snapshots."""

    u: Array  # (K, D): their own parameters
    kind: Array  # (K,): the row of each in the tables of `Layout`
    on: Array  # (K,)
    amplitudes: Array  # (K, L, S)
    distortions: Array  # (K, Q, S): how much of each of the family's distortions a line has
    heights: Array  # (K,): the size of each line, to which its distortions are proportional
    resolution: Array  # (K, D): radians through which the atom turns, per unit of u
    shared: Array  # (G,)
    is_fitted: Array  # (G,): false for a shared parameter that is held where it is

    @property
    def count(self) -> Array:  # type: ignore[override]
        return self.on.sum(dtype=np.int32)

    @property
    def theta(self) -> Array:
        return namespace(self.u).concatenate([self.u.ravel(), self.shared])

    def at(self, theta: Array) -> "Model":
        size = self.u.size
        return self._replace(u=theta[:size].reshape(self.u.shape), shared=theta[size:])

    def taken(self, index: Any) -> "Model":
        """Some of the components."""
        return self._replace(**{name: getattr(self, name)[index] for name in _BY_COMPONENT})

    def joined(self, other: "Model", most: int) -> "Model":
        """Those of both that are on, with the shared parameters of this one."""
        return self.followed_by(other).packed(most)

    def followed_by(self, other: "Model") -> "Model":
        xp = namespace(self.u, other.u)
        pairs = {name: (getattr(self, name), getattr(other, name)) for name in _BY_COMPONENT}
        return self._replace(**{name: xp.concatenate(pair) for name, pair in pairs.items()})

    def packed(self, most: int) -> "Model":
        """With those that are on first. NumPy drops the rest, but for one if there is no other."""
        xp = namespace(self.on)
        return self.taken(xp.argsort(~self.on, stable=True)[: max(loops.room(self.count, most), 1)])


_BY_COMPONENT = "u", "kind", "on", "amplitudes", "distortions", "heights", "resolution"


class Layout:
    """The terms of a model, as tables with a row for each kind of component.

    A term that is searched for is one kind. Each component that the caller has named is a kind of
    its own, with its own bounds. The tables' columns are those of `Model.u` or `Model.shared`.
    """

    def __init__(self, atoms: Atoms, is_real: bool, positive: bool) -> None:
        terms = atoms._terms
        self.families = [term.family for term in terms]
        traits = [family._traits for family in self.families]
        free = dict.fromkeys(q for family in self.families for q in family._parameters if q.is_free)
        self.own = [q for q in free if not q.is_shared]
        self.shared = [q for q in free if q.is_shared]
        self.is_real = is_real
        # If y = Re Σ a·atom, each complex atom is two real columns.
        self.is_paired = is_real and not positive and any(each.is_complex for each in traits)
        self.harmonics = max(each.harmonics for each in traits)
        self.distortion_count = max(each.distortions for each in traits)

        self.term = np.repeat(np.arange(len(terms)), [term.count or 1 for term in terms])
        self.is_named = np.array([term.count > 0 for term in terms])[self.term]
        self.searched: list[int] = np.flatnonzero(~self.is_named).tolist()
        self.owns, self.shares = self._uses(self.own), self._uses(self.shared)
        self.start, self.low, self.high = (np.full(self.owns.shape, u) for u in (np.nan, 0.0, 1.0))
        for number, term in enumerate(terms):
            for table, given in zip((self.start, self.low, self.high), term.box(), strict=True):
                for q, column in zip(term.family._parameters, given.T, strict=True):
                    if term.count and q in self.own:
                        table[self.term == number, self.own.index(q)] = column
        self.is_periodic = (self.high - self.low == 1) & [q.is_periodic for q in self.own]
        places = self.owns & [q.role is Role.PLACE for q in self.own]
        self.has_place = places.any(1)
        self.places = np.where(self.has_place[:, None], places, self.owns)  # a decay's is its rate
        self.is_line = np.array([each.is_line_shape for each in traits])[self.term]
        self.is_bump = np.array([each.is_bump for each in traits])[self.term]
        self.has_bumps = bool(self.is_bump.any())
        self.is_usually_exact = all(each.is_usually_exact for each in traits if each.distortions)
        self.is_correction = np.array([q.role is Role.CORRECTION for q in self.shared], bool)

        parts = 1 + self.is_paired
        self.order, part = np.divmod(np.arange(self.harmonics * parts), parts)  # of each column
        has = [(self.order < each.harmonics) & (part <= each.is_complex) for each in traits]
        self.columns = np.array(has)[self.term]

    def _uses(self, parameters: list[Parameter]) -> np.ndarray:
        uses = [[q in family._parameters for q in parameters] for family in self.families]
        return np.array(uses, bool)[self.term]

    def family(self, kind: Any) -> Family:
        return self.families[self.term[kind]]

    def parameters(self, family: Family, model: Model) -> list[Array]:
        """A (K, 1) column for each of the family's parameters, fixed ones too."""

        def column(q: Parameter) -> Array:
            if q.is_free and not q.is_shared:
                return q.value(model.u[:, self.own.index(q), None])
            value = q.value(model.shared[self.shared.index(q)]) if q.is_free else q.low
            return value + 0 * model.u[:, :1]

        return [column(q) for q in family._parameters]

    def _by_term(
        self, model: Model, index: Any, compute: Callable[[Family, list[Array]], Array]
    ) -> Array:
        """What `compute` gives for each component under its own family, at the readings `index`."""
        xp, found = namespace(model.u), None
        for term, family in enumerate(self.families):
            p = self.parameters(family, model)
            part = compute(family if index is None else family._on(index), p)
            if found is not None:
                is_of_term = look_up(self.term, model.kind) == term
                part = xp.where(is_of_term.reshape(-1, *[1] * (part.ndim - 1)), part, found)
            found = part
        assert found is not None
        return found

    def atoms(self, model: Model, index: Any = None) -> Array:
        """(K, H, M), for H harmonics."""

        def compute(family: Family, p: list[Array]) -> Array:
            atoms = family._atoms(p)
            return _padded(atoms.reshape(len(model.u), -1, atoms.shape[-1]), self.harmonics)

        return self._by_term(model, index, compute)

    def with_slopes(self, model: Model, index: Any = None) -> Array:
        """(K, 1 + D + G, H, M): the atoms, and their derivatives in the own and the shared u."""
        xp, count = namespace(model.u), len(model.u)

        def compute(family: Family, p: list[Array]) -> Array:
            atoms, slopes = family._with_slopes(p)
            shape = count, -1, atoms.shape[-1]
            by_u = {
                q: slope.reshape(shape) * q.slope(value[..., None])
                for q, value, slope in zip(family._parameters, p, slopes, strict=True)
                if q.is_free
            }
            atoms = atoms.reshape(shape)
            rows = [by_u[q] if q in by_u else 0 * atoms for q in self.own + self.shared]
            return _padded(xp.stack([atoms, *rows], 1), self.harmonics)

        return self._by_term(model, index, compute)

    def distortions(self, model: Model, index: Any = None, which: slice = slice(None)) -> Array:
        """(K, Q, M): the family's, less whatever a change of the lines' own parameters could do.

        That is, of the line itself and of all that are not far fainter. So strong lines are the
        atoms that least squares would give, and a faint one is not dragged into their misfit.
        """
        xp, order = namespace(model.u), namespace(model.u).argsort(-model.heights * model.on)
        tangents = self.with_slopes(model.taken(order), index)[:, : 1 + len(self.own), 0]
        some = model.taken(which)

        def compute(family: Family, p: list[Array]) -> Array:
            if not family._traits.distortions:
                return xp.zeros(
                    (len(some.u), self.distortion_count, tangents.shape[-1]), model.u.dtype
                )
            return _padded(family._distortions(p), self.distortion_count)

        shapes, heights = self._by_term(some, index, compute), (model.heights * model.on)[order]
        is_strong = (heights >= COMPARABLE * some.heights[:, None]).repeat(tangents.shape[1], 1)
        # Orthonormal, with the strongest lines first, so that those of any height on are a prefix.
        tangents = tangents.reshape(-1, tangents.shape[-1])
        tangents = tangents / nonzero(norm(tangents, -1))[..., None]
        gram = matmul(tangents, adjoint(tangents))
        gram = gram + epsilon(gram) ** 0.5 * xp.eye(len(gram), dtype=gram.dtype)
        basis = matmul(linalg.invert_lower(linalg.cholesky(gram)), tangents)
        flat = shapes.reshape(-1, shapes.shape[-1])
        along = matmul(flat, adjoint(basis)) * is_strong.repeat(shapes.shape[1], 0)
        return (flat - matmul(along, basis)).reshape(shapes.shape)

    def as_columns(self, atoms: Array) -> Array:
        """Rows whose combinations are all that (…, H, M) atoms can put into y: (…, L, M)."""
        if not self.is_paired:
            return atoms.real if self.is_real else atoms
        both = namespace(atoms).stack([atoms.real, -atoms.imag], -2)
        return both.reshape(*atoms.shape[:-2], -1, atoms.shape[-1])

    def as_amplitudes(self, coefficients: Array) -> Array:
        """Those of the (K, H, …) atoms, from those of their (K, L, …) columns."""
        return coefficients[:, ::2] + 1j * coefficients[:, 1::2] if self.is_paired else coefficients

    def confined(self, u: Array, kind: Array) -> Array:
        """u, brought back within the bounds of its kind."""
        xp = namespace(u, kind)
        u = xp.where(look_up(self.is_periodic, kind), u % 1, u)
        return xp.minimum(xp.maximum(u, look_up(self.low, kind)), look_up(self.high, kind))

    def separations(self, a: Any, b: Any) -> Array:
        """(A, B, D): between two sets of atoms along each parameter, in widths of the broader.

        Each set has the fields `u`, `kind` and `resolution`.
        """
        xp, apart = namespace(a.u, b.u), abs(a.u[:, None] - b.u)
        apart = xp.where(self.is_periodic.any(0), xp.minimum(apart, 1 - apart), apart)
        return apart * xp.minimum(a.resolution[:, None], b.resolution)

    def distances(self, a: Any, b: Any) -> Array:
        """(A, B): between their places, in widths. It is 0 for kinds with no place in common."""
        both = look_up(self.places, a.kind)[:, None] & look_up(self.places, b.kind)
        return ((self.separations(a, b) * both) ** 2).sum(-1) ** 0.5


def look_up(table: np.ndarray, kind: Array) -> Array:
    """The rows of one of `Layout`'s tables."""
    return namespace(kind).asarray(table)[kind]


def _padded(rows: Array, count: int) -> Array:
    """With rows of zeros, up to `count` along the last axis but one."""
    widths = [(0, 0)] * (rows.ndim - 2) + [(0, count - rows.shape[-2]), (0, 0)]
    return rows if rows.shape[-2] == count else namespace(rows).pad(rows, widths)
