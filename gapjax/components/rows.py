"""Vectors of readings, held whole or only where they are not zero, and their whitened products.

A fit needs nothing of its vectors but their inner products. Those of compact atoms in a long record
are summed where two windows meet. The Cholesky factor of their Gram matrix then has short rows with
the same products, so one code fits both. Windows are for NumPy and for real readings.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from gapjax.core import linalg
from gapjax.core.numerics import adjoint, epsilon, matmul, namespace
from gapjax.operators._base import Matrix
from gapjax.whitening.transform import Whitening

JITTER = 8
"""Rounding units added to the diagonal of a Gram matrix, so that it can be factorised."""

GRAM_ROUNDING = 1e-6
"""The relative error of a fit that is made from products alone: about the root of theirs."""


class Patch(NamedTuple):
    """Rows that are zero but for a run of readings."""

    start: int
    values: Any  # (R, readings in the run)

    @classmethod
    def at(cls, index: np.ndarray, values: Any) -> "Patch":
        start = int(index.min())
        run = np.zeros((len(values), index.max() + 1 - start))
        run[:, index - start] = values
        return cls(start, run)

    @property
    def run(self) -> slice:
        return slice(self.start, self.start + self.values.shape[1])


Rows: TypeAlias = Array | list[Patch]
"""R rows for each of K components: a (K, R, M) array, or a patch for each."""


class Windowed(NamedTuple):
    """Whitened rows, whose products are those of the `patches` less those of what is `taken`."""

    patches: list[Patch]  # weighted and filtered
    taken: Any  # (N, P): the parts that the background, and then the distortions, explain

    def taking(self, more: Any) -> "Windowed":
        return self._replace(taken=np.c_[self.taken, more])

    @property
    def raw_energies(self) -> np.ndarray:
        return np.concatenate([np.vecdot(patch.values, patch.values) for patch in self.patches])


class Target(NamedTuple):
    """Whitened readings, for a fit of `Windowed` rows."""

    rows: Windowed  # for their products with other rows
    gram: Any  # their products with each other


def scaled(rows: Rows, factors: Any) -> Rows:
    """With those of each component multiplied by its factor."""
    if not isinstance(rows, list):
        return rows * factors[:, None, None]
    return [Patch(start, values * f) for (start, values), f in zip(rows, factors, strict=True)]


def combined(amounts: Array, rows: Rows, size: int) -> Array:
    """(S, M): the sum of the rows, in (K, R, S) amounts."""
    if not isinstance(rows, list):
        return matmul(amounts.reshape(-1, amounts.shape[-1]).T, rows.reshape(-1, size))
    total: Any = np.zeros((amounts.shape[-1], size))
    for amount, patch in zip(amounts, rows, strict=True):
        total[:, patch.run] += amount.T @ patch.values
    return total


def whitened(whitening: Whitening, rows: Rows) -> Any:
    """(K·R, M), or `Windowed`."""
    if not isinstance(rows, list):
        is_plain = whitening.taps is None and whitening.curves is None and namespace(rows) is np
        rows = rows.reshape(-1, rows.shape[-1])
        return rows if is_plain and (whitening.gains == 1).all() else whitening.apply(rows)
    patches = [Patch(p.start, np.asarray(whitening.on(p.run).decorrelate(p.values))) for p in rows]
    if whitening.curves is None or whitening.shrinkage is None:
        return Windowed(patches, np.zeros((sum(len(p.values) for p in patches), 0)))
    curves = whitening.curves.white

    def overlaps(patch: Patch) -> Any:
        if isinstance(curves, Matrix):
            return patch.values @ curves.entries[patch.run]
        margins = patch.start, curves.shape[0] - patch.run.stop
        whole: Any = np.pad(patch.values, ((0, 0), margins))
        return curves._apply_adjoint(whole)

    taken = np.concatenate([overlaps(patch) for patch in patches])
    return Windowed(patches, taken @ whitening.shrinkage.inverse_root.T)


def target(whitening: Whitening, y: Array, is_windowed: bool) -> Any:
    """The whitened y, as the rows of such a problem need it."""
    white = whitening.apply(y)
    if not is_windowed:
        return white
    above = np.asarray(whitening.decorrelate(y - whitening.background(y)))
    curves = 0 if whitening.curves is None else len(whitening.curves.gram)
    return Target(Windowed([Patch(0, above)], np.zeros((len(y), curves))), white @ white.T)


def inner(a: Any, b: Any) -> Array:
    """The products of the whitened rows of a with those of b."""
    if not isinstance(a, Windowed):
        return matmul(a, adjoint(b)) if len(a) >= len(b) else adjoint(matmul(b, adjoint(a)))
    firsts = [np.cumsum([0] + [len(patch.values) for patch in v.patches]).tolist() for v in (a, b)]
    ends = [np.array([(patch.start, patch.run.stop) for patch in v.patches]) for v in (a, b)]
    starts = np.maximum(ends[0][:, :1], ends[1][:, 0])
    stops = np.minimum(ends[0][:, 1:], ends[1][:, 1])
    meets = np.triu(starts < stops) if a is b else starts < stops
    products: Any = np.zeros((firsts[0][-1], firsts[1][-1]))
    pairs = np.c_[np.argwhere(meets), starts[meets], stops[meets]]
    for i, j, start, stop in pairs.tolist():
        left, right = (
            patch.values[:, start - patch.start : stop - patch.start]
            for patch in (a.patches[i], b.patches[j])
        )
        products[firsts[0][i] : firsts[0][i + 1], firsts[1][j] : firsts[1][j + 1]] = left @ right.T
    if a is b:
        products = np.triu(products) + np.triu(products, 1).T
    both = min(a.taken.shape[1], b.taken.shape[1])
    return products - a.taken[:, :both] @ b.taken[:, :both].T


def as_vectors(y: Any, rows: Any) -> tuple[Array, Array, Callable[[Any], Array]]:
    """Whitened y and rows as arrays with the same products; and the like for any further rows."""
    if not isinstance(rows, Windowed):
        return y, rows, lambda others: others
    cross = inner(y.rows, rows)
    gram = np.block([[inner(rows, rows), cross.T], [cross, y.gram]])
    sizes = np.r_[rows.raw_energies, y.gram.diagonal()]
    factor: Any = linalg.cholesky(gram + np.diag(GRAM_ROUNDING**2 / 10 * sizes + 1e-200))

    def further(others: Windowed) -> Any:
        """The last entry of each stands for its part outside the span."""
        inside = np.c_[inner(others, rows), inner(others, y.rows)] @ linalg.invert_lower(factor).T
        outside = others.raw_energies - (others.taken**2).sum(1) - (inside**2).sum(1)
        return np.c_[inside, np.maximum(outside, 0) ** 0.5]

    vectors: Any = np.c_[factor, np.zeros(len(factor))]
    return vectors[-len(cross) :], vectors[: -len(cross)], further


def steadied(gram: Array, ridge: Array | float) -> Array:
    """gram + ridge·I, and enough more that rounding leaves it positive definite."""
    xp = namespace(gram)
    return gram + xp.diag(JITTER * epsilon(gram) * gram.diagonal().real + ridge)


def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """T with TᴴT = matrix⁻¹, and its log determinant; NaN unless it is positive definite."""
    factor = linalg.cholesky(matrix)
    return linalg.invert_lower(factor), linalg.log_det(factor)


def inverse(matrix: Array) -> tuple[Array, Array]:
    """That of a positive definite matrix, and its log determinant."""
    root, log_det = inverse_root(matrix)
    return matmul(adjoint(root), root), log_det
