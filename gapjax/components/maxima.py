"""One component at each maximum of y that stands clear of the noise.

y is smoothed by Gaussians of a ladder of widths. A maximum is clear at the first width at which it
rises above the next broader curve by more than noise would: the difference of Gaussians of blob
detection (Lindeberg 1998). That difference is blind to a background that is much broader.
"""

import math
from typing import Any

import numpy as np
import scipy.fft
from jax import Array

from gapjax.atoms._parameter import Role
from gapjax.components import grid, spectrum
from gapjax.components.model import Model
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.core import loops
from gapjax.core.numerics import abs2, energy, is_complex, namespace, nonzero, put
from gapjax.noise._coloured import Coloured

FINEST = 0.6
"""In readings: the standard deviation of the first Gaussian."""

RATIO = 1.6
"""Between one width and the next (Marr and Hildreth 1980)."""

BROADEST = 1 / 16
"""As a share of the shortest side."""

CLEAR = 5.0
"""Standard deviations of the noise."""

HALF_WAVES = 8.0
"""That a smooth background follows here, so that a line on its slope is still a maximum."""

DIPS = 0.4
"""y has dips if the cubes of its rises lean this far below 0. A lone dip gives about 0.75."""

MOST = 512
"""Maxima that are considered, counting each once at every width."""

FULL_WIDTH = math.sqrt(8 * math.log(2))
"""Of a Gaussian, in standard deviations."""


def at_maxima(problem: Problem, noise: Noise, kind: int, like: Model) -> Model:
    """The strongest first. If y has dips rather than peaks, they are at its minima."""
    xp, layout, family = namespace(problem.y), problem.layout, problem.layout.family(kind)
    shape, axis = family._shape, family._axis
    order = np.arange(math.prod(shape)) if axis is None else xp.argsort(axis.offsets)
    scales = FINEST * RATIO ** np.arange(
        max(math.log(BROADEST * min(shape) / FINEST, RATIO), 1) + 1
    )
    y, weights = _levelled(problem, noise)[order], noise.whitening.gains[order] ** 2
    curves, rises, errors = _scale_space(y.reshape(shape), weights.reshape(shape), scales)
    if not problem.positive:
        cubes = (rises / errors)[: len(rises) // 2 + 1] ** 3
        sign = xp.where(cubes.sum() < -DIPS * abs(cubes).sum(), -1, 1)
        curves, rises = sign * curves, sign * rises
    clarity = (rises / errors).reshape(len(rises), -1)
    if isinstance(problem.nuisance.noise, Coloured):  # the noise at each width is its own
        clarity = clarity / nonzero(1.48 * xp.median(abs(clarity), 1, keepdims=True))
    else:
        white = (y * weights**0.5)[None]
        variance = spectrum.white_share(white, shape) * energy(white) / noise.whitening.count
        clarity = clarity / xp.sqrt(xp.maximum(variance, noise.floor))
    is_top = xp.stack([grid.at_peaks(curve - curve.min()).ravel() > 0 for curve in curves])
    is_found = is_top & (clarity > CLEAR) & (weights > 0)
    rises = rises.reshape(len(rises), -1)
    # The finest widths come first, so that each maximum is taken where it is first seen.
    rank = is_found * (np.arange(len(rises), 0, -1)[:, None] + rises / nonzero(2 * rises.max()))
    cells = grid.highest(rank, max(loops.room(is_found.sum(), MOST), 1))
    level, reading = cells // y.size, cells % y.size
    points = xp.stack(xp.unravel_index(reading, shape), 1)
    apart = ((points[:, None] - points) ** 2).sum(-1) ** 0.5
    # A blob's rise is greatest at about its own width.
    is_falling = xp.diff(rises[:, reading], axis=0, append=-np.inf) < 0
    own = xp.asarray(scales)[(is_falling & (np.arange(len(rises))[:, None] >= level)).argmax(0)]
    on, reach = is_found.ravel()[cells], xp.maximum(2 * xp.asarray(scales)[level], own / 2)
    on &= ~(on & (apart < reach[:, None]) & np.tri(len(on), k=-1, dtype=bool)).any(1)
    nearest = xp.where(on & (apart > 0), apart, np.inf).min(1)
    widths = xp.minimum(FULL_WIDTH * own, 0.7 * nearest)

    places = list(points.T) if axis is None else [xp.asarray(axis.offsets)[order[reading]]]
    u, shared = xp.full((len(on), len(layout.own)), 0.5), like.shared
    roles = [q for q in family._parameters if q.role is Role.PLACE][: len(places)]
    roles += [q for q in family._parameters if q.role is Role.SCALE][:1]
    for q, values in zip(roles, [*places, widths * (axis.step if axis else 1)], strict=True):
        if q.role is Role.PLACE:
            on &= (q.low <= values) & (values <= q.high) | (not q.is_free)
        place = q.place(xp.clip(values, q.low, q.high)) if q.is_free else None
        if q in layout.own:
            u = put(u, (slice(None), layout.own.index(q)), place)
        elif q in layout.shared:
            middle = xp.nan_to_num(xp.nanmedian(xp.where(on | ~on.any(), place, np.nan)))
            shared = put(shared, layout.shared.index(q), middle)
    found = problem.components(u, kind, on, like._replace(shared=shared))
    return found.taken(xp.argsort(-rises[:, reading].max(0)))


def _levelled(problem: Problem, noise: Noise) -> Array:
    """(M,): y less its background; or the size of that, for snapshots and complex readings."""
    whitening = noise.whitening.loosened(HALF_WAVES**4)
    y = (problem.y - whitening.background(problem.y)) * whitening.kept
    return abs2(y).mean(0) ** 0.5 if len(y) > 1 or is_complex(y) else y[0]


def _scale_space(y: Array, weights: Array, scales: np.ndarray) -> tuple[Array, Array, Array]:
    """The weighted means of y under each Gaussian; their rises over the next; and their errors."""
    xp, axes = namespace(y), range(-y.ndim, 0)
    padded = [scipy.fft.next_fast_len(n + int(5 * scales[-1]) + 1, real=True) for n in y.shape]
    lags = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in padded))
    squares = sum(lag**2 for lag in lags)
    spectra = xp.fft.rfftn(xp.stack([weights * y, weights]), padded, axes=axes)

    def summed(scale: Any) -> Array:
        kernel = xp.fft.rfftn(xp.exp(-xp.asarray(squares, y.dtype) / (2 * scale**2)))
        sums = xp.fft.irfftn(spectra * kernel, padded, axes=axes)
        return sums[(slice(None), *map(slice, y.shape))]

    sums = xp.stack([summed(float(scale)) for scale in scales])
    totals = xp.maximum(sums[:, 1], 1e-4 * sums[:, 1].max(tuple(axes), keepdims=True))
    curves = sums[:, 0] / totals
    # The squared norm of the difference of two Gaussians, the first of which has a height of 1.
    overlap = 2 ** (-y.ndim / 2) * (1 + RATIO**-y.ndim) - 2 * (1 + RATIO**2) ** (-y.ndim / 2)
    return curves[:-1], curves[:-1] - curves[1:], xp.sqrt(overlap / totals[:-1])
