"""Learning the whitening from a fit, by restricted maximum likelihood.

A fit takes up part of the noise and of the background, so its residual alone understates both.
Here the atoms in use are integrated out with the background (Patterson and Thompson 1971), and
neither is credited with what the other could explain as well.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gapjax.core import linalg, loops
from gapjax.core.numerics import (
    abs2,
    adjoint,
    energy,
    epsilon,
    half,
    matmul,
    namespace,
    nonzero,
    norm,
    probe,
    real_dtype,
)
from gapjax.core.structs import pytree, static
from gapjax.noise._coloured import Coloured
from gapjax.noise._model import NoiseModel
from gapjax.noise._poisson import Poisson
from gapjax.whitening import colour, counts
from gapjax.whitening.background import Background
from gapjax.whitening.transform import Curves, Whitening, whitening

STIFFEST = 1e-3
"""The looseness at which a spline is a straight line."""

LOOSENESS_STEPS = 32
"""Values tried between the stiffest spline and the loosest. The evidence is flat over one step."""

DRAWS = 4, 128
"""The fewest and the most draws of the fit's error. Between them, they hold `DRAWN_ENTRIES`."""

DRAWN_ENTRIES = 2**20

JITTER = 64
"""In rounding units. It keeps a Gram matrix positive when some of its vectors are dependent."""

MOST_LEVERAGE = 0.98
"""A kept reading always says a little about its variance."""


@pytree
class Grain(Coloured):
    """Coloured noise in a picture of this shape."""

    shape: tuple[int, ...] = static()


class Stiffness(NamedTuple):
    """What holds a spline back, beside its evidence."""

    wave_cost: float = 0.0  # nats of prior against each half wave that it can follow
    floor: Any = 0.0  # the least variance of a real whitened reading


class Tangents(NamedTuple):
    """The directions in which a fit is free to move, as `Nuisance.relearn` describes them."""

    rows: Array
    precisions: Array | None

    def inverse_root(self, white: Array) -> tuple[Array, Array]:
        """T with TᴴT = (JJᴴ + prior)⁻¹ for the whitened rows J; and their degrees of freedom."""
        xp, lengths = namespace(white), nonzero(norm(white, 1))
        ridge = JITTER * epsilon(white) * len(white) ** 0.5 + 0 * lengths
        if self.precisions is not None:
            ridge = ridge + xp.minimum(self.precisions / lengths / lengths, 1 / epsilon(white))
        unit = white / lengths[:, None]
        inverse = linalg.invert_lower(linalg.cholesky(matmul(unit, adjoint(unit)) + xp.diag(ridge)))
        return inverse / lengths, len(white) - (abs2(inverse) * ridge).sum()


