"""Ridge regression for an operator, with its evidence by Lanczos quadrature.

The evidence needs yᴴK⁻¹y and log det K = E[zᴴ·log K·z], for K = I + b·AAᴴ and random signs z. A few
Lanczos steps from y and from z give both, for every b at once (Ubaru, Chen and Saad 2017). Then
x = (AᴴA + I/b)⁻¹Aᴴy.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.linalg import conjugate_gradients
from gapjax.core.numerics import abs2, energy, nonzero, probe, put
from gapjax.inference import implicit, ridge
from gapjax.inference.answer import Answer, Moments, estimate
from gapjax.inference.stage import Outcome, Run, Stage
from gapjax.problem.working import Problem

CONDITIONS = 10 ** np.arange(-2, 4.1, 0.25)
"""The values of b·‖A‖² that are tried."""

STEPS = 96
"""Lanczos steps: about the square root of the largest condition number, which resolves it."""

CG_TOLERANCE, CG_STEPS = 1e-6, 400
"""For x itself: about float32's precision, and the steps that it takes at that condition number."""

PENALTY = 8
"""In log-evidence: the caller expects x to be sparse."""

CLEAR_LEAD = 0.05
"""A lead in log-evidence, for each measurement, that sampling would not make up."""


class State(NamedTuple):
    vectors: Array  # (2, B, M): from y and from z
    previous: Array
    tridiagonal: Array  # (2, STEPS + 1, STEPS + 1)
    steps: Any


def _lengths(vectors: Array) -> Array:
    return abs2(vectors).sum((1, 2), keepdims=True) ** 0.5


class Lanczos(NamedTuple):
    problem: Problem

    def init(self) -> State:
        problem, y = self.problem, self.problem.xp.atleast_2d(self.problem.y)
        signs = probe(y.size, y.dtype, 8, problem.xp).reshape(y.shape)
        vectors = problem.xp.stack([y, problem.measured(signs)])
        vectors /= nonzero(_lengths(vectors))
        blank = problem.real(problem.xp.zeros((2, STEPS + 1, STEPS + 1)))
        return State(vectors, 0 * vectors, blank, np.int32(0))

    def step(self, state: State) -> State:
        A, (vectors, previous, T, k) = self.problem.A, state
        back = A._apply_adjoint(vectors)
        along = _lengths(back) ** 2
        rest = A._apply(back) - along * vectors - previous
        beside, both = _lengths(rest), slice(None)
        T = put(put(T, (both, k, k), along.ravel()), (both, k + 1, k), beside.ravel())
        return State(rest / nonzero(beside), beside * vectors, T, k + 1)

    def done(self, state: State) -> Array:
        return state.steps >= STEPS


@dataclasses.dataclass(frozen=True)
class RidgeStage(Stage):
    """It saves b. As a `last_resort` it runs only after a poor fit, and its own counts as poor too.

    Message passing that diverges leaves an x far worse than 0, which a ridge never does.
    """

    last_resort: bool = False

    def init(self, problem: Problem) -> Array:
        return problem.real(0)

    def run(self, problem: Problem, run: Run) -> Outcome:
        A, y, best = problem.A, problem.y, run.best
        wanted = run.wanted & (best.merit.poor | (not self.last_resort))
        last = loops.run(Lanczos(problem), wanted)
        (evidence, b, w), resolved = _likeliest(problem, last.tridiagonal[:, :STEPS, :STEPS])

        def normal(v: Array) -> Array:
            return A._apply_adjoint(A._apply(v)) + v / b

        x = conjugate_gradients(normal, A._apply_adjoint(y) * wanted, CG_TOLERANCE, CG_STEPS)
        x = problem.xp.maximum(x, 0) if problem.positive else x
        variance = 0 * x.real + b * w * abs(1 - resolved)
        found, evidence = Moments(x, 0 * best.detector, w), evidence - PENALTY
        is_clear = (evidence > best.merit.evidence + CLEAR_LEAD * y.size) & ~best.merit.poor
        answer = estimate(problem, found, variance, np.True_, evidence)
        if self.last_resort:
            answer = answer._replace(merit=answer.merit._replace(poor=np.True_))
        return Outcome(answer, last.steps, saved=b, is_final=is_clear)

    def differentiate(self, problem: Problem, found: Answer, saved: Array) -> Moments:
        x = implicit.of_gaussian(problem.A, problem.y, found.x, saved + 0 * found.detector)
        return Moments(x, found.detector, found.noise)


def _likeliest(problem: Problem, lower: Array) -> tuple[ridge.Ridge, Array]:
    """The best ridge by Gauss quadrature, and the share of x's dimensions that it resolves."""
    xp = problem.xp
    nodes, bases = xp.linalg.eigh(lower + xp.tril(lower, -1).swapaxes(1, 2))
    ratios = problem.real(CONDITIONS) / nonzero(nodes.max())
    spreads, weights = 1 + ratios[:, None, None] * abs(nodes), bases[:, 0] ** 2
    rss = energy(problem.y) * (weights / spreads).sum(2)[:, 0]
    log_det = problem.count * (weights * xp.log(spreads)).sum(2)[:, 1]
    evidence, w = ridge.log_evidence(problem, rss, log_det, problem.count * problem.signals)
    top = evidence.argmax()
    resolved = problem.count * (1 - (weights / spreads[top]).sum(1)[1]) / problem.A.shape[1]
    return ridge.Ridge(evidence[top], ratios[top], w[top]), resolved
