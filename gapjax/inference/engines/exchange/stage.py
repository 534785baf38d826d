"""The exchange engine as a stage: how much effort it gets, and the answer that its chains give."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from gapjax.core import loops
from gapjax.core.numerics import abs2, energy, matmul, nonzero, put
from gapjax.inference import conditions, implicit
from gapjax.inference.answer import Answer, Moments, estimate
from gapjax.inference.engines.exchange import scales
from gapjax.inference.engines.exchange.chains import MOST_SWEEPS, Chains, is_settled
from gapjax.inference.engines.exchange.collapsed import Draw, padded, scattered
from gapjax.inference.engines.exchange.starts import first_draw
from gapjax.inference.polish import NEARLY_EXACT
from gapjax.inference.priors import pooling
from gapjax.inference.stage import Outcome, Run, Stage
from gapjax.problem.spectrum import Rotated
from gapjax.problem.working import Problem

MOST_SLOTS = 768
"""A sweep costs slots²·N, which past this is minutes."""

FEWEST_CHAINS, MOST_CHAINS = 2, 8
"""It takes two to see disagreement. More than eight found no better supports."""

USUAL_ENTRIES, MOST_ENTRIES = 2**20, 2**24
"""In the Gram rows of all chains together. The first sets the chains, the second caps the slots."""

COLUMNS_AT_ONCE = 32
"""An operator's columns are measured in batches of this many."""

RELATED = 0.4
"""The squared cosine above which atoms can stand in for each other."""

SURELY_ON = 0.8
"""A group of such atoms gets one in the support if this share of the draws hold one of them."""


class Draws(NamedTuple):
    """The draws that the answer averages."""

    draws: Draw  # with axes for the chains and the sweeps
    kept: Any  # the sweeps that count
    weights: Array  # of the chains


