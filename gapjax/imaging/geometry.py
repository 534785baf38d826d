"""What the structure of a built-in operator says about its rows."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from gapjax.core.numerics import namespace, nonzero
from gapjax.imaging.view import View, kernel
from gapjax.operators._base import Operator, Product, Scaled
from gapjax.operators._convolution import Convolution
from gapjax.operators._fourier import Fourier
from gapjax.operators._mri import Centred, Sense
from gapjax.operators._nufft import Nufft
from gapjax.operators._radon import Radon
from gapjax.operators._sample import Diagonal, Sample
from gapjax.operators._stack import VStack

CROWDED = 1.5
"""Ours. A sample loses weight once its neighbourhood is this many times as dense as the average."""

SIGNIFICANCE = 5.0
"""Ours. Standard errors by which a frame's border must contradict the convolution's."""

SEAM = 10.0
"""Ours. A blurred frame's squared steps across a seam are not this many times those beside it."""

LIT = 0.2
"""Ours. A reading that gets less than this share of the kernel's light is too dim to compare."""


def frame(A: Operator) -> tuple[int, ...] | None:
    """The grid of the readings, if they are a blurred picture, volume or waveform."""
    if not isinstance(A, Convolution):
        return None
    return tuple(n for n in A.kept if n > 1) or None


def is_scan(A: Operator) -> bool:
    """Whether the readings are k-space, in the order in which a scanner took them."""
    return isinstance(A, Sense | Nufft)


