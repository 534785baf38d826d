"""Which loop a request needs around the plain solver, if any."""

import jax
import jax.numpy as jnp
import numpy as np

from gapjax.core.numerics import is_traced, namespace
from gapjax.core.solution import Solution, updated
from gapjax.inference.derivative import solution_of
from gapjax.inference.noise_loop import solve_with_likelihood
from gapjax.inference.plan import plan
from gapjax.inference.reductions import as_real, decorrelated, mixing_of
from gapjax.inference.request import Request
from gapjax.inference.whitened import fixed_whitening, whitened, with_background
from gapjax.inference.whitening_loop import solve_and_whiten
from gapjax.noise._model import Likelihood
from gapjax.problem.refit import ROUNDING


def routed(request: Request) -> Solution:
    """The solution of any request, on NumPy or in JAX as its y is."""
    if isinstance(request.noise, Likelihood):
        if request.background is not None:  # whose coefficients are complex, even if x is real
            return solve_with_likelihood(plan(request), request)
        real, restore = as_real(request)
        return without_background(restore(solve_with_likelihood(plan(real), real)), request.y)
    if is_learned(request):
        return solve_and_whiten(request)
    if request.background is None:
        return without_background(_with_white_noise(request), request.y)
    W = fixed_whitening(request)
    return with_background(request, W, _with_white_noise(whitened(request, W)))


def is_learned(request: Request) -> bool:
    """Whether the request takes several solves, to learn its noise or its background."""
    background = request.background
    return request.noise is not None or (background is not None and background.is_smooth)


def without_background(found: Solution, y: jax.Array) -> Solution:
    """With zeros in the shape of y, which compile nothing."""
    if (found.background.shape, found.background.dtype) == (y.shape, y.dtype):
        return found
    if is_traced(found):
        return updated(found, background=jnp.zeros(y.shape, y.dtype))
    zeros = np.zeros(y.shape, y.dtype)
    return updated(found, background=zeros if namespace(found.x) is np else jax.device_put(zeros))


def _with_white_noise(request: Request) -> Solution:
    real, restore = as_real(request)
    if real.y.ndim == 1 or real.values is not None:
        return restore(solution_of(plan(real), real))
    return restore(_positive_signals(real) if real.positive else _joint_signals(real))


def _joint_signals(request: Request) -> Solution:
    plain, restore = decorrelated(request)
    return restore(solution_of(plan(plain), plain))


def _positive_signals(request: Request) -> Solution:
    """Mixtures of positive signals have both signs, unless all are multiples of one."""
    if not is_traced(request):
        if (mixing := mixing_of(request)).shape[1] == 1 and (mixing >= 0).all():
            return _joint_signals(request)
        found = _joint_signals(request.replace(positive=False, escalate=False))
        if found.verified and found.x.min() >= -ROUNDING * request.rounding * found.x.max():
            return updated(found, x=found.x.clip(0))
    return solution_of(plan(request), request)
