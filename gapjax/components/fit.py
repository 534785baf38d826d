"""The fit of a given number of components.

θ is fitted by Levenberg-Marquardt with the amplitudes projected out (variable projection: Golub and
Pereyra 1973, with the Jacobian of Kaufman 1975). The amplitudes' prior is part of the objective, so
that near copies cannot grow and cancel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.components import rows
from gapjax.components.evidence import CUBE_PRECISION, Point, evidence
from gapjax.components.model import Model, look_up
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem, placeholder
from gapjax.components.rows import Rows, inverse, steadied
from gapjax.components.shapes import Distortions, distortions_of
from gapjax.core import loops
from gapjax.core.numerics import (
    abs2,
    adjoint,
    constant,
    energy,
    epsilon,
    matmul,
    namespace,
    nonzero,
)

FIRST_DAMPING = 1e-4
"""Marquardt's λ. Most fits start close to their optimum."""

DAMPING_FACTOR = 8.0

LONGEST_STEP = 1.5
"""In widths. So a faint component stays near its start, and does not leap onto another's line."""

CREEPING = 3
"""After so many steps, one that gains under the tolerance ends the fit, whatever it promised."""

PASSES = 3
"""Times that the distortions are moved to where their lines have gone."""

PIVOTS = 12
"""Exchanges between the zero and the positive amplitudes."""


class Effort(NamedTuple):
    tolerance: Any  # nats: a fit ends when a Gauss-Newton step would gain less
    steps: Any
    drift: float = 0.3  # in widths or heights: lines that move further are fitted again


USUAL = Effort(tolerance=0.03, steps=25)


class Objective(NamedTuple):
    """Readings to fit, and the whitening of the noise and of some lines' distortions."""

    problem: Problem
    noise: Noise
    distortions: Distortions | None
    y: Any  # whitened by both
    others: Any  # components that have been taken off y

    def whitened(self, v: Rows) -> Any:
        white = rows.whitened(self.noise.whitening, v)
        return white if self.distortions is None else self.distortions.absorbed(self.problem, white)


def objective(
    problem: Problem, noise: Noise, distortions: Distortions | None, y: Array, others: Any = 0
) -> Objective:
    white = rows.target(noise.whitening, y, problem.is_windowed)
    white = white if distortions is None else distortions.absorbed(problem, white)
    return Objective(problem, noise, distortions, white, others)


class Tangents(NamedTuple):
    """The whitened vectors behind a `Point`, which are too large to keep."""

    residual: Array  # (S, n)
    columns: Array  # (K·L, n)
    slopes: Array  # (len(θ), S, n), with the columns projected out
    as_vectors: Callable[[Any], Array]  # other whitened rows, in the same space


class Fit(NamedTuple):
    point: Point
    evidence: Array
    has_settled: Array


def linearise(objective: Objective, model: Model) -> tuple[Point, Tangents]:
    """At the model's θ."""
    problem, noise, distortions, y, others = objective
    count, width, snapshots = model.amplitudes.shape
    both, (lengths, growth, resolution) = problem.with_slopes(model)
    y, both, as_vectors = rows.as_vectors(y, objective.whitened(both))
    both = both.reshape(count, -1, width, y.shape[-1])
    columns = (both[:, 0] * (model.on / lengths)[:, None, None]).reshape(count * width, -1)
    gram, overlaps = problem.inner(columns, columns), problem.inner(y, columns)
    rough = matmul(overlaps, inverse(steadied(gram, noise.floor / noise.slab))[0])
    ridge = constant(
        noise.variance(energy(y) - (rough * overlaps.conj()).real.sum(), 0) / noise.slab
    )
    gram = steadied(gram, ridge)
    is_used = (look_up(problem.layout.columns, model.kind) & model.on[:, None]).ravel()
    coefficients, covariance, is_active = _coefficients(problem, gram, overlaps, is_used)
    sizes = coefficients.T.reshape(count, width, snapshots)
    amplitudes, residual = sizes / lengths[:, None, None], y - matmul(coefficients, columns)

    slopes = both[:, 1:, 0, None] * amplitudes[:, None, 0, :, None]
    for column in range(1, width):
        slopes += both[:, 1:, column, None] * amplitudes[:, None, column, :, None]
    del both
    slopes = _by_theta(model, slopes)
    size, slopes = len(slopes), slopes.reshape(-1, y.shape[-1])
    descent = matmul(slopes.reshape(size, -1), residual.conj().ravel()).real
    descent -= ridge * _by_theta(model, abs2(sizes).sum((1, 2))[:, None] * growth)
    coupling = matmul(problem.inner(slopes, columns), covariance)
    slopes -= matmul(coupling, columns)

    heights = constant(abs2(amplitudes).sum((1, 2)) / snapshots) ** 0.5
    misfit = energy(residual)
    point = Point(
        model._replace(amplitudes=amplitudes, heights=heights, resolution=resolution),
        lengths=lengths,
        coefficients=coefficients,
        is_active=is_active,
        gram=gram,
        covariance=covariance,
        coupling=coupling.reshape(size, snapshots, -1),
        misfit=misfit,
        cost=misfit + ridge * energy(coefficients),
        descent=descent,
        hessian=_real_gram(slopes, size) + ridge * _real_gram(coupling, size),
        shape_volume=0 * ridge if distortions is None else distortions.log_det,
        spent=problem.spent(model) + others * int(problem.freedom.max()),
    )
    return point, Tangents(residual, columns, slopes.reshape(size, snapshots, -1), as_vectors)


