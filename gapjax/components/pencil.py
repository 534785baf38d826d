"""All the exponentials in evenly spaced readings at once: a matrix pencil (Hua and Sarkar 1990).

It needs the eigenvalues of a matrix that is not Hermitian, which JAX has for some devices only. So
it runs on NumPy alone.
"""

import numpy as np

from gapjax.components.model import Model
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem

MOST_READINGS = 512
"""The first so many are used. The time grows with the cube of their number."""

MOST_SNAPSHOTS = 4
"""Of the strongest combinations of the snapshots."""

FEWEST_READINGS = 8

CLEAR = 7.0
"""Times the lower quartile of the singular values. Those of white noise reach about 6."""


def at_poles(problem: Problem, noise: Noise, kind: int, like: Model) -> Model:
    """As many components as there are singular values above the noise."""
    layout, axis = problem.layout, problem.layout.family(kind)._axis
    assert axis is not None
    y = np.asarray(problem.y - noise.whitening.background(problem.y))[:, :: axis.direction]
    kept = np.asarray(noise.whitening.kept)[:: axis.direction]
    gaps = np.r_[-1, np.flatnonzero(~kept), len(kept)]
    longest = np.diff(gaps).argmax()
    y = y[:, gaps[longest] + 1 : gaps[longest + 1]][:, :MOST_READINGS]
    if y.shape[1] < FEWEST_READINGS:
        return problem.empty()
    if len(y) > MOST_SNAPSHOTS:
        _, sizes, directions = np.linalg.svd(y, full_matrices=False)
        y = (sizes[:, None] * directions)[:MOST_SNAPSHOTS]
    hankel = np.lib.stride_tricks.sliding_window_view(y, y.shape[1] // 2, axis=1)
    _, sizes, directions = np.linalg.svd(np.concatenate(list(hankel)), full_matrices=False)
    least = max(CLEAR * np.quantile(sizes, 0.25), problem.rounding * sizes[0])
    span = directions[sizes > least].T
    poles = np.linalg.eigvals(np.linalg.lstsq(span[:-1], span[1:])[0]).astype(complex)
    poles = poles[poles.imag >= 0] if layout.is_real else poles
    exponents = np.log(np.where(poles == 0, 1e-9, poles)) / axis.step
    values = {"frequency": exponents.imag / (2 * np.pi), "rate": -exponents.real}
    u, on = np.full((len(poles), len(layout.own)), 0.5), np.ones(len(poles), bool)
    for column in np.flatnonzero(layout.owns[kind]):
        q = layout.own[column]
        value = values[q.name]
        if q.name == "frequency":
            on &= (q.low <= value) & (value <= q.high)
        u[:, column] = q.place(value.clip(q.low, q.high))
    if not layout.family(kind)._traits.has_phase:
        on &= abs(exponents.imag) * axis.step < 1
    return problem.components(u, kind, on, like) if len(poles) else problem.empty()
