"""Polishing: from a promising estimate to the few atoms that reproduce y exactly, if any do."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.linalg import invert_lower
from gapjax.core.loops import room, select, when, while_loop
from gapjax.core.numerics import abs2, adjoint, energy, matmul, nonzero, put
from gapjax.inference.answer import Answer, exact, nothing
from gapjax.inference.priors.alphabet import nearest
from gapjax.problem import refit
from gapjax.problem.working import Problem

NEARLY_EXACT = 1e-4
"""An estimate with less noise variance than this is worth polishing."""

REFIT_STEPS = 200
"""Steps of conjugate gradients: enough for any support that could then be verified."""

ROUNDS = 24
"""The most factorisations spent on pruning. Each failure halves a step, so this is ample."""

SPARE_EQUATIONS = 3
"""The first support leaves this many equations over, so that a fit means something."""

DEPENDENT = 64
"""An atom within this many rounding units of the span of better ones depends on them."""

LARGEST_ERROR = 1e-4
"""A fit is refused if rounding alone could move x by this share of its energy."""


def polished(problem: Problem, near: Answer, promising: Array) -> Answer:
    """The exact fit `near` an estimate, if that is `promising` and has one; else `nothing`."""
    fit = _by_products if problem.spectrum is None else _by_factorisation
    fit = fit if problem.values is None else _by_rounding
    return when(promising & problem.may_be_exact, lambda: fit(problem, near), nothing(problem))


def _by_rounding(problem: Problem, near: Answer) -> Answer:
    """The nearest of the given values. It is verified if luck would let none of all x fit."""
    assert problem.values is not None
    x = nearest(problem.values[:, None] / problem.units, near.x).astype(near.x.dtype)
    fits = refit.reproduces(problem.A, problem.y, x, problem.rounding)
    equations = problem.count if problem.spectrum is None else problem.spectrum.rank
    evidence = -equations * math.log(4 * refit.ROUNDING * problem.rounding)
    is_sure = evidence > x.shape[-1] * math.log(problem.values.size) + refit.BEYOND_LUCK
    return exact(problem, x, fits, fits & is_sure)


def _by_products(problem: Problem, near: Answer) -> Answer:
    """Refits the detected atoms by conjugate gradients, if they give half the digits of y."""
    A, y, rounding, support = problem.A, problem.y, problem.rounding, near.support

    def attempt() -> Answer:
        x = refit.refit(A, y, support, near.x, REFIT_STEPS, rounding)
        verified = refit.verify(A, y, x, rounding)
        return exact(problem, x, verified, verified)

    close = energy(problem.residual(near.x * support)) < max(rounding**0.5, 1e-6) * y.size
    return when(close & (support.sum() < A.shape[0]), attempt, nothing(problem))


class _Fit(NamedTuple):
    """Least squares on a support."""

    x: Array
    worth: Array  # how much the misfit would grow without each atom; inf off the support
    tolerance: Array  # the ‖y − Ax‖² that rounding explains
    error: Array  # the ‖x − truth‖² that rounding would explain, if the support were right
    misfit: Array


class _Pruning(NamedTuple):
    fit: _Fit  # the latest that reproduces y
    trial: Array  # the support to fit next
    called: Array  # how many atoms, in order of promise, have been tried
    halvings: Any  # 0: drop every idle atom at once; each failure halves the number
    rounds: Any  # that are left


def _by_factorisation(problem: Problem, near: Answer) -> Answer:
    """Backward elimination: takes the likeliest atoms until they reproduce y, and drops idle ones.

    The estimate need only rank the true atoms among the first M or so, so this also rescues runs
    that stalled near the answer.
    """
    assert problem.spectrum is not None
    xp, columns, rank = problem.xp, problem.A.shape[1], problem.spectrum.rank
    equations = xp.where(rank == columns, problem.count, rank).astype(np.int32)
    order = _ranks(-(abs2(near.x) + near.variance).reshape(-1, columns).sum(0))
    most = equations - xp.clip(equations // 4, 1, SPARE_EQUATIONS)

    def prune(state: _Pruning) -> _Pruning:
        fit, dependent = _shortest_fit(problem, state.trial, order)
        fits = energy(problem.residual(fit.x)) <= fit.tolerance
        fit, halvings = select(fits, fit, state.fit), (state.halvings + 1) * ~fits
        idle = (fit.worth < fit.tolerance / 4).sum() >> halvings
        kept = xp.isfinite(fit.worth) & (_ranks(fit.worth) >= idle)
        pruned = _Pruning(fit, kept, state.called, halvings, (state.rounds - 1) * (idle > 0))
        # An atom that repeats better ones spoils the fit: try again with the next in its place.
        called = state.called + dependent.sum(dtype=state.called.dtype)
        trial = state.trial & ~dependent | (order >= state.called) & (order < called)
        refilled = state._replace(trial=trial, called=called, rounds=state.rounds - 1)
        return select(called > state.called, refilled, pruned)

    infinity = problem.real(np.inf)
    none = _Fit(problem.zeros(), xp.full(columns, infinity), problem.real(0), infinity, infinity)
    first = _Pruning(none, order < most, most, np.int32(0), np.int32(ROUNDS))
    return _judged(problem, while_loop(lambda state: state.rounds > 0, prune, first).fit, equations)


def _judged(problem: Problem, fit: _Fit, equations: Array) -> Answer:
    """The fit as an answer: exact if it leaves only rounding, verified if it is no accident."""
    support = refit.used(fit.x)
    # Enough atoms bring faint noise down to rounding error too, but not in each spare equation.
    spare = 1 - support.sum() / problem.count
    fits = fit.misfit <= fit.tolerance * spare * problem.xp.maximum(spare, 1 / 4)
    fits &= fit.error < LARGEST_ERROR * energy(fit.x)
    few = fits & refit.is_sparse_enough(fit.x, equations, problem.rounding)
    return exact(problem, fit.x, fits, when(few, lambda: _is_unambiguous(problem, support), few))


def _ranks(values: Array) -> Array:
    return values.argsort(stable=True).argsort(stable=True)


def _gather(problem: Problem, key: Array, support: Array) -> tuple[Array, Array, Array]:
    """The support's columns in order of `key`, padded with zeros: them, their places, the mask."""
    xp, (rows, columns) = problem.xp, problem.A.shape
    width = max(room(support.sum(), min(rows - 1, columns)), 1)
    index = xp.where(support, key, columns).argsort(stable=True)[:width]
    return problem.A._dense(problem.y.dtype, xp)[:, index] * support[index], index, support[index]


