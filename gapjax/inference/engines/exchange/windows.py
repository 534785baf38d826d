"""The exchange engine on a long signal, one window of atoms at a time.

Where each atom overlaps only those near it, as in a convolution, AᴴA is banded. A window is then a
small dense problem, given the atoms around it, and the time grows only as N.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import abs2, adjoint, energy, epsilon, matmul, nonzero, put
from gapjax.inference import implicit
from gapjax.inference.answer import Answer, Moments, estimate, nothing
from gapjax.inference.engines.exchange.stage import ExchangeStage
from gapjax.inference.polish import NEARLY_EXACT
from gapjax.inference.request import Request, factorised, working_problem
from gapjax.inference.stage import Outcome, Run, Stage
from gapjax.operators._base import Matrix
from gapjax.problem.spectrum import RANK_TOLERANCE, sample_overlaps
from gapjax.problem.working import Problem

WIDTH = 128
"""The atoms in a window, and the band of AᴴA. Windows overlap by half."""

OUT_OF_BAND = 1e-7
"""AᴴA counts as banded if a row has less than this share of its energy outside the band."""

WORST_MISFIT = 1.1
"""The windows' answer is dropped if its misfit is more than this times the one they began with."""


class Atoms(NamedTuple):
    """What is known of each atom."""

    x: Array
    variance: Array
    detector: Array
    support: Array


class State(NamedTuple):
    found: Atoms
    gradient: Array  # Aᴴ(y − Ax)
    start: Any  # of the next window
    moves: Any


class Windows(NamedTuple):
    problem: Problem
    best: Answer
    band: Array  # (AᴴA)[i, j] is band[j % (2·WIDTH), i], for i and j up to WIDTH apart

    def init(self) -> State:
        best, zero = self.best, np.int32(0)
        gradient = self.problem.A._apply_adjoint(self.problem.residual(best.x))
        return State(
            Atoms(best.x, best.variance, best.detector, best.support), gradient, zero, zero
        )

    def step(self, state: State) -> State:
        xp, size = self.problem.xp, self.problem.A.shape[1]
        places = xp.minimum(state.start, size - WIDTH) + xp.arange(WIDTH)
        old = jax.tree.map(lambda a: a[..., places], state.found)
        window = self._window(places, old.x, state.gradient[..., places])
        start = self.best._replace(**old._asdict(), noise=window.least_noise, settled=np.True_)
        run = Run(0, start._replace(x=old.x / window.units), None, window.valid)
        answer, moves, *_ = ExchangeStage(dense=True).run(window, run)

        # The last window saw better what lies at the start of this one.
        taken = ((xp.arange(WIDTH) >= WIDTH // 4) | (state.start == 0)) & ~answer.merit.poor
        x, variance = answer.x * window.units, answer.variance * window.units**2
        fresh = Atoms(x, variance, answer.detector, answer.support)
        new = jax.tree.map(lambda a, b: xp.where(taken, a, b), fresh, old)
        around = xp.clip(places[0] - WIDTH, 0, size - 3 * WIDTH) + xp.arange(3 * WIDTH)
        change = matmul(new.x - old.x, self._gram(around, places).T)
        return State(
            found=jax.tree.map(lambda a, b: put(a, (..., places), b), state.found, new),
            gradient=put(state.gradient, (..., around), state.gradient[..., around] - change),
            start=state.start + WIDTH // 2,
            moves=state.moves + moves,
        )

    def done(self, state: State) -> Array:
        return state.start >= self.problem.A.shape[1] - WIDTH // 2

    def _gram(self, rows: Array, columns: Array) -> Array:
        near = abs(rows[:, None] - columns) < WIDTH
        return self.band[columns % (2 * WIDTH), rows[:, None]] * near

    def _window(self, places: Array, x: Array, gradient: Array) -> Problem:
        """A square problem with the window's AᴴA, and its Aᴴy without the other atoms' part."""
        whole, gram = self.problem, self._gram(places, places)
        powers, basis = whole.xp.linalg.eigh(gram)
        floor = RANK_TOLERANCE * max(epsilon(powers), whole.rounding) * powers.max()
        root = abs((powers > floor) * powers) ** 0.5
        request = Request(
            A=Matrix(root[:, None] * adjoint(basis)),
            y=matmul(gradient + matmul(x, gram.T), basis.conj()) * (root > 0) / nonzero(root),
            noise_std=self.best.noise**0.5,
            positive=whole.positive,
            prior=None if whole.prior is None else whole.prior[places],
            rounding=whole.rounding,
        )
        return factorised(request, working_problem(request))


@dataclasses.dataclass(frozen=True)
class WindowStage(Stage):
    """It improves a sparse answer, and takes the noise level from that."""

    def run(self, problem: Problem, run: Run) -> Outcome:
        xp, best = problem.xp, run.best
        wanted = run.wanted & _is_banded(problem) & best.support.any()
        last = loops.run(Windows(problem, best, _band(problem, wanted)), wanted)
        x, variance, detector, support = last.found
        misfit, before = energy(problem.residual(x)), energy(problem.residual(best.x))
        noise = misfit / xp.maximum((problem.count - detector.sum()) * problem.signals, 1)
        answer = estimate(problem, Moments(x, detector, noise), variance, settled=np.True_)
        sound = wanted & (misfit < WORST_MISFIT * before) & ~answer.merit.poor
        answer = loops.select(sound, answer._replace(support=support), nothing(problem))
        is_promising = sound & (noise < NEARLY_EXACT)
        return Outcome(
            answer, last.moves, is_final=sound, replaces=sound, is_promising=is_promising
        )

    def differentiate(self, problem: Problem, found: Answer, saved: None) -> Moments:
        """As least squares on the support would move."""
        x = implicit.of_least_squares(problem.A, problem.y, found.x, found.support)
        return Moments(x, found.detector, found.noise)


def _is_banded(problem: Problem) -> Array:
    sample, overlaps = sample_overlaps(problem.A, problem.y)
    is_far = abs(problem.xp.arange(problem.A.shape[1]) - sample) >= WIDTH
    return (abs2(overlaps * is_far).sum(1) < OUT_OF_BAND * abs2(overlaps).sum(1)).all()


def _band(problem: Problem, wanted: Any) -> Array:
    xp, A, dtype = problem.xp, problem.A, problem.y.dtype
    places = xp.arange(A.shape[1])

    def comb(number: Any, band: Array) -> Array:
        """Atoms this far apart do not meet, so one product measures them all."""
        teeth = (places % (2 * WIDTH) == number).astype(dtype)
        return put(band, number, A.rmatvec(A.matvec(teeth)))

    return loops.repeat(2 * WIDTH * wanted, comb, xp.zeros((2 * WIDTH, places.size), dtype))
