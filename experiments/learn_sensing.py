"""Learns a sensing matrix with optax, by differentiating through `gapjax.solve`.

Run `python -m experiments.learn_sensing`. Early atoms are used more often than late ones, which a
random matrix cannot know. The matrix's total energy is fixed, so it cannot just drown the noise.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import gapjax
from experiments import scores

M, N, NOISE_STD = 20, 64, 0.05
BATCH, HELD_OUT = 16, 256


def draw(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Signals with about seven non-zeros, and the noise in their measurements."""
    used = rng.random((count, N)) < 0.6 * np.exp(-np.arange(N) / 12)
    return used * rng.standard_normal((count, N)), NOISE_STD * rng.standard_normal((count, M))


def matrix(weights: Array) -> Array:
    return weights * (N**0.5 / jnp.linalg.norm(weights))


def squared_error(weights: Array, x: Array, noise: Array) -> Array:
    A = matrix(weights)
    return jnp.sum((gapjax.solve(A, A @ x + noise, noise_std=NOISE_STD, escalate=False).x - x) ** 2)


def batch_error(weights: Array, signals: Array, noise: Array) -> tuple[Array, Array]:
    """The loss, and the summed squares. As the loss, those would let a few failures decide."""
    errors = jax.vmap(squared_error, (None, 0, 0))(weights, signals, noise)
    return jnp.sqrt(errors + NOISE_STD**2).mean(), errors.sum()


gradient_and_error = jax.jit(jax.grad(batch_error, has_aux=True))


def train(steps: int, seed: int = 0) -> Iterator[tuple[int, float]]:
    """The distortion on held-out signals, every ten steps."""
    rng = np.random.default_rng(seed)
    weights: Any = jnp.asarray(rng.standard_normal((M, N)))
    held_out = [draw(rng, BATCH) for _ in range(HELD_OUT // BATCH)]
    energy = sum(np.sum(signals**2) for signals, _ in held_out)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.15, max(steps, 1), 0.2))
    state = optimizer.init(weights)
    for step in range(steps + 1):
        if step % 10 == 0:
            yield step, sum(float(gradient_and_error(weights, *b)[1]) for b in held_out) / energy
        gradient, _ = gradient_and_error(weights, *draw(rng, BATCH))
        updates, state = optimizer.update(gradient, state)
        weights = optax.apply_updates(weights, updates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for the picture, not docs/figures")
    options = parser.parse_args()
    curve = []
    for step, error in train(options.steps, options.seed):
        print(f"step {step:4}: held-out distortion {error:.4f}", flush=True)
        curve.append((step, error))
    figure = Figure(figsize=(6, 3), layout="constrained")
    ax = figure.subplots()
    ax.plot(*np.transpose(curve), "o-", markersize=4)
    ax.set(xlabel="Adam steps", ylabel=f"distortion on {HELD_OUT} held-out signals")
    ax.set(title=f"Learning a {M}×{N} sensing matrix through solve", ylim=(0, None))
    ax.grid(True, alpha=0.25)
    figure.savefig(
        scores.figure_path("learn_sensing", options), dpi=110, metadata={"Software": None}
    )


if __name__ == "__main__":
    main()
