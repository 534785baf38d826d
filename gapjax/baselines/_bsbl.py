"""Block sparse Bayesian learning, by bound optimisation."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from gapjax.baselines import _shared as shared
from gapjax.core.arrays import check_dense_size, check_number
from gapjax.core.loops import while_loop
from gapjax.core.numerics import (
    abs2,
    adjoint,
    einsum,
    energy,
    epsilon,
    is_traced,
    matmul,
    nonzero,
    real_dtype,
)
from gapjax.core.solution import Solution
from gapjax.operators._base import Operator
from gapjax.operators._compiled import solver

MOST_CORRELATED = 0.99


class _Belief(NamedTuple):
    x: Array  # the posterior mean, a block in each row
    variances: Array  # γ, one for each block
    correlation: Array  # r: within a block, entries i and j have correlation r^|i − j|
    change: Array  # ‖x − previous x‖²
    iterations: Array


@shared.baseline
def bsbl(
    A: Any, y: Any, block_size: int, *, noise_std: Any = None, max_iterations: Any = 200
) -> Solution:
    """BSBL-BO (Zhang and Rao, 2013), for x whose non-zeros come in known, equal blocks.

    Block i is Gaussian with covariance γ_i·B, where B is a first-order autoregressive correlation
    that all blocks share. Both are learned.

    Args:
        A: An (M, N) array, sparse matrix or operator. Its columns keep their relative norms.
        y: The measurements, shape (M,).
        block_size: The length of a block; the last may be shorter. Static under `jit`.
        noise_std: The noise in each measurement. None means no noise.
        max_iterations: The most steps to take.
    """
    A, y = shared.check_dense_problem(A, y, "bsbl")
    if is_traced(block_size):
        raise TypeError("block_size sets array shapes, so it must be static under jit")
    check_number(block_size, "block_size", 1, A.shape[1], integer=True)
    check_dense_size((max(A.shape[0], block_size),) * 2, y.dtype, "bsbl", shared.WAY_OUT)
    limit = shared.count_option(max_iterations, "max_iterations")
    return _bsbl(A, y, int(block_size), shared.real_option(noise_std, "noise_std", y), limit)


@functools.partial(solver, dense=True, static_argnames="size")
def _bsbl(A: Operator, y: Array, size: int, noise_std: Array | None, limit: Array) -> Solution:
    valid = (limit >= 1) & shared.is_noise_level(noise_std)
    problem, entries = shared.dense_problem(A, y, valid, unit_columns=False)
    (rows, columns), y, real = A.shape, problem.y, real_dtype(y)
    blocks = jnp.pad(entries, ((0, 0), (0, -columns % size))).reshape(rows, -1, size)
    noise = 0 if noise_std is None else (noise_std / problem.y_scale) ** 2
    rounding = max(32 * epsilon(y), 1e-12)

    def step(belief: _Belief) -> _Belief:
        # With B = RRᵀ and x_i = R·u_i, the entries of u_i are independent.
        root = _autoregressive_root(belief.correlation, size)
        atoms = einsum("mbi,ij->mbj", blocks, root)
        spread = (atoms * jnp.sqrt(belief.variances)[None, :, None]).reshape(rows, -1)
        covariance = matmul(spread, adjoint(spread))
        floor = rounding * jnp.maximum(jnp.max(jnp.sum(jnp.abs(covariance), axis=1)) / 8, 1)
        factor = jnp.linalg.cholesky(covariance + (noise + floor) * jnp.eye(rows, dtype=real))
        both = jnp.concatenate([atoms.reshape(rows, -1), y[:, None]], axis=1)
        both = solve_triangular(factor, both, lower=True)
        white, data = both[:, :-1].reshape(atoms.shape), both[:, -1]
        pull = einsum("mbi,m->bi", jnp.conj(white), data)
        x = matmul(belief.variances[:, None] * pull, root.T)

        # The posterior second moment of u_i/√γ_i, averaged over the blocks that matter.
        active = belief.variances > 1e-3 * jnp.max(belief.variances)
        weight = belief.variances * active / nonzero(jnp.sum(active)).astype(real)
        moment = einsum("b,bi,bj->ij", weight, pull, jnp.conj(pull))
        moment -= einsum("mbi,mbj->ij", jnp.conj(white) * weight[None, :, None], white)
        moment = matmul(matmul(root, moment.real + jnp.eye(size, dtype=real)), root.T)
        neighbours = jnp.trace(moment, 1) / max(size - 1, 1) / nonzero(jnp.trace(moment) / size)

        growth = jnp.sum(abs2(pull), axis=1) / nonzero(jnp.sum(abs2(white), axis=(0, 2)))
        return _Belief(
            x,
            belief.variances * jnp.sqrt(growth),
            jnp.clip(neighbours, -MOST_CORRELATED, MOST_CORRELATED),
            energy(x - belief.x),
            belief.iterations + 1,
        )

    def moving(belief: _Belief) -> Array:
        return belief.change > max(100 * epsilon(y), 1e-8) ** 2 * 100 * energy(belief.x)

    x, ones = jnp.zeros(blocks.shape[1:], y.dtype), jnp.ones(blocks.shape[1], real)
    first = _Belief(x, ones, jnp.zeros((), real), energy(y), jnp.int32(0))
    last = while_loop(lambda belief: moving(belief) & (belief.iterations < limit), step, first)
    strong = jnp.mean(abs2(last.x), axis=1) > jnp.maximum(noise / 10, rounding)
    return shared.report(
        problem,
        last.x.ravel()[:columns],
        jnp.repeat(strong, size)[:columns],
        converged=~moving(last),
        iterations=last.iterations,
        noise_std=noise_std,
    )


def _autoregressive_root(r: Array, size: int) -> Array:
    """The lower Cholesky factor of the matrix r^|i − j|."""
    index = jnp.arange(size)
    lag = index[:, None] - index[None, :]
    innovation = jnp.where(index == 0, 1, jnp.sqrt(1 - r**2))
    return jnp.tril(jnp.power(r, jnp.abs(lag))) * innovation[None, :]
