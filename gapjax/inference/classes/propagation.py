"""Expectation propagation for y = sign(Zx + noise) under a spike-and-slab prior.

This is the model of `noise.signs`, with logistic noise of unit scale, so that x is in log odds and
a wrong label does limited harm. The method is that of Hernández-Lobato, Hernández-Lobato and Suárez
(2010). After each linear step (`features.py`), every sample and every feature gets its cavity:

    z ~ N(z̄ − τe, τ)      τ = ℓ/λ(1 − ℓ)           for a sample of leverage ℓ and slope e
    r = x̄ + σ²·Zᵀe        σ² = p·(1 − d)/d         for a feature of leverage d

Both sides then match moments at once. `noise_loop` instead solves afresh for each set of sites,
which takes seconds on a table and can lose x where the classes are nearly separable.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from gapjax.core.special import log_below, positive_part
from gapjax.inference.classes.features import Belief, Factorised, Marginals, Multiplied
from gapjax.inference.engines.passing import STEEPEST

SHARES, VARIANCES = np.array([[0.2522], [0.5852], [0.1626]]), np.array([[1.213], [2.995], [7.546]])
"""Three Gaussians whose mixture is the logistic distribution to within 10⁻⁴."""

FREE_VARIANCE = 400
"""Of the intercept and the kept features. It is no restraint unless they separate the classes."""

FIRST_VARIANCE = 4
"""Of z at the start: that of a fairly good classifier."""

ABSENT = 0.1
"""For each feature, this many imagined ones are off, which is a mild liking for sparse models."""

DAMPING, CIRCLING, DAMPING_DECAY, LEAST_DAMPING = 0.5, 40, 0.97, 0.1
"""The share of each new message that is kept. After so many steps it decays, at this rate and to
this floor, since near copies of a feature can take turns for ever."""

TOLERANCE, MAX_STEPS = 1e-4, 300
"""It has settled when a step moves z by less than this share of its variance."""

TINY = 1e-10
"""The least precision, leverage or variance, which keeps each quotient finite."""


class Slab(NamedTuple):
    rate: float
    power: float


class Posterior(NamedTuple):
    x: np.ndarray
    variance: np.ndarray
    detector: np.ndarray
    precision: np.ndarray  # of each sample's pseudo-measurement
    freedom: float  # the sum of the leverages
    settled: bool


def log_chance(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """log p(y = +1), for z ~ N(mean, variance)."""
    return np.logaddexp.reduce(np.log(SHARES) + log_below(mean / (VARIANCES + variance) ** 0.5))


def propagate(
    features: Factorised | Multiplied, y: np.ndarray, counts: np.ndarray, is_free: np.ndarray
) -> Posterior:
    """The posterior of x, for samples that each stand for `counts` copies of themselves."""
    Z, chosen_from = features.Z, max((~is_free).sum(), 1)
    rate = min(1 / 2, counts.sum() / chosen_from / 10)
    slab, damping = Slab(rate, FIRST_VARIANCE / max(rate * chosen_from, 1)), DAMPING
    p = np.where(is_free, FREE_VARIANCE, slab.rate * slab.power)
    belief = Belief(0 * p, p, *(counts * site for site in _sites(y, 0 * y, 1 + 0 * y)))
    found: Marginals | None = None
    z, settled = np.full(y.size, np.inf), False
    for step in range(MAX_STEPS):
        found = features.marginals(belief, found)
        last, z = z, Z @ found.x
        slope = belief.shift - belief.precision * z
        # A cavity leaves out one copy of its sample.
        own, leverage = 1 / np.maximum(counts, 1), np.clip(found.of_samples, 0, 1 - TINY)
        tau = leverage / belief.precision / (1 - own * leverage)
        sites = (counts * site for site in _sites(y, z - tau * own * slope, tau))

        d = np.clip(found.of_features, TINY, 1 - TINY)
        noise = belief.p * (1 - d) / d
        r = found.x + noise * (Z.T @ slope)
        x, variance, detector, learned = _denoised(r, noise, slab, is_free)
        if settled := bool(counts @ (z - last) ** 2 <= TOLERANCE * damping * counts @ tau):
            break
        alpha = np.minimum(np.maximum(variance, TINY * slab.power) / noise, STEEPEST)
        u = np.where(is_free, 0, (x - alpha * r) / (1 - alpha))
        p = np.where(is_free, FREE_VARIANCE, noise * alpha / (1 - alpha))
        matched = zip(belief, (u, p, *sites), strict=True)
        belief = Belief(*(old + damping * (new - old) for old, new in matched))
        slab = Slab(learned.rate, slab.power * (learned.power / slab.power) ** damping)
        damping = max(damping * DAMPING_DECAY ** (step > CIRCLING), LEAST_DAMPING)
    assert found is not None
    return Posterior(found.x, variance, detector, belief.precision, found.of_samples.sum(), settled)


def _sites(y: np.ndarray, mean: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ and λ·ỹ for one copy of each sample, from its cavity, as in `noise_loop`."""
    deviations = (VARIANCES + tau) ** 0.5
    margins = y * mean / deviations
    cut_means, cut_variances, log_masses = map(np.asarray, positive_part(margins))
    shares = SHARES * np.exp(log_masses - log_masses.max(0))
    shares /= shares.sum(0)
    slopes = y * (cut_means - margins) / deviations
    slope = (shares * slopes).sum(0)
    curvature = (shares * ((1 - cut_variances) / deviations**2 - (slopes - slope) ** 2)).sum(0)
    curvature = np.maximum(curvature, TINY)
    return curvature / (1 - tau * curvature), (curvature * mean + slope) / (1 - tau * curvature)


def _denoised(
    r: np.ndarray, noise: np.ndarray, slab: Slab, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Slab]:
    """The mean, the variance and the detector of each x; and the slab that they suggest.

    The power takes MacKay's step, since EM's crawls where the data say little about the size of x.
    One imagined feature of size 1 keeps it from zero.
    """
    power = np.where(is_free, FREE_VARIANCE, slab.power)
    gain = power / (power + noise)
    log_odds = logit(slab.rate) + (gain * r**2 / noise - np.log1p(power / noise)) / 2
    detector, value = np.where(is_free, 1, expit(log_odds)), gain * r
    variance = detector * (gain * noise + (1 - detector) * value**2)
    on = detector * ~is_free
    rate = (on.sum() + 1) / ((1 + ABSENT) * (~is_free).sum() + 2)
    return detector * value, variance, detector, Slab(rate, (on @ value**2 + 1) / (on @ gain + 1))
