"""The noise in a blurred frame, from the frequencies that the blur lets through least.

No estimate of x enters it. With a window w, the frame's periodogram has the mean

    P(ω) = σ² + c·L(ω),    L = (|H|²·S) ∗ |W|²

where H is the blur's response, and S = |ω|⁻³ the spectrum of a typical picture. σ² and c are fitted
by Whittle's likelihood (1953) where L is least, so that little depends on the shape of S.
"""

import functools
import math

import numpy as np
from jax import Array

from gapjax.core.numerics import abs2, namespace, nonzero
from gapjax.imaging.blocks import TINY
from gapjax.imaging.view import join
from gapjax.operators._convolution import Convolution

EXPONENT = 3.0
"""Ours. Of S. Photographs have about 2, and more at their highest frequencies."""

WEAKEST, BINS = 0.15, 32
"""Ours. The share of the frequencies that is fitted, and the bins in which they are averaged."""

RATIOS = 2.0 ** np.arange(-6, 10, 0.25)
"""Ours. Those tried, of the picture's power to the noise's in those frequencies."""

CONFIDENCE = 0.5
"""Fixed. The loss in log likelihood at one standard error."""


def noise_floor(A: Convolution, y: Array) -> tuple[Array, np.ndarray]:
    """The largest σ² that the spectrum allows, in each real reading; and w, whose norm is 1."""
    xp, sines = namespace(y), [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in A.kept]
    window = functools.reduce(np.multiply.outer, sines)
    window = (window / np.linalg.norm(window)).astype(y.dtype)
    frequencies = math.prod(A.period)
    each = int(WEAKEST * frequencies / BINS)
    if not each:
        return xp.full((), np.inf, y.dtype), window

    frames = join(y - y.mean(-1, keepdims=True)).reshape(-1, *A.kept)
    power, leak = _power(A, frames * window[None]).mean(0) / len(y), _leak(A, xp.asarray(window))
    weakest = xp.argsort(leak.ravel())[: BINS * each].reshape(BINS, each)
    power, leak = power.ravel()[weakest].mean(1), leak.ravel()[weakest].mean(1)

    shapes = 1 + RATIOS.astype(y.dtype)[:, None] * (leak / nonzero(leak.mean()))[None]
    variances = (power[None] / shapes).mean(1)
    losses = xp.log(variances + TINY) + xp.log(shapes).mean(1)  # for each independent value
    independent = len(y) * len(frames) * weakest.size / (2 * frequencies * float((window**4).sum()))
    return (variances * ((losses - losses.min()) * independent <= CONFIDENCE)).max(), window


def _power(A: Convolution, a: Array) -> Array:
    return abs2(namespace(a).fft.fftn(a, A.period, tuple(range(-len(A.period), 0))))


def _leak(A: Convolution, window: Array) -> Array:
    """L, up to a factor."""
    xp = namespace(window)
    radius = 2 * np.sqrt(sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, A.period))))
    typical = (np.maximum(radius, 2 / max(A.period)) ** -EXPONENT).astype(window.dtype)
    kernel = xp.asarray(A.kernel)
    passed = _power(A, kernel / nonzero(abs(kernel).sum())) * typical
    leak = xp.fft.ifftn(xp.fft.fftn(passed) * xp.fft.fftn(_power(A, window))).real
    return xp.maximum(leak, 0).astype(window.dtype)
