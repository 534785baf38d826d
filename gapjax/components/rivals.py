"""Atoms far from a component's place that the readings can hardly tell from it.

Such are an alias on seasonal times, a frequency above the Nyquist limit, a grating lobe, and an
echo that is one cycle late. No small step leads from one to another, so each is tried as a swap.
What the failed swaps lost is what `probability` needs.
"""

from typing import Any

import numpy as np
from jax import Array

from gapjax.components import fit, grid
from gapjax.components.model import Model
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.components.proposals import SWAP, Moves, moves_at, scorer
from gapjax.components.shapes import distortions_of
from gapjax.core import loops
from gapjax.core.numerics import namespace, nonzero, put

LIKENESS = 0.25
"""The share of an atom's energy that a rival explains. A tone's first sidelobe has 0.05."""

CANDIDATES = 128
"""The most rivals of a component that are scored."""

TRIED = 6
"""The best of those, which are fitted."""

PROBES = 0.02, 0.37, 0.98
"""Places in the range at which it is seen whether a family's atoms have rivals at all."""

STEP = 0.3
"""In widths: between the three scores through which a parabola finds the top of a rival."""

APART = 1.0
"""In widths. A nearer atom is the component itself."""


def _can_have_rivals(problem: Problem, kind: int) -> bool:
    return problem.layout.has_place[kind] and not problem.layout.family(kind)._traits.is_bump


def _likeness(problem: Problem, noise: Noise, kind: int, norms: Array, one: Model) -> Array:
    """On the grid: 0 but at the peaks of the correlation with the component, away from itself."""
    layout, family = problem.layout, problem.layout.family(kind)
    score = grid.correlation(problem, noise, kind, norms, problem.signal(one, distorted=False))
    squares: Any = 0.0
    for q, u in zip(family._parameters, grid.places(family), strict=True):
        if q in layout.own and layout.places[kind, column := layout.own.index(q)]:
            apart = abs(u - one.u[0, column])
            apart = namespace(apart).minimum(apart, 1 - apart) if q.is_periodic else apart
            squares = squares + (apart * one.resolution[0, column]) ** 2
    return grid.at_peaks(score) / nonzero(score.max()) * (squares > APART**2)


def exist(problem: Problem, noise: Noise, norms: dict[int, Array]) -> Any:
    """Whether they are worth looking for."""
    xp, layout, found = namespace(problem.y), problem.layout, np.False_
    for kind in (kind for kind in layout.searched if _can_have_rivals(problem, kind)):
        probes = problem.components(
            np.where(layout.places[kind], np.c_[[*PROBES]], 0.5), kind, True
        )
        resolution = problem.with_slopes(probes)[1].resolution
        probes = probes._replace(amplitudes=1 + probes.amplitudes, resolution=resolution)

        def seen(index: Any, found: Any, kind: int = kind, probes: Model = probes) -> Any:
            one = probes.taken(index + xp.arange(1))
            return found | (_likeness(problem, noise, kind, norms[kind], one).max() > LIKENESS)

        found = loops.repeat(len(PROBES), seen, found)
    return found


def no_swaps(model: Model) -> Moves:
    each = model.taken(np.arange(len(model.u)).repeat(TRIED))
    return moves_at(each, SWAP, -np.inf + 0 * each.heights)


def swaps(
    problem: Problem, noise: Noise, norms: dict[int, Array], model: Model, left: Array
) -> Moves:
    """`TRIED` for each component. Each promises what it would explain in the component's stead."""
    xp, moves = namespace(left), no_swaps(model)
    for kind in (kind for kind in problem.layout.searched if _can_have_rivals(problem, kind)):

        def with_those_of(k: Any, moves: Moves, kind: int = kind) -> Moves:
            one = model.taken(k + xp.arange(1))
            is_like = _likeness(problem, noise, kind, norms[kind], one) > LIKENESS

            def filled() -> Moves:
                score = grid.correlation(
                    problem, noise, kind, norms[kind], left + problem.signal(one)
                )
                count = max(loops.room(is_like.sum(), CANDIDATES), TRIED)
                cells = grid.highest(xp.where(is_like, score, -1), count)
                cells = xp.resize(cells, count)  # a small grid has fewer
                rivals = grid.components(problem, kind, cells, model)
                is_new = is_like.ravel()[cells] & (np.arange(count) < is_like.size)
                gain, u = _best(problem, noise, model, k, rivals._replace(on=is_new))
                rows = k * TRIED + xp.arange(TRIED)
                starts = put(moves.starts, rows, xp.stack([u, u], 1))
                return moves._replace(gain=put(moves.gain, rows, gain), starts=starts)

            return loops.when(one.on[0] & (one.kind[0] == kind) & is_like.any(), filled, moves)

        moves = loops.repeat(model.count, with_those_of, moves)
    return moves


def _best(
    problem: Problem, noise: Noise, model: Model, k: Any, rivals: Model
) -> tuple[Array, Array]:
    """The gains and the places of the best rivals, in the model without its component k."""
    xp, layout, others = (
        namespace(model.u),
        problem.layout,
        model._replace(on=put(model.on, k, False)),
    )
    goal = fit.objective(problem, noise, distortions_of(problem, noise, others), problem.y)
    score = scorer(goal, others)
    places = xp.asarray(layout.places)[model.kind[k]]
    rivals = rivals._replace(u=xp.where(places, rivals.u, model.u[k]))
    step = STEP * (xp.arange(len(places)) == places.argmax()) / model.resolution[k]

    def around(offsets: Array) -> Model:
        each = rivals.taken(np.tile(np.arange(len(rivals.u)), len(offsets)))
        u = (rivals.u + offsets[..., None] * step).reshape(each.u.shape)
        return each._replace(u=layout.confined(u, each.kind))

    # At a high ratio of signal to noise, the gain is the logarithm of a parabola.
    gains = score(around(xp.arange(-1.0, 2.0)[:, None]))[0].reshape(3, -1)
    below, middle, above = xp.exp(-2 * (gains - gains.max(0)) / noise.readings)
    bend = xp.maximum(below - 2 * middle + above, abs(below - above) / 4)
    tops = around(((below - above) / nonzero(2 * bend))[None])
    gain = xp.where(rivals.on, score(tops)[0], -np.inf)
    best = grid.highest(gain, TRIED)
    return gain[best], tops.u[best]
