"""`gap` and `correlated_gap`."""

import functools
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from gapjax.core.arrays import check_dense_size
from gapjax.core.numerics import nonzero, real_dtype
from gapjax.core.solution import Solution
from gapjax.core.underivable import underivable
from gapjax.operators._base import Operator
from gapjax.operators._compiled import solver
from gapjax.paper.config import GapConfig, check_config, in_range
from gapjax.paper.descent import descend
from gapjax.paper.optimizers import MOMENTUM, PLAIN_STEP
from gapjax.paper.rules import Correlated, Independent
from gapjax.problem.covariance import Correlation, check_correlation, is_valid
from gapjax.problem.digits import minding_digits
from gapjax.problem.inputs import check_problem
from gapjax.problem.scaling import normalise, unscaled
from gapjax.problem.working import Problem

MEAN_SQUARE = 0.36
"""‖y‖²/M in the paper's own experiment at k = 90, which its σ² schedule suits."""


@minding_digits
def gap(
    A: Any,
    y: Any,
    config: GapConfig | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Solution:
    """Gradually Atom Pruning: Table I of Hosseini and Shayesteh.

    Each entry is a value times a detector, x = x_v·γ with γ = exp(−(x_d − 1)²/2σ²). While σ²
    falls, x_v descends the Lasso objective and x_d climbs ‖x‖₁, so that only the atoms in use
    stay switched on. The derivative of x, in y and in A, is that of the last least-squares fit;
    with `refit=False` there is none.

    Args:
        A: An (M, N) array, sparse matrix or operator, real or complex.
        y: The measurements, shape (M,).
        config: `GapConfig.paper()` runs Table I as printed. The default rescales the problem,
            takes its steps from ‖A‖ and ends with a refit.
        optimizer: Any optax transformation, for the values x_v. The gradient that it gets is the
            paper's whole step, μ_v2·δ_v2 + μ_v1·δ_v1, so the paper's own is `optax.sgd(1.0)`.
            That is the default unless the config rescales; then the default adds a momentum of
            0.93, and takes a quarter of the steps. The detectors keep their plain step, whose
            size is what tells atoms apart. Each new optimizer object is compiled anew: build it
            once. A line search works on μ_v2·‖y − Ax‖² + μ_v1·‖x_v‖₁, and gets its value and its
            gradient.

    Example:
        >>> solution = gap(A, y, optimizer=optax.sgd(1.0, momentum=0.5))
    """
    A, y = check_problem(A, y)
    config = check_config(config, real_dtype(y))
    usual = MOMENTUM if config.rescale else PLAIN_STEP
    A, y, config = _guarded((A, y, config), config, "gap")
    return _gap(A, y, config, _check_optimizer(optimizer, usual))


@minding_digits
def correlated_gap(
    A: Any,
    y: Any,
    C: Any,
    config: GapConfig | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Solution:
    """Gradually Atom Pruning for correlated non-zeros: Section III of the paper.

    The values form an (N, N) matrix, x = X_v γ, and C weights their updates, so time and memory
    grow as N². Two repairs keep the printed rule from diverging: x_d stays in [−1, 1], and (15)
    gets the factor 2 that (11) has. The derivative is as in `gap`.

    Args:
        A: An (M, N) array, sparse matrix or operator, real or complex.
        y: The measurements, shape (M,).
        C: The correlation of x: an (N, N) array, or a structure from `gapjax.correlation`.
        config: `GapConfig.paper_correlated()` has the paper's parameters. The default rescales
            the problem, takes its steps from the norms of A and C, and ends with a refit. It
            weights by |C|, as a negative weight would step uphill.
        optimizer: As in `gap`, but the default is always `optax.sgd(1.0)`.
    """
    A, y = check_problem(A, y)
    check_dense_size(
        (A.shape[1],) * 2,
        y.dtype,
        "correlated_gap",
        "Use gapjax.solve with block_size= or groups=, gapjax.gap, or shorter segments.",
    )
    C, config = check_correlation(C, A.shape), check_config(config, real_dtype(y))
    if jnp.issubdtype(C.dtype, jnp.complexfloating) and not config.rescale:
        raise ValueError(
            "C is complex, but the paper uses its entries as step sizes, which must be real. "
            "Use the default config, which weights by |C|, or gapjax.solve"
        )
    A, y, C, config = _guarded((A, y, C, config), config, "correlated_gap")
    return _correlated_gap(A, y, C, config, _check_optimizer(optimizer, PLAIN_STEP))


def _guarded(inputs: Any, config: GapConfig, name: str) -> Any:
    """The inputs, which refuse a derivative unless there is a refit to give one."""
    instead = "with refit=True it has that of its last least-squares fit"
    return inputs if config.refit else underivable(inputs, f"{name} with refit=False", instead)


def _check_optimizer(
    optimizer: Any, usual: optax.GradientTransformation
) -> optax.GradientTransformation:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            "optimizer must be an optax transformation, such as optax.adam(0.02), "
            f"not {optimizer!r}"
        )
    return usual if optimizer is None else optimizer


@functools.partial(solver, static_argnames="optimizer")
def _gap(
    A: Operator, y: Array, config: GapConfig, optimizer: optax.GradientTransformation
) -> Solution:
    rule = Independent(patience=1.2) if optimizer is MOMENTUM else Independent()
    return descend(_prepare(A, y, config, in_range(config)), rule, config, optimizer)


@functools.partial(solver, static_argnames="optimizer")
def _correlated_gap(
    A: Operator,
    y: Array,
    C: Correlation,
    config: GapConfig,
    optimizer: optax.GradientTransformation,
) -> Solution:
    weights = C.to_dense()
    problem = _prepare(A, y, config, in_range(config) & is_valid(weights))
    if config.rescale:
        # Unit columns multiply x by the column norms, and so C on both sides.
        norms = problem.column_norms / jnp.max(problem.column_norms)
        weights = jnp.abs(weights) / nonzero(jnp.max(jnp.abs(weights))) * jnp.outer(norms, norms)
        weights /= nonzero(jnp.max(jnp.sum(weights, axis=1)))
    return descend(problem, Correlated(weights.astype(real_dtype(y))), config, optimizer)


def _prepare(A: Operator, y: Array, config: GapConfig, options_valid: Array) -> Problem:
    y = jnp.where(options_valid, y, jnp.nan)
    return normalise(A, y, MEAN_SQUARE) if config.rescale else unscaled(A, y)
