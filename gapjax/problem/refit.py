"""Least squares on a support, and the test that its answer is the true signal.

All of it expects working units (`scaling.normalise`), and needs only products with A and Aᴴ.
`rounding` is the rounding unit of the data, where that is coarser than its dtype's.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gapjax.core.linalg import cholesky
from gapjax.core.loops import when, while_loop
from gapjax.core.numerics import abs2, adjoint, energy, epsilon, namespace, nonzero, probe
from gapjax.operators._base import Matrix, Operator
from gapjax.operators._matrix import ScaledColumns

ROUNDING = 16
"""A residual of this many rounding units, relative to the size of y and x, counts as none."""

BEYOND_LUCK = 14
"""In nats: an exact fit is verified if luck would give one less than once in a million problems."""

MISSED_DEPENDENCE = 0.01
"""The chance that the probe of `are_independent` has too little along a dependence to show."""

RANK_STEPS = 1000
"""Atoms whose rank takes more steps than this to settle are as good as dependent."""


class _Descent(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    misfit: Array  # ‖residual‖²
    slope: Array  # ‖A_Sᴴ residual‖²
    steps: Any


def least_squares(
    A: Operator,
    y: Array,
    support: Array,
    start: Array,
    limit: ArrayLike = 500,
    enough: Callable[[Array], ArrayLike] = lambda x: np.False_,
) -> Array:
    """argmin ‖y − Ax‖ over the x that are zero off `support`, by conjugate gradients (CGLS)."""
    xp, eps = namespace(y), epsilon(y)
    floor = eps**2 * energy(y)

    def unfinished(state: _Descent) -> Array:
        going = (state.steps < limit) & ~xp.asarray(enough(state.x))
        return going & (state.misfit > floor) & (state.slope > (8 * eps) ** 2 * state.misfit)

    def step(state: _Descent) -> _Descent:
        image = A._apply(state.direction)
        length = state.slope / nonzero(energy(image))
        residual = state.residual - length * image
        gradient = A._apply_adjoint(residual) * support
        misfit, slope = energy(residual), energy(gradient)
        direction = gradient + slope / state.slope * state.direction
        # Past the solution, rounding error makes the steps climb: stop there.
        descended = misfit < state.misfit * (1 + eps)
        x = state.x + xp.where(descended, length, 0) * state.direction
        slope = xp.where(descended, slope, 0)
        return _Descent(x, residual, direction, misfit, slope, state.steps + 1)

    x = xp.where(support, start, 0)
    residual = y - A._apply(x)
    gradient = A._apply_adjoint(residual) * support
    first = _Descent(x, residual, gradient, energy(residual), energy(gradient), np.int32(0))
    return while_loop(unfinished, step, first).x


def rounding_energy(y: Array, x: Array, rounding: float = 0) -> Array:
    """The largest ‖y − Ax‖² that rounding explains."""
    # Atoms that cancel leave more error than the size of y suggests, but a wild x earns no slack.
    size = namespace(y, x).clip(energy(x), energy(y), 16 * energy(y))
    return (ROUNDING * (rounding or epsilon(y))) ** 2 * size


def reproduces(A: Operator, y: Array, x: Array, rounding: float = 0) -> Array:
    """Whether Ax is y to rounding error."""
    return energy(y - A._apply(x)) <= rounding_energy(y, x, rounding)


def used(x: Array) -> Array:
    """The atoms that x uses, or that any of its rows does."""
    return x != 0 if x.ndim == 1 else (x != 0).any(0)


def refit(
    A: Operator, y: Array, support: Array, start: Array, limit: ArrayLike = 500, rounding: float = 0
) -> Array:
    """`least_squares`, with exact zeros for the atoms that it gives only rounding error."""

    def fit(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        x, kept, rounds = state
        x = least_squares(A, y, kept, x, limit)
        needed = used(abs2(x) > rounding_energy(y, x, rounding) / 8)
        again = (kept & ~needed).any() & (rounds > 1)
        return x, needed, (rounds - 1) * again

    return while_loop(lambda state: state[2] > 0, fit, (start, support, np.int32(3)))[0]


def log_supports(x: Array) -> Array:
    """N·H(k/N), which bounds the log of how many supports are the size of x's."""
    log, on = namespace(x).log, used(x).mean()
    return -x.shape[-1] * (on * log(nonzero(on)) + (1 - on) * log(nonzero(1 - on)))


