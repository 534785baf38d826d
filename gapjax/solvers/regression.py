"""Regression by `solve`, with features that are always in the model and error bars for Xx.

The kept features are the solve's background. Each other feature then counts only by what is left
of it after a regression on them, as in the Frisch-Waugh-Lovell theorem.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from gapjax.core.arrays import check_dense_size
from gapjax.core.numerics import nonzero, standard_rules
from gapjax.core.solution import Solution, updated
from gapjax.operators._base import as_operator
from gapjax.solvers.arguments import check_request
from gapjax.solvers.credible import LEVEL, Visible, find_sets
from gapjax.solvers.design import Design
from gapjax.solvers.ways import on_numpy
from gapjax.whitening.background import orthonormaliser

FACTORISATION_WORK = 2**28
"""Multiply-adds for the covariance of the coefficients, which bounds how many it links."""

UNSEEN = 0.01
"""In standard deviations of the noise. A feature that adds less to y has errors of its own."""


class Kept(NamedTuple):
    """The features that are always in the model. Q = X[:, features]·mixing is orthonormal."""

    features: np.ndarray
    mixing: np.ndarray
    overlaps: np.ndarray  # QᵀX, with zeros for the kept features themselves


class Spread(NamedTuple):
    """The posterior covariance of one target's coefficients, other than the kept ones.

    Correlated features have errors that cancel, so their standard deviations alone would overstate
    that of a prediction. This is the covariance under a Gaussian prior that gives each coefficient
    its posterior mean square. Features that the data hardly see count as independent.
    """

    std: np.ndarray  # of the independent ones
    linked: np.ndarray  # the others
    sizes: np.ndarray  # their root mean squares
    directions: np.ndarray  # orthonormal rows
    shrinkage: np.ndarray  # the share of the prior deviation that is left along each

    def of(self, X: Any, U: np.ndarray, V: np.ndarray) -> np.ndarray:
        """The variance of (X − UV)·coefficients. A sparse X stays sparse."""
        near = X[:, self.linked]
        if scipy.sparse.issparse(X):
            near, scaled = near.toarray(), V * self.std**2
            far = X.multiply(X) @ self.std**2 + (U * (U @ (scaled @ V.T) - 2 * X @ scaled.T)).sum(1)
        else:
            far = (((X - U @ V) * self.std) ** 2).sum(1)
        near = (near - U @ V[:, self.linked]) * self.sizes
        along = near @ self.directions.T
        across = ((near - along @ self.directions) ** 2).sum(1)
        return np.maximum(far, 0) + across + ((along * self.shrinkage) ** 2).sum(1)


class ErrorBars(NamedTuple):
    """What the variance of a prediction is made from."""

    spreads: tuple[Spread, ...]  # for each target
    X_mean: np.ndarray
    mean_variance: float  # of the mean of y, for a noise variance of 1
    kept: Kept | None = None

    def variance(self, X: Any, noise_std: np.ndarray) -> np.ndarray:
        """Of a new y at each row of X, with a column for each target."""
        return self.of_the_mean(X, noise_std) + np.square(noise_std, dtype=float)

    def of_the_mean(self, X: Any, noise_std: Any) -> np.ndarray:
        """The same without the new y's own noise."""
        U, V = np.ones((X.shape[0], 1)), self.X_mean[None]
        if self.kept is not None:
            own = X[:, self.kept.features]
            own = own.toarray() if scipy.sparse.issparse(X) else own
            U = np.hstack([U, (own - self.X_mean[self.kept.features]) @ self.kept.mixing])
            V = np.vstack([V, self.kept.overlaps])
        leverage = self.mean_variance + (U[:, 1:] ** 2).sum(1, keepdims=True)
        of_x = np.column_stack([spread.of(X, U, V) for spread in self.spreads])
        return of_x + leverage * np.square(noise_std, dtype=float)


class Fit(NamedTuple):
    """What was found for one target."""

    solution: Solution
    spread: Spread
    sets: list[np.ndarray]  # the credible sets of features


@standard_rules()
def regress(
    problem: Design, keep: np.ndarray, rounding: float, joint: bool, **options: Any
) -> tuple[list[Fit], ErrorBars]:
    """A fit for each target. `keep` holds column numbers, and `rounding` is the unit of X's."""
    A, visible, B, kept = problem.A, problem.A, problem.constant, None
    if keep.size:
        A, Q, kept = _set_apart(problem, keep, rounding)
        visible, B = _projected(A, Q), Q if B is None else np.hstack([B, Q])
    given, count, fits = options.pop("noise_std"), len(problem.Y), []
    for targets in [np.arange(count)] if joint and count > 1 else np.arange(count)[:, None]:
        scales, level = _common_noise(problem, targets, given)
        Y = problem.Y[targets] / scales[:, None]
        y, rows_of = (Y, "solve_joint") if len(Y) > 1 else (Y[0], None)
        found = _solved(A, y, keep, rows_of=rows_of, noise_std=level, background=B, **options)
        found = updated(found, verified=found.verified & problem.is_exact[targets].all())
        sets = find_sets(Visible(as_operator(visible)), found, LEVEL)
        each = targets, scales, np.atleast_2d(found.x), np.atleast_2d(found.std)
        for target, scale, x, std in zip(*each, strict=True):
            x, std, noise = (scale * np.asarray(a, float) for a in (x, std, found.noise_std))
            x[keep], std[keep] = 0, 0
            spread = spread_of(visible, problem.units, *map(np.nan_to_num, (x, std, noise)))
            own = updated(found, x=x / problem.units, std=std / problem.units, noise_std=noise)
            if kept is not None:
                own = _with_kept(own, kept, problem.Y[target] @ Q, spread)
            fits.append(Fit(own, spread, sets))
    spreads = tuple(fit.spread for fit in fits)
    return fits, ErrorBars(spreads, problem.X_mean, problem.mean_variance, kept)


