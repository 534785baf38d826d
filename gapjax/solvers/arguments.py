"""The arguments of `solve`, checked and gathered into a `Request`."""

from typing import Any

import jax
import numpy as np

from gapjax.core.arrays import as_array, cast
from gapjax.core.numerics import epsilon, is_complex, is_traced, namespace, real_dtype
from gapjax.inference.request import Originals, Request
from gapjax.noise._model import Likelihood, NoiseModel
from gapjax.operators._foreign import is_operator
from gapjax.problem.inputs import check_problem
from gapjax.problem.labels import check_background_labels
from gapjax.solvers.options import (
    check_flag,
    check_noise_std,
    check_values,
    has_complex_correlation,
    structured,
)
from gapjax.whitening.background import check_background


def check_request(
    A: Any,
    y: Any,
    *,
    rows_of: str | None = None,
    noise_std: Any = None,
    correlation: Any = None,
    block_size: Any = None,
    groups: Any = None,
    escalate: Any = True,
    positive: Any = False,
    real: Any = False,
    weights: Any = None,
    noise: Any = None,
    background: Any = None,
    prior: Any = None,
    values: Any = None,
    sparse: Any = False,
) -> Request:
    """With `rows_of`, the name of a function, y has a signal in each row."""
    positive, escalate = check_flag(positive, "positive"), check_flag(escalate, "escalate")
    real = check_flag(real, "real") or positive
    check_background_labels(A, None if rows_of else y, background)
    if weights is not None:
        weights = check_weights(weights)
        A, y = _without_dropped(A, weights, -2, "A"), _without_dropped(y, weights, -1, "y")
    operator, vector = check_problem(A, y, rows_of)
    request = structured(Request(operator, vector), correlation, block_size, groups, prior)
    if values is not None:
        if correlation is not None or block_size is not None:
            raise ValueError("values does not combine with correlation or block_size; groups does")
        check_scale(values, noise)
        values = check_values(values, request, real, positive)
        real = not is_complex(values)
        vector = cast(vector, np.promote_types(vector.dtype, values.dtype))
    if correlation is not None and (positive or rows_of == "solve_joint"):
        other = "positive=True" if positive else "solve_joint"
        raise ValueError(f"correlation does not combine with {other}; block_size and groups do")
    if has_complex_correlation(request):
        if real:
            raise ValueError("a complex correlation makes x complex, which real=True forbids")
        vector = vector.astype(np.promote_types(vector.dtype, np.complex64))
    if weights is not None:
        if weights.shape != vector.shape[-1:]:
            raise ValueError(
                f"A has shape {operator.shape} but weights has shape {weights.shape}: it needs "
                "one weight for each row of A"
            )
        weights = cast(weights, real_dtype(vector))
    return request.replace(
        y=vector if noise is None else check_readings(noise, vector, weights),
        weights=weights,
        noise_std=check_noise_std(noise_std, real_dtype(vector)),
        noise=noise,
        background=check_background(background, vector, weights),
        positive=positive,
        real=real and is_complex(vector),
        values=values,
        sparse=check_flag(sparse, "sparse"),
        escalate=escalate,
        rounding=epsilon(vector),
        dtype=real_dtype(vector),
        originals=Originals(A, y, background),
    )


def check_scale(values: Any, noise: Any) -> None:
    if values is not None and isinstance(noise, Likelihood) and not noise.has_scale:
        raise ValueError("values does not combine with noise.signs(), which loses the size of x")


def check_weights(weights: Any) -> Any:
    weights = as_array(weights, "weights")
    if is_complex(weights):
        raise TypeError("weights must be real")
    if not is_traced(weights):
        values = np.asarray(weights)
        if (values < 0).any():
            first = tuple(np.argwhere(values < 0)[0])
            place = ", ".join(map(str, first))
            raise ValueError(
                f"weights must be at least 0, but weights[{place}] is {values[first]:g}"
            )
        if not values.any():
            raise ValueError("weights are all 0, which leaves no measurement")
    return weights


def _without_dropped(data: Any, weights: Any, axis: int, name: str) -> Any:
    """With zeros in the rows of weight 0, whatever they held."""
    if is_operator(data) and name == "A":
        return data
    if not is_traced(weights) and np.asarray(weights).all():
        return data
    array = as_array(data, name, finite=False, narrow=False)
    axis = -2 if name == "y" and array.shape == (weights.size, 1) else axis
    if weights.ndim != 1 or array.ndim < -axis or array.shape[axis] != weights.size:
        return data  # the checks of shape say what is wrong
    if not is_traced(weights):
        weights = np.asarray(weights)
    kept = (weights != 0).reshape(-1, *[1] * (-axis - 1))
    return namespace(array, kept).where(kept, array, np.zeros((), array.dtype))


def check_readings(noise: Any, y: Any, weights: Any) -> Any:
    """y, with NaN where a traced reading contradicts the model."""
    if not isinstance(noise, NoiseModel):
        raise TypeError(f"noise must come from gapjax.noise, not be {noise!r}; {_remedy(noise)}")
    weights = np.ones(y.shape[-1]) if weights is None else weights
    if is_traced(noise, y, weights):
        return jax.numpy.where(noise.contradicted(jax.numpy.asarray(y), weights), np.nan, y)
    values, weights = jax.device_get((y, weights))
    wrong = np.argwhere(noise.contradicted(values, weights))
    if wrong.size:
        place, more = ", ".join(map(str, wrong[0])), len(wrong) - 1
        raise ValueError(
            f"y contradicts the noise model: y[{place}] = {values[tuple(wrong[0])]:g}"
            f"{f' (like {more} more)' if more else ''} {noise.complaint(values[tuple(wrong[0])])}"
        )
    return y


def _remedy(noise: Any) -> str:
    """For a `noise` that is no model."""
    if callable(noise):
        return "call it"
    if isinstance(noise, str):
        return "write, for example, noise=gapjax.noise.poisson()"
    if isinstance(noise, list | tuple) and any(isinstance(each, NoiseModel) for each in noise):
        return "a solve takes one model"
    return "for the level of Gaussian noise use noise_std"
