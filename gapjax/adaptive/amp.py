"""The quick engine: approximate message passing (AMP), for noiseless y and a random-like A.

It factorises nothing, so a step costs one product with A and one with Aᴴ. It diverges on other
matrices; only a verified answer is ever taken from it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gapjax.adaptive.polish import Polished
from gapjax.adaptive.priors import guess, half
from gapjax.core import refit
from gapjax.core.numerics import abs2, energy, epsilon, matmul, nonzero, real_dtype
from gapjax.core.operator import Operator

LIMIT = 400
PATIENCE = 8


class State(NamedTuple):
    x: Array
    z: Array  # y − Ax, plus the Onsager term that makes x + Aᴴz look like x in Gaussian noise
    variance: Array  # σ² = ‖z‖²/M
    sums: Array  # Σγ, Σγ|r|² and Σγ(1 − γ)|r|²
    power: Array  # s, the variance of a non-zero
    trend: Array  # a running mean of σ², which σ² must stay below
    iterations: Array


def start(A: Operator, y: Array) -> State:
    """x = 0."""
    slab, real = guess("slab", A.shape), real_dtype(y)
    sums = jnp.full(3, slab.weights[0] * A.shape[1], real)
    x, power = jnp.zeros(A.shape[1], y.dtype), jnp.asarray(slab.variances[0], real)
    return State(x, y, energy(y) / y.size, sums, power, jnp.asarray(8, real), jnp.int32(0))


def step(A: Operator, y: Array, state: State) -> State:
    """x ← value × detector of r = x + Aᴴz, and one step of EM on the rate and on s."""
    rows, columns = A.shape
    variance, power = state.variance, state.power
    most = min(guess("slab", A.shape).max_rate, 0.99) * columns
    atoms = jnp.clip(state.sums[0], min(1, most), most)
    gain = power / (power + variance)
    odds = (columns - atoms) / atoms * (1 + power / variance) ** half(y)

    r = state.x + A.rmatvec(state.z)
    square = abs2(r)
    # The clip keeps clear of slow subnormal numbers.
    detector = 1 / (1 + odds * jnp.exp(jnp.maximum(square * (-half(y) * gain / variance), -80)))
    x = gain * detector * r
    terms = jnp.stack([detector, detector * square, detector * (1 - detector) * square])
    sums = matmul(terms, jnp.ones(columns, square.dtype))
    onsager = (gain * sums[0] + gain**2 * sums[2] / variance) / rows
    z = y - A.matvec(x) + onsager * state.z
    return State(
        x,
        z,
        matmul(jnp.conj(z), z).real / rows,
        sums,
        gain**2 * sums[1] / sums[0] + gain * variance,
        state.trend + (variance - state.trend) / PATIENCE,
        state.iterations + 1,
    )


def hunt(A: Operator, y: Array, wanted: Array) -> tuple[Polished, Array]:
    """The verified answer if σ² falls to rounding error, and the number of steps."""
    rows, columns = A.shape
    floor = (8 * epsilon(y)) ** 2

    def unfinished(state: State) -> Array:
        falling = (state.variance > floor) & (state.variance < 0.9 * state.trend)
        return wanted & falling & (state.iterations < LIMIT)

    last = lax.while_loop(unfinished, lambda state: step(A, y, state), start(A, y))
    x = jnp.where(abs2(last.x) > 16 * jnp.maximum(last.variance, floor), last.x, 0)
    # If A has few independent rows, Aᴴ magnifies y, and this counts no more equations than those.
    equations = jnp.minimum(rows, columns * energy(y) / nonzero(energy(A.rmatvec(y))))
    verified = wanted & refit.reproduces(A, y, x) & refit.is_sparse_enough(x, equations)
    return Polished(x, verified, verified), last.iterations
