"""A given noise level that stands for a smooth error, such as that of a finite difference.

White noise of variance w leaves w in each direction that a tall A misses. If far less is there, and
what is there is smooth, the error lies mostly along the atoms, where it would pass for small terms.
An error and an atom whose neighbouring entries have the correlations ρ and α overlap with variance

    w·(1 + ρα)/(1 − ρα)

as in a regression with autoregressive errors (Bartlett 1935), but by no more than the whole error.
"""

from typing import Any

from jax import Array

from gapjax.core.numerics import constant, energy, namespace, nonzero
from gapjax.operators._base import Matrix
from gapjax.problem.spectrum import Spectrum

FAR_BELOW = 1 / 4
"""A residual with less than this share of the given variance is not that white noise."""

FEWEST_SPARE = 30
"""In fewer directions than these, white noise can be that small by chance."""


def variance_along_atoms(A: Array, y: Array, spectrum: Spectrum, count: Any, w: Array) -> Array:
    """What to take for the variance of the noise, where w is given for `count` readings."""
    if len(A) < A.shape[1] + FEWEST_SPARE:
        return w
    xp, spare = namespace(y), count - A.shape[1]
    basis = Matrix(spectrum.basis * (spectrum.powers > spectrum.floor))
    e = constant(y - basis._apply(basis._apply_adjoint(y)))
    is_far_below = (spare >= FEWEST_SPARE) & (energy(e) < FAR_BELOW * w * spare * e.size / len(A))
    # By the arcsine law, from the signs alone: a difference has a spike at each end of a record.
    of_error = xp.sin(xp.pi / 2 * _correlation(xp.sign(e)).real)
    both = xp.maximum(of_error * _correlation(constant(A).T).real, 0)
    factor = (1 + both) / xp.maximum(1 - both, 2 * spectrum.rank.astype(both.dtype) / count)
    return w * xp.where(is_far_below, xp.maximum(factor, 1), 1)


def _correlation(rows: Array) -> Array:
    """Of neighbouring entries."""
    return (rows[..., 1:] * rows[..., :-1].conj()).sum() / nonzero(energy(rows))
