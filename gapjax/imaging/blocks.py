"""A picture cut into small blocks, whose DCTs show its noise (Ponomarenko et al. 2007)."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.numerics import matmul, namespace, nonzero
from gapjax.imaging.grids import block_cosines

SIDE = {1: 32, 2: 8, 3: 4}
"""Published for pictures (Ponomarenko et al. 2007); the others are ours. Of a block, by the number
of axes."""

MOST_BLOCKS = 2**14
"""Ours. Blocks overlap by half, or lie further apart where there would be more than this many."""

FINE_SHARE = 0.3
"""Ours. The share of a block's frequencies, the highest, where a picture has least of its own."""

EQUAL, MOST_EQUAL = 1e-6, 0.6
"""Ours. A block has no noise if more than the second share of its steps are below the first
size."""

MOST_LEVEL_LINES = 0.25
"""Ours. A block with this share of level rows or columns lies on the edge of a bar or a margin. A
step through its middle has odd frequencies alone, and so would pass for a flat block's noise."""

LEAST_KNOWN = 0.85
"""Ours. A block is read if this share of it was measured. What was filled in has no noise."""

LEAST_NOISY = 0.1
"""Ours. With fewer than this share of noisy blocks, the picture is taken to be a clean drawing."""

TINY = 1e-14
"""Fixed. Added to a power before its logarithm is taken."""


class Blocks(NamedTuple):
    size: tuple[int, ...]
    counts: tuple[int, ...]  # along each axis
    apart: int  # how many places further on the next block that shares no pixel lies
    coefficients: Array  # (parts, channels, blocks, frequencies)
    usable: Array  # (blocks,): not saturated, padded, or mostly filled in

    @property
    def means(self) -> Array:
        return self.coefficients[..., 0] / math.prod(self.size) ** 0.5

    @property
    def radius(self) -> np.ndarray:
        """Each coefficient's frequency, where 1 is the highest along one axis."""
        along = np.indices(self.size).reshape(len(self.size), -1) / np.array(self.size)[:, None]
        return np.sqrt((along**2).sum(0))

    @property
    def fine(self) -> np.ndarray:
        return (self.radius >= np.quantile(self.radius, 1 - FINE_SHARE)) & (self.radius > 0)

    def around(self, power: Array) -> Array:
        """The geometric mean of a power over each block's neighbours, whose noise is their own."""
        xp = namespace(power)
        logs = xp.log(power + TINY)
        # A blank neighbour would make the blocks along a margin seem the flattest.
        logs = xp.where(self.usable, logs, mean_of(logs, self.usable)).reshape(self.counts)
        sums = 0 * logs
        for axis, n in enumerate(self.counts):
            for step in (-self.apart, self.apart):
                places = np.arange(n)
                inside = (places + step >= 0) & (places + step < n)
                mirrored = np.where(inside, places + step, places - step).clip(0, n - 1)
                sums += xp.take(logs, mirrored, axis)
        return xp.exp(sums / (2 * len(self.counts))).ravel()


def block_size(grid: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(min(SIDE[len(grid)], n) for n in grid)


def blocks(x: Array, known: Array | None = None) -> Blocks:
    """Of a working array whose values are of order 1. Only its `known` entries were measured."""
    xp, grid = namespace(x), x.shape[2:]
    size = block_size(grid)
    stride = max(max(size) // 2, math.ceil((math.prod(grid) / MOST_BLOCKS) ** (1 / len(grid))))
    places = [
        np.arange(0, n - side + 1, min(stride, max(n - side, 1)))[:, None] + np.arange(side)
        for n, side in zip(grid, size, strict=True)
    ]

    def cut(a: Array) -> Array:
        for axis, along in reversed(list(enumerate(places, 2))):
            a = xp.take(a, along, axis)
        order = [0, 1, *range(2, a.ndim, 2), *range(3, a.ndim, 2)]
        return a.transpose(order).reshape(*a.shape[:2], -1, math.prod(size))

    pixels = cut(x)
    equal = (abs(xp.diff(pixels)).max((0, 1)) <= EQUAL).sum(-1) / math.prod(size)
    whole = xp.ones(len(equal), bool)
    if known is not None:
        whole = cut(known.astype(x.dtype)).mean((0, 1, 3)) >= LEAST_KNOWN
    noisy = whole & (equal < MOST_EQUAL)
    for axis in np.flatnonzero(np.greater(size, 2)):
        spans = xp.ptp(pixels.reshape(*pixels.shape[:3], *size), 3 + int(axis)).max((0, 1))
        noisy &= (spans <= EQUAL).reshape(len(spans), -1).mean(1) < MOST_LEVEL_LINES
    return Blocks(
        size=size,
        counts=tuple(map(len, places)),
        apart=math.ceil(max(size) / stride),
        coefficients=matmul(pixels, block_cosines(size).T.astype(x.dtype)),
        usable=xp.where(noisy.sum() > LEAST_NOISY * whole.sum(), noisy, whole),
    )


def mean_of(values: Any, chosen: Any) -> Array:
    """The mean along the last axis over each set of `chosen` places; 0 for an empty set."""
    chosen = chosen.astype(values.dtype)
    return matmul(values, chosen.T) / nonzero(chosen.sum(-1))


def ranks(values: Array, usable: Array) -> Array:
    """The share of the usable values that lie below each; 1 or more for the others."""
    xp = namespace(values)
    order = xp.argsort(xp.argsort(xp.where(usable, values, np.inf), stable=True), stable=True)
    return order.astype(values.dtype) / nonzero(usable.sum(dtype=values.dtype))
