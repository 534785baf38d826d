"""The linear step of a classifier: Gaussian beliefs about x and about z = Zx, put together.

With x ~ N(u, p) and a precision λ for each z, let W = diag(√λ)·Z·diag(√p). The diagonals of
W(I + WᵀW)⁻¹Wᵀ and of (I + WᵀW)⁻¹WᵀW are the leverages of the samples and of the features: how far
each one's own reading settles its z, and how far the data settle its x.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gapjax.core.linalg import conjugate_gradients, invert_lower

LARGEST_FACTORISATION = 4e9
"""The most multiply-adds in an exact step, which is then a fraction of a second."""

LARGEST_DENSE = 2**24
"""A sparse X with more cells than this is never made dense."""

COMMON = 1 / 4
"""A sparse feature with more than this share of non-zeros is centred. A rarer one stays sparse."""

CG_TOLERANCE, CG_STEPS = 1e-4, 100
"""Each linear step solves only for the change since the last, so this leaves no lasting error."""


class Belief(NamedTuple):
    """Gaussian stand-ins for the priors of x and for the likelihoods of z."""

    u: np.ndarray
    p: np.ndarray
    precision: np.ndarray  # λ, of all the copies of a sample together
    shift: np.ndarray  # λ times the pseudo-measurement of z


class Marginals(NamedTuple):
    x: np.ndarray
    of_samples: np.ndarray  # leverages
    of_features: np.ndarray


class Factorised(NamedTuple):
    """A dense Z, whose shorter side is factorised in every step."""

    Z: Any

    def marginals(self, belief: Belief, last: Marginals | None) -> Marginals:
        gains, sizes = belief.precision**0.5, belief.p**0.5
        W = self.Z * gains[:, None] * sizes
        tall = W if (is_tall := len(W) >= W.shape[1]) else W.T
        root: Any = invert_lower(np.linalg.cholesky(tall.T @ tall + np.eye(tall.shape[1])))
        white, e = tall @ root.T, belief.shift / gains - gains * (self.Z @ belief.u)
        long, short = np.einsum("ij,ij->i", white, white), 1 - (root**2).sum(0)
        if is_tall:
            return Marginals(belief.u + sizes * (e @ white @ root), long, short)
        return Marginals(belief.u + sizes * (white @ (root @ e)), short, long)


class Multiplied(NamedTuple):
    """A Z that is only multiplied. x is exact, by conjugate gradients.

    The leverages take the features as unrelated, as relaxed belief propagation does (Rangan 2010).
    A rare feature may be most of its sample, so each message leaves out the entry that carries it.
    """

    Z: Any  # dense, or sparse as COO

    def marginals(self, belief: Belief, last: Marginals | None) -> Marginals:
        (u, p, precision, shift), Z = belief, self.Z
        x, settled = (u, 0 * u) if last is None else (last.x, last.of_features)
        i, j, entries = (Z.row, Z.col, Z.data) if self._is_sparse else (np.s_[:, None], ..., Z)
        strengths = precision[i] * entries**2 * p[j]
        own = strengths * (1 - settled[j])
        told = strengths / (1 + self._sum(own, 1)[i] - own)  # by each sample, of each feature
        seen = self._sum(told, 0)
        spread = self._sum(strengths / (1 + seen[j] - told), 1)

        scale = (p / (1 + seen)) ** 0.5  # so that the diagonal of the system is near 1
        slope = Z.T @ (shift - precision * (Z @ x)) + (u - x) / p

        def curvature(v: np.ndarray) -> np.ndarray:
            return scale * (Z.T @ (precision * (Z @ (scale * v))) + scale * v / p)

        x = x + scale * conjugate_gradients(curvature, scale * slope, CG_TOLERANCE, CG_STEPS)
        return Marginals(x, spread / (1 + spread), seen / (1 + seen))

    @property
    def _is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.Z)

    def _sum(self, entries: np.ndarray, axis: int) -> np.ndarray:
        if not self._is_sparse:
            return entries.sum(axis)
        return np.bincount(self.Z.row if axis else self.Z.col, entries, self.Z.shape[1 - axis])


def standardised(
    X: Any, mean: np.ndarray, scale: np.ndarray
) -> tuple[Factorised | Multiplied, np.ndarray]:
    """Z = (X − offsets)/scale, and the offsets: the `mean`, or 0 to keep a large X sparse."""
    cells, is_sparse = np.prod(X.shape, dtype=float), scipy.sparse.issparse(X)
    is_small = cells * min(X.shape) <= LARGEST_FACTORISATION
    if not is_sparse or (is_small and cells <= LARGEST_DENSE):
        Z = ((X.toarray() if is_sparse else X) - mean) / scale
        return Factorised(Z) if is_small else Multiplied(Z), mean
    X = scipy.sparse.coo_array(X)
    offsets = mean * (np.bincount(X.col, minlength=mean.size) > COMMON * X.shape[0])
    ones = scipy.sparse.csr_array(np.ones((X.shape[0], 1)))
    Z = (X - ones @ scipy.sparse.csr_array(offsets[None])) @ scipy.sparse.diags_array(1 / scale)
    return Multiplied(Z.tocoo()), offsets
