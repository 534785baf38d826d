"""Parallel-beam projections of an image, as scikit-image's `radon` takes them.

At angle θ, the beam to detector cell d is sampled at unit steps t. Measured from the axis of
rotation, which need not lie under the middle of a cell, sample (d, t) lies at

    row = t·cos θ − d·sin θ,    column = d·cos θ + t·sin θ

and reads its four nearest pixels by bilinear interpolation. No weight is stored: each product
works them out again, one angle at a time. The adjoint visits the same weights from the side of the
pixels, so both directions gather, which is several times quicker than scattering.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gapjax.core.arrays import as_array, check_number, working_dtype
from gapjax.core.numerics import matmul, namespace
from gapjax.core.structs import pytree, static
from gapjax.operators._base import Operator
from gapjax.operators._shared import as_shape, as_size, by_parts


@pytree
class Radon(Operator):
    """From an image of shape `grid` to a sinogram of shape (cells, angles)."""

    directions: Array  # cos θ and sin θ, a row for each angle
    grid: tuple[int, ...] = static()
    circle: bool = static()
    # The defaults serve operators that were pickled before there were these two.
    cells: int | None = static(default=None)
    offset: Any = 0.0  # from cell `cells // 2` to the axis

    @property
    def shape(self) -> tuple[int, int]:
        return self._cells * self.directions.shape[-2], math.prod(self.grid)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32)

    @property
    def _steps(self) -> int:
        return _span(self.grid, self.circle)

    @property
    def _cells(self) -> int:
        return self.cells or self._steps

    @property
    def _margins(self) -> list[tuple[int, int]]:
        """What lies outside the central square, which is all that `circle` sees."""
        excess = [size - self._steps if self.circle else 0 for size in self.grid]
        return [(-(-extra // 2), extra // 2) for extra in excess]

    @jax.jit
    def matvec(self, x: Array) -> Array:
        return by_parts(self._project, x)

    @jax.jit
    def rmatvec(self, y: Array) -> Array:
        return by_parts(self._back_project, y)

    def _project(self, x: Array) -> Array:
        seen = [slice(a, size - b) for size, (a, b) in zip(self.grid, self._margins, strict=True)]
        image = jnp.pad(x.reshape(self.grid)[tuple(seen)], 2)
        t, d = _offsets((self._steps, self._cells), x.dtype)
        d -= jnp.asarray(self.offset, x.dtype)
        view = jax.checkpoint(lambda unit: _view(image, unit[0], unit[1], t, d))
        return lax.map(view, self.directions.astype(x.dtype)).T.ravel()

    def _back_project(self, y: Array) -> Array:
        seen = [size - a - b for size, (a, b) in zip(self.grid, self._margins, strict=True)]
        offset = jnp.asarray(self.offset, y.dtype)

        @jax.checkpoint
        def add(image: Array, angle: tuple[Array, Array]) -> tuple[Array, None]:
            view, (cos, sin) = angle
            return image + _smear(view, cos, sin, seen, self._steps, offset), None

        views = jnp.pad(y.reshape(self._cells, -1).T, [(0, 0), (3, 3)])
        blank = jnp.zeros_like(y, shape=seen)
        image, _ = lax.scan(add, blank, (views, self.directions.astype(y.dtype)))
        return jnp.pad(image, self._margins).ravel()


def _span(grid: tuple[int, ...], circle: bool) -> int:
    """The width of what is seen: the steps along a beam, and by default the number of cells."""
    return min(grid) if circle else math.ceil(math.sqrt(2) * max(grid))


def _offsets(shape: Any, dtype: Any) -> tuple[Array, Array]:
    """Each row's and each column's distance from the middle one."""
    rows, columns = (jnp.arange(size, dtype=dtype) - size // 2 for size in shape)
    return rows[:, None], columns[None, :]


def _whole_and_rest(a: Array, b: Array, shift: Any = 0) -> tuple[Array, Array]:
    """⌊a + b + shift⌋, and what is left of a + b.

    XLA may work the whole part out twice, once with a fused multiply-add, and so pair an index with
    the weight of its neighbour. Terms that are first rounded to a binary grid give one answer.
    """
    grid = 2.0 ** jnp.finfo(a.dtype).nmant
    whole = jnp.floor((jnp.floor(a * grid) + shift * grid + jnp.floor(b * grid)) / grid)
    return whole, (a - whole) + b


def _read(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _view(image: Array, cos: Array, sin: Array, t: Array, d: Array) -> Array:
    """The sum along each beam, through an image with a border of two zeros."""
    height, width = image.shape
    top, down = _whole_and_rest(t * cos, -d * sin)
    left, right = _whole_and_rest(t * sin, d * cos)
    corner = jnp.clip(top.astype(np.int32) + height // 2, 0, height - 2) * width
    corner += jnp.clip(left.astype(np.int32) + width // 2, 0, width - 2)
    a, b, c, e = (_read(image.ravel(), corner + step) for step in (0, 1, width, width + 1))
    upper, lower = a + right * (b - a), c + right * (e - c)
    return matmul(jnp.ones(t.size, image.dtype), upper + down * (lower - upper))


def _smear(view: Array, cos: Array, sin: Array, shape: Any, steps: int, offset: Array) -> Array:
    """The transpose of `_view`, for a view with a border of three zeros.

    A pixel is read only by samples within √2 of it, so by the 3×3 around its nearest one.
    """
    cells = view.size - 6
    row, column = _offsets(shape, view.dtype)
    near_d, d = _whole_and_rest(-row * sin, column * cos, offset + 0.5)
    d += offset
    near_t, t = _whole_and_rest(row * cos, column * sin, 0.5)
    first = jnp.clip(near_d.astype(np.int32) + cells // 2 + 2, 0, cells + 3)
    total = jnp.zeros_like(d)
    for i in range(3):
        weight = jnp.zeros_like(d)
        for j in range(3):
            across, along, step = (i - 1) - d, (j - 1) - t, near_t + (j - 1)
            share = _hat(along * cos - across * sin) * _hat(across * cos + along * sin)
            weight += jnp.where((step >= -(steps // 2)) & (step < steps - steps // 2), share, 0)
        total += weight * _read(view, first + i)
    return total


def _hat(distance: Array) -> Array:
    return jnp.maximum(1 - jnp.abs(distance), 0)


def radon(
    shape: Any, angles: Any, cells: int | None = None, center: Any = None, *, circle: bool = True
) -> Operator:
    """Parallel-beam projections, the measurements of a CT scan.

    By default `A @ image.ravel()` is `skimage.transform.radon(image, angles, circle).ravel()`: a
    sinogram with a row for each detector cell and a column for each angle. Memory grows with the
    image and the sinogram only, and time with their pixels times the angles.

    Args:
        shape: The (height, width) of the image.
        angles: In degrees, over any range. They are data: new ones need no new compilation.
        cells: The number of detector cells, each as wide as a pixel. By default min(shape) with
            `circle`, and otherwise ⌈√2·max(shape)⌉.
        center: The cell under the axis of rotation, counted from 0; by default `cells // 2`. It may
            be a fraction, and is data too. In the image, the axis is pixel `shape // 2`.
            `find_center` reads it from a sinogram.
        circle: Whether the object lies within the circle inscribed in the image. If not, the beams
            are long enough to cross the corners too.
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be the (height, width) of the image, not {shape}")
    angles = as_angles(angles)
    xp, dtype = namespace(angles), working_dtype(np.float64)
    turns = xp.deg2rad(angles.astype(np.float64 if xp is np else dtype))
    directions = jnp.asarray(xp.stack([xp.cos(turns), xp.sin(turns)], axis=1), dtype)
    grid = as_shape(shape)
    cells = _span(grid, bool(circle)) if cells is None else as_size(cells, "cells")
    center = cells // 2 if center is None else center
    check_number(center, "center, the cell under the axis of rotation,", 0, cells - 1)
    return Radon(directions, grid, bool(circle), cells, jnp.asarray(center, dtype) - cells // 2)


def as_angles(angles: Any) -> Any:
    angles = as_array(angles, "angles")
    if angles.ndim != 1 or not angles.size or jnp.iscomplexobj(angles):
        raise ValueError(
            f"angles must be a list of real numbers, in degrees, not {angles.dtype} of shape "
            f"{angles.shape}; for n even views use np.linspace(0, 180, n, endpoint=False)"
        )
    return angles
