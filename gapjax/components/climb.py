"""The local search, which follows every start.

Each round learns the noise from the model so far, fits all components together, and tries the
moves that the residual suggests. It ends when a round changes nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.components import grid, proposals, rivals, shapes
from gapjax.components import noise as noises
from gapjax.components.evidence import log_odds
from gapjax.components.fit import USUAL, Fit, fit
from gapjax.components.model import Model
from gapjax.components.moves import NEIGHBOURS, Failures, make_moves, recalled, wants_more
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem, placeholder
from gapjax.core import loops
from gapjax.core.numerics import abs2, namespace

MOST_ROUNDS = 200

FEW_STEPS = 8
"""In a round's fit of a large model. Moves refit their neighbours, and the next round goes on."""

STEADY = 1.0
"""Nats. Relearning the noise has settled when it changes the evidence by less."""

PATIENCE = 6
"""Rounds with no new high in the evidence or the count, after which moves only undo what learning
does. The second half of them only prune, so that a cycle ends on its simpler model."""

HOPELESS = 10.0
"""Nats behind the best model at which a start is given up, if pruning could not make them good."""


class Start(NamedTuple):
    model: Model
    noise: Noise
    is_worthwhile: Any = np.True_
    held: Any = np.int32(0)  # rounds for which the noise stays as it is given
    most: Any = np.int32(2**30)  # components, past which it is given up
    is_fresh: Any = np.False_  # it owes nothing to an earlier model, so it may still lack much


class Summit(NamedTuple):
    """Where a local search has ended."""

    model: Model
    noise: Noise
    evidence: Array
    variance: Array
    could_hide: Any  # what it leaves has the energy of one of its components
    failures: Failures
    wants_more: Any
    has_settled: Any


class State(NamedTuple):
    here: Summit  # the last round's fit, before its moves
    model: Model  # after them
    norms: dict[int, Array]  # of the grid's atoms under this noise
    highest: Array  # evidence
    most: Any  # components
    idle: Any  # rounds since either rose
    is_quiet: Any  # the last round made no move
    rounds: Any
    is_done: Any


