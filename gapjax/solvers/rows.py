"""The arguments of `solve_many`: what all problems share, and the rows that differ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gapjax.core.arrays import as_array, drop_zero_imaginary, working_dtype
from gapjax.core.numerics import namespace, real_dtype
from gapjax.inference.request import Request
from gapjax.operators._base import Matrix
from gapjax.operators._foreign import is_operator
from gapjax.problem.inputs import check_rows
from gapjax.problem.labels import check_labels
from gapjax.solvers.arguments import check_readings, check_request, check_scale, check_weights
from gapjax.solvers.options import check_prior


class Rows(NamedTuple):
    """What differs from problem to problem; None for what is shared."""

    A: Any
    y: Any
    noise_std: Any
    weights: Any
    prior: Any = None

    @property
    def share_A(self) -> bool:
        """Whether the problems have one A once their weights are applied."""
        return self.A is None and self.weights is None

    def of(self, shared: Request) -> Request:
        """The request of a single row."""
        return shared.replace(
            A=shared.A if self.A is None else Matrix(self.A),
            y=self.y,
            noise_std=shared.noise_std if self.noise_std is None else self.noise_std,
            weights=shared.weights if self.weights is None else self.weights,
            prior=shared.prior if self.prior is None else self.prior,
        )


def check_batch(
    A: Any, Y: Any, *, noise_std: Any, weights: Any, noise: Any, prior: Any, **knowledge: Any
) -> tuple[Request, Rows]:
    """What all problems share, as a request with a blank y; and the rest.

    The other keywords of `solve` are passed on as `knowledge`.
    """
    check_labels(A, Y, batch=True)
    Y = _as_stack(Y, "Y")
    stack = None if is_operator(A) or _rank(A) != 3 else _as_stack(A, "A")
    if stack is not None:
        A = np.ones(stack.shape[1:], stack.dtype) * (1j if jnp.iscomplexobj(stack) else True)
    shape = A.shape if is_operator(A) else as_array(A, "A", finite=weights is None).shape
    if len(shape) == 2:
        check_rows(Y, shape if stack is None else stack.shape)
    if stack is not None and len(stack) != len(Y):
        raise ValueError(f"A has shape {stack.shape} but Y has shape {Y.shape}: their B must agree")
    levels = as_array(noise_std, "noise_std", finite=False) if _rank(noise_std) else None
    if levels is not None and (levels.shape != Y.shape[:1] or jnp.iscomplexobj(levels)):
        raise ValueError(
            f"noise_std must be one real number, or one for each row of Y, but it has shape "
            f"{levels.shape} and Y has shape {Y.shape}"
        )
    blank = np.ones(Y.shape[-1:], Y.dtype) * (1j if jnp.iscomplexobj(Y) else True)
    own = None if weights is None or _rank(weights) < 2 else check_weights(weights)
    if own is not None and own.shape != Y.shape:
        raise ValueError(f"weights has shape {own.shape}, not {Y.shape[1:]} or Y's {Y.shape}")
    priors = None
    if _rank(prior) == 2 and len(shape) == 2:
        priors = check_prior(prior, (len(Y), shape[1]), working_dtype())
        prior = np.zeros(shape[1])
    request = check_request(
        A,
        blank,
        noise_std=noise_std if levels is None else None,
        weights=weights if own is None else None,
        prior=prior,
        **knowledge,
    )
    check_scale(request.values, noise)
    dtype, real = request.y.dtype, real_dtype(request.y)
    weights = request.weights if own is None else own
    if weights is not None:
        Y = namespace(Y, weights).where(weights != 0, Y, np.zeros((), Y.dtype))
        if stack is not None:
            kept = (weights != 0)[..., None]
            stack = namespace(stack, kept).where(kept, stack, np.zeros((), stack.dtype))
    Y = _cast(Y, dtype) if noise is None else check_readings(noise, _cast(Y, dtype), weights)
    rows = Rows(_cast(stack, dtype), Y, _cast(levels, real), _cast(own, real), _cast(priors, real))
    return request.replace(noise=noise), rows


def _rank(value: Any) -> int:
    """`np.ndim`, without copying nested lists into an array."""
    if isinstance(value, list | tuple):
        return 1 + (_rank(value[0]) if value else 0)
    return np.ndim(value)


def _as_stack(value: Any, name: str) -> Any:
    """`as_array`, with NaN for a problem whose values JAX's precision cannot hold."""
    try:
        return drop_zero_imaginary(as_array(value, name, finite=False))
    except ValueError:
        if type(value) is not np.ndarray or value.dtype.kind not in "fc" or value.ndim < 2:
            raise
    stack = np.full(value.shape, np.nan, jax.dtypes.canonicalize_dtype(value.dtype))
    for index, problem in enumerate(value):
        try:
            stack[index] = as_array(problem, name, finite=False)
        except ValueError:
            continue
    return drop_zero_imaginary(stack)


def _cast(array: Any, dtype: np.dtype) -> Array | np.ndarray | None:
    return array if array is None or array.dtype == dtype else array.astype(dtype)
