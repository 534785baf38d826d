"""The last step for `sparse` and `values`: from a posterior mean to exact zeros and values."""

from typing import Any

import jax
import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import constant, energy, namespace, norm
from gapjax.core.solution import Solution, Status, as_stored, updated
from gapjax.inference import implicit
from gapjax.inference.priors.alphabet import nearest
from gapjax.inference.request import Request, working_problem
from gapjax.operators._compiled import jit_unless_numpy
from gapjax.problem.refit import least_squares, used
from gapjax.problem.working import Problem

WORST_MISFIT, LEAST_LOSS = 4, 0.1
"""x was not sparse if its support leaves this many times the noise, and this share of ‖y‖²."""


def rounded(request: Request, found: Solution) -> Solution:
    """The solution of a request with white noise, in the form that the request asks for."""
    return _rounded(request, found) if request.is_rounded else found


@jit_unless_numpy
def _rounded(request: Request, found: Solution) -> Solution:
    """`std` stays the posterior's root-mean-square error, now about the x that is reported."""
    problem, stored, xp = working_problem(request), as_stored(found), namespace(request.y)
    mean = xp.nan_to_num(found.x)
    if request.values is None:
        x = _on_support(problem, constant(mean / problem.units), found.support) * problem.units
    else:
        is_sure = request.sparse | (stored.std == 0)
        x = xp.where(is_sure, nearest(request.values[:, None], constant(mean)), mean)
    residual = problem.residual(x / problem.units)
    noise = (stored.noise_std / problem.y_scale) ** 2
    is_lost = energy(residual) > residual.size * xp.maximum(WORST_MISFIT * noise, LEAST_LOSS)
    result = updated(
        found,
        x=x,
        support=used(x) if request.sparse else found.support,
        std=constant(xp.hypot(stored.std, abs(x - mean))),
        residual_norm=norm(residual) * problem.y_scale,
        status=xp.where(is_lost & request.sparse, np.int32(Status.POOR_FIT), found.status),
    )
    is_valid = found.status != Status.INVALID_INPUT.value
    return jax.tree.map(lambda new, old: xp.where(is_valid, new, old)[()], result, found)


def _on_support(problem: Problem, start: Array, support: Array) -> Array:
    """Least squares. Under `positive`, an atom that it would turn negative leaves the support."""
    fixed, xp = jax.tree.map(constant, problem), problem.xp

    def fit(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        x = least_squares(fixed.A, fixed.y, state[1], state[0])
        negative = used(xp.minimum(x, 0)) if problem.positive else xp.zeros_like(support)
        return x, state[1] & ~negative, negative.any()

    x, support, _ = loops.while_loop(lambda state: state[2], fit, (start, support, np.True_))
    return x if xp is np else implicit.of_least_squares(problem.A, problem.y, x, support)
