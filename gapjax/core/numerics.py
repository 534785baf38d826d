"""Small numerical pieces that work alike on NumPy and JAX arrays: exact products and safe norms."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_ON_HOST = (np.ndarray, np.generic, float, int, complex)
_limits = functools.cache(jnp.finfo)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is a JAX array, traced or not; else `numpy`."""
    for array in arrays:
        if type(array) is not np.ndarray and not isinstance(array, _ON_HOST):
            return jnp
    return np


@contextlib.contextmanager
def standard_rules() -> Iterator[None]:
    """NumPy's broadcasting and JAX's usual promotion, however strict the caller's own code is.

    NumPy also keeps quiet about overflow, as JAX does: the solvers test their results instead.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        np.errstate(all="ignore"),
    ):
        yield


def matmul(a: Any, b: Any) -> Array:
    """a @ b in full precision; the default is TF32 on recent GPUs and bfloat16 on TPUs."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    """`einsum` in full precision."""
    xp = namespace(*operands)
    options = {} if xp is np else {"precision": lax.Precision.HIGHEST}
    return xp.einsum(subscripts, *operands, **options)


def constant(a: Array) -> Array:
    """`a`, with no derivative."""
    return a if namespace(a) is np else jnp.asarray(lax.stop_gradient(a))


def put(a: Any, index: Any, values: Any) -> Array:
    """A copy of `a` with `a[index] = values`."""
    if namespace(a, values) is not np:
        return jnp.asarray(a).at[index].set(values)
    a = a.copy()
    a[index] = values
    return a


def places_of(flags: Array) -> Array:
    """The places of the flags that are set. Under JAX those of the others follow."""
    if namespace(flags) is np:
        return np.flatnonzero(flags)  # type: ignore[return-value]
    return lax.top_k(flags.astype(np.float32), flags.size)[1]


def is_complex(a: Any) -> bool:
    """Whether an array or operator holds complex numbers."""
    return a.dtype.kind == "c"


def half(a: Any) -> float:
    """The factor in a Gaussian's exponent: ½ for real data, 1 for circular complex data."""
    return 1.0 if is_complex(a) else 0.5


def adjoint(a: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return a.swapaxes(-1, -2).conj()


def abs2(a: Array) -> Array:
    """|a|², without a square root."""
    return a.real**2 + a.imag**2 if a.dtype.kind == "c" else a * a


def energy(a: Any) -> Array:
    """‖a‖², for data that is already of ordinary size."""
    return np.vdot(a, a).real if namespace(a) is np else jnp.sum(abs2(a))


def total(a: Array) -> Array:
    """The sum over the last axis, which XLA does several times quicker as a product on a CPU."""
    if type(a) is np.ndarray:
        return np.add.reduce(a, -1)
    return matmul(a, jnp.ones(a.shape[-1], a.dtype))


def nonzero(a: Array) -> Array:
    """`a` with 1 in place of 0: a safe divisor."""
    return a + (a == 0) if namespace(a) is np else jnp.where(a == 0, 1, a)


def norm(a: Array, axis: int | None = None) -> Array:
    """‖a‖, right even where the squares would overflow or underflow."""
    xp = namespace(a)
    peak = nonzero(constant(abs(a).max(axis=axis, keepdims=True)))
    peak = xp.minimum(peak, largest_divisor(peak))
    squares = abs2(a / peak).sum(axis=axis)
    return xp.where(squares == 0, 0, xp.sqrt(nonzero(squares))) * peak.squeeze(axis)


def largest_divisor(a: Any) -> float:
    """XLA divides by multiplying with a reciprocal, and flushes one that is subnormal to zero."""
    return float(_limits(a.dtype).max) / 64


def real_dtype(a: Any) -> np.dtype:
    """float32 for float32 and complex64 data; float64 for the wider two."""
    return _limits(a.dtype).dtype


def epsilon(a: Any) -> float:
    """The rounding unit of an array or operator."""
    return float(_limits(a.dtype).eps)


def in_single_precision(tree: Any) -> Any:
    """A pytree with its NumPy floats narrowed, which halves the time of its products."""
    kinds = {"f": np.float32, "c": np.complex64}

    def narrowed(leaf: Any) -> Any:
        is_float = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in kinds
        return leaf.astype(kinds[leaf.dtype.kind]) if is_float else leaf

    return jax.tree.map(narrowed, tree)


def _bits(size: int, seed: Any, xp: Any) -> Array:
    """An integer hash of the positions: the same on every device, and far cheaper than a PRNG."""
    offset = (xp.full(1, seed, np.uint32) + np.uint32(1)) * np.uint32(0x9E3779B9)
    bits = xp.arange(size, dtype=np.uint32) + offset
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return bits


def probe(size: int, dtype: Any, seed: Any = 0, xp: Any = jnp) -> Array:
    """A fixed vector of ±1 that looks random."""
    return xp.where(_bits(size, seed, xp) >> 31 == 1, 1, -1).astype(dtype)


def uniform(shape: tuple[int, ...], like: Array, seed: Any) -> Array:
    """Fixed numbers that look uniform on (0, 1), in the namespace and precision of `like`."""
    bits = _bits(int(np.prod(shape)), seed, namespace(like)) >> 9
    return ((bits.astype(real_dtype(like)) + 0.5) / 2**23).reshape(shape)


def all_finite(*trees: Any) -> Array:
    """Whether no leaf holds NaN or inf."""
    leaves = jax.tree.leaves(trees)
    xp = namespace(*leaves)
    return xp.array([xp.isfinite(leaf).all() for leaf in leaves]).all()


def is_on_a_mesh(a: Any) -> bool:
    """Whether a traced array may be split over several devices."""
    return is_traced(a) and jax.typeof(a).sharding.mesh.size > 1


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is abstract, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
