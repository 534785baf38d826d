"""Learns a sensing matrix with optax, by differentiating through `gapjax.solve`.

Run `python -m experiments.learn_sensing`. Early atoms are used more often than late ones, which a
random matrix cannot know. The matrix's total energy is fixed, so it cannot just drown the noise.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import gapjax
from experiments import _scores

M, N, NOISE_STD = 20, 64, 0.05
BATCH, HELD_OUT = 32, 256


def draw(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Signals with about seven non-zeros, and the noise in their measurements."""
    used = rng.random((count, N)) < 0.6 * np.exp(-np.arange(N) / 12)
    return used * rng.standard_normal((count, N)), NOISE_STD * rng.standard_normal((count, M))


def distortion(weights: Array, signals: Array, noise: Array) -> Array:
    A = weights * (N**0.5 / jnp.linalg.norm(weights))

    def recover(y: Array) -> Array:
        return gapjax.solve(A, y, noise_std=NOISE_STD, escalate=False).x

    estimates = jax.vmap(recover)(signals @ A.T + noise)
    return jnp.sum((estimates - signals) ** 2) / jnp.sum(signals**2)


def train(steps: int, seed: int = 0) -> Iterator[tuple[int, float]]:
    """The distortion on held-out signals, every ten steps."""
    rng = np.random.default_rng(seed)
    weights = jnp.asarray(rng.standard_normal((M, N)))
    held_out = [draw(rng, BATCH) for _ in range(HELD_OUT // BATCH)]
    # A recovery on the edge of failing has a huge gradient, or none.
    optimizer = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(0.02), optax.adam(0.05))
    state, evaluate = optimizer.init(weights), jax.jit(jax.value_and_grad(distortion))
    for step in range(steps + 1):
        if step % 10 == 0:
            yield step, float(np.mean([evaluate(weights, *batch)[0] for batch in held_out]))
        updates, state = optimizer.update(evaluate(weights, *draw(rng, BATCH))[1], state)
        weights = jnp.asarray(optax.apply_updates(weights, updates))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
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
        _scores.figure_path("learn_sensing", options), dpi=110, metadata={"Software": None}
    )


if __name__ == "__main__":
    main()
