"""Implicit differentiation: an answer moves so that the equations which define it stay true.

No rule stores the iterations that led to the answer. These run under JAX alone.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gapjax.core.linalg import conjugate_gradients
from gapjax.core.loops import when_any, zeros_like
from gapjax.core.numerics import epsilon, nonzero
from gapjax.operators._base import Operator

S = TypeVar("S")
T = TypeVar("T")

CG_STEPS = 2000
"""The most steps of conjugate gradients: enough for a condition number of about 10⁴ in AᴴA."""

STEPS_PER_NAT = 30
"""Damped steps allowed for each factor of e in accuracy, which covers a contraction of 0.97."""


def when(condition: Array, compute: Callable[[S], T], operand: S, otherwise: T) -> T:
    """`loops.when`, for `compute(operand)` in code that is differentiated.

    `vmap` turns a `lax.cond` whose lanes differ into code that `grad` cannot transpose, so lanes
    are chosen by `where`. One that is not chosen may get NaN, which is kept from its gradient.
    """

    def either(chosen: Any, other: Any) -> Any:
        return jax.tree.map(functools.partial(jnp.where, condition), chosen, other)

    def guarded(leaf: Any) -> Any:
        is_inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return either(leaf, lax.stop_gradient(leaf)) if is_inexact else leaf

    def chosen() -> T:
        return either(compute(jax.tree.map(guarded, operand)), otherwise)

    return when_any(condition, chosen, otherwise)


def switch(index: Array, branches: Sequence[Callable[[S], T]], operand: S) -> T:
    """`branches[index](operand)`, in code that is differentiated."""
    if len(branches) == 1:
        return branches[0](operand)
    result = zeros_like(lambda: branches[0](operand))
    for number, branch in enumerate(branches):
        result = when(index == number, branch, operand, result)
    return result


def of_gaussian(A: Operator, y: Array, x: Array | None, variances: Array) -> Array:
    """x as the posterior mean under these prior variances, in units of the noise's.

    With inf on a support and 0 off it, that is least squares. If x is None, it is found too.
    """
    on = variances > 0
    precision = 1 / nonzero(variances)
    scale = on * (1 + precision) ** -0.5

    def equations(u: Array) -> Array:
        gradient = A._apply_adjoint(A._apply(scale * u) - y) + precision * scale * u
        return jnp.where(on, scale * gradient, u)

    def solve(linear: Callable[[Array], Array], b: Array) -> Array:
        size = nonzero(abs(b).max())
        return size * conjugate_gradients(linear, b / size, 4 * epsilon(y), CG_STEPS)

    if x is None:
        start = equations(0 * A._apply_adjoint(y))
        x = scale * solve(lambda u: equations(u) - start, -start)
    return scale * _root(equations, on * x / nonzero(scale), solve)


def of_least_squares(A: Operator, y: Array, x: Array, support: Array) -> Array:
    """x, moving as the least-squares fit on `support` would."""
    return of_gaussian(A, y, x, jnp.where(support, jnp.inf, 0).astype(x.real.dtype))


def of_fixed_point(step: Callable[[T], T], point: T) -> T:
    """`point`, as a fixed point of `step`."""
    return _root(lambda t: jax.tree.map(jnp.subtract, t, step(t)), point, _relax)


def through_steps(step: Callable[[T], T], state: T, count: Array, limit: int) -> T:
    """The state after `count` steps, for an engine that stops short of a fixed point.

    Checkpoints hold 2·√limit states at a time.
    """
    stride = math.isqrt(limit - 1) + 1

    @jax.checkpoint
    def advance(state: T, number: Array) -> tuple[T, None]:
        return when(number < count, step, state, state), None

    numbers = jnp.arange(stride**2).reshape(stride, stride)
    return lax.scan(jax.checkpoint(lambda s, row: lax.scan(advance, s, row)), state, numbers)[0]


def _root(equations: Callable[[T], T], root: T, solve: Callable[[Any, T], T]) -> T:
    """`root`, with the derivative that keeps `equations` at zero."""

    def tangent(linear: Callable[[T], T], b: T) -> T:
        # JAX transposes the solve only if every part of b moves, and some may not depend on y.
        zero = 0 * sum(leaf.real.sum() for leaf in jax.tree.leaves(b))
        moving = jax.tree.map(lambda leaf: leaf + zero, b)
        return lax.custom_linear_solve(linear, moving, solve, solve)

    return lax.custom_root(equations, lax.stop_gradient(root), lambda _, known: known, tangent)


def _relax(linear: Callable[[T], T], b: T) -> T:
    """Solves linear(t) = b by damped steps, which converge wherever message passing does."""
    tolerance = epsilon(jax.tree.leaves(b)[0]) ** 0.7
    limit = int(-STEPS_PER_NAT * math.log(tolerance))  # rounding may keep a part from settling

    def advance(state: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        t, _, steps = state
        gap = jax.tree.map(jnp.subtract, b, linear(t))
        t = jax.tree.map(lambda now, change: now + change / 2, t, gap)
        pairs = zip(jax.tree.leaves(gap), jax.tree.leaves(t), strict=True)
        # The parts of a belief differ in size by many decades, so each is held to its own.
        moving = [abs(change).max() > tolerance * abs(now).max() for change, now in pairs]
        return t, jnp.array(moving).any(), steps + 1

    first = b, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < limit), advance, first)[0]
