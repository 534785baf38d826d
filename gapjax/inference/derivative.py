"""The derivative of a solve. The search has none; the stage that won restates its answer.

An exact answer, or that of a long trace, moves as least squares on its support, and an estimate as
the fixed point of its engine. The exchange engine's draws are held as they were, and the mean of
each moves. SBL, and vector AMP on unevenly measured wavelets, stop short of a fixed point, so they
are differentiated through their steps, in fixed memory.

A run may end beside a fixed point that is unstable, or nearly so, and its derivative is then
worthless. That of a posterior mean is Cov(x)·Aᴴ/w, so noise of the size that y already has moves x
by about its own error bars. An estimate that would move much further is given the derivative of a
Gaussian posterior mean instead, which never moves Ax by more than y.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import (
    abs2,
    all_finite,
    constant,
    energy,
    epsilon,
    is_traced,
    nonzero,
    norm,
    probe,
    standard_rules,
)
from gapjax.core.solution import Solution, Status, updated
from gapjax.inference import implicit
from gapjax.inference.answer import Answer, Moments
from gapjax.inference.driver import Search, recalled, search
from gapjax.inference.request import Request, factorised, working_problem
from gapjax.inference.rounding import rounded
from gapjax.inference.stage import Plan, Stage
from gapjax.operators._compiled import jit
from gapjax.problem.working import Problem

LARGEST_RESPONSE = 10
"""In posterior standard deviations: how far x may move when y moves by one of the noise."""

Sources = tuple[tuple[int, Stage], ...]
"""The stages that may have given an estimate, with their places in the plan."""


def solution_of(plan: Plan, request: Request) -> Solution:
    """The best answer that the plan finds, as a differentiable function of the request."""
    fixed = jax.tree.map(constant, request) if is_traced(request) else request
    return differentiable(plan, request, search(plan, fixed))


def differentiable(plan: Plan, request: Request, found: Search) -> Solution:
    """The solution at the end of a search, as a differentiable function of the request."""
    if not is_traced(request):
        return rounded(request, found.progress.solution)
    return rounded(request, _with_derivative(_sources(plan, found), request, found))


def _sources(plan: Plan, found: Search) -> Sources:
    """Outside `jit` the source is known, and no other's derivative need be compiled."""
    reached = plan[: len(found.saved)]
    estimates = tuple((place, stage) for place, stage in enumerate(reached) if stage.estimates)
    if is_traced(found.progress):
        return estimates
    return tuple(each for each in estimates if _gave_the_estimate(found, each[0]))


def _is_exact(found: Search) -> Array:
    return found.progress.merit.atoms <= found.progress.solution.support.size


def _gave_the_estimate(found: Search, place: int) -> Array:
    return ~_is_exact(found) & (found.progress.source == place)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(sources: Sources, request: Request, found: Search) -> Solution:
    return found.progress.solution


@_with_derivative.defjvp
@standard_rules()
def _jvp(sources: Sources, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    request, found = primals
    _, tangent = jax.jvp(lambda moved: _restated(sources, moved, found), (request,), (tangents[0],))
    # A second derivative needs the answer to move here too.
    return _with_derivative(sources, request, found), tangent


@functools.partial(jit, static_argnums=0)
def _restated(sources: Sources, request: Request, found: Search) -> Solution:
    """The solution again, from the equations that define it. That of invalid input stays put."""
    solution, fixed = found.progress.solution, jax.tree.map(constant, request)
    is_left = solution.status != Status.INVALID_INPUT.value
    for place, stage in sources:
        won, saved = is_left & _gave_the_estimate(found, place), found.saved[place]
        test = functools.partial(_responds_soundly, stage, saved, found, fixed, won)
        is_sound = loops.when(won, test, won)
        restate = functools.partial(_estimate, stage, saved, found)
        solution, is_left = implicit.when(is_sound, restate, request, solution), is_left & ~is_sound
    return implicit.when(is_left, functools.partial(_gaussian_fit, found), request, solution)


def _as_seen_by(stage: Stage, found: Search, request: Request) -> tuple[Problem, Answer]:
    """The problem and the answer in the stage's working units."""
    problem = working_problem(request)
    if stage.dense:
        problem = factorised(request, problem, found.spectrum)
    return problem, jax.tree.map(constant, recalled(problem, found.progress))


def _estimate(stage: Stage, saved: Any, found: Search, request: Request) -> Solution:
    problem, answer = _as_seen_by(stage, found, request)
    return _moved(found, request, problem, stage.differentiate(problem, answer, saved))


def _responds_soundly(stage: Stage, saved: Any, found: Search, request: Request, won: Array) -> Any:
    """Whether the stage's derivative, for a probe in y, is within `LARGEST_RESPONSE`."""
    problem, answer = _as_seen_by(stage, found, request)
    y = problem.y

    def restated(y: Array) -> Moments:
        return stage.differentiate(problem.replace(y=y), answer, saved)

    nudge = won * problem.measured(probe(y.size, y.dtype).reshape(y.shape))
    again, response = jax.jvp(restated, (y,), (nudge,))
    moved = _doubt(problem, answer) * energy(response.x)
    return (moved <= LARGEST_RESPONSE**2 * answer.variance.sum()) & all_finite(again, response)


def _doubt(problem: Problem, answer: Answer) -> Array:
    """The variance in a reading from noise and from unsure atoms, either of which may be near 0."""
    return answer.noise + answer.variance.sum() / problem.y.size


def _gaussian_fit(found: Search, request: Request) -> Solution:
    """x moves as under a Gaussian prior that gives each atom its posterior mean square.

    For an exact fit that is least squares on its support, and the residual stays at zero.
    """
    problem = working_problem(request)
    answer = jax.tree.map(constant, recalled(problem, found.progress))
    ratios = (abs2(answer.x) + answer.variance) / nonzero(_doubt(problem, answer))
    ratios = jnp.where(answer.is_exact, jnp.where(answer.support, jnp.inf, 0), ratios)
    ratios = jnp.where(ratios > epsilon(ratios), ratios, 0)
    x = implicit.of_gaussian(problem.A, problem.y, answer.x, ratios)
    moved = _moved(found, request, problem, Moments(x, answer.detector, answer.noise))
    residual_norm = jnp.where(answer.is_exact, constant(moved.residual_norm), moved.residual_norm)
    return updated(moved, residual_norm=residual_norm)


def _moved(found: Search, request: Request, problem: Problem, moments: Moments) -> Solution:
    """The solution with these moments, in the caller's units."""
    (x, detector, noise), given = moments, request.noise_std
    learned = (noise > 0) * nonzero(noise) ** 0.5 * problem.y_scale
    return updated(
        found.progress.solution,
        x=x * problem.units,
        detector=detector,
        residual_norm=norm(problem.residual(x)) * problem.y_scale,
        noise_std=learned if given is None else given,
    )
