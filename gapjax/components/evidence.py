"""The evidence for a fitted model: Laplace's approximation, from the Hessian of the fit."""

import math
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from gapjax.components import shapes
from gapjax.components.model import Model, look_up
from gapjax.components.noise import Noise
from gapjax.components.problem import Problem
from gapjax.components.rows import inverse, steadied
from gapjax.core import linalg, loops
from gapjax.core.numerics import abs2, matmul, namespace, nonzero, norm

FAINT = 0.5
"""The share of a line's height up to which its distortions can pass for a neighbour."""

VERY_FAINT = 0.05
"""The share of a line's height under which a neighbour is suspect even while shapes seem exact."""

FLANK = 2.0
"""In widths: how far from its middle a line's distortions are large."""

CUBE_PRECISION = 2 * math.pi
"""That of the Gaussian which is as dense at its peak as the uniform prior on u."""


class Point(NamedTuple):
    """The model at some θ with its best amplitudes, and the quadratic approximation there.

    Coefficients belong to the columns of atoms of norm 1. Covariances are for noise of variance 1.
    """

    model: Model
    lengths: Array  # (K,): the atoms' norms
    coefficients: Array  # (S, K·L)
    is_active: Array  # (K·L,): false for a column that is off, or held at 0 by `positive`
    gram: Array  # of the whitened columns, with the prior's ridge
    covariance: Array  # of the coefficients, if θ were known
    coupling: Array  # (len(θ), S, K·L): −d coefficients / dθ
    misfit: Array  # ‖whitened residual‖²
    cost: Array  # with the prior's term
    descent: Array  # −½ d cost / dθ
    hessian: Array  # of cost / 2, by Gauss-Newton
    shape_volume: Array  # log det of the distortions' whitening
    spent: Array  # degrees of freedom

    @property
    def powers(self) -> Array:
        return self.gram.diagonal().real

    def by_component(self, values: Array) -> Array:
        """The sum over each component's columns."""
        return values.reshape(len(self.lengths), -1).sum(1)


def parameter_covariance(point: Point, variance: Array) -> tuple[Array, Array]:
    """Of θ; and log det of the prior's covariance over it."""
    covariance, log_det = inverse(steadied(point.hessian / (CUBE_PRECISION * variance), 1))
    return covariance / CUBE_PRECISION, log_det


def component_costs(problem: Problem, kind: Array) -> Array:
    """With many snapshots, the scale of a component's amplitudes is one more measured number."""
    return look_up(problem.costs.component + np.log(problem.linear_freedom) / 2, kind)


def surprise(chi_square: Array, freedom: Any) -> Array:
    """Nats gained by `freedom` amplitudes of a learned common scale, whose fit gains χ²."""
    xp = namespace(chi_square)
    ratio = xp.maximum(chi_square / freedom, 1)
    return freedom * (ratio - 1 - xp.log(ratio)) / 2


def _amplitude_scales(problem: Problem, point: Point, variance: Array) -> Array:
    """The likeliest prior variance of each coefficient, in units of the noise's.

    A component has one scale. Its overtones are expected to fall as 1/h², as a triangle's do.
    That tells a wave from the one of half its frequency.
    """
    xp, count = namespace(variance), len(point.lengths)
    fall: Any = np.tile((1.0 + problem.layout.order) ** -4, count) * point.is_active
    excess = abs2(point.coefficients).mean(0) * point.powers / (problem.parts * variance) - 1
    scales = point.by_component(excess * point.is_active / nonzero(fall))
    scales = xp.maximum(scales, 0) / nonzero(point.by_component(point.powers * point.is_active))
    return scales.repeat(len(problem.layout.order)) * fall


