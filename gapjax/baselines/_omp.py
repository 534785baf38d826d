"""Orthogonal matching pursuit."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from gapjax.baselines import _shared as shared
from gapjax.core.loops import while_loop
from gapjax.core.numerics import abs2, energy, epsilon, matmul, nonzero
from gapjax.core.solution import Solution
from gapjax.operators._base import Operator
from gapjax.operators._compiled import solver
from gapjax.problem.refit import rounding_energy


class _Pursuit(NamedTuple):
    basis: Array  # orthonormal rows that span the chosen atoms
    atoms: Array  # their indices, in order
    residual: Array
    iterations: Array
    stuck: Array  # the best atom lies in the span of the others


@shared.baseline
def omp(A: Any, y: Any, k: Any) -> Solution:
    """OMP: k times over, adds the atom most correlated with the residual and refits them all.

    Args:
        A: An (M, N) array, sparse matrix or operator. Its columns are scaled to unit norm.
        y: The measurements, shape (M,).
        k: How many atoms to choose, at most min(M, N). Fewer are chosen if they reproduce y.
    """
    A, y = shared.check_dense_problem(A, y, "omp")
    return _omp(A, y, shared.count_option(k, "k", 0, min(A.shape)))


@functools.partial(solver, dense=True)
def _omp(A: Operator, y: Array, k: Array) -> Solution:
    (rows, columns), most = A.shape, min(A.shape)
    problem, entries = shared.dense_problem(A, y, (k >= 0) & (k <= most))
    y = problem.y

    def outside(basis: Array, v: Array) -> Array:
        return v - matmul(jnp.conj(matmul(basis, jnp.conj(v))), basis)

    def unfinished(state: _Pursuit) -> Array:
        return (
            (state.iterations < k) & ~state.stuck & (energy(state.residual) > rounding_energy(y, y))
        )

    def add(state: _Pursuit) -> _Pursuit:
        best = jnp.argmax(abs2(matmul(jnp.conj(state.residual), entries))).astype(jnp.int32)
        # Gram-Schmidt stays orthogonal only if it is done twice.
        new = outside(state.basis, outside(state.basis, entries[:, best]))
        size = jnp.sqrt(energy(new))
        stuck = size < 100 * epsilon(y)
        new = jnp.where(stuck, 0, new / nonzero(size))
        return _Pursuit(
            state.basis.at[state.iterations].set(new),
            state.atoms.at[state.iterations].set(best),
            state.residual - new * matmul(jnp.conj(new), state.residual),
            state.iterations + ~stuck,
            stuck,
        )

    basis, atoms = jnp.zeros((most, rows), y.dtype), jnp.zeros(most, jnp.int32)
    last = while_loop(unfinished, add, _Pursuit(basis, atoms, y, jnp.int32(0), jnp.bool_(False)))
    used = jnp.arange(most) < last.iterations
    triangle = matmul(jnp.conj(last.basis), entries[:, last.atoms])
    triangle = jnp.where(used[None, :], triangle, jnp.eye(most, dtype=y.dtype))
    values = solve_triangular(triangle, matmul(jnp.conj(last.basis), y))
    x = jnp.zeros(columns, y.dtype).at[last.atoms].add(values)
    return shared.report(problem, x, x != 0, converged=jnp.bool_(True), iterations=last.iterations)
