"""Follows known components through a series.

The rows are fitted in blocks, outward from a row where the components are known. Each block starts
from where the lines lay in the one before, moved on by their drift. That is also the centre of its
prior. A line that the blocks do not show soon comes to rest.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gapjax.components.result import Components
from gapjax.core.numerics import nonzero
from gapjax.operators._compiled import jit
from gapjax.series.layout import Layout, Lines
from gapjax.series.readings import Series
from gapjax.series.report import reported
from gapjax.series.rows import Prior, RowFits, RowNoise, chosen, fit_rows

BLOCKS = 48
"""If the memory allows. A line may drift by about its width from one block to the next."""

BLOCK_ENTRIES = 2**22
"""The most in the Jacobian of one block."""

LEAST_SPREAD = 0.25
"""Of the prior, in radians through which the atom turns; for a peak, 0.15 of its width. A line ten
times its standard error is then 85% free to move, and one that is absent stays in place."""

SCATTER_SHARE = 4.0
"""The prior's variance grows by this many times the squared moves that were seen before."""

MEMORY = 0.8
"""The share of a line's drift from block to block that is kept, beside its latest move."""

SIGMAS = 5.0
"""By which the rows of a block must show a line, for it to be followed."""

POOR = 1.5
"""A row whose residual is this many times the usual one is tried from other starts."""


class Model(NamedTuple):
    """The components, and where they are known to be."""

    layout: Layout
    lines: Lines  # in u
    low: Lines
    high: Lines
    row: int
    shape_error: float = 0.0


class Tracks(NamedTuple):
    found: Components
    u: np.ndarray  # (R, n)
    c: np.ndarray
    centres: np.ndarray  # (R, n): of each row's prior, once it had been moved to the row's block
    scores: np.ndarray  # (R, len(c)): c over its standard error
    kept: np.ndarray  # (R, M): the readings that were fitted
    is_valid: np.ndarray


_compiled = jit(fit_rows)