def _by_theta(model: Model, slopes: Array) -> Array:
    """From (K, D + G, …) to (len(θ), …): a shared parameter moves all components at once."""
    width, rest = model.u.shape[1], slopes.shape[2:]
    own = slopes[:, :width].reshape(-1, *rest)
    if not model.shared.size:
        return own
    shared = slopes[:, width:].sum(0) * model.is_fitted.reshape(-1, *[1] * len(rest))
    return namespace(slopes).concatenate([own, shared])


def _real_gram(vectors: Any, count: int) -> Array:
    """Re VVᴴ, for the array as `count` rows."""
    vectors = vectors.reshape(count, -1)
    if namespace(vectors) is np:  # as real rows of twice the length, which halves the work
        vectors = np.ascontiguousarray(vectors).view(float)
    return matmul(vectors, adjoint(vectors)).real


def _coefficients(
    problem: Problem, gram: Array, overlaps: Array, is_used: Array
) -> tuple[Array, Array, Array]:
    """The best ones, their covariance, and which columns are active."""
    xp = namespace(gram)
    covariance, _ = inverse(gram)
    coefficients = matmul(overlaps, covariance) * is_used
    if not problem.positive:
        return coefficients, covariance, is_used

    def constrained() -> tuple[Array, Array, Array]:
        free = _positive_set(constant(gram), constant(overlaps)) & is_used
        both = free.any(0)[:, None] & free.any(0)
        covariance = inverse(xp.where(both, gram, xp.eye(len(gram))))[0] * both
        return xp.maximum(_restricted(gram, overlaps, free), 0), covariance, free.any(0)

    return loops.when((coefficients < 0).any(), constrained, (coefficients, covariance, is_used))


def _restricted(gram: Array, overlaps: Array, free: Array) -> Array:
    """The least-squares coefficients of each snapshot, with those that are not `free` at 0."""
    xp = namespace(gram)
    grams = xp.where(free[:, None] & free[:, :, None], gram, xp.eye(len(gram)))
    return xp.linalg.solve(grams, (overlaps * free)[..., None])[..., 0]


