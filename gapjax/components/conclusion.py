"""From the best model to what is reported: values, probabilities, and what went wrong."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gapjax.components import errors, fit, search, spectrum, uncertainty
from gapjax.components.climb import Summit
from gapjax.components.derivative import differentiable
from gapjax.components.evidence import Point, log_odds, parameter_covariance
from gapjax.components.model import Model, look_up
from gapjax.components.moves import DOUBTFUL
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.components.proposals import PRUNE, SWAP
from gapjax.components.result import Components, Fault, by_component
from gapjax.core.numerics import constant, energy, is_complex, matmul, namespace, nonzero, norm
from gapjax.noise._poisson import Poisson

FINAL = fit.Effort(tolerance=1e-10, steps=60, drift=0.0)

SETTLED = 0.01
"""Nats. A last fit that could gain more than this has not converged."""

LAGS = 4

MOST_CORRELATION = 0.5
"""Between nearby whitened residuals. Past it, half of what is left is structure, and not noise."""

SIGMAS = 5.0
"""Standard deviations by which a test of the residual must fail."""

MOST_EXCESS = 1.5
"""The residual may be this many times a given `noise_std`, which is seldom known better."""

FAR_ABOVE = 3.0
"""The residual may be this many times the floor of its spectrum, as few noises are quite white."""

MINOR = 0.1
"""Misshapen lines may leave structure, if it is under this share of their own departures."""


def decomposed(
    problem: Problem, unit: Any, report: Callable[[int], None] | None = None
) -> Components:
    """Sorted, with those that are off last. The caller's y is `unit` times the problem's."""
    xp, fixed, layout = namespace(problem.y), jax.tree.map(constant, problem), problem.layout
    best = search.searched(fixed, report)
    noise = best.noise
    # Misshapen lines are known to a few digits only, and converge slowly.
    effort = FINAL._replace(tolerance=xp.where(noise.shape_ratio > 0, SETTLED, FINAL.tolerance))
    found = fit.fit(fixed, noise, fixed.y, best.model, effort=effort)
    point, variance = found.point, noise.variance(found.point.misfit, found.point.spent)
    rebuilt, model = differentiable(problem, noise, point.model)

    signal, distorted = problem.signal(model, distorted=False), problem.signal(model)
    background = rebuilt.whitening.background(problem.y - distorted)
    residual = problem.y - signal - background
    left = noise.whitening.apply(constant(problem.y - distorted))
    departures = energy(noise.whitening.apply(constant(distorted - signal)))
    white_share = spectrum.white_share(left, problem.atoms._shape)
    is_excess = point.misfit > noise.readings * (FAR_ABOVE**2 * noise.rounding + fixed.noise_std**2)
    is_excess &= energy(left) > MINOR**2 * departures
    probability, rival, rival_probability = _probabilities(fixed, noise, point, best)
    at_edge = _at_edge(fixed, point.model, probability)
    least_share = min(spectrum.least_white_share(left.size, SIGMAS), FAR_ABOVE**-2)
    faults = {
        Fault.TOO_MANY: (model.count >= problem.max_count)
        & best.wants_more
        & (problem.count is None),
        Fault.UNSETTLED: ~best.has_settled
        | ~(found.has_settled | (_gain_left(fixed, point, variance) < SETTLED)),
        Fault.AT_EDGE: xp.stack(list(at_edge.values())).any(),
        Fault.STRUCTURED: is_excess & (_is_correlated(left, noise) | (white_share < least_share)),
        Fault.ABOVE_NOISE: _is_above_noise(fixed, noise, point),
        Fault.INVALID: ~xp.isfinite(found.evidence),
    }
    noise_std = _noise_std(fixed, noise, point, left)
    kept, gains = noise.whitening.kept, nonzero(noise.whitening.gains)
    reading_std = (1 if isinstance(problem.nuisance.noise, Poisson) else noise_std) / gains
    weighted = residual * problem.nuisance.weights**0.5
    corrections = zip(
        layout.shared, model.shared, model.is_fitted, layout.is_correction, strict=True
    )
    unsorted = Components(
        count=model.count,
        **errors.fields(uncertainty.reported(problem, model, point, variance).scaled(unit)),
        probability=probability,
        at_edge=at_edge,
        fit=(signal + background) * unit,
        background=background * unit,
        noise_std=noise_std * unit,
        shape_error=constant(norm(distorted - signal) / nonzero(norm(signal))),
        corrections={
            q.name: q.value(u) * is_fitted for q, u, is_fitted, is_so in corrections if is_so
        },
        residual_norm=norm(weighted) * unit,
        faults=sum(fault.value * holds for fault, holds in faults.items()),
        names=problem.atoms._names,
        family=look_up(layout.term, model.kind).astype(np.int32),
        reduced_chi_square=_reduced_chi_square(
            fixed, noise, point, constant(residual), noise_std, unit
        ),
        residual_std=constant(norm(weighted) / xp.sqrt(_freedom(fixed, noise, point))) * unit,
        t_unit=problem.atoms._axis.unit if problem.atoms._axis else "",
        reading_std=xp.where(kept, reading_std * unit, np.nan).reshape(problem.atoms._shape),
        rival=rival,
        rival_probability=rival_probability,
        white_noise_std=noise_std * xp.minimum(white_share, 1) ** 0.5 * unit,
    )
    first = point.model.u[xp.arange(len(model.u)), look_up(layout.owns.argmax(1), model.kind)]
    order = xp.lexsort((first, model.kind, ~model.on))
    return by_component(unsorted, lambda leaf: leaf[order])


def _probabilities(
    problem: Problem, noise: Noise, point: Point, best: Summit
) -> tuple[Array, dict[str, Array], Array]:
    """Each component's share of the evidence, beside its absence and its rivals; its best rival.

    The last round's failed prunes and swaps have measured what those would lose.
    """
    xp, layout, model, (moves, gained) = (
        namespace(point.misfit),
        problem.layout,
        point.model,
        best.failures,
    )
    apart = xp.where(
        moves.kind[:, None] == model.kind, layout.separations(moves, best.model).sum(-1), np.inf
    )
    is_own = xp.where(model.on, apart, np.inf).argmin(1) == xp.arange(len(model.u))[:, None]
    is_own &= ~xp.isnan(gained)
    pruned, swapped = (
        xp.where(is_own & (moves.action == a), gained, -np.inf) for a in (PRUNE, SWAP)
    )
    predicted = log_odds(problem, noise, point)
    is_measured = (predicted < DOUBTFUL) & (pruned.max(1) > -np.inf)
    absent = xp.where(is_measured, pruned.max(1), -predicted)
    odds = xp.exp(xp.concatenate([absent[:, None], swapped], 1).clip(None, 50))
    probability = 1 / (1 + odds.sum(1))
    u, chance = moves.starts[swapped.argmax(1), 0], odds[:, 1:].max(1) * probability
    rival: dict[str, Array] = {}
    for column, q in enumerate(layout.own):
        is_place = look_up(layout.places[:, column], model.kind) & (chance > 0)
        if layout.places[layout.has_place, column].any():
            value = q.value(u[:, column]) + q.origin
            rival[q.name] = xp.where(is_place, value, rival.get(q.name, np.nan))
    return probability, rival, chance


def _freedom(problem: Problem, noise: Noise, point: Point) -> Array:
    """In readings of y's own kind, real or complex."""
    return namespace(point.misfit).maximum(noise.readings - point.spent, 1) / (
        1 + is_complex(problem.y)
    )


