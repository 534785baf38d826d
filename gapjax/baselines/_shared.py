"""What the baselines have in common: their inputs, a basis for the rows of A, and the report."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gapjax.core.arrays import check_dense_size, check_number
from gapjax.core.loops import select, when
from gapjax.core.numerics import epsilon, is_traced, matmul, nonzero, norm, real_dtype
from gapjax.core.solution import Solution, Status, updated
from gapjax.core.underivable import underivable
from gapjax.operators._base import Matrix, Operator
from gapjax.problem.digits import minding_digits
from gapjax.problem.inputs import check_problem
from gapjax.problem.refit import is_sparse_enough, refit, reproduces, verify
from gapjax.problem.scaling import conclude, normalise, with_measurements
from gapjax.problem.working import Problem

P = ParamSpec("P")

WAY_OUT = "gapjax.solve, gapjax.gap and gapjax.baselines.iht never form the matrix."


def baseline(solver: Callable[P, Solution]) -> Callable[P, Solution]:
    """A baseline computes in JAX's precision alone, and has no derivative."""

    @functools.wraps(solver)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> Solution:
        if is_traced(arguments, keywords):
            instead = "gapjax.solve and gapjax.gap have one"
            arguments, keywords = underivable((arguments, keywords), solver.__name__, instead)
        return solver(*arguments, **keywords)

    return minding_digits(guarded)


def check_dense_problem(A: Any, y: Any, method: str) -> tuple[Operator, Any]:
    """`check_problem`, for a method that needs the entries of A."""
    A, y = check_problem(A, y)
    if not isinstance(A, Matrix):
        check_dense_size(A.shape, y.dtype, method, WAY_OUT)
    return A, y


def real_option(value: Any, name: str, y: Array, high: float | None = None) -> Any:
    """A checked number from 0 to `high`, in the precision of y. None stays None."""
    if value is None:
        return None
    dtype = real_dtype(y)
    check_number(value, name, 0, float(jnp.finfo(dtype).max) if high is None else high)
    return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)


def count_option(value: Any, name: str, low: int = 1, high: int = 2**31 - 1) -> Any:
    """A checked integer from `low` to `high`."""
    check_number(value, name, low, high, integer=True)
    return value.astype(np.int32) if isinstance(value, jax.Array) else np.asarray(value, np.int32)


def is_noise_level(noise_std: Array | None) -> ArrayLike:
    """The check of `real_option`, on a traced number."""
    return True if noise_std is None else jnp.isfinite(noise_std) & (noise_std >= 0)


def dense_problem(
    A: Operator, y: Array, options_valid: ArrayLike, *, unit_columns: bool = True
) -> tuple[Problem, Array]:
    """The problem in working units, and its entries; zeros if the input is invalid.

    Without `unit_columns`, all columns are divided by one number.
    """
    entries, y = A._dense(y.dtype), jnp.where(options_valid, y, jnp.nan)
    if unit_columns:
        problem = normalise(Matrix(entries), y)
    else:
        typical = nonzero(norm(entries / A.shape[1] ** 0.5))
        problem = with_measurements(Matrix(entries / typical), jnp.full(A.shape[1], typical), y)
    return problem, jnp.where(problem.valid, problem.A._dense(y.dtype), 0)


class Rows(NamedTuple):
    """y = Ax restated as `target` = `basis` x. Rows past the rank of A are zero."""

    basis: Array  # orthonormal rows: the Vᴴ of A = U S Vᴴ
    target: Array  # S⁻¹Uᴴy
    singular: Array  # S

    def excess(self, x: Array) -> Array:
        """How far x is from the solutions of y = Ax, along each row of the basis."""
        return matmul(self.basis, x) - self.target

    def spread(self, coordinates: Array) -> Array:
        """V · coordinates."""
        return jnp.conj(matmul(jnp.conj(coordinates), self.basis))


def orthonormal_rows(entries: Array, y: Array) -> Rows:
    """`Rows` from a singular value decomposition, so that A may have any rank."""
    left, singular, basis = jnp.linalg.svd(entries, full_matrices=False)
    kept = singular > 2 * max(entries.shape) ** 0.5 * epsilon(y) * singular[0]
    target = matmul(y, jnp.conj(left)) / nonzero(singular)
    return Rows(basis * kept[:, None], jnp.where(kept, target, 0), singular * kept)


def report(
    problem: Problem,
    x: Array,
    support: Array,
    *,
    converged: Array,
    iterations: Array,
    noise_std: Array | None = None,
) -> Solution:
    """The `Solution`, after least squares on `support` if that reproduces y with few atoms."""
    A, y = problem.A, problem.y
    worthwhile = jnp.sum(support) < A.shape[0]
    if noise_std is not None:
        worthwhile &= noise_std == 0
    fit = when(worthwhile, lambda: refit(A, y, support, x), x)
    exact = worthwhile & reproduces(A, y, fit) & is_sparse_enough(fit, A.shape[0])
    x, support = select(exact, (fit, fit != 0), (x, support))
    solution = conclude(
        problem,
        x,
        support=support,
        status=jnp.where(converged | exact, Status.CONVERGED.value, Status.ITERATION_LIMIT.value),
        verified=verify(A, y, x),
        iterations=iterations,
        noise_std=None if noise_std is None else noise_std / problem.y_scale,
    )
    return updated(solution, background=jnp.zeros_like(y))
