"""Spectral lines."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms import _profiles
from gapjax.atoms._axis import Axis, check_axis
from gapjax.atoms._base import Atoms, Family, Traits
from gapjax.atoms._parameter import RESOLVED, Parameter, Role
from gapjax.atoms._profiles import MOST_SKEW, Profile, lorentzian
from gapjax.core.numerics import namespace
from gapjax.core.structs import pytree, static

SHAPES = "gaussian", "lorentzian", "voigt"

WIDTH_STEP = 0.6
"""E-folds between candidate widths. A line between two of them loses a twentieth of its power."""

WIDEST_ON_SPLINE = 0.25
"""The default limit on the width over a smooth background, as a share of the axis."""

SHAPE_TERMS = 16
"""Ways in which a measured line may depart from the family's shape."""

SHAPE_CORE = 2.0
"""Half widths within which half of their zeros lie. They then miss about 1% of a tail."""

SHAPE_DECAY = 0.9
"""The size of each of them, relative to the one before it, which is coarser."""

USUAL_SKEW = 2.0
"""The default limit on a skew. One side of the line is then seven times as wide as the other."""


@pytree
class Peaks(Family):
    """Its parameters are the position and the width, then the mix of "voigt", then any skew."""

    axis: Axis
    shape: str = static()

    def _mix_and_skew(self, p: list[Any]) -> tuple[Any, Any]:
        """The Lorentzian's share, and the skew or None."""
        mix = p[2] if self.shape == "voigt" else float(self.shape == "lorentzian")
        return mix, p[-1] if self._parameters[-1].name == "skew" else None

    def _profile(self, z: Array, mix: Any, skew: Any) -> tuple[Profile, list[Array]]:
        """With its derivative in the mix, if that is a parameter."""
        if self.shape == "gaussian":
            return _profiles.gaussian_profile(z, skew), []
        if self.shape == "lorentzian":
            return _profiles.lorentzian_profile(z, skew), []
        core, wings = _profiles.gaussian_profile(z, skew), _profiles.lorentzian_profile(z, skew)
        each = zip(core, wings, strict=True)
        blend: list[Any] = [None if g is None else g + mix * (h - g) for g, h in each]
        return Profile(*blend), [wings.value - core.value]

    def _distance(self, p: list[Array]) -> Array:
        """In half widths."""
        return (self.axis.offsets - p[0]) * (2 / p[1])

    def _atoms(self, p: list[Array]) -> Array:
        return self._profile(self._distance(p), *self._mix_and_skew(p))[0].value

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        z, (mix, skew) = self._distance(p), self._mix_and_skew(p)
        profile, by_mix = self._profile(z, mix, skew)
        by_position, by_skew = profile.by_z * (-2 / p[1]), [profile.by_skew] * (skew is not None)
        return profile.value, [by_position, by_position * z / 2, *by_mix, *by_skew]

    def _area(self, p: list[Array]) -> tuple[Array, list[Array]]:
        half, (mix, skew) = p[1] / 2, self._mix_and_skew(p)
        core, by_skew = _profiles.gaussian_area(skew)
        area = half * (core + mix * (math.pi - core))
        slopes = [0 * area, area / p[1]] + [half * (math.pi - core)] * (self.shape == "voigt")
        return area, slopes + ([] if skew is None else [half * (1 - mix) * by_skew])

    def _grid(self) -> list[np.ndarray]:
        position, width, *shapes = self._parameters
        middle = [np.array([each.value(0.5)]) for each in shapes]
        return [position.spaced(self.axis.step), width.spaced(WIDTH_STEP), *middle]

    def _correlate(self, v: Array) -> Array:
        positions, widths, *_ = grid = self._grid()

        def shapes(lag: Array) -> Array:
            return self._profile(lag * (2 / widths[:, None]), *self._mix_and_skew(grid))[0].value

        return self.axis.slide(v, shapes, positions, self.axis.step).reshape(-1, *map(len, grid))

    @property
    def _traits(self) -> Traits:
        return Traits(is_line_shape=True, is_bump=True, distortions=SHAPE_TERMS)

    def _window(self, p: list[Array], tolerance: float, margin: Any = 0.0) -> np.ndarray:
        mix, skew = self._mix_and_skew(p)
        wings = np.sqrt(mix / tolerance) * (1 if skew is None else 2)
        sides = _profiles.gaussian_reach(0.0 if skew is None else skew, tolerance)
        left, right = (np.maximum(side, wings) * p[1] / 2 + margin for side in sides)
        return self.axis.between(p[0] - left, p[0] + right)

    def _on(self, index: np.ndarray) -> Family:
        return dataclasses.replace(self, axis=self.axis.taken(index))

    def _distortions(self, p: list[Array]) -> Array:
        """Rational Chebyshev functions (Boyd 1987) under a Lorentzian envelope.

        They are fine in the core of the line and coarse in its wings, as its faults are.
        """
        xp, z = namespace(*p), self._distance(p)
        envelope = lorentzian(z * z)
        x = SHAPE_DECAY * z * xp.sqrt(lorentzian((z / SHAPE_CORE) ** 2)) / SHAPE_CORE
        terms = [envelope, envelope * x]
        while len(terms) < SHAPE_TERMS:
            terms.append(2 * x * terms[-1] - SHAPE_DECAY**2 * terms[-2])
        return xp.stack(terms, 1)

    def _adapted(self, is_real: bool, on_spline: bool) -> Family:
        width = self._parameters[1]
        if width.is_given or not on_spline:
            return self
        return self._changed(1, high=max(WIDEST_ON_SPLINE * self.axis.span, 2 * width.low))


