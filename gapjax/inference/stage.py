"""What the driver asks of a stage: one engine, with its settings, as an entry in the plan."""

import abc
from typing import Any, NamedTuple

import numpy as np

from gapjax.inference.answer import Answer, Moments
from gapjax.problem.working import Problem


class Run(NamedTuple):
    """What a stage is told when it runs."""

    number: Any  # from 0 to `Stage.runs` − 1
    best: Answer  # of all the runs and stages so far
    saved: Any  # by its last run, or else by `Stage.init`
    wanted: Any  # False in a lane of `vmap` that has finished, whose loops must take no steps


class Outcome(NamedTuple):
    """What a run offers."""

    answer: Answer
    iterations: Any
    saved: Any = None  # for the next run, and for `Stage.differentiate`
    is_final: Any = np.False_  # the search ends here, unless the answer is a poor fit
    replaces: Any = np.False_  # it has no evidence, but has been shown to better `Run.best`
    to_polish: Answer | None = None  # an estimate near which an exact fit may lie
    is_promising: Any = np.False_  # that estimate is worth polishing


class Stage(abc.ABC):
    """Subclasses are frozen dataclasses, and so static: a stage not reached is not compiled."""

    dense: bool = False
    """Whether it needs the entries and the spectrum of A."""

    checks_itself = False
    """Whether it offers only answers that end the search, which need no polishing and no check."""

    estimates: bool = True
    """Whether it may offer an estimate, and not only exact fits."""

    @property
    def runs(self) -> int:
        """How often it runs. The driver polishes, and may stop, after each run."""
        return 1

    def init(self, problem: Problem) -> Any:
        """What is saved before the first run, in the shape that each run saves."""
        return None

    @abc.abstractmethod
    def run(self, problem: Problem, run: Run) -> Outcome:
        """Tries to improve on the best answer so far."""

    def differentiate(self, problem: Problem, found: Answer, saved: Any) -> Moments:
        """The estimate that it `found` again, as a differentiable function of the problem."""
        raise NotImplementedError(f"{type(self).__name__} offers no estimate")


Plan = tuple[Stage, ...]
"""The stages for one problem, in the order in which they are tried."""
