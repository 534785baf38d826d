"""The spectrum of a picture's noise, from its flattest blocks (Lebrun, Colom and Morel 2015).

Even those blocks hold some texture, which must not pass for noise. So the noise is white, at the
level of the finest detail, unless one of two signs shows that what lies above that is noise too:

- It is as strong in the next flattest blocks. Texture differs from place to place.
- It is level at low frequencies and falls steeply at high ones, as grain does. Texture follows a
  power law.
"""

import functools
import itertools

import numpy as np
from jax import Array

from gapjax.core.numerics import abs2, matmul, namespace, nonzero
from gapjax.imaging.blocks import TINY, Blocks, mean_of, ranks
from gapjax.imaging.grids import cosines, decorrelated

RINGS = (0, 0.19, 0.4, 0.64, 0.89)
"""Ours. The edges of four bands of frequency, where 1 is the highest along one axis."""

FLATTEST, MOST_FLATTEST, LEAST_BLOCKS = 0.15, 0.4, 40
"""Ours. The share of the blocks that is read; and the most, where that would be under so many."""

EVEN, UNEVEN = 1.15, 1.3
"""Ours. The power in the next flattest blocks over that in the flattest: surely noise; surely
not."""

TEXTURE_BEND, GRAIN_BEND = 1.1, 1.6
"""Ours. How much the exponent of the spectrum steepens from low to high frequencies: at most this
for texture such as grass and gravel, and at least this for the grain of a demosaicked picture."""

LOWEST_RISE = 0.35
"""Ours. The lowest band is mostly picture, so its noise is extrapolated: it rises above the next
band by this power of what that rises above the third, as a Gaussian spectrum does."""

LEAST_COLOUR, SIGNIFICANCE = 0.2, 3.0
"""Ours. The middle bands' log power must exceed the white level by this, and so many standard
errors."""

MOST_POWER = 0.25
"""Ours. Colour that would take more than this share of the picture's variance is the picture
itself."""

LINE_SLACK = 2.0
"""Ours. No band's noise is more than this many times what the whole spectrum has between its
lines."""

RANGE = 1e-4
"""Ours. No frequency or channel is taken to have less than this share of the strongest noise."""


def noise_spectrum(x: Array, blocks: Blocks, least: Array, expected: bool) -> Array:
    """The variance of each DCT coefficient of a block, (decorrelated channels, *block).

    `blocks` are those of x, and `least` is a floor on the white level. If the caller has `expected`
    colour, it needs neither sign.
    """
    xp, channels = namespace(x), x.shape[1]
    rings = _rings(blocks.radius)
    flattest, next_flattest, count = _flat_powers(blocks)
    white = mean_of(flattest, blocks.fine)[:, None]
    spectrum = white + 0 * flattest
    if rings.any(1).all():
        coloured = _coloured(x, blocks, rings, flattest, next_flattest, white, expected)
        rise = mean_of(xp.log((coloured + TINY) / (white + TINY)), rings[1] | rings[2])
        each = 2 * float(1 / blocks.fine.sum() + 1 / rings[1:3].sum())  # one block's variance
        error = xp.sqrt(each * blocks.apart / nonzero(count))
        is_coloured = rise > LEAST_COLOUR + SIGNIFICANCE * error
        variance = x.var(tuple(range(2, x.ndim))).mean()
        is_coloured &= expected | ((coloured - white).mean() < MOST_POWER * variance)
        spectrum = xp.where(is_coloured[:, None], coloured, spectrum)
    spectrum = spectrum * xp.maximum(least / nonzero(white.mean()), 1)
    return xp.maximum(spectrum, RANGE * spectrum.max()).reshape(channels, *blocks.size)


def _rings(radius: np.ndarray) -> np.ndarray:
    return np.stack([(a < radius) & (radius <= b) for a, b in itertools.pairwise(RINGS)])


