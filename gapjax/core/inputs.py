"""The one check that every solver's A and y go through."""

from typing import Any

import jax
import numpy as np

from gapjax.core import foreign
from gapjax.core.arrays import as_array, drop_zero_imaginary, working_dtype
from gapjax.core.operator import Matrix, Operator


def is_operator(value: Any) -> bool:
    """Whether `value` is an operator or a sparse matrix, ours or another library's."""
    return isinstance(value, Operator) or foreign.is_foreign(value)


def as_operator(A: Any, name: str = "A") -> Operator:
    """Any matrix or operator as an `Operator` with a floating dtype."""
    operator = _as_operator(A, name)
    if isinstance(operator, Matrix):
        return Matrix(_cast(operator.entries, working_dtype(operator.dtype)))
    return operator


def check_problem(A: Any, y: Any) -> tuple[Operator, Any]:
    """A as an operator, and y as a vector in the dtype of the solve.

    Concrete NaN or inf raises. Traced data can only be checked for shape; `scaling.Problem.valid`
    covers its values.
    """
    operator = _as_operator(A, "A")
    y = _as_vector(drop_zero_imaginary(as_array(y, "y")), operator.shape)
    dtype = working_dtype(operator.dtype, y.dtype)
    if isinstance(operator, Matrix):
        operator = Matrix(_cast(operator.entries, dtype))
    return operator, _cast(y, dtype)


def _cast(array: Any, dtype: np.dtype) -> Any:
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    return np.ascontiguousarray(array, dtype)


def _as_operator(A: Any, name: str) -> Operator:
    if isinstance(A, Matrix):
        A = A.entries
    if is_operator(A):
        operator = A if isinstance(A, Operator) else foreign.wrap(A, name)
    else:
        entries = drop_zero_imaginary(as_array(A, name))
        if entries.ndim != 2:
            hint = "; for a stack of matrices use gapjax.solve_many" if entries.ndim == 3 else ""
            raise ValueError(
                f"{name} must be a matrix of shape (M, N), but it has shape {entries.shape}{hint}"
            )
        operator = Matrix(entries)
    if 0 in operator.shape:
        raise ValueError(f"{name} is empty: it has shape {operator.shape}")
    return operator


def _as_vector(y: Any, shape: tuple[int, int]) -> Any:
    rows, columns = shape
    if y.shape in ((rows,), (rows, 1), (1, rows)) or (y.ndim == 0 and rows == 1):
        return y if y.ndim == 1 else y.reshape(rows)
    if y.size == 0:
        hint = "y is empty"
    elif y.ndim >= 2 and y.size > max(y.shape):
        hint = f"for several signals use gapjax.solve_many, with one in each row: (B, {rows})"
    elif y.size == columns:
        hint = "y matches the columns of A, so A may be transposed; try A.T"
    else:
        hint = "y needs one entry for each row of A"
    raise ValueError(f"A has shape {shape} but y has shape {y.shape}, not ({rows},): {hint}")
