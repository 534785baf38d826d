"""Trying moves one after another. Each refits only the components nearest to it."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.components import grid, rivals
from gapjax.components.evidence import component_costs
from gapjax.components.fit import Effort, Fit, fit
from gapjax.components.model import Model, look_up
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.components.proposals import ADD, NEW_COMPONENTS, PRUNE, SPLIT, SWAP, Moves
from gapjax.core import loops
from gapjax.core.numerics import namespace, put

NEIGHBOURS = 8
"""Components that are refitted with a move."""

TRIAL = Effort(tolerance=0.05, steps=16)

MARGIN = 0.1
"""Nats by which a move must raise the evidence: more than a fit that ended early can lack."""

LEAST_SPLIT_GAIN = 3.0
"""Nats that a split must promise. It is low, as the linear score understates what a split gains."""

DOUBTFUL = 8.0
"""A component with lower predicted log odds is tried for pruning."""

TIER = 0.2
"""After a move succeeds, those that promise less than this share of its gain wait for the next
round, because what they saw may have been its doing."""

REACH = 2.5
"""In widths. So near to a move that has been made, other proposals are out of date."""

SAME = 0.7
"""In widths. So near to a move that has failed, another would end in the same fit."""

FAR = 8.0
"""In widths. Peaks further than this from a move are not refitted, nor tones on a long record."""

LONG = 1024
"""Readings. With fewer, distant tones may still be alike, and refitting them costs little."""

RETRY = 2.0
"""Nats more that a move which has failed must promise, to be tried again."""


class Failures(NamedTuple):
    """The search's memory: a round's moves, and what came of those that were not kept."""

    moves: Moves  # each with the gain that it promised when it was tried
    gained: Array  # (P,): nats of evidence; NaN if it has not failed


class Progress(NamedTuple):
    model: Model
    left: Array  # y less the model's signal
    evidence: Array  # that of the whole model, for as long as it fits in one neighbourhood
    misfit: Array  # likewise
    priority: Array  # by move; −inf once it has been tried or ruled out
    gained: Array  # as in `Failures`
    made: Any  # moves that were kept


def _places(problem: Problem) -> float:
    """Nats to say where on the grids a component lies."""
    layout = problem.layout
    return math.log(sum(grid.size(layout.family(kind)) for kind in layout.searched) or 1)


def wants_more(problem: Problem, moves: Moves) -> Array:
    """Whether a further component promises more than it would cost."""
    cost = _places(problem) + component_costs(problem, moves.kind)
    return ((moves.action <= SPLIT) & (moves.gain > cost)).any()


def _are_alike(problem: Problem, a: Moves, b: Moves) -> Array:
    """(A, B): which moves are the same."""
    is_near = problem.layout.distances(a, b) < SAME
    is_near &= problem.layout.distances(*(m._replace(u=m.starts.mean(1)) for m in (a, b))) < SAME
    return is_near & (a.action[:, None] == b.action) & (a.kind[:, None] == b.kind)


def recalled(problem: Problem, moves: Moves, failures: Failures) -> Failures:
    """These moves, with the outcome of each that has failed before and promises no more now."""
    xp, old = namespace(moves.gain), failures.moves
    is_known = _are_alike(problem, moves, old) & ~xp.isnan(failures.gained)
    is_known &= moves.gain[:, None] < old.gain + RETRY
    nearest = xp.where(is_known, problem.layout.separations(moves, old).sum(-1), np.inf).argmin(1)
    is_known = is_known.any(1) & (moves.gain > -np.inf)
    gain = xp.where(is_known, old.gain[nearest], moves.gain)
    return Failures(moves._replace(gain=gain), xp.where(is_known, failures.gained[nearest], np.nan))


def _is_forced(problem: Problem, model: Model, moves: Moves) -> Array:
    """Whether each move brings the count nearer to the one that was given."""
    if problem.count is None:
        return moves.action < 0
    is_wanted = look_up(NEW_COMPONENTS - [0, 1, 1, 1], moves.action) * (problem.count - model.count)
    return (is_wanted > 0) & ~look_up(problem.layout.is_named, moves.kind)


def _priorities(problem: Problem, model: Model, known: Failures, apart: Array) -> Array:
    """Prunes that should succeed come first, and those that should fail last.

    A split goes before an add near it, which could mimic it with a negative amplitude.
    """
    xp, moves, action = namespace(apart), known.moves, known.moves.action
    least_add_gain = _places(problem) / 2 + 1.5  # it pays about twice this
    least = look_up(np.array([least_add_gain, LEAST_SPLIT_GAIN, -DOUBTFUL, 0]), action)
    gain = xp.where((moves.gain > least) & xp.isnan(known.gained), moves.gain, -np.inf)
    is_rival = (action == ADD) & (apart < REACH) & (moves.kind[:, None] == moves.kind)
    rival = xp.where(is_rival, gain, 0).max(1) + MARGIN
    priority = xp.where((action == SPLIT) & (gain > 0), xp.maximum(gain, rival), gain)
    priority = xp.where((action == PRUNE) & (gain > 0), priority.max() + gain, priority)
    is_forced = _is_forced(problem, model, moves)
    priority = xp.where(priority > -np.inf, priority, moves.gain) if problem.count else priority
    is_idle = ~is_forced & (is_forced.any() | (gain == -np.inf))
    return xp.where(is_idle, -np.inf, priority).astype(gain.dtype)


def make_moves(
    problem: Problem, noise: Noise, start: Fit, left: Array, known: Failures
) -> Progress:
    """Keeps each move that raises the evidence, or brings the count nearer to a given one."""
    xp, model, moves = namespace(left), start.point.model, known.moves
    apart, is_alike = problem.layout.distances(moves, moves), _are_alike(problem, moves, moves)
    most = problem.max_count if problem.count is None else problem.count

    def attempt(state: Progress) -> Progress:
        index = state.priority.argmax()
        has_room = (state.model.count < most) | (moves.action[index] > SPLIT)
        state = state._replace(priority=put(state.priority, index, -np.inf))
        return loops.when(has_room, lambda: tried(state, index), state)

    def tried(state: Progress, index: Array) -> Progress:
        move = Moves(*(field[index, None] for field in moves))
        action, is_named = move.action[0], look_up(problem.layout.is_named, move.kind)[0]
        after, gained = _tried(problem, noise, state, move)
        is_forced = _is_forced(problem, state.model, move)[0]
        is_allowed = ~is_named & ((action == SWAP) | (problem.count is None))
        # An add that falls far short of its promise saw what an earlier move has since explained.
        is_stale = (state.made > 0) & (action == ADD) & (gained < TIER * move.gain[0] - DOUBTFUL)
        is_kept = (is_allowed & ~is_stale & (gained > MARGIN)) | (is_forced & (gained > -np.inf))

        is_near = (apart[index] < REACH) | (action == SWAP) | (moves.action == SWAP)
        is_lesser = (action != PRUNE) & (state.priority < TIER * move.gain)
        is_lesser &= (apart[index] < FAR) | (not problem.layout.has_bumps)
        kept = after._replace(
            priority=xp.where(is_near | is_lesser, -np.inf, state.priority),
            gained=xp.where(is_near, np.nan, state.gained),
        )
        is_same = xp.where(action == ADD, is_alike[index], xp.arange(len(apart)) == index)
        undone = state._replace(
            priority=xp.where(is_same, -np.inf, state.priority),
            gained=xp.where(is_same & ~is_stale, gained, state.gained),
        )
        return loops.select(is_kept, kept, undone)

    priority = _priorities(problem, model, known, apart)
    misfit, made = start.point.misfit, np.int32(0)
    state = Progress(model, left, start.evidence, misfit, priority, known.gained, made)
    return loops.while_loop(lambda state: state.priority.max() > -np.inf, attempt, state)


def _tried(problem: Problem, noise: Noise, state: Progress, move: Moves) -> tuple[Progress, Array]:
    """The state after one move, and the evidence that it gains."""
    xp, layout, model, action = namespace(state.left), problem.layout, state.model, move.action[0]
    apart = layout.separations(move, model)[0].sum(-1)
    removed = xp.where(model.on & (model.kind == move.kind), apart, np.inf).argmin()
    is_removed = (xp.arange(len(model.u)) == removed) & (action != ADD)
    near, far = model, model._replace(on=model.on & False)
    y, evidence, misfit = problem.y, state.evidence, state.misfit
    if len(model.u) > NEIGHBOURS:
        # In the mean of their widths, as a much broader component is a mere background here.
        widths = (move.resolution * model.resolution) ** 0.5
        site = move._replace(u=move.starts.mean(1), resolution=move.resolution + np.inf)
        apart = layout.distances(site, model._replace(resolution=widths))[0]
        apart = xp.where(model.on, xp.where(is_removed, -1, apart), np.inf)
        wanted = (apart < (FAR if y.shape[-1] > LONG or layout.has_bumps else np.inf)).sum()
        order, size = xp.argsort(apart), max(loops.room(wanted, NEIGHBOURS), 1)
        is_near = model.on & (xp.argsort(order) < xp.minimum(wanted, size))
        far = model._replace(on=model.on & ~is_near)
        near = model._replace(on=is_near, is_fitted=model.is_fitted & (far.count == 0))
        near = near.taken(order[:size])
        y, is_removed = state.left + problem.signal(near), is_removed[order[:size]]
        before = fit(problem, noise, y, near, far.count, TRIAL)
        evidence, misfit = before.evidence, before.point.misfit
    is_new = xp.arange(2) < look_up(NEW_COMPONENTS, action)
    new = problem.components(move.starts[0], move.kind, is_new, model)
    new = new._replace(heights=new.heights + (near.heights * is_removed).sum() / 2)
    trial = near._replace(on=near.on & ~is_removed).joined(
        new, min(NEIGHBOURS + 1, problem.max_count)
    )
    found = fit(problem, noise, y, trial, far.count, TRIAL)
    moved, gained = found.point.model, found.evidence - evidence

    # Rounding is no white noise: all of it may lie along one atom.
    is_rounding = abs(found.point.misfit - misfit) < noise.readings * noise.rounding
    gained = xp.where(is_rounding & (action <= SPLIT), xp.minimum(gained, 0), gained)
    gained = xp.where(is_rounding & (action == PRUNE), xp.maximum(gained, DOUBTFUL), gained)
    is_nothing = (action == PRUNE) & ~(model.heights[removed] > 0)
    gained = xp.where(is_nothing, xp.maximum(gained, DOUBTFUL), gained)
    is_there = moved.on & (moved.kind == move.kind)
    has_returned = (is_there & (layout.distances(move, moved)[0] < rivals.APART / 2)).any()
    gained = xp.where((action == SWAP) & has_returned, -np.inf, gained)
    after = state._replace(
        model=far._replace(shared=moved.shared).joined(moved, problem.max_count),
        left=y - problem.signal(moved),
        evidence=found.evidence,
        misfit=found.point.misfit,
        made=state.made + 1,
    )
    return after, gained
