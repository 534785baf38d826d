"""Components with companions: atom(x) + Σ ratio·atom(x + offset), in the first parameter x."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._axis import Axis
from gapjax.atoms._base import Family, Traits
from gapjax.atoms._parameter import Parameter, Role, Shared, check_list
from gapjax.core.numerics import namespace
from gapjax.core.structs import pytree, static

MOST_OFFSETS = 25
"""Combinations of fitted offsets on the grid. The fit moves on from the best of them."""


@pytree
class Multiplet(Family):
    """Its parameters are the inner family's, the offsets, the ratios, and then any corrections."""

    inner: Family
    first: int = static()  # the index of offset_1
    companions: int = static()

    def _parted(self, p: Any) -> tuple[list[Any], list[Any], list[Any]]:
        """The inner family's, the offsets and the ratios."""
        start, middle, end = (self.first + n * self.companions for n in range(3))
        return [*p[:start], *p[end:]], list(p[start:middle]), list(p[middle:end])

    def _merged(self, inner: Any, offsets: Any, ratios: Any) -> list[Any]:
        return [*inner[: self.first], *offsets, *ratios, *inner[self.first :]]

    def _around(self, inner: Family) -> Family:
        parameters = self._merged(inner._parameters, *self._parted(self._parameters)[1:])
        return dataclasses.replace(self, _parameters=tuple(parameters), inner=inner)

    def _companions(self, p: list[Array]) -> Iterator[tuple[list[Array], Array, Array]]:
        """For each: its parameters, the size at which its ratio is 1, and its ratio."""
        (x, *rest), offsets, ratios = self._parted(p)
        factor = self.inner._amplitude_factor([x, *rest])
        for offset, ratio in zip(offsets, ratios, strict=True):
            moved = [x + offset, *rest]
            size = factor / self.inner._amplitude_factor(moved)
            yield moved, size, ratio.repeat(self._traits.harmonics, 0)

    def _summed(self, p: list[Array], of: Callable[[list[Array]], Any]) -> tuple[Array, Any]:
        """The sum over a component and its companions of a value and its derivatives."""
        main = self._parted(p)[0]
        (total, slopes), by_offset, by_ratio = of(main), [], []
        exponents = self.inner._exponents_at(main)
        for moved, size, ratio in self._companions(p):
            (value, turns), own = of(moved), self.inner._exponents_at(moved)
            value, turns = size * value, [size * turn for turn in turns]
            each = zip(slopes, turns, exponents, own, strict=True)
            slopes = [slope + ratio * (turn + (e - f) * value) for slope, turn, e, f in each]
            by_offset.append(ratio * (turns[0] - own[0] * value))
            by_ratio.append(value)
            total = total + ratio * value
        return total, self._merged(slopes, by_offset, by_ratio)

    def _atoms(self, p: list[Array]) -> Array:
        others = (size * ratio * self.inner._atoms(q) for q, size, ratio in self._companions(p))
        return sum(others, self.inner._atoms(self._parted(p)[0]))

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        return self._summed(p, self.inner._with_slopes)

    def _area(self, p: list[Array]) -> tuple[Array, list[Array]]:
        """NaN is kept out of the sum, where it would spoil the derivatives of all else."""
        xp, has_area = namespace(*p), []

        def of(p: list[Array]) -> tuple[Array, list[Array]]:
            area, slopes = self.inner._area(p)
            has_area.append(area == area)
            return xp.where(has_area[-1], area, 0), slopes

        if self._traits.has_phase:
            return super()._area(p)
        total, slopes = self._summed(p, of)
        return xp.where(xp.stack(has_area).all(0), total, np.nan), slopes

    def _distortions(self, p: list[Array]) -> Array:
        """The companions are distorted as their component is."""
        total = self.inner._distortions(self._parted(p)[0])
        for moved, size, ratio in self._companions(p):
            total = total + (size * ratio)[:, None] * self.inner._distortions(moved)
        return total

    def _grid(self) -> list[np.ndarray]:
        grid, (_, offsets, ratios) = self.inner._grid(), self._parted(self._parameters)
        step = np.ptp(grid[0]) / max(len(grid[0]) - 1, 1) or np.inf
        most = MOST_OFFSETS ** (1 / max(sum(q.is_free for q in offsets), 1))
        counts = [int(np.clip((q.high - q.low) / step, 1, most)) for q in offsets]
        tried = [q.value((np.arange(n) + 0.5) / n) for q, n in zip(offsets, counts, strict=True)]
        return self._merged(grid, tried, [np.array([q.value(0.5)]) for q in ratios])

    def _correlate(self, v: Array) -> Array:
        """Each companion is taken at the nearest point of the inner grid."""
        xp, grid = namespace(v), self._grid()
        (x, *_), offsets, ratios = self._parted(grid)
        if len(x) == 1 and self._traits.harmonics == 1:  # there is no other point
            return super()._correlate(v)
        main, found = self.inner._correlate(v), []
        main = abs(main) if self._traits.has_phase else main  # an FFT's phases are arbitrary
        for tried in itertools.product(*offsets):
            total = main
            for offset, (ratio,) in zip(tried, ratios, strict=True):
                index = np.rint(np.interp(x + offset, x, np.arange(len(x)), -1, -1)).astype(int)
                size = (abs(ratio) if self._traits.has_phase else ratio) * (index >= 0)
                total = total + size.reshape(-1, *[1] * (main.ndim - 2)) * main[:, index]
            found.append(total)
        return xp.stack(found, 1 + self.first).reshape(-1, *map(len, grid))

    @property
    def _traits(self) -> Traits:
        return self.inner._traits._replace(is_exponential=False)

    def _refined(self) -> Family | None:
        inner = self.inner._refined()
        return inner and self._around(inner)

    def _window(self, p: list[Array], tolerance: float, margin: Any = 0.0) -> np.ndarray | None:
        (x, *rest), offsets, _ = self._parted(p)
        low, high = np.minimum(np.min(offsets, 0), 0), np.maximum(np.max(offsets, 0), 0)
        return self.inner._window(
            [x + (low + high) / 2, *rest], tolerance, margin + (high - low) / 2
        )

    def _on(self, index: np.ndarray) -> Family:
        return self._around(self.inner._on(index))

    def _integral(self, v: Array) -> Array:
        return self.inner._integral(v)

    def _exponents_at(self, p: list[Array]) -> list[Any]:
        none = [0.0] * self.companions
        return self._merged(self.inner._exponents_at(self._parted(p)[0]), none, none)

    def _adapted(self, is_real: bool, on_spline: bool) -> Family:
        return self._around(self.inner._adapted(is_real, on_spline))

    def _prepared(self, xp: Any) -> Family:
        return self._around(self.inner._prepared(xp))

    @property
    def _axis(self) -> Axis | None:
        return self.inner._axis

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.inner._shape


