"""x as value × detector."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gapjax.core.numerics import matmul


def gate(position: Array, variance: ArrayLike) -> Array:
    """How far each atom is switched on: γ = exp(−(x_d − 1)² / 2σ²)."""
    return jnp.exp(-((position - 1) ** 2) / (2 * variance))


def signal(value: Array, detector: Array) -> Array:
    """(7): x = diag(x_v) γ."""
    return value * detector


def correlated_signal(values: Array, detector: Array) -> Array:
    """(12): x = X_v γ."""
    return matmul(values, detector)
