"""Non-negative least squares (NNLS): the answer for an x ≥ 0 that is not sparse.

A line between two atoms can need many small ones, of which none pays for itself alone. A
primal-dual interior-point method (Wright 1997) finds them all. With z the multipliers of x ≥ 0,
each step is Newton's toward Aᵀ(Ax − y) = z and x·z = μ, for a falling μ:

    (AᵀA + diag(z/x))·Δx = Aᵀ(y − Ax) + μ/x        Δz = μ/x − z − (z/x)·Δx

Its answer replaces a sparse one only if an F test says that the sparse one left signal behind.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.linalg import cholesky, solve_with_cholesky
from gapjax.core.numerics import all_finite, energy, epsilon, matmul, nonzero
from gapjax.inference import conditions, implicit
from gapjax.inference.answer import Answer, Moments, estimate
from gapjax.inference.polish import NEARLY_EXACT
from gapjax.inference.stage import Outcome, Run, Stage
from gapjax.problem.working import Problem

CENTRING, TO_BOUNDARY = 0.1, 0.99
"""μ is this share of the mean of x·z; and a step goes at most this share of the way to zero."""

MOST_STEPS, GAP = 50, 1e-3
"""It stops at the latest here, or when the duality gap Σx·z is this share of the noise variance."""

JITTER = 16
"""So many rounding units on the diagonal keep AᵀA positive definite."""

LEAST_F = 3
"""The sparse answer must leave this many times the error that noise gives NNLS."""

SIGNIFICANCE = 4
"""In nats. The bound is loose, so chance fails the test so badly a few times in a thousand."""


class State(NamedTuple):
    x: Array
    z: Array
    steps: Any


def _curvature(x: Array, z: Array) -> Array:
    """What the barrier adds to the diagonal of AᵀA."""
    return z / x + JITTER * epsilon(x)


class InteriorPoint(NamedTuple):
    problem: Problem
    gram: Array

    def init(self) -> State:
        ones = self.problem.zeros() + 1
        return State(ones, ones, np.int32(0))

    def step(self, state: State) -> State:
        problem, xp, (x, z, steps) = self.problem, self.problem.xp, state
        target = CENTRING * (x * z).mean() / x
        factor = cholesky(self.gram + xp.diag(_curvature(x, z)))
        dx = solve_with_cholesky(factor, problem.A.rmatvec(problem.residual(x)) + target)
        dz = target - z - z / x * dx
        length = 1 / xp.maximum(xp.maximum(-dx / x, -dz / z).max() / TO_BOUNDARY, 1)
        moved = State(x + length * dx, z + length * dz, steps + 1)
        return loops.select(all_finite(dx), moved, State(x, z, np.int32(MOST_STEPS)))

    def done(self, state: State) -> Array:
        noise = energy(self.problem.residual(state.x)) / self.problem.count
        is_closed = (state.x * state.z).sum() < GAP * (noise + self.problem.least_noise)
        return is_closed | (state.steps >= MOST_STEPS)


@dataclasses.dataclass(frozen=True)
class NnlsStage(Stage):
    """It follows the exchange engine, and ends the search where that would have."""

    dense = True

    def run(self, problem: Problem, run: Run) -> Outcome:
        xp, best, A = problem.xp, run.best, problem.A._dense(problem.y.dtype, problem.xp)
        engine = InteriorPoint(problem, matmul(A.T, A))
        x, z, steps = loops.run(engine, run.wanted & ~best.is_exact)
        # Of x and z, one goes to zero. The atoms' shares in the fit add up to its freedom.
        curvature = xp.diag(_curvature(x, z))
        inverse = solve_with_cholesky(
            cholesky(engine.gram + curvature), xp.eye(x.size, dtype=x.dtype)
        )
        # diag(inverse·AᵀA), in a form that does not cancel where AᵀA is singular.
        shares = xp.clip(1 - xp.diagonal(inverse) * xp.diagonal(curvature), 0, 1)
        misfit, spare = energy(problem.residual(x)), xp.maximum(problem.count - shares.sum(), 0)
        # A wide A may fit any y. The shares are then lost in rounding, and nothing is spare.
        assert problem.spectrum is not None
        spare *= (problem.spectrum.rank < problem.count) | (misfit > problem.rounding**2 * len(A))
        noise = xp.maximum(problem.learns_noise * misfit / nonzero(spare), problem.least_noise)
        variance = noise * abs(xp.diagonal(inverse))
        answer = estimate(problem, Moments(x, shares, noise), variance, settled=np.True_)
        is_better = _leaves_signal(problem, best, misfit, spare, noise)
        return Outcome(
            loops.select(is_better, answer, best),
            steps,
            is_final=~is_better & conditions.is_plainly_noisy(problem, best),
            replaces=is_better & ~answer.merit.poor,
            to_polish=answer,
            is_promising=misfit < NEARLY_EXACT * problem.count,
        )

    def differentiate(self, problem: Problem, found: Answer, saved: None) -> Moments:
        x = implicit.of_least_squares(problem.A, problem.y, found.x, found.support)
        return Moments(x, found.detector, found.noise)


def _leaves_signal(
    problem: Problem, sparse: Answer, misfit: Array, spare: Array, noise: Array
) -> Array:
    """Whether NNLS, with `spare` degrees of freedom left, fits much better than noise explains.

    If the sparse answer were right, the ratio r of the misfits would have a beta distribution with
    mean a = spare/M. Its tail is below exp(−M/2·KL(a ‖ r)).
    """
    xp, count, before = problem.xp, problem.count, energy(problem.residual(sparse.x))
    a, r = spare / count, xp.clip(misfit / nonzero(before), 1e-30, 1 - epsilon(misfit))
    surprise = count / 2 * (a * xp.log(nonzero(a) / r) + (1 - a) * xp.log(nonzero(1 - a) / (1 - r)))
    is_sure = (surprise > SIGNIFICANCE) & (spare >= 1) | (not problem.learns_noise)
    return is_sure & (before - misfit > LEAST_F * (count - spare) * noise)
