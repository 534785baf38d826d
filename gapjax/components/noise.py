"""What is left once the components are taken out of y, and how that is learned from a fit."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.components import rows
from gapjax.components.model import Model
from gapjax.components.problem import Problem
from gapjax.core import loops
from gapjax.core.numerics import abs2, energy, epsilon, is_complex, namespace, nonzero, real_dtype
from gapjax.noise._model import Cavity
from gapjax.noise._outliers import Outliers
from gapjax.noise._poisson import Poisson
from gapjax.whitening.learning import Stiffness
from gapjax.whitening.transform import Whitening

SLAB = 10.0
"""The prior variance of a component's norm, in units of the energy of y above its background."""

MEDIAN_OF = 5
"""Readings in the running median that tells a spike from a line that has not been fitted yet."""


class Noise(NamedTuple):
    """Variances are those of a real whitened reading."""

    whitening: Whitening
    readings: Array  # real degrees of freedom in y
    log_prior: Array  # the terms of the evidence that no component changes
    slab: Array  # the prior variance of the amplitude of an atom of norm 1
    rounding: Array  # the variance that rounding leaves
    floor: Array  # the least variance: that, `noise_std`, and the faults of lines' shapes
    shape_ratio: Array  # see `gapjax.components.shapes`; 0 if they are exact

    def variance(self, misfit: Array, spent: Array | int) -> Array:
        """After a fit with `spent` degrees of freedom."""
        return namespace(misfit, self.floor).maximum(self.mean_square(misfit, spent), self.floor)

    def mean_square(self, misfit: Array, spent: Array | int) -> Array:
        return misfit / namespace(misfit, self.floor).maximum(self.readings - spent, 1)

    def deviance(self, misfit: Array, spent: Array) -> Array:
        """−2 log likelihood."""
        variance = self.variance(misfit, spent)
        return self.readings * namespace(variance).log(variance) + misfit / variance


def noise_of(problem: Problem, whitening: Whitening) -> Noise:
    """With exact shapes."""
    xp, y, parts = namespace(problem.y), problem.y, 1 + is_complex(problem.y)
    # An offset costs y some digits, but it is no part of the atoms, so it costs them none.
    above = (y - whitening.background(y)) * whitening.gains
    stored = max(problem.stored_rounding, rows.JITTER * epsilon(y))
    rounding = stored**2 * nonzero(energy(y * whitening.gains)) + problem.rounding**2 * energy(
        above
    )
    rounding = rounding / (parts * y.size)
    half_waves = whitening.is_smooth * whitening.looseness**0.25
    trust = (whitening.gains / whitening.gains.max()) ** 2
    return Noise(
        whitening,
        readings=parts * len(y) * whitening.count,
        log_prior=-parts * len(y) * whitening.log_det / 2 - problem.costs.wave * half_waves,
        slab=SLAB * (_energy_above_a_line(problem, whitening, trust) + stored**2),
        rounding=rounding,
        floor=rounding + problem.noise_std**2 / parts,
        shape_ratio=xp.zeros_like(rounding),
    )


def _energy_above_a_line(problem: Problem, whitening: Whitening, trust: Array) -> Array:
    """Of one snapshot. A loose spline would take the lines too. Outliers have no part in it."""
    stiff = whitening.loosened(1.0) if whitening.is_smooth else whitening
    counted = trust if isinstance(problem.nuisance.noise, Outliers) else whitening.kept
    return (abs2(problem.y - stiff.background(problem.y)) * counted).sum() / len(problem.y)


def is_learned(problem: Problem) -> bool:
    return problem.nuisance.is_learned or isinstance(problem.nuisance.noise, Outliers)


