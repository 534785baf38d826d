"""`restore` from its data to its verdict."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.hints import Hint
from gapjax.core.loops import when
from gapjax.core.numerics import all_finite, namespace, nonzero, norm
from gapjax.imaging import denoising, readings
from gapjax.imaging.geometry import bars, density_weights, frame, wrong_border
from gapjax.imaging.grids import channel_means
from gapjax.imaging.inversion import Estimate, first_schedule, inverted, later_schedules
from gapjax.imaging.least_squares import dot
from gapjax.imaging.mismatch import mismatch
from gapjax.imaging.priors import Prior
from gapjax.imaging.priors.supplied import Denoiser, Supplied
from gapjax.imaging.problem import UNSEEN, Data, Problem, gain_and_coverage, in_working_units
from gapjax.imaging.view import View
from gapjax.noise._clipped import Clipped
from gapjax.noise._coloured import Coloured
from gapjax.noise._model import NoiseModel
from gapjax.noise._outliers import Outliers
from gapjax.noise._poisson import Poisson
from gapjax.operators._sample import Sample

MODELS = Poisson, Coloured, Outliers, Clipped

COMPLETE, NEARLY_COMPLETE = 0.9999, 0.9
"""Ours. The coverage at which AᴴA = I; and at which enough pixels are known to read their noise."""

NOISY = 0.25
"""Ours. Noise is strong if it is this share of the error with which a missing pixel is
predicted."""

MOST_SURPRISE = 0.7
"""Ours. An x that leaves more than this share of the power in held-out readings predicts
nothing."""

MOST_MISFIT, LEAST_MISFIT = 9.0, 1e-4
"""Ours. x may miss y by three times the noise, squared; and always by 1% of its spread, squared."""

ROUNDING = 1e-10
"""Fixed. The share of the power in y, its mean included, that float32 may lose."""

SEEN = 100 * UNSEEN
"""Ours. A mean with less squared gain than this, beside a typical direction's, is not measured."""

MOST_GAIN_ERROR = 0.25
"""Ours. A scan whose strong samples are missed by this share has a wrong trajectory or coils."""


class Knowledge(NamedTuple):
    """What the caller has said beside A and y."""

    noise_std: Array | None  # in each real reading of gain 1
    model: NoiseModel | None
    positive: bool
    denoiser: Denoiser | None


class Restored(NamedTuple):
    x: Array
    noise_std: Array  # in each real reading of gain 1
    residual_norm: Array  # over the readings that were used, with the caller's weights
    valid: Array  # A is finite and not zero, and x fits its dtype
    hints: Array
    iterations: Array


def restored(A: View, y: Array, knowledge: Knowledge, tick: Callable[[], Any]) -> Restored:
    """x, in the units of A and y. A row that is dropped has a gain and a y of 0."""
    xp, peak = namespace(y), nonzero(abs(y).max())
    noise_std = None if knowledge.noise_std is None else knowledge.noise_std / peak
    data = Data(A, y / peak, noise_std, _saturation(knowledge.model, y), knowledge.positive)
    gain, coverage = gain_and_coverage(A, y)

    # 1. Weight and filter the readings until their noise is even and white.
    border, barred = wrong_border(A, data.y), bars(A, data.y)
    data = data._replace(A=A.weighted((~border & ~barred).astype(y.dtype)))
    data = _whitened(data, knowledge.model, coverage > COMPLETE)
    # 2. Bring A and x to unit size, and make a first estimate.
    problem = in_working_units(data)
    # 3. Let the priors restore x.
    f = knowledge.denoiser
    supplied = None if f is None else Supplied(f, A.layout, problem.units, peak)
    estimate = _estimated(problem, knowledge.model, supplied, tick)
    # 4. Judge the x that is returned.
    x = problem.bounded(estimate.x)
    hints = _doubts(problem.weighted(estimate.weights), estimate._replace(x=x))
    hints += Hint.CUT_FRAME.value * border.any() + Hint.BARS.value * barred.any()

    used = problem.active(x).used
    x = problem.units.of_data(x)
    x = xp.maximum(x, 0) if knowledge.positive else x  # only rounding is left to cut
    fitted = A.readings(x)
    if not isinstance(A.A, Sample) and not isinstance(knowledge.model, Coloured):
        hints |= mismatch(A.A, data.y, fitted, used) * (coverage < COMPLETE)
    overflows = all_finite(estimate.x) & ~all_finite(x * peak)
    return Restored(
        x=x * peak,
        noise_std=xp.sqrt(estimate.noise) * problem.units.spread * peak,
        residual_norm=norm(A.whiten(data.y - fitted) * used) * peak,
        valid=xp.isfinite(gain) & (gain > 0) & ~overflows,
        hints=hints.astype(np.int32),
        iterations=estimate.steps,
    )


