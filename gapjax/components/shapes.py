"""Lines that depart from the family's shape.

A measured line is a·(atom + Σ z_q·distortion_q), where the z_q are Gaussian, and their standard
deviation ε is common to all lines. So a strong line that is a little lopsided costs a few small
z_q, which are cheaper than a second component. ε is learned, and is 0 on exact shapes. It is held
as the `shape_ratio` ε/σ, so that the noise's σ still drops out of the evidence.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.components import rows
from gapjax.components.model import Model, look_up
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.components.rows import JITTER, Target, Windowed, inverse, inverse_root, steadied
from gapjax.core import loops
from gapjax.core.numerics import abs2, adjoint, energy, epsilon, matmul, namespace, nonzero

USUAL_SHAPE_ERROR = 0.1
"""The scale of ε's prior. A chromatogram's tailing peaks have about this much."""

SHAPE_STEPS = 48
"""Values of ε that are tried."""

CLOSE = 0.2
"""The overlap of two components that could be one distorted line."""

UNEXPLAINED = 0.05
"""The share of the lines' departure from their shape that is taken to be beyond the distortions."""


class Distortions(NamedTuple):
    """The whitening that integrates out the z_q of some components."""

    rows: Any  # D: whitened, and in units of their prior
    root: Array  # T, with TᴴT = (I + DDᴴ)⁻¹
    log_det: Array
    sizes: Array  # (K,): each component's prior scale

    def absorbed(self, problem: Problem, v: Any) -> Any:
        """[v − zD, z] for the likeliest z. Its squared norm is vᴴ(I + DᴴD)⁻¹v."""
        if isinstance(v, Target):
            taken = self._taken(problem, v.rows)
            return Target(v.rows.taking(taken), v.gram - taken @ taken.T)
        if isinstance(v, Windowed):
            return v.taking(self._taken(problem, v))
        z = matmul(self._taken(problem, v), self.root)
        return namespace(v).concatenate([v - matmul(z, self.rows), z], -1)

    def amounts(self, problem: Problem, left: Any) -> Array:
        """(K, Q, S): the likeliest a·z, if the lines' atoms leave this whitened target."""
        z = matmul(self._taken(problem, left.rows if isinstance(left, Target) else left), self.root)
        return z.T.reshape(len(self.sizes), -1, len(z)) * self.sizes[:, None, None]

    def _taken(self, problem: Problem, v: Any) -> Array:
        return matmul(problem.inner(v, self.rows), adjoint(self.root))


def distortions_of(problem: Problem, noise: Noise, model: Model) -> Distortions | None:
    """None if shapes are known to be exact."""
    if not problem.layout.distortion_count or not loops.room(noise.shape_ratio > 0, 1):
        return None
    sizes = model.heights * model.on * noise.shape_ratio
    white = rows.whitened(noise.whitening, rows.scaled(problem.distortions(model), sizes))
    return Distortions(white, *inverse_root(steadied(problem.inner(white, white), 1)), sizes)


def line_pairs(problem: Problem, model: Model) -> Array:
    """(K, K): which two components are lines that lie along the same axis."""
    xp, places = namespace(model.u), look_up(problem.layout.places, model.kind)
    is_line = model.on & look_up(problem.layout.is_line, model.kind)
    is_alike = (places[:, None] == places).all(-1) & ~xp.eye(len(places), dtype=bool)
    return is_line[:, None] & is_line & is_alike


def overlaps(problem: Problem, model: Model) -> Array:
    """(K, K): 1 for two lines that coincide, falling to 0 a few widths apart."""
    apart = problem.layout.separations(model, model)
    return namespace(apart).exp(-(apart * apart).sum(-1)) * line_pairs(problem, model)


def is_crowded(problem: Problem, model: Model) -> Array:
    """Whether some components could be one distorted line. Two exact tones may be close."""
    is_enough = model.count > 2 * problem.layout.is_usually_exact
    return is_enough & (overlaps(problem, model).max() > CLOSE)


