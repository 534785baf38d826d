"""The value × detector model for independent atoms, and how its parameters are learned.

A prior turns r = x + Gaussian noise of variance σ² into a posterior, and takes one step of
expectation-maximisation (EM) on its own parameters. Working units are assumed throughout.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gapjax.core.numerics import abs2, einsum, matmul

COMPONENTS = 8
FEW_GROUPS = 32
_STICKINESS = 1e-3  # a component that explains fewer atoms than this returns to its start


class Parameters(NamedTuple):
    """What a prior learns. Component 0 of `weights` is the spike at zero."""

    weights: Array  # (components + 1, groups)
    variances: Array  # (components,)
    shape: Array  # the components' means, or for blocks the correlation of neighbours


class Posterior(NamedTuple):
    x: Array  # value × detector
    variance: Array
    detector: Array
    log_evidence: Array  # log p(r), without the powers of 2π
    learned: Parameters


class Prior(Protocol):
    """What the message-passing loop asks of a prior."""

    @property
    def start(self) -> Parameters: ...

    def denoise(self, parameters: Parameters, r: Array, variance: Array) -> Posterior: ...


def half(a: Array) -> float:
    """The factor in a Gaussian's exponent: ½ for real data, 1 for circular complex data."""
    return 1.0 if jnp.iscomplexobj(a) else 0.5


def responsibilities(log_joint: Array) -> tuple[Array, Array]:
    """Softmax over the first axis, and the summed log of its normaliser."""
    peak = jax.lax.stop_gradient(jnp.max(log_joint, axis=0, keepdims=True))
    # Clipping keeps the products that follow clear of slow subnormal numbers.
    odds = jnp.where(log_joint - peak > -80, jnp.exp(log_joint - peak), 0)
    total = jnp.sum(odds, axis=0, keepdims=True)
    return odds / total, jnp.sum(peak + jnp.log(total))


def log_weights(weights: Array) -> Array:
    """log, with -inf for an unused component and a finite derivative there."""
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), -jnp.inf)


def learn_weights(counts: Array, start: Array, max_rate: Array) -> Array:
    """Shares from soft counts. One imagined atom ties each group to all, and all to `start`."""
    pooled = jnp.sum(counts, axis=1, keepdims=True) + start[:, :1]
    weights = counts + pooled / jnp.sum(pooled)
    rate = jnp.sum(pooled[1:]) / jnp.sum(pooled)
    odds = jnp.minimum(1, max_rate * (1 - rate + 1e-6) / (rate * (1 - max_rate + 1e-6)))
    weights = jnp.concatenate([weights[:1], odds * weights[1:]])
    return weights / jnp.sum(weights, axis=0, keepdims=True)


def learn_moment(total: Array, count: Array, start: Array) -> Array:
    """A weighted mean for each component, which stays defined when the component is unused."""
    weight = _STICKINESS**2 / (count + _STICKINESS) ** 2 * _STICKINESS
    return (total + weight * start) / (count + weight)


def group_sums(values: Array, labels: Array | None, groups: int) -> Array:
    """Sums the last axis of a matrix within each group."""
    if labels is None:
        return jnp.sum(values, axis=1, keepdims=True)
    if groups <= FEW_GROUPS:
        members = labels[None, :] == jnp.arange(groups)[:, None]
        return einsum("kn,gn->kg", values, members.astype(values.dtype))
    return jax.ops.segment_sum(values.T, labels, groups).T


Neighbours = Callable[[Array], Array]
"""From each atom's shares of the components, (components + 1, N), to the votes that it gets."""


