"""Solving while the whitening is learned: a smooth background, coloured noise or counts.

Each round solves the whitened problem, and then learns the whitening beside the atoms that were
found, as in generalised expectation-maximisation. The evidence has two kinds of local maximum: the
atoms take up the drift or the coloured noise, or those take up the atoms. So the rounds begin with
the whitening that explains y with no atom at all, from which atoms win their share back. Where they
may have failed to, a second start gives the atoms the advantage. The likeliest round is the answer.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import abs2, constant, is_traced, namespace, nonzero
from gapjax.core.solution import Solution, Status, as_stored, updated
from gapjax.inference.derivative import differentiable
from gapjax.inference.driver import Search, search
from gapjax.inference.gaussian_fit import gaussian_fit, visible_share
from gapjax.inference.plan import plan
from gapjax.inference.reductions import reduced
from gapjax.inference.request import Request
from gapjax.inference.whitened import nuisance_of, whitened, with_background
from gapjax.noise._coloured import Coloured
from gapjax.noise._poisson import Poisson
from gapjax.operators._compiled import jit_unless_numpy
from gapjax.whitening.transform import Whitening, whitening

MOST_ROUNDS = 8
"""From each start. Two to four are usual."""

TOLERANCE = 1.0
"""Nats in every `READINGS` readings. Once learning gains less, another solve is not worth its time.
From the third round on it doubles in each, as a sampler's answers never stand quite still."""

READINGS = 1000

MARGIN = 5.0
"""Nats by which the second start may trail the first, and go on."""

VISIBLE = 0.25
"""Atoms that keep less of their energy than this beside the spline may have been lost to it."""

STIFFENING = 100
"""The second start divides the looseness by this, so the spline follows a third as many waves."""

DARKEST = 0.1
"""Counts are first weighted as if each were its own mean, plus this share of the average."""

TOO_NOISY = 2
"""Coloured noise that is this many times the given noise_std is a poor fit."""


class Round(NamedTuple):
    """One solve."""

    whitening: Whitening
    noise_floor: Array  # the least standard deviation that the whitened noise could be given
    search: Search
    solution: Solution  # of the whitened request
    cost: Array  # −log evidence


class Proposal(NamedTuple):
    """The whitening for the next solve, and the cost that the last answer would have under it."""

    whitening: Whitening
    noise_floor: Array
    cost: Array


class State(NamedTuple):
    proposal: Proposal
    best: Any  # the likeliest `Round` so far
    age: Any  # rounds since the start
    is_second_start: Any
    iterations: Any
    is_unsettled: Any  # a start ran out of rounds, or its numbers left the dtype's range
    finished: Any

    @property
    def is_first(self) -> Any:
        """Whether no round has run yet."""
        return (self.age == 0) & ~self.is_second_start


class Alternation(NamedTuple):
    """The rounds, as a `loops.Engine`."""

    request: Request
    first: Proposal
    white: Whitening  # that explains y with no atom and with white noise

    def init(self) -> State:
        """There is no best round yet. A compiled loop needs zeros in its place."""
        zero, no = np.int32(0), np.False_
        best = loops.zeros_like(lambda: self._solved(self.first)) if is_traced(self) else None
        return State(
            self.first,
            best,
            zero,
            is_second_start=no,
            iterations=zero,
            is_unsettled=no,
            finished=no,
        )

    def step(self, state: State) -> State:
        latest, proposal = self._evaluated(self._solved(state.proposal), state)
        best, is_exact = _likelier(latest, state), latest.solution.verified
        has_settled = self._has_settled(state, latest.cost, proposal.cost)
        is_hopeless = state.is_second_start & (proposal.cost > best.cost + MARGIN)
        ran_out = ~has_settled & ~is_hopeless & (state.age + 1 >= MOST_ROUNDS)
        has_ended = has_settled | is_hopeless | ran_out
        overflowed = ~namespace(proposal.cost).isfinite(proposal.cost) & ~is_exact
        second, is_promising = _second_start(self.request, self.first, self.white, proposal)
        is_last_start = state.is_second_start | ~is_promising
        return State(
            proposal=loops.select(loops.decided(has_ended), second, proposal),
            best=best,
            age=(state.age + 1) * ~has_ended,
            is_second_start=state.is_second_start | has_ended,
            iterations=state.iterations + latest.solution.iterations,
            is_unsettled=state.is_unsettled | ran_out | overflowed,
            finished=is_exact | overflowed | (has_ended & is_last_start),
        )

    def done(self, state: State) -> Array:
        return state.finished

    def _solved(self, proposal: Proposal) -> Round:
        """The expectation step: the posterior of x under the proposed whitening."""
        W, noise_floor, cost = proposal
        plain, restore = reduced(_white_request(self.request, W, noise_floor))
        found = search(plan(plain), plain)
        return Round(W, noise_floor, found, restore(found.progress.solution), cost)

    def _evaluated(self, latest: Round, state: State) -> tuple[Round, Proposal]:
        """The maximisation step: the round with its own cost, and the whitening that suits it."""
        cost, proposal = _learned(self.request, latest.whitening, latest.solution)
        if isinstance(self.request.noise, Poisson):  # weights taken from y flatter the evidence
            cost = namespace(cost).where(state.is_first, np.inf, cost)
        return latest._replace(cost=cost), proposal

    def _has_settled(self, state: State, cost: Array, proposed_cost: Array) -> Array:
        xp = namespace(cost, state.age)
        tolerance = TOLERANCE * max(self.request.y.size / READINGS, 1)
        return abs(cost - proposed_cost) < tolerance * 2.0 ** xp.maximum(state.age - 1, 0)