def relearned(problem: Problem, noise: Noise, model: Model, may_lack_lines: Any) -> Noise:
    """One step towards the likeliest whitening, with exact shapes."""
    nuisance, whitening = problem.nuisance, noise.whitening
    if not is_learned(problem):
        return noise_of(problem, whitening)
    if isinstance(nuisance.noise, Outliers):
        left = problem.y - problem.signal(model)
        left = loops.select(
            may_lack_lines, left - _running_median(left), left - whitening.background(left)
        )
        trust = _trust(problem, left)
        trusted = nuisance._replace(weights=nuisance.weights * trust).start(problem.y)
        whitening = trusted.loosened(whitening.looseness)
    if nuisance.is_learned:
        signal = problem.signal(model, distorted=False)
        stiffness = Stiffness(problem.costs.wave, noise.floor)
        whitening = nuisance.relearn(
            whitening, problem.y, signal, *_freedom(problem, noise, model), stiffness
        )
    found = noise_of(problem, whitening)
    if isinstance(nuisance.noise, Poisson):  # readings that expect no counts show less than this
        return found._replace(floor=namespace(found.floor).maximum(found.floor, 1))
    return found


def _freedom(problem: Problem, noise: Noise, model: Model) -> tuple[Array, Array | None]:
    """The directions in which the fit can move, and the precisions of any priors on them."""
    xp, layout, free = namespace(model.u), problem.layout, _tangents(problem, model)
    if not layout.distortion_count or not loops.room(noise.shape_ratio > 0, 1):
        return free, None
    sizes = model.heights * model.on * noise.shape_ratio
    shapes = (layout.as_columns(layout.distortions(model)) * sizes[:, None, None]).reshape(
        -1, free.shape[1]
    )
    precisions = np.repeat([0, 1], [len(free), len(shapes)]).astype(sizes.dtype)
    return xp.concatenate([free, shapes]), xp.asarray(precisions)


def _tangents(problem: Problem, model: Model) -> Array:
    """The directions in which the fit of each snapshot is free to move."""
    xp, layout, size = namespace(model.u), problem.layout, problem.y.shape[-1]
    both = layout.as_columns(layout.with_slopes(model)) * model.on[:, None, None, None]
    columns = both[:, 0].reshape(-1, size)
    if len(problem.y) > 1:  # the snapshots share the parameters, so none can move them far
        return columns
    is_unfitted = (model.amplitudes == 0).all((1, 2), keepdims=True)
    moves = (both[:, 1 : 1 + len(layout.own)] * (model.amplitudes + is_unfitted)[:, None]).sum(2)
    return xp.concatenate([columns, moves.reshape(-1, size)])


def _running_median(v: Array) -> Array:
    xp, size = namespace(v), v.shape[-1]
    if is_complex(v):
        return _running_median(v.real) + 1j * _running_median(v.imag)
    padded = xp.pad(v, ((0, 0), (MEDIAN_OF // 2, MEDIAN_OF // 2)), mode="reflect")
    near = xp.stack([padded[:, start : start + size] for start in range(MEDIAN_OF)], -1)
    # The reading itself is left out: else many differences would be 0, and the noise seem small.
    others = xp.sort(near[..., np.arange(MEDIAN_OF) != MEDIAN_OF // 2], -1)
    return others[..., MEDIAN_OF // 2 - 1 : MEDIAN_OF // 2 + 1].mean(-1)


def _trust(problem: Problem, left: Array) -> Array:
    """1 for an ordinary reading. A gross one gets the weight that makes its error look ordinary."""
    xp, weights, model = namespace(left), problem.nuisance.weights, problem.nuisance.noise
    assert isinstance(model, Outliers)
    squares, zeros = abs2(left) * weights, xp.zeros(left.shape, real_dtype(left))
    least = max(problem.stored_rounding, rows.JITTER * epsilon(left)) ** 2 + problem.noise_std**2
    least += problem.rounding**2 * xp.median(abs2(problem.y - xp.median(problem.y.real)))
    rough = xp.maximum(xp.median(squares), least)
    cavity = Cavity(0 * left, zeros, rough, nonzero(weights), weights > 0, 1 + 0 * rough)
    score = model.score(left, cavity, learns=True)
    level = xp.maximum(score.noise, least)
    is_gross = (score.curvature * score.noise < weights / 2) & (squares > 9 * level)
    return xp.where(is_gross, level / nonzero(squares), 1).min(0)
