"""Where on a family's grid an atom resembles the residual, by FFT where the family can."""

import functools
import math
from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._base import CHUNK, Family
from gapjax.components.model import Model
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.core import loops
from gapjax.core.numerics import abs2, epsilon, namespace, nonzero, probe, put

PROBES = 8, 32
"""The fewest and the most random vectors from which the norms of the grid's atoms are read."""

FEW_READINGS = 64
"""With no more than this, those norms are computed exactly."""

SHORTLIST = 4, 24
"""The fewest and the most peaks of the correlation that are scored exactly, for each term."""

SHORTLIST_SHARE = 0.15
"""Of the highest peak. Lower ones may be its sidelobes, unless it is a bump, and can wait."""


def size(family: Family) -> int:
    return math.prod(map(len, family._grid()))


def _power(family: Family, v: Array, signed: bool = False) -> Array:
    """Σ over the rows of v of |atomᴴ·v|², on the grid. If `signed`, negative overlaps count 0."""
    xp, shape = namespace(v), tuple(map(len, family._grid()))
    rows = max(CHUNK // math.prod(shape), 1)

    def power(v: Array) -> Array:
        overlaps = family._correlate(v)
        return abs2(xp.maximum(overlaps.real, 0) if signed else overlaps).sum(0)

    if len(v) <= rows:
        return power(v)
    chunks = xp.pad(v, ((0, -len(v) % rows), (0, 0))).reshape(-1, rows, v.shape[-1])
    total = xp.zeros(shape, v.real.dtype)
    return loops.repeat(len(chunks), lambda index, total: total + power(chunks[index]), total)


def norms(family: Family, noise: Noise) -> Array:
    """‖W·atom‖² on the grid: the mean of |atomᴴWᴴz|² over random signs z."""
    xp, readings = namespace(noise.floor), len(noise.whitening.gains)
    if readings <= FEW_READINGS:
        probes = xp.eye(readings, dtype=noise.floor.dtype)
    else:
        count = int(np.clip(CHUNK // size(family), *PROBES))
        probes = probe(count * readings, noise.floor.dtype, 0, xp).reshape(count, -1) / count**0.5
    found = _power(family, noise.whitening.adjoint(probes))
    # An atom that the readings hardly see would otherwise win with what rounding leaves of it.
    return nonzero(found + epsilon(found) ** 0.75 * found.max())


def all_norms(problem: Problem, noise: Noise) -> dict[int, Array]:
    """For each kind that is searched for."""
    return {kind: norms(problem.layout.family(kind), noise) for kind in problem.layout.searched}


def correlation(problem: Problem, noise: Noise, kind: int, norms: Array, v: Array) -> Array:
    """The energy of the whitened v that each atom of the grid would explain."""
    pull = noise.whitening.adjoint(noise.whitening.apply(v))
    return _power(problem.layout.family(kind), pull, problem.positive) / norms


def places(family: Family) -> list[Any]:
    """The grid in u, as arrays that broadcast to it; None for a parameter that is fixed."""
    each = zip(family._parameters, np.ix_(*family._grid()), strict=True)
    return [q.place(values).clip(0, 1) if q.is_free else None for q, values in each]


def at_peaks(score: Array) -> Array:
    """The score at its local maxima, and 0 elsewhere."""
    xp = namespace(score)
    is_peak = xp.ones(score.shape, bool)
    for axis in np.flatnonzero(np.array(score.shape) > 1).tolist():
        rise = xp.diff(score, axis=axis, prepend=-1.0, append=-1.0).swapaxes(axis, 0)
        is_peak &= ((rise[:-1] > 0) & (rise[1:] <= 0)).swapaxes(axis, 0)
    return xp.where(is_peak, score, 0)


def highest(score: Array, count: int) -> Array:
    """The flat indices of the highest scores, highest first."""
    xp, score, count = namespace(score), score.ravel(), min(count, score.size)
    cells = xp.argpartition(-score, count - 1)[:count]
    return cells[xp.argsort(-score[cells])]


def components(problem: Problem, kind: int, cells: Array, like: Model) -> Model:
    """At these flat indices. A shared parameter that no component has yet is that of the first."""
    xp, layout, family = namespace(cells), problem.layout, problem.layout.family(kind)
    indices = xp.unravel_index(cells, tuple(map(len, family._grid())))
    each = zip(family._parameters, places(family), indices, strict=True)
    found = {q: xp.asarray(u.ravel())[index] for q, u, index in each if q.is_free}
    u = xp.stack([found.get(q, xp.full(len(cells), 0.5)) for q in layout.own], 1)
    shared, is_in_use = like.shared, problem.is_in_use(like)
    for index in np.flatnonzero(layout.shares[kind] & ~layout.is_correction).tolist():
        first = found[layout.shared[index]][0]
        shared = put(shared, index, xp.where(is_in_use[index], shared[index], first))
    return problem.components(u, kind, True, like._replace(shared=shared))


def shortlist(
    problem: Problem, noise: Noise, norms: dict[int, Array], model: Model, left: Array
) -> tuple[Model, Array]:
    """Components at the highest peaks of the correlation with what is `left`, and their scores."""
    xp, layout, is_in_use = namespace(left), problem.layout, problem.is_in_use(model)
    lists, scores = [], []
    for kind in layout.searched:
        score, family = correlation(problem, noise, kind, norms[kind], left), layout.family(kind)
        for q, u in zip(family._parameters, places(family), strict=True):
            if q in layout.shared:  # only the atoms that have its present value
                apart = abs(u - model.shared[layout.shared.index(q)])
                score = score * ((apart == apart.min()) | ~is_in_use[layout.shared.index(q)])
        score = at_peaks(score)
        least = SHORTLIST_SHARE * score.max() * (not family._traits.is_bump)
        wanted = xp.maximum((score > least).sum(), SHORTLIST[0])
        cells = highest(score, loops.room(wanted, SHORTLIST[1]))
        lists.append(components(problem, kind, cells, model))
        scores.append(score.ravel()[cells])
        model = model._replace(shared=lists[-1].shared)
    found = functools.reduce(Model.followed_by, lists)
    return found._replace(shared=model.shared), xp.concatenate(scores)
