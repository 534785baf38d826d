"""The chains: a sweep of moves over the slots, new scales, and selection among the chains."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import half, matmul, uniform
from gapjax.inference.engines.exchange import moves, scales
from gapjax.inference.engines.exchange.averages import Averages, Sample
from gapjax.inference.engines.exchange.collapsed import Draw, Fit, Model, padded, scattered
from gapjax.inference.priors.pooling import Pool, prior_odds
from gapjax.problem.refit import ROUNDING
from gapjax.problem.spectrum import Rotated
from gapjax.problem.working import Problem

BURN_IN, LEAST_KEPT, MOST_SWEEPS = 9, 7, 32
"""Sweeps that only search; the fewest that are then averaged; and the most in all."""

WORK, MOST_AGEING = 4e8, 3
"""A sweep of more multiply-adds than this counts as several, so a large problem takes fewer."""

PAIR_PERIOD = 3
"""Pairs are moved in one sweep of this many, since that costs about three times as much."""

SPARE_SLOTS = 3
"""A sweep visits half as many empty slots as the fullest chain has atoms, and at least these."""

EXPECTED_SHARE = 1 / 4
"""The share of atoms in use has a beta(1, this·N) prior: a few atoms, with a long tail."""

POOL_PRIOR = 0.3
"""Imagined atoms in use, which tie the odds of each group or block to the average."""

NOISE_WEIGHT = 10
"""A given noise level counts as this many times the measurements that there are."""

LAG = 6
"""A chain is behind if it lacks this many nats, plus √atoms for the scatter of a score."""

BURN_IN_LAGS = 5
"""While they search, the chains may differ by this many times more."""

LARGEST_DROP = 4
"""A chain's score, a running mean of its merit, is never more than this below the latest."""

AGREEMENT = 0.15
"""The chains agree when their differences make up less than this share of the variance."""

STRONG_RIDGE = 10
"""Chains that all lean on a b above this get thrice the sweeps, to find atoms that do as well."""

FAILED = -1e30
"""The merit of a chain whose arithmetic has broken down."""


class State(NamedTuple):
    draw: Draw
    averages: Averages
    kept: Any  # the sweeps in `averages`
    score: Array  # each chain's recent merit
    record: Array  # the best score when the averages last began
    sweeps: Any
    moves: Any
    age: Array  # the sweeps so far, each counted more than once if it took much work


