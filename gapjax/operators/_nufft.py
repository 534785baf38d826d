"""The Fourier transform at frequencies on no grid (Barnett, Magland and af Klinteberg 2019).

The image is divided by the Fourier transform of a short kernel, padded to twice its size and
transformed. Each point is then the sum of the nearest frequencies, weighted by that kernel.

nufftax designs the kernel and its transform. The sums are made here, because neither JAX library
makes them reliably. Once compiled, nufftax 0.6.1 is wholly wrong at some points that lie on the
finer grid, as those of a radial scan do; and jax-finufft 1.3.1 cannot be vmapped under JAX 0.10.2.
Here a point is split once into a whole cell and a fraction, which also keeps float32 accurate.
"""

import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

from gapjax.core.arrays import as_array, working_dtype
from gapjax.core.numerics import is_traced, namespace, real_dtype
from gapjax.core.structs import pytree, static
from gapjax.operators._base import Operator
from gapjax.operators._shared import as_shape

TOLERANCE = 1e-5
"""The relative error that the kernel is designed for. It takes 6 taps along each axis."""

OVERSAMPLING = 2
"""The size of the finer grid over that of the image, along each axis."""

MOST_SPAN = 1.05
"""Of a trajectory along an axis, in periods. A measured one may overshoot the band a little."""


