"""What a family of random problems says of one trial.

A solver's module lists its families as `FAMILIES`. Each draws a problem from a generator, solves
it, and returns a `Verdict`. The function's name labels its row of the table.

Example:
    >>> def few_atoms(rng: Generator) -> Verdict:
    ...     ...
    ...     return verdict(error < 0.1, not found.converged, coverage=np.mean(miss < 2 * found.std))
    >>> FAMILIES = [few_atoms]
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

RIGHT, FLAGGED, SILENT = OUTCOMES = ("right", "flagged", "silent")


class Verdict(NamedTuple):
    outcome: str  # one of OUTCOMES
    measures: dict[str, float]


Family = Callable[[Generator], Verdict]


def verdict(is_right: Any, is_flagged: Any, **measures: Any) -> Verdict:
    """Right; or wrong and flagged, if the answer says so; or else wrong and silent.

    Each of `measures` is a number or a flag, and becomes a column: its mean over the trials. A
    trial in which it is NaN or absent does not count towards that mean.
    """
    outcome = RIGHT if is_right else FLAGGED if is_flagged else SILENT
    return Verdict(outcome, {name: float(value) for name, value in measures.items()})


def between(rng: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform, for sizes and noise levels that span decades."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
