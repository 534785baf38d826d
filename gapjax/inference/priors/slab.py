"""The spike and slab: an atom is zero, or with probability ρ drawn from N(0, s).

    γ = ρ·N(r; s + σ²) / (ρ·N(r; s + σ²) + (1 − ρ)·N(r; σ²))        x̂ = γ · s/(s + σ²)·r

Expectation-maximisation learns ρ ← mean(γ) and s ← Σ E|x|²/Σγ (Vila and Schniter 2013).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.numerics import abs2, epsilon, half, namespace, total
from gapjax.inference.priors import Posterior, pooling
from gapjax.inference.priors.pooling import DOUBT, Pool
from gapjax.problem.working import Problem

FIRST_ATOMS = 0.35
"""The first guess, in atoms for each measurement: half of the most."""

MOST_ATOMS = 0.7
"""Message passing recovers no more than this, and a higher ρ would settle on a dense x."""

NEARLY_ALL = 0.99
"""The cap where more is known of x, and more can be recovered. A rate of 1 has no spike left."""

ODDS_RANGE = 3.75
"""The odds stop at the rounding unit to this power: far below it, but short of slow subnormals."""


class Parameters(NamedTuple):
    rate: Array  # one for each pool
    power: Array  # the mean square of a non-zero; one for each signal


class Slab(NamedTuple):
    """If r has rows, they are signals that share each detector."""

    start: Parameters
    max_rate: Any
    pool: Pool

    def value(self, r: Array, variance: Array, gain: Array) -> tuple[Array, Array, Any]:
        """The mean and variance of an atom that is on, and any log odds beyond a Gaussian's."""
        return gain * r, gain * variance, None

    def denoise(self, parameters: Parameters, r: Array, variance: Array) -> Posterior:
        xp, h, (rate, power), square = namespace(r), half(r), parameters, abs2(r)
        spread, rate = power + variance, self.pool.expand(rate)
        value, value_variance, log_factor = self.value(r, variance, power / spread)
        # The log densities of r if the atom is on and if it is off. Terms of one size are added
        # to each other before they are broadcast over the atoms.
        on, off = square * (-h / spread), square * (-h / variance)
        on = on if log_factor is None else on + log_factor
        wide, narrow = h * xp.log(spread), h * xp.log(variance)
        if r.ndim > 1:
            on, off, wide, narrow = (on - wide).sum(0), (off - narrow).sum(0), 0, 0
        on, off = on + (xp.log(rate) - wide), off + (xp.log1p(-rate) - narrow)
        reach = round(-ODDS_RANGE * math.log(epsilon(r)))
        against = xp.exp(xp.maximum(xp.minimum(off - on, reach), -reach))
        detector = 1 / (1 + against)
        x = detector * value
        square = abs2(x)
        scatter = detector * value_variance + against * square
        learned = self._learned(parameters, detector, square + scatter)
        log_evidence = total(xp.maximum(on - xp.log(detector), off))
        # An atom counts as detected only if the slab stands clear of the noise.
        visible = power > variance
        detector *= visible.any(0) if r.ndim > 1 else visible
        return Posterior(x, scatter, detector, log_evidence, learned)

    def log_densities(
        self, parameters: Parameters, powers: Array, r: Array, variance: Array
    ) -> tuple[Array, Array, Array]:
        """Of each r: under the spike, under the slab, and under slabs of the other `powers`."""

        def gaussian(power: Any) -> Array:
            return -half(r) * (abs2(r) / (power + variance) + namespace(r).log(power + variance))

        def slab(power: Array) -> Array:
            factor = self.value(r, variance, power / (power + variance))[2]
            return gaussian(power) + (0 if factor is None else factor)

        return gaussian(0), slab(parameters.power), slab(powers)

    def _learned(self, parameters: Parameters, detector: Array, second: Array) -> Parameters:
        """A step of EM, from the detectors and the second moments."""
        first = self.start.rate[0] if self.start.rate.ndim else self.start.rate
        rate = learn_rates(self.pool, parameters.rate, detector, self.max_rate, first)
        power = total(second) / total(detector)
        return Parameters(
            rate, power if second.ndim == 1 else power.reshape(parameters.power.shape)
        )


def learn_rates(pool: Pool, old: Array, detector: Array, most: Any, first: Any = 0.5) -> Array:
    """EM's step for ρ. One imagined atom ties each pool to all, and all to the rate `first`."""
    xp, atoms = namespace(detector), total(detector)
    rate = xp.minimum((atoms + first) / (detector.size + 1), most)
    if pool.count == 1:
        return rate
    on, off = pool.counts(xp.stack([detector, 1 - detector]), xp.stack([old, 1 - old]))
    capped = on * xp.minimum(rate * detector.size / atoms, 1) + rate
    return capped / (capped + off + 1 - rate)


def first_rates(problem: Problem, pool: Pool, rate: Any) -> Array:
    """One `rate` for every pool, unless they are those of a `prior`."""
    if pool.is_soft:
        return problem.real(np.array([1 - DOUBT, 0]) + np.array([0, DOUBT]) * rate)
    return problem.real(problem.xp.full(pool.count, rate) if pool.count > 1 else rate)


def guess(problem: Problem) -> tuple[float, float, float]:
    """A first rate and power for ‖x‖² near M, and the highest rate that could be recovered."""
    rows, columns = problem.A.shape
    ratio = min(rows / columns, 1.0)
    knows_more = problem.block_size or problem.groups > 1 or problem.positive or problem.y.ndim > 1
    knows_more = knows_more or problem.prior is not None
    most = NEARLY_ALL if rows > columns else ratio * (NEARLY_ALL if knows_more else MOST_ATOMS)
    rate = FIRST_ATOMS * ratio
    return rate, rows / columns / rate, most


def slab(problem: Problem, pool: Pool | None = None) -> Slab:
    """By default, with a rate for each group."""
    (rate, power, most), pool = guess(problem), pool or pooling.kinds(problem)
    powers = power * (abs2(problem.y).mean(-1, keepdims=problem.y.ndim > 1) + 1e-12)
    rates = first_rates(problem, pool, rate)
    if pool.is_soft:
        powers = powers * rate / pool.expand(rates).mean()
    return Slab(Parameters(rates, powers), most, pool)


def slab_with_neighbours(problem: Problem) -> Slab:
    """Each atom learns its rate from those that it is correlated with."""
    return slab(problem, pooling.correlated(problem))._replace(max_rate=NEARLY_ALL)
