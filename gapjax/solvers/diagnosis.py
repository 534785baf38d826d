"""Signs, in an estimate and its residual, that the data need an option which was not given.

Each test is strict enough that an ordinary problem does not pass it. None of them changes the
answer or its status: they only add a sentence to the message. They run on NumPy after the solve,
and not under a trace, where they would add about a tenth to the time that `solve` takes to compile.

Arrays here have a first axis over problems. Readings and x then have one over the signals that
share a support.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gapjax.core.arrays import is_in_memory
from gapjax.core.hints import Hint
from gapjax.core.numerics import abs2, is_complex, is_traced, nonzero
from gapjax.core.solution import Solution, Status, updated
from gapjax.inference.request import Request
from gapjax.operators._base import Matrix, Operator
from gapjax.operators._compiled import jit
from gapjax.operators._host import Eager, calls_python
from gapjax.solvers.rows import Rows
from gapjax.whitening.colour import delayed

SIGNIFICANCE = 4.5
"""In standard errors. Noise passes it a few times in a million."""

QUIETEST = 100
"""In rounding units. A smaller residual is what the arithmetic left, and is not examined."""

CORRELATION = 0.3
"""Between neighbouring residuals. Undoing less than this would gain under half a decibel."""

VARIANCE_RATIO = 3
"""Between the residuals of the bright readings and of the dim ones."""

FEWEST = 12
"""Readings in a group whose variance is compared, or atoms in a baseline."""

PROMINENCE = 6
"""In medians of |x|, which is four standard deviations if most of x is noise."""

NEIGHBOURLY = 0.5
"""The cosine at which atoms in adjacent columns are taken for one shape in two places."""

SMOOTH_GROWTH = 3.5
"""Near the 4 by which a square grows when the distance doubles; a linear growth gives 2."""

BASELINE_DENSITY = 0.04
"""Atoms per reading. Even broad atoms need this many to trace a line within the noise."""

BASELINE_HEIGHT = 0.5
"""A baseline keeps nearly all of the fit above this share of its mean. Overlapping atoms alone dip
lower, unless they are so many that the share is reduced by their density."""

NEARLY_ALL = 0.95

SPARSE = 0.125
"""Below this share of atoms in use, few are adjacent by chance, and the fit shapes no residual."""

PAIRED = 0.6
"""The share of x on adjacent atoms, past which bursts and chance no longer account for them."""


class Fits(NamedTuple):
    """What the tests examine. Readings are in units of each problem's largest."""

    x: Any
    support: Any
    kept: Any  # the readings whose weight is not 0
    y: Any
    atoms: Any  # Ax
    mean: Any  # Ax + background
    residual: Any  # weighted
    noise: Any  # the residual, with what the atoms seem to have taken up of the noise
    are_shifts: Any  # neighbouring columns are one shape in two places
    are_smooth_shifts: Any  # and the shape between them is nearly a mixture of the two


def diagnosed(request: Request, found: Solution) -> Solution:
    """The solution with its `hints`, unless it is traced, exact or worthless."""
    if is_traced(found) or np.asarray(found.verified):
        return found
    if _needs_jax(request.A) and is_traced(jax.numpy.zeros(())):
        return found
    y = np.asarray(request.y)[None]
    rows = Rows(A=None, y=y, noise_std=None, weights=None)
    if _are_unremarkable(request, rows, np.asarray(found.x)[None], np.asarray(found.background))[0]:
        return found
    answer = jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)
    if not _is_estimate(answer)[0]:
        return found
    hints = _hints(request, _fits(request, rows, answer))[0]
    return updated(found, hints=jax.device_put(hints) if isinstance(found.x, jax.Array) else hints)


def all_diagnosed(shared: Request, rows: Rows, found: Solution, chunk_size: int) -> Solution:
    """`diagnosed`, for a batch whose rows and solutions are NumPy arrays."""
    hints, is_examined = np.zeros(len(rows.y), np.int32), _is_estimate(found)
    if is_examined.any():
        is_examined &= ~_are_unremarkable(shared, rows, found.x, found.background)
    estimates = np.flatnonzero(is_examined)
    size = min(chunk_size, len(rows.y))  # of every chunk, so that an operator is compiled once
    for start in range(0, estimates.size, size):
        chosen = np.resize(estimates[start : start + size], size)
        own_rows, own = jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], (rows, found))
        hints[chosen] = _hints(shared, _fits(shared, own_rows, own))
    return updated(found, hints=hints)


def _is_estimate(found: Solution) -> Any:
    return ~found.verified & ~np.isin(found.status, (Status.DIVERGED, Status.INVALID_INPUT))