class Chains(NamedTuple):
    problem: Problem
    system: Rotated
    squares: Array  # |A|² entry by entry, or its column sums if there is no ridge
    ridges: Array  # the values that b may take
    first: Draw
    pool: Pool | None  # atoms that are more often used together

    @property
    def capacity(self) -> int:
        return self.first.atoms.shape[1]

    @property
    def size(self) -> int:
        return self.problem.A.shape[1]

    def init(self) -> State:
        xp, zero, level = self.problem.xp, np.int32(0), 0 * self.first.ridge
        x = xp.zeros((level.size, len(self.system.z), self.size), self.problem.y.dtype)
        draws = jax.tree.map(
            lambda a: xp.zeros((len(a), MOST_SWEEPS, *a.shape[1:]), a.dtype), self.first
        )
        averages = Averages(Sample(x, x.real, x.real[:, 0], level, level, level), x.real, draws)
        lowest = level - np.inf
        return State(self.first, averages, zero, lowest, lowest[0], zero, zero, level[0])

    def step(self, state: State) -> State:
        """One sweep of every chain."""
        xp, chains = self.problem.xp, len(state.score)
        shape = (1 + scales.DRAWS + moves.DRAWS, self.capacity, chains)
        u = uniform(shape, state.score, state.sweeps).swapaxes(1, 2)
        draw, slots = self._shuffled(state.draw, u[0])
        u = u[1:, :, : draw.atoms.shape[1]]

        model = self._model(draw, slots, state.age)
        start, rows = model.build(draw.atoms)
        pairs = slots * (state.sweeps % PAIR_PERIOD == 1)
        fit, chances = moves.sweep(model, start, rows, slots, pairs, u[scales.DRAWS :])
        # While they search, half of the chains do without a ridge, which could hide sparse fits.
        may_use_ridge = (state.age >= BURN_IN) | (xp.arange(chains) % 2 > 0)
        slabs, ridge = scales.draw_scales(model, fit, self.ridges, may_use_ridge, u[: scales.DRAWS])

        # The values are those of the fit that was built afresh, which has all its digits.
        if model.positive:  # new slabs may have turned a value negative
            start = moves.without_negatives(model, start, rows)
            draw = draw._replace(atoms=start.atoms)
        x, variance, noise = model.posterior(start, draw.ridge)
        sample = Sample(
            x, variance, chances[:, :-1], noise, *self._evidence(model, fit, chances, draw)
        )
        state = self._recorded(state, sample, self._widened(draw), fit)
        work = self.problem.real(slots) * (slots + len(self.squares)) * (chains * self.size / WORK)
        return self._selected(
            state, self._widened(Draw(fit.atoms, slabs, ridge)), fit, sample
        )._replace(
            sweeps=state.sweeps + 1,
            moves=state.moves + slots + pairs,
            age=state.age + xp.clip(self.problem.real(work), 1, MOST_AGEING),
        )

    def done(self, state: State) -> Array:
        """When the chains agree, or fit y to rounding error."""
        _, variance, between = state.averages.moments(state.kept)
        enough = LEAST_KEPT * (1 + 2 * (state.draw.ridge > STRONG_RIDGE).all())
        is_long = (state.kept * state.age >= enough * state.sweeps) & is_settled(state)
        agree = (AGREEMENT * variance - between).sum() >= 0
        least = (ROUNDING / 2 * self.problem.rounding) ** 2
        fits = (state.kept > 0) & (state.averages.mean.noise.min() < least)
        return (is_long & agree) | (fits & self.problem.may_be_exact) | (state.age >= MOST_SWEEPS)

    def _shuffled(self, draw: Draw, u: Array) -> tuple[Draw, Any]:
        """The atoms at random among the first slots, with some to spare; and how many those are."""
        xp, on = self.problem.xp, draw.atoms < self.size
        most = on.sum(1, dtype=np.int32).max()
        slots = xp.minimum(most + xp.maximum(most // 2, SPARE_SLOTS), self.capacity)
        width = loops.room(slots, self.capacity)
        order = (~on).argsort(1, stable=True)[:, :width]
        shuffle = (u[:, :width] + (xp.arange(width) >= slots)).argsort(1, stable=True)
        order = xp.take_along_axis(order, shuffle, 1)
        atoms, slabs = (xp.take_along_axis(a, order, 1) for a in (draw.atoms, draw.slabs))
        return Draw(atoms, slabs, draw.ridge), slots

    def _widened(self, draw: Draw) -> Draw:
        """With all the slots that NumPy left out."""
        xp, missing = self.problem.xp, ((0, 0), (0, self.capacity - draw.atoms.shape[1]))
        atoms = xp.pad(draw.atoms, missing, constant_values=self.size)
        return Draw(atoms, xp.pad(draw.slabs, missing, "wrap"), draw.ridge)

    def _log_prior(self) -> np.ndarray:
        """Of one support of each size. The empty one has the beta-binomial's chance."""
        n, k = self.size, np.arange(self.capacity)
        if self.problem.prior is not None:  # whose odds are all in `_bias`
            return np.zeros(self.capacity + 1)
        empty = EXPECTED_SHARE / (1 + EXPECTED_SHARE)
        return np.cumsum(np.log(np.r_[empty, (k + 1) / (n - k - 1 + EXPECTED_SHARE * n)]))

    def _model(self, draw: Draw, slots: Any, age: Array) -> Model:
        problem, xp, (signals, rows) = self.problem, self.problem.xp, self.system.z.shape
        weights = 1 / (1 + draw.ridge[:, None] * self.system.powers)
        free = problem.real(xp.maximum(slots - xp.arange(self.capacity), 1))
        # Imposing a given noise level at once would freeze the chains; so would 0, at any time.
        count = problem.real(signals * (rows + self.system.spare))
        is_given = problem.least_noise > (ROUNDING * problem.rounding) ** 2
        imagined = NOISE_WEIGHT * count * is_given * (age >= BURN_IN // 2)
        return Model(
            system=self.system,
            weights=xp.broadcast_to(weights, (len(weights), rows)),
            diagonal=padded(matmul(weights, self.squares)),
            slabs=draw.slabs,
            bias=self._bias(draw),
            vacancy=xp.log(free) - problem.real(np.diff(self._log_prior())),
            count=count + imagined,
            stated=imagined * problem.least_noise + count * (2 * problem.rounding) ** 2,
            positive=problem.positive,
            is_searching=age < 2 * BURN_IN / 3,
        )

    def _bias(self, draw: Draw) -> Array:
        """The log odds of each atom over the average, from a prior or from the use of its pool."""
        if self.problem.prior is not None:
            return padded(prior_odds(self.problem))
        if self.pool is None:
            return self.problem.real(self.problem.xp.zeros(self.size + 1))
        use = scattered(draw.atoms, 1 + 0 * draw.slabs[..., None], self.size).mean((0, 1))
        own, usual = self.pool.collect(use), self.pool.collect(0 * use + use.mean())
        odds = self.pool.expand((own + POOL_PRIOR) / (usual + POOL_PRIOR))
        return padded(self.problem.xp.log(odds))

    def _evidence(self, model: Model, fit: Fit, chances: Array, draw: Draw) -> tuple[Array, Array]:
        """log p(y) = log p(y, S) − log p(S | y) (Chib 1995), and the merit that ranks the chains.

        The second term is a noisy estimate, and a contest that counted it whole would breed
        clutter, so the merit counts half.
        """
        xp, on = self.problem.xp, fit.bias[:, :-1] == -np.inf
        imagined = model.count - len(self.system.z) * (self.system.z.shape[1] + self.system.spare)
        fitted = model.count * (xp.log(fit.rss / model.count) + 1)
        fitted -= imagined * (xp.log(self.problem.least_noise) + 1)
        joint = self.problem.real(self._log_prior())[(fit.atoms < self.size).sum(1)]
        joint += model.bias[fit.atoms].sum(1) + scales.ridge_odds(self.ridges, draw.ridge)
        if self.problem.prior is not None:
            joint -= xp.logaddexp(0, model.bias[:-1]).sum()
        joint -= half(fit.q) * (fit.q.shape[1] * fit.log_det + fitted)
        entropy = -xp.log(xp.clip(xp.where(on, chances[:, :-1], 1), 1e-4, 1)).sum(1)
        merit = joint + entropy / 2
        return joint + entropy, xp.where(xp.isfinite(merit), merit, FAILED)

    def _margin(self, fit: Fit) -> Array:
        return LAG + self.problem.real((fit.atoms < self.size).sum(1).min()) ** 0.5

    def _recorded(self, state: State, sample: Sample, draw: Draw, fit: Fit) -> State:
        """With the sweep in the scores and the averages.

        If the best chain is now far ahead of where the averages began, they were of no settled
        chain, and begin again.
        """
        xp, merit = self.problem.xp, sample.merit
        running = xp.maximum((state.score + merit) / 2, merit - LARGEST_DROP)
        score = xp.where(state.sweeps > 1, running, merit)
        afresh = (score.max() > state.record + self._margin(fit)) | (state.age <= BURN_IN)
        kept = state.kept * ~afresh
        return state._replace(
            averages=state.averages.added(kept, sample, draw),
            kept=kept + 1,
            score=score,
            record=loops.select(afresh, score.max(), state.record),
        )

    def _selected(self, state: State, following: Draw, fit: Fit, sample: Sample) -> State:
        """A chain that has fallen far behind becomes a copy of the best, as in population MCMC."""
        xp, score = self.problem.xp, state.score
        allowed = self._margin(fit) * xp.where(state.age < BURN_IN, BURN_IN_LAGS, 1)
        behind = (score.max() - score > allowed) & (state.sweeps > 1) | (sample.merit <= FAILED)
        source = xp.where(behind, score.argmax(), xp.arange(len(score)))
        draw, averages, score = jax.tree.map(
            lambda a: a[source], (following, state.averages, score)
        )
        return state._replace(draw=draw, averages=averages, score=score)


def is_settled(state: State) -> Array:
    """Whether the chains have gone a few sweeps without finding anything clearly better."""
    return state.kept > 2
