"""What an engine offers, and which of two offers is better."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.loops import select
from gapjax.core.numerics import all_finite, energy, nonzero
from gapjax.problem.refit import used
from gapjax.problem.working import Problem


class Moments(NamedTuple):
    """The parts of an answer that have derivatives, in working units."""

    x: Array
    detector: Array
    noise: Array  # the noise variance w


class Merit(NamedTuple):
    """What answers are ranked by."""

    verified: Any
    atoms: Any  # of an exact fit; more than N for an estimate
    poor: Any  # it failed the check of its fit
    evidence: Any  # of an estimate: log p(y), less a penalty for the freedom of its prior

    def beats(self, old: "Merit") -> Array:
        """Exact fits beat estimates, and the sparser wins. Of sound estimates the likelier wins."""
        likelier = (self.poor == old.poor) & (self.evidence > old.evidence)
        better = (self.atoms == old.atoms) & (likelier | (old.poor & ~self.poor))
        return self.verified | (self.atoms < old.atoms) | better


class Answer(NamedTuple):
    """An exact fit, or the posterior moments of an estimate, in working units."""

    x: Array
    variance: Array
    detector: Array
    support: Array
    noise: Array  # the noise variance w
    settled: Any
    merit: Merit

    @property
    def is_exact(self) -> Array:
        return self.merit.atoms <= self.detector.size

    @property
    def relative_variance(self) -> Array:
        """The posterior variance as a share of ‖x‖²; at least 1 if the answer is poor."""
        return self.variance.sum() / nonzero(energy(self.x)) + self.merit.poor


def nothing(problem: Problem) -> Answer:
    """x = 0, as an answer that any other beats."""
    x, off = problem.zeros(), problem.real(problem.xp.zeros(problem.A.shape[1]))
    merit = Merit(np.False_, np.int32(off.size + 1), np.True_, problem.real(-np.inf))
    return Answer(x, x.real, off, off > 0, problem.real(1), np.False_, merit)


def estimate(
    problem: Problem, found: Moments, variance: Array, settled: Any, evidence: Any = None
) -> Answer:
    """An answer that is not exact; `nothing` if it is not finite. It may have no evidence."""
    blank, (x, detector, noise) = nothing(problem), found
    merit, size = blank.merit._replace(poor=np.False_), x.sum() + variance.sum()
    if evidence is not None:
        merit, size = merit._replace(evidence=problem.real(evidence)), size + evidence
    answer = Answer(x, variance, detector, detector > 1 / 2, noise, settled, merit)
    return select(all_finite(size), answer, blank)


def exact(problem: Problem, x: Array, fits: Array, verified: Array) -> Answer:
    """x if it `fits` y to rounding error, else `nothing`."""
    if problem.positive:
        fits &= (x >= 0).all()
    on = used(x)
    merit = Merit(verified, on.sum(dtype=np.int32), np.False_, problem.real(np.inf))
    variance = problem.zeros().real
    answer = Answer(x, variance, problem.real(on), on, problem.real(0), np.True_, merit)
    return select(fits, answer, nothing(problem))


def better(new: Answer, old: Answer) -> Answer:
    return select(new.merit.beats(old.merit), new, old)