def _flat_powers(blocks: Blocks) -> tuple[Array, Array, Array]:
    """The power at each frequency in the flattest blocks and in the next; and the first's number.

    A block chosen for the smallness of a coefficient would understate it. So the frequencies form a
    chequerboard, and the blocks for one colour are chosen by the other and by their neighbours.
    """
    xp, dtype = namespace(blocks.coefficients), blocks.coefficients.dtype
    power = (decorrelated(blocks.coefficients) ** 2).mean(0)
    is_odd = np.indices(blocks.size).sum(0).ravel() % 2 == 1
    emphasis = (blocks.radius > 0) / np.maximum(blocks.radius, RINGS[1])  # on where pictures lie
    odd, even = (matmul(power.sum(0), (emphasis * k).astype(dtype)) for k in (is_odd, ~is_odd))
    around, usable = blocks.around(odd + even), blocks.usable.sum(dtype=dtype)
    share = xp.clip(LEAST_BLOCKS / nonzero(usable), FLATTEST, MOST_FLATTEST)

    def chosen_by(other: Array) -> Array:
        rank = ranks(around + 2 * other, blocks.usable)
        sets = xp.stack([rank < share, (share <= rank) & (rank < 2.5 * share)]) & blocks.usable
        return mean_of(power.swapaxes(1, 2), sets)

    both = xp.where(is_odd[:, None], chosen_by(even), chosen_by(odd))
    return both[..., 0], both[..., 1], share * usable


def _coloured(
    x: Array,
    blocks: Blocks,
    rings: np.ndarray,
    flattest: Array,
    next_flattest: Array,
    white: Array,
    expected: bool,
) -> Array:
    """The flattest blocks' spectrum, as far as the two signs vouch for it."""
    xp, dtype = namespace(x), x.dtype
    bands = mean_of(flattest, rings) + TINY
    unevenness = xp.maximum(mean_of(next_flattest, rings) / bands, 1)
    evenness = xp.clip((UNEVEN - unevenness[:, 1:2]) / (UNEVEN - EVEN), float(expected), 1)
    centres = np.log(mean_of(blocks.radius, rings)).astype(dtype)
    exponents = -xp.diff(xp.log(bands)) / np.diff(centres)
    bend = exponents[:, 1:].max(1, keepdims=True) - exponents[:, :1]
    graininess = xp.clip((bend - TEXTURE_BEND) / (GRAIN_BEND - TEXTURE_BEND), 0, 1)
    graininess *= x.ndim > 3  # a sound's own spectrum often has that shape

    noise = xp.minimum(bands, LINE_SLACK * _between_lines(x))
    rise = xp.maximum(noise[:, 1:2] / noise[:, 2:3], 1) ** (1 if expected else LOWEST_RISE)
    noise = xp.concatenate([xp.minimum(noise[:, :1], rise * noise[:, 1:2]), noise[:, 1:]], 1)

    logs = xp.log(xp.where(blocks.radius == 0, bands[:, :1], flattest) + TINY)
    members = rings | (blocks.radius == 0) & (np.arange(len(rings)) == 0)[:, None]
    logs = logs + matmul(xp.log(noise / bands), members.astype(dtype))
    smoothed = xp.exp(matmul(logs, _smoother(blocks.size).astype(dtype)))
    trust = xp.maximum(evenness, graininess)
    return white * xp.maximum(smoothed / (white + TINY), 1) ** trust


def _smoother(size: tuple[int, ...]) -> np.ndarray:
    """Averages each frequency with its neighbours, by [⅛, ¾, ⅛] along each axis."""
    along = [cosines(n).T * (3 + np.cos(np.pi * np.arange(n) / n)) / 4 @ cosines(n) for n in size]
    return functools.reduce(np.kron, along)


def _between_lines(x: Array) -> Array:
    """The periodogram's geometric mean in each ring, which tones and patterns hardly raise."""
    xp, grid, axes = namespace(x), x.shape[2:], tuple(range(2, x.ndim))
    window = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in grid])
    window = (window / np.linalg.norm(window)).astype(x.dtype)
    x = decorrelated(x - x.mean(axes, keepdims=True))
    logs = xp.log(abs2(xp.fft.rfftn(x * window, axes=axes)) + TINY).mean(0)
    along = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    radius = 2 * np.sqrt(sum(f**2 for f in np.ix_(*along))).ravel()
    return xp.exp(mean_of(logs.reshape(len(logs), -1), _rings(radius)) + np.euler_gamma)
