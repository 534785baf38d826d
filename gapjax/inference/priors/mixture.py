"""A scale mixture: an atom is zero, or with probability π_k drawn from N(0, s_k).

    γ_k ∝ π_k·N(r; s_k + σ²)        x̂ = Σ γ_k · s_k/(s_k + σ²)·r

Expectation-maximisation learns every π_k and s_k (Vila and Schniter 2013).
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.numerics import abs2, constant, energy, half, matmul, namespace, nonzero, total
from gapjax.inference.priors import Posterior, pooling
from gapjax.inference.priors.pooling import Pool
from gapjax.inference.priors.slab import FIRST_ATOMS, first_rates, guess
from gapjax.problem.working import Problem

STICKINESS = 1e-3
"""A component that explains fewer atoms than this returns to its start."""

LEAST_LOG_ODDS = -70
"""Smaller odds would be subnormal in float32, which is slow."""

WEIGHTS = np.array([0.001, 0.01, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
"""The first π where M = N, from the widest Gaussian down: the two widest are rare."""

WIDEST, SPACING = 100, 0.1
"""The first s_k start this far above a typical atom's, and lie a decade apart."""


class Parameters(NamedTuple):
    weights: Array  # (components + 1, pools); component 0 is the spike at zero
    variances: Array  # (components,)


class Mixture(NamedTuple):
    start: Parameters
    max_rate: Any  # the largest share of atoms that may be switched on
    pool: Pool  # which atoms share their weights

    def denoise(self, parameters: Parameters, r: Array, variance: Array) -> Posterior:
        xp, square = namespace(r), abs2(r)
        spread = xp.concatenate([0 * parameters.variances[:1], parameters.variances])[:, None]
        whole = spread + variance
        # Densities are taken relative to the widest, so none overflows and not all vanish.
        widest = constant(whole.max(0))
        exponent = xp.maximum(half(r) * (1 / widest - 1 / whole) * square, LEAST_LOG_ODDS)
        odds = self.pool.expand(parameters.weights) * (widest / whole) ** half(r) * xp.exp(exponent)

        gain, loss = spread / whole, variance / whole
        factors = xp.stack([xp.ones_like(gain), gain, loss, loss**2, gain > 0.5])
        sums = matmul(factors[..., 0], odds) if gain.shape[1] == 1 else (factors * odds).sum(1)
        mean_gain, mean_loss, mean_square_loss, detector = sums[1:] / sums[0]
        scatter = mean_gain * variance + xp.maximum(mean_square_loss - mean_loss**2, 0) * square

        shares = odds / sums[0]
        if gain.shape[1] == 1:
            second = gain[:, 0] * (gain[:, 0] * matmul(shares, square) + variance * total(shares))
        else:
            second = total(shares * gain * (gain * square + variance))
        counts = self.pool.counts(shares, parameters.weights)
        learned = Parameters(
            learn_weights(counts, self.start.weights, self.max_rate),
            learn_moment(second[1:], total(shares)[1:], self.start.variances),
        )
        log_evidence = (xp.log(sums[0]) - half(r) * (square / widest + xp.log(widest))).sum()
        return Posterior(mean_gain * r, scatter, xp.minimum(detector, 1), log_evidence, learned)


def responsibilities(log_joint: Array) -> tuple[Array, Array]:
    """Softmax over the first axis, and the summed log of its normaliser."""
    xp, peak = namespace(log_joint), constant(log_joint.max(0))
    odds = xp.exp(xp.maximum(log_joint - peak, LEAST_LOG_ODDS))
    whole = odds.sum(0)
    return odds / whole, (peak + xp.log(whole)).sum()


def learn_weights(counts: Array, start: Array, max_rate: Any) -> Array:
    """Shares from soft counts. One imagined atom ties each pool to all, and all to `start`."""
    xp, pooled = namespace(counts), counts.sum(1, keepdims=True) + start[:, :1]
    pooled = pooled / pooled.sum()
    weights, off = counts + pooled, pooled[0]
    odds = xp.minimum(1, max_rate * (off + 1e-6) / (pooled[1:].sum() * (1 - max_rate + 1e-6)))
    weights = xp.concatenate([weights[:1], odds * weights[1:]])
    return weights / weights.sum(0)


def learn_moment(summed: Array, count: Array, start: Array) -> Array:
    """A weighted mean for each component, which stays defined when the component is unused."""
    weight = STICKINESS**3 / (count + STICKINESS) ** 2
    return (summed + weight * start) / (count + weight)


def starting(problem: Problem, weights: Any, variances: Any, pools: int = 1) -> Parameters:
    """Parameters from the weights and variances of the components that are on."""
    column = problem.real(np.r_[1 - np.sum(weights), weights])[:, None]
    return Parameters(problem.xp.tile(column, pools), problem.real(variances))


def scales(problem: Problem, pool: Pool | None = None) -> Mixture:
    """Gaussians a decade apart, for signals whose entries decay rather than vanish."""
    pool, (rate, power, _) = pool or pooling.tied_groups(problem, WEIGHTS.size), guess(problem)
    weights = rate / FIRST_ATOMS * WEIGHTS
    variances = WIDEST * power * SPACING ** np.arange(weights.size)
    start = starting(problem, weights, variances, pool.count)
    if pool.is_soft:
        on = (
            start.weights[1:]
            / problem.real(weights.sum())
            * first_rates(problem, pool, weights.sum())
        )
        start = start._replace(weights=problem.xp.concatenate([1 - on.sum(0)[None], on]))
    # One atom, such as an offset, may dwarf the others. The widest Gaussian is left to it.
    drop = problem.xp.clip(_rest(problem) / SPACING, problem.rounding**2, 1)
    lowered = start.variances * problem.xp.where(np.arange(weights.size) > 0, drop, 1)
    return Mixture(start._replace(variances=lowered), 1.0, pool)


def _rest(problem: Problem) -> Array:
    """The mean square of what the likeliest single atom leaves of y."""
    A, y = problem.A, problem.y
    scores = A.rmatvec(y)
    atom = A.matvec(scores * (problem.xp.arange(scores.size) == abs2(scores).argmax()))
    return constant(abs2(y - atom * (abs2(scores).max() / nonzero(energy(atom)))).mean())


def clustered_scales(problem: Problem) -> Mixture:
    """`scales` for wavelet coefficients, each of which learns its weights from those around it."""
    return scales(problem, pooling.adjacent(problem))