def block_size(series: Series, layout: Layout, noise: RowNoise) -> int:
    rows, readings = series.Y.shape
    vectors = layout.size + layout.owners.shape[1] + noise.basis.shape[1] + 1
    return max(min(-(-rows // BLOCKS), BLOCK_ENTRIES // (vectors * readings)), 1)


def tracked(
    series: Series, model: Model, noise: RowNoise, progress: Callable[[int], Any]
) -> Tracks:
    """`progress` is told how many more rows have been fitted."""
    layout, count = model.layout, len(series.Y)
    size, fit = block_size(series, layout, noise), _fitter(series, layout, noise)
    seed, low, high = (layout.packed(each) for each in (model.lines, model.low, model.high))
    seed = np.clip(seed, low, high)
    first = min(model.row, count - 1) // size * size
    whole = None
    for starts in (range(first, count, size), range(first - size, -1, -size)):
        centre, drift, scatter, usual = seed, 0 * seed, 0 * seed, np.inf
        for start in starts:
            # The last block is filled up, so that one compiled function serves all.
            index = np.minimum(np.arange(start, start + size), count - 1)
            y, weights, is_valid = series.rows(index)
            centre = np.clip(centre + drift, low, high)
            least = (LEAST_SPREAD / layout.turning(centre)) ** 2
            prior = Prior(centre, 1 / (least + SCATTER_SHARE * scatter), low, high)
            data = y, weights, np.where(is_valid, series.noise_std[index], 0), prior
            fits = _best_fits(fit, data, seed, usual)
            is_valid &= np.isfinite(fits.root).all((1, 2)) & (fits.freedom >= 1)
            errors = np.linalg.norm(fits.root, axis=2)
            scores = np.where(is_valid[:, None], fits.c / nonzero(errors[:, len(seed) :]), 0)
            is_new = is_valid & (np.arange(start, start + size) < count)
            if is_new.any():
                centre, squares = _moved(
                    layout, prior, fits.u[is_new], errors[is_new], scores[is_new]
                )
                drift = MEMORY * drift + (1 - MEMORY) * (
                    centre - prior.centre + drift * (squares > 0)
                )
                scatter = np.where(squares > 0, (scatter + squares) / 2, scatter)
                usual = np.median(fits.noise_std[is_new])
            found = reported(series, layout, model.shape_error, fits, y, scores, is_valid, index)
            centres = np.broadcast_to(centre, fits.u.shape)
            block = Tracks(found, fits.u, fits.c, centres, scores, fits.weights > 0, is_valid)
            whole = _stored(whole, block, index, count)
            progress(min(size, count - start))
    assert whole is not None
    return whole


def _fitter(series: Series, layout: Layout, noise: RowNoise) -> Callable[..., RowFits]:
    if series.device is None:
        return lambda *data: fit_rows(layout, noise, *data)
    families = tuple(family._prepared(jax.numpy) for family in layout.families)
    shared = jax.device_put((dataclasses.replace(layout, families=families), noise), series.device)

    def fit(*data: Any) -> RowFits:
        fits = jax.device_get(_compiled(*shared, *jax.device_put(data, series.device)))
        return jax.tree.map(lambda a: a if a.dtype == bool else a * np.float64(1), fits)

    return fit


def _best_fits(
    fit: Callable[..., RowFits], data: tuple[Any, ...], seed: Any, usual: Any
) -> RowFits:
    """A row that fits poorly, as on a map that is not smooth, is tried again.

    It starts from where the lines were first known, and from the two most unusual good rows.
    """
    rows, prior = len(data[0]), data[-1]
    fits = fit(*data, np.tile(prior.centre, (rows, 1)))
    is_good = fits.noise_std <= POOR * min(usual, np.quantile(fits.noise_std, 0.25))
    if is_good.all() or not len(seed):
        return fits
    starts, moves = [seed] if (seed != prior.centre).any() else [], fits.u[is_good] - prior.centre
    if len(moves) > 1:
        along = moves @ (prior.precision * moves[(moves**2 @ prior.precision).argmax()])
        starts += list(fits.u[is_good][[along.argmin(), along.argmax()]])
    for start in starts:
        other = fit(*data, np.where(is_good[:, None], fits.u, start))
        is_better = ~is_good & (other.noise_std * POOR**0.5 < fits.noise_std)
        fits = RowFits(*(chosen(is_better, *pair) for pair in zip(other, fits, strict=True)))
    return fits


def is_shown(layout: Layout, scores: np.ndarray) -> np.ndarray:
    """Whether these rows together show each component, whatever the signs of its amplitudes."""
    freedom = len(scores) * layout.owners.sum(1)
    chi_square = layout.owners @ (scores**2).sum(0)
    return chi_square**0.5 - freedom**0.5 > SIGMAS / 2**0.5  # the root of χ² is nearly normal


def _moved(
    layout: Layout, prior: Prior, u: np.ndarray, errors: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest centre of these rows' prior, by one Newton step; and their squared moves."""
    is_seen, shown = np.zeros(u.shape[1] + 1, bool), iter(is_shown(layout, scores))
    for slots in layout.slots:
        for own in slots:
            is_seen[own] |= next(shown)
    told = np.clip(1 - errors[:, : u.shape[1]] ** 2 * prior.precision, 0, 1)  # by the row itself
    moves, weight = (u - prior.centre) * is_seen[:-1], np.maximum(told.sum(0), 1)
    centre = np.clip(prior.centre + moves.sum(0) / weight, prior.low, prior.high)
    return centre, (moves**2).sum(0) / weight


def _stored(whole: Tracks | None, block: Tracks, index: np.ndarray, count: int) -> Tracks:
    if whole is None:
        whole = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), block)
    for field, part in zip(jax.tree.leaves(whole), jax.tree.leaves(block), strict=True):
        field[index] = part
    return whole
