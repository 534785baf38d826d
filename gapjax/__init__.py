"""Recover a sparse signal x from few measurements y = Ax, in JAX."""

from gapjax import correlation
from gapjax.core.solution import Solution, Status

__version__ = "0.1.0"

__all__ = ["Solution", "Status", "correlation"]