def _are_unremarkable(shared: Request, rows: Rows, x: Any, background: Any) -> Any:
    """Which problems need no tests, which take longer than the solve of an ordinary one.

    Every hint needs shifted atoms, readings that could be counts, or a residual with a significant
    mean or correlation. Only a matrix in memory is so quickly looked at.
    """
    is_plain = rows.share_A and shared.weights is None and x.ndim == 2
    if not (is_plain and isinstance(shared.A, Matrix) and is_in_memory(shared.A.entries)):
        return np.zeros(len(x), bool)
    A, y, largest = np.asarray(shared.A.entries), rows.y, abs(x).argmax(1)
    beside = (largest + np.where(2 * largest < x.shape[1], 1, -1)) % x.shape[1]
    e = y - background - np.vecdot(x.conj()[:, None], A)  # `@` would wake threads that slow XLA
    vectors = np.array([A.T[largest], A.T[beside], e], np.result_type(e, float))
    atom, neighbour, e = vectors / np.vecdot(vectors, vectors)[..., None] ** 0.5
    scores = np.maximum(abs(e.sum(1)), abs(np.vecdot(e[:, :-1], e[:, 1:])) * (len(A) + 2) ** 0.5)
    are_signed = is_complex(y) | (y.real.min(1) < 0)
    return are_signed & (scores < SIGNIFICANCE) & (abs(np.vecdot(atom, neighbour)) < NEIGHBOURLY)


def _hints(request: Request, fits: Fits) -> Any:
    """A baseline, and then uneven noise, would mislead the tests that follow them."""
    baseline = fits.are_shifts & _traces_a_baseline(fits)
    counts = coloured = off_grid = np.zeros_like(baseline)
    if request.noise is None:  # these tests assume white, even noise that outweighs rounding
        is_noisy = abs2(fits.noise).mean((1, 2)) > (QUIETEST * request.rounding) ** 2
        baseline |= is_noisy & _is_offset(fits)
        counts = is_noisy & _grows_with_the_fit(fits)
        coloured = is_noisy & ~counts & _is_coloured(fits)
    baseline &= request.background is None or not request.background.is_smooth
    if request.block_size == 0 and request.correlation is None:  # or runs of atoms are expected
        off_grid = fits.are_smooth_shifts & _comes_in_pairs(fits)
    others = counts * Hint.COUNTS + coloured * Hint.COLOURED + off_grid * Hint.OFF_GRID
    return np.where(baseline, Hint.BASELINE.value, others).astype(np.int32)


def _fits(shared: Request, rows: Rows, found: Solution) -> Fits:
    count, (readings, columns) = len(rows.y), shared.A.shape
    x = np.reshape(found.x, (count, -1, columns))
    y, background = (np.reshape(a, (count, -1, readings)) for a in (rows.y, found.background))
    weights = shared.weights if rows.weights is None else rows.weights
    weights = np.broadcast_to(1.0 if weights is None else np.asarray(weights), (count, readings))
    gains = np.sqrt(weights / weights.max(1, keepdims=True))[:, None]

    sizes, signals = abs(x).sum(1), x.shape[1]
    is_prominent = sizes > PROMINENCE * np.median(sizes, 1, keepdims=True)
    vectors = np.concatenate([x, x * ~is_prominent[:, None], _beside(sizes)], 1).astype(y.dtype)
    products = _products(shared.A, vectors) if rows.A is None else vectors @ rows.A.swapaxes(1, 2)
    atoms, minor, neighbours = np.split(products, [signals, 2 * signals], 1)
    are_shifts, are_smooth = _shifts(neighbours)

    unit = nonzero(abs(y).max((1, 2), keepdims=True).astype(float))
    y, atoms, background, minor = (a / unit for a in (y, atoms, background, minor))
    residual = (y - atoms - background) * gains
    # Shifted atoms can follow noise that is not white, with small values all along x. Where some
    # atoms stand out from such values, the others count as noise.
    noise = residual + minor * gains * (are_shifts & is_prominent.any(1))[:, None, None]
    mean = atoms + background
    return Fits(
        x, found.support, weights > 0, y, atoms, mean, residual, noise, are_shifts, are_smooth
    )


def _needs_jax(A: Operator) -> bool:
    return not (isinstance(A.entries, np.ndarray) if isinstance(A, Matrix) else calls_python(A))


_compiled_products = jit(lambda A, x: A._apply(x))


