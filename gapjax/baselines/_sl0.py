"""Smoothed ℓ0."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gapjax.baselines import _shared as shared
from gapjax.core.loops import repeat, while_loop
from gapjax.core.numerics import abs2, is_traced
from gapjax.core.solution import Solution
from gapjax.operators._base import Operator
from gapjax.operators._compiled import solver

STEP = 2.0
NARROWEST = 1e-4
"""The last σ without noise, as a share of the largest entry of the minimum-norm solution."""
NOISE_WIDTHS = 3.0
"""The last σ with noise, in noise standard deviations."""


class _Stage(NamedTuple):
    x: Array
    width: Array  # σ
    iterations: Array


@shared.baseline
def sl0(
    A: Any, y: Any, *, decay: Any = 0.95, inner_steps: Any = 8, noise_std: Any = None
) -> Solution:
    """SL0 (Mohimani, Babaie-Zadeh and Jutten, 2009): maximises Σ exp(−|x|²/σ²) subject to y = Ax.

    The defaults are the patient setting. The quick one, `decay=0.5, inner_steps=3`, takes a
    thirty-fifth of the steps and recovers fewer signals.

    Args:
        A: An (M, N) array, sparse matrix or operator. Its columns are scaled to unit norm.
        y: The measurements, shape (M,).
        decay: σ is multiplied by this after each stage; above 0 and at most 0.9999.
        inner_steps: Gradient steps in each stage.
        noise_std: The noise in each measurement, which sets the last σ. None means no noise.
    """
    A, y = shared.check_dense_problem(A, y, "sl0")
    decay = shared.real_option(decay, "decay", y, 0.9999)
    if not is_traced(decay) and not decay:
        raise ValueError(f"decay must be above 0, not {decay}")
    steps = shared.count_option(inner_steps, "inner_steps")
    return _sl0(A, y, decay, steps, shared.real_option(noise_std, "noise_std", y))


@functools.partial(solver, dense=True)
def _sl0(A: Operator, y: Array, decay: Array, steps: Array, noise_std: Array | None) -> Solution:
    valid = (decay > 0) & (decay <= 0.9999) & (steps >= 1) & shared.is_noise_level(noise_std)
    problem, entries = shared.dense_problem(A, y, valid)
    rows = shared.orthonormal_rows(entries, problem.y)
    start = rows.spread(rows.target)
    peak = jnp.max(jnp.abs(start))
    narrowest = NARROWEST * peak
    if noise_std is not None:
        narrowest = jnp.maximum(narrowest, NOISE_WIDTHS * noise_std / problem.y_scale)

    def stage(state: _Stage) -> _Stage:
        def step(_: Array, x: Array) -> Array:
            x = x - STEP * x * jnp.exp(-abs2(x) / state.width**2)
            return x - rows.spread(rows.excess(x))

        x = repeat(steps, step, state.x)
        return _Stage(x, state.width * decay, state.iterations + steps)

    first = _Stage(start, 2 * peak, jnp.int32(0))
    last = while_loop(lambda state: problem.valid & (state.width > narrowest), stage, first)
    return shared.report(
        problem,
        last.x,
        jnp.abs(last.x) > 2 * narrowest,
        converged=jnp.bool_(True),
        iterations=last.iterations,
        noise_std=noise_std,
    )