def reading_shapes(A: Operator, grid: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The ways to arrange Ax that A's structure shows, for an x on this grid."""
    if isinstance(A, Radon):
        return [(A.shape[0] // A.directions.shape[-2], A.directions.shape[-2])]
    if isinstance(A, Convolution):
        return [A.kept]
    if isinstance(A, Nufft):
        return [A.arranged] if A.arranged else []
    if isinstance(A, Sense):
        each = [(A.encoding.shape[0],), *reading_shapes(A.encoding, grid)]
        return [(A.coils.shape[-2], *shape) for shape in each]
    if isinstance(A, Sample | Diagonal | Fourier | Centred) and A.shape[0] == math.prod(grid):
        return [grid]
    if isinstance(A, Product) and isinstance(A.left, Diagonal):
        return reading_shapes(A.right, grid)
    return reading_shapes(A.left, ()) if isinstance(A, Product) else []


def density_weights(A: Operator, weights: Array) -> Array:
    """Weights of at most 1 that even out a trajectory's samples of k-space; otherwise ones.

    Spokes and spirals crowd round frequency zero. Unweighted, those few frequencies would set the
    scale of A, and all the others would converge slowly. `weights`, (channels, rows), are the
    rows' own.
    """
    xp = namespace(weights)
    if isinstance(A, Nufft):
        return _thinned(A, weights.mean(0)) + 0 * weights
    if isinstance(A, Sense):
        by_coil = weights.reshape(-1, A.encoding.shape[0])
        return density_weights(A.encoding, by_coil).reshape(weights.shape)
    if isinstance(A, Product | Scaled):
        return density_weights(A.left if isinstance(A, Product) else A.inner, weights)
    if isinstance(A, VStack):
        parts = xp.split(weights, np.cumsum([block.shape[0] for block in A.blocks])[:-1], 1)
        return xp.concatenate(list(map(density_weights, A.blocks, parts)), 1)
    return xp.ones_like(weights)


@kernel
def _thinned(A: Nufft, weights: Array) -> Array:
    """The density is the weights spread on to the grid and read back (Jackson et al. 1991)."""
    places, taps = A._stencil(weights)
    spread = jnp.zeros(math.prod(A.fine), weights.dtype).at[places].add(weights[:, None] * taps)
    density = nonzero((spread[places] * taps).sum(1))
    average = weights.sum() / nonzero((weights / density).sum())  # over the area that is covered
    return jnp.minimum(CROWDED * average / density, 1)


def wrong_border(view: View, y: Array) -> Array:
    """The readings that a convolution gets wrong, because y was cut from a larger scene.

    mode="same" takes the scene to be dark outside the frame, and "circular" to repeat. If y shows
    otherwise, these are all the readings that see past the edge; else there are none.
    """
    A, xp = view.A, namespace(y)
    if not isinstance(A, Convolution) or A.kept != A.grid or A.kernel.size == 1:
        return xp.zeros(y.shape[-1], bool)
    is_circular = A.period == A.grid
    outside = np.zeros(A.kept, bool)
    for place, n, taps, start in zip(
        np.indices(A.kept, sparse=True), A.grid, A.kernel.shape, A.start, strict=True
    ):
        outside |= (place + start < taps - 1) | (place + start >= n)
    if outside.all():
        return xp.zeros(y.shape[-1], bool)
    picture = y.reshape(-1, *A.kept)
    known = xp.broadcast_to(view.used, y.shape).reshape(picture.shape)
    if is_circular:
        return _has_seam(picture, known, A.kernel.shape) & outside.ravel()
    light = view.readings(xp.ones(view.layout.working, y.dtype))[0, 0].reshape(A.kept)
    whole = light.ravel()[np.argmin(outside)]
    is_blur = abs(whole) > LIT * abs(xp.asarray(A.kernel)).sum()
    return outside.ravel() & is_blur & _does_not_fade(picture, known, light / nonzero(whole))


def bars(view: View, y: Array) -> Array:
    """The readings in bars that were put round a frame after it was blurred; or else none."""
    A, xp = view.A, namespace(y)
    if not isinstance(A, Convolution) or len(frame(A) or ()) < 2:
        return xp.zeros(y.shape[-1], bool)
    picture, found = y.reshape(-1, *A.kept), xp.zeros(A.kept, bool)
    for axis in np.flatnonzero(np.greater(A.kernel.shape, 1) & np.greater(A.kept, 2)).tolist():
        lines = xp.moveaxis(picture, axis + 1, 0).reshape(A.kept[axis], len(picture), -1)
        is_bar = _leading_bar(lines) | _leading_bar(lines[::-1])[::-1]
        found |= is_bar.reshape([-1 if other == axis else 1 for other in range(found.ndim)])
    return found.ravel() & view.used.any((0, 1))


def _leading_bar(lines: Array) -> Array:
    """The first lines, if they are of one level and end in a step that no blur has softened."""
    xp = namespace(lines)
    width = ((lines == lines[:1, :, :1]).all((1, 2))).argmin()
    steps = xp.pad(((lines[1:] - lines[:-1]) ** 2).mean((1, 2)), 1)
    beside = xp.maximum(steps[width + 1], xp.median(steps))
    return (xp.arange(len(lines)) < width) & (steps[width] > SEAM * beside) & (beside > 0)


def _does_not_fade(picture: Array, known: Array, light: Array) -> Array:
    """Regresses the steps in y on those that a dark outside would cause. The slope should be 1."""
    xp = namespace(picture)
    known, light = known & (light > LIT), light[None]
    found, expected = [], []
    for axis in range(1, picture.ndim):
        y, c, ok = (xp.moveaxis(a, axis, 0) for a in (picture, light, known))
        level = (y[1:] + y[:-1]) / nonzero(c[1:] + c[:-1])
        found.append((y[1:] - y[:-1]).ravel())
        expected.append((level * (c[1:] - c[:-1]) * (ok[1:] & ok[:-1])).ravel())
    steps, fading = xp.concatenate(found), xp.concatenate(expected)
    power = nonzero((fading**2).sum())
    slope = (steps * fading).sum() / power
    error = xp.sqrt((((steps - slope * fading) * fading) ** 2).sum()) / power
    return (slope < 1 / 2) & (1 - slope > SIGNIFICANCE * error) & fading.any()


def _has_seam(picture: Array, known: Array, taps: tuple[int, ...]) -> Array:
    """Whether y jumps from its last row to its first, which a periodic blur would have smoothed."""
    xp = namespace(picture)
    seams = []
    for axis in np.flatnonzero(np.greater(taps, 1)) + 1:
        y, ok = (xp.moveaxis(a, int(axis), 0) for a in (picture, known))
        squares = (y - xp.roll(y, 1, 0)) ** 2 * (ok & xp.roll(ok, 1, 0))
        beside = xp.maximum((squares[1] + squares[-1]).mean() / 2, squares[1:].mean())
        seams.append(squares[0].mean() > SEAM * beside)
    return xp.stack(seams).any()