def check_position(position: Parameter, axis: Axis, given: Any) -> Parameter:
    """Raises if the range lies so far from the readings that it must be in other units."""
    found = position.given(given)
    if found.low < position.low - 2 * axis.span or found.high > position.high + 2 * axis.span:
        raise ValueError(
            f"{position.name}={given} reaches far outside t, which runs from {axis.origin:g} to "
            f"{axis.origin + axis.span:g}. Give it in the units of t"
        )
    return found


def check_width(given: Any, step: float, longest: float) -> Parameter:
    width = Parameter("width", step, max(longest, 2 * step), knee=0.0, role=Role.SCALE)
    return width.given(given).cut(step / RESOLVED, longest * RESOLVED)


def peaks(
    t: Any,
    shape: str = "gaussian",
    *,
    position: Any = None,
    width: Any = None,
    mix: Any = None,
    skew: Any = None,
) -> Atoms:
    """Lines of height 1, so that the amplitude is the height.

    Args:
        t: Where the readings lie, in any order and at any spacing.
        shape: "gaussian", "lorentzian", or "voigt": the pseudo-Voigt, a blend of the two.
        position: By default anywhere on t.
        width: The full width at half height. By default from one reading to the length of t, or
            to a quarter of that over a smooth background.
        mix: For "voigt", the Lorentzian's share of the height, from 0 to 1.
        skew: The logarithm of the right half width over the left, from −3 to 3, so that a positive
            one is a tail to the right. A Gaussian's tail is exponential. The position stays the
            top. By default lines have no such parameter; `shared()` is from −2 to 2.
    """
    if not isinstance(shape, str) or shape not in SHAPES:
        raise ValueError(f'shape must be "gaussian", "lorentzian" or "voigt", not {shape!r}')
    if mix is not None and shape != "voigt":
        raise ValueError(f'mix belongs to the shape "voigt", not to "{shape}"')
    axis = check_axis(t)
    parameters = [
        check_position(Parameter("position", 0.0, axis.span, axis.origin), axis, position),
        check_width(width, axis.step, axis.span),
    ]
    if shape == "voigt":
        share = Parameter("mix", 0.0, 1.0, natural_ends=(0.0, 1.0), role=Role.SHAPE)
        parameters.append(share.given(mix, 0, 1))
    if skew is not None:
        lean = Parameter("skew", -USUAL_SKEW, USUAL_SKEW, role=Role.SHAPE)
        parameters.append(lean.given(skew, -MOST_SKEW, MOST_SKEW))
    return Peaks(tuple(parameters), axis, shape)
