"""Exponential decays, as they are or as an instrument records them."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._axis import Axis, check_axis, check_samples, concrete, convolved
from gapjax.atoms._base import Atoms, Family, Traits
from gapjax.atoms._parameter import RESOLVED, Parameter, Role
from gapjax.core.arrays import check_number
from gapjax.core.numerics import is_complex, namespace
from gapjax.core.structs import pytree, static

RATE_STEP = 0.25
"""E-folds between candidate rates."""

FASTEST = 3.0
"""The default limit on the rate, in e-folds between the first two readings."""

SLOW = 0.3
"""E-folds in the whole record. Slower decays look alike, so their rates are on a linear scale."""

RESPONSE_TERMS = 3
"""A measured response is a little early or late, wide or narrow, and lopsided."""

UNEVENNESS = 0.25
"""In steps: how far from an even grid t may be, as when it was rounded, for a response to apply."""

SLOWEST_REPEATED = 0.01
"""The default limit on the rate under a repeating pulse, in e-folds a period. At 0 it piles up."""

MOST_EXTRAPOLATION = 60.0
"""E-folds back to t = 0. Many more would overflow an amplitude in single precision."""

LARGEST_SHIFT = 0.05
"""Of a measured response, as a share of t."""


@pytree
class Decays(Family):
    """Its parameters are the rate and, once `_refined`, the response's shift and floor."""

    axis: Axis
    response: Array | None  # with the earliest sample first, and as long as t
    response_mean: float = static()  # of its size
    period: float | None = static(default=None)

    def _curves(self, rate: Array) -> tuple[Array, Array]:
        """The decays before any response, and their derivatives in the rate."""
        xp, axis = namespace(rate), self.axis
        if self.period is None:
            peak = peak_time(axis, self._parameters[0], rate)
            curves = axis.exponentials(-rate, peak)
            return curves, curves * (peak - axis.offsets)
        if self.response is None:
            lags = axis.offsets + axis.origin % self.period
        else:  # earlier pulses reach the readings that come before the response, too
            lags = axis.step * np.arange(1 - len(self.response), len(self.response))
        nudge = 1e-3 * axis.step  # so that a reading at a pulse is after it, however t was rounded
        age = (lags + nudge) % self.period - nudge
        kept = -xp.expm1(-rate * self.period)  # the sum over all earlier pulses is 1 over this
        curves = xp.exp(-rate * age) / kept
        return curves, curves * (self.period * (1 - 1 / kept) - age)

    def _recorded(self, curves: Array, response: Array | None) -> Array:
        if response is None:
            return curves
        size, order = response.shape[-1], self.axis.direction
        if self.period is None:
            return convolved(curves[..., ::order], response, 2 * size)[..., :size][..., ::order]
        return convolved(curves, response, 2 * size)[..., size - 1 : 2 * size - 1][..., ::order]

    def _response(self, p: list[Array]) -> tuple[Any, list[Array]]:
        """As corrected; and its derivatives in the corrections.

        A response is measured at another colour than y, and over its own dark counts. It is
        shifted by cubic convolution (Keys 1981).
        """
        if self.response is None or len(p) == 1:
            return self.response, []
        xp, size = namespace(*p, self.response), len(self.response)
        whole = xp.floor(-p[1] / self.axis.step)
        x, index = -p[1] / self.axis.step - whole, np.arange(size) + whole.astype(int)
        samples = xp.asarray(self.response)
        a, b, c, d = (samples[xp.clip(index + tap, 0, size - 1)] for tap in (-1, 0, 1, 2))
        first, second, third = (c - a) / 2, a - 2.5 * b + 2 * c - d / 2, 1.5 * (b - c) + (d - a) / 2
        shifted = b + x * (first + x * (second + x * third))
        by_shift = -(first + x * (2 * second + 3 * x * third)) / self.axis.step
        return shifted - p[2], [by_shift, -xp.ones_like(shifted)]

    def _atoms(self, p: list[Array]) -> Array:
        return self._recorded(self._curves(p[0])[0], self._response(p)[0])

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        (curves, by_rate), (response, changes) = self._curves(p[0]), self._response(p)
        by_corrections = [self._recorded(curves, change) for change in changes]
        return self._recorded(curves, response), [
            self._recorded(by_rate, response),
            *by_corrections,
        ]

    def _area(self, p: list[Array]) -> tuple[Array, list[Array]]:
        """From the time of the amplitude on, or over one period. What does not decay has none."""
        xp, step = namespace(*p), self.axis.step
        rate = xp.where(p[0] > 0, p[0], 1)
        if self.response is None:
            area = self._amplitude_factor(p) / rate
            return xp.where(p[0] > 0, area, np.nan), [area * (self._exponents_at(p)[0] - 1 / rate)]
        response, changes = self._response(p)
        each = step / -xp.expm1(-rate * step)  # the area that one sample of the response makes
        area, *slopes = (each * v.sum(-1, keepdims=True) for v in (response, *changes))
        return xp.where(p[0] > 0, area, np.nan), [area * (step - each), *slopes]

    def _grid(self) -> list[np.ndarray]:
        rate, *corrections = self._parameters
        return [rate.spaced(RATE_STEP), *(np.zeros(1) for _ in corrections)]

    def _refined(self) -> Family | None:
        if self.response is None or len(self._parameters) > 1:
            return None
        limits = {
            "response_shift": max(LARGEST_SHIFT * self.axis.span, 2 * self.axis.step),
            "response_floor": self.response_mean,
        }
        if self.period and self.period < self.axis.span + 2 * self.axis.step:
            limits["response_floor"] = 0.0  # over a whole period, it only adds a constant to y
        corrections = [
            Parameter(name, -most, most, role=Role.CORRECTION, is_shared=True)
            for name, most in limits.items()
        ]
        return dataclasses.replace(self, _parameters=(*self._parameters, *corrections))

    def _distortions(self, p: list[Array]) -> Array:
        """The atom's derivatives in time, in units of the response's rise time."""
        assert self.response is not None
        xp, size = namespace(*p), abs(self.response)
        rise = size.max() / abs(xp.diff(size, prepend=0)).max()
        terms = [self._atoms(p)]
        for _ in range(RESPONSE_TERMS):
            terms.append(rise * xp.gradient(terms[-1], axis=-1))
        return xp.stack(terms[1:], 1)

    @property
    def _traits(self) -> Traits:
        if self.response is None:
            return Traits(is_exponential=self.period is None)
        return Traits(is_complex=is_complex(self.response), distortions=RESPONSE_TERMS)

    def _exponents_at(self, p: list[Array]) -> list[Any]:
        exponent = peak_time(self.axis, self._parameters[0], p[0])
        if self.response is None and self.period is None:
            exponent = exponent - amplitude_time(self.axis, p[0])
        return [exponent, *(0.0 for _ in p[1:])]