def expected_steps(grid: tuple[int, ...], has_denoiser: bool) -> int:
    """For a progress bar."""
    every = [first_schedule(None), *([] if has_denoiser else later_schedules(grid))]
    return sum(schedule.steps + schedule.last_steps for schedule in every)


def _saturation(model: NoiseModel | None, y: Array) -> Array | None:
    if not isinstance(model, Clipped):
        return None
    low, high = model.bounds(y)
    return (high == np.inf).astype(y.dtype) - (low == -np.inf).astype(y.dtype)


def _whitened(data: Data, model: NoiseModel | None, is_complete: Array) -> Data:
    """A complete picture needs no weights: denoising deals with its noise pixel by pixel."""
    A = data.A
    if isinstance(model, Outliers):
        data = data._replace(A=readings.without_outliers(data))
    if data.noise_std is None:
        data = readings.as_a_frame(data, expects_counts=isinstance(model, Poisson))
    if isinstance(model, Poisson) and not frame(A.A):
        data = data._replace(A=when(~is_complete, lambda: readings.for_counts(data), A))
    if isinstance(model, Coloured):
        data = data._replace(A=readings.for_colour(data, wanted=~is_complete))
    return data._replace(A=data.A.weighted(density_weights(A.A, data.A.gain[0] ** 2)[None]))


def _estimated(
    problem: Problem, model: NoiseModel | None, supplied: Prior | None, tick: Callable[[], Any]
) -> Estimate:
    """Denoises if every pixel is measured, and otherwise inverts A.

    A picture with a few gaps gets both, if its noise is strong or is more than even and white:
    inversion fills the gaps, and then it is denoised as a whole.
    """
    xp, A, x = namespace(problem.y), problem.A, problem.start
    is_sample = isinstance(A.A, Sample)
    if problem.y.size < x.size * (NEARLY_COMPLETE if is_sample else 1):
        return inverted(problem, supplied, tick)

    def filled(x: Array) -> Array:
        return x + A.rmatvec(problem.residual(x))

    exact = problem if problem.saturated is None else problem.only(problem.saturated == 0)
    is_complete = (problem.coverage > COMPLETE) & (exact.readings == problem.readings)
    is_evenly_weighted = abs(problem.coverage * x.size - problem.readings) < (1 - COMPLETE) * x.size
    has_few_gaps = is_sample & is_evenly_weighted & (problem.coverage > NEARLY_COMPLETE)
    known = exact.A.rmatvec(xp.ones_like(problem.y)) != 0 if is_sample else None
    noise = when(
        is_complete | has_few_gaps,
        lambda: denoising.picture_noise(filled(x), known, problem.noise, model),
        denoising.no_noise(x),
    )
    level, steps, weights = noise.variance, xp.zeros((), np.int32), xp.ones_like(A.gain)
    first = Estimate(x, level, level, xp.asarray(True), steps, weights, gain_error=0 * level)
    first = when(~is_complete, lambda: inverted(problem, supplied, tick), first)

    is_noisy = noise.variance > NOISY * first.error

    def denoise() -> Estimate:
        x = denoising.denoised(filled(first.x), noise, supplied, tick)
        steps = first.steps + (1 if supplied else denoising.calls(x.shape[2:]))
        return first._replace(x=x, noise=noise.in_readings, error=noise.in_readings, steps=steps)

    return when(is_complete | ~noise.is_plain | is_noisy, denoise, first)


def _doubts(problem: Problem, estimate: Estimate) -> Array:
    """The hints that the fit itself gives."""
    A, y, with_mean = problem.A, problem.y, problem.with_mean
    rounding = ROUNDING * dot(with_mean, with_mean)

    surprise = estimate.error - (0 if problem.noise is None else problem.noise)
    predicts = surprise * problem.readings <= MOST_SURPRISE * dot(y, y) + rounding
    predicts &= estimate.is_tested | (problem.readings >= estimate.x.size)

    residual = problem.residual(estimate.x)
    allowed = (MOST_MISFIT * estimate.noise + LEAST_MISFIT) * problem.readings + rounding
    fits = dot(residual, residual) <= allowed

    mean_gain = channel_means(A.rmatvec(A.matvec(0 * estimate.x + 1))).sum(0).min()
    sees_mean = mean_gain > SEEN * problem.coverage
    failed = {Hint.UNPREDICTED: ~predicts, Hint.MISFIT: ~fits, Hint.NO_MEAN: ~sees_mean}
    failed[Hint.WRONG_OPERATOR] = estimate.gain_error > MOST_GAIN_ERROR
    return namespace(y).stack([hint.value * holds for hint, holds in failed.items()]).sum()
