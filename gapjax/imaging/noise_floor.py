"""The noise in a blurred frame, from the frequencies that the blur lets through least.

No estimate of x enters it. With a window w, the frame's periodogram has the mean

    P(ω) = σ² + c·L(ω),    L = (|H|²·S) ∗ |W|²

where H is the blur's response, and S = |ω|⁻³ the spectrum of a typical picture. σ² and c are fitted
by Whittle's likelihood (1953) where L is least, so that little depends on the shape of S.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from gapjax.core.numerics import abs2, namespace, nonzero
from gapjax.imaging.blocks import TINY
from gapjax.imaging.view import join
from gapjax.operators._convolution import Convolution

EXPONENT = 3.0
"""Ours. Of S. Photographs have about 2 (Field 1987), and more at their highest frequencies."""

WEAKEST, BINS = 0.15, 32
"""Ours. The share of the frequencies that is fitted, and the bins in which they are averaged."""

RATIOS = 2.0 ** np.arange(-6, 10, 0.25)
"""Those tried, of the picture's power to the noise's in those frequencies."""

CONFIDENCE = 0.5
"""The loss in log likelihood at one standard error."""


class Interval(NamedTuple):
    """The variances of noise, in each real reading, that a spectrum allows."""

    least: Array
    most: Array


class Periodogram(NamedTuple):
    power: Array  # P
    leak: Array  # L
    radius: np.ndarray  # each frequency, where 1 is the highest along one axis
    window: np.ndarray  # w, whose norm is 1
    independent: float  # the values that each frequency counts for

    @classmethod
    def of(cls, A: Convolution, y: Array) -> "Periodogram":
        """Of readings of shape (parts, channels, rows)."""
        xp, axes = namespace(y), tuple(range(-len(A.kept), 0))
        sines = [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in A.kept]
        window = functools.reduce(np.multiply.outer, sines)
        window = (window / np.linalg.norm(window)).astype(y.dtype)
        radius = 2 * np.sqrt(sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, A.period))))
        typical = (np.maximum(radius, 2 / max(A.period)) ** -EXPONENT).astype(y.dtype)

        def power(a: Array) -> Array:
            return abs2(xp.fft.fftn(a, A.period, axes))

        kernel = xp.asarray(A.kernel)
        passed = power(kernel / nonzero(abs(kernel).sum())) * typical
        leak = xp.fft.ifftn(xp.fft.fftn(passed) * xp.fft.fftn(power(window))).real
        frames = join(y - y.mean(-1, keepdims=True)).reshape(-1, *A.kept)
        found = power(frames * window[None]).mean(0) / len(y)
        independent = y.shape[0] * y.shape[1] / (2 * radius.size * float((window**4).sum()))
        return cls(found.ravel(), xp.maximum(leak, 0).ravel(), radius.ravel(), window, independent)

    def floor(self, low: float = 0.0, high: float = np.inf) -> Interval:
        """σ², from the frequencies between these two."""
        xp, dtype = namespace(self.power), self.power.dtype
        band = np.flatnonzero((low < self.radius) & (self.radius <= high))
        each = int(WEAKEST * len(band) / BINS)
        if not each:
            return Interval(xp.zeros((), dtype), xp.full((), np.inf, dtype))
        weakest = xp.argsort(self.leak[band])[: BINS * each].reshape(BINS, each)
        power, leak = self.power[band][weakest].mean(1), self.leak[band][weakest].mean(1)
        shapes = 1 + RATIOS.astype(dtype)[:, None] * (leak / nonzero(leak.mean()))[None]
        variances = (power[None] / shapes).mean(1)
        losses = (xp.log(variances + TINY) + xp.log(shapes).mean(1)) * weakest.size
        allowed = (losses - losses.min()) * self.independent <= CONFIDENCE
        return Interval(xp.where(allowed, variances, np.inf).min(), (variances * allowed).max())
