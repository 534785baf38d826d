"""A regression table as a problem for `solve`: the intercept, weights and repeated samples.

All of it runs on NumPy and SciPy. A large sparse X is never made dense, nor a tall X copied.
A whole-number weight gives the same fit as repeating the sample: exact copies add weight, but are
not taken as proof that there is no noise.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from gapjax.core.arrays import check_dense_size
from gapjax.core.numerics import nonzero, norm, probe, standard_rules

CHUNK = 2**22
"""The most cells of X to copy at a time. A sparse X with no more than these is made dense."""

WIDEST_CONDENSED = 512
"""A tall sparse X with more features than this is only multiplied."""

SPARE_SAMPLES = 8
"""The least-squares residual gives the noise level if it has this many more degrees of freedom than
there are features. With fewer, the sparse fit gives a better one."""

CONSTANT = 16
"""In rounding units of its mean. A feature whose range is smaller is a constant."""

EXACT = 64
"""In rounding units of the target. A smaller residual is rounding, and not noise."""


class Design(NamedTuple):
    """Y = A·(coefficients · units) + white noise, with the intercept taken out."""

    A: Any
    Y: np.ndarray  # a row for each target
    units: np.ndarray
    noise: np.ndarray | None  # each target's, where the samples show it whatever the coefficients
    is_exact: np.ndarray  # whether what they show is mere rounding
    X_mean: np.ndarray
    y_mean: np.ndarray
    mean_variance: float  # of y_mean, for a noise variance of 1
    freedom: int  # the distinct samples, less one for an intercept
    constant: np.ndarray | None  # the intercept's column, if A still has a row for it


@standard_rules()
def design(X: Any, Y: np.ndarray, weights: np.ndarray, centre: bool, dense: bool) -> Design:
    """For Y of shape (samples, targets). With `dense`, A is an array whatever X is."""
    eps, features = float(np.finfo(X.dtype).eps), X.shape[1]
    rows, Y, weights, scatter, spare = _merged(X, Y, weights)
    X_mean, varies = centre_of(X, rows, weights, eps, centre)
    y_mean, y_varies = centre_of(Y, np.arange(len(Y)), weights, np.finfo(float).eps, centre)
    gains, units = weights[:, None] ** 0.5, np.ones(features)
    Y, count = (Y - y_mean) * y_varies * gains, len(rows) - centre
    size, is_sparse, constant = norm(Y, 0), scipy.sparse.issparse(X), None

    def whitened(part: slice) -> np.ndarray:
        block = X[rows[part]].toarray() if is_sparse else X[rows[part]]
        return (block - X_mean) * varies * gains[part]

    is_tall = count >= 2 * features + SPARE_SAMPLES
    if is_tall and (dense or not is_sparse or features <= WIDEST_CONDENSED):
        # With [X Y] = QR, all that Y says of the coefficients is in R's first rows.
        R: Any = np.zeros((0, features + Y.shape[1]))
        for part in _chunks(len(rows), R.shape[1]):
            R = np.linalg.qr(np.vstack([R, np.hstack([whitened(part), Y[part]])]), mode="r")
        scatter = np.hypot(scatter, norm(R[features:, features:], 0))
        spare += count - features
        # The other rows of QᵀY are noise, of which only the size matters. A few stand for all.
        extra = features + SPARE_SAMPLES
        A = np.pad(R[:features, :features], [(0, extra), (0, 0)])
        signs = probe(extra * Y.shape[1], float, 0, np).reshape(extra, -1)
        Y = np.vstack([R[:features, features:], signs * scatter / spare**0.5])
    elif is_sparse and len(rows) * features > CHUNK and not dense:
        A, units = _operator(X[rows].astype(float), X_mean, varies, gains[:, 0])
        constant = gains if centre else None
    else:
        if is_sparse:
            check_dense_size(X.shape, float, "a correlation", "Use block_size or groups.")
        A = whitened(slice(None))
        if centre and count:
            A, Y = (_without_mean(a, gains / norm(gains)) for a in (A, Y))
    noise = scatter / spare**0.5 if spare >= min(features, count) + SPARE_SAMPLES else None
    is_exact = scatter <= EXACT * eps * size
    mean_variance = centre / weights.sum()
    return Design(A, Y.T, units, noise, is_exact, X_mean, y_mean, mean_variance, count, constant)


def _chunks(count: int, width: int) -> Iterator[slice]:
    step = max(CHUNK // width, 2 * width)
    return (slice(start, start + step) for start in range(0, count, step))


def _merged(X: Any, Y: np.ndarray, weights: np.ndarray) -> tuple[Any, ...]:
    """Samples with equal features as one, in an order that does not depend on the given one.

    A copy of a sample would otherwise pass for proof that there is no noise. Returns the rows of X,
    their mean Y, their summed weights, the norm of the scatter about the means, and its freedom.
    """
    rows, mix = np.flatnonzero(weights), np.random.default_rng(0).uniform(1, 2, X.shape[1])
    if scipy.sparse.issparse(X):
        keys = X @ mix
    else:  # not by BLAS, whose rounding depends on the place of a row
        keys = np.concatenate([(X[part] * mix).sum(1) for part in _chunks(*X.shape)])
    rows = rows[np.lexsort((Y[rows, 0], keys[rows]))]
    is_first = np.r_[True, keys[rows[1:]] != keys[rows[:-1]]]
    ties = np.flatnonzero(~is_first)
    for part in _chunks(ties.size, X.shape[1]):
        differences = (X[rows[ties[part]]] != X[rows[ties[part] - 1]]).sum(1)
        is_first[ties[part]] = np.asarray(differences).ravel() > 0
    starts, group = np.flatnonzero(is_first), is_first.cumsum() - 1
    Y, weights = Y[rows], weights[rows]
    total, offsets = np.add.reduceat(weights, starts), Y - Y[starts][group]
    shift = np.add.reduceat(offsets * weights[:, None], starts) / total[:, None]
    scatter = norm((offsets - shift[group]) * weights[:, None] ** 0.5, 0)
    counts = total if (weights % 1 == 0).all() else np.bincount(group)
    differs = np.logical_or.reduceat(offsets.any(1), starts)
    return rows[starts], Y[starts] + shift, total, scatter, (counts - 1)[differs].sum()


def centre_of(
    X: Any, rows: np.ndarray, weights: np.ndarray, eps: float, centre: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean of each column, and whether it varies by more than rounding."""
    if not centre:
        return np.zeros(X.shape[1]), np.ones(X.shape[1], bool)
    shares = weights / weights.sum()
    if scipy.sparse.issparse(X):
        X = X[rows].astype(float)
        low, high, mean = X.min(0).toarray().ravel(), X.max(0).toarray().ravel(), X.T @ shares
    else:
        first = X[rows[0]].astype(float)
        low, high, mean = first, first, first
        for part in _chunks(len(rows), X.shape[1]):
            block = X[rows[part]]
            low, high = np.minimum(low, block.min(0)), np.maximum(high, block.max(0))
            mean = mean + shares[part] @ (block - first)
    return mean, high - low > CONSTANT * eps * abs(mean)


def _without_mean(centred: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """One row fewer, by the reflection that turns the unit vector `constant` into the first row."""
    return centred[1:] - constant[1:] * centred[0] / (1 + constant[0])


def _operator(
    X: Any, mean: np.ndarray, varies: np.ndarray, gains: np.ndarray
) -> tuple[LinearOperator, Any]:
    """A sparse X, centred and weighted and with unit columns; and the norms that they had."""
    entries, weights = X.tocoo(), gains**2
    on = weights[entries.row]
    squares = np.bincount(entries.col, on * (entries.data - mean[entries.col]) ** 2, mean.size)
    squares += np.maximum(weights.sum() - np.bincount(entries.col, on, mean.size), 0) * mean**2
    units = nonzero(squares**0.5 * varies)
    scale = varies / units

    def forward(x: np.ndarray) -> np.ndarray:
        x = x.ravel() * scale
        return (X @ x - mean @ x) * gains

    def backward(y: np.ndarray) -> np.ndarray:
        y = y.ravel() * gains
        return (X.T @ y - mean * y.sum()) * scale

    return LinearOperator(X.shape, forward, backward, dtype=float), units
