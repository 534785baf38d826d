"""Into units where nothing overflows and no setting depends on the caller's, and back."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gapjax.core.numerics import (
    all_finite,
    epsilon,
    largest_divisor,
    namespace,
    nonzero,
    norm,
    real_dtype,
)
from gapjax.core.solution import ABSENT, History, Solution, Status
from gapjax.operators._base import Operator
from gapjax.problem.ties import may_be_a_coincidence
from gapjax.problem.working import Problem


def normalise(A: Operator, y: Array, mean_square: float = 1.0, dtype: Any = None) -> Problem:
    """The problem with unit columns and ‖y‖² = M · mean_square. Zero columns stay zero.

    It is valid if it is within the range of `dtype`, by default that of y.
    """
    return with_measurements(*A._unit_columns(y.dtype, namespace(y)), y, mean_square, dtype)


def with_measurements(
    A: Operator, column_norms: Array, y: Array, mean_square: float = 1.0, dtype: Any = None
) -> Problem:
    """`normalise` for an A that has unit columns already."""
    # NaN or inf anywhere in A reaches the column norms, so A need not be read again.
    xp, like = namespace(y), np.zeros((), dtype or y.dtype)
    size = norm(y) / (y.size * mean_square) ** 0.5
    valid = (column_norms.max() <= largest_divisor(like)) & (size <= largest_divisor(like))
    valid &= all_finite(y, column_norms)
    tiny = jnp.finfo(like.dtype).tiny
    subnormal = ((y != 0) & (abs(y) < tiny)).any() if xp is np else _has_subnormal(y)
    valid &= (size > tiny / epsilon(like)) | ~subnormal
    y_scale = nonzero(xp.where(valid, size, 0))
    return Problem(A, xp.where(valid, y, 0) / y_scale, column_norms, y_scale, valid)


def _has_subnormal(y: Array) -> Array:
    """Arithmetic takes such entries for zero, so only their bits tell."""
    y, info = lax.stop_gradient(y), jnp.finfo(y.dtype)
    parts = jnp.stack([y.real, y.imag]) if jnp.iscomplexobj(y) else y
    unsigned = lax.bitcast_convert_type(parts, f"uint{info.bits}") << 1
    return jnp.any((unsigned != 0) & (unsigned >> (info.nmant + 1) == 0))


def unscaled(A: Operator, y: Array) -> Problem:
    """The problem as the caller stated it."""
    valid = all_finite(A, y)
    ones = jnp.ones(A.shape[1], real_dtype(y))
    return Problem(A, jnp.where(valid, y, 0), ones, ones[0], valid)


def conclude(
    problem: Problem,
    x: Array,
    *,
    support: Array,
    status: ArrayLike,
    verified: ArrayLike,
    iterations: ArrayLike,
    detector: Array | None = None,
    noise_std: ArrayLike | None = None,
    history: History | None = None,
    std: Array | None = None,
    dtype: np.dtype | None = None,
) -> Solution:
    """A `Solution` in the caller's units from a result in working units.

    Whatever `status` says, a non-finite x is reported as diverged; and invalid input, or an x that
    `dtype` (by default its own) cannot hold in the caller's units, as invalid.
    """
    xp, real = namespace(x), real_dtype(x)
    limits = jnp.finfo(dtype or real)
    units = problem.units
    restored, size = x * units, abs(x)
    matters = size > limits.eps**0.5 * size.max()
    lost = ~(abs(restored) <= limits.max) | (matters & (abs(restored) < limits.tiny))
    diverged = ~all_finite(x) | (status == Status.DIVERGED.value)
    valid = problem.valid & (diverged | ~lost.any())
    status = xp.where(diverged, Status.DIVERGED.value, status)
    verified = valid & ~diverged & verified
    residual_norm = norm(problem.y - problem.A._apply(x)) * problem.y_scale
    noise = ABSENT if noise_std is None else noise_std * problem.y_scale
    spread = xp.full(x.shape, ABSENT, real) if std is None else std * units
    if history is not None:
        history = history._replace(residual_norm=history.residual_norm * problem.y_scale)
    return Solution(
        x=_if_valid(valid, restored),
        support=support & valid,
        detector=xp.where(valid, support if detector is None else detector, 0).astype(real),
        status=xp.where(valid, status, Status.INVALID_INPUT.value).astype(np.int32),
        verified=verified & ~may_be_a_coincidence(problem, restored, verified),
        iterations=xp.asarray(iterations, np.int32),
        residual_norm=_if_valid(valid, residual_norm),
        noise_std=xp.where(valid, noise, ABSENT).astype(real),
        history=history,
        std=xp.where(valid, spread, ABSENT),
    )


def _if_valid(valid: Array, value: Array) -> Array:
    return namespace(valid).where(valid, value, np.nan)
