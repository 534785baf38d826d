"""Message passing as a stage: it runs from a few starts, and the best of them is then refined."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import abs2, energy, half
from gapjax.inference import implicit
from gapjax.inference.answer import Answer, Moments, estimate, nothing
from gapjax.inference.conditions import always
from gapjax.inference.engines.passing import SETTLED, Belief, Method, Passing, Settings, State
from gapjax.inference.polish import NEARLY_EXACT
from gapjax.inference.priors import Posterior, Prior, PriorFactory
from gapjax.inference.stage import Outcome, Run, Stage
from gapjax.noise._gaussian import Gaussian, gaussian
from gapjax.problem.working import Problem

UNSETTLED_PENALTY = 5
"""The log-evidence taken from a run that has not settled, since it holds only at a fixed point."""

EVIDENCE_SLACK = 2
"""A stalled run may still gain this much log-evidence; refining may lose half as much."""

SLOW = 0.65
"""The most that a slowly learned w falls in a step: gently enough for x to follow."""

LARGEST_REFINED = 2**13
"""On an operator with more atoms than this, refining costs much and changes little."""


def noiseless(problem: Problem) -> Gaussian:
    return gaussian(problem.least_noise, 0)._replace(is_real=np.False_)


def learned(problem: Problem) -> Gaussian:
    return gaussian(problem.least_noise, float(problem.learns_noise))


def slowly_learned(problem: Problem) -> Gaussian:
    return gaussian(problem.least_noise, float(problem.learns_noise), decay=SLOW)


class Start(NamedTuple):
    """A prior and a treatment of the noise for one run."""

    prior: PriorFactory
    noise: Callable[[Problem], Gaussian]
    patience: int = 30  # as in `Settings`
    temperature: float = 1.0  # as in `Settings`
    least_variance: float = 0.0  # it is skipped if the best estimate has less relative variance
    penalty: float = 0.0  # taken from its log-evidence, for the parameters of its prior

    @property
    def is_noiseless(self) -> bool:
        """Such a run counts only if it ends in an exact fit."""
        return self.noise is noiseless


class _Rules(NamedTuple):
    """A `Start` as numbers, which a compiled loop can choose among."""

    is_noiseless: Any
    least_variance: Any
    penalty: Any


class _OneOf(NamedTuple):
    """Several priors as one, so that one compiled loop serves them all."""

    priors: list[Prior]
    chosen: Any
    differentiable: bool

    @property
    def start(self) -> list[Any]:
        return [prior.start for prior in self.priors]

    def denoise(self, parameters: list[Any], r: Array, variance: Array) -> Posterior:
        def branch(i: int, given: tuple[list[Any], Array, Array]) -> Posterior:
            parameters, r, variance = given
            found = self.priors[i].denoise(parameters[i], r, variance)
            return found._replace(learned=[*parameters[:i], found.learned, *parameters[i + 1 :]])

        given = parameters, r, variance
        branches = [functools.partial(branch, i) for i in range(len(self.priors))]
        if self.differentiable:
            return implicit.switch(self.chosen, branches, given)
        return loops.switch(self.chosen, [functools.partial(each, given) for each in branches])


class Leader(NamedTuple):
    """The run whose estimate has the most evidence so far."""

    answer: Answer
    belief: Belief
    start: Any
    steps: Any


@dataclasses.dataclass(frozen=True)
class PassingStage(Stage):
    """One run for each start. If any gives an estimate, a last run refines the best of those."""

    method: Method
    starts: tuple[Start, ...]
    applies: Callable[[Problem], Any] = always  # else the stage is skipped
    trusts: Callable[[Problem, Answer], Any] = always  # its estimate, to end the search

    @property
    def dense(self) -> bool:  # type: ignore[override]
        return self.method.dense

    @property
    def estimates(self) -> bool:  # type: ignore[override]
        return not all(start.is_noiseless for start in self.starts)

    @property
    def runs(self) -> int:
        return len(self.starts) + self.estimates

    def engine(self, problem: Problem, number: Any, differentiable: bool = False) -> Passing:
        """The engine of one start, knowing nothing yet but the mean power of an atom."""
        linear, (rows, columns) = self.method.linear(problem, differentiable), problem.A.shape
        kinds = list(dict.fromkeys(start.prior for start in self.starts))
        options = [
            (
                np.int32(kinds.index(s.prior)),
                s.noise(problem),
                problem.real(s.temperature),
                s.patience,
            )
            for s in self.starts
        ]
        kind, noise, temperature, patience = loops.choose(number, options)
        prior = _OneOf([kind(problem) for kind in kinds], kind, differentiable)
        zeros = problem.zeros()
        power = rows / columns * (abs2(problem.y).mean(-1, keepdims=True) + 1e-9)
        first = Belief(zeros, linear.pool(zeros.real + power), noise.start, prior.start)
        settings = self.method.settings._replace(patience=patience, temperature=temperature)
        return Passing(linear, prior, noise, first, settings, problem.rounding)

    def init(self, problem: Problem) -> tuple[Any, Leader | None]:
        """Whether the stage applies, and a leader that any estimate beats."""
        leader = None
        if self.estimates:
            belief = jax.tree.map(problem.xp.zeros_like, self.engine(problem, np.int32(0)).first)
            leader = Leader(nothing(problem), belief, np.int32(0), np.int32(0))
        return self.applies(problem), leader

    def run(self, problem: Problem, run: Run) -> Outcome:
        applies, leader = run.saved
        if leader is None:
            return self._run_noiseless(problem, run, run.wanted & applies)
        refines = run.number == len(self.starts)
        number = loops.select(refines, leader.start, run.number)
        rules = loops.choose(number, self._rules())
        so_far = loops.select(run.best.is_exact, run.best, leader.answer)
        is_needed = loops.select(
            refines,
            self._is_worth_refining(problem, leader, run),
            _is_needed(problem, rules, so_far),
        )
        active = run.wanted & applies & is_needed

        last = loops.run(self._resumed(problem, number, rules, leader, refines), active)
        answer = self._answer(problem, last, rules.penalty)
        beats = answer.merit.beats(leader.answer.merit) & ~rules.is_noiseless
        leads = active & loops.select(refines, _is_refined(answer, leader.answer), beats)
        leader = loops.select(leads, Leader(answer, last.belief, number, last.iterations), leader)

        # Only the last run offers an estimate, so that only the best one is checked.
        so_far = loops.select(run.best.is_exact, run.best, leader.answer)
        offered = loops.select(refines & applies, so_far, nothing(problem))
        is_final = loops.when(~offered.merit.poor, lambda: self.trusts(problem, offered), np.False_)
        is_promising = active & ~refines & (answer.noise < NEARLY_EXACT)
        saved = applies, leader
        return Outcome(
            offered, last.iterations, saved, is_final, to_polish=answer, is_promising=is_promising
        )

    def _run_noiseless(self, problem: Problem, run: Run, active: Any) -> Outcome:
        """A run of a stage that only looks for exact fits, and so keeps no leader."""
        active &= problem.may_be_exact
        last = loops.run(self.engine(problem, run.number), active)
        x, variance, detector, *_ = last.estimate
        near = nothing(problem)._replace(x=x, variance=variance, support=detector > 1 / 2)
        is_promising = active & (last.belief.w < NEARLY_EXACT)
        return Outcome(
            nothing(problem), last.iterations, run.saved, to_polish=near, is_promising=is_promising
        )

    def _rules(self) -> list[_Rules]:
        return [_Rules(np.bool_(s.is_noiseless), s.least_variance, s.penalty) for s in self.starts]

    def _is_worth_refining(self, problem: Problem, leader: Leader, run: Run) -> Any:
        is_small = problem.A.shape[1] <= LARGEST_REFINED and not self.method.stops_early
        merit = leader.answer.merit
        return ~merit.poor & merit.beats(run.best.merit) & (self.dense or is_small)

    def _resumed(
        self, problem: Problem, number: Any, rules: _Rules, leader: Leader, refines: Any
    ) -> Passing:
        """The engine of a start; or if it `refines`, that of the leader from where it stopped.

        Refining goes nearly to rounding error, since a derivative holds only at the fixed point.
        """
        engine = self.engine(problem, number)
        rival = leader.answer.merit.evidence + rules.penalty - EVIDENCE_SLACK
        rival = loops.select(rules.is_noiseless, problem.real(-np.inf), rival)
        fresh = engine.first, engine.settings._replace(rival=rival)
        refining = Settings(
            damping=engine.settings.damping,
            max_steps=2 * engine.settings.max_steps,
            tolerance=10 * problem.rounding**0.9,
            patience=engine.settings.max_steps,
            damps_correction=True,
        )
        first, settings = loops.select(refines, (leader.belief, refining), fresh)
        return engine._replace(first=first, settings=settings)

    def _answer(self, problem: Problem, last: State, penalty: Any) -> Answer:
        """The last estimate, with its evidence cut down where the run is not at a fixed point."""
        xp, y, found, noise = problem.xp, problem.y, last.estimate, last.belief.w
        settled = last.movement < (1 if self.method.stops_early else SETTLED)
        misfit = energy(problem.residual(found.x))
        # At a fixed point x leaves no more of y than its own noise, give or take a fifth.
        slack = xp.minimum(0.01 * found.variance.sum(), y.size * NEARLY_EXACT / 10)
        excess = xp.log(xp.maximum(misfit / (1.2 * y.size * noise + slack), 1))
        # No evidence can be above the likelihood of x itself.
        most = -half(y) * y.size * xp.log(misfit / y.size + problem.least_noise)
        evidence = xp.minimum(found.log_evidence, most) - y.size * excess
        evidence -= penalty + UNSETTLED_PENALTY * ~settled
        moments = Moments(found.x, found.detector, noise)
        return estimate(problem, moments, found.variance, settled, evidence)

    def differentiate(self, problem: Problem, found: Answer, saved: tuple[Any, Leader]) -> Moments:
        """At the fixed point; or through the steps, if the method stops short of one."""
        leader, settings = saved[1], self.method.settings
        engine = self.engine(problem, leader.start, differentiable=True)
        damping = settings.damping if self.method.stops_early else 1

        def step(belief: Belief) -> Belief:
            return engine.update(belief, damping)[0]

        if self.method.stops_early:
            belief = implicit.through_steps(
                step, engine.first, leader.steps - 1, settings.max_steps
            )
        else:
            belief = implicit.of_fixed_point(step, leader.belief)
        belief, last = engine.update(belief, damping)
        return Moments(last.x, last.detector, belief.w)


def _is_needed(problem: Problem, rules: _Rules, so_far: Answer) -> Array:
    is_possible = problem.may_be_exact | ~rules.is_noiseless
    return is_possible & (so_far.relative_variance >= rules.least_variance)


def _is_refined(new: Answer, old: Answer) -> Array:
    """Refining moves towards the same fixed point, whose evidence may be a little lower."""
    is_near = new.merit.evidence > old.merit.evidence - EVIDENCE_SLACK / 2
    return is_near & (new.settled | ~old.settled)
