"""Round Gaussian spots in a picture."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._base import Atoms, Family, Traits
from gapjax.atoms._parameter import Parameter
from gapjax.atoms._peaks import WIDEST_ON_SPLINE, WIDTH_STEP, check_width
from gapjax.atoms._profiles import LOG_2, gaussian, lorentzian
from gapjax.core.arrays import check_number
from gapjax.core.numerics import matmul, namespace
from gapjax.core.structs import pytree, static

SHAPE_TERMS = 10


def _along(places: Any, middle: Array, width: Array) -> tuple[Array, Array]:
    """The distance of each row or column from a spot, in half widths; and the spot's profile."""
    z: Any = (places - middle) * (2 / width)
    return z, gaussian(z * z)


@pytree
class Spots(Family):
    shape: tuple[int, int] = static()
    pixels: Any = None  # the row and the column of each pixel of a window; None for the picture

    def _profiles(self, p: list[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rows, columns = self.pixels or map(np.arange, self.shape)
        return _along(rows, p[0], p[2]), _along(columns, p[1], p[2])

    def _outer(self, down: Array, across: Array) -> Array:
        if self.pixels:
            return down * across
        return (down[:, :, None] * across[:, None]).reshape(len(down), math.prod(self.shape))

    def _atoms(self, p: list[Array]) -> Array:
        (_, down), (_, across) = self._profiles(p)
        return self._outer(down, across)

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        outer, ((v, down), (h, across)) = self._outer, self._profiles(p)
        by_row, by_column = (4 * LOG_2 / p[2] * z * g for z, g in ((v, down), (h, across)))
        by_width = outer(by_row * v / 2, across) + outer(down, by_column * h / 2)
        return outer(down, across), [outer(by_row, across), outer(down, by_column), by_width]

    def _area(self, p: list[Array]) -> tuple[Array, list[Array]]:
        area = math.pi / (4 * LOG_2) * p[2] ** 2
        return area, [0 * area, 0 * area, 2 * area / p[2]]

    def _window(self, p: list[Array], tolerance: float, margin: Any = 0.0) -> np.ndarray:
        reach = math.sqrt(-math.log2(tolerance)) * p[2] / 2

        def covered(middle: Any, reach: Any, length: int) -> np.ndarray:
            side = min(int(2 * reach.max(initial=0)) + 1, length)
            return np.clip(np.ceil(middle - reach).astype(int), 0, length - side) + np.arange(side)

        rows = covered(p[0], reach + margin, self.shape[0])
        columns = covered(p[1], reach, self.shape[1])
        index = rows[:, :, None] * self.shape[1] + columns[:, None]
        return index.reshape(len(rows), rows.shape[1] * columns.shape[1])

    def _on(self, index: np.ndarray) -> Family:
        return dataclasses.replace(self, pixels=np.divmod(index, self.shape[1]))

    def _grid(self) -> list[np.ndarray]:
        row, column, width = self._parameters
        return [row.spaced(1.0), column.spaced(1.0), width.spaced(WIDTH_STEP)]

    def _correlate(self, v: Array) -> Array:
        xp = namespace(v)
        rows, columns, widths = map(xp.asarray, self._grid())
        (_, down), (_, across) = self._profiles(
            [rows[:, None], columns[:, None], widths[:, None, None]]
        )
        found = matmul(matmul(down, v.reshape(-1, 1, *self.shape)), across.swapaxes(1, 2))
        return xp.moveaxis(found, 1, -1)

    def _distortions(self, p: list[Array]) -> Array:
        """Rings, coma and astigmatism, under the envelope of a Moffat profile."""
        xp, ((v, down), (h, across)) = namespace(*p), self._profiles(p)
        v, h = self._outer(v, xp.ones_like(across)), self._outer(xp.ones_like(down), h)
        near = lorentzian((v * v + h * h) / 2)
        v, h, ring = v * xp.sqrt(near / 2), h * xp.sqrt(near / 2), 1 - 2 * near
        rings = [1 + 0 * ring, ring, ring * ring - 0.5, (ring * ring - 0.75) * ring]
        lopsided = [v, h, v * ring, h * ring, v * v - h * h, 2 * v * h]
        return xp.stack(rings + lopsided, 1) * (near * near)[:, None]

    def _adapted(self, is_real: bool, on_spline: bool) -> Family:
        if self._parameters[2].is_given or not on_spline:
            return self
        return self._changed(2, high=max(WIDEST_ON_SPLINE * min(self.shape), 2.0))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def _traits(self) -> Traits:
        return Traits(is_line_shape=True, is_bump=True, distortions=SHAPE_TERMS)


def spots(shape: Any, *, row: Any = None, column: Any = None, width: Any = None) -> Atoms:
    """Gaussian spots of height 1. y is the picture, flat or not.

    Args:
        shape: The picture's (rows, columns).
        row: In pixels, with the middle of the first at 0. By default anywhere in the picture.
        column: Likewise.
        width: The full width at half height. By default from one pixel to the shorter side, or to
            a quarter of that over a smooth background.
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (rows, columns), not {shape!r}")
    for length in shape:
        check_number(length, "each length in shape", 2, integer=True)
    rows, columns = map(int, shape)
    parameters = (
        Parameter("row", -0.5, rows - 0.5).given(row, -rows, 2 * rows),
        Parameter("column", -0.5, columns - 0.5).given(column, -columns, 2 * columns),
        check_width(width, 1.0, float(min(rows, columns))),
    )
    return Spots(parameters, (rows, columns))
