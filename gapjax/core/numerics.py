"""Small numerical pieces: exact products, safe norms, and a branch that survives `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

T = TypeVar("T")


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """a @ b in full precision; the default is TF32 on recent GPUs and bfloat16 on TPUs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    """`jnp.einsum` in full precision."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def adjoint(a: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return jnp.conj(jnp.swapaxes(a, -1, -2))


def abs2(a: Array) -> Array:
    """|a|², without a square root."""
    return a.real**2 + a.imag**2 if jnp.iscomplexobj(a) else a * a


def energy(a: Array) -> Array:
    """‖a‖², for data that is already of ordinary size."""
    return jnp.sum(abs2(a))


def nonzero(a: Array) -> Array:
    """`a` with 1 in place of 0: a safe divisor."""
    return jnp.where(a == 0, 1, a)


def norm(a: Array, axis: int | None = None) -> Array:
    """‖a‖, right even where the squares would overflow or underflow."""
    peak = nonzero(lax.stop_gradient(jnp.max(jnp.abs(a), axis=axis, keepdims=True)))
    peak = jnp.minimum(peak, largest_divisor(peak))
    squares = jnp.sum(abs2(a / peak), axis=axis)
    return jnp.where(squares == 0, 0, jnp.sqrt(nonzero(squares))) * jnp.squeeze(peak, axis)


def largest_divisor(a: Any) -> float:
    """XLA divides by multiplying with a reciprocal, and flushes one that is subnormal to zero."""
    return float(jnp.finfo(a.dtype).max) / 64


def real_dtype(a: Any) -> np.dtype:
    """float32 for float32 and complex64 data; float64 for the wider two."""
    return jnp.finfo(a.dtype).dtype


def epsilon(a: Any) -> float:
    """The rounding unit of an array or operator."""
    return float(jnp.finfo(a.dtype).eps)


def probe(size: int, dtype: Any, seed: int = 0) -> Array:
    """A fixed vector of ±1 that looks random.

    It is an integer hash of the position: the same on every device and in every trace, and far
    cheaper to compile than a PRNG.
    """
    bits = jnp.arange(size, dtype=jnp.uint32) + np.uint32((seed + 1) * 0x9E3779B9 % 2**32)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return jnp.where(bits >> 31 == 1, 1, -1).astype(dtype)


def all_finite(*trees: Any) -> Array:
    """Whether no leaf holds NaN or inf."""
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(trees)]))


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is abstract, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def select(condition: ArrayLike, chosen: T, other: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return condition


@_in_any_lane.def_vmap
def _reduce_lanes(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(condition)), False


def when_any(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds in any lane of a `vmap`, else `otherwise`."""
    return lax.cond(_in_any_lane(condition), compute, lambda: otherwise)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `condition` holds, else `otherwise`.

    Under `vmap`, `lax.cond` runs both branches. This runs `compute` only if some lane needs it.
    """
    return when_any(condition, lambda: select(condition, compute(), otherwise), otherwise)