def _positive_set(gram: Array, overlaps: Array) -> Array:
    """Which are above 0 in non-negative least squares, by block pivoting (Portugal et al. 1994)."""
    xp = namespace(gram)

    def pivot(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        free, _, turn = state
        x = _restricted(gram, overlaps, free)
        # Pivoting can cycle, so in the later turns none comes back.
        is_wanted = (overlaps > matmul(x, gram)) & (turn < PIVOTS // 2)
        return xp.where(free, x > 0, is_wanted), free, turn + 1

    everything = xp.ones(overlaps.shape, bool)
    start = everything, ~everything, np.int32(0)
    return loops.while_loop(lambda s: (s[0] != s[1]).any() & (s[2] < PIVOTS), pivot, start)[0]


def is_movable(problem: Problem, point: Point) -> Array:
    """False for an entry of θ that presses against the end of its range."""
    model, layout = point.model, problem.layout
    theta, wraps = model.theta, look_up(layout.is_periodic, model.kind)
    low = model._replace(u=look_up(layout.low, model.kind) - wraps, shared=0 * model.shared)
    high = model._replace(u=look_up(layout.high, model.kind) + wraps, shared=1 + 0 * model.shared)
    return ~namespace(theta).where(point.descent < 0, theta <= low.theta, theta >= high.theta)


def _stepped(problem: Problem, model: Model, step: Array) -> Model:
    xp, change = namespace(step), model.at(step)
    length = (abs(change.u) * model.resolution).max(1, keepdims=True)
    u = model.u + change.u / xp.maximum(length / LONGEST_STEP, 1)
    shared = (model.shared + change.shared).clip(0, 1)
    return model._replace(u=problem.layout.confined(u, model.kind), shared=shared)


class _Descent(NamedTuple):
    best: Point
    theta: Array  # the next to try
    gain: Array  # nats that a Gauss-Newton step promises
    damping: Array
    steps: Any
    is_done: Any


def _descend(objective: Objective, model: Model, tolerance: float, steps: Any) -> _Descent:
    """Levenberg-Marquardt."""
    xp, problem, noise = namespace(model.u), objective.problem, objective.noise

    def at(theta: Array) -> Point:
        return linearise(objective, model.at(theta))[0]

    def step(state: _Descent) -> _Descent:
        trial = at(state.theta)
        is_first = state.steps < 0
        is_better = is_first | (trial.cost < loops.select(is_first, trial, state.best).cost)
        best = loops.select(is_better, trial, state.best)
        damping = state.damping * xp.where(is_better, 1 / DAMPING_FACTOR, DAMPING_FACTOR)
        variance, movable = noise.variance(best.misfit, 0), is_movable(problem, best)
        hessian = steadied(best.hessian * movable * movable[:, None], CUBE_PRECISION * variance)
        damped = xp.stack([hessian + damping * xp.diag(hessian.diagonal()), hessian])
        moves = xp.linalg.solve(damped, (best.descent * movable)[None, :, None])[..., 0]
        damped_gain, gain = matmul(moves, best.descent) / (2 * variance)
        visible = xp.maximum(tolerance, epsilon(variance) * best.cost / variance)
        theta = _stepped(problem, best.model, moves[0]).theta
        progress = (loops.select(is_first, trial, state.best).cost - trial.cost) / (2 * variance)
        is_creeping = is_better & (state.steps >= CREEPING) & (progress < visible)
        is_done = is_creeping | ~(gain > visible) | (~is_better & ~(damped_gain > visible))
        return _Descent(
            best, theta, gain, damping, state.steps + 1, is_done | (theta == state.theta).all()
        )

    damping, theta = FIRST_DAMPING * DAMPING_FACTOR + 0 * noise.floor, model.theta
    start = _Descent(
        placeholder(theta, lambda: at(theta)), theta, 0 * damping, damping, np.int32(-1), np.False_
    )
    return loops.while_loop(lambda state: ~state.is_done & (state.steps < steps), step, start)


class _Pass(NamedTuple):
    model: Model
    found: Any  # a `_Descent`
    distortions: Distortions | None
    steps: Any  # that the next pass may take
    passes: Any
    is_done: Any


def fit(
    problem: Problem, noise: Noise, y: Array, model: Model, others: Any = 0, effort: Effort = USUAL
) -> Fit:
    """Fits `model` to y, from which a number of `others` may have been taken.

    Distortions stay where they are during a descent, and then follow their lines. The last pass
    takes no step, so that they belong to the model that is judged.
    """
    xp = namespace(y)

    def one_pass(state: _Pass) -> _Pass:
        distortions = distortions_of(problem, noise, old := state.model)
        goal = objective(problem, noise, distortions, y, others)
        found = _descend(goal, old, effort.tolerance, state.steps)
        new = found.best.model
        moved = (abs(new.u - old.u) * new.resolution).max(1)
        grown = abs(new.heights - old.heights) / nonzero(new.heights + old.heights)
        change = (xp.maximum(moved, grown) * new.on).max()
        steps = state.steps * ((change > effort.drift) & (state.passes < PASSES - 2))
        is_done = (noise.shape_ratio == 0) | (state.steps == 0)
        is_done |= (found.steps == 0) & (change <= effort.drift)
        return _Pass(new, found, distortions, steps, state.passes + 1, is_done)

    start = _Pass(model, None, None, xp.asarray(effort.steps, np.int32)[()], np.int32(0), np.False_)
    if (blank := placeholder(y, lambda: one_pass(start))) is not None:
        start = start._replace(found=blank.found, distortions=blank.distortions)
    model, found, distortions, *_ = loops.while_loop(lambda s: ~s.is_done, one_pass, start)
    amounts = xp.zeros_like(model.distortions)
    if distortions is not None:
        left = y - problem.signal(model, distorted=False)
        left = rows.target(noise.whitening, left, problem.is_windowed)
        amounts = distortions.amounts(problem, left)
    point = found.best._replace(model=model._replace(distortions=amounts))
    # A pass that takes no step is judged by the step that it would take.
    is_cut_short = (found.steps == 0) & ~found.is_done
    total = evidence(problem, noise, point, others) + xp.where(is_cut_short, found.gain, 0)
    return Fit(point, total, found.is_done | is_cut_short)
