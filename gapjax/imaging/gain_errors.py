"""Errors in proportion to the readings, as from a scanner's gain and phase in each shot.

    variance of reading i = σ² + ε²·|yᵢ|²

The middle of k-space is hundreds of times as strong as the rest. Taken for even noise, its errors
would raise σ, and smooth away detail that the other samples resolve.
"""

from typing import Any

from jax import Array

from gapjax.core.loops import repeat
from gapjax.core.numerics import namespace, nonzero
from gapjax.imaging.problem import Problem

SCORING_STEPS = 6
"""Ours. Of Fisher scoring for ε²."""

LEAST_WEIGHT = 0.05
"""Ours. No prior can restore the coarse shapes, and with less weight their fit is too slow."""


def gain_weights(problem: Problem, shown: Problem, x: Array, noise: Array) -> tuple[Array, Array]:
    """The weights that make the errors even, and ε; from the residual of x in the `shown` rows."""
    xp, power = namespace(x), (problem.with_mean**2).mean(0, keepdims=True)
    excess = (shown.residual(x) ** 2).mean(0, keepdims=True) - noise

    def scored(_: Any, ratio: Array) -> Array:
        weighted = shown.A.used * power * (noise / nonzero(noise + ratio * power)) ** 2
        return xp.maximum((weighted * excess).sum() / nonzero((weighted * power).sum()), 0)

    ratio = repeat(SCORING_STEPS, scored, 0 * noise)
    return xp.maximum(1 / (1 + ratio * power / nonzero(noise)), LEAST_WEIGHT), xp.sqrt(ratio)
