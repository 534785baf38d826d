"""x through any A: ADMM with each prior in turn, blended by how they predict held-out rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.loops import repeat, run, select, when, while_loop
from gapjax.core.numerics import namespace, nonzero, norm
from gapjax.imaging import admm
from gapjax.imaging.admm import Annealing, Assessment, Iterate, Levels, Schedule, State
from gapjax.imaging.gain_errors import gain_weights
from gapjax.imaging.geometry import is_scan
from gapjax.imaging.held_out import assessor, best_share, held_out_rows
from gapjax.imaging.least_squares import ridge
from gapjax.imaging.priors import Prior
from gapjax.imaging.priors.contours import Contours
from gapjax.imaging.priors.differences import Differences
from gapjax.imaging.priors.groups import Groups, has_room_for_groups
from gapjax.imaging.priors.patches import Patches
from gapjax.imaging.problem import Problem

FIRST_NOISE = 1e-4
"""Ours. The variance of the noise until it is first read: 40 dB below the spread of x."""

REFIT_SIGMA, REFIT_STEPS = 0.1, 15
"""Ours. Of the first prior, once a scan's strongest samples have lost weight."""

INFLATION, MOST_INFLATIONS, INFLATION_STEPS = 3.0, 4, 6
"""Ours. The noise's variance is raised by this factor, at most so often, and x is given so many
steps."""

FIRST_GAIN, LATER_GAIN = 2.0, -1.0
"""Ours. The standard errors by which more noise must lower the held-out errors. Once that has shown
the reading to be too low, more is accepted until it clearly raises them: the one-standard-error
rule. Too little noise harms x far more than it harms predictions."""

SOFT_STEPS, SHARP_GAIN = 10, 2.0
"""Ours. Steps of plain total variation; and the standard errors by which sharp edges must beat it.
On a measured scan of a tooth (Gürsoy et al. 2014) softening wins 1.3 dB; on simulated scans it
costs 0.2."""

QUIET = 0.1
"""Ours. Where the noise is under this share of the held-out error, more steps go on gaining."""

ROUGHLY = 1.5
"""Ours. A prior whose own error is within this factor of the blend's lets its σ fall all the
way."""

WELL_CONDITIONED = 0.8
"""Ours. An A whose coverage is this share of the most that its rows allow amplifies no noise."""

LAST_PENALTY, LEAST_LAST_PENALTY, LAST_STEPS = 30.0, 1e-6, 8
"""Ours. μ of the last fit to y over noise/σ², which is small only without noise; its floor; its
steps."""


def first_schedule(supplied: Prior | None) -> Schedule:
    """The most general prior comes first, since the others start from its answer."""
    prior = supplied or Patches()
    return Schedule(prior, sigma=0.4, usual_share=1, steps=30, last_steps=10, extra=10)


def later_schedules(grid: tuple[int, ...]) -> list[Schedule]:
    """The priors that follow the patches, unless the caller has supplied one."""
    contours = Schedule(Contours(), sigma=0.1, usual_share=0.35, steps=10, last_steps=5)
    groups = Schedule(
        Groups(), sigma=None, usual_share=0.7, steps=5, last_steps=5, quiet_steps=10, memory=3
    )
    # Where this one suits it is nearly exact, if it is given the time.
    differences = Schedule(
        Differences(),
        sigma=0.1,
        usual_share=0,
        steps=20,
        last_steps=10,
        extra=100,
        slowest_fall=0.7,
    )
    return [*[contours] * (len(grid) > 1), *[groups] * has_room_for_groups(grid), differences]


class Estimate(NamedTuple):
    x: Array
    noise: Array  # its variance in each real reading
    error: Array  # the variance with which x predicts a reading that it was not shown
    is_tested: Array  # there were readings to hold out
    steps: Array
    weights: Array  # that the readings turned out to need
    gain_error: Array  # their errors over their sizes


class _Tested(NamedTuple):
    """The priors' fits without the held-out rows."""

    schedules: list[Schedule]
    states: list[State]
    shares: list[Array]  # in the blend; they sum to 1
    error: Array  # of the blend


