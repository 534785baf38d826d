"""The readings, the model's terms and the priors, in the units of the search."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.atoms._base import Atoms
from gapjax.components import rows
from gapjax.components.model import Layout, Model, look_up
from gapjax.components.rows import Patch, Rows
from gapjax.core import loops
from gapjax.core.numerics import abs2, is_complex, matmul, namespace, nonzero, norm, real_dtype
from gapjax.core.structs import pytree, static
from gapjax.whitening.learning import Nuisance

WINDOW = 1e-8
"""The share of its height under which a compact atom is not evaluated."""

WIDE_WINDOWS = WINDOW**6, WINDOW**1.5
"""For its distortions, which have wings: along an axis, and in a picture, where those are short."""

NEAR = 4.0
"""In widths: lines that are further apart have no say in each other's distortions."""


class Costs(NamedTuple):
    """The prior, in nats against each thing. `python -m experiments ablation` leaves each out."""

    component: float = 4.0  # noise then passes for a component in about 1 fit in 100
    overlap: float = 10.0  # two lines that coincide
    shoulder: float = 25.0  # a faint line on the flank of a strong one, which may be its tail
    inexact: float = 2.0  # lines that depart from the family's shape
    wave: float = 1.0  # each half wave that a smooth background can follow


@pytree
class Problem:
    atoms: Atoms
    y: Array  # (S, M), at most 1 in size, with 0 for a reading that is dropped
    nuisance: Nuisance
    noise_std: Array  # the least that the noise is taken to be; 0 if it is unknown
    positive: bool = static()
    stored_rounding: float = static(default=0.0)  # the relative error of y as it is held
    rounding: float = static(default=0.0)  # that of the atoms and of the arithmetic
    is_windowed: bool = static(default=False)  # each atom is evaluated only near its place
    max_count: int = static(default=1)  # the length of the arrays of components under JAX
    count: int | None = static(default=None)  # if the caller has said how many there are
    costs: Costs = static(default=Costs())
    left_out: tuple[str, ...] = static(default=())  # starts, for measuring what each is worth

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self.atoms, not is_complex(self.y), self.positive)

    @property
    def parts(self) -> int:
        """Real numbers in the coefficient of one column."""
        return 2 if is_complex(self.y) and not self.positive else 1

    @functools.cached_property
    def linear_freedom(self) -> np.ndarray:
        """Real numbers in the amplitudes of a component of each kind."""
        return len(self.y) * self.parts * self.layout.columns.sum(1)

    @functools.cached_property
    def freedom(self) -> np.ndarray:
        """Real numbers in a component of each kind."""
        return self.linear_freedom + self.layout.owns.sum(1)

    def spent(self, model: Model) -> Array:
        """Real numbers in a model."""
        own = (look_up(self.freedom, model.kind) * model.on).sum()
        return own + (model.is_fitted & self.is_in_use(model)).sum() if model.shared.size else own

    def is_in_use(self, model: Model) -> Array:
        """(G,): whether any component has each shared parameter."""
        return (look_up(self.layout.shares, model.kind) & model.on[:, None]).any(0)

    def components(self, u: Any, kind: Any, on: Any, like: Model | None = None) -> Model:
        """At u, not yet fitted, with the shared parameters of the model that they are `like`."""
        xp, real, layout = namespace(self.y), real_dtype(self.y), self.layout
        count, dtype = len(u), self.y.dtype if self.parts == 2 else real
        distortions = layout.distortion_count * (1 + layout.is_paired)
        return Model(
            xp.asarray(u, real),
            kind=xp.zeros(count, np.int32) + xp.asarray(kind, np.int32),
            on=xp.zeros(count, bool) | on,
            amplitudes=xp.zeros((count, len(layout.order), len(self.y)), dtype),
            distortions=xp.zeros((count, distortions, len(self.y)), dtype),
            heights=xp.zeros(count, real),
            resolution=xp.ones(u.shape, real),
            # A correction is 0 in the middle of its range.
            shared=xp.full(len(layout.shared), 0.5, real) if like is None else like.shared,
            is_fitted=xp.asarray(~layout.is_correction) if like is None else like.is_fitted,
        )

    def empty(self) -> Model:
        slots = max(loops.room(namespace(self.y).zeros((), int), self.max_count), 1)
        return self.components(np.full((slots, len(self.layout.own)), 0.5), 0, False)

    def _window(self, one: Model, tolerance: float) -> np.ndarray:
        family = self.layout.family(one.kind[0])
        window: Any = family._window(self.layout.parameters(family, one), tolerance)
        return window[0] if window.size else np.zeros(1, int)

    def _rows(
        self, model: Model, compute: Callable[[Model, Any], tuple[Array, Any]]
    ) -> tuple[Rows, Any]:
        """`compute(components, readings)` gives (K, R, M) rows, and arrays that describe them."""
        if not self.is_windowed:
            return compute(model, None)
        patches, described = [], []
        for one in (model.taken(slice(k, k + 1)) for k in range(len(model.u))):
            values, description = compute(one, index := self._window(one, WINDOW))
            patches.append(Patch.at(index, values[0]))
            described.append(description)
        return patches, [np.concatenate(each) for each in zip(*described, strict=True)]

    def columns(self, model: Model) -> Rows:
        """L rows to a component."""

        def compute(model: Model, index: Any) -> tuple[Array, Any]:
            return self.layout.as_columns(self.layout.atoms(model, index)), ()

        return self._rows(model, compute)[0]

    def with_slopes(self, model: Model, keep: slice = slice(None)) -> tuple[Rows, "Geometry"]:
        """L rows for the columns of a component, and L for each of their D + G derivatives in u.

        Of these 1 + D + G sets, it gives those to `keep`.
        """

        def compute(model: Model, index: Any) -> tuple[Array, Any]:
            atoms = self.layout.with_slopes(model, index)
            columns = self.layout.as_columns(atoms[:, keep]).reshape(
                len(atoms), -1, atoms.shape[-1]
            )
            return columns, _geometry(atoms[:, 0, 0], atoms[:, 1:, 0])

        found, (lengths, growth, resolution) = self._rows(model, compute)
        return found, Geometry(lengths, growth, resolution[:, : len(self.layout.own)])

    def distortions(self, model: Model) -> Rows:
        """Q rows to a component."""
        if not self.is_windowed:
            return self.layout.as_columns(self.layout.distortions(model))
        patches = []
        for k, apart in enumerate(self.layout.distances(model, model)):
            near = model.taken(
                np.r_[k, np.flatnonzero((apart < NEAR) & (np.arange(len(apart)) != k))]
            )
            index = self._window(near.taken(slice(1)), WIDE_WINDOWS[len(self.atoms._shape) > 1])
            patches.append(Patch.at(index, self.layout.distortions(near, index, slice(1))[0]))
        return patches

    def signal(self, model: Model, distorted: bool = True) -> Array:
        """(S, M): the components' part of y."""
        on, size = model.on[:, None, None], self.y.shape[-1]
        total = rows.combined(model.amplitudes * on, self.columns(model), size)
        if distorted and model.distortions.size and loops.room(model.distortions.any(), 1):
            total = total + rows.combined(model.distortions * on, self.distortions(model), size)
        return total

    def departures(self, model: Model) -> Array:
        """(K, S, M): what its distortions add to each line."""
        size, shapes = self.y.shape[-1], self.distortions(model)
        if not isinstance(shapes, list):
            return matmul(model.distortions.swapaxes(1, 2), shapes)
        each = zip(model.distortions, shapes, strict=True)
        return namespace(model.u).stack([rows.combined(z[None], [v], size) for z, v in each])

    def inner(self, a: Any, b: Any) -> Array:
        """The products of the rows of a with those of b, in the field of the coefficients."""
        products = rows.inner(a, b)
        return products.real if self.positive else products


class Geometry(NamedTuple):
    lengths: Array  # (K,): the atoms' norms
    growth: Array  # (K, D + G): d log length / du
    resolution: Array  # (K, D): as in `Model`, and at least 1


def _geometry(atoms: Array, slopes: Array) -> Geometry:
    xp = namespace(atoms)
    if xp is np:  # double precision has room for the squares, and these make no copies
        lengths = nonzero(np.vecdot(atoms, atoms).real) ** 0.5
        along = np.vecdot(atoms[:, None], slopes) / lengths[:, None] ** 2
        squares = np.vecdot(slopes, slopes).real / lengths[:, None] ** 2
    else:
        lengths = nonzero(norm(atoms, 1))
        slopes = slopes / lengths[:, None, None]
        along = ((atoms / lengths[:, None]).conj()[:, None] * slopes).sum(-1)
        squares = abs2(slopes).sum(-1)
    return Geometry(lengths, along.real, xp.sqrt(xp.maximum(squares - abs2(along), 1)))


def placeholder(like: Array, compute: Any) -> Any:
    """What a loop holds until it first runs `compute`: under JAX, zeros of the right shapes."""
    return None if namespace(like) is np else loops.zeros_like(compute)
