"""Gibbs sampling of a few neighbouring atoms at a time, for long traces of positive spikes.

This is the K-tuple sampler of Ge, Idier and Le Carpentier (2011). An atom is on with chance ρ, and
its value is then N(m, v). Given all other atoms, and with G the tuple's part of AᴴA,

    H = G + (w/v)·I        b = Aᴴ(y − Ax) + G·x + (w/v)·m

    p(S | the rest) ∝ (ρ/(1 − ρ)·exp(−m²/2v))^|S| · det(H_S·v/w)^(−½) · exp(b_Sᵀ H_S⁻¹ b_S / 2w)

for each subset S of the tuple, whose values are N(H_S⁻¹b_S, w·H_S⁻¹). A subset with a negative
mean is not allowed, and a draw with a negative value gives way to the mean.

Tuples too far apart to overlap are drawn together, so a sweep costs a few products with A however
long the trace is. Stochastic EM learns ρ, m, v and the noise variance w. Where such short moves get
stuck, the two chains disagree: the stage then offers nothing, and dearer engines follow.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import energy, epsilon, namespace, nonzero, put, uniform
from gapjax.inference import implicit
from gapjax.inference.answer import Answer, Moments, estimate, nothing
from gapjax.inference.engines.exchange.collapsed import padded
from gapjax.inference.engines.exchange.moves import draw, softmax
from gapjax.inference.engines.reweighted import scored
from gapjax.inference.polish import NEARLY_EXACT
from gapjax.inference.priors.pooling import prior_odds
from gapjax.inference.stage import Outcome, Run, Stage
from gapjax.problem.spectrum import sample_overlaps
from gapjax.problem.working import Problem

TUPLE = 4
"""The atoms that are drawn jointly. Each one more doubles the cost of a draw."""

SUBSETS = (np.arange(2**TUPLE)[:, None] >> np.arange(TUPLE)) % 2 > 0
"""Which atoms of a tuple are on, with a row for each subset."""

CHAINS = 2
"""It takes two to see disagreement."""

FAINT_OVERLAP = 0.1
"""Atoms that overlap by less than this are drawn as if they were independent."""

LEAST_SPACING, MOST_SPACING = 32, 512
"""Between tuples that are drawn together. A sweep takes spacing/`TUPLE` products."""

COMB = 4
"""At this many spacings an overlap has died away, so one product can measure such atoms at once."""

ROUNDS = (16, 40, 100, 250)
"""The sweeps at which the averages begin again, unless the chains agree. The first only search."""

AGREEMENT, CLOSE_AGREEMENT = 0.07, 0.02
"""The chains agree if their means of Ax differ by less than this share of w for each atom."""

STRONG = 100
"""Atoms of more σ than this can trap a chain for good, so the agreement must then be close."""

FIRST_RATE, LARGEST_RATE = 0.01, 0.5
"""ρ starts low, so that the clearest atoms enter first. Past a half, x is not sparse."""

LEAST_SPREAD = 0.5
"""√v is at least this share of m. A narrower slab could settle on halves of the true values."""

LEAST_SLAB = 4
"""v is at least this many times w, since a smaller atom cannot be told from noise."""


class Model(NamedTuple):
    rate: Array  # ρ
    mean: Array  # m
    variance: Array  # v
    noise: Array  # w


class Sample(NamedTuple):
    """For each chain and atom: its moments given the rest, or their mean over the sweeps."""

    x: Array
    square: Array
    detector: Array


class State(NamedTuple):
    x: Array  # (chains, N + 1); the last entry takes the places that lie outside the trace
    model: Model
    average: Sample
    sweeps: Any


class Subsets(NamedTuple):
    """The posterior of each subset, for all tuples along the last axis."""

    log_weight: Array  # (subsets, tuples)
    mean: Array  # (subsets, TUPLE, tuples)
    covariance: Array  # (subsets, TUPLE, TUPLE, tuples), over w


def subsets(H: Array, b: Array, prior_odds: Array, noise: Array) -> Subsets:
    """By Goodnight's (1979) sweep operator, which adds one atom to every subset found so far."""
    xp, unit = namespace(H), np.eye(TUPLE + 1, dtype=H.dtype)[..., None]
    table, log_weight = xp.concatenate([H, b[:, None]], 1)[None], 0 * b[:1]
    for k in range(TUPLE):
        pivot = xp.maximum(table[:, k, k], epsilon(H))
        column, row = table[:, :, k] - unit[k, :-1], table[:, k] - unit[k]
        swept = table - (column / pivot[:, None])[:, :, None] * row[:, None]
        gain = prior_odds[k] + (table[:, k, -1] ** 2 / (pivot * noise) - xp.log(pivot)) / 2
        table = xp.concatenate([table, swept - 2 * unit[k, :-1, None] * unit[k]])
        log_weight = xp.concatenate([log_weight, log_weight + gain])
    on = SUBSETS[..., None]
    covariance = -table[:, :, :-1] * (on[:, None] & on[:, :, None])
    return Subsets(log_weight, table[:, :, -1] * on, covariance)