class Nuisance(NamedTuple):
    """What the caller says of the readings besides the signal."""

    weights: Array  # (M,), in the precision to work in; ones if none were given
    background: Background | None = None
    noise: NoiseModel | None = None
    read_noise: Array | None = None  # the root of the floor under `noise.poisson()`, if known

    @property
    def learns_noise(self) -> bool:
        return isinstance(self.noise, Poisson | Coloured)

    @property
    def is_smooth(self) -> bool:
        return self.background is not None and self.background.is_smooth

    @property
    def is_learned(self) -> bool:
        """Whether the whitening has anything to learn from a fit."""
        return self.is_smooth or self.learns_noise

    def start(self, y: Array) -> Whitening:
        """The whitening before anything is learned, with the structure that `relearn` keeps."""
        xp = namespace(y, *jax.tree.leaves(self))
        if not isinstance(self.noise, Coloured):
            return whitening(xp.asarray(self.weights), self.background)
        axes = (2,) * isinstance(self.noise, Grain)
        return self.coloured(xp.zeros((*axes, colour.ORDER), y.dtype), 1.0)

    def coloured(self, reflections: Array, looseness: Any) -> Whitening:
        """The whitening for this colour."""
        weights = namespace(reflections).asarray(self.weights)
        picture = self.noise.shape if isinstance(self.noise, Grain) else None
        return whitening(weights, self.background, reflections, looseness, picture)

    def relearn(
        self,
        current: Whitening,
        y: Array,
        fit: Array,
        tangents: Array | None = None,
        precisions: Array | None = None,
        stiffness: Stiffness = Stiffness(),  # noqa: B008 (it is immutable)
    ) -> Whitening:
        """One step towards the likeliest whitening: first the noise, then the spline's looseness.

        Under `noise.poisson()`, the noise that it leaves has variance 1, except in readings that
        expect almost no counts, where it is less.

        Args:
            current: The whitening under which the fit was made.
            y: The readings, (M,) or (B, M).
            fit: The atoms' part of y.
            tangents: (K, M), not whitened: the directions in which the fit is free to move, such
                as the atoms in use. Rows of zeros are ignored.
            precisions: Of a Gaussian prior on each such move, in units of the whitened noise's.
                By default the prior is flat.
            stiffness: For a smooth background.
        """
        xp = namespace(y, current.gains)
        residual = xp.where(current.kept, y - fit, 0)
        free = None if tangents is None or not len(tangents) else Tangents(tangents, precisions)
        if self.learns_noise:
            current = self._with_noise_learned(current, fit, residual, free)
        if current.is_smooth:
            current = current.loosened(likeliest_looseness(current, residual, free, stiffness))
        return current

    def _with_noise_learned(
        self, current: Whitening, fit: Array, residual: Array, tangents: Tangents | None
    ) -> Whitening:
        xp, rows = namespace(residual), residual.shape[-1]
        residual, fit = residual.reshape(-1, rows), fit.reshape(-1, rows)
        directions, used = None, xp.zeros((), current.gains.dtype)
        if tangents is not None:
            white = current.apply(tangents.rows)
            mixing, used = tangents.inverse_root(white)
            directions = matmul(mixing, tangents.rows)
            overlaps = matmul(matmul(current.apply(residual), adjoint(white)), adjoint(mixing))
            move = matmul(overlaps, directions)
            fit, residual = fit + move, residual - move
        under, errors = current.background(residual), fit_errors(current, directions)
        noise, weights = (residual - under) * self.weights**0.5, xp.asarray(self.weights)
        if isinstance(self.noise, Coloured):
            # Expectation-maximisation: the noise is the residual plus the error of the fit.
            level = norm(current.apply(residual)) / xp.maximum(current.count - used, 1) ** 0.5
            both = xp.concatenate([noise, level * errors * current.gains])
            if isinstance(self.noise, Grain):
                kept = current.kept.reshape(self.noise.shape)
                return self.coloured(colour.picture_burg(both, kept, len(noise)), current.looseness)
            return self.coloured(colour.burg(both, current.kept, len(noise)), current.looseness)
        leverage = xp.minimum(abs2(errors * current.gains).sum(0), MOST_LEVERAGE)
        variance = counts.count_variance(
            mean=(fit + under).mean(0),
            squares=abs2(noise).mean(0),
            freedom=(1 - leverage) * current.kept,
            signals=len(noise),
            read_noise=self.read_noise,
        )
        return whitening(weights / variance, self.background, None, current.looseness)


