"""A second reading of the noise, from the spectrum of what a fit leaves.

The learned noise is the mean of that spectrum, so a fit that has failed calls its failure noise.
But white noise cannot lie above the spectrum's floor, whatever else the residual holds.
"""

import math

import numpy as np
from jax import Array

from gapjax.core.numerics import abs2, is_complex, namespace, nonzero

QUANTILE = 0.25
"""Of the periodogram, which is taken as its floor. Signal may fill the other three quarters."""

CHANCE = 9.0
"""The floor of n readings of white noise is under exp(−CHANCE/√n) of their mean 1 time in 40."""


def periodogram(v: Array, shape: tuple[int, ...]) -> Array:
    """Of each row of v, as an array of this shape, under Hann's taper; flat, with a mean of 1."""
    xp, v = namespace(v), v.reshape(len(v), *shape)
    for axis, length in enumerate(shape):
        taper = np.hanning(length + 2)[1:-1].astype(v.real.dtype)
        v = v * taper.reshape(-1, *[1] * (len(shape) - 1 - axis))
    transform = xp.fft.fftn if is_complex(v) else xp.fft.rfftn
    power = abs2(transform(v / nonzero(abs(v).max()), axes=range(1, v.ndim))).reshape(len(v), -1)
    return xp.where(power.any(1, keepdims=True), power / nonzero(power.mean(1, keepdims=True)), 1)


def white_share(v: Array, shape: tuple[int, ...]) -> Array:
    """The most of v's variance that can be white noise. Its periodogram is then exponential."""
    power = namespace(v).sort(periodogram(v, shape).ravel())
    return power[int(QUANTILE * len(power))] / -math.log1p(-QUANTILE)


def least_white_share(readings: int, sigmas: float) -> float:
    """What white noise itself can show, at so many standard deviations."""
    return math.exp(-sigmas * CHANCE / 2 / math.sqrt(readings))