def _products(A: Operator, x: Any) -> np.ndarray:
    """Ax along the last axis, wherever A is at home."""
    flat = x.reshape(-1, x.shape[-1])
    if _needs_jax(A):
        products = _compiled_products(A, flat)
    else:
        products = (A if isinstance(A, Matrix) else Eager(A))._apply(flat)
    return np.asarray(products).reshape(*x.shape[:-1], -1)


def _beside(sizes: Any) -> Any:
    """Unit vectors for the largest atom, the next two towards the middle of A, and a far one."""
    columns, largest = sizes.shape[1], sizes.argmax(1, keepdims=True)
    places = largest + np.array([0, 1, 2, columns // 2]) * np.where(2 * largest < columns, 1, -1)
    return np.arange(columns) == places[..., None]


def _shifts(atoms: Any) -> tuple[Any, Any]:
    """`are_shifts` and `are_smooth_shifts`, from the four columns of `_beside`.

    Minus the log cosine of two columns grows as the square of their distance in a smooth family,
    and only linearly for steps, sharp onsets and autoregressive features.
    """
    atoms = atoms / nonzero(abs(atoms).max(2, keepdims=True))
    atoms = atoms / nonzero(np.linalg.norm(atoms, axis=2, keepdims=True))
    first, second, far = abs((atoms[:, 1:] * atoms[:, :1].conj()).sum(2)).T
    are_shifts = (first > NEIGHBOURLY) & (1 - far > 2 * (1 - first))
    return are_shifts, are_shifts & (second < first**SMOOTH_GROWTH)


def _is_offset(fits: Fits) -> Any:
    """Whether the residual's mean is significant, and holds a good share of its power."""
    score = abs2(fits.residual.sum(2)).sum(1) / nonzero(abs2(fits.residual).sum((1, 2)))
    return (score > CORRELATION * fits.kept.sum(1)) & (score > SIGNIFICANCE**2)


def _is_coloured(fits: Fits) -> Any:
    """By the correlation at lag 1. A fit with many smooth atoms makes it negative by itself."""
    noise, readings = fits.noise, fits.kept.sum(1)
    pairs = (fits.kept[:, 1:] & fits.kept[:, :-1]).sum(1)
    products = (noise[..., :-1].conj() * noise[..., 1:]).sum((1, 2))
    correlation = products * readings / nonzero(abs2(noise).sum((1, 2)) * pairs)
    size = np.where(fits.support.sum(1) < SPARSE * readings, abs(correlation), correlation.real)
    return (size > CORRELATION) & (size**2 * pairs > SIGNIFICANCE**2)


def _grows_with_the_fit(fits: Fits) -> Any:
    """Whether y could be counts, and the readings above the average are much the noisier."""
    if is_complex(fits.y):
        return np.zeros(len(fits.y), bool)
    kept = fits.kept[:, None]
    is_bright = fits.mean > fits.mean.mean(2, keepdims=True, where=kept)
    groups = np.stack([is_bright, ~is_bright]) & kept
    sizes = groups.sum((2, 3))
    bright, dim = (groups * abs2(fits.noise)).sum((2, 3)) / nonzero(sizes)
    error = np.sqrt((2 / nonzero(sizes)).sum(0))  # of the log of the ratio of their variances
    is_noisier = bright > dim * np.maximum(VARIANCE_RATIO, np.exp(SIGNIFICANCE * error))
    return is_noisier & (fits.y.min((1, 2)) >= 0) & (sizes.min(0) >= FEWEST)


def _traces_a_baseline(fits: Fits) -> Any:
    """Many atoms, mostly of one sign, whose sum stays well away from zero."""
    used, kept, height = fits.support.sum(1), fits.kept[:, None], abs(fits.atoms)
    density = used / fits.kept.sum(1)
    are_aligned = 2 * abs(fits.x.sum(2)).sum(1) > abs(fits.x).sum((1, 2))
    floor = BASELINE_HEIGHT * (1 - np.minimum(density, 0.5)) * height.mean((1, 2), where=kept)
    floor += abs2(fits.residual).mean((1, 2), where=kept) ** 0.5
    stays_up = (height > floor[:, None, None]).mean((1, 2), where=kept) > NEARLY_ALL
    return (used >= FEWEST) & (density >= BASELINE_DENSITY) & are_aligned & stays_up


def _comes_in_pairs(fits: Fits) -> Any:
    """Whether most of x lies on atoms that have another in use within two columns."""
    on, sizes = fits.support, abs(fits.x).sum(1) * fits.support
    is_paired = delayed(on, 1) | delayed(on, -1) | delayed(on, 2) | delayed(on, -2)
    return (on.mean(1) < SPARSE) & ((sizes * is_paired).sum(1) > PAIRED * sizes.sum(1))
