"""Noise that changes with brightness: variance = a·mean + b, read from the picture alone."""

from typing import NamedTuple

import numpy as np
from jax import Array

from gapjax.core.numerics import namespace, nonzero
from gapjax.imaging.blocks import TINY, Blocks, mean_of, ranks

BINS = 16
"""Ours. Of brightness. They are halfway between equally wide and equally full."""

RATIOS = 2.0 ** np.arange(-4, 12.1, 0.25)
"""Ours. Those tried, of the variance in the brightest place to that in the darkest. Photon noise
grows with brightness, and a camera's tone curve can turn that round."""

TEXTURE = 0.15
"""Ours. The error in a bin's log variance that no number of blocks removes."""

LEAST_RATIO, LEAST_GAIN, MOST_LEFT = 2.0, 6.0, 0.5
"""Ours. Noise is taken as even unless the law changes it by this factor, lowers the bins'
deviations by this many standard errors in all, and leaves at most this share of them."""

ANSCOMBE = 3 / 8
"""Published (Anscombe 1948). In counts: the shift that makes the variance of a square root most
nearly constant."""


class Law(NamedTuple):
    """The variance is `floor` at the brightness `darkest`, and grows by `gain` for each unit."""

    darkest: Array
    brightest: Array
    floor: Array
    gain: Array  # the size of one count; 0 for even noise

    def variance(self, mean: Array) -> Array:
        return self.floor + self.gain * (mean.clip(self.darkest, self.brightest) - self.darkest)

    def _deviation(self, y: Array) -> Array:
        """√(a·y + b + 3a²/8). Where the noise falls with brightness, it stops at the brightest."""
        xp = namespace(y)
        y = xp.where(self.gain < 0, xp.minimum(y, self.brightest), y)
        shifted = self.floor + self.gain * (y - self.darkest) + ANSCOMBE * self.gain**2
        return xp.sqrt(xp.maximum(shifted, TINY))

    @property
    def stabilised_variance(self) -> Array:
        return (self._deviation(self.darkest) + self._deviation(self.brightest)) ** 2 / 4

    def stabilised(self, y: Array) -> Array:
        """The generalised Anscombe transform (Murtagh, Starck and Bijaoui 1995).

        It is scaled to leave the darkest and the brightest as they are, so at a gain of 0 it is y.
        """
        low, ends = self._deviation(self.darkest), 2 * self.stabilised_variance**0.5
        return self.darkest + (y - self.darkest) * ends / (self._deviation(y) + low)

    def unstabilised(self, z: Array, noise: Array) -> Array:
        """The mean of y, given that of `stabilised(y)` and the variance about it.

        The algebraic inverse is too dark by up to a quarter of a count. The correction is the
        closed form of Mäkitalo and Foi (2011).
        """
        xp, low = namespace(z), self._deviation(self.darkest)
        high, ends = self._deviation(self.brightest), 2 * self.stabilised_variance**0.5
        u = (z - self.darkest) / ends
        deviation = xp.maximum(low + self.gain * u, xp.where(self.gain < 0, high, 0))
        # d is 1 where no count is expected, and falls to 0 as they grow many.
        d = xp.minimum(ANSCOMBE**0.5 * abs(self.gain) / nonzero(deviation), 1)
        counts = 1 / 4 + d / 4 - 11 / 12 * d**2 + 5 / 12 * d**3
        bias = self.gain * counts * noise / self.stabilised_variance
        return self.darkest + u * (deviation + low) + bias


def learned_law(blocks: Blocks, expected: bool) -> Law:
    """Fits the law to the fine detail of the flattest blocks of each brightness (Foi et al. 2008).

    The fit is by least absolute deviations in log variance, so a brightness that is all texture
    does not sway it. If the caller has `expected` counts, any significant growth is accepted.
    """
    xp, dtype = namespace(blocks.coefficients), blocks.coefficients.dtype
    brightness, variances, samples, darkest, brightest = _by_brightness(blocks)
    precision = (samples > 0) / xp.sqrt(2 / nonzero(samples) + TEXTURE**2)
    place = (brightness - darkest) / nonzero(brightest - darkest)
    ratios = xp.asarray(RATIOS, dtype)
    # Each ratio asks each bin for a floor. The best floor is one of them: their weighted median.
    floors = xp.log(variances + TINY) - xp.log1p((ratios[:, None] - 1) * place.clip(0, 1))
    deviations = (abs(floors[:, :, None] - floors[:, None, :]) * precision).sum(-1)
    deviations = xp.where(samples > 0, deviations, np.inf)
    losses, even = deviations.min(1), int(np.argmin(abs(RATIOS - 1)))
    best = xp.where((ratios >= 1) | (not expected), losses, np.inf).argmin()
    is_clear = abs(xp.log(ratios[best])) >= np.log(LEAST_RATIO)
    is_clear &= losses[best] < MOST_LEFT * losses[even]
    is_uneven = (losses[even] > losses[best] + LEAST_GAIN) & (is_clear | expected)
    best = xp.where(is_uneven & (len(blocks.coefficients) == 1), best, even)
    floor = xp.exp(floors[best, deviations[best].argmin()])
    return Law(darkest, brightest, floor, floor * (ratios[best] - 1) / nonzero(brightest - darkest))


class _Bins(NamedTuple):
    brightness: Array
    variance: Array
    samples: Array  # the independent coefficients behind each variance
    darkest: Array
    brightest: Array


def _by_brightness(blocks: Blocks) -> _Bins:
    xp, power = namespace(blocks.coefficients), blocks.coefficients[0] ** 2
    coarse = mean_of(power, (blocks.radius > 0) & ~blocks.fine).mean(0)
    activity = xp.tile(xp.log(coarse + blocks.around(coarse)), len(power))
    means, usable = blocks.means[0].ravel(), xp.tile(blocks.usable, len(power))
    darkest = xp.where(usable, means, means.max()).min()
    brightest = xp.maximum(xp.where(usable, means, means.min()).max(), darkest)
    place = (ranks(means, usable) + (means - darkest) / nonzero(brightest - darkest)) / 2
    chosen = usable & ((place * BINS).astype(np.int32) == np.arange(BINS)[:, None])
    for _ in range(2):  # the flatter half, twice
        chosen &= activity <= mean_of(activity, chosen)[:, None]
    samples = chosen.sum(1, dtype=power.dtype) * int(blocks.fine.sum()) / blocks.apart
    variances = mean_of(mean_of(power, blocks.fine).ravel(), chosen)
    return _Bins(mean_of(means, chosen), variances, samples, darkest, brightest)
