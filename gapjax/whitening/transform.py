"""The whitening W, which turns y = Ax + Bc + noise into Wy = WAx + white noise.

    W = S·F·D

D scales each reading by the root of its weight. F is the prediction-error filter of coloured noise.
S integrates out the background: with G = FDB, and Λ the prior precision of c in units of the
noise's,

    SᴴS = I − G (GᴴG + Λ)⁻¹ Gᴴ.

For fixed columns Λ = 0, and S is a projection. In general S = I − G (K + Λ^½)⁻ᴴ K⁻¹ Gᴴ, where
KKᴴ = GᴴG + Λ (Andrews 1968), so the noise and the background together come out white.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core import linalg
from gapjax.core.numerics import (
    adjoint,
    constant,
    epsilon,
    matmul,
    namespace,
    nonzero,
    norm,
    real_dtype,
)
from gapjax.core.structs import pytree, static
from gapjax.operators._base import Matrix, Operator, Wrapper
from gapjax.whitening import colour
from gapjax.whitening.background import LINE, Background, EvenSpline, orthonormaliser

JITTER = 8
"""In rounding units of GᴴG: the least precision of a bend, which keeps K real across long gaps."""


class Curves(NamedTuple):
    """The background's curves, as the weights and the filter leave them."""

    basis: Operator  # B
    white: Operator  # G = FDB
    gram: Array  # GᴴG, with 1 on the diagonal for a column that depends on the others
    roughness: Array | None
    free: Array  # how many have a flat prior
    log_volume: Array  # what rescaling the fixed columns took out of log det GᴴG

    def solved(self, v: Array, first: Array, second: Array) -> Array:
        """The coefficients secondᴴ·first·Gᴴv."""
        return matmul(matmul(self.white._apply_adjoint(v), first.T), second.conj())

    def precision(self, looseness: Any) -> Array:
        """Λ. A bend is half removed where its roughness equals the looseness."""
        xp = namespace(self.gram)
        powers = constant(xp.diagonal(self.gram).real)
        if self.roughness is None:
            return 0 * powers
        precision = self.roughness / looseness * powers[: 2 * LINE].mean()
        return precision + JITTER * epsilon(powers) * powers * (self.roughness > 0)


class Shrinkage(NamedTuple):
    """S, for one looseness."""

    looseness: Array
    inverse_root: Array  # K⁻¹
    inverse_sum: Array  # (K + Λ^½)⁻¹; its product with K⁻¹ would lose twice the digits
    log_det: Array  # of GᴴG + Λ, less that of Λ where it is not 0


@pytree
class Whitening:
    """W. It acts along the last axis, and is made by `whitening`."""

    gains: Array  # D; 0 for a reading that is dropped
    reflections: Array | None = None  # of the autoregression
    taps: Array | None = None  # F, (order + 1, M)
    curves: Curves | None = None
    shrinkage: Shrinkage | None = None
    down_taps: Array | None = None  # in a picture, F goes on down the columns
    row_length: int = static(default=0)  # of that picture

    @property
    def kept(self) -> Array:
        return self.gains != 0

    @property
    def is_smooth(self) -> bool:
        return self.curves is not None and self.curves.roughness is not None

    @property
    def looseness(self) -> Any:
        return 1.0 if self.shrinkage is None else self.shrinkage.looseness

    @property
    def count(self) -> Array:
        """The readings' degrees of freedom: those kept, less the curves with a flat prior."""
        kept = self.kept.sum(dtype=self.gains.dtype)
        return kept if self.curves is None else kept - self.curves.free

    @property
    def log_det(self) -> Array:
        """log det of the covariance that W undoes, so that for real readings and a residual r

        −2 log p(r) = count·log 2πσ² + ‖Wr‖²/σ² + log_det.
        """
        xp = namespace(self.gains)
        diagonal = self.gains if self.taps is None else self.gains * abs(self.taps[0])
        diagonal = diagonal if self.down_taps is None else diagonal * abs(self.down_taps[0])
        noise = -2 * xp.log(nonzero(diagonal)).sum()
        return noise if self.shrinkage is None else noise + self.shrinkage.log_det

    def decorrelate(self, v: Array) -> Array:
        """F D v, which leaves the background in. A dropped reading may hold NaN."""
        v = namespace(v, self.gains).where(self.kept, v, 0) * self.gains
        v = v if self.taps is None else colour.filtered(self.taps, v)
        return v if self.down_taps is None else colour.filtered(self.down_taps, v, self.row_length)

    def on(self, run: slice) -> "Whitening":
        """F D on a run of readings, for a vector that is 0 outside it and near its end."""
        taps, down = (None if t is None else t[:, run] for t in (self.taps, self.down_taps))
        return Whitening(self.gains[run], None, taps, down_taps=down, row_length=self.row_length)

    def apply(self, v: Array) -> Array:
        """W v."""
        v = self.decorrelate(v)
        if self.curves is None or self.shrinkage is None:
            return v
        return v - self.curves.white._apply(
            self.curves.solved(v, self.shrinkage.inverse_root, self.shrinkage.inverse_sum)
        )

    def adjoint(self, v: Array) -> Array:
        """Wᴴ v."""
        if self.curves is not None and self.shrinkage is not None:
            v = v - self.curves.white._apply(
                self.curves.solved(v, self.shrinkage.inverse_sum, self.shrinkage.inverse_root)
            )
        if self.down_taps is not None:
            v = colour.filtered_adjoint(self.down_taps, v, self.row_length)
        return (v if self.taps is None else colour.filtered_adjoint(self.taps, v)) * self.gains

    def operator(self, A: Operator) -> Operator:
        """W A, which is a matrix if A is."""
        return Matrix(self.apply(A.entries.T).T) if isinstance(A, Matrix) else Whitened(A, self)

    def background(self, residual: Array) -> Array:
        """The posterior mean of Bc given y − Ax, at dropped readings too."""
        if self.curves is None or self.shrinkage is None:
            return namespace(residual).zeros_like(residual)
        root = self.shrinkage.inverse_root
        return self.curves.basis._apply(self.curves.solved(self.decorrelate(residual), root, root))

    def absorbed(self) -> Array:
        """Orthonormal rows that span the curves with a flat prior, of which W leaves nothing.

        A column that depends on the others gives a row of zeros.
        """
        assert self.curves is not None and self.shrinkage is not None
        root = self.shrinkage.inverse_root
        return self.curves.white._apply((root[:LINE] if self.is_smooth else root).conj())

    def loosened(self, looseness: Any) -> "Whitening":
        """With another looseness of the spline, which costs nothing that grows with M."""
        if self.curves is None:
            return self
        xp, precision = namespace(self.curves.gram), self.curves.precision(looseness)
        root = linalg.cholesky(self.curves.gram + xp.diag(precision))
        first, second = linalg.invert_lower(xp.stack([root, root + xp.diag(precision**0.5)]))
        log_det = linalg.log_det(root) - xp.log(nonzero(precision)).sum() + self.curves.log_volume
        looseness = xp.asarray(looseness, precision.dtype)
        return dataclasses.replace(self, shrinkage=Shrinkage(looseness, first, second, log_det))


