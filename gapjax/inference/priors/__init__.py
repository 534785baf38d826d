"""Priors: given r = x + Gaussian noise of variance σ², what are the value and the detector?

One to a file, with a function that makes it for a problem. Message passing needs only the
`Prior` below. h is ½ for real data and 1 for complex, so that a Gaussian's log
density is −h·(|r|²/v + log v), without the powers of 2π.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from gapjax.problem.working import Problem


class Posterior(NamedTuple):
    x: Array  # value × detector
    variance: Array
    detector: Array
    log_evidence: Array  # log p(r), without the powers of 2π
    learned: Any  # the prior's parameters, after a step of expectation-maximisation (EM)


class Prior(Protocol):
    """A pytree. What it learns is kept apart, as `parameters`: a pytree of floats."""

    @property
    def start(self) -> Any:
        """The parameters before anything is learned."""

    def denoise(self, parameters: Any, r: Array, variance: Array) -> Posterior:
        """The posterior of x, for a `variance` that is a scalar or has an entry for each atom."""


PriorFactory = Callable[[Problem], Prior]
"""Makes a prior whose first parameters suit a problem. The plan names priors by these."""
