"""Derivatives of a fit, by the implicit function theorem.

At the optimum the gradient g(θ, data) of the cost is zero, so dθ = −(∂g/∂θ)⁻¹·∂g/∂data. The count,
and all that was learned about the noise, are held as they are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gapjax.components import fit, rows
from gapjax.components.evidence import CUBE_PRECISION, Point
from gapjax.components.model import Model
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.components.shapes import distortions_of
from gapjax.core.numerics import constant, namespace, nonzero
from gapjax.whitening.transform import whitening


def differentiable(problem: Problem, noise: Noise, model: Model) -> tuple[Noise, Model]:
    """The same noise and model, with derivatives in everything that `problem` holds."""
    if namespace(problem.y) is np:
        return noise, model
    return _implicit(problem, noise, model)


@jax.custom_jvp
def _implicit(problem: Problem, noise: Noise, model: Model) -> tuple[Noise, Model]:
    return noise, model


@_implicit.defjvp
def _implicit_jvp(primals: tuple[Problem, Noise, Model], tangents: Any) -> tuple[Any, Any]:
    problem, noise, model = primals
    _, tangent = jax.jvp(lambda data: _refitted(data, noise, model), (problem,), tangents[:1])
    return (noise, model), tangent


def _refitted(problem: Problem, noise: Noise, model: Model) -> tuple[Noise, Model]:
    """To first order in the data, what a new fit would give."""
    fixed = jax.tree.map(constant, problem)
    distortions = distortions_of(fixed, noise, model)

    def point_at(problem: Problem, noise: Noise, theta: jax.Array) -> Point:
        goal = fit.objective(problem, noise, distortions, problem.y)
        return fit.linearise(goal, model.at(theta))[0]

    rebuilt = _rebuilt(problem, noise)
    point = point_at(problem, rebuilt, model.theta)
    hessian = -jax.jacfwd(lambda theta: point_at(fixed, noise, theta).descent)(model.theta)
    # A parameter that the fit does not use, or that of a component of no height, stays where it is.
    is_seen = constant(point.hessian.diagonal()) > CUBE_PRECISION * noise.rounding
    movable = fit.is_movable(problem, point) & is_seen
    hessian = jnp.where(movable & movable[:, None], hessian, jnp.eye(len(movable)))
    step = jnp.linalg.solve(hessian, (point.descent - constant(point.descent)) * movable)
    moved = point_at(problem, rebuilt, model.theta + step).model
    if distortions is not None:
        left = problem.y - problem.signal(moved, distorted=False)
        amounts = distortions.amounts(problem, rows.target(rebuilt.whitening, left, False))
        moved = moved._replace(distortions=amounts)
    return rebuilt, moved


def _rebuilt(problem: Problem, noise: Noise) -> Noise:
    """With a whitening that follows the weights and the background's columns."""
    old, weights = noise.whitening, problem.nuisance.weights
    if old.taps is not None:  # the colour was learned for these weights, and is held with them
        return noise
    learned = old.gains**2 / nonzero(constant(weights))
    looseness = 1.0 if old.shrinkage is None else old.shrinkage.looseness
    return noise._replace(
        whitening=whitening(weights * learned, problem.nuisance.background, None, looseness)
    )
