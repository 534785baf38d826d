"""The loop of Table I, for either rule, from a checked problem to a `Solution`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gapjax.core.anneal import anneal
from gapjax.core.loops import select
from gapjax.core.numerics import all_finite, constant, energy, nonzero, norm, real_dtype
from gapjax.core.solution import History, Solution, Status, updated
from gapjax.operators._base import Operator
from gapjax.operators._norm import squared_norm
from gapjax.paper.config import GapConfig, schedule
from gapjax.paper.derivative import as_least_squares
from gapjax.paper.finish import finish
from gapjax.paper.optimizers import prepared
from gapjax.paper.parametrisation import gate
from gapjax.paper.rules import Point, Rule
from gapjax.problem.refit import verify
from gapjax.problem.scaling import conclude
from gapjax.problem.working import Problem

MOST_ITERATIONS = 2000
PAPER_ROWS = 250
BLOWN_UP = 100
"""A residual this many times the size of y counts as divergence, though it is still finite."""


class State(NamedTuple):
    value: Array  # x_v, or X_v
    position: Array  # x_d
    at: Point
    estimate: Array  # x̂, which only a step changes: a new σ² alone does not
    misfit: Array  # ‖y − A x̂‖²
    optimizer: Any


def descend(
    problem: Problem, rule: Rule, config: GapConfig, optimizer: optax.GradientTransformation
) -> Solution:
    """Anneals, refits if the config says so, and reports. Only the refit has a derivative."""
    A, y, rule, config = jax.tree.map(constant, (problem.A, problem.y, rule, config))
    config = _with_steps(config, rule, A, y)
    state, history = _anneal(A, y, rule, config, optimizer)

    x, misfit = state.estimate, history.residual_norm[-1]
    tolerance = config.beta * history.variance[-1]
    diverged = ~all_finite(x, state.position) | ~(misfit <= BLOWN_UP * norm(y) + tolerance)
    # A stable step never takes x_d further from 1 than it began. One that does switches its atom
    # off for good, and x then looks harmless.
    diverged |= jnp.any(jnp.abs(state.position - 1) > 2)
    converged = misfit <= tolerance
    # An atom is detected if it stands above the residual that one measurement is left with.
    score = rule.strength(x / nonzero(jnp.maximum(misfit, tolerance))) * A.shape[0]
    support = score > 1
    if config.refit:
        fit = finish(A, y, rule, x, score)
        x, support = select(fit.better & ~diverged, (fit.x, fit.x != 0), (x, support))
        converged |= fit.better & fit.settled
        # Where the fit was refused, its derivative still stands in for that of the annealed x.
        moving = as_least_squares(problem.A, problem.y, jnp.where(all_finite(fit.x), fit.x, 0))
        x += moving - constant(moving)
    status = jnp.where(converged, Status.CONVERGED.value, Status.ITERATION_LIMIT.value)
    size = nonzero(norm(y))
    solution = conclude(
        problem,
        x,
        support=support,
        detector=jnp.nan_to_num(state.at.detector),
        status=jnp.where(diverged, Status.DIVERGED.value, status),
        verified=verify(A, y / size, x / size),
        iterations=jnp.sum(history.iterations),
        history=history,
    )
    history = jax.tree.map(constant, solution.history)
    return updated(solution, history=history, background=jnp.zeros_like(y))


def _with_steps(config: GapConfig, rule: Rule, A: Operator, y: Array) -> GapConfig:
    """The config with the numbers that the loop uses as they stand."""
    if config.max_iterations is not None and not config.rescale:
        return config
    curvature = nonzero(squared_norm(A, y.dtype, rule.gain()))
    if config.max_iterations is None:
        limit = jnp.clip(rule.patience * jnp.maximum(curvature, 5), 1, MOST_ITERATIONS)
        config = config.replace(max_iterations=jnp.round(limit).astype(jnp.int32))
    if not config.rescale:
        return config
    return config.replace(
        fit_step=config.fit_step / curvature,
        l1_step=config.l1_step / curvature,
        detector_step=config.detector_step / curvature,
        beta=config.beta * (A.shape[0] / PAPER_ROWS) ** 0.5,
    )


def _anneal(
    A: Operator,
    y: Array,
    rule: Rule,
    config: GapConfig,
    optimizer: optax.GradientTransformation,
) -> tuple[State, History]:
    columns = A.shape[1]
    value, x = rule.first_value(columns, y.dtype), jnp.zeros(columns, y.dtype)
    optimizer = prepared(optimizer, value)

    def evaluate(value: Array, position: Array, variance: Array) -> Point:
        detector = gate(position, variance)
        x = rule.signal(value, detector)
        return Point(detector, x, y - A.matvec(x))

    def enter(state: State, variance: Array) -> State:
        return state._replace(at=evaluate(state.value, state.position, variance))

    def step(state: State, variance: Array) -> State:
        def loss(value: Array, residual: Array | None = None) -> Array:
            if residual is None:
                residual = evaluate(value, state.position, variance).residual
            # ‖value‖₁, written so that its gradient at 0 is the paper's sign(0) = 0.
            l1 = jnp.sum(jnp.conj(jnp.sign(constant(value))) * value).real
            return config.fit_step * energy(residual) + rule.l1_step(config, variance) * l1

        descent = rule.descent(A, state.value, state.at, config, variance)
        # Only optimizers such as a line search read the loss and its gradient; XLA drops them
        # for the others.
        update, memory = optimizer.update(
            descent,
            state.optimizer,
            state.value,
            value=loss(state.value, state.at.residual),
            grad=rule.gradient(A, state.value, state.at, config, variance),
            value_fn=loss,
        )
        value = optax.apply_updates(state.value, update)
        position = rule.move(state.value, state.position, state.at, config, variance)
        at = evaluate(value, position, variance)
        return State(value, position, at, at.x, energy(at.residual), memory)

    def done(state: State, variance: Array) -> Array:
        return ~(state.misfit > (config.beta * variance) ** 2)  # NaN ends a stage too

    position = jnp.full(columns, -1, real_dtype(y))
    first = State(value, position, Point(-position, x, y), x, energy(y), optimizer.init(value))
    return anneal(
        first,
        schedule(config),
        config.max_iterations,
        enter=enter,
        step=step,
        done=done,
        misfit=lambda state: jnp.sqrt(state.misfit),
    )