@pytree
class Nufft(Operator):
    """From an image of shape `grid` to M points. Each tuple has an entry for each axis."""

    cells: tuple[Array, ...]  # (M, taps): where each point reads the finer grid
    weights: tuple[Array, ...]  # (M, taps): the kernel there
    corrections: tuple[Array, ...]  # what each pixel is multiplied by, to undo the kernel
    grid: tuple[int, ...] = static()
    fine: tuple[int, ...] = static()
    # How the points were arranged. The default serves operators that were pickled without it.
    arranged: tuple[int, ...] | None = static(default=None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.cells[0].shape[-2], math.prod(self.grid)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64)

    @property
    def taps(self) -> int:
        """The number of terms in all the sums, which the memory of a product follows."""
        return self.shape[0] * math.prod(cells.shape[-1] for cells in self.cells)

    @jax.jit
    def matvec(self, x: Array) -> Array:
        image = x.reshape(self.grid) * self._correction(x)
        for axis, (size, fine) in enumerate(zip(self.grid, self.fine, strict=True)):
            padding = [(0, fine - size if other == axis else 0) for other in range(image.ndim)]
            image = jnp.fft.fft(jnp.roll(jnp.pad(image, padding), -(size // 2), axis), axis=axis)
        places, weights = self._stencil(x)
        near = image.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return (near * weights).sum(1)

    @jax.jit
    def rmatvec(self, y: Array) -> Array:
        places, weights = self._stencil(y)
        blank = jnp.zeros(math.prod(self.fine), jnp.promote_types(y.dtype, self.dtype))
        image = blank.at[places].add(
            y[:, None] * weights, mode="promise_in_bounds", wrap_negative_indices=False
        )
        image = image.reshape(self.fine)
        for axis, size in reversed(list(enumerate(self.grid))):
            image = jnp.fft.ifft(image, axis=axis, norm="forward")
            image = jax.lax.slice_in_dim(jnp.roll(image, size // 2, axis), 0, size, axis=axis)
        return (image * self._correction(y)).ravel()

    def _correction(self, like: Array) -> Array:
        return functools.reduce(jnp.multiply, jnp.ix_(*self.corrections)).astype(real_dtype(like))

    def _stencil(self, like: Array) -> tuple[Array, Array]:
        """For each point, a row of places in the flat finer grid and a row of their weights."""
        count = self.shape[0]
        places, weights = self.cells[0], self.weights[0]
        for fine, cells, more in zip(self.fine[1:], self.cells[1:], self.weights[1:], strict=True):
            places = (places[:, :, None] * fine + cells[:, None, :]).reshape(count, -1)
            weights = (weights[:, :, None] * more[:, None, :]).reshape(count, -1)
        return places, weights.astype(real_dtype(like))


def _nufftax() -> ModuleType:
    try:
        import nufftax.core
    except ImportError as error:
        raise ImportError(
            "Fourier samples off the grid need nufftax: pip install 'nufftax>=0.6.1', or install "
            "gapjax with its `nufft` extra"
        ) from error
    return nufftax.core


@functools.partial(jax.jit, static_argnames=("kernel", "size", "fine"))
def _along_axis(
    cell: Array, fraction: Array, kernel: Any, size: int, fine: int
) -> tuple[Array, Array, Array]:
    """The cells, weights and corrections for points at `cell + fraction` of the finer grid."""
    library, half = _nufftax(), kernel.nspread // 2
    steps = np.arange(1 - half, half + 1, dtype=np.int32)[None, :]
    edge = half - 1e-3  # the kernel is all but zero at its ends, where its slope is infinite
    distances = jnp.clip(steps.astype(fraction.dtype) - fraction[:, None], -edge, edge)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        weights = library.es_kernel(distances, kernel.beta, kernel.c)
        transform = library.kernel_fourier_series(
            fine, kernel.nspread, kernel.beta, kernel.c, fraction.dtype
        )
    corrections = size**-0.5 / abs(transform[abs(np.arange(size) - size // 2)])
    return (cell[:, None] + steps) % fine, weights, corrections


def nufft(points: Any, shape: Any) -> Operator:
    """The Fourier transform of a signal, image or volume at any frequencies.

    `(A @ x.ravel())[m]` is Σₙ x[n]·exp(−2πi·points[m]·(n − shape // 2)) / √x.size, to a relative
    error of 1e-4. It needs the nufftax package.

    Args:
        points: Shape (M, len(shape)), in cycles a pixel, so that the grid's own frequencies lie
            between −0.5 and 0.5. Column j belongs to axis j. Further leading axes, as in (spokes,
            samples, 2), are flattened. They are data: new ones need no new compilation.
        shape: The length of the signal, or the shape of the image or volume.
    """
    grid = as_shape(shape)
    points, arranged = _as_points(points, len(grid))
    kernel = _nufftax().compute_kernel_params(TOLERANCE, OVERSAMPLING)
    fine = tuple(scipy.fft.next_fast_len(OVERSAMPLING * max(n, kernel.nspread), True) for n in grid)
    axes = []
    for frequencies, size, length in zip(points.T, grid, fine, strict=True):
        cell = namespace(points).floor(frequencies * length)
        fraction = (frequencies * length - cell).astype(working_dtype(np.float64))
        axes.append(_along_axis(cell.astype(np.int32), fraction, kernel, size, length))
    cells, weights, corrections = zip(*axes, strict=True)
    return Nufft(cells, weights, corrections, grid, fine, arranged)


def _as_points(points: Any, ndim: int) -> tuple[Any, tuple[int, ...] | None]:
    """Real numbers of shape (M, ndim), with all the digits that they came with; and their axes."""
    points = as_array(points, "points", narrow=False)
    if ndim == 1 and points.ndim == 1:
        points = points[:, None]
    if points.ndim < 2 or points.shape[-1] != ndim or not points.size or jnp.iscomplexobj(points):
        raise ValueError(
            f"points must be real, of shape (M, {ndim}) with a column for each axis, but they are "
            f"{points.dtype} of shape {points.shape}. Of BART's (3, samples, spokes), pass "
            f"traj.real.T[..., :{ndim}] / shape"
        )
    arranged = points.shape[:-1] if points.ndim > 2 else None
    if is_traced(points):
        return points.reshape(-1, ndim).astype(working_dtype(points.dtype)), arranged
    points = np.asarray(points, np.float64).reshape(-1, ndim)
    if (largest := abs(points).max()) > 1:  # from 0 to 1 is as good as from −0.5 to 0.5
        raise ValueError(
            f"points must be in cycles a pixel, from -0.5 to 0.5, but they reach {largest:.3g}. "
            "Divide sigpy's or BART's coordinates by the image's shape, and radians by 2π"
        )
    if (span := np.ptp(points, axis=0).max()) > MOST_SPAN:
        raise ValueError(
            f"points must be in cycles a pixel, from -0.5 to 0.5, but they span {span:.3g} "
            "periods, and would wrap round. Halve those that run from -1 to 1"
        )
    return points, arranged
