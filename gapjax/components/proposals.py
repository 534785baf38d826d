"""The moves that may raise the evidence: add a component, split one in two, or prune one.

Candidates to add come from the family's grid, and are then scored exactly: by what each explains
that the fit, were it free to move, could not (Rao's score test). Pruning also merges, since the
neighbour that is left moves over.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from gapjax.atoms._base import in_chunks
from gapjax.atoms._parameter import Role
from gapjax.components import fit, grid
from gapjax.components.evidence import CUBE_PRECISION, log_odds, surprise
from gapjax.components.fit import Objective
from gapjax.components.model import Model, look_up
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.components.rows import JITTER, inverse_root, steadied
from gapjax.components.shapes import distortions_of
from gapjax.core.numerics import einsum, epsilon, matmul, namespace

SPLIT_START = 0.5
"""How far each half of a split starts from the whole, in widths of the atom."""

NARROWING = 0.4
"""E-folds by which the halves are narrower, so that together they are as wide as the whole."""

SPLIT_PROBE = 0.8
"""How far from an atom its split is scored. Further out, a symmetric pair shows better."""


class Action(enum.IntEnum):
    ADD = 0
    SPLIT = 1
    PRUNE = 2
    SWAP = 3  # for a rival: see `gapjax.components.rivals`


ADD, SPLIT, PRUNE, SWAP = map(int, Action)

NEW_COMPONENTS = np.array([1, 2, 0, 1])
"""By action. Each but `ADD` also takes one away."""


class Moves(NamedTuple):
    action: Array  # (P,)
    gain: Array  # (P,): the nats that it promises: of likelihood, or for a prune, of evidence
    u: Array  # (P, D): of the component that it adds, or else of the one that it takes away
    kind: Array  # (P,): likewise
    resolution: Array  # (P, D)
    starts: Array  # (P, 2, D): where the new components start


def moves_at(model: Model, action: int, gain: Array, starts: Array | None = None) -> Moves:
    """One for each component; none can be made at one that is off."""
    xp = namespace(gain)
    return Moves(
        xp.full(len(gain), action, np.int32),
        xp.where(model.on, gain, -np.inf),
        model.u,
        model.kind,
        model.resolution,
        xp.stack([model.u, model.u], 1) if starts is None else starts,
    )


def joined(*moves: Moves) -> Moves:
    return Moves(*map(namespace(moves[0].gain).concatenate, zip(*moves, strict=True)))


def scorer(objective: Objective, model: Model) -> Callable[[Model], tuple[Array, Array]]:
    """For candidates: the gain from adding each, with all else refitted to first order.

    It also gives their resolution.
    """
    problem, noise, xp = objective.problem, objective.noise, namespace(model.u)
    point, (residual, columns, slopes, as_vectors) = fit.linearise(objective, model)
    variance, movable = noise.variance(point.misfit, point.spent), fit.is_movable(problem, point)
    hessian = steadied(point.hessian * movable * movable[:, None], CUBE_PRECISION * variance)
    root = inverse_root(hessian)[0] * movable
    unfinished, width = matmul(root, point.descent), len(problem.layout.order)

    def scored(candidates: Model) -> tuple[Array, Array]:
        atoms, (lengths, _, resolution) = problem.with_slopes(candidates, keep=slice(1))
        new = as_vectors(objective.whitened(atoms)) / lengths.repeat(width)[:, None]
        new = new - matmul(matmul(problem.inner(new, columns), point.covariance), columns)
        # From here on each real coefficient has a row of its own.
        new = xp.stack([new, 1j * new], 1) if problem.parts == 2 else new
        new = new.reshape(len(lengths), -1, new.shape[-1]).conj()
        flat, shape = new.reshape(-1, new.shape[-1]), new.shape[:2]
        shared = matmul(slopes.reshape(-1, flat.shape[1]), flat.T).real.reshape(len(root), -1)
        shared = matmul(root, shared).reshape(len(root), len(residual), *shape)
        overlaps = matmul(residual, flat.T).real.reshape(-1, *shape)
        overlaps = overlaps - einsum("kspl,k->spl", shared, unfinished)
        own = matmul(new, new.conj().swapaxes(1, 2)).real
        ridge = JITTER * epsilon(own) * own.max((1, 2), keepdims=True) + variance / noise.slab
        gram = own + ridge * xp.eye(shape[1]) - einsum("kspl,kspm->splm", shared, shared)
        overlaps = xp.maximum(overlaps, 0) if problem.positive else overlaps
        drop = (overlaps * xp.linalg.solve(gram, overlaps[..., None])[..., 0]).sum((0, 2))
        left = xp.clip(point.misfit - xp.nan_to_num(drop), 0, point.misfit)
        gained = noise.deviance(point.misfit, point.spent) - noise.deviance(left, point.spent)
        return surprise(gained, look_up(problem.linear_freedom, candidates.kind)), resolution

    def in_parts(candidates: Model) -> tuple[Array, Array]:
        order = xp.arange(len(candidates.u))
        return in_chunks(lambda index: scored(candidates.taken(index)), order, residual.shape[-1])

    return in_parts


def propose(
    problem: Problem, noise: Noise, norms: dict[int, Array], found: fit.Fit, left: Array
) -> tuple[Moves, Array]:
    """A prune and a split of each component, and the adds; and the shared parameters for them."""
    xp, layout, model = namespace(left), problem.layout, found.point.model
    prunes = moves_at(model, PRUNE, -log_odds(problem, noise, found.point))
    if not layout.searched:
        return prunes, model.shared
    new, _ = grid.shortlist(problem, noise, norms, model, left)
    model, (count, own) = model._replace(shared=new.shared), model.u.shape

    axes = np.eye(own, dtype=int)[layout.places[layout.searched].any(0)]
    widths = axes * (look_up(layout.places, model.kind) / model.resolution)[:, None]
    inward = xp.where(model.u < 0.5, SPLIT_PROBE, -SPLIT_PROBE)[:, None]
    kinds = model.kind.repeat(len(axes))
    beside = layout.confined((model.u[:, None] + inward * widths).reshape(-1, own), kinds)
    u, kinds = xp.concatenate([new.u, beside]), xp.concatenate([new.kind, kinds])
    goal = fit.objective(problem, noise, distortions_of(problem, noise, model), problem.y)
    gains, resolution = scorer(goal, model)(problem.components(u, kinds, True, model))

    adds = moves_at(new._replace(resolution=resolution[: len(new.u)]), ADD, gains[: len(new.u)])
    gains = xp.where(widths.any(-1), gains[len(new.u) :].reshape(count, -1), -np.inf)
    half = SPLIT_START * widths[xp.arange(count), gains.argmax(1)]
    narrowing = [NARROWING / q.e_folds if q.role is Role.SCALE else 0.0 for q in layout.own]
    middle = model.u - look_up(layout.owns * ~layout.places * narrowing, model.kind)
    halves = xp.stack([layout.confined(middle + side * half, model.kind) for side in (-1, 1)], 1)
    # A line less a narrower one passes for a doublet. So a split promises what an add on it does.
    is_on_it = (layout.distances(model, adds) < SPLIT_PROBE) & (model.kind[:, None] == adds.kind)
    gains = xp.maximum(gains.max(1), (adds.gain * (is_on_it & layout.is_line.any())).max(1))
    is_searched = model.on & ~look_up(layout.is_named, model.kind)
    splits = moves_at(model._replace(on=is_searched), SPLIT, gains, halves)
    return joined(prunes, splits, adds), new.shared
