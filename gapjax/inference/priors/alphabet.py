"""Known values: every entry of x is one of v₁ … v_K, with probabilities π that EM learns.

    γ_k ∝ π_k·N(r − v_k; σ²)        x̂ = Σ γ_k·v_k

This is the prior of symbol detection (Jeon, Ghods, Maleki and Studer 2015). If 0 is among the
values, an atom is on with probability ρ, as in `slab.py`, and π is that of an atom that is on.
"""

from typing import NamedTuple

from jax import Array

from gapjax.core.numerics import abs2, half, namespace, total
from gapjax.inference.priors import Posterior, pooling
from gapjax.inference.priors.mixture import LEAST_LOG_ODDS
from gapjax.inference.priors.pooling import Pool
from gapjax.inference.priors.slab import NEARLY_ALL, first_rates, learn_rates
from gapjax.problem.working import Problem

IMAGINED = 4
"""Each value counts as seen this often beforehand, so that a short x does not learn its own π."""

NEVER = -1e30
"""The log-probability of what cannot be. Unlike −∞, it has a derivative."""


class Parameters(NamedTuple):
    rate: Array  # ρ, for each pool
    shares: Array  # π


class Alphabet(NamedTuple):
    """If r has rows, they are signals that share each detector, and any of them may be 0 alone."""

    start: Parameters
    points: Array  # (K, N): the values in each atom's working units
    is_zero: Array  # (K,)
    pool: Pool

    def denoise(self, parameters: Parameters, r: Array, variance: Array) -> Posterior:
        xp, h, rate = namespace(r), half(r), self.pool.expand(parameters.rate)
        signals, points = xp.atleast_2d(r), self.points[:, None]
        is_possible = ~self.is_zero | (r.ndim > 1)
        log_shares = xp.where(is_possible, xp.log(parameters.shares), NEVER)
        chances, on = _softmax(log_shares[:, None, None] - h * abs2(signals - points) / variance)
        on, off = on.sum(0), -h * (abs2(signals) / variance).sum(0)
        has_zero = self.is_zero.any()
        on, off = on + xp.log(rate) * has_zero, xp.where(has_zero, off + xp.log1p(-rate), NEVER)
        (is_on, is_off), evidence = _softmax(xp.stack([on, off]))
        chances = chances * is_on
        x = (chances * points).sum(0)
        scatter = (chances * abs2(points - x)).sum(0) + is_off * abs2(x)
        counts = (total(chances).sum(1) + IMAGINED) * is_possible + ~is_possible * 1e-6
        learned = Parameters(
            learn_rates(self.pool, parameters.rate, is_on, NEARLY_ALL), counts / counts.sum()
        )
        detector = (chances * ~self.is_zero[:, None, None]).sum(0).max(0)
        log_evidence = evidence.sum() - h * r.size * xp.log(variance).mean()
        moments = x.reshape(r.shape), scatter.reshape(r.shape), xp.minimum(detector, 1)
        return Posterior(*moments, log_evidence, learned)


def _softmax(log_joint: Array) -> tuple[Array, Array]:
    """Over the first axis, with the log of each normaliser."""
    xp, peak = namespace(log_joint), log_joint.max(0)
    odds = xp.exp(xp.maximum(log_joint - peak, LEAST_LOG_ODDS))
    return odds / odds.sum(0), peak + xp.log(odds.sum(0))


def alphabet(problem: Problem) -> Alphabet:
    """At first the values are equally likely, and as many atoms are on as ‖y‖ suggests."""
    assert problem.values is not None
    xp, is_zero, pool = problem.xp, problem.values == 0, pooling.kinds(problem)
    points = (problem.values[:, None] / problem.units).astype(problem.y.dtype)
    rate = xp.clip(problem.count * (~is_zero).sum() / abs2(points).sum(), 0.01, 0.5)
    shares = problem.real(xp.ones(is_zero.size) / is_zero.size)
    return Alphabet(Parameters(first_rates(problem, pool, rate), shares), points, is_zero, pool)


def nearest(points: Array, x: Array) -> Array:
    """For each entry of x, the closest of the points, which have an axis of their own in front."""
    xp = namespace(points, x)
    points = xp.broadcast_to(points, (len(points), x.shape[-1]))
    return points[abs2(x[..., None, :] - points).argmin(-2), xp.arange(x.shape[-1])]
