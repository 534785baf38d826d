"""y = Ax + white noise, in the working units that all of `restore`'s settings assume."""

import dataclasses
import math
from typing import Any, NamedTuple

from jax import Array

from gapjax.core.numerics import namespace, nonzero, norm
from gapjax.imaging.first_estimate import first_estimate
from gapjax.imaging.grids import channel_means, signs
from gapjax.imaging.least_squares import ridge
from gapjax.imaging.view import View

UNSEEN = 1e-8
"""Ours. A direction whose squared gain is this small, beside that of a typical one, is not
measured."""


class Units(NamedTuple):
    """From the working units to those of the data."""

    spread: Array  # of y, for each working unit
    offset: Array  # the mean of each channel of x
    gain: Array  # the typical singular value of A

    def of_data(self, x: Array) -> Array:
        return (x * self.spread + self.offset) / self.gain

    def working(self, x: Array) -> Array:
        return (x * self.gain - self.offset) / self.spread


class Data(NamedTuple):
    """The readings as they came, beside an A that knows how to whiten them."""

    A: View
    y: Array
    noise_std: Array | None  # in each real, whitened reading, if the caller gave it
    saturated: Array | None  # 1 where Ax is at least y, −1 where it is at most y, else 0
    positive: bool
    least_noise_std: Any = 0.0  # these two bounds are what the readings themselves have shown
    most_noise_std: Any = math.inf


class Problem(NamedTuple):
    """A has a typical singular value of 1, and x has a mean of 0 and a spread of about 1."""

    A: View
    y: Array
    start: Array  # a first estimate of x
    coverage: Array  # the mean square norm of a column of A: the share of x that is measured
    noise: Array | None  # its variance, if the caller gave it
    least_noise: Array
    most_noise: Array
    saturated: Array | None
    lowest: Array | None  # a bound on x
    units: Units

    @property
    def readings(self) -> Array:
        """The number of real readings in use."""
        return namespace(self.y).broadcast_to(self.A.used, self.y.shape).sum(dtype=self.y.dtype)

    def only(self, rows: Array) -> "Problem":
        return self._replace(A=self.A.only(rows), y=self.y * rows)

    def weighted(self, weights: Array) -> "Problem":
        """Where A has a filter, the weights must all be 1."""
        return self._replace(A=self.A.weighted(weights), y=self.y * weights**0.5)

    @property
    def with_mean(self) -> Array:
        """y, and what the mean of x adds to it."""
        return self.y + self.A.matvec(self.units.offset / self.units.spread)

    def active(self, x: Array) -> View:
        """A without the saturated readings that x already accounts for, which cost nothing."""
        if self.saturated is None:
            return self.A
        return self.A.only(self.saturated * (self.A.matvec(x) - self.y) <= 0)

    def residual(self, x: Array) -> Array:
        residual = self.y - self.A.matvec(x)
        return residual if self.saturated is None else residual * (self.saturated * residual >= 0)

    def variance(self, errors: Array) -> Array:
        """Of errors in the readings; from their mean size, so that a few do not sway it."""
        return math.pi / 2 * (abs(errors).sum() / nonzero(self.readings)) ** 2

    def bounded(self, x: Array) -> Array:
        return x if self.lowest is None else namespace(x).maximum(x, self.lowest)


def gain_and_coverage(A: View, like: Array) -> tuple[Array, Array]:
    """The typical singular value of A, by one step of the power method; and `Problem.coverage`."""
    probe = signs(namespace(like).zeros(A.layout.working, like.dtype), 1)
    image = A.matvec(probe)
    gain = norm(A.rmatvec(image / nonzero(norm(image))))
    return gain, (norm(image) / nonzero(gain)) ** 2 / probe.size


def in_working_units(data: Data) -> Problem:
    y = data.A.whiten(data.y)
    gain, coverage = gain_and_coverage(data.A, y)
    gain = nonzero(gain)
    A = dataclasses.replace(data.A, unit=1 / gain)
    zero = namespace(y).zeros(A.layout.working, y.dtype)
    means = math.prod(zero.shape[:2])
    offset = ridge(A, y, zero, UNSEEN * coverage, 2 * means, precondition=channel_means)
    y = y - A.matvec(offset)
    is_exact = True if data.saturated is None else data.saturated == 0
    start, spread = first_estimate(A.only(is_exact), y * is_exact, zero)
    return Problem(
        A=A,
        y=y / spread,
        start=start,
        coverage=coverage,
        noise=None if data.noise_std is None else (data.noise_std / spread) ** 2,
        least_noise=(data.least_noise_std / spread) ** 2,
        most_noise=(data.most_noise_std / spread) ** 2,
        saturated=data.saturated,
        lowest=-offset / spread if data.positive else None,
        units=Units(spread, offset, gain),
    )
