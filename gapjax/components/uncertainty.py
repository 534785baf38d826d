"""The values that are reported, with the square root of their joint covariance."""

from typing import Any

import jax
from jax import Array

from gapjax.components import errors
from gapjax.components.evidence import CUBE_PRECISION, Point
from gapjax.components.model import Model, look_up
from gapjax.components.problem import Problem
from gapjax.components.rows import inverse_root, steadied
from gapjax.core import loops
from gapjax.core.numerics import constant, matmul, namespace, nonzero, norm


def reported(problem: Problem, model: Model, point: Point, variance: Array) -> errors.Reported:
    """The values of `model`, which may have derivatives, and the errors of the same `point`.

    A line whose shape is wrong by some share is taken to be wrong by as much in ways that cannot
    be seen, because they pass for another position, width or height. That adds errors of its own.
    """
    xp, layout, (count, own) = namespace(variance), problem.layout, model.u.shape
    departures, extra_areas = _departures(problem, model, point)
    root = inverse_root(steadied(point.hessian / variance, CUBE_PRECISION))[0].T
    moves = -matmul(point.coupling.reshape(len(root), -1).T, root)  # of the coefficients
    moves = moves.reshape(len(problem.y), count, -1, len(root)).transpose(1, 2, 0, 3)
    moves = moves / point.lengths[:, None, None, None]
    if layout.distortion_count:
        shifts = (departures[:, None] / point.model.resolution).ravel()
        shifts = xp.eye(len(root), count * own + count) * xp.concatenate([shifts, 0 * departures])
        gains = xp.eye(count, count * own + count, count * own) * departures[:, None]
        root = xp.concatenate([root, shifts], 1)
        moves = xp.concatenate(
            [moves, point.model.amplitudes[..., None] * gains[:, None, None]], -1
        )
    alone = _amplitude_root(problem, point, variance).reshape(count, len(layout.order), -1)
    alone = alone / point.lengths[:, None, None]
    amplitudes, moves, alone = map(layout.as_amplitudes, (model.amplitudes, moves, alone))
    by_parameter = dict(
        zip(layout.own, root[: count * own].reshape(count, own, -1).swapaxes(0, 1), strict=True)
    )
    of_shared = root[count * own :, None] * point.model.is_fitted[:, None, None]
    by_parameter |= dict(zip(layout.shared, of_shared, strict=True))

    terms = []
    for family, extra_area in zip(layout.families, extra_areas, strict=True):
        p, traits = layout.parameters(family, model), family._traits
        dp = [
            xp.zeros((count, root.shape[1]), root.dtype)
            + (q.slope(constant(value)) * by_parameter[q] if q.is_free else 0)
            for q, value in zip(family._parameters, p, strict=True)
        ]
        a, da, da_alone = (
            (v if traits.is_complex or not layout.is_paired else v.real)[
                :, : traits.harmonics
            ].reshape(-1, *v.shape[2:])
            for v in (amplitudes, moves, alone)
        )
        terms.append(errors.reported(family, p, a, dp, da, da_alone, extra_area))
    rows = look_up(layout.term, model.kind) * count + xp.arange(count)
    found = jax.tree.map(lambda leaf: leaf[rows], errors.joined(terms, problem.atoms._names))
    return errors.Reported(found.values, *jax.tree.map(constant, (found.joint, found.own)))


def _amplitude_root(problem: Problem, point: Point, variance: Array) -> Array:
    """(K·L, C): how each snapshot's coefficients move with real errors, if θ is known."""
    xp, on = namespace(variance), point.is_active
    gram = xp.where(on[:, None] & on, point.gram, xp.diag(point.powers))
    is_used = look_up(problem.layout.columns, point.model.kind) & point.model.on[:, None]
    root = inverse_root(gram)[0].T * is_used.reshape(-1, 1) * variance**0.5
    return root if problem.parts == 1 else xp.concatenate([root, 1j * root], 1)


def _departures(problem: Problem, model: Model, point: Point) -> tuple[Array, list[Any]]:
    """The norm of each line's distortions, relative to its own; and their areas, for each term."""
    layout = problem.layout
    if not layout.distortion_count or not loops.room(point.model.distortions.any(), 1):
        return 0 * point.lengths, [0.0] * len(layout.families)
    curves = problem.departures(model)
    sizes = norm(point.model.amplitudes.reshape(len(model.u), -1), 1) * point.lengths
    shares = norm(constant(curves).reshape(len(sizes), -1), 1) / nonzero(sizes)
    return shares, [family._integral(curves) for family in layout.families]