def _shortest_fit(problem: Problem, support: Array, order: Array) -> tuple[_Fit, Array]:
    """Least squares on the first atoms that suffice, by QR; and which of them are dependent."""
    xp, y, (rows, columns), rounding = problem.xp, problem.y, problem.A.shape, problem.rounding
    atoms, index, used = _gather(problem, order, support)
    width = index.size
    R = xp.linalg.qr(xp.column_stack([atoms, y.T]), mode="r")
    unexplained = xp.cumsum(abs2(R[::-1, width:]).sum(1))[::-1]  # by the first 0, 1, … atoms
    used = used & (unexplained[:width] > (refit.ROUNDING * rounding) ** 2 * y.size / 4)
    dependent = used & (abs(xp.diagonal(R)[:width]) < DEPENDENT * rounding)
    triangle = xp.where(used & ~dependent, R[:width, :width], xp.eye(width, dtype=R.dtype))
    inverse = invert_lower(triangle.T).T * used
    values, spread = matmul(inverse, R[:width, width:]), abs2(inverse).sum(1)
    x = put(problem.zeros().reshape(-1, columns).T, index, values).T.reshape(*y.shape[:-1], columns)
    worth = xp.where(used, abs2(values).sum(1) / nonzero(spread), np.inf)
    tolerance = refit.rounding_energy(y, x, rounding)
    fit = _Fit(
        x=x,
        worth=put(xp.full(columns, np.inf, worth.dtype), index, worth),
        tolerance=tolerance,
        error=tolerance / rows * spread.sum(),
        misfit=xp.append(unexplained, 0 * spread[:1])[used.sum()],
    )
    return fit, put(xp.zeros(columns, bool), index, dependent)


def _is_unambiguous(problem: Problem, support: Array) -> Array:
    """Whether every other atom stands clear of the support's span, so that none could swap in.

    Zero columns, and exact copies of an atom in use, are no rivals: they change nothing.
    """
    xp, rounding = problem.xp, problem.rounding
    A = problem.A._dense(problem.y.dtype, xp)
    atoms, _, used = _gather(problem, xp.arange(support.size), support)
    basis = xp.linalg.qr(atoms)[0] * used
    distances = abs2(A - matmul(basis, matmul(adjoint(basis), A))).sum(0)
    rivals = (distances < 10 * rounding) & ~support & (A != 0).any(0)

    def all_are_copies() -> Array:
        nearest = atoms[:, abs2(matmul(adjoint(atoms), A)).argmax(0)]
        phase = xp.sign((nearest.conj() * A).sum(0))
        return ((abs2(A - nearest * phase).sum(0) < (8 * rounding) ** 2) | ~rivals).all()

    return when(rivals.any(), all_are_copies, ~rivals.any())