class Mixture(NamedTuple):
    """Each atom is zero, or drawn from one of several Gaussians.

    The odds are learned for each group, or for each atom from its neighbours, or once for all.
    """

    start: Parameters
    max_rate: Array  # the largest share of atoms that may be switched on
    labels: Array | None = None
    neighbours: Neighbours | None = None

    def denoise(self, parameters: Parameters, r: Array, variance: Array) -> Posterior:
        """The posterior of x given r = x + noise of `variance`, a scalar or one for each atom."""
        zero = jnp.zeros(1, parameters.variances.dtype)
        spread = jnp.concatenate([zero, parameters.variances])[:, None]
        means = jnp.concatenate([zero, parameters.shape])[:, None]
        noise, offset = jnp.reshape(variance, (1, -1)), r[None, :] - means
        total = spread + noise
        prior = log_weights(parameters.weights)
        prior = prior if self.labels is None else prior[:, self.labels]
        shares, log_evidence = responsibilities(
            prior - half(r) * (jnp.log(total) + abs2(offset) / total)
        )
        gain = spread / total
        values, doubt = means + gain * offset, gain * noise
        x = jnp.sum(shares * values, axis=0)
        posterior_variance = jnp.sum(shares * (doubt + abs2(values - x[None, :])), axis=0)

        if self.neighbours is None:
            counts = group_sums(shares, self.labels, parameters.weights.shape[1])
            count = jnp.sum(counts[1:], axis=1)
        else:
            counts = self.neighbours(shares)
            count = jnp.sum(shares[1:], axis=1)
        ones = jnp.ones(r.size, zero.dtype)
        first = matmul((shares * values)[1:], ones)
        second = matmul((shares * (abs2(values - means) + doubt))[1:], ones)
        learned = Parameters(
            weights=learn_weights(counts, self.start.weights, self.max_rate),
            variances=learn_moment(second, count, self.start.variances),
            shape=jnp.where(self.start.shape == 0, 0, learn_moment(first, count, self.start.shape)),
        )
        # An atom counts as detected for the components that stand clear of the noise.
        visible = spread + abs2(means) > noise
        detector = jnp.minimum(jnp.sum(jnp.where(visible, shares, 0), axis=0), 1)
        return Posterior(x, posterior_variance, detector, log_evidence, learned)


class Guess(NamedTuple):
    """Where a prior's learning starts."""

    weights: np.ndarray  # (components,), of the atoms that are on
    variances: np.ndarray
    means: np.ndarray
    max_rate: float


def guess(kind: str, shape: tuple[int, int]) -> Guess:
    """A first guess for unit columns and ‖y‖² = M, so that ‖x‖² is about M.

    "slab" is one Gaussian; "signs" is two sharp values ±a; "scales" is Gaussians a decade apart,
    for signals whose entries decay rather than vanish.
    """
    rows, columns = shape
    ratio = min(rows / columns, 1.0)
    rate = 0.35 * ratio
    power = rows / columns / rate
    max_rate = 0.7 * ratio if rows <= columns else 1.0
    if kind == "slab":
        return Guess(np.array([rate]), np.array([power]), np.zeros(1), max_rate)
    if kind == "signs":
        rate = 0.45 * ratio
        power = rows / columns / rate
        means = np.array([1, -1]) * power**0.5
        return Guess(np.full(2, rate / 2), np.full(2, 1e-3 * power), means, max_rate)
    weights = ratio * np.array([0.001, 0.01, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
    variances = 100 * power * 0.1 ** np.arange(COMPONENTS)
    return Guess(weights, variances, np.zeros(COMPONENTS), 1.0)


def block_guess(kind: str, shape: tuple[int, int]) -> Guess:
    """`guess` for whole blocks, which can be recovered until they hold nearly M atoms."""
    slab, ratio = guess("slab", shape), min(shape[0] / shape[1], 1.0)
    if kind != "scales":
        return slab._replace(max_rate=ratio)
    weights = ratio * np.array([0.05, 0.15, 0.25, 0.25])
    return Guess(weights, 5 * slab.variances * 0.04 ** np.arange(4), np.zeros(4), 1.0)


def starting_parameters(start: Guess, components: int, dtype: np.dtype) -> Parameters:
    """`start` as arrays, padded with unused components so that several guesses share one loop."""
    real, unused = jnp.finfo(dtype).dtype, (0, components - len(start.weights))
    weights = np.concatenate([[1 - start.weights.sum()], np.pad(start.weights, unused)])
    variances = np.pad(start.variances, unused, constant_values=1)
    means = np.pad(start.means, unused).astype(dtype)
    arrays: list[Any] = [weights[:, None].astype(real), variances.astype(real), means]
    return Parameters(*arrays)
