"""Normalised iterative hard thresholding."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gapjax.baselines import _shared as shared
from gapjax.core.loops import while_loop
from gapjax.core.numerics import abs2, energy, epsilon, nonzero
from gapjax.core.solution import Solution
from gapjax.operators._base import Operator
from gapjax.operators._compiled import solver
from gapjax.problem.inputs import check_problem
from gapjax.problem.scaling import normalise

MARGIN = 0.99
"""A step that changes the support must be under this share of the longest safe one."""


class _Iterate(NamedTuple):
    x: Array
    support: Array
    residual: Array
    change: Array  # ‖x − previous x‖²
    iterations: Array


class _Trial(NamedTuple):
    length: Array
    x: Array
    support: Array
    safe: Array


@shared.baseline
def iht(A: Any, y: Any, k: Any, *, max_iterations: Any = 2000) -> Solution:
    """Normalised IHT (Blumensath and Davies, 2010): a gradient step, then keep the k largest.

    The step is the exact line search on the present support, halved until it is safe whenever
    the support changes.

    Args:
        A: An (M, N) array, sparse matrix or operator.
        y: The measurements, shape (M,).
        k: How many atoms to keep, at most min(M, N).
        max_iterations: The most steps to take.
    """
    A, y = check_problem(A, y)
    limit = shared.count_option(max_iterations, "max_iterations")
    return _iht(A, y, shared.count_option(k, "k", 0, min(A.shape)), limit)


@solver
def _iht(A: Operator, y: Array, k: Array, limit: Array) -> Solution:
    columns, most = A.shape[1], min(A.shape)
    problem = normalise(A, jnp.where((k >= 0) & (k <= most) & (limit >= 1), y, jnp.nan))
    A, y = problem.A, problem.y

    def largest(v: Array) -> Array:
        order = lax.top_k(abs2(v), most)[1]
        return jnp.zeros(columns, bool).at[order].set(jnp.arange(most) < k)

    def step(state: _Iterate) -> _Iterate:
        gradient = A.rmatvec(state.residual)

        def attempt(trial: _Trial) -> _Trial:
            length = trial.length / 2
            moved = state.x + length * gradient
            support = largest(moved)
            x = jnp.where(support, moved, 0)
            too_long = length * energy(A.matvec(x - state.x)) > MARGIN * energy(x - state.x)
            return _Trial(length, x, support, jnp.all(support == state.support) | ~too_long)

        inside = jnp.where(state.support, gradient, 0)
        length = energy(inside) / nonzero(energy(A.matvec(inside)))
        first = _Trial(2 * length, state.x, state.support, jnp.bool_(False))
        _, x, support, _ = while_loop(lambda trial: ~trial.safe, attempt, first)
        return _Iterate(x, support, y - A.matvec(x), energy(x - state.x), state.iterations + 1)

    def moving(state: _Iterate) -> Array:
        return state.change > max(8 * epsilon(y), 1e-10) ** 2 * energy(state.x)

    first = _Iterate(jnp.zeros(columns, y.dtype), largest(A.rmatvec(y)), y, energy(y), jnp.int32(0))
    last = while_loop(lambda state: moving(state) & (state.iterations < limit), step, first)
    return shared.report(
        problem, last.x, last.x != 0, converged=~moving(last), iterations=last.iterations
    )
