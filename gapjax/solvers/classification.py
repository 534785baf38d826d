"""Two classes from a table of features.

At its fixed point the classifier is a weighted regression on pseudo-measurements with noise of
variance 1. Its error bars and its credible sets are those of that regression.
"""

from typing import Any

import numpy as np
import scipy.sparse

from gapjax.core.numerics import nonzero, standard_rules
from gapjax.core.solution import Solution, Status
from gapjax.inference.classes.features import standardised
from gapjax.inference.classes.propagation import propagate
from gapjax.operators._base import as_operator
from gapjax.solvers.credible import LEVEL, Visible, find_sets
from gapjax.solvers.design import centre_of, design
from gapjax.solvers.regression import ErrorBars, Fit, spread_of


@standard_rules()
def classify(
    X: Any, y: np.ndarray, counts: np.ndarray, centre: bool, keep: np.ndarray
) -> tuple[Fit, float, ErrorBars]:
    """The fit, its intercept and its error bars, for y = ±1 and counts above 0."""
    features, rows, eps = X.shape[1], np.arange(len(y)), float(np.finfo(X.dtype).eps)
    mean, varies = centre_of(X, rows, counts, eps, centre)
    scale = _sizes(X.astype(float), mean, counts / counts.sum())
    used = np.flatnonzero(varies & (scale > 0))
    # A column of ones comes last. Without an intercept it is one of zeros, which changes nothing.
    stack = scipy.sparse.hstack if scipy.sparse.issparse(X) else np.hstack
    table = stack([X[:, used], np.full((len(y), 1), float(centre))])
    Z, offsets = standardised(table, np.append(mean[used], 0), np.append(scale[used], 1))
    found = propagate(Z, y, counts, np.append(np.isin(used, keep), True))

    x, std, detector = np.zeros((3, features))
    x[used], std[used] = (a[:-1] / scale[used] for a in (found.x, found.variance**0.5))
    detector[used], detector[keep] = found.detector[:-1], 1
    is_kept = np.isin(np.arange(features), keep)
    problem = design(X, np.zeros((len(y), 1)), found.precision, centre, dense=False)
    A, units = problem.A, problem.units
    support = _support(A, x * units, detector, found.freedom)
    solution = _solution(x, std, detector, support, found.settled)
    others = _solution(x * units, std * units, detector * ~is_kept, support, True)
    sets = find_sets(Visible(as_operator(A)), others, LEVEL)
    spread = spread_of(A, units, x * units, std * units, 1)
    error_bars = ErrorBars((spread,), problem.X_mean, problem.mean_variance)
    intercept = centre * found.x[-1] - offsets[:-1] @ x[used]
    return Fit(solution, spread, sets), intercept, error_bars


def _sizes(X: Any, mean: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """How far each column departs from its `mean` where it matters: √(E d⁴ / 3E d²).

    That is the standard deviation of a Gaussian feature. A rare feature gets about the size that it
    has when present; by its standard deviation, it could settle its few samples all by itself.
    """
    if scipy.sparse.issparse(X):
        entries = X.tocoo()
        on, squares = shares[entries.row], (entries.data - mean[entries.col]) ** 2
        zeros = np.maximum(1 - np.bincount(entries.col, on, mean.size), 0)
        second, fourth = (
            np.bincount(entries.col, on * squares**n, mean.size) + zeros * mean ** (2 * n)
            for n in (1, 2)
        )
    else:
        squares = (X - mean) ** 2
        second, fourth = shares @ squares, shares @ squares**2
    return (fourth / nonzero(3 * second)) ** 0.5


def _support(A: Any, x: np.ndarray, detector: np.ndarray, freedom: float) -> np.ndarray:
    """The likely features; and as many more as it takes to give Ax within its uncertainty.

    Near copies share their probability, so that none of them may be likely. The squared error of Ax
    is about `freedom`.
    """
    support = detector > 1 / 2
    if not isinstance(A, np.ndarray):
        return support
    A, z = A / nonzero(np.linalg.norm(A, axis=0)), A @ x
    while True:
        left = z - A[:, support] @ np.linalg.lstsq(A[:, support], z)[0]
        scores = abs(left @ A) * ~support
        if left @ left <= freedom or not scores.any():
            return support
        support[scores.argmax()] = True


def _solution(x: Any, std: Any, detector: Any, support: Any, settled: bool) -> Solution:
    status: Any = np.int32(Status.CONVERGED if settled else Status.ITERATION_LIMIT)
    unused: Any = np.False_
    return Solution(x, support, detector, status, unused, unused, unused, np.float64(1), std=std)