def _likelier(latest: Round, state: State) -> Round:
    """The latest round or the best before it. An exact fit beats any estimate."""
    if state.best is None:
        return latest
    is_better = state.is_first | latest.solution.verified | (latest.cost < state.best.cost)
    return loops.select(loops.decided(is_better), latest, state.best)


def solve_and_whiten(request: Request) -> Solution:
    """The solution under the likeliest whitening, which a derivative holds as it was learned."""
    fixed = jax.tree.map(constant, request)
    last = loops.run_lazily(Alternation(fixed, *_first_start(fixed)))
    W = last.best.whitening
    if is_traced(request.weights, request.background):
        nuisance = nuisance_of(request)
        weights = nuisance.weights * abs2(W.gains) / nonzero(constant(nuisance.weights))
        W = whitening(weights, nuisance.background, W.reflections, W.looseness)
    found = last.best.solution
    if is_traced(request) or request.is_rounded:
        plain, restore = reduced(_white_request(request, W, last.best.noise_floor))
        found = restore(differentiable(plan(plain), plain, last.best.search))
    found = _concluded(request, W, found, last.is_unsettled, last.iterations)
    return with_background(request, W, found)


def _white_request(request: Request, W: Whitening, noise_floor: Array) -> Request:
    """Beside learned noise, a given noise_std is not that of the whitened readings."""
    white = whitened(request, W)
    if request.noise is None:
        return white
    return white.replace(noise_std=None, noise_floor=noise_floor)


@jit_unless_numpy
def _first_start(request: Request) -> tuple[Proposal, Whitening]:
    """The whitening that explains y with no atom; and the same with white noise."""
    nuisance, y = nuisance_of(request), request.y
    xp, zero = namespace(y), namespace(y).zeros((), nuisance.weights.dtype)
    start = nuisance.start(y)
    if isinstance(request.noise, Poisson):  # or the atoms fit the noise of the brightest readings
        start = whitening(nuisance.weights / _guessed_variances(y, start.kept), nuisance.background)
    white = nuisance._replace(noise=None).relearn(start, y, xp.zeros_like(y))
    if not isinstance(request.noise, Coloured):
        return Proposal(white, zero, zero), white
    floor = zero if request.noise_std is None else zero + request.noise_std
    return Proposal(nuisance.relearn(white, y, xp.zeros_like(y)), floor, zero), white


def _guessed_variances(y: Array, kept: Array) -> Array:
    """Of counts, up to a factor: each reading's height above the lowest, over the mean height."""
    xp = namespace(y)
    light = xp.atleast_2d(y).mean(0)
    light = (light - xp.where(kept, light, np.inf).min()) * kept
    return light / nonzero(light.sum() / kept.sum(dtype=light.dtype)) + DARKEST


@jit_unless_numpy
def _second_start(
    request: Request, first: Proposal, white: Whitening, last: Proposal
) -> tuple[Proposal, Any]:
    """A whitening that favours the atoms more than the `last`; and whether it is worth trying.

    If colour was found, it is white noise. Otherwise it is a stiffer spline, which is worth trying
    where the last one could imitate most of an atom.
    """
    W = last.whitening
    stiffer, is_wanted = W, np.False_
    if W.is_smooth:
        stiffer = W.loosened(W.looseness / STIFFENING)
        is_wanted = (visible_share(request.A, W, request.y.dtype) < VISIBLE) & (W.looseness > 1)
    if W.reflections is None or first.whitening.reflections is None:
        return last._replace(whitening=stiffer), is_wanted
    is_coloured = W.reflections.any() & first.whitening.reflections.any()
    second = loops.select(is_coloured, white, stiffer)
    return last._replace(whitening=second), is_coloured | is_wanted


@jit_unless_numpy
def _learned(request: Request, W: Whitening, found: Solution) -> tuple[Array, Proposal]:
    """The cost of the answer that was found under `W`, and the whitening that suits that answer."""
    y, fit = request.y, gaussian_fit(request.A, request.y, found, W)
    following = fit.relearned(nuisance_of(request), W, y)
    cost = fit.cost(W, y)
    # Readings that expect no counts have no noise, and would drag a learned level down.
    floor = 1 if isinstance(request.noise, Poisson) else request.noise_std
    floor = namespace(y).asarray(0 if floor is None else floor, cost.dtype)
    return cost, Proposal(following, floor, fit.cost(following, y))


@jit_unless_numpy
def _concluded(
    request: Request, W: Whitening, found: Solution, is_unsettled: Any, iterations: Any
) -> Solution:
    """With the status of the whole loop, and the noise in the caller's units."""
    xp, given, stored = namespace(request.y), request.noise_std, as_stored(found).noise_std
    status = xp.where(found.converged & is_unsettled, Status.ITERATION_LIMIT.value, found.status)
    level = stored
    if isinstance(request.noise, Poisson):
        variances = nuisance_of(request).weights / nonzero(abs2(W.gains))
        level = stored * xp.sqrt(variances.sum() / nonzero(W.kept.sum(dtype=stored.dtype)))
    elif request.noise is not None and given is not None:
        status = xp.where(stored > TOO_NOISY * given, Status.POOR_FIT.value, status)
    level = level if given is None else given
    return updated(
        found,
        status=status.astype(np.int32),
        iterations=xp.asarray(iterations, np.int32),
        noise_std=xp.where(stored < 0, stored, level),
    )
