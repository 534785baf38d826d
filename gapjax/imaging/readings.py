"""Which readings to trust, and how far: the whitening that makes the noise in y even and white."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gapjax.core.loops import repeat, when
from gapjax.core.numerics import namespace, nonzero
from gapjax.imaging import admm
from gapjax.imaging.blocks import blocks
from gapjax.imaging.brightness import learned_law
from gapjax.imaging.first_estimate import smooth_fit
from gapjax.imaging.geometry import frame
from gapjax.imaging.grids import blur, signs
from gapjax.imaging.noise_floor import noise_floor
from gapjax.imaging.priors.patches import Patches
from gapjax.imaging.problem import Data, Problem, in_working_units
from gapjax.imaging.view import View, kernel
from gapjax.operators._convolution import Convolution
from gapjax.whitening import colour
from gapjax.whitening.counts import FEWEST_COUNTS, count_variance

LOCAL_PASSES = 4
"""Ours. Of `blur`, for a local mean: a Gaussian of 1.4 pixels, which hardly follows one pixel's
noise."""

ABOVE_FLOOR = 2.0
"""Ours. A law of brightness is believed unless it has this many times the floor of y's spectrum."""

CAUTION = 3.0
"""Ours. A rough fit takes the noise as this many times its own misfit, so that it fits little
noise."""

ROUNDS, OUTLIER_ROUNDS, ROUND_STEPS = 5, 10, 3
"""Ours. Of a rough fit, and of the search for outliers; and the steps of ADMM in each."""

REFITS = 2
"""Ours. Rough fits to learn from. The second, already weighted, follows the noise less."""

SMOOTH_ROUNDS = 3
"""Ours. Of the smooth fits that find the gross outliers, before a prior can take them for
detail."""

SMOOTH_OUTLIER, OUTLIER = 4.0, 4.5
"""Ours. An outlier's standard deviations from a smooth fit, and from a rough one. A reading that
the first drops wrongly is taken back later, whereas one that it keeps wrongly may stay."""

DETAIL_SHARE, PROBES = 1.0, 6
"""Ours. How much of x's local detail a prediction may miss; and the probes that carry that through
A."""

DETAIL_TAILS = {1: 0.7, 4: 0.2, 16: 0.08, 64: 0.02}
"""Ours. Predictions err with heavy tails: the chance of each multiple of that detail's variance."""

FIRST_SHARE, SHARE_STEPS = 0.05, 10
"""Ours. Of outliers, where expectation-maximisation starts; and its steps."""

MEDIAN_SQUARE = 0.455
"""Fixed. Of a standard normal number."""

LEAST_LEVEL = 1e-10
"""Fixed. A misfit that is float32's rounding."""


def as_a_frame(data: Data, expects_counts: bool) -> Data:
    """If y is a blurred frame, reads from y itself how its noise varies, and its bounds."""
    grid = frame(data.A.A)
    if grid is None or not isinstance(data.A.A, Convolution):
        return data
    xp = namespace(data.y)
    picture = data.y.reshape(*data.y.shape[:2], *grid)
    used = xp.broadcast_to(data.A.used, data.y.shape).reshape(picture.shape)
    most, window = noise_floor(data.A.A, data.y)
    law = learned_law(blocks(picture, used), expects_counts)
    variance = law.variance(_local_mean(used.astype(picture.dtype), picture)[:1])
    variance = xp.maximum(variance, FEWEST_COUNTS * law.gain**2).reshape(data.A.gain.shape)
    is_uneven = (law.gain != 0) & (data.A.gain.max() == xp.where(data.A.used, data.A.gain, 1).min())
    # Detail that the blur lets through can differ with brightness too, but it is not in the floor.
    is_uneven &= (variance.mean((0, 1)) * window.ravel() ** 2).sum() < ABOVE_FLOOR * most
    A, mean = _evened(data.A, xp.where(is_uneven, variance, 1))
    return data._replace(A=A, least_noise_std=(is_uneven * mean) ** 0.5, most_noise_std=most**0.5)


@kernel
def _local_mean(weights: Array, x: Array) -> Array:
    sums, totals = jnp.split(blur(jnp.concatenate([weights * x, weights]), LOCAL_PASSES), 2)
    return sums / nonzero(totals)


def _evened(A: View, variance: Array) -> tuple[View, Array]:
    """A weighted so that noise of this variance becomes even; and its mean, which stays."""
    mean = nonzero((variance * A.used).sum() / nonzero(A.used.sum(dtype=variance.dtype)))
    return A.weighted(mean / nonzero(variance)), mean


def for_counts(data: Data) -> View:
    """A with weights for noise that grows with Ax, learned from the residual of a rough fit."""

    def refit(_: Any, variance: Array) -> Array:
        expected = _rough_readings(data._replace(A=_evened(data.A, variance)[0]))
        return _count_variance(data, expected, data.A.used)

    return _evened(data.A, repeat(REFITS, refit, 1 + 0 * data.A.gain))[0]


def for_colour(data: Data, wanted: Array) -> View:
    """A with the filter that whitens the residual of a rough fit, along the rows in their order."""
    xp, A = namespace(data.y), data.A

    def filtered(reflections: Array) -> View:
        taps = colour.prediction_taps(reflections, A.used.ravel())
        return dataclasses.replace(A, taps=taps.reshape(-1, *A.gain.shape))

    def refit(_: Any, reflections: Array) -> Array:
        residual = (data.y - _rough_readings(data._replace(A=filtered(reflections)))) * A.gain
        records = residual.reshape(-1, residual.shape[-1])
        return colour.burg(records, A.used[0].all(0), len(records))

    white = xp.zeros(colour.ORDER, data.y.dtype)
    return filtered(when(wanted, lambda: repeat(REFITS, refit, white), white))


