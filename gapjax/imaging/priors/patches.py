"""Photographs and waveforms: every small patch is nearly sparse in the DCT (Yu and Sapiro 2011)."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gapjax.core.numerics import matmul, namespace
from gapjax.core.structs import pytree
from gapjax.imaging.grids import block_cosines, decorrelated, resampled, spread_offsets
from gapjax.imaging.view import kernel

SIDES = {1: (64, 16), 2: (8, 4), 3: (4,)}
"""Ours. Of the patches, by the number of axes. The large suit texture, and the small suit edges."""

THRESHOLD, STEEPNESS = 3.0, 4
"""Published (Yu and Sapiro 2011); the steepness is ours. In the first pass a coefficient of this
many σ is half switched on, and so abruptly."""

SURELY_ON = 1e3
"""Fixed. A power this far past the threshold counts as infinite, so that its odds do not
overflow."""

WIENER_NOISE = 2.0
"""Ours. The second pass takes σ² this many times over, since noise that passed the first looks
real."""

SIZE_POWER, SPARSITY_POWER = 0.6, 0.9
"""Ours. A patch's weight is its size to the first power, over the atoms that are on to the
second."""

TILINGS = 4
"""Ours. Of the ways to tile the grid, each pass takes this many, and the next call takes others."""


class _Pass(NamedTuple):
    both: Array  # r and the pilot, each with a mirrored margin
    grid: tuple[int, ...]
    margins: tuple[int, ...]  # before the grid
    is_wiener: Array


@pytree
class Patches:
    """Value × detector on the DCT c of each patch, and a weighted mean of the patches:

        ĉ = γ·c,    γ = odds / (1 + odds)

    The first pass has odds (c/3σ)⁸, nearly a hard threshold. The second has odds p²/2σ², a Wiener
    filter whose pilot p is the first's answer. Real and imaginary parts share a detector. The
    state counts the calls.
    """

    spectrum: Array | None = None  # of coloured noise, over σ²: (channels, *block)

    def start(self, x: Array) -> Array:
        return namespace(x).zeros((), np.int32)

    @kernel
    def denoise(self, state: Array, variance: Array, r: Array) -> tuple[Array, Array]:
        grid, sides = r.shape[2:], SIDES[r.ndim - 2]
        margins = tuple(min(max(sides), n) for n in grid)
        widths = [(0, 0)] * 2 + [(margin, 2 * margin) for margin in margins]
        inside = tuple(slice(low, low + n) for (low, _), n in zip(widths, r.shape, strict=True))
        r = decorrelated(r)
        padded = jnp.pad(r, widths, "symmetric")

        def one_pass(index: Array, pilot: Array) -> Array:
            both = jnp.stack([padded, jnp.pad(pilot, widths, "symmetric")])
            current = _Pass(both, grid, margins, is_wiener=index == 1)
            sums = jnp.zeros_like(padded), jnp.zeros_like(padded[:1, :1])
            first = (2 * state + index.astype(np.int32)) * TILINGS
            for side in sides:
                size = tuple(min(side, n) for n in grid)
                noise = variance
                if self.spectrum is not None:
                    noise = variance * resampled(self.spectrum, size).reshape(r.shape[1], 1, -1)
                add = functools.partial(_add_tiling, current, size, noise, first)
                sums = lax.fori_loop(0, TILINGS, add, sums)
            return sums[0][inside] / sums[1][inside]

        return decorrelated(lax.fori_loop(0, 2, one_pass, r), undo=True), state + 1


def _shrunk(value: Array, pilot: Array, noise: Array, is_wiener: Array) -> tuple[Array, Array]:
    """Coefficients (parts, channels, patches, atoms) times detectors; and the patches' weights."""
    atoms = value.shape[-1]
    power = sum(pilot**2) / (len(pilot) ** 0.5 * noise)
    hard = jnp.minimum(power / THRESHOLD**2, SURELY_ON) ** STEEPNESS
    odds = jnp.where(is_wiener, power / WIENER_NOISE, hard)
    detector = jnp.where(np.arange(atoms) == 0, 1, 1 - 1 / (1 + odds))  # the mean is always on
    atoms_on = matmul(sum(detector**2), np.ones((atoms, 1), value.dtype)) / len(detector)
    return value * detector, atoms**SIZE_POWER / atoms_on**SPARSITY_POWER


def _add_tiling(
    current: _Pass,
    size: tuple[int, ...],
    noise: Array,
    first: Array,
    index: Array,
    sums: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Adds the weighted patches of tiling `first + index`, and their weights, to the sums."""
    both, atoms = current.both, block_cosines(size).astype(current.both.dtype)
    counts = [-(-(n + side - 1) // side) for n, side in zip(current.grid, size, strict=True)]
    window = tuple(np.multiply(counts, size).tolist())
    offsets = spread_offsets(first + index, size)
    corner = [margin - offset for margin, offset in zip(current.margins, offsets, strict=True)]
    origin = 0 * corner[0]
    # A window reshaped to `split` and transposed to `order` has a patch in its last axes.
    split = np.stack([counts, size], 1).ravel().tolist()
    order = [0, *range(1, len(split), 2), *range(2, len(split) + 1, 2)]

    def added(total: Array, patches: Array) -> Array:
        image = patches.reshape(-1, *counts, *size).transpose(np.argsort(order))
        image = image.reshape(*total.shape[:2], *window)
        image += lax.dynamic_slice(total, [origin] * 2 + corner, image.shape)
        return lax.dynamic_update_slice(total, image, [origin] * 2 + corner)

    tiles = lax.dynamic_slice(both, [origin] * 3 + corner, both.shape[:3] + window)
    tiles = tiles.reshape(-1, *split).transpose(order).reshape(-1, len(atoms))
    value, pilot = matmul(tiles, atoms.T).reshape(*both.shape[:3], -1, len(atoms))
    shrunk, weight = _shrunk(value, pilot, noise, current.is_wiener)
    patches = matmul((shrunk * weight).reshape(-1, len(atoms)), atoms)
    return added(sums[0], patches), added(sums[1], jnp.broadcast_to(weight, value.shape[2:]))
