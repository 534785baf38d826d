"""A first estimate, with the coarse shapes that local priors would be slow to find."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from gapjax.core.loops import repeat, when
from gapjax.core.numerics import namespace, nonzero
from gapjax.imaging.grids import divergence, filtered, gradient, mean_of_planes, signs
from gapjax.imaging.least_squares import dot, ridge
from gapjax.imaging.view import View, kernel

MEMBRANE, PLATE = 1, 2
"""Fixed. Smooth priors that charge for the first and for the second derivative."""

RIDGE = 1e-3
"""Ours. μ of the smooth fits: a direction with less squared gain than this is left to the
priors."""

STEPS_A_SCALE = 5
"""Ours. Of conjugate gradients. The finer scales mend what a coarser one leaves."""

LAST_RIDGE, LAST_STEPS = 1e-2, 2
"""Ours. Of a last fit that is not smooth, and brings in the detail that A measures well."""

MISSED = 0.01
"""Ours. A misses a slow wave if this share of its power lies in the null space."""

MISSED_ROUGHNESS = 3.0
"""Ours. Gaps and random matrices also miss part of a wave, but that part is this many times
rougher."""

VARIATION_STEPS, MOST_MOMENTUM = 25, 0.9
"""Ours. Of the nonlinear conjugate gradients, whose curvature changes too fast for full
momentum."""

SOFTENING = 1e-3
"""Ours. Added to a squared slope, so that total variation has a derivative where x is flat."""


def first_estimate(A: View, y: Array, zero: Array) -> tuple[Array, Array]:
    """The estimate, divided by its spread; and the spread."""
    peak = nonzero(abs(y).max())
    x = smooth_fit(A, y / peak, zero)
    x = ridge(A, y / peak, x, LAST_RIDGE, LAST_STEPS)
    spread = nonzero(((x * x) ** 2).mean() ** 0.25)  # the fourth power heeds small bright objects
    x = x / spread
    return when(_misses_slow_waves(A, y, x), lambda: _least_variation(A, y, x), x), peak * spread


def smooth_fit(A: View, y: Array, zero: Array, coarse: bool = False) -> Array:
    """Least squares from coarse to fine, which carries shapes across wide gaps.

    A `coarse` fit stops halfway, before it can follow single readings.
    """
    xp, longest = namespace(y), max(zero.shape[2:])

    def refine(level: Any, x: Array) -> Array:
        width = xp.asarray(longest / 2.0 ** (level + 1), y.dtype)
        smooth = functools.partial(_smoothed, width, PLATE)
        return ridge(A, y, x, RIDGE, STEPS_A_SCALE, precondition=smooth)

    scales = max(longest.bit_length() - 2, 1)
    return repeat(-(-scales // 2) if coarse else scales, refine, zero)


def _unseen(A: View, y: Array, v: Array) -> Array:
    """The part of v in the null space of A, roughly."""
    return ridge(A, 0 * y, v, RIDGE, steps=3, tolerance=1e-4)


def _misses_slow_waves(A: View, y: Array, x: Array) -> Array:
    """As a Fourier mask with holes near frequency zero does."""
    xp, grid = namespace(x), x.shape[2:]
    wave = _smoothed(xp.asarray(max(grid) / 8, x.dtype), 2 * PLATE, signs(x, 5))
    for place, n in zip(xp.indices(grid, x.dtype, True), grid, strict=True):
        wave = wave * xp.sin(xp.pi * (place + 0.5) / n)[None, None] ** 2  # so that it wraps round
    missed, flat = _unseen(A, y, wave), 0 * x
    power = dot(missed, missed) / nonzero(dot(wave, wave))
    roughness = dot(missed, _variation(flat, missed)) / nonzero(dot(wave, _variation(flat, wave)))
    return (power > MISSED) & (roughness < MISSED_ROUGHNESS * power)


def _least_variation(A: View, y: Array, x: Array) -> Array:
    """Lowers total variation by conjugate gradients within the null space of A."""
    xp = namespace(x)
    width = xp.asarray(max(x.shape[2:]) / 2, x.dtype)

    def step(_: Any, state: Any) -> Any:
        x, direction, last = state
        slope = _variation(x, x)
        descent = _unseen(A, y, _smoothed(width, MEMBRANE, _unseen(A, y, slope)))
        size = dot(slope, descent)
        direction = descent + xp.minimum(size / nonzero(last), MOST_MOMENTUM) * direction
        length = dot(slope, direction) / nonzero(dot(direction, _variation(x, direction)))
        return x - length * direction, direction, size

    return repeat(VARIATION_STEPS, step, (x, 0 * x, xp.ones((), x.dtype)))[0]


@kernel
def _variation(x: Array, v: Array) -> Array:
    """v times the curvature of the quadratic that bounds total variation and touches it at x."""
    squares = mean_of_planes(sum(jump**2 for jump in gradient(x)))
    return -divergence(tuple(jump / jnp.sqrt(squares + SOFTENING) for jump in gradient(v)))


@kernel
def _smoothed(width: Array, order: int, x: Array) -> Array:
    """Times the covariance of a smooth prior of this order, which bends over this `width`."""
    grid = x.shape[2:]
    squares = sum((k / n) ** 2 for k, n in zip(jnp.indices(grid, x.dtype, True), grid, strict=True))
    return filtered((1 + squares * width**2) ** -jnp.asarray(order, x.dtype), x)