def inverted(problem: Problem, supplied: Prior | None, tick: Callable[[], Any]) -> Estimate:
    """Tests the priors without the held-out rows, lets each go on with all, and blends them."""
    xp, rows = namespace(problem.y), held_out_rows(problem)
    first = _first_fit(problem, rows, first_schedule(supplied), tick)
    problem = problem.weighted(first.weights)
    later = [] if supplied else later_schedules(problem.start.shape[2:])
    tested = _tested(problem.only(~rows), problem.only(rows), first, later, tick)
    assess = assessor(problem, rows.any())

    def with_all_rows(schedule: Schedule, state: State, share: Array) -> State:
        """No error can be measured any more, so the last one stands."""
        assessed = state.levels.assessed
        is_quiet = assessed.noise < QUIET * assessed.error
        steps = schedule.last_steps + schedule.quiet_steps * is_quiet
        engine = Annealing(
            problem=problem,
            schedule=schedule._replace(steps=steps, extra=schedule.extra * (share > 1 / 2)),
            start=state,
            assess=functools.partial(assess, first.inflation, assessed.error),
            rival=ROUGHLY * tested.error,
            tick=tick,
        )
        return run(engine, wanted=share > 0)

    def blended(values: list[Array]) -> Array:
        return sum((s * v for s, v in zip(tested.shares, values, strict=True)), 0 * values[0])

    fits = list(map(with_all_rows, tested.schedules, tested.states, tested.shares))
    x = blended([fit.mean for fit in fits])
    noise = blended([fit.levels.assessed.noise for fit in fits])
    variance = blended([fit.levels.variance for fit in fits])

    # A prior takes some signal away with the noise. Where there is no noise, y gives it back.
    mu = xp.maximum(LAST_PENALTY * noise / variance, LEAST_LAST_PENALTY)
    x = ridge(problem.active(x), problem.y, x, mu, LAST_STEPS)
    steps = xp.asarray(sum(state.steps for state in tested.states + fits), np.int32)
    return Estimate(x, noise, tested.error, rows.any(), steps, first.weights, first.gain_error)


class _Blend(NamedTuple):
    x: Array
    errors: Array  # in the held-out rows
    noise: Array
    variance: Array  # σ²


def _annealed(
    shown: Problem,
    hidden: Problem,
    schedule: Schedule,
    blend: _Blend,
    inflation: Array,
    tick: Callable[[], Any],
) -> State:
    """One prior's fit to the rows that are shown, from the blend of those before it."""
    one, assess = namespace(shown.y).ones_like(inflation), assessor(shown, hidden.readings > 0)
    variance = blend.variance if schedule.sigma is None else schedule.sigma**2 * one
    levels = Levels(variance, Assessment(blend.noise, error=one, misfit=one), gaining=one > 0)
    engine = Annealing(
        problem=shown,
        schedule=schedule,
        start=State(Iterate.at(blend.x, schedule.prior), blend.x, levels),
        assess=lambda x: assess(inflation, hidden.variance(hidden.residual(x)), x),
        rival=hidden.variance(blend.errors),
        tick=tick,
    )
    return run(engine)


class _First(NamedTuple):
    """The first prior's fit, and what it has shown of the noise."""

    schedule: Schedule
    state: State
    weights: Array
    gain_error: Array
    inflation: Array


def _first_fit(
    problem: Problem, rows: Array, schedule: Schedule, tick: Callable[[], Any]
) -> _First:
    """Errors beyond the noise that was read are put down to a scan's gain, or else to noise."""
    xp, shown, hidden = namespace(problem.y), problem.only(~rows), problem.only(rows)
    one, weights = xp.ones((), problem.y.dtype), xp.ones_like(problem.A.gain)
    noise = one * (FIRST_NOISE if problem.noise is None else problem.noise)
    start = _Blend(problem.start, hidden.residual(problem.start), noise, one)
    state, gain_error = _annealed(shown, hidden, schedule, start, one, tick), 0 * one
    if problem.noise is not None:
        return _First(schedule, state, weights, gain_error, one)

    if is_scan(problem.A.A) and problem.A.taps is None:
        x, noise = state.mean, state.levels.assessed.noise
        weights, gain_error = gain_weights(problem, shown, x, noise)
        shown, hidden = shown.weighted(weights), hidden.weighted(weights)
        again = schedule._replace(sigma=REFIT_SIGMA, steps=REFIT_STEPS)
        start = _Blend(x, hidden.residual(x), noise, one)
        refit = functools.partial(_annealed, shown, hidden, again, start, one, tick)
        state = when(weights.min() < 1 / 2, refit, state)
    state, inflation = _inflated(shown, hidden, schedule.prior, state, weights.min() >= 1 / 2)
    return _First(schedule, state, weights, gain_error, inflation)


