"""Exact fits that may be coincidences, because x has equal values and y takes only a few.

`refit.is_sparse_enough` takes a wrong support to meet each spare equation only to within rounding.
But if A holds whole numbers, as in pooled tests, two atoms of equal value may add up to just what
two others do. An equation is then met with a chance of exp(−H), for the entropy H of y's values.
"""

import numpy as np
from jax import Array

from gapjax.core.loops import when
from gapjax.core.numerics import epsilon, is_complex, namespace
from gapjax.problem import refit
from gapjax.problem.working import Problem

SAMPLED = 8
"""If none of this many readings recurs, y's entropy is ample, and nothing need be sorted."""

EQUAL_VALUES = 1e-4
"""Entries of x that differ by less than this share count as equal. Float32 fits them that well."""


def may_be_a_coincidence(problem: Problem, x: Array, fits: Array) -> Array:
    """Whether other atoms may well fit y exactly too, if x `fits`. It is in the caller's units."""
    if x.ndim > 1:  # a rival would have to fit every signal
        return np.False_  # type: ignore[return-value]
    y = problem.y.real + np.e * problem.y.imag if is_complex(problem.y) else problem.y
    close = refit.ROUNDING * (problem.rounding or epsilon(y)) * abs(y).max()
    sample = y[:: -(-y.size // SAMPLED)]
    recurs = (abs(y[None] - sample[:, None]) <= close).sum() > sample.size

    def is_likely() -> Array:
        evidence = (problem.count - refit.used(x).sum()) * _entropy(y, close)
        is_open = _has_equal_values(x) & (evidence < refit.log_supports(x) + refit.BEYOND_LUCK)
        return when(is_open, lambda: ~_has_no_rival(problem, abs(y) <= close), is_open)

    return when(fits & recurs, is_likely, fits & recurs)


def _entropy(y: Array, close: Array) -> Array:
    """In nats for each reading."""
    xp = namespace(y)
    y = xp.sort(y)
    equals = xp.searchsorted(y, y + close, "right") - xp.searchsorted(y, y - close)
    return xp.log(y.size / equals).mean()


def _has_equal_values(x: Array) -> Array:
    sizes = namespace(x).sort(abs(x))
    return (sizes[1:] - sizes[:-1] < EQUAL_VALUES * sizes[:-1]).any()


def _has_no_rival(problem: Problem, is_zero: Array) -> Array:
    """Whether the atoms that any fit could use are independent.

    If x ≥ 0 and no atom lowers the sum of the readings that are zero, none that raises it is used.
    """
    xp, A, (rows, columns) = problem.xp, problem.A, problem.A.shape
    if not problem.positive and columns > rows:
        return np.False_  # type: ignore[return-value]
    possible = xp.ones(columns, bool)
    if problem.positive:
        raised = A.rmatvec(is_zero.astype(problem.y.dtype))
        close = refit.ROUNDING * problem.rounding * abs(raised).max()
        possible = (raised <= close) | (raised < -close).any()
    are_few = possible.sum() <= rows
    return when(are_few, lambda: refit.are_independent(A, possible, problem.y.dtype), are_few)
