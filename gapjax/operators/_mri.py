"""Multi-coil MRI: the SENSE model of Pruessmann, Weiger, Scheidegger and Boesiger (1999)."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gapjax.core.arrays import as_array, working_dtype
from gapjax.core.numerics import is_traced
from gapjax.core.structs import pytree, static
from gapjax.operators._base import Operator, Wrapper
from gapjax.operators._fourier import Fourier, fourier
from gapjax.operators._nufft import Nufft, nufft
from gapjax.operators._shared import as_mask, place

BART_COIL_AXIS = 3
"""BART stores coil maps as (x, y, z, coils, sets of maps), with a size of 1 for an unused axis."""

MOST_TAPS = 2**25
"""The most kernel taps in one batch of coils. Each takes 8 bytes, and a 3-D scan has many."""


@pytree
class Centred(Wrapper):
    """A Fourier transform that takes the middle pixel as its origin."""

    grid: tuple[int, ...] = static()

    def matvec(self, x: Array) -> Array:
        return self.inner.matvec(jnp.fft.ifftshift(x.reshape(self.grid)).ravel())

    def rmatvec(self, y: Array) -> Array:
        return jnp.fft.fftshift(self.inner.rmatvec(y).reshape(self.grid)).ravel()


@pytree
class Sense(Operator):
    """y[c] = encoding @ (coils[c] · x), for one coil c after another."""

    encoding: Operator  # from one flat image to its samples of k-space
    coils: Array  # a flat sensitivity map in each row

    @property
    def shape(self) -> tuple[int, int]:
        return self.coils.shape[-2] * self.encoding.shape[0], self.coils.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.encoding.dtype, self.coils.dtype)

    @jax.jit
    def matvec(self, x: Array) -> Array:
        return self._each_coil(self.encoding.matvec, self.coils * x[None, :]).ravel()

    @jax.jit
    def rmatvec(self, y: Array) -> Array:
        images = self._each_coil(self.encoding.rmatvec, y.reshape(len(self.coils), -1))
        return (self.coils.conj() * images).sum(0)

    @jax.jit
    def normal(self, weights: Array, x: Array) -> Array:
        """Aᴴ·diag(weights)·A·x. On the grid that is a convolution, which needs no centring."""
        if not isinstance(self.encoding, Centred):
            return self.rmatvec(weights * self.matvec(x))
        grid, rows = self.encoding.grid, cast(Fourier, self.encoding.inner).rows
        axes, coils = range(1, len(grid) + 1), self.coils.reshape(-1, *grid)
        on_grid = jax.vmap(lambda w: place(w, rows, x.size))(weights.reshape(len(coils), -1))
        kspace = jnp.fft.fftn(coils * x.reshape(1, *grid), axes=axes) * on_grid.reshape(coils.shape)
        return (coils.conj() * jnp.fft.ifftn(kspace, axes=axes)).sum(0).ravel()

    def _each_coil(self, product: Callable[[Array], Array], rows: Array) -> Array:
        """All coils in one batch; or one at a time, where a batch would take too much memory."""
        if isinstance(self.encoding, Nufft) and len(rows) * self.encoding.taps > MOST_TAPS:
            return jax.lax.map(product, rows)
        return jax.vmap(product)(rows)


def mri(sampling: Any, coils: Any) -> Operator:
    """An MRI scan with several coils, on the Cartesian grid or along any trajectory.

    Each coil weights the image by its sensitivity, and samples the unitary Fourier transform of
    the result. Both the image and k-space have their origin at `shape // 2`, as in sigpy, BART and
    fastMRI. y holds one coil after another: `kspace[:, mask]` for sigpy's (C, *shape), and `ksp.T`
    for BART's (1, samples, spokes, C).

    Args:
        sampling: A mask in the shape of the image, with frequency zero in its middle; or the points
            of a trajectory, as `nufft` takes them.
        coils: The sensitivity maps, of shape (C, *shape) as in sigpy. BART's (x, y, z, C) is
            recognised too, except beside a 3-D trajectory, where both layouts have four axes.
    """
    sampling = as_array(sampling, "sampling", narrow=False)
    coils = as_array(coils, "coils")
    encoding: Operator
    if sampling.dtype == bool or (not is_traced(sampling) and np.isin(sampling, (0, 1)).all()):
        mask = as_mask(sampling, "frequency")
        coils = _coils_first(coils, mask.ndim, mask.shape)
        encoding = Centred(fourier(mask, centered=True), mask.shape)
    elif sampling.ndim >= 2 and sampling.shape[-1] in (1, 2, 3):
        coils = _coils_first(coils, sampling.shape[-1], None)
        encoding = nufft(sampling, coils.shape[1:])
    else:
        raise ValueError(
            "sampling must be a mask of True and False, or points of shape (M, 2) or (M, 3), but "
            f"it is {sampling.dtype} of shape {sampling.shape}. Of BART's (3, samples, spokes), "
            "pass traj.real.T[..., :ndim] / shape"
        )
    return Sense(encoding, jnp.asarray(coils, working_dtype(coils.dtype)).reshape(len(coils), -1))


def _coils_first(coils: Any, ndim: int, grid: tuple[int, ...] | None) -> Any:
    """The maps as (C, *shape), for an image with `ndim` axes and, if a mask shows it, `grid`."""
    if coils.size and coils.ndim == ndim + 1 and grid in (None, coils.shape[1:]):
        return coils
    if coils.size and coils.ndim > BART_COIL_AXIS:
        space, (count, *sets) = coils.shape[:BART_COIL_AXIS], coils.shape[BART_COIL_AXIS:]
        used = tuple(size for size in space if size > 1 or ndim == len(space))
        if len(used) == ndim and grid in (None, used):
            if np.prod(sets) > 1:
                raise ValueError(
                    f"coils has shape {coils.shape}, which in BART's layout is several sets of "
                    "maps. Pass the first set, as `bart ecalib -m1` gives it"
                )
            return coils.reshape(-1, count).T.reshape(count, *used)
    wanted = ", ".join(map(str, grid or ("depth", "height", "width")[-ndim:]))
    raise ValueError(
        f"coils must have shape (C, {wanted}) to go with this sampling, or BART's (x, y, z, C), "
        f"but it has shape {coils.shape}. For one coil, pass np.ones((1, {wanted}))"
    )
