"""The paper's random problems, and runs of a solver over many of them.

A run depends on its seed alone, spreads over all devices and hosts, saves as it goes and resumes.

Example:
    >>> results = trials.phase_transition(gapjax.solve, range(100, 181, 10), path="solve.npz")
    >>> results.failure_rate(), results.k50()
"""

from gapjax.trials._problems import Problem, block_problem, distortion, standard_problem
from gapjax.trials._results import Results
from gapjax.trials._runner import trial_key
from gapjax.trials._store import load
from gapjax.trials._sweeps import phase_transition, sweep

__all__ = [
    "Problem",
    "Results",
    "block_problem",
    "distortion",
    "load",
    "phase_transition",
    "standard_problem",
    "sweep",
    "trial_key",
]