def pair_costs(problem: Problem, noise: Noise, point: Point) -> Array:
    """(K, K): nats of prior against each two lines that could be one."""
    xp, model, layout = namespace(point.misfit), point.model, problem.layout
    costs, is_inexact = xp.zeros((len(model.u),) * 2, model.u.dtype), noise.shape_ratio > 0
    could_be_one = is_inexact | (model.count > 2 * layout.is_usually_exact)
    if layout.is_line.any() and loops.room(could_be_one, 1):
        sizes = norm(model.amplitudes.reshape(len(model.u), -1), 1)
        ratios = xp.minimum(sizes, sizes[:, None]) / nonzero(xp.maximum(sizes, sizes[:, None]))
        is_faint = (1 - ratios) ** (1 / xp.where(is_inexact, FAINT, VERY_FAINT))
        on_flank = xp.exp(-((layout.distances(model, model) / FLANK) ** 2))
        overlaps = shapes.overlaps(problem, model)
        shoulders = on_flank * is_faint * shapes.line_pairs(problem, model)
        shoulders += is_inexact * overlaps**2
        costs += could_be_one * problem.costs.overlap * overlaps
        costs += could_be_one * problem.costs.shoulder * shoulders
    is_named = look_up(layout.is_named, model.kind)
    return costs * ~(is_named[:, None] & is_named)


def evidence(problem: Problem, noise: Noise, point: Point, others: Any = 0) -> Array:
    """log p(y, count), up to a constant; −inf if the arithmetic has failed.

    Each component's amplitudes are Gaussian on a scale of their own, so that a strong component
    does not raise the bar for a weak one. The count has a geometric prior. It includes a number of
    `others`, which were taken off y.
    """
    xp, model, on = namespace(point.misfit), point.model, point.is_active
    variance = noise.variance(point.misfit, point.spent)
    scales = _amplitude_scales(problem, point, variance)
    covariance = xp.where(on[:, None] & on, point.covariance, xp.eye(len(on), dtype=scales.dtype))
    precision, wide = inverse(steadied(covariance, scales))
    volume = wide - linalg.log_det(linalg.cholesky(steadied(covariance, 0))) + point.shape_volume
    pull = (matmul(point.coefficients, precision) * point.coefficients.conj()).real.sum() / variance
    deviance = noise.deviance(point.misfit, point.spent) + pull
    deviance += len(problem.y) * problem.parts * volume + parameter_covariance(point, variance)[1]
    found = (model.on & ~look_up(problem.layout.is_named, model.kind)).sum() + others
    orderings = (scipy.special if xp is np else jax.scipy.special).gammaln(found + 1.0)
    costs = (component_costs(problem, model.kind) * model.on).sum()
    costs += pair_costs(problem, noise, point).sum() / 2
    costs += shapes.cost(problem, noise.shape_ratio, variance)
    total = noise.log_prior - deviance / 2 + orderings - costs
    return xp.where(xp.isfinite(total), total, -np.inf)


def log_odds(problem: Problem, noise: Noise, point: Point) -> Array:
    """The evidence that would be lost by pruning each component, as the Hessian predicts it."""
    xp, model = namespace(point.misfit), point.model
    variance = noise.variance(point.misfit, point.spent)
    covariance, _ = parameter_covariance(point, variance)
    coupling = point.coupling.reshape(len(covariance), -1)
    moved = (matmul(covariance, coupling) * coupling.conj()).real.reshape(point.coupling.shape)
    spread = variance * point.covariance.diagonal().real + moved.sum(0) / problem.parts
    chi_square = point.by_component((abs2(point.coefficients) / nonzero(spread)).sum(0))
    volumes = -xp.log(CUBE_PRECISION * covariance.diagonal()[: model.u.size]) / 2
    # A named component pays nothing for where it lies.
    search = xp.log(nonzero(model.count)) - point.by_component(volumes)
    prior = search * ~look_up(problem.layout.is_named, model.kind)
    prior -= component_costs(problem, model.kind) + pair_costs(problem, noise, point).sum(1)
    return surprise(chi_square, look_up(problem.linear_freedom, model.kind)) + prior