def _values(mean: Array, covariance: Array, u: Array) -> Array:
    """Draws with this mean and covariance, one atom after another, from uniform numbers."""
    xp = namespace(u)
    for k in range(TUPLE):
        factor = covariance[k] / nonzero(xp.maximum(covariance[k, k], 0)) ** 0.5
        mean = mean + factor * (u[k] - 1 / 2) * 12**0.5
        covariance = covariance - factor[:, None] * factor
    return mean


class LocalGibbs(NamedTuple):
    problem: Problem
    spacing: Any
    band: Array  # (TUPLE, N + 1): (AᴴA)[i, i + d] is band[d, i]

    def init(self) -> State:
        problem = self.problem
        x = problem.real(problem.xp.zeros((CHAINS, self.band.shape[1])))
        slab = problem.A.shape[0] / (FIRST_RATE * problem.A.shape[1])  # which would explain y
        model = Model(*map(problem.real, (FIRST_RATE, 0, slab, 1)))
        return State(x, model, Sample(x, x, x), np.int32(0))

    def step(self, state: State) -> State:
        """One sweep. The tuples shift by a place each time, so that no edge between them stays."""
        groups = self.spacing // TUPLE

        def redraw(number: Any, carried: tuple[Array, Sample]) -> tuple[Array, Sample]:
            first = TUPLE * number - state.sweeps % TUPLE
            return self._drawn(*carried, state.model, first, state.sweeps * groups + number)

        x, sample = loops.repeat(groups, redraw, (state.x, state.average))
        begun = (np.array(ROUNDS) * (state.sweeps >= np.array(ROUNDS))).max()
        share = 1 / self.problem.real(state.sweeps + 1 - begun)
        average = jax.tree.map(lambda old, new: old + share * (new - old), state.average, sample)
        return State(x, self._learned(x[:, :-1], state.model), average, state.sweeps + 1)

    def done(self, state: State) -> Array:
        ends_round = (state.sweeps == np.array(ROUNDS[1:])).any()
        return ends_round & self.agree(state) | (state.sweeps >= ROUNDS[-1])

    def agree(self, state: State) -> Array:
        """Whether the chains have sampled one posterior, as Gelman and Rubin's R̂ asks."""
        x, detector, model = state.average.x[:, :-1], state.average.detector, state.model
        is_strong = model.mean**2 + model.variance > STRONG**2 * model.noise
        allowed = self.problem.xp.where(is_strong, CLOSE_AGREEMENT, AGREEMENT) * model.noise
        apart = energy(self.problem.A._apply(x - x.mean(0)))
        return apart < allowed * (detector[:, :-1].sum() + CHAINS)

    def _drawn(
        self, x: Array, sample: Sample, model: Model, first: Any, seed: Any
    ) -> tuple[Array, Sample]:
        """With new values for the tuple at `first`, and for those whole spacings after it."""
        problem, xp, size = self.problem, self.problem.xp, self.problem.A.shape[1]
        starts = first + self.spacing * xp.arange((size + TUPLE) // LEAST_SPACING + 1)
        places = xp.arange(TUPLE)[:, None] + xp.tile(starts, CHAINS)
        is_inside = (places >= 0) & (places < size)
        places = xp.where(is_inside, places, size)
        at = xp.arange(CHAINS).repeat(starts.size), places

        lags = abs(np.arange(TUPLE)[:, None] - np.arange(TUPLE))[..., None]
        G = self.band[lags, xp.minimum(places[:, None], places)] * (is_inside[:, None] & is_inside)
        gradient = padded(problem.A._apply_adjoint(problem.residual(x[:, :-1])))
        ratio = model.noise / model.variance
        b = gradient[at] + (G * x[at]).sum(1) + ratio * model.mean
        odds = xp.log(model.rate / (1 - model.rate))
        odds = odds if problem.prior is None else padded(prior_odds(problem))[places]
        odds = xp.where(
            is_inside, odds + xp.log(ratio) / 2 - model.mean**2 / (2 * model.variance), -np.inf
        )
        found = subsets(G + ratio * (lags == 0), b, odds, model.noise)

        is_allowed = (found.mean >= 0).all(1)
        chances = softmax(xp.where(is_allowed, found.log_weight, -np.inf).T)[0]
        u = uniform((TUPLE + 1, b.shape[1]), b, seed)
        chosen, tuples = draw(chances, u[-1]), xp.arange(b.shape[1])
        mean = found.mean[chosen, :, tuples].T
        values = _values(mean, model.noise * found.covariance[chosen, :, :, tuples].T, u)
        values = xp.where((values >= 0).all(0), values, mean)

        variance = model.noise * found.covariance[:, np.arange(TUPLE), np.arange(TUPLE)]
        moments = Sample(found.mean, found.mean**2 + variance, xp.asarray(SUBSETS)[..., None])
        moments = jax.tree.map(lambda a: (chances.T[:, None] * a).sum(0), moments)
        return put(x, at, values), jax.tree.map(lambda a, new: put(a, at, new), sample, moments)

    def _learned(self, x: Array, old: Model) -> Model:
        """The M step, on the chains' draws and one imagined atom of the old model."""
        problem, xp = self.problem, self.problem.xp
        atoms = problem.real((x != 0).sum() + 1)
        mean = (x.sum() + old.mean) / atoms
        variance = (energy((x - mean) * (x != 0)) + old.variance) / atoms
        noise = problem.learns_noise * energy(problem.residual(x)) / (CHAINS * problem.count)
        # Imposing a given noise level at once would freeze the chains, so it halves its way there.
        noise = xp.maximum(xp.maximum(noise, old.noise / 2), problem.least_noise)
        least = xp.maximum((LEAST_SPREAD * mean) ** 2, LEAST_SLAB * noise)
        return Model(
            xp.minimum(atoms / x.size, LARGEST_RATE), mean, xp.maximum(variance, least), noise
        )


@dataclasses.dataclass(frozen=True)
class LocalGibbsStage(Stage):
    """For one signal with x ≥ 0. With both signs, the chains get caught in atoms that cancel."""

    def run(self, problem: Problem, run: Run) -> Outcome:
        spacing = _spacing(problem)
        wanted = run.wanted & (spacing <= MOST_SPACING)
        engine = LocalGibbs(problem, spacing, _band(problem, COMB * spacing * wanted))
        last = loops.run(engine, wanted)
        (x, square, detector), noise = (a[:, :-1].mean(0) for a in last.average), last.model.noise
        found = Moments(x, problem.xp.minimum(detector, 1), noise)
        evidence = -scored(problem, last.x[0, :-1]).length
        answer = estimate(problem, found, abs(square - x**2), np.True_, evidence)
        is_trusted = wanted & engine.agree(last)
        return Outcome(
            loops.select(is_trusted, answer, nothing(problem)),
            last.sweeps,
            is_final=is_trusted,
            to_polish=answer,
            is_promising=wanted & (noise < NEARLY_EXACT),
        )

    def differentiate(self, problem: Problem, found: Answer, saved: None) -> Moments:
        """As least squares on the support would move."""
        x = implicit.of_least_squares(problem.A, problem.y, found.x, found.support)
        return Moments(x, found.detector, found.noise)


def _spacing(problem: Problem) -> Array:
    """A whole number of tuples, beyond which no atom overlaps another more than faintly."""
    xp, (sample, overlaps) = problem.xp, sample_overlaps(problem.A, problem.y)
    distances = abs(xp.arange(problem.A.shape[1]) - sample)
    reach = (distances * (overlaps > FAINT_OVERLAP * overlaps.max(1, keepdims=True))).max()
    return xp.maximum(TUPLE * (reach // TUPLE + 2), LEAST_SPACING).astype(np.int32)


def _band(problem: Problem, period: Any) -> Array:
    """The first diagonals of AᴴA, from its products with combs.

    The teeth alternate in sign, which cancels what a background's projection adds to all entries.
    """
    xp, A = problem.xp, problem.A
    places = xp.arange(A.shape[1] + 1)
    ahead = xp.minimum(places + np.arange(TUPLE)[:, None], A.shape[1])

    def comb(number: Any, band: Array) -> Array:
        teeth = problem.real((places % period == number) * (1 - places // period % 2 * 2))
        return band + teeth * padded(A.rmatvec(A.matvec(teeth[:-1])))[ahead]

    return loops.repeat(period, comb, problem.real(0 * ahead))
