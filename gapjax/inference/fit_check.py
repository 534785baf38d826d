"""The check of an estimate: is it a poor fit?

It is if its residual is larger than the noise that it reports, or holds something that the atoms
could still explain. Where A is factorised, it is also poor if ridge regression or greedy selection
has far more evidence.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import abs2, energy, half, matmul, nonzero, probe, put
from gapjax.inference import ridge
from gapjax.inference.answer import Answer
from gapjax.problem.working import Problem

MARGIN = 12
"""How far, in log-evidence or in standard deviations, a test must fail: never by chance."""

EVIDENCE_ERROR = 0.1
"""The engines' evidence is approximate, and may be off by this much for each measurement."""

GREEDY_ATOMS = 24
"""Greedy selection stands for the very sparse answers, and stops at this many atoms."""

LEAST_SLAB = 4
"""The least variance of an atom that is on, in units of the noise's; a smaller one is not seen."""


def checked(problem: Problem, answer: Answer) -> Answer:
    """The answer, marked if it is a poor fit."""

    def is_poor() -> Array:
        poor = _residual_is_not_noise(problem, answer)
        if problem.spectrum is None:
            return poor
        bar = answer.merit.evidence + MARGIN + EVIDENCE_ERROR * problem.y.size
        if problem.positive:  # of those rivals, only x = 0 is sure to be allowed
            count = _measurements(problem)
            of_zero, _ = ridge.log_evidence(problem, energy(problem.y), problem.real(0), count)
            return poor | (of_zero > bar)
        dense = ridge.likeliest(problem)
        # A precisely measured x is seldom dense, so ridge pays for having picked a large b.
        evidence = dense.evidence - problem.xp.minimum(problem.xp.log1p(dense.ratio), MARGIN)
        return poor | (evidence > bar) | (_greedy_evidence(problem) > bar)

    poor = loops.when(~answer.is_exact & ~answer.merit.poor, is_poor, answer.merit.poor)
    return answer._replace(merit=answer.merit._replace(poor=poor))


def _measurements(problem: Problem) -> Array:
    """How many a rival's evidence is for.

    The engines leave out the directions in which both A and y are null. Those speak for an exact
    fit, if there may be one, and otherwise say nothing of x.
    """
    assert problem.rotated is not None
    counted = problem.rotated.powers.size + problem.rotated.spare
    return problem.signals * problem.xp.where(problem.may_be_exact, problem.count, counted)


def _residual_is_not_noise(problem: Problem, answer: Answer) -> Array:
    xp, y, e = problem.xp, problem.y, problem.residual(answer.x)
    misfit, count = energy(e), problem.signals * problem.count
    given = problem.least_noise * (not problem.learns_noise)
    # Rounding and unfinished iteration leave this much in each measurement, even without noise.
    slack = max(problem.rounding, 1e-9) * (100 + energy(answer.x) / y.size)
    # Twice the variance that it reports, and more where few measurements make that rough.
    reported = answer.noise if problem.learns_noise else given
    allowed = count * (reported * (2 + 16 / count**0.5) + slack)
    worse_than_zero = misfit > 1.1 * y.size
    level = xp.maximum(misfit / count, given) + slack
    return (misfit > allowed) | worse_than_zero | _atoms_explain(problem, e, level)


def _atoms_explain(problem: Problem, e: Array, level: Array) -> Array:
    """Whether Aᴴe, in one entry or in all, is larger than noise of variance `level` would give."""
    xp, A, y, (rows, columns) = problem.xp, problem.A, problem.y, problem.A.shape
    h, signals, count = half(y), problem.signals, problem.signals * problem.count
    gradient = A._apply_adjoint(e)
    gradient = xp.maximum(gradient, 0) if problem.positive else gradient
    scores = abs2(gradient).reshape(-1, columns).sum(0) / level
    top = scores.argmax()

    def one_atom_gains(length: Any) -> Array:
        """The likelihood ratio for the best atom, against the odds of picking it."""
        gain = -h * count * xp.log(xp.maximum(1 - scores[top] / (length * count), 1e-9))
        return gain > math.log(columns) + MARGIN + 2 * (signals - 1)

    def all_atoms_gain(spread: Any) -> Array:
        """‖Aᴴe‖² is the slope of the evidence for ridge. Its mean in noise is known to 20%."""
        return scores.sum() > 1.2 * signals * columns + MARGIN * spread

    def by_products() -> Array:
        """With the length of that atom, and the spread of ‖Aᴴe‖² in noise, measured."""
        column = A.matvec((xp.arange(columns) == top).astype(y.dtype))
        variance = energy(A.matvec(A.rmatvec(probe(rows, y.dtype, 6, xp)))) * signals / h
        return one_atom_gains(xp.maximum(energy(column), 1)) | all_atoms_gain(variance**0.5)

    suspect = one_atom_gains(1) | all_atoms_gain(0)
    return loops.when(suspect, by_products, suspect)


class _Pursuit(NamedTuple):
    residual: Array
    basis: Array  # orthonormal rows that span the atoms so far
    evidence: Array  # the best so far


def _greedy_evidence(problem: Problem) -> Array:
    """The evidence for the best of the first few supports of orthogonal matching pursuit."""
    xp, A, y, (rows, columns) = problem.xp, problem.A, problem.y, problem.A.shape
    steps = min(rows // 4, columns, GREEDY_ATOMS)

    def pick(k: Any, state: _Pursuit) -> _Pursuit:
        e, basis, best = state
        chosen = xp.arange(columns) == abs2(A._apply_adjoint(e)).sum(0).argmax()
        atom = A.matvec(chosen.astype(e.dtype))
        atom = atom - matmul(matmul(basis.conj(), atom), basis)
        atom = atom / nonzero(energy(atom)) ** 0.5
        e = e - matmul(e, atom.conj())[:, None] * atom
        atoms, rss = problem.real(k + 1), energy(e) + problem.rounding**2 * e.size
        log_det = atoms * xp.log(xp.maximum(y.size / atoms / rss * rows, LEAST_SLAB))
        evidence = ridge.log_evidence(problem, rss, log_det, _measurements(problem))[0]
        evidence -= atoms * math.log(columns)
        return _Pursuit(e, put(basis, k, atom), xp.maximum(best, evidence))

    basis = xp.zeros((max(steps, 1), rows), y.dtype)
    first = _Pursuit(xp.atleast_2d(y), basis, problem.real(-np.inf))
    return loops.repeat(steps, pick, first).evidence