def is_learned(problem: Problem, noise: Noise, model: Model) -> Any:
    if not problem.layout.distortion_count:
        return np.False_
    if problem.layout.is_usually_exact:
        return (noise.shape_ratio > 0) | is_crowded(problem, model)
    return model.count > 0


def learned(problem: Problem, noise: Noise, model: Model, floor: Array) -> Noise:
    """With the likeliest ε/σ: restricted maximum likelihood, with the lines' freedom projected out.

    At a high enough ratio of signal to noise, even the distortions miss a measured peak. Were what
    they leave held against the white noise, ever more components would be added to explain it. So
    misshapen peaks put a floor under the noise. It is measured unless a `floor` above 0 is given.
    """
    xp, count = namespace(problem.y), len(model.u)
    free = rows.scaled(problem.with_slopes(model)[0], model.on)
    shapes = rows.scaled(problem.distortions(model), model.heights * model.on)
    left = problem.y - problem.signal(model, distorted=False)
    residual, tangents, white = _whitened_together(problem, noise, left, free, shapes)
    own = (1 + len(problem.layout.own)) * len(problem.layout.order)
    tangents = tangents.reshape(count, -1, white.shape[-1])[:, :own].reshape(-1, white.shape[-1])
    gram = problem.inner(tangents, tangents)
    # They can be dependent: a damped tone's two derivatives differ only by a complex factor.
    lengths = gram.diagonal().real
    covariance, _ = inverse(steadied(gram, epsilon(gram) ** 0.75 * lengths + (lengths == 0)))

    def unexplained(v: Array) -> Array:
        return v - matmul(matmul(problem.inner(v, tangents), covariance), tangents)

    largest = nonzero(abs2(white).sum(1).max())
    residual, white = unexplained(residual), unexplained(white)
    powers, modes = xp.linalg.eigh(xp.nan_to_num(problem.inner(white, white)))
    powers = xp.maximum(powers, 0) + JITTER * epsilon(powers) * largest
    shares = abs2(matmul(problem.inner(residual, white), modes)).sum(0)
    # From distortions that the noise hides, to the largest that the arithmetic can factorise.
    squares = np.r_[0, np.geomspace(0.1, 0.01 / epsilon(powers), SHAPE_STEPS)][:, None] / largest
    misfits = energy(residual) - (squares * shares / (1 + squares * powers)).sum(1)
    spent, ratios = problem.spent(model), xp.sqrt(squares[:, 0])
    volumes = len(problem.y) * problem.parts * xp.log1p(squares * powers).sum(1)

    def costs(floor: Array) -> Array:
        variances = xp.maximum(noise.mean_square(misfits, spent), floor)
        deviances = xp.maximum(noise.readings - spent, 1) * xp.log(variances) + misfits / variances
        total = (deviances + volumes) / 2 + cost(problem, ratios, variances)
        return xp.where(misfits >= 0, total, np.inf)

    if problem.layout.has_bumps:
        floor = xp.where(floor > 0, floor, UNEXPLAINED**2 * energy(residual) / noise.readings)
    is_inexact, floor = costs(noise.floor).argmin() > 0, xp.maximum(noise.floor, floor)
    inexact = noise._replace(shape_ratio=ratios[1 + costs(floor)[1:].argmin()], floor=floor)
    return loops.select(is_inexact, inexact, noise)


def cost(problem: Problem, ratio: Array, variance: Array) -> Array:
    """Nats of prior against ε. A line that is far from the family's shape is several components."""
    return problem.costs.inexact * ((ratio > 0) + ratio**2 * variance / USUAL_SHAPE_ERROR**2)


def _whitened_together(
    problem: Problem, noise: Noise, left: Array, first: Any, second: Any
) -> tuple[Array, Array, Array]:
    y = rows.target(noise.whitening, left, problem.is_windowed)
    if not problem.is_windowed:
        return y, rows.whitened(noise.whitening, first), rows.whitened(noise.whitening, second)
    y, both, _ = rows.as_vectors(y, rows.whitened(noise.whitening, first + second))
    cut = sum(len(patch.values) for patch in first)
    return y, both[:cut], both[cut:]