def _noise_std(problem: Problem, noise: Noise, point: Point, left: Array) -> Array:
    """Of a reading of weight 1. Where its variance is learned too, the root of the mean of that."""
    xp, weights = namespace(point.misfit), problem.nuisance.weights
    variance = point.misfit / _freedom(problem, noise, point)
    # Over a floor that was raised for misshapen lines, the prior's part of the misfit is no noise.
    variance = xp.where(
        variance < noise.floor, energy(left) / _freedom(problem, noise, point), variance
    )
    if isinstance(problem.nuisance.noise, Poisson):
        variance *= (weights / nonzero(noise.whitening.gains) ** 2).sum() / (weights > 0).sum()
    return xp.where(problem.noise_std > 0, problem.noise_std, xp.sqrt(variance))


def _reduced_chi_square(
    problem: Problem, noise: Noise, point: Point, residual: Array, noise_std: Array, unit: Any
) -> Array:
    """For counts it is Pearson's, which takes the variance of each to be its mean."""
    xp, weights = namespace(residual), problem.nuisance.weights
    if isinstance(problem.nuisance.noise, Poisson):
        errors = (
            residual * unit / xp.maximum((problem.y - residual) * unit, 1) ** 0.5 * (weights > 0)
        )
    else:
        errors = noise.whitening.decorrelate(residual) / nonzero(noise_std)
    return energy(errors) / _freedom(problem, noise, point)


def _at_edge(problem: Problem, model: Model, probability: Array) -> dict[str, Array]:
    """A named line that is absent may rest anywhere."""
    layout, found = problem.layout, {name: model.on & False for name in problem.atoms.ranges}
    is_there = model.on & ((probability > 0.5) | ~look_up(layout.is_named, model.kind))
    low, high = look_up(layout.low, model.kind), look_up(layout.high, model.kind)
    is_bounded = look_up(layout.owns & ~layout.is_periodic, model.kind)
    ends: list[Any] = [
        (q, model.u[:, i], low[:, i], high[:, i], is_bounded[:, i])
        for i, q in enumerate(layout.own)
    ]
    for i, q in enumerate(layout.shared):
        if q.name in found:
            ends.append((q, model.shared[i], 0, 1, look_up(layout.shares[:, i], model.kind)))
    for q, u, least, most, has in ends:
        is_low = (u <= least) & ((least > 0) | (q.low not in q.natural_ends))
        is_high = (u >= most) & ((most < 1) | (q.high not in q.natural_ends))
        found[q.name] |= (is_low | is_high) & has & is_there
    return found


def _gain_left(problem: Problem, point: Point, variance: Array) -> Array:
    descent = point.descent * fit.is_movable(problem, point) / variance
    return matmul(matmul(descent, parameter_covariance(point, variance)[0]), descent) / 2


def _is_correlated(left: Array, noise: Noise) -> Array:
    xp = namespace(left)
    products = [(left[:, lag:] * left[:, :-lag].conj()).sum() for lag in range(1, LAGS + 1)]
    correlation = abs(xp.stack(products)).max() / nonzero(energy(left))
    return correlation > xp.maximum(MOST_CORRELATION, SIGMAS / noise.readings**0.5)


def _is_above_noise(problem: Problem, noise: Noise, point: Point) -> Array:
    chance = 1 + SIGMAS * (2 / noise.readings) ** 0.5
    given = noise.rounding + problem.noise_std**2 / (1 + is_complex(problem.y))
    limit = namespace(given).maximum(MOST_EXCESS**2, chance) * given
    return (problem.noise_std > 0) & (noise.mean_square(point.misfit, point.spent) > limit)
