"""Line shapes of height 1, as functions of z, the distance from the top in half widths.

A skew s is the logarithm of the right half width over the left. The half height is then met at
z = τ ± 1, with τ = tanh(s/2), so that the top, the height and the full width stay as they are.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.numerics import matmul, namespace

LOG_2 = math.log(2)

FARTHEST = 100.0
"""Squared half widths. A Gaussian is cut off here, as arithmetic on smaller numbers is slow."""

MOST_SKEW = 3.0
"""One side is then twenty times as wide as the other."""

_STEPS = np.linspace(-9, 9, 181)
_NODES, _WEIGHTS = 0.1 * np.sinh(_STEPS), 0.01 * np.cosh(_STEPS)
"""The trapezoid rule in asinh z, which integrates a skewed Gaussian to about 1e-9."""


class Profile(NamedTuple):
    value: Array
    by_z: Array
    by_skew: Any


def gaussian(square: Array) -> Array:
    """Of the squared distance from the middle, in half widths."""
    xp = namespace(square)
    return xp.exp(-LOG_2 * xp.minimum(square, FARTHEST)) * (square < FARTHEST)


def lorentzian(square: Array) -> Array:
    return 1 / (1 + square)


def _tail(skew: Array) -> tuple[Array, Array, Array, Array]:
    """b and k of `gaussian_profile`, which put its half height at τ ± 1; d log b/ds and dk/ds."""
    xp = namespace(skew)
    cosh, sinh = xp.cosh(skew), xp.sinh(skew)
    root = xp.sqrt(2 * cosh - 1)
    b, k, growth = root * (1 + cosh) / 2, sinh * cosh / root, sinh / root**2
    return b, k, growth + sinh / (1 + cosh), (cosh**2 + sinh**2) / root - k * growth


def gaussian_profile(z: Array, skew: Array | None) -> Profile:
    """2^(−q), with q = b·z²·(√(1 + k²z²) − k·z): a Gaussian top, and an exponential tail."""
    if skew is None:
        value = gaussian(z * z)
        return Profile(value, -2 * LOG_2 * z * value, None)
    xp, (b, k, by_log_b, by_k) = namespace(z, skew), _tail(skew)
    root = xp.sqrt(1 + (k * z) ** 2)
    over_z = b * z * xp.where(k * z > 0, 1 / (root + abs(k * z)), root - k * z)  # q / z
    value = gaussian(over_z * z)
    fall = -LOG_2 * value * over_z
    return Profile(value, fall * (2 - k * z / root), fall * z * (by_log_b - by_k * z / root))


def lorentzian_profile(z: Array, skew: Array | None) -> Profile:
    """Each side has its own width: the split Lorentzian, whose area does not depend on the skew."""
    if skew is None:
        value = lorentzian(z * z)
        return Profile(value, -2 * z * value * value, None)
    xp = namespace(z, skew)
    lean = xp.tanh(skew / 2)
    side = 1 + lean * xp.sign(z)
    value = lorentzian((z / side) ** 2)
    by_z = -2 * z * (value / side) ** 2
    return Profile(value, by_z, -by_z * abs(z) / side * (1 - lean**2) / 2)


def gaussian_area(skew: Array | None) -> tuple[Any, Any]:
    """In half widths; and its derivative in the skew."""
    if skew is None:
        return math.sqrt(math.pi / LOG_2), None
    profile = gaussian_profile(namespace(skew).asarray(_NODES), skew)
    return matmul(profile.value, _WEIGHTS[:, None]), matmul(profile.by_skew, _WEIGHTS[:, None])


def gaussian_reach(skew: Any, tolerance: float) -> tuple[Any, Any]:
    """Half widths to the left and to the right, past which the profile is under `tolerance`."""
    q, (b, k, _, _) = -math.log2(tolerance), _tail(skew)
    left, right = (q * np.maximum(side * k, 0) for side in (-1, 1))
    return (left + np.sqrt(left**2 + b * q)) / b, (right + np.sqrt(right**2 + b * q)) / b