def effort(shape: tuple[int, int]) -> tuple[int, int]:
    """How many chains, and how many slots each has. More than M/2 atoms are never unique."""
    rows, columns = shape
    slots = min(columns, max(rows // 2, 2), MOST_SLOTS)
    chains = int(np.clip(USUAL_ENTRIES // (slots * columns), FEWEST_CHAINS, MOST_CHAINS))
    return chains, min(slots, MOST_ENTRIES // (chains * columns))


@dataclasses.dataclass(frozen=True)
class ExchangeStage(Stage):
    """Without `dense` it needs only products with A, and has no ridge."""

    dense: bool
    may_be_final: bool = True

    def init(self, problem: Problem) -> Draws:
        chains, slots = effort(problem.A.shape)
        zeros = problem.real(problem.xp.zeros((chains, MOST_SWEEPS, slots)))
        return Draws(
            Draw(zeros.astype(np.int32), zeros, zeros[..., 0]), np.int32(0), zeros[:, 0, 0]
        )

    def run(self, problem: Problem, run: Run) -> Outcome:
        xp, last = problem.xp, loops.run(_chains(problem, run.best), run.wanted)
        saved, mean = (
            Draws(last.averages.draws, last.kept, last.averages.weights),
            last.averages.mean,
        )
        x, variance = (a.reshape(run.best.x.shape) for a in last.averages.moments(last.kept)[:2])
        detector, noise, evidence = (
            matmul(saved.weights, a) for a in (mean.detector, mean.noise, mean.evidence)
        )
        # An atom that no draw happened to hold is still not known to be off.
        variance = xp.maximum(variance, detector * (1 - detector) * noise)
        moments = Moments(x, xp.minimum(detector, 1), noise)
        answer = estimate(problem, moments, variance, is_settled(last), evidence)
        answer = answer._replace(support=_with_representatives(problem, answer, saved))
        is_sparse = (last.draw.ridge == 0).any()
        is_final = conditions.is_plainly_noisy(problem, answer) & is_sparse & self.may_be_final
        return Outcome(answer, last.moves, saved, is_final, is_promising=noise < NEARLY_EXACT)

    def differentiate(self, problem: Problem, found: Answer, saved: Draws) -> Moments:
        """The draws stay as they were, and the mean of each moves."""
        xp, size = problem.xp, problem.A.shape[1]

        @jax.checkpoint
        def add(summed: Array, numbered: tuple[Array, Draw]) -> tuple[Array, None]:
            number, (atoms, slabs, ridge) = numbered
            variances = scattered(atoms, slabs[..., None], size)[:, 0] + ridge[:, None]

            def over_chains(data: tuple[Any, Array]) -> Array:
                mean = functools.partial(implicit.of_gaussian, *data, None)
                return (saved.weights * lax.map(mean, variances).T).sum(-1).T

            data = problem.A, problem.y
            return summed + implicit.when(number < saved.kept, over_chains, data, 0 * summed), None

        by_sweep = xp.arange(MOST_SWEEPS), jax.tree.map(lambda a: a.swapaxes(0, 1), saved.draws)
        x = lax.scan(add, problem.zeros(), by_sweep)[0] / problem.real(xp.maximum(saved.kept, 1))
        misfit = nonzero(energy(problem.residual(x)))
        return Moments(x, found.detector, found.noise * misfit / lax.stop_gradient(misfit))


def _chains(problem: Problem, best: Answer) -> Chains:
    xp, (rows, columns) = problem.xp, problem.A.shape
    if problem.spectrum is None or problem.rotated is None:
        system = Rotated(problem.A, problem.real([1]), problem.y, 0.0, problem.count - rows)
        squares = _column_energies(problem)[None]
    else:
        system, squares = problem.rotated, abs2(problem.spectrum.rows)
    has_ridge = problem.spectrum is not None and not problem.positive
    ridges = problem.real(rows / columns * scales.RIDGES[: None if has_ridge else 1])
    pool = pooling.groups(problem) if problem.labels is not None else None
    if problem.block_size:
        labels = np.arange(columns) // problem.block_size
        pool = pooling.labelled(problem, labels, labels[-1] + 1)
    first = first_draw(problem, best, *effort(problem.A.shape))
    return Chains(problem, system._replace(z=xp.atleast_2d(system.z)), squares, ridges, first, pool)


def _column_energies(problem: Problem) -> Array:
    """From one product for each atom."""
    xp, size = problem.xp, problem.A.shape[1]

    def some(number: Any, found: Array) -> Array:
        atoms = xp.minimum(COLUMNS_AT_ONCE * number + xp.arange(COLUMNS_AT_ONCE), size - 1)
        columns = problem.A._apply((atoms[:, None] == xp.arange(size)).astype(problem.y.dtype))
        return put(found, atoms, abs2(columns).sum(1))

    return loops.repeat(-(-size // COLUMNS_AT_ONCE), some, problem.real(xp.zeros(size)))


class _Grouping(NamedTuple):
    support: Array
    chances: Array  # the detectors that no group has taken yet
    tries: Array  # that are left


def _with_representatives(problem: Problem, answer: Answer, saved: Draws) -> Array:
    """The support, with the likeliest of each group of near copies that together is surely on."""
    xp, A, size = problem.xp, problem.A, answer.detector.size
    counted = xp.arange(MOST_SWEEPS) < saved.kept

    def group(state: _Grouping) -> _Grouping:
        """The likeliest atom left takes up one atom's worth of chance, from its closest first.

        It takes a tenth more, since the detectors are averages of few draws.
        """
        top = state.chances.argmax()
        own = xp.arange(size) == top
        overlaps = abs2(A.rmatvec(A.matvec(own.astype(problem.y.dtype))))
        order = (-overlaps - own).argsort(stable=True)
        near = (state.chances * (own | (overlaps > RELATED * overlaps[top])))[order]
        taken = put(0 * state.chances, order, xp.clip(1.1 - (near.cumsum() - near), 0, near))
        seen = (padded(taken)[saved.draws.atoms] > 0).any(2) & counted
        is_on = (saved.weights * seen.sum(1)).sum() >= SURELY_ON * saved.kept
        return _Grouping(state.support | (own & is_on), state.chances - taken, state.tries - 1)

    def may_hold_a_group(state: _Grouping) -> Array:
        return (state.chances.sum() > SURELY_ON - 0.1) & (state.tries > 0)

    chances = answer.detector * (
        answer.detector < 0.9
    )  # an atom that is all but sure needs no group
    first = _Grouping(answer.support, chances, 2 * chances.sum() + 4)
    return loops.while_loop(may_hold_a_group, group, first).support