def _solved(A: Any, y: np.ndarray, keep: np.ndarray, groups: Any, **options: Any) -> Solution:
    """The solution for an A whose kept columns are zero.

    Such columns would widen the error bars of the others, so they are left out, unless blocks or a
    correlation need every feature in its place.
    """
    features = A.shape[1]
    free = np.setdiff1d(np.arange(features), keep)
    needs_places = options["block_size"] is not None or options["correlation"] is not None
    has_bad_groups = groups is not None and np.size(groups) != features  # `solve` will say so
    if free.size in (0, features) or needs_places or has_bad_groups:
        return on_numpy(check_request(A, y, groups=groups, **options))
    selection = scipy.sparse.eye_array(features, format="csc")[:, free]
    A = A[:, free] if isinstance(A, np.ndarray) else A @ aslinearoperator(selection)
    groups = None if groups is None else np.ravel(groups)[free]
    found = on_numpy(check_request(A, y, groups=groups, **options))
    fields = {name: getattr(found, name) for name in ("x", "std", "support", "detector")}
    placed = {name: (selection @ a.T).T.astype(a.dtype) for name, a in fields.items()}
    return updated(found, **placed)


def _common_noise(problem: Design, targets: np.ndarray, given: Any) -> tuple[np.ndarray, Any]:
    """What to divide the targets by so that they share a noise level; and that level, if known."""
    scales: Any = np.ones(len(targets))
    level = given
    if given is None and len(targets) > 1:
        sizes: Any = None if problem.is_exact.any() else problem.noise
        scales = nonzero(np.hypot.reduce(problem.Y[targets], 1) if sizes is None else sizes)
    if given is None and problem.noise is not None:
        level = ((problem.noise * ~problem.is_exact)[targets] / scales).max()
    return scales, level


def _set_apart(problem: Design, keep: np.ndarray, rounding: float) -> tuple[Any, Any, Kept]:
    """A with zeros for the kept features, so that none changes place; and Q, which spans them."""
    A, is_free = problem.A, ~np.isin(np.arange(problem.units.size), keep)
    check_dense_size((max(A.shape), keep.size), float, "keep", "Keep fewer features.")
    columns = _columns(A, keep)
    every, sizes = orthonormaliser(columns, rounding)
    mixing = np.asarray(every)[:, sizes > 0]
    if mixing.shape[1] >= problem.freedom:
        raise ValueError(
            f"the {keep.size} features in keep can fit every sample, so none is left to choose "
            "the other features or to measure the noise"
        )
    Q = columns @ mixing
    mask = scipy.sparse.diags_array(is_free * 1.0)
    A = A * is_free if isinstance(A, np.ndarray) else A @ aslinearoperator(mask)
    overlaps = (A.T @ Q).T * problem.units if Q.size else np.zeros((0, is_free.size))
    return A, Q, Kept(keep, mixing / problem.units[keep, None], overlaps)


def _projected(A: Any, Q: np.ndarray) -> Any:
    """(I − QQᵀ)·A, of the same kind as A."""
    if isinstance(A, np.ndarray):
        return A - Q @ (Q.T @ A)
    return A - aslinearoperator(Q) @ aslinearoperator(Q.T) @ A


def _columns(A: Any, chosen: np.ndarray) -> Any:
    if isinstance(A, np.ndarray):
        return A[:, chosen]
    each = [A @ (np.arange(A.shape[1]) == column) for column in chosen]
    return np.reshape(each, (len(chosen), A.shape[0])).T


def _with_kept(found: Solution, kept: Kept, along: np.ndarray, spread: Spread) -> Solution:
    """With the kept coefficients, mixing·Qᵀ(y − Xx), where `along` is Qᵀy."""
    x, std, support, detector = map(np.array, (found.x, found.std, found.support, found.detector))
    no_features = scipy.sparse.csr_array((kept.features.size, x.size))
    variance = spread.of(no_features, kept.mixing, kept.overlaps)
    x[kept.features] = kept.mixing @ (along - kept.overlaps @ x)
    std[kept.features] = np.hypot(
        variance**0.5, found.noise_std * np.linalg.norm(kept.mixing, axis=1)
    )
    support[kept.features] = detector[kept.features] = True
    return updated(found, x=x, std=std, support=support, detector=detector)


def spread_of(A: Any, units: np.ndarray, x: np.ndarray, std: np.ndarray, noise: float) -> Spread:
    """For the posterior mean x and its `std`, which are in the units of A."""
    sizes, rows = np.hypot(x, std), A.shape[0]
    seen = sizes * (np.hypot.reduce(A, 0) if isinstance(A, np.ndarray) else 1) * bool(noise)
    most = int(max(FACTORISATION_WORK / rows**2, (FACTORISATION_WORK / rows) ** 0.5))
    linked = np.argsort(-seen)[: min(most, np.count_nonzero(seen > UNSEEN * noise))]
    _, values, directions = np.linalg.svd(_columns(A, linked) * sizes[linked] / (noise or 1), False)
    apart, sizes = std / units, (sizes / units)[linked]
    apart[linked] = 0
    return Spread(apart, linked, sizes, directions, 1 / np.hypot(1, values))