def fit_errors(current: Whitening, directions: Array | None) -> Array:
    """Rows whose outer products add up to the posterior covariance of Ax + Bc, for σ = 1.

    The `directions` do the same for Ax alone. Where that would take too many rows, they are
    random sums.
    """
    xp, rows, real = namespace(current.gains), len(current.gains), real_dtype(current.gains)
    atoms = 0 if directions is None else len(directions)
    size = atoms + (0 if current.curves is None else len(current.curves.gram))
    count = int(np.clip(DRAWN_ENTRIES // rows, *DRAWS))
    draws = xp.eye(max(size, 1), size, dtype=real)
    if size > count:
        draws = probe(count * size, real, 0, xp).reshape(count, size) / count**0.5
    errors = xp.zeros((len(draws), rows), real)
    if directions is not None:
        moves = matmul(draws[:, :atoms], directions)
        errors = moves - current.background(moves)
    if current.curves is not None and current.shrinkage is not None:
        coefficients = matmul(draws[:, atoms:], current.shrinkage.inverse_root.conj())
        errors = errors + current.curves.basis._apply(coefficients)
    return errors


def looseness_ladder(curves: Curves, steps: int = LOOSENESS_STEPS) -> Array:
    """From a straight line to a spline that is free at every knot, in equal ratios."""
    assert curves.roughness is not None
    xp, real = namespace(curves.gram), real_dtype(curves.gram)
    loosest = 100 * curves.roughness[-1]
    return STIFFEST * (loosest / STIFFEST) ** xp.linspace(0, 1, steps, dtype=real)


def likeliest_looseness(
    current: Whitening, residual: Array, tangents: Tangents | None, stiffness: Stiffness
) -> Array:
    """The looseness with the greatest evidence (Wahba 1985).

    Let Q be the precision of the noise once the tangents are integrated out. For the residual r,
    the curves G and H = GᴴQG + Λ,

        −2 log evidence = n·log(rᴴQr − rᴴQG H⁻¹ GᴴQr) + log det H − log det Λ.
    """
    assert current.curves is not None and current.shrinkage is not None
    xp, curves, root = namespace(residual), current.curves, current.shrinkage.inverse_root
    G, gram, freedom = curves.white, curves.gram, current.count
    # Measured from the current background c₀, so that a large one costs no digits.
    r = xp.atleast_2d(current.decorrelate(residual))
    start = curves.solved(r, root, root)
    r = r - G._apply(start)
    unit = nonzero(norm(r))
    r, start, penalty = r / unit, start / unit, 0 * unit
    if tangents is not None:
        white = current.decorrelate(tangents.rows)
        mixing, used = tangents.inverse_root(white)
        shared = matmul(mixing, G._apply_adjoint(white))
        values = matmul(matmul(matmul(r, adjoint(white)), adjoint(mixing)), mixing)
        r, gram = r - matmul(values, white), gram - matmul(shared.T, shared.conj())
        if tangents.precisions is None:
            freedom = xp.maximum(freedom - used, 1)
        else:
            penalty = (tangents.precisions * abs2(values)).sum()
            is_flat = (tangents.precisions == 0) & white.any(1)
            freedom = xp.maximum(freedom - is_flat.sum(dtype=freedom.dtype), 1)
    overlaps, power, ladder = G._apply_adjoint(r), energy(r) + penalty, looseness_ladder(curves)
    gram = gram + JITTER * epsilon(gram) * xp.diag(xp.diagonal(curves.gram))

    def deviance(looseness: Array) -> Array:
        precision = curves.precision(looseness)
        factor = linalg.cholesky(gram + xp.diag(precision))
        inverse = linalg.invert_lower(factor)
        step = matmul(matmul(overlaps - precision * start, inverse.T), inverse.conj())
        misfit = power + (step.conj() * (matmul(step, gram.T) - 2 * overlaps)).real.sum()
        misfit = xp.maximum(misfit, epsilon(r)) + (precision * abs2(start + step)).sum()
        volume = linalg.log_det(factor) - xp.log(nonzero(precision)).sum()
        variance = xp.maximum(misfit / freedom, 2 * half(r) * len(r) * stiffness.floor / unit**2)
        prior = stiffness.wave_cost * looseness**0.25 / len(r)
        return half(r) * (freedom * xp.log(variance) + misfit / variance + volume) + prior

    def better(index: Any, best: tuple[Array, Array]) -> tuple[Array, Array]:
        trial = deviance(ladder[index]), ladder[index]
        return loops.select(trial[0] < best[0], trial, best)

    return loops.repeat(len(ladder), better, (np.inf + 0 * unit, current.shrinkage.looseness))[1]