class Climb(NamedTuple):
    """An engine for `loops.run`."""

    problem: Problem
    start: Start
    norms: dict[int, Array]
    has_rivals: Any
    best: Summit  # so far
    report: Callable[[int], None] | None = None  # told the count after each round, on NumPy

    def init(self) -> State:
        here, zero = unclimbed(self.problem, self.start, self.norms), np.int32(0)
        return State(
            here, here.model, self.norms, here.evidence, zero, zero, np.False_, zero, np.False_
        )

    def done(self, state: State) -> Array:
        return state.is_done | (state.rounds >= MOST_ROUNDS)

    def step(self, state: State) -> State:
        problem, xp, last = self.problem, namespace(state.highest), state.here
        is_held = state.rounds < self.start.held
        learns = noises.is_learned(problem) | shapes.is_learned(problem, last.noise, state.model)
        noise = loops.when(learns & ~is_held, lambda: self._learned(state), last.noise)
        steps = xp.where(state.model.count > NEIGHBOURS, FEW_STEPS, USUAL.steps)
        found = fit(problem, noise, problem.y, state.model, effort=USUAL._replace(steps=steps))
        here = _summit(problem, noise, found, last)

        spare = ((-log_odds(problem, noise, found.point)).clip(0, HOPELESS) * here.model.on).sum()
        is_hopeless = (
            here.evidence + spare * (noise.shape_ratio == 0) + HOPELESS < self.best.evidence
        )
        is_hopeless &= ~is_held & ~self.start.is_fresh & (state.rounds > 0)
        is_hopeless &= problem.count is None or here.model.count == problem.count
        is_hopeless |= here.model.count > self.start.most
        # The first round only fits, so that moves are judged by noise that was learned from a fit.
        may_move = ~is_hopeless & ((state.rounds > 0) | ~learns)
        unmoved = state._replace(here=here, model=here.model, is_quiet=np.False_)
        after = loops.when(may_move, lambda: self._moved(state, found, here), unmoved)
        if self.report is not None:
            self.report(int(after.model.count))

        is_steady = (abs(here.evidence - last.evidence) < STEADY) | (~learns & found.has_settled)
        has_settled = after.is_quiet & is_steady & ~is_held & (state.is_quiet | ~self.has_rivals)
        is_higher = here.evidence > state.highest + STEADY
        has_risen = is_higher | (here.model.count > state.most) | is_held
        idle = xp.where(has_risen, 0, state.idle + 1).astype(np.int32)
        has_settled |= idle >= PATIENCE
        # The noise is held no longer than there are moves to make.
        rounds = xp.where(
            after.is_quiet, xp.maximum(state.rounds + 1, self.start.held), state.rounds + 1
        )
        evidence = xp.where(is_hopeless, -np.inf, here.evidence)
        return after._replace(
            here=after.here._replace(evidence=evidence, has_settled=has_settled),
            highest=xp.where(is_higher, here.evidence, state.highest),
            most=xp.maximum(state.most, here.model.count),
            idle=idle,
            rounds=rounds,
            is_done=has_settled | is_hopeless,
        )

    def _learned(self, state: State) -> Noise:
        problem, old, model = self.problem, state.here.noise, state.model
        exact = noises.relearned(problem, old, model, self.start.is_fresh)
        if not problem.layout.distortion_count:
            return exact

        # A later start keeps the floor of the model that it is to beat, to be comparable with it.
        floor = self.best.noise.floor * (self.best.noise.shape_ratio > 0) * ~self.start.is_fresh
        inexact = functools.partial(shapes.learned, problem, exact, model, floor)
        # Until a given count is reached, distortions would stand in for the missing lines.
        is_ready = (state.rounds > 0) & (model.count >= (problem.count or 0))
        return loops.when(is_ready & shapes.is_learned(problem, old, model), inexact, exact)

    def _moved(self, state: State, found: Fit, here: Summit) -> State:
        problem, noise, xp = self.problem, here.noise, namespace(state.highest)
        norms = grid.all_norms(problem, noise) if noises.is_learned(problem) else state.norms
        left = problem.y - problem.signal(here.model)
        moves, shared = proposals.propose(problem, noise, norms, found, left)
        model = here.model._replace(shared=shared)
        more = wants_more(problem, moves)
        # Rivals are looked for when nothing else is left to do.
        swaps = loops.when(
            self.has_rivals & state.is_quiet,
            lambda: rivals.swaps(problem, noise, norms, model, left),
            _no_swaps(problem, model),
        )
        moves = proposals.joined(moves, swaps)
        is_barred = (state.idle >= PATIENCE // 2) & (moves.action <= proposals.SPLIT)
        is_barred &= problem.count is None
        moves = moves._replace(gain=xp.where(is_barred, -np.inf, moves.gain))
        is_other_noise = (noise.shape_ratio > 0) != (state.here.noise.shape_ratio > 0)
        failures = here.failures._replace(
            gained=xp.where(is_other_noise, np.nan, here.failures.gained)
        )
        known = recalled(problem, moves, failures)
        start = found._replace(point=found.point._replace(model=model))
        after = make_moves(problem, noise, start, left, known)
        return state._replace(
            here=here._replace(failures=known._replace(gained=after.gained), wants_more=more),
            model=after.model.packed(problem.max_count),
            norms=norms,
            is_quiet=after.made == 0,
        )


def _no_swaps(problem: Problem, model: Model) -> proposals.Moves:
    """On NumPy there need be no room for them."""
    return rivals.no_swaps(model.taken(slice(0)) if namespace(problem.y) is np else model)


def _summit(problem: Problem, noise: Noise, found: Fit, last: Summit) -> Summit:
    xp, point = namespace(found.evidence), found.point
    energies = point.by_component(abs2(point.coefficients).sum(0) * point.powers)
    weakest = xp.where(point.model.on, energies, np.inf).min()
    variance = noise.variance(point.misfit, point.spent)
    could_hide = ((point.misfit > weakest) | (point.model.count == 0)) & (variance > noise.floor)
    return last._replace(
        model=point.model,
        noise=noise,
        evidence=found.evidence,
        variance=variance,
        could_hide=could_hide,
    )


def unclimbed(problem: Problem, start: Start, norms: dict[int, Array]) -> Summit:
    """The start itself, with no evidence."""
    xp, model, noise = namespace(problem.y), start.model.packed(problem.max_count), start.noise

    def proposed() -> proposals.Moves:
        moves, _ = proposals.propose(
            problem, noise, norms, fit(problem, noise, problem.y, model), problem.y
        )
        return proposals.joined(moves, _no_swaps(problem, model))

    moves = placeholder(problem.y, proposed) or rivals.no_swaps(model)
    failures = Failures(moves, xp.full_like(moves.gain, np.nan))
    return Summit(
        model,
        noise,
        -np.inf + 0 * noise.floor,
        noise.floor,
        np.False_,
        failures,
        np.False_,
        np.False_,
    )
