"""Many signals that share a support, from their covariance, which can show more than M atoms.

If the signals are independent, each y has covariance K = A·diag(p)·Aᴴ + w·I. That is M² equations
for the N powers p (Wipf and Rao 2007; Fengler, Haghighatshoar, Jung and Caire 2021). With

    s = diag(AᴴK⁻¹A)        σ² = 1/s − p        t = mean |AᴴK⁻¹y / s|² / σ²

an atom's likeliest power, given the others, is (t − 1)·σ². B signals then favour it over none by
h·B·(t − 1 − log t) nats, which gives its detector γ. Each step moves p towards γ·(t − 1)·σ².

B is not the number of rows of y, which need not be independent. It is measured, by how far the
covariance of the whitened signals lies from I: a squared distance of about M²/B.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.linalg import cholesky, invert_lower, log_det
from gapjax.core.numerics import abs2, adjoint, energy, epsilon, half, matmul, nonzero
from gapjax.inference import implicit
from gapjax.inference.answer import Answer, Moments, estimate, nothing
from gapjax.inference.polish import NEARLY_EXACT
from gapjax.inference.stage import Outcome, Run, Stage
from gapjax.noise._gaussian import gaussian
from gapjax.problem.working import Problem

OPEN_STEPS, MAX_STEPS = 30, 200
"""Every detector is 1 in the first steps, which thus climb the plain likelihood."""

TOLERANCE = 1e-3
"""The run has settled when no power moves by this share of σ² + p."""

LEAST_STEP = 0.5
"""In units of M/N. MacKay's step, p·s, would never take a power to zero or back. N atoms that move
together in M dimensions overshoot by N/M, so a step of M/N is safe."""

UNRELATED = 0.85
"""Signals count as independent if B is this share of their number. It is measured to a tenth."""

FIRST_NOISE = 0.3
"""As a share of y's power. w falls quickly, but cannot rise while the atoms stand in for it."""

MOST_SIGNALS = 1e4
"""No more are counted, since the detectors are 0 or 1 by then."""


class State(NamedTuple):
    powers: Array
    noise: Array
    detector: Array
    independent: Array  # B
    movement: Array
    steps: Any


class Snapshots(NamedTuple):
    """The steps, as a `loops.Engine`."""

    problem: Problem

    def whitened(self, state: State) -> tuple[Array, Array, Array]:
        """L⁻¹, L⁻¹A and L⁻¹y with a column for each signal, where K = LLᴴ."""
        xp, y = self.problem.xp, self.problem.y
        A = self.problem.A._dense(y.dtype, xp)
        K = matmul(A * state.powers, adjoint(A))
        # A few rounding units on the diagonal keep K positive definite when w is tiny.
        inverse = invert_lower(
            cholesky(K + xp.diag(state.noise + 8 * epsilon(y) * xp.diagonal(K).real))
        )
        return inverse, matmul(inverse, A), matmul(inverse, y.T)

    def init(self) -> State:
        problem, (rows, columns) = self.problem, self.problem.A.shape
        ones, noise = problem.real(problem.xp.ones(columns)), problem.real(FIRST_NOISE)
        return State(ones * (rows / columns), noise, ones, ones[0], ones[0], np.int32(0))

    def step(self, state: State) -> State:
        problem, xp, p = self.problem, self.problem.xp, state.powers
        inverse, atoms, signals = self.whitened(state)
        s = nonzero(abs2(atoms).sum(0))
        variance = xp.maximum(1 / s - p, 16 * epsilon(p) * p)
        t = abs2(matmul(adjoint(atoms), signals)).mean(1) / (s**2 * variance)

        independent = self._independent(signals)
        detector = _detector(xp.maximum(t, 1), half(signals) * independent, state.detector, problem)
        target = xp.where(state.steps < OPEN_STEPS, 1, detector) * (t - 1) * variance
        least_step = LEAST_STEP * problem.count / p.size
        powers = xp.maximum(p + xp.maximum(p * s, least_step) * (target - p), 0)

        observed = energy(matmul(adjoint(inverse), signals)) / problem.signals
        noise = _noise_model(problem).learn(
            state.noise, observed, energy(problem.measured(inverse))
        )
        movement = xp.maximum((abs(powers - p) * s).max(), abs(noise - state.noise) * s.mean())
        return State(powers, noise, detector, independent, movement, state.steps + 1)

    def _independent(self, signals: Array) -> Array:
        """How many independent signals would scatter their covariance as widely as these."""
        count = self.problem.count
        spread = count * energy(matmul(signals, adjoint(signals))) / nonzero(energy(signals)) ** 2
        return count / self.problem.xp.maximum(spread - 1, count / MOST_SIGNALS)

    def done(self, state: State) -> Array:
        is_settled = (state.steps > OPEN_STEPS + 1) & ~(state.movement > TOLERANCE)
        return is_settled | (state.steps >= MAX_STEPS)


def _noise_model(problem: Problem) -> Any:
    return gaussian(problem.least_noise, float(problem.learns_noise))


def _detector(t: Array, weight: Array, last: Array, problem: Problem) -> Array:
    """From the likelihood ratio, less the price of fitting a power, and the learned rate."""
    xp, rate = problem.xp, (last.sum() + 1) / (last.size + 2)
    gain = weight * (t - 1 - xp.log(t)) - xp.log1p(weight) / 2 - 1
    return (1 + xp.tanh((gain + xp.log(xp.minimum(rate / (1 - rate), 1))) / 2)) / 2


@dataclasses.dataclass(frozen=True)
class SnapshotStage(Stage):
    """It offers an answer only where the other engines would run out of equations.

    They do better with fewer atoms, or with signals that are mixtures of a few. It saves p/w.
    """

    dense = True

    def init(self, problem: Problem) -> Array:
        return problem.real(problem.xp.zeros(problem.A.shape[1]))

    def run(self, problem: Problem, run: Run) -> Outcome:
        engine, count = Snapshots(problem), problem.count
        last = loops.run(engine, run.wanted)
        atoms = last.detector.sum()
        are_unrelated = last.independent > UNRELATED * problem.signals
        is_final = ((atoms > count / 2) & are_unrelated) | (atoms >= count)
        answer = loops.when(is_final, lambda: _answer(engine, last), nothing(problem))
        is_promising = is_final & (last.noise < NEARLY_EXACT)
        return Outcome(
            answer, last.steps, last.powers / last.noise, is_final, is_promising=is_promising
        )

    def differentiate(self, problem: Problem, found: Answer, saved: Array) -> Moments:
        """The powers are held. Each signal has little say in them."""
        x = implicit.of_gaussian(problem.A, problem.y, found.x, saved)
        return Moments(x, found.detector, found.noise)


def _answer(engine: Snapshots, last: State) -> Answer:
    """The Gaussian posterior under these powers."""
    problem, p = engine.problem, last.powers
    inverse, atoms, signals = engine.whitened(last)
    x = p * matmul(adjoint(atoms), signals).T
    variance = problem.xp.maximum(p - p**2 * abs2(atoms).sum(0), 0) + 0 * x.real
    unmeasured = (len(inverse) - problem.count) * problem.xp.log(last.noise)
    volume = -log_det(inverse) - unmeasured
    evidence = -half(x) * (problem.signals * volume + energy(signals))
    moments = Moments(x, last.detector, last.noise)
    return estimate(problem, moments, variance, last.steps < MAX_STEPS, evidence)
