"""Where the components that the caller has named begin."""

from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._parameter import Role
from gapjax.components import fit, grid
from gapjax.components.model import Model
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.core import loops
from gapjax.core.numerics import namespace

SCALES = 12
"""Common widths that are tried."""


def named_components(problem: Problem, noise: Noise) -> Model:
    """Each is the atom of the grid that best matches y, among those that the caller allows."""
    xp, layout, model = namespace(problem.y), problem.layout, problem.empty()
    kinds, scores = np.flatnonzero(layout.is_named).tolist(), {}
    if not kinds:
        return model
    for kind in kinds:
        family, term = layout.family(kind), layout.term[kind]
        if term not in scores:
            scores[term] = grid.correlation(
                problem, noise, kind, grid.norms(family, noise), problem.y
            )
        score = xp.where(_allowed(problem, kind), scores[term], -1)
        one = grid.components(problem, kind, grid.highest(score, 1), model)
        is_start = ~np.isnan(layout.start[kind]) & (layout.high[kind] - layout.low[kind] == 1)
        u = layout.confined(xp.where(is_start, layout.start[kind], one.u), one.kind)
        model = model._replace(shared=one.shared).joined(one._replace(u=u), problem.max_count)
    return model


def with_scales(problem: Problem, noise: Noise, model: Model) -> Model:
    """Among other components, the atom that best matches y is too broad.

    So the scales that the caller has left open are also tried at a ladder of common values, and the
    best fit is kept.
    """
    xp, layout = namespace(problem.y), problem.layout
    if not layout.is_named.any():
        return model
    is_scale = np.array([q.role is Role.SCALE for q in layout.own + layout.shared])
    is_open = np.isnan(layout.start) & layout.has_place[:, None] & is_scale[: len(layout.own)]
    is_open &= layout.is_named[:, None]
    goal = fit.objective(problem, noise, None, problem.y)

    def better(step: Any, best: tuple[Array, Model]) -> tuple[Array, Model]:
        """The first step leaves the scales as they are."""
        is_set, value = step > 0, (step - 0.5) / SCALES + 0 * noise.floor
        u = xp.where(is_set & xp.asarray(is_open)[model.kind], value, model.u)
        shared = xp.where(is_set & is_scale[len(layout.own) :], value, model.shared)
        point = fit.linearise(goal, model._replace(u=u, shared=shared))[0]
        return loops.select(point.cost < best[0], (point.cost, point.model), best)

    return loops.repeat(SCALES + 1, better, (np.inf + 0 * noise.floor, model))[1]


def _allowed(problem: Problem, kind: int) -> np.ndarray:
    """On the grid: the cells within a component's bounds, or else the nearest to its start."""
    layout, family, allowed = problem.layout, problem.layout.family(kind), np.ones((), bool)
    for q, u in zip(family._parameters, grid.places(family), strict=True):
        if q in layout.own and not np.isnan(start := layout.start[kind, layout.own.index(q)]):
            length = (layout.high - layout.low)[kind, layout.own.index(q)]
            apart = abs(u - start)
            allowed = allowed & (apart <= max(apart.min(), length / 2 * (length < 1)))
    return allowed
