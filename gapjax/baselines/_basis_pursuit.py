"""Basis pursuit and its noise-aware form."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gapjax.baselines import _shared as shared
from gapjax.core.loops import repeat, select, while_loop
from gapjax.core.numerics import abs2, energy, epsilon, nonzero
from gapjax.core.solution import Solution
from gapjax.operators._base import Operator
from gapjax.operators._compiled import solver

SWEEP = 20
"""Steps between two tests for convergence and for a restart."""


class _Split(NamedTuple):
    feasible: Array  # the projection of z on the constraint
    sparse: Array  # the shrunk reflection of z; the two meet at the solution
    dual: Array  # there, a subgradient of ‖x‖₁


class _Run(NamedTuple):
    z: Array
    threshold: Array
    anchor: Array  # z at the last restart
    anchor_split: _Split
    age: Array  # steps since then
    gap: Array  # ‖sparse − feasible‖
    iterations: Array


@shared.baseline
def basis_pursuit(
    A: Any, y: Any, *, noise_std: Any = None, max_iterations: Any = 20_000
) -> Solution:
    """Minimises ‖x‖₁ subject to y = Ax, or to ‖y − Ax‖ ≤ noise_std·√M.

    These are the two problems that ℓ1-magic solves. The method is Peaceman-Rachford splitting with
    Halpern's anchoring and restarts, which also handles complex data. If no x meets the
    constraint, the least-squares solutions take its place.

    Args:
        A: An (M, N) array, sparse matrix or operator. Its columns keep their relative norms.
        y: The measurements, shape (M,).
        noise_std: The noise in each measurement. None means no noise.
        max_iterations: The most steps to take, rounded up to a multiple of 20.
    """
    A, y = shared.check_dense_problem(A, y, "basis_pursuit")
    limit = shared.count_option(max_iterations, "max_iterations")
    return _basis_pursuit(A, y, shared.real_option(noise_std, "noise_std", y), limit)


@functools.partial(solver, dense=True)
def _basis_pursuit(A: Operator, y: Array, noise_std: Array | None, limit: Array) -> Solution:
    valid = (limit >= 1) & shared.is_noise_level(noise_std)
    problem, entries = shared.dense_problem(A, y, valid, unit_columns=False)
    rows = shared.orthonormal_rows(entries, problem.y)
    start = rows.spread(rows.target)
    tolerance = max(30 * epsilon(y), 1e-9) * jnp.sqrt(energy(start))
    if noise_std is not None:
        unreachable = energy(problem.y - problem.A.matvec(start))
        slack = jnp.maximum(len(y) * (noise_std / problem.y_scale) ** 2 - unreachable, 0)

    def split(z: Array, threshold: Array) -> _Split:
        excess = rows.excess(z)
        if noise_std is not None:
            excess = excess * _share_to_remove(excess, rows.singular, slack)
        feasible = z - rows.spread(excess)
        reflected = 2 * feasible - z
        sparse = reflected * (1 - threshold / jnp.maximum(jnp.abs(reflected), threshold))
        return _Split(feasible, sparse, (feasible - z) / threshold)

    def distance(a: Array, b: Array) -> Array:
        return jnp.sqrt(energy(a - b))

    def begin(z: Array, threshold: Array, at: _Split, count: Array) -> _Run:
        return _Run(z, threshold, z, at, jnp.int32(0), distance(at.sparse, at.feasible), count)

    def sweep(run: _Run) -> _Run:
        def step(age: Array, z: Array) -> Array:
            at = split(z, run.threshold)
            pull = 1 / (run.age + age + 2).astype(run.gap.dtype)
            return pull * run.anchor + (1 - pull) * (z + 2 * (at.sparse - at.feasible))

        z = repeat(SWEEP, step, run.z)
        at, age, count = split(z, run.threshold), run.age + SWEEP, run.iterations + SWEEP
        gap = distance(at.sparse, at.feasible)
        progress = gap / nonzero(distance(run.anchor_split.sparse, run.anchor_split.feasible))
        restart = (progress < 0.2) | ((progress < 0.8) & (gap > run.gap)) | (age > 0.25 * count)
        # The best threshold is the ratio of the distances left to the primal and dual solutions.
        moved = distance(at.feasible, run.anchor_split.feasible)
        ratio = moved / nonzero(run.threshold * distance(at.dual, run.anchor_split.dual))
        threshold = run.threshold * jnp.sqrt(jnp.clip(ratio, 0.25, 4))
        threshold = jnp.clip(threshold, typical / 100, typical * 100)
        fresh = begin(at.feasible - threshold * at.dual, threshold, at, count)
        return select(restart, fresh, run._replace(z=z, age=age, gap=gap, iterations=count))

    def converged(run: _Run) -> Array:
        return run.gap <= tolerance * jnp.minimum(1, 10 * run.threshold / typical)

    typical = nonzero(jnp.sqrt(energy(start) / start.size))
    z = jnp.zeros_like(start)
    first = begin(z, typical, split(z, typical), jnp.int32(0))
    last = while_loop(lambda run: (run.iterations < limit) & ~converged(run), sweep, first)
    x = split(last.z, last.threshold).sparse
    return shared.report(
        problem,
        x,
        x != 0,
        converged=converged(last),
        iterations=last.iterations,
        noise_std=noise_std,
    )


def _share_to_remove(excess: Array, singular: Array, slack: Array) -> Array:
    """The least change that leaves a residual of energy `slack`: λS²/(1 + λS²) of each excess."""
    squares = singular**2
    residual = squares * abs2(excess)

    def left(multiplier: Array) -> Array:
        return residual / (1 + multiplier * squares) ** 2

    def unfinished(state: tuple[Array, Array]) -> Array:
        too_large = jnp.sum(left(state[0])) > slack * (1 + 16 * epsilon(slack))
        return (slack > 0) & too_large & (state[1] < 30)

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # 1/‖residual‖ is concave and nearly linear in λ, so steps from 0 never overshoot.
        multiplier, count = state
        total = jnp.sum(left(multiplier))
        slope = jnp.sum(left(multiplier) / total * squares / (1 + multiplier * squares))
        return multiplier + (jnp.sqrt(total / slack) - 1) / slope, count + 1

    multiplier = while_loop(unfinished, newton, (jnp.zeros_like(slack), jnp.int32(0)))[0]
    return jnp.where(slack > 0, 1 - 1 / (1 + multiplier * squares), 1)