def peak_time(axis: Axis, parameter: Parameter, rate: Array) -> Any:
    """The offset at which exp(−rate·t) is largest. It is computed as 1 there, not to overflow."""
    return axis.span * (rate < 0) if parameter.low < 0 else 0.0


def amplitude_time(axis: Axis, rate: Array) -> Any:
    """The offset at which a decay has the amplitude that is reported.

    That is at t = 0, unless the amplitude could overflow there, as on a clock or a calendar.
    """
    if not 0 < axis.origin <= axis.span:
        return 0.0
    return -axis.origin * (abs(rate) * axis.origin <= MOST_EXTRAPOLATION)


def check_rate(axis: Axis, given: Any, fastest: float, slowest: float = 0.0) -> Parameter:
    rate = Parameter("rate", slowest, fastest, knee=SLOW / axis.span, role=Role.SCALE)
    return rate.given(given).cut(-RESOLVED * fastest, RESOLVED * fastest)


def decays(t: Any, response: Any = None, *, rate: Any = None, period: Any = None) -> Atoms:
    """exp(−rate·t).

    The amplitude is that at t = 0. It is that at the earliest t instead if t starts below 0, or
    later than its own length, or if the decay has lost over 60 e-folds by then.

    Args:
        t: The times of the readings, in any order and at any spacing.
        response: The instrument's response, sampled like y, from the earliest t. An atom is then
            `np.convolve(response, exp(-rate * (t - t[0])))[:len(t)]`, and t must be evenly spaced.
            If y shows that the response is early or late, or lies on a floor, that is corrected.
        rate: In e-folds per unit of t. By default from 0 to three e-folds in the first step. A
            range may reach below 0, for growth.
        period: The time between pulses, if each decay adds to what is left of those before. The
            amplitude is what one pulse adds. With no response, there is a pulse at t = 0.
    """
    axis = check_axis(t)
    if response is not None:
        response, size = check_samples(response, "response"), len(axis.offsets)
        if len(response) > size:
            raise ValueError(f"response has {len(response)} samples, but t has only {size}")
        axis = _evenly_spaced(axis)
        response = np.pad(response[:: axis.direction], (0, size - len(response)))
    mean = 0.0 if response is None else float(abs(response).mean())
    if period is None:
        return Decays((check_rate(axis, rate, FASTEST / axis.first_step),), axis, response, mean)
    period = _check_period(period, axis)
    rates = check_rate(axis, rate, FASTEST / axis.first_step, SLOWEST_REPEATED / period)
    if rates.low < 0 or rates.high == 0:
        raise ValueError("under a repeating pulse the rate must be above 0, or y grows without end")
    rates = rates._replace(low=rates.low or min(SLOWEST_REPEATED / period, rates.high / 2))
    return Decays((rates,), axis, response, mean, period)


def _check_period(period: Any, axis: Axis) -> float:
    check_number(period, "period", -math.inf)
    period = float(concrete(period, "period"))
    if period < 2 * axis.step:
        raise ValueError(
            f"period must be at least two steps of t, which is {2 * axis.step:g}, not {period:g}. "
            "Give it in the units of t"
        )
    return period


def _evenly_spaced(axis: Axis) -> Axis:
    offsets = np.asarray(axis.offsets)
    even = np.linspace(offsets[0], offsets[-1], len(offsets))
    if abs(offsets - even).max() > UNEVENNESS * axis.span / len(offsets):
        raise ValueError(
            "a response needs evenly spaced t. Give a missing reading the weight 0, or apply the "
            "response as a matrix: decays(t).through(A)"
        )
    return dataclasses.replace(check_axis(axis.origin + even), unit=axis.unit)