def multiplet(family: Family, offsets: Any, ratios: Any) -> Family:
    offsets = check_list(offsets, "offsets", "companion")
    ratios = check_list(ratios, "ratios", "companion")
    if len(offsets) != len(ratios):
        raise ValueError(
            f"offsets and ratios must be lists of equal length, with an entry for each companion, "
            f"but they have {len(offsets)} and {len(ratios)}. A range goes inside the list: "
            "offsets=[(low, high)]"
        )
    if "offset_1" in family.ranges:
        raise ValueError("these atoms have companions already: give them all to one multiplet")
    added = [
        _check_companion(f"{kind}_{number}", value)
        for kind, values in (("offset", offsets), ("ratio", ratios))
        for number, value in enumerate(values, 1)
    ]
    x = family._parameters[0]
    for offset in added[: len(offsets)]:
        if offset.low == offset.high == 0:
            raise ValueError(f"{offset.name} is 0, so that companion is the component itself")
        if x.name == "position" and family._axis and min(map(abs, offset.ends)) > family._axis.span:
            raise ValueError(f"{offset.name} is longer than t. Give it in the units of t")
    return Multiplet((*family._parameters, *added), family, len(family._parameters), len(offsets))


def _check_companion(name: str, value: Any) -> Parameter:
    if value is None or (isinstance(value, Shared) and value.range is None):
        raise ValueError(f"{name} has no default: give a number, (low, high) or shared(low, high)")
    return Parameter(name, 0.0, 0.0, role=Role.SHAPE).given(value)
