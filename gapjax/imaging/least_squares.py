"""Conjugate gradients (Hestenes and Stiefel 1952), and the ridge regression that they solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from gapjax.core.loops import while_loop
from gapjax.core.numerics import nonzero
from gapjax.imaging.view import View

NEGLIGIBLE = 1e-20
"""Fixed. A squared gradient below this is rounding, for data of order 1."""


def dot(a: Array, b: Array) -> Array:
    """Not through BLAS, whose spinning threads would starve those of the kernels."""
    return (a * b).sum()


class _Iterate(NamedTuple):
    steps: Any
    x: Array
    slope: Array  # minus the gradient
    direction: Array
    size: Array  # of the slope, squared, as the preconditioner measures it


def ridge(
    A: View,
    y: Array,
    centre: Array,
    mu: Any,
    steps: int,
    *,
    guess: Any = 0,
    tolerance: float = 1e-6,
    precondition: Callable[[Array], Array] = lambda slope: slope,
) -> Array:
    """Towards argmin ‖y − Ax‖² + μ‖x − centre‖², from centre + guess, in at most so many steps.

    It stops sooner if the squared gradient falls to `tolerance` times the first.
    """
    x, normal = centre + guess, A.normal()
    slope = A.rmatvec(y - A.matvec(x)) - mu * guess
    direction = precondition(slope)
    first = _Iterate(0, x, slope, direction, dot(slope, direction))

    def step(last: _Iterate) -> _Iterate:
        bend = normal(last.direction) + mu * last.direction
        length = last.size / nonzero(dot(last.direction, bend))
        slope = last.slope - length * bend
        descent = precondition(slope)
        size = dot(slope, descent)
        direction = descent + size / last.size * last.direction
        return _Iterate(last.steps + 1, last.x + length * last.direction, slope, direction, size)

    def going(last: _Iterate) -> Array:
        return (last.steps < steps) & (last.size > tolerance * first.size + NEGLIGIBLE)

    return while_loop(going, step, first).x
