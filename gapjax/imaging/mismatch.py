"""Whether A is the wrong operator for y, and in what way.

The learned noise is whatever the fit leaves, so it cannot tell. But noise is rough from one reading
to the next, and what a wrong A leaves is smooth. Each test compares the two.
"""

import math

import numpy as np
from jax import Array

from gapjax.core.hints import Hint
from gapjax.core.loops import when
from gapjax.core.numerics import matmul, namespace, nonzero
from gapjax.imaging.geometry import frame, reading_shapes
from gapjax.operators._base import Operator
from gapjax.operators._center import Symmetry
from gapjax.operators._radon import Radon

ROUGHNESSES, SHARE = 2.0, 0.05
"""Ours. A is wrong if x misses y by this many times y's own roughness, and this share of its
spread. With the right A the first is at most 1."""

SINOGRAM_ROUGHNESSES, SINOGRAM_SHARE = 1.4, 0.01
"""Ours. Less is enough where a sinogram also shows a cause."""

AXIS_CELLS, AXIS_SHARE = 0.25, 0.03
"""Ours. An axis is off by more than `find_center` errs: these cells, and this share of its blur."""

LEAST_SPREAD = 0.01
"""Ours. Of the size of y, so that rounding is no misfit where y is constant."""

RADIAN_SPAN = 6.5
"""Fixed. A little over 2π: the degrees that a full turn in radians is taken for."""

LEAST_SIDE = 4
"""Ours. A sinogram with fewer cells or views shows no cause."""

LIT_EDGE = 0.1
"""Ours. An outermost cell that reads this share of the strongest one is behind the sample."""


def mismatch(A: Operator, y: Array, fitted: Array, used: Array) -> Array:
    """The hints that hold, for readings of shape (parts, channels, rows) and their fit Ax."""
    xp = namespace(y)
    if frame(A):  # a blur can imitate any smooth error, and cameras smooth their noise
        return xp.zeros((), np.int32)
    y, used = xp.where(used, y, fitted), xp.broadcast_to(used, y.shape)
    misfit, spread = _size(y - fitted, used), _size(y - y.mean(-1, keepdims=True), used)
    spread += LEAST_SPREAD * _size(y, used)

    def unexplained(roughness: Array) -> Array:
        is_wrong = (misfit > ROUGHNESSES * roughness) & (misfit > SHARE * spread)
        return (Hint.WRONG_OPERATOR.value * is_wrong).astype(np.int32)

    in_order = _roughness(*(a.reshape(-1, a.shape[-1], 1) for a in (y, used)))
    if not isinstance(A, Radon) or min(shape := reading_shapes(A, ())[0]) < LEAST_SIDE:
        return unexplained(in_order)

    y, fitted, used = (a.reshape(-1, *shape) for a in (y, fitted, used))
    sinogram, directions = y.mean(0), xp.asarray(A.directions, y.dtype)
    across = _roughness(y - fitted, used)  # along the detector, and without the object's edges
    is_smooth = (misfit > SINOGRAM_ROUGHNESSES * across) & (misfit > SINOGRAM_SHARE * spread)
    is_off_axis = when(is_smooth, lambda: _is_off_axis(A, sinogram, directions), xp.asarray(False))
    levels = abs(sinogram).mean(1)
    is_cut = is_smooth & (xp.maximum(levels[0], levels[-1]) > LIT_EDGE * levels.max())
    in_radians = matmul(directions, directions[0]).min() > np.cos(np.deg2rad(RADIAN_SPAN))
    hints = xp.where(is_off_axis, Hint.OFF_AXIS.value, unexplained(xp.minimum(in_order, across)))
    hints += Hint.TRUNCATED.value * is_cut
    return xp.where(in_radians, Hint.RADIANS.value, hints).astype(np.int32)


def _is_off_axis(A: Radon, sinogram: Array, directions: Array) -> Array:
    found = Symmetry.of(sinogram, directions)
    given = len(sinogram) // 2 + namespace(sinogram).asarray(A.offset, sinogram.dtype)
    return found.is_clear & (abs(found.center - given) > AXIS_CELLS + AXIS_SHARE * found.width)


def _size(values: Array, used: Array) -> Array:
    return (abs(values) * used).sum() / nonzero(used.sum(dtype=values.dtype))


def _roughness(y: Array, used: Array) -> Array:
    """The size of white noise that would have these second differences along axis 1."""
    whole = used[:, :-2] & used[:, 1:-1] & used[:, 2:]
    size = _size(y[:, :-2] - 2 * y[:, 1:-1] + y[:, 2:], whole) / math.sqrt(6)
    return namespace(y).where(whole.any(), size, np.inf)
