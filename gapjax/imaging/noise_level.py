"""The noise in y through any A, from the finest detail in the flattest places of x."""

import jax.numpy as jnp
from jax import Array

from gapjax.core.numerics import nonzero
from gapjax.imaging.grids import blur, decorrelated, mean_of_planes, ripple, signs
from gapjax.imaging.problem import Problem
from gapjax.imaging.view import kernel

PASSES = {1: (6, 48), 2: (1, 6), 3: (1, 2)}
"""Ours. Of `blur`, by the number of axes: to part coarse from fine, and to average over a
window."""

FLOOR, TIE = 1e-12, 1e-3
"""Fixed. Local powers below the first, or whose logarithms differ by the second, count as equal."""


def unit_detail(problem: Problem) -> Array:
    """The `_detail` in the back-projection of noise of variance 1."""
    return _detail(problem.A.rmatvec(signs(problem.y, 2)))


def noise_variances(problem: Problem, unit: Array, x: Array) -> Array:
    """Smooths x where it is flat, and back-projects what that leaves of y.

    A signal has little fine detail in those places, so what is found there is mostly noise. `unit`
    is the problem's `unit_detail`. There is one result for each decorrelated channel.
    """
    flat, smoothed = _flatten(unit, x)
    found = flat * _detail(problem.A.rmatvec(problem.residual(smoothed)))
    return found.reshape(x.shape[1], -1).sum(1) / nonzero((flat * unit).sum() / x.shape[1])


@kernel
def _detail(x: Array) -> Array:
    """The local power at the highest frequencies along all axes, in each decorrelated channel."""
    for axis in range(2, x.ndim):
        x = ripple(x, axis)
    return jnp.asarray(sum(decorrelated(x)[:, None] ** 2)) / len(x)


@kernel
def _flatten(unit: Array, x: Array) -> tuple[Array, Array]:
    """The flattest quarter or so of the places that A sees, and x made smooth there."""
    lower, window = PASSES[x.ndim - 2]
    smooth = blur(x, lower)
    maps = jnp.concatenate(
        [mean_of_planes((smooth - blur(smooth, lower)) ** 2), mean_of_planes(unit)]
    )
    band, seen = blur(maps, window)[:, None]
    activity, flat = jnp.log(band + FLOOR), jnp.ones_like(band)
    for _ in range(2):  # the flatter half, twice
        mean = jnp.sum(flat * seen * activity) / nonzero(jnp.sum(flat * seen))
        flat = (activity <= mean + TIE).astype(x.dtype)
    return flat, x + jnp.minimum(2 * blur(flat), 1) * (smooth - x)