def without_outliers(data: Data) -> View:
    """A without the readings that lie far from a fit to the others, as that fit sharpens.

    This is graduated non-convexity (Blake and Zisserman 1987). A reading at an edge is hard to
    predict, so each is allowed what the detail around it would add.
    """
    xp, problem = namespace(data.y), in_working_units(data)
    zero = 0 * problem.start

    def smooth_round(_: Any, last: tuple[Array, Array]) -> tuple[Array, Array]:
        shown = problem.only(last[1])
        x = smooth_fit(shown.A, shown.y, zero, coarse=True)
        squares = (problem.residual(x) ** 2).mean(0, keepdims=True)
        return x, squares <= SMOOTH_OUTLIER**2 * _level(squares, problem.A.used)

    def rough_round(_: Any, last: tuple[admm.Iterate, Array]) -> tuple[admm.Iterate, Array]:
        iterate = _rough_round(problem.only(last[1]), last[0])
        squares = (problem.residual(iterate.x) ** 2).mean(0, keepdims=True)
        shape = _count_variance(data, _readings(problem, iterate.x), data.A.used & last[1])
        noise = shape * _level(squares / shape, problem.A.used)
        noise = xp.maximum(noise, LEAST_LEVEL if problem.noise is None else problem.noise)
        detail = _detail_variance(problem.A, iterate.x)
        is_far = squares > OUTLIER**2 * (noise + detail)
        return iterate, ~(is_far & _is_gross(problem, squares, noise, detail))

    x, kept = repeat(SMOOTH_ROUNDS, smooth_round, (zero, problem.A.used))
    _, kept = repeat(OUTLIER_ROUNDS, rough_round, (admm.Iterate.at(x, Patches()), kept))
    return data.A.weighted(kept.astype(data.y.dtype))


def _is_gross(problem: Problem, squares: Array, noise: Array, detail: Array) -> Array:
    """Whether each error is more likely an outlier, anywhere in the range of y, than missed detail.

    The share of outliers is fitted by expectation-maximisation, so where there are none even a
    large error at an edge is believed.
    """
    xp, used = namespace(squares), problem.A.used
    variances = {chance: noise + multiple * detail for multiple, chance in DETAIL_TAILS.items()}
    ordinary = sum(
        chance * xp.exp(-squares / (2 * v)) / xp.sqrt(2 * np.pi * v)
        for chance, v in variances.items()
    )
    gross = 1 / nonzero(xp.ptp(problem.y))

    def probability(share: Array) -> Array:
        return share * gross / nonzero(share * gross + (1 - share) * ordinary) * used

    def refit(_: Any, share: Array) -> Array:
        return probability(share).sum() / nonzero(used.sum(dtype=share.dtype))

    return probability(repeat(SHARE_STEPS, refit, FIRST_SHARE + 0 * gross)) > 1 / 2


def _detail_variance(A: View, x: Array) -> Array:
    """What errors of the size of x's local detail would add to each reading's variance."""
    size = _local_detail(x)
    probes = (A.matvec(size * signs(x, 10 + seed)) ** 2 for seed in range(PROBES))
    return DETAIL_SHARE * namespace(x).stack(list(probes)).mean((0, 1))[None]


@kernel
def _local_detail(x: Array) -> Array:
    return jnp.sqrt(blur((x - blur(x, LOCAL_PASSES)) ** 2, LOCAL_PASSES))


def _count_variance(data: Data, expected: Array, kept: Array) -> Array:
    """`count_variance` of the weighted residual, over its mean. It is even for complex readings."""
    xp = namespace(data.y)
    if len(data.y) > 1:
        return xp.ones_like(data.A.gain)
    squares = ((data.y - expected) * data.A.gain) ** 2
    variance = count_variance(expected.ravel(), squares.ravel(), kept.ravel().astype(squares.dtype))
    return (variance / variance.mean()).reshape(kept.shape)


def _level(squares: Array, used: Array) -> Array:
    """The variance of errors from the median of their squares, which outliers hardly move."""
    xp = namespace(squares)
    ordered = xp.sort(xp.where(used, squares, np.inf).ravel())
    return xp.maximum(ordered[used.sum() // 2] / MEDIAN_SQUARE, LEAST_LEVEL)


def _rough_round(problem: Problem, iterate: admm.Iterate) -> admm.Iterate:
    """A few steps that trust y less than x fits it already. Round by round, σ falls with that."""
    xp = namespace(problem.y)
    noise = CAUTION * xp.maximum(problem.variance(problem.residual(iterate.x)), LEAST_LEVEL)
    row_power = problem.coverage * iterate.x.size / nonzero(problem.readings)
    variance = noise / xp.clip(row_power, LEAST_LEVEL, 1)
    return repeat(
        ROUND_STEPS, lambda _, last: admm.step(problem, Patches(), last, variance, noise), iterate
    )


def _rough_readings(data: Data) -> Array:
    """Ax for a fit that is too smooth to have followed the noise."""
    problem = in_working_units(data)
    x = smooth_fit(problem.A, problem.y, 0 * problem.start, coarse=True)
    start = admm.Iterate.at(x, Patches())
    return _readings(problem, repeat(ROUNDS, lambda _, it: _rough_round(problem, it), start).x)


def _readings(problem: Problem, x: Array) -> Array:
    """Ax in the units of the data."""
    return problem.A.readings(x * problem.units.spread + problem.units.offset)