@pytree
class Whitened(Wrapper):
    """W A."""

    whitening: Whitening

    @property
    def dtype(self) -> np.dtype:
        """Complex if the filter or the background is."""
        parts = self.whitening.taps, self.whitening.curves and self.whitening.curves.gram
        return np.result_type(self.inner.dtype, *(p.dtype for p in parts if p is not None))

    @property
    def orthogonal_rows(self) -> bool:
        return False

    def matvec(self, x: Array) -> Array:
        return self.whitening.apply(self.inner.matvec(x))

    def rmatvec(self, y: Array) -> Array:
        return self.inner.rmatvec(self.whitening.adjoint(y))


def whitening(
    weights: Array,
    background: Background | None = None,
    reflections: Array | None = None,
    looseness: Any = 1.0,
    picture: tuple[int, ...] | None = None,
) -> Whitening:
    """W for noise of variance σ²/weights, which it leaves white with variance σ².

    Args:
        weights: (M,), in the precision to work in.
        background: From `check_background`.
        reflections: Those of the autoregression that the weighted noise follows.
        looseness: Of a smooth background, which follows about looseness^¼ half waves.
        picture: Its shape, if the `reflections` are those of `colour.picture_taps`.
    """
    xp = namespace(weights)
    gains = (weights != 0) * xp.sqrt(nonzero(weights))
    if reflections is None:
        noise = Whitening(gains)
    elif picture is None:
        noise = Whitening(gains, reflections, colour.prediction_taps(reflections, gains != 0))
    else:
        across, down = colour.picture_taps(reflections, (gains != 0).reshape(picture))
        noise = Whitening(gains, reflections, across, down_taps=down, row_length=picture[1])
    if background is None:
        return noise
    return dataclasses.replace(noise, curves=_curves(noise, background)).loosened(looseness)


def _curves(noise: Whitening, background: Background) -> Curves:
    xp, real, basis = namespace(noise.gains), real_dtype(noise.gains), background.basis
    white, free, log_volume = noise.operator(basis), xp.asarray(LINE, real), xp.zeros((), real)
    if isinstance(basis, EvenSpline):
        basis = dataclasses.replace(basis, modes=xp.asarray(basis.modes))
        gram = basis.gram(lambda v: noise.adjoint(noise.apply(v)))
        return Curves(basis, white, gram, background.roughness, free, log_volume)
    assert isinstance(basis, Matrix) and isinstance(white, Matrix)
    B, G, filler = basis.entries, white.entries, 0
    if background.roughness is None:  # weights can make columns dependent, or very unequal
        xp = namespace(G)
        mixing, sizes = orthonormaliser(G)
        log_volume = 2 * constant(xp.log(nonzero(sizes)).sum() + xp.log(nonzero(norm(G, 0))).sum())
        free, filler = (sizes > 0).sum(dtype=real), xp.diag(sizes == 0)
        B, G = matmul(B, mixing), matmul(G, mixing)
    gram = matmul(adjoint(G), G) + filler
    return Curves(Matrix(B), Matrix(G), gram, background.roughness, free, log_volume)