def _tested(
    shown: Problem, hidden: Problem, first: _First, later: list[Schedule], tick: Callable[[], Any]
) -> _Tested:
    """Runs each prior from the blend of those before it, and adds it to the blend."""
    inflation = first.inflation

    def alone(state: State) -> _Blend:
        x, levels = state.iterate.x, state.levels
        return _Blend(x, hidden.residual(x), levels.assessed.noise, levels.variance)

    blend, schedules, states = alone(first.state), [first.schedule], [first.state]
    shares = [namespace(inflation).ones_like(inflation)]
    for schedule in later:
        state = _annealed(shown, hidden, schedule, blend, inflation, tick)
        if isinstance(schedule.prior, Differences):
            prior, state = _softened(shown, hidden, schedule.prior, state, wanted=inflation > 1)
            schedule = schedule._replace(prior=prior)
        new = alone(state)
        both = hidden.variance(blend.errors) + hidden.variance(new.errors)
        share = best_share(blend.errors, new.errors, both, schedule.usual_share)
        blend = _Blend(*(a + share * (b - a) for a, b in zip(blend, new, strict=True)))
        schedules, states = [*schedules, schedule], [*states, state]
        shares = [*(old * (1 - share) for old in shares), share]
    return _Tested(schedules, states, shares, hidden.variance(blend.errors))


def _softened(
    shown: Problem, hidden: Problem, sharp: Differences, state: State, wanted: Array
) -> tuple[Differences, State]:
    """Goes on with plain total variation, unless the reweighted kind predicts clearly better.

    Reweighting moves each edge to the border between two pixels, as in a drawing. A real object's
    edges lie anywhere, and an A that blurs hardly sees the difference.
    """
    soft, levels = dataclasses.replace(sharp, edge=np.inf), state.levels

    def step(_: Any, iterate: Iterate) -> Iterate:
        return admm.step(shown, soft, iterate, levels.variance, levels.assessed.noise)

    iterate = when(wanted, lambda: repeat(SOFT_STEPS, step, state.iterate), state.iterate)
    is_soft = wanted & (_gain(hidden, iterate.x, state.iterate.x) < SHARP_GAIN)
    return select(is_soft, (soft, state._replace(iterate=iterate, mean=iterate.x)), (sharp, state))


def _gain(hidden: Problem, old: Array, new: Array) -> Array:
    """By how many standard errors `new` predicts the held-out rows better than `old`."""
    gains = abs(hidden.residual(old)) - abs(hidden.residual(new))
    return gains.sum() / nonzero(norm(gains))


class _Inflation(NamedTuple):
    state: State
    factor: Array
    is_rising: Array


def _inflated(
    shown: Problem, hidden: Problem, prior: Prior, state: State, wanted: Array
) -> tuple[State, Array]:
    """Raises the noise for as long as the held-out rows allow. Returns the fit, and the factor.

    The finest detail understates noise that is smeared, and misses the error of A itself. Both
    matter only where A is ill conditioned, and so amplifies them.
    """
    xp = namespace(shown.y)

    def raised(last: _Inflation) -> _Inflation:
        levels = last.state.levels
        assessed = levels.assessed._replace(noise=INFLATION * levels.assessed.noise)
        variance = xp.maximum(admm.final_variance(shown.coverage, assessed), levels.variance)
        iterate = repeat(
            INFLATION_STEPS,
            lambda _, iterate: admm.step(shown, prior, iterate, variance, assessed.noise),
            last.state.iterate,
        )
        error = hidden.variance(hidden.residual(iterate.x))
        levels = Levels(variance, assessed._replace(error=error), levels.gaining)
        new = _Inflation(
            last.state._replace(iterate=iterate, mean=iterate.x, levels=levels),
            factor=INFLATION * last.factor,
            is_rising=last.factor < INFLATION ** (MOST_INFLATIONS - 1),
        )
        needed = xp.where(last.factor > 1, LATER_GAIN, FIRST_GAIN)
        is_accepted = _gain(hidden, last.state.iterate.x, iterate.x) > needed
        return select(is_accepted, new, last._replace(is_rising=is_accepted))

    most_coverage = xp.minimum((shown.readings + hidden.readings) / shown.start.size, 1)
    amplifies = shown.coverage < WELL_CONDITIONED * most_coverage
    first = _Inflation(
        state, xp.ones_like(shown.coverage), wanted & amplifies & (hidden.readings > 0)
    )
    found = while_loop(lambda last: last.is_rising, raised, first)
    return found.state, found.factor
