"""Judging an estimate without the truth: by measurements that it was not shown.

From 2% to 6% of the measurements are held out at first: in blocks for a blur, and in runs for MRI.
Their errors say where σ stops and how to blend the priors; then they join the rest.
"""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from gapjax.core.numerics import namespace, nonzero, uniform
from gapjax.imaging.admm import Assessment
from gapjax.imaging.geometry import frame, is_scan
from gapjax.imaging.grids import signs
from gapjax.imaging.least_squares import dot
from gapjax.imaging.noise_level import noise_variances, unit_detail
from gapjax.imaging.problem import Problem
from gapjax.operators._mri import Sense

ROWS, LEAST_SHARE, MOST_SHARE = 1000, 0.02, 0.06
"""Ours. About this many rows are held out, which gives their error to 5%, within these shares of
all."""

BLOCK = 4
"""Ours. The side of the blocks in which a blurred frame is held out. Cameras smear noise over about
half of it, so the pixels that are kept tell little of the noise inside."""

LEAST_BLOCKS = 10
"""Ours. A frame that would hold out fewer blocks than this holds out single readings."""

RUN, LEAST_RUNS = 16, 10
"""Ours. An MRI scan is held out in runs of so many samples, if that gives this many runs. One
sample alone follows from its neighbours, and so does not test how a prior fills a gap in
k-space."""

TWINS = 2.5
"""Ours. Rows have twins if holding those out too takes at most this many times as many."""

ERROR_MULTIPLE = 2.0
"""Ours. The noise is at most this many held-out errors."""

OUTLYING = 30.0
"""Ours. A squared error of this many variances counts half in a blend."""

PRIOR_PRECISION = 20.0
"""Ours. Of the usual share in a blend: the best share is within about 0.2 of it."""

MARGIN = 0.1
"""Ours. A share this near to 0 or 1 is rounded, since the worse estimate can then only add its
error."""


def held_out_rows(problem: Problem) -> Array:
    """A few percent of the rows, chosen so that the others do not give their noise away."""
    A, y = problem.A, problem.y
    xp, rows = namespace(y), y.shape[-1]
    share, grid = min(max(ROWS / rows, LEAST_SHARE), MOST_SHARE), frame(A.A)
    if grid and MOST_SHARE * rows >= LEAST_BLOCKS * BLOCK ** len(grid):
        blocks = uniform(tuple(math.ceil(n / BLOCK) for n in grid), y, 0) < MOST_SHARE
        return A.used & blocks[np.ix_(*(np.arange(n) // BLOCK for n in grid))].ravel()
    coils = len(A.A.coils) if isinstance(A.A, Sense) else 1  # they hold out the same frequencies
    has_runs = is_scan(A.A) and share * rows >= LEAST_RUNS * RUN * coils
    runs = np.arange(rows // coils) // (RUN if has_runs else 1)
    held = A.used & xp.tile((uniform((runs[-1].item() + 1,), y, 0) < share)[runs], coils)
    if len(y) == A.layout.parts:
        return held
    # A Fourier coefficient of a real x has a twin, which A·Aᴴ finds.
    echo = (A.matvec(A.rmatvec(held * signs(y, 3))) ** 2).sum(0)
    both = held | A.used & (echo * held.sum(dtype=y.dtype) > dot(held, echo) / 2)
    return xp.where(both.sum() <= TWINS * held.sum(), both, held)


def assessor(problem: Problem, has_held_out: Array) -> Callable[[Array, Array, Array], Assessment]:
    """A function that assesses x, given a factor on the noise and x's held-out error."""
    xp = namespace(problem.y)
    unit = unit_detail(problem) if problem.noise is None else None

    def assess(inflation: Array, error: Array, x: Array) -> Assessment:
        misfit = problem.variance(problem.residual(x))
        if unit is None:
            return Assessment(xp.asarray(problem.noise), error, misfit)
        # Texture is alike in all channels and noise is not, so the quietest mixture tells most.
        noise = inflation * xp.minimum(noise_variances(problem, unit, x).min(), problem.most_noise)
        noise = xp.where(has_held_out, xp.minimum(noise, ERROR_MULTIPLE * error), noise)
        return Assessment(xp.maximum(noise, problem.least_noise), error, misfit)

    return assess


def best_share(old: Array, new: Array, variance: Array, usual: float) -> Array:
    """The share s for which old + s·(new − old) errs least: stacking (Breiman 1996).

    `old` and `new` are two estimates' errors in held-out rows, and `variance` is the sum of their
    variances. The regression is shrunk towards the `usual` share by its own standard error.
    """
    gap = old - new
    weighted = gap / (1 + (old**2 + new**2) / nonzero(OUTLYING * variance))
    total = nonzero(dot(weighted, gap))
    best = dot(weighted, old) / total
    uncertainty = ((weighted * (old - best * gap) / total) ** 2).sum()
    share = usual + (best - usual) / (1 + PRIOR_PRECISION * uncertainty)
    return namespace(old).clip((1 + 2 * MARGIN) * share - MARGIN, 0, 1)
