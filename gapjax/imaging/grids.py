"""Differences, blurs and transforms of arrays of shape (parts, channels, *grid)."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax

from gapjax.core.numerics import einsum, namespace, probe
from gapjax.imaging.view import kernel
from gapjax.operators import dct

MOST_SLICES = 8
"""Ours. More planes than this would take longer to compile as slices than a reduction takes to
run."""


def signs(like: Array, seed: int) -> Array:
    """Fixed noise of ±1."""
    return probe(like.size, like.dtype, seed, namespace(like)).reshape(like.shape)


def cosines(size: int) -> np.ndarray:
    """The orthonormal DCT, with an atom in each row."""
    return scipy.fft.dct(np.eye(size), norm="ortho", axis=0)


def decorrelated(x: Array, *, undo: bool = False) -> Array:
    """The DCT across channels. Of red, green and blue it makes a brightness and two hues."""
    atoms = cosines(x.shape[1]).astype(x.dtype)
    return x if len(atoms) == 1 else einsum("dc,pc...->pd...", atoms.T if undo else atoms, x)


def shifted(x: Array, axis: int, by: int) -> Array:
    """x[i + by] along an axis, and 0 past its ends."""
    widths = [(-by, by, 0) if index == axis else (0, 0, 0) for index in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def _inner(x: Array, axis: int) -> Array:
    """x with 0 in the last place along an axis, where there is no next neighbour."""
    return jnp.where(lax.broadcasted_iota(int, x.shape, axis) < x.shape[axis] - 1, x, 0)


def _jump(x: Array, axis: int) -> Array:
    return _inner(shifted(x, axis, 1) - x, axis)


def _change(flow: Array, axis: int) -> Array:
    flow = _inner(flow, axis)
    return flow - shifted(flow, axis, -1)


def gradient(x: Array) -> tuple[Array, ...]:
    """The step to the next neighbour along each axis of the grid."""
    return tuple(_jump(x, axis) for axis in range(2, x.ndim))


def divergence(flow: tuple[Array, ...]) -> Array:
    """Minus the adjoint of `gradient`."""
    return sum((_change(part, axis) for axis, part in enumerate(flow, 2)), jnp.zeros_like(flow[0]))


def ripple(x: Array, axis: int) -> Array:
    """What a blur by [¼, ½, ¼] along an axis takes away."""
    return _change(_jump(x, axis), axis) / -4


def blur(x: Array, passes: int | Array = 1) -> Array:
    """[¼, ½, ¼] along each axis of the grid, so many times."""

    def once(_: Array, x: Array) -> Array:
        for axis in range(2, x.ndim):
            x = x - ripple(x, axis)
        return x

    return lax.fori_loop(0, passes, once, x)


def channel_means(x: Array) -> Array:
    """Each channel's mean, everywhere."""
    return namespace(x).broadcast_to(x.mean(tuple(range(2, x.ndim)), keepdims=True), x.shape)


def mean_of_planes(x: Any) -> Any:
    """The mean over parts and channels. XLA fuses a sum of slices, and is slow at a reduction."""
    planes = x.reshape(-1, 1, 1, *x.shape[2:])
    return sum(planes) / len(planes) if len(planes) <= MOST_SLICES else planes.mean(0)


def block_cosines(size: tuple[int, ...]) -> np.ndarray:
    """The orthonormal DCT of a flattened block, with an atom in each row."""
    return functools.reduce(np.kron, map(cosines, size))


def resampled(spectrum: Array, size: tuple[int, ...]) -> Array:
    """Variances of DCT coefficients, (channels, *block), for a block of another size."""
    for axis, n in enumerate(size, 1):
        nearest = np.arange(n) * spectrum.shape[axis] // n
        spectrum = namespace(spectrum).take(spectrum, nearest, axis)
    return spectrum


@kernel
def filtered(power: Array, x: Array) -> Array:
    """x with the DCT of each channel multiplied by `power`, which has x's grid."""
    basis, flat = dct(x.shape[2:]), (*x.shape[:2], -1)
    scaled = power.reshape(1, -1, basis.shape[1]) * basis._apply_adjoint(x.reshape(flat))
    return basis._apply(scaled).reshape(x.shape)


def spread_offsets(turn: Array, size: tuple[int, ...]) -> list[Array]:
    """Offsets within a block, evenly spread for any run of turns: Roberts's R sequence."""
    ratio = max(np.roots([1, *[0] * (len(size) - 1), -1, -1]).real)
    steps = ratio ** -np.arange(1.0, len(size) + 1)
    pairs = zip(steps.tolist(), size, strict=True)
    return [(turn * step % 1 * side).astype(np.int32) for step, side in pairs]