def is_sparse_enough(x: Array, equations: ArrayLike, rounding: float = 0) -> Array:
    """Whether so few atoms could not satisfy so many independent equations by luck.

    A wrong support of k atoms meets each of the spare equations with a chance of about the
    rounding tolerance, and there are at most exp(N·H(k/N)) supports to try.
    """
    atoms = used(x).sum()
    evidence = -(equations - atoms) * math.log(4 * ROUNDING * (rounding or epsilon(x)))
    return (atoms == 0) | ((evidence > log_supports(x) + BEYOND_LUCK) & (atoms <= 0.96 * equations))


class _Projection(NamedTuple):
    left: Array  # of the probe
    direction: Array
    image: Array  # ‖A·left‖², before the last step
    size: Array  # ‖left‖²
    steps: Any


def are_independent(A: Operator, support: Array, dtype: np.dtype) -> Any:
    """Whether the atoms have full rank.

    Craig's method, the conjugate gradients with the least error, takes from a probe all that lies
    in the row space of the atoms. Nothing is left unless they are dependent; then the part along
    the dependence stays, and its square is about 1.
    """
    xp = namespace(support)
    if xp is np and isinstance(A, ScaledColumns):
        A, support = Matrix(A.inner.entries[:, support] * A.gains[support]), support[support]
    if xp is np and isinstance(A, Matrix):  # so few columns are quicker to factorise
        atoms = A.entries[:, support]
        return (abs(np.diagonal(cholesky(adjoint(atoms) @ atoms))) > 1e-4).all()
    # No two values are alike in size, so a pair of equal atoms is sure to show.
    spread = 0.5 + xp.cumsum(support) / nonzero(support.sum())
    values = probe(support.size, dtype, 4, xp) * (spread * support).astype(dtype)
    size = energy(values)
    allowed = xp.minimum(1e-7 * size, MISSED_DEPENDENCE**2)

    def unfinished(state: _Projection) -> Array:
        is_null = state.image < epsilon(values) ** 1.5 * state.size
        return (state.size > allowed) & ~is_null & (state.steps < RANK_STEPS)

    def step(state: _Projection) -> _Projection:
        mapped = A.matvec(state.left)
        image = energy(mapped)
        direction = A.rmatvec(mapped) * support + image / state.image * state.direction
        left = state.left - image / nonzero(energy(direction)) * direction
        return _Projection(left, direction, image, energy(left), state.steps + 1)

    first = _Projection(values, xp.zeros_like(values), size, size, np.int32(0))
    return while_loop(unfinished, step, first).size <= allowed


def verify(A: Operator, y: Array, x: Array, rounding: float = 0) -> Array:
    """`Solution.verified`, for a solver that does not know the rank of A."""
    xp, (rows, columns), support = namespace(y), A.shape, used(x)

    def spans_too_little() -> Array:
        # If the same atoms also reproduce an arbitrary signal, A has too few independent rows.
        signal = probe(columns, y.dtype, 0, xp) * xp.cos(xp.arange(columns)).astype(y.dtype)
        other = A.matvec(signal)
        fit = least_squares(A, other, support, 0 * signal, xp.minimum(support.sum(), 50))
        return energy(other - A.matvec(fit)) >= 1e-4 * energy(other)

    sound = reproduces(A, y, x, rounding) & is_sparse_enough(x, rows, rounding)
    sound = when(sound & ~support.all(), spans_too_little, sound)
    return when(sound, lambda: are_independent(A, support, y.dtype), sound)
