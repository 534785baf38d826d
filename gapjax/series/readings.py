"""The rows of a series, a few at a time, and what is learned of their noise and background."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gapjax.core.numerics import abs2, is_complex
from gapjax.noise._clipped import Clipped
from gapjax.noise._coloured import Coloured
from gapjax.noise._outliers import Outliers
from gapjax.noise._poisson import Poisson
from gapjax.series.rows import RowNoise
from gapjax.whitening.counts import count_variance
from gapjax.whitening.learning import Nuisance

LOOSE_SHARE = 0.75
"""The spline is as loose as this share of the rows want it. A stiff one would bias the lines."""


class Series(NamedTuple):
    """On the host, as the caller stores it."""

    Y: Any  # (R, M), masked or not
    weights: Any  # (R, M) or (1, M)
    noise_std: Any  # (R,); 0 if it is unknown
    noise: Any
    nuisance: Nuisance  # as `decompose` has it for one row
    rounding: float
    device: Any  # where to fit the rows; None for NumPy

    @property
    def is_even(self) -> bool:
        """Whether all readings of a row have the same noise."""
        is_weighted = len(self.weights) > 1 or np.ptp(self.weights) > 0
        return self.noise is None and not is_weighted and not np.ma.isMaskedArray(self.Y)

    def rows(self, index: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their readings and weights, and which are valid. One that is not has readings of 0."""
        given = self.Y[index]
        y = np.ma.getdata(given).astype(np.promote_types(given.dtype, float))
        weights = (self.weights if len(self.weights) == 1 else self.weights[index]).astype(float)
        if np.ma.is_masked(given):
            weights = weights * ~given.mask
        y = np.where(weights != 0, y, 0)
        is_valid = (np.isfinite(y) & np.isfinite(weights) & (weights >= 0)).all(1)
        is_valid &= np.isfinite(self.noise_std[index]) & (self.noise_std[index] >= 0)
        if self.noise is not None:
            is_valid &= ~self.noise.contradicted(y, weights + 0 * y.real).any(1)
        if isinstance(self.noise, Clipped):
            parts: Any = np.stack([y.real, y.imag]) if is_complex(y) else y[None]
            low, high = self.noise.bounds(parts)
            weights = weights * (low == high).all(0)
        is_valid &= (weights > 0).any(1)
        if not is_valid.all() and len(weights) == len(y):
            weights = np.where(is_valid[:, None], weights, 1.0)
        return np.where(is_valid[:, None], y, 0), weights, is_valid

    def first_noise(self, y: np.ndarray) -> RowNoise:
        """Before anything is learned, for rows like y."""
        curves, size = self.nuisance.background, self.Y.shape[1]
        basis: Any = np.zeros((size, 0))
        if curves is not None:
            each: Any = np.eye(curves.basis.shape[1])
            basis = np.asarray(curves.basis._apply(each)).T
        level = float(abs(y).mean()) or 1.0
        return RowNoise(
            basis,
            curves.roughness if curves and curves.is_smooth else np.zeros(basis.shape[1]),
            counting=np.array([1, level, level]) if isinstance(self.noise, Poisson) else None,
            has_outliers=isinstance(self.noise, Outliers),
            rounding=self.rounding,
        )

    def learned(self, noise: RowNoise, examples: list["Example"]) -> RowNoise:
        """The variance of counts, the colour and the spline's stiffness that these rows show."""
        if not examples:
            return noise
        if isinstance(self.noise, Poisson):
            noise = dataclasses.replace(noise, counting=_counting(examples))
        is_coloured = isinstance(self.noise, Coloured)
        if not is_coloured and not self.nuisance.is_smooth:
            return noise
        each: list[Any] = []
        for y, weights, signal, background, tangents in examples:
            if noise.counting is not None:
                weights = weights * noise.count_weights(signal + background)
            own = self.nuisance._replace(
                weights=weights / weights.max(), noise=self.noise if is_coloured else None
            )
            each.append(own.relearn(own.start(y), y, signal, tangents))
        if self.nuisance.is_smooth:
            assert self.nuisance.background is not None
            looseness = np.quantile([w.looseness for w in each], LOOSE_SHARE, method="higher")
            stiffness = self.nuisance.background.roughness / looseness
            noise = dataclasses.replace(noise, stiffness=stiffness)
        if is_coloured:
            typical = sorted(each, key=lambda w: float(abs2(w.reflections).sum()))[len(each) // 2]
            noise = dataclasses.replace(noise, taps=typical.taps)
        return noise


class Example(NamedTuple):
    """A row with its fit."""

    y: Any
    weights: Any
    signal: Any
    background: Any
    tangents: Any  # (n, M): the directions in which the fit could move


def _counting(examples: list[Example]) -> np.ndarray:
    """The gain, the floor and the least variance."""
    y, weights, signal, background = (
        np.concatenate(part) for part in [*zip(*examples, strict=True)][:4]
    )
    mean, kept = signal + background, weights > 0
    freedom: Any = kept * max(1 - len(examples) * len(examples[0].tangents) / kept.sum(), 0.1)
    variance = np.asarray(count_variance(mean, weights * (y - mean) ** 2, freedom))[kept]
    mean, is_above = mean[kept], variance > variance.min()
    if is_above.sum() < 2 or not np.ptp(mean[is_above]):
        return np.array([0, 0, variance.mean()])
    return np.r_[np.polyfit(mean[is_above], variance[is_above], 1), variance.min()]
