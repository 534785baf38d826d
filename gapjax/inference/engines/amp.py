"""Approximate message passing (AMP; Donoho, Maleki and Montanari 2009), the first stage.

With η the prior's posterior mean, and v the sum of its posterior variances,

    r = x + Aᴴz        x ← η(r; σ²)        z ← y − Ax + v/(Mσ²)·z        σ² ← ‖z‖²/M

Of σ², the unsure atoms make v/M, and the rest is the noise variance w. Where AAᴴ = (N/M)·I,
orthogonal AMP (Ma and Ping 2017) takes two thirds of the steps. It puts Onsager's correction in x
instead, and with α = v/(Nσ²) and p = σ²·α/(1 − α), the atoms make p·(N/M − 1):

    x ← (η(r; σ²) − α·r)/(1 − α)        z ← y − Ax        σ² ← ‖z‖²/M − p

A step costs one product with A and one with Aᴴ, and nothing is factorised. AMP goes astray unless A
is like a random matrix, so it offers only an answer that ends the search: a verified fit, or an
estimate that passes the tests of `conditions.py`.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import (
    abs2,
    energy,
    epsilon,
    in_single_precision,
    is_complex,
    matmul,
    namespace,
    nonzero,
    total,
)
from gapjax.inference import conditions, implicit
from gapjax.inference.answer import Answer, Moments, estimate, exact
from gapjax.inference.engines.passing import SETTLED, STEEPEST, WARM_UP
from gapjax.inference.priors import Posterior, PriorFactory
from gapjax.inference.stage import Outcome, Run, Stage
from gapjax.operators._base import Matrix, Operator
from gapjax.operators._matrix import ScaledColumns, WithTranspose
from gapjax.problem import refit
from gapjax.problem.working import Problem

MAX_STEPS = 400
"""A slower run is near the phase transition, where vector AMP does better."""

MEMORY, STALLED = 8, 0.9
"""The run has stalled when σ² is above this share of its mean over about this many steps."""

DAMPING, LEVELLED = 0.8, 0.9
"""Once a step leaves the second share of σ², only the first share of the next is taken. Whole steps
circle the fixed point in one run of 200 at 100×200, and in one of seven on AR(0.4) columns."""

BOLDNESS = 20
"""σ² is first divided by 1 + this/M, which fades over `MEMORY` steps. Among few readings, missing
atoms inflate σ² enough to hide in it; at 30×60 this spares two such runs in five."""

SECOND_LOOK, LEAST_LEFT = 4, 0.8
"""A few huge values can claim the slab, and leave all others as noise. So a settled run is followed
by this many steps on its z, which leave all of noise, and less than this share of such atoms."""

TOLD_MARGIN = 4
"""A given noise level explains ‖z‖² if that is within this many times 1/√M of its own share."""

DETECTION = 6
"""An atom is on if it is this many σ from zero, which noise is once in 10⁹ times."""

LARGEST_COPY = 2**22
"""A complex matrix of up to this many entries is held twice, for speed."""


class Point(NamedTuple):
    """The unknowns of the fixed point."""

    x: Array
    z: Array  # the residual, in the form that makes r look like x in Gaussian noise
    variance: Array  # σ²
    parameters: Any  # the prior's


class State(NamedTuple):
    point: Point
    last_variance: Array  # σ², a step before
    trend: Array  # its running mean
    movement: Array  # of x in the last step, as a share of its posterior variance
    iterations: Any


class Amp(NamedTuple):
    A: Operator
    y: Array
    prior: Any  # a `Slab`, for an estimate
    count: Any  # of the rows that are not null
    told: Any  # w, if it is given
    orthogonal: bool  # A Aᴴ = (N/M)·I
    rounding: float
    max_steps: Any = MAX_STEPS

    @property
    def floor(self) -> float:
        """The σ² at which x is exact."""
        return (refit.ROUNDING / 2 * self.rounding) ** 2

    def observe(self, point: Point) -> Array:
        """r."""
        return point.x + self.A.rmatvec(point.z)

    def interference(self, spread: Array, variance: Array) -> Array:
        """The part of σ² that the atoms make, whose posterior variances add up to `spread`."""
        rows, columns = self.count, self.A.shape[1]
        if not self.orthogonal:
            return spread / rows
        slope = namespace(spread).minimum(spread / variance / columns, STEEPEST)
        return variance * slope / (1 - slope) * (columns / rows - 1)

    def update(self, point: Point, r: Array, posterior: Posterior, damping: Any) -> Point:
        """The equations at the top of this file."""
        xp, rows, columns = namespace(r), self.count, self.A.shape[1]
        spread = total(posterior.variance)
        interference = self.interference(spread, point.variance)
        if self.orthogonal:
            p = interference / (columns / rows - 1)
            x = point.x + damping * (posterior.x + p / point.variance * (posterior.x - r) - point.x)
            z = self.y - self.A.matvec(x)
        else:
            x = point.x + damping * (posterior.x - point.x)
            z = self.y - self.A.matvec(posterior.x) + interference / point.variance * point.z
            z = point.z + damping * (z - point.z)
        variance = matmul(z.conj(), z).real / rows
        if self.orthogonal:
            variance = xp.maximum(variance - p, variance * (1 - rows / columns))
        if self.told is not None:
            variance = xp.maximum(variance, self.told + interference * (self.told > 0))
        return Point(x, z, variance, posterior.learned)

    def init(self) -> State:
        x = namespace(self.y).zeros(self.A.shape[1], self.y.dtype)
        variance = energy(self.y) / self.count + (0 if self.told is None else self.told)
        high = MEMORY * variance
        return State(Point(x, self.y, variance, self.prior.start), high, high, high, np.int32(0))

    def step(self, state: State) -> State:
        xp, old, steps = namespace(self.y), state.point, state.iterations
        fading = xp.maximum(1 - steps.astype(old.variance.dtype) / MEMORY, 0)
        bold = old.variance / (1 + BOLDNESS / self.count * fading)
        damping = 1 - (1 - DAMPING) * (old.variance > LEVELLED * state.last_variance)
        r = self.observe(old)
        posterior = self.prior.denoise(old.parameters, r, bold)
        new = self.update(old._replace(variance=bold), r, posterior, damping.astype(bold.dtype))
        movement = total(abs2(new.x - old.x)) / total(posterior.variance)
        trend = state.trend + (old.variance - state.trend) / MEMORY
        return State(new, old.variance, trend, movement, steps + 1)

    def done(self, state: State) -> Array:
        """With more digits it goes closer to the fixed point, where alone the derivative holds."""
        variance, tolerance = state.point.variance, min(SETTLED, 1e4 * self.rounding)
        is_falling = variance < STALLED * state.trend
        is_open = (state.movement > tolerance) & (is_falling | (state.movement < SETTLED))
        going = (variance > self.floor) & (is_open | (state.iterations < WARM_UP))
        return ~going | (state.iterations >= self.max_steps)


@dataclasses.dataclass(frozen=True)
class AmpStage(Stage):
    """With `dense`, it runs on the whitened matrix, and so can offer only an exact fit."""

    prior: PriorFactory
    estimates: bool = False
    dense: bool = False
    checks_itself = True

    def init(self, problem: Problem) -> Point | None:
        """The fixed point of an estimate is saved."""
        return self._engine(problem).init().point if self.estimates else None

    def run(self, problem: Problem, run: Run) -> Outcome:
        amp, wanted = self._engine(problem), run.wanted & (problem.may_be_exact | self.estimates)
        if problem.spectrum is not None:
            wanted &= problem.spectrum.is_generic & (problem.spectrum.rank == problem.A.shape[0])
        # NumPy holds float64, but data in float32 is fitted twice as fast in its own precision.
        is_coarse = problem.rounding > 2 * epsilon(problem.y)
        is_narrowed = is_coarse and isinstance(amp.A, Matrix | ScaledColumns)
        quick = in_single_precision(amp) if is_narrowed else amp
        may_be_exact = wanted & problem.may_be_exact
        if not self.estimates:
            last = loops.run(quick, wanted)
            return Outcome(_exact_fit(problem, amp, last.point, may_be_exact), last.iterations)
        last, leaves_noise = _run_twice(quick, wanted)
        fit = _exact_fit(problem, amp, last.point, may_be_exact)
        answer = loops.when(leaves_noise, lambda: _estimate(problem, quick, last.point, fit), fit)
        return Outcome(answer, last.iterations, last.point, is_final=np.True_)

    def differentiate(self, problem: Problem, found: Answer, saved: Point) -> Moments:
        amp = self._engine(problem)

        def step(point: Point) -> Point:
            r = amp.observe(point)
            return amp.update(point, r, amp.prior.denoise(point.parameters, r, point.variance), 1)

        return _posterior(problem, amp, implicit.of_fixed_point(step, saved))[0]

    def _engine(self, problem: Problem) -> Amp:
        A, y, (rows, columns) = problem.A, problem.y, problem.A.shape
        orthogonal = A.orthogonal_rows and rows < columns
        if problem.spectrum is not None and problem.rotated is not None:
            scale = (problem.spectrum.powers * (rows / columns)) ** -0.5
            A, y = Matrix(problem.spectrum.rows * scale[:, None]), problem.rotated.z * scale
            orthogonal = True
        elif problem.xp is not np and isinstance(A, ScaledColumns) and is_complex(A):
            A = WithTranspose.of(A) if rows * columns <= LARGEST_COPY else A
        told = None if problem.learns_noise else problem.least_noise * ~problem.may_be_exact
        return Amp(A, y, self.prior(problem), problem.count, told, orthogonal, problem.rounding)


def _run_twice(amp: Amp, wanted: Any) -> tuple[State, Any]:
    """The last state; and whether it has settled, on a z in which a `SECOND_LOOK` finds nothing."""

    def run(number: Any, carried: tuple[State, Any]) -> tuple[State, Any]:
        (first, is_wanted), is_first = carried, number == 0
        y = first.point.z * (energy(amp.y) / nonzero(energy(first.point.z))) ** 0.5
        own = amp._replace(
            y=loops.select(is_first, amp.y, y),
            told=None if amp.told is None else amp.told * is_first,
            max_steps=loops.select(is_first, MAX_STEPS, SECOND_LOOK),
        )
        last = loops.run(own, is_wanted)
        has_settled = (last.movement < SETTLED) & (last.point.variance > amp.floor)
        is_left = energy(last.point.z) > LEAST_LEFT * energy(y)
        return loops.select(is_first, (last, is_wanted & has_settled), (first, is_wanted & is_left))

    return loops.repeat(2, run, (amp.init(), wanted))


def _posterior(problem: Problem, amp: Amp, point: Point) -> tuple[Moments, Array, Array]:
    """The moments at a fixed point, with the posterior variances and r."""
    r = amp.observe(point)
    x, variance, detector, *_ = amp.prior.denoise(point.parameters, r, point.variance)
    noise = problem.learns_noise * (
        point.variance - amp.interference(total(variance), point.variance)
    )
    noise = problem.xp.maximum(noise, problem.least_noise)
    return (
        Moments(x.astype(problem.y.dtype), problem.real(detector), noise),
        problem.real(variance),
        r,
    )


def _estimate(problem: Problem, amp: Amp, point: Point, otherwise: Answer) -> Answer:
    """The posterior at a fixed point, if no later stage could do better."""
    moments, variance, r = _posterior(problem, amp, point)
    answer = estimate(problem, moments, variance, settled=np.True_)
    is_final = conditions.is_clear(problem, answer)
    is_final &= conditions.suits_one_scale(amp.prior, point.parameters, r, point.variance)
    if amp.told is None:
        is_final &= answer.noise > problem.least_noise
    else:
        explained = answer.noise + amp.interference(total(variance), point.variance)
        is_final &= point.variance < explained * (1 + TOLD_MARGIN / problem.count**0.5)
    is_final &= conditions.stand_apart(amp.A, answer, is_final, roughly=True)
    return loops.select(is_final, answer, otherwise)


def _exact_fit(problem: Problem, amp: Amp, point: Point, wanted: Array) -> Answer:
    """The atoms that stand out, if they reproduce y, are too few for luck, and have full rank."""
    xp, A, y, rounding, equations = (
        problem.xp,
        problem.A,
        problem.y,
        problem.rounding,
        problem.count,
    )
    is_on = abs2(point.x) > DETECTION**2 * xp.maximum(point.variance, amp.floor)
    x = xp.where(is_on, point.x, 0).astype(y.dtype)
    if not amp.orthogonal:
        # If A has few independent rows, Aᴴ magnifies y, and this counts no more than those.
        independent = A.shape[1] / nonzero(energy(A.rmatvec(y))) * y.size
        equations = xp.minimum(equations, independent)
    fits = wanted & refit.reproduces(A, y, x, rounding)
    few = fits & refit.is_sparse_enough(x, equations, rounding)
    verified = loops.when(few, lambda: refit.are_independent(amp.A, (x != 0) & few, y.dtype), few)
    if problem.block_size:  # blocks can hold more atoms than that cautious count allows
        verified = loops.when(fits & ~few, lambda: refit.verify(A, y, x, rounding), verified)
    return exact(problem, x, verified, verified)
