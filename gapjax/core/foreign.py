"""Other libraries' sparse matrices and linear operators, as `Operator`s."""

from typing import Any

from gapjax.core.operator import Operator


def is_foreign(value: Any) -> bool:
    """Whether `value` is a SciPy or JAX sparse matrix, or a SciPy or PyLops LinearOperator."""
    return False


def wrap(value: Any, name: str) -> Operator:
    """A foreign matrix or operator as an `Operator`."""
    raise NotImplementedError
