"""Reweighted ℓ1 (Candès, Wakin and Boyd 2008), for coherent atoms in any number.

It follows the Lasso as its penalty λ halves. At each λ it sharpens the answer a few times,

    x ← argmin ½‖y − Ax‖² + Σ λ²/(λ + |xᵢ before|)·|xᵢ|

by FISTA (Beck and Teboulle 2009), refits the atoms that are left by least squares, and scores them
by description length. It needs only products.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import abs2, energy, half, nonzero, probe
from gapjax.inference import implicit
from gapjax.inference.answer import Answer, Moments, estimate
from gapjax.inference.polish import NEARLY_EXACT, REFIT_STEPS
from gapjax.inference.priors.pooling import prior_odds
from gapjax.inference.stage import Outcome, Run, Stage
from gapjax.operators._norm import squared_norm
from gapjax.problem import refit
from gapjax.problem.working import Problem

HALVINGS = 24
"""The most values of λ, which spans float32's digits."""

WARM_UP, PATIENCE = 3, 4
"""The first few atoms may not pay for themselves. Later, it stops when so many λ gain nothing."""

REWEIGHTINGS = 3
"""Most of the gain of reweighting comes in the first few."""

STEPS, TOLERANCE = 400, 1e-3
"""FISTA stops after so many steps, or when one moves an atom by this share of its threshold."""

CURVATURE_MARGIN = 1.1
"""The power method underestimates ‖A‖², and FISTA diverges if its step is too long."""

ATOM_COST = 2
"""Nats for each atom, which stand for the prior that has not been learned."""


class _Descent(NamedTuple):
    x: Array
    ahead: Array  # where the momentum leads
    age: Array  # steps since the momentum was last dropped
    change: Array
    steps: Any


class Fit(NamedTuple):
    x: Array
    noise: Array
    length: Array


class State(NamedTuple):
    lasso: Array
    best: Fit
    halvings: Any
    waited: Any
    steps: Any


def _sizes(x: Array) -> Array:
    return abs(x) if x.ndim == 1 else abs2(x).sum(0) ** 0.5


def scored(problem: Problem, x: Array) -> Fit:
    """The nats that it takes to state the support, the values and the residual."""
    xp, y = problem.xp, problem.y
    count = problem.count * problem.signals
    misfit, spare = energy(problem.residual(x)), xp.maximum(count - (x != 0).sum(), 1)
    noise = xp.maximum(problem.learns_noise * misfit / spare, problem.least_noise)
    stated = xp.log1p(abs2(x) / noise).sum() + count * xp.log(noise) + misfit / noise
    place = refit.log_supports(x)
    if problem.prior is not None:
        odds = prior_odds(problem)
        place = (xp.logaddexp(0, odds) - odds * refit.used(x)).sum()
    length = place + half(y) * stated + ATOM_COST * (x != 0).sum()
    return Fit(x, noise, problem.real(length))


class Reweighted(NamedTuple):
    problem: Problem
    curvature: Array
    largest: Array  # the λ at which the first atom enters

    def _shrink(self, x: Array, penalty: Array) -> _Descent:
        """argmin ½‖y − Ax‖² + Σ penalty·|x|, by FISTA with restarts."""
        xp, A, y, curvature = self.problem.xp, self.problem.A, self.problem.y, self.curvature
        tolerance = (TOLERANCE * penalty.max() / curvature) ** 2

        def advance(state: _Descent) -> _Descent:
            point = state.ahead + A._apply_adjoint(y - A._apply(state.ahead)) / curvature
            point = xp.maximum(point, 0) if self.problem.positive else point
            x = point * xp.maximum(1 - penalty / curvature / nonzero(_sizes(point)), 0)
            uphill = ((state.ahead - x).conj() * (x - state.x)).sum().real > 0
            age = xp.where(uphill, 0, state.age + 1)
            change = energy(x - state.ahead) / nonzero((x != 0).sum())
            return _Descent(x, x + age / (age + 3) * (x - state.x), age, change, state.steps + 1)

        first = _Descent(x, x, 0 * curvature, curvature + np.inf, np.int32(0))
        return loops.while_loop(
            lambda s: (s.change > tolerance) & (s.steps < STEPS), advance, first
        )

    def init(self) -> State:
        zeros, zero = self.problem.zeros(), np.int32(0)
        return State(zeros, scored(self.problem, zeros), zero, zero, zero)

    def step(self, state: State) -> State:
        problem, penalty = self.problem, self.largest * 0.5 ** self.problem.real(state.halvings + 1)
        if problem.prior is not None:  # an atom's threshold goes as the root of its cost in nats
            costs = problem.xp.logaddexp(0, -prior_odds(problem)) + ATOM_COST
            penalty = penalty * (costs / costs.max()) ** 0.5

        def descend(number: Any, carried: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            lasso, x, steps = carried
            last = self._shrink(x, penalty**2 / (penalty + (number > 0) * _sizes(x)))
            return loops.select(number == 0, last.x, lasso), last.x, steps + last.steps

        first = state.lasso, state.lasso, state.steps
        lasso, x, steps = loops.repeat(1 + REWEIGHTINGS, descend, first)
        fitted = refit.refit(problem.A, problem.y, refit.used(x), x, REFIT_STEPS, problem.rounding)
        fit = scored(problem, problem.xp.maximum(fitted, 0) if problem.positive else fitted)
        better = fit.length < state.best.length
        waited = (state.waited + 1) * ~(better | (state.halvings < WARM_UP))
        return State(
            lasso, loops.select(better, fit, state.best), state.halvings + 1, waited, steps
        )

    def done(self, state: State) -> Array:
        problem = self.problem
        fits = refit.reproduces(problem.A, problem.y, state.best.x, problem.rounding)
        return (state.halvings >= HALVINGS) | (state.waited >= PATIENCE) | fits


@dataclasses.dataclass(frozen=True)
class ReweightedStage(Stage):
    def run(self, problem: Problem, run: Run) -> Outcome:
        xp, A, y = problem.xp, problem.A, problem.y
        curvature = CURVATURE_MARGIN * nonzero(squared_norm(A, y.dtype, xp=xp))
        largest = _sizes(A._apply_adjoint(y)).max()
        last = loops.run(Reweighted(problem, curvature, largest), run.wanted)
        (x, noise, length), on = last.best, refit.used(last.best.x)
        # The error that noise of this size leaves in least squares, on average over the support.
        signs = probe(A.shape[0], y.dtype, 5, xp)
        error = refit.least_squares(A, signs, on, xp.zeros(on.size, y.dtype), REFIT_STEPS // 2)
        variance = (x != 0) * (noise * energy(error) / nonzero(on.sum()))
        settled = last.waited > 0
        answer = estimate(problem, Moments(x, problem.real(on), noise), variance, settled, -length)
        return Outcome(answer, last.steps, is_promising=(noise < NEARLY_EXACT) | ~settled)

    def differentiate(self, problem: Problem, found: Answer, saved: None) -> Moments:
        x = implicit.of_least_squares(problem.A, problem.y, found.x, found.support)
        spare = problem.xp.maximum(problem.y.size - (found.x != 0).sum(), 1)
        return Moments(x, found.detector, energy(problem.residual(x)) / spare)
