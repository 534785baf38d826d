"""Sinusoids."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._axis import Axis, check_axis
from gapjax.atoms._base import Atoms, Family, Traits
from gapjax.atoms._parameter import Parameter
from gapjax.core.arrays import check_number
from gapjax.core.numerics import namespace
from gapjax.core.structs import pytree, static

OVERSAMPLING = 3
"""Candidates to each Fourier bin. A tone between two of them loses under a tenth of its power."""

DRIFT_TERMS = 8
"""Ways in which a measured tone may drift. The quickest has about this many half waves."""

MOST_BINS = 2**22
"""Fourier bins in a range of frequencies."""

MOST_HARMONICS = 32


@pytree
class Oscillating(Family):
    """A family whose first parameter is a frequency."""

    axis: Axis

    def _adapted(self, is_real: bool, on_spline: bool) -> Family:
        """Real readings cannot tell f from −f."""
        frequency = self._parameters[0]
        if not (is_real and frequency.low < 0 < frequency.high):
            return self
        high = max(-frequency.low, frequency.high)
        return self._changed(0, low=0.0, high=high, is_periodic=False)


@pytree
class Tones(Oscillating):
    """They are computed about the middle of the record, where phase and frequency are apart."""

    harmonics: int = static(default=1)

    def _orders(self, p: list[Array]) -> np.ndarray:
        """(K·H, 1): the number of each atom's harmonic."""
        return np.tile(np.arange(1.0, self.harmonics + 1), len(p[0]))[:, None]

    def _atoms(self, p: list[Array]) -> Array:
        frequencies = (
            p[0] if self.harmonics == 1 else p[0].repeat(self.harmonics, 0) * self._orders(p)
        )
        return self.axis.exponentials(2j * np.pi * frequencies, self.axis.span / 2)

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        atoms = self._atoms(p)
        slope = atoms * (2j * np.pi * (self.axis.offsets - self.axis.span / 2))
        return atoms, [slope if self.harmonics == 1 else slope * self._orders(p)]

    def _band(self, order: int) -> tuple[float, float, int]:
        """That of one harmonic, as the arguments of `Axis.spectrum`."""
        return order * self._parameters[0].low, order * self._parameters[0].high, OVERSAMPLING

    def _grid(self) -> list[np.ndarray]:
        """As fine as the highest harmonic needs."""
        return [self.axis.frequencies(*self._band(self.harmonics)) / self.harmonics]

    def _correlate(self, v: Array) -> Array:
        """The lower harmonics are taken at the nearest bin of their own spectra."""
        spectra = [self.axis.spectrum(v, *self._band(self.harmonics))]
        for order in range(self.harmonics - 1, 0, -1):
            bins = self.axis.frequencies(*self._band(order))
            index = np.interp(order * self._grid()[0], bins, np.arange(len(bins)))
            spectra.insert(
                0, self.axis.spectrum(v, *self._band(order))[:, np.rint(index).astype(int)]
            )
        return namespace(v).stack(spectra, 1).reshape(-1, spectra[0].shape[-1])

    def _distortions(self, p: list[Array]) -> Array:
        """Drifts of the amplitude and the phase: steady, bending, and those of a random walk."""
        xp, x = namespace(*p), 2 * self.axis.offsets / self.axis.span - 1
        orders = np.arange(2, DRIFT_TERMS)[:, None]
        waves = xp.cos(np.pi * orders * (x + 1) / 2) / orders
        drifts = xp.concatenate([xp.stack([x, x * x / 2]), waves])
        return self._atoms(p)[:, None] * drifts

    @property
    def _traits(self) -> Traits:
        return Traits(
            is_complex=True,
            has_phase=True,
            is_line_shape=True,
            is_usually_exact=True,
            is_exponential=self.harmonics == 1,
            distortions=DRIFT_TERMS if self.harmonics == 1 else 0,
            harmonics=self.harmonics,
        )

    def _exponents_at(self, p: list[Array]) -> list[Any]:
        return [-2j * np.pi * (self.axis.origin + self.axis.span / 2) * self._orders(p)]


def check_frequency(axis: Axis, given: Any, harmonics: int = 1) -> Parameter:
    """By default, up to half the usual rate of the readings."""
    nyquist = 0.5 / axis.step
    found = Parameter("frequency", -nyquist, nyquist, is_periodic=bool(axis.direction)).given(given)
    if (bins := (found.high - found.low) * axis.span * harmonics) > MOST_BINS:
        raise ValueError(
            f"frequency from {found.low:g} to {found.high:g} spans {bins:,.0f} Fourier bins of "
            f"this t, and the limit is {MOST_BINS:,}. Give a narrower frequency=(low, high), in "
            "cycles per unit of t"
        )
    if axis.is_coarsened and not found.is_given:
        warnings.warn(
            f"t has such long gaps that frequencies are searched only up to {nyquist:g}, which is "
            "under half the rate of its readings. Give frequency=(low, high)",
            stacklevel=3,
        )
    return found


def tones(t: Any, *, frequency: Any = None, harmonics: int = 1) -> Atoms:
    """exp(2πi·frequency·t). The amplitude is complex, and holds the phase at t = 0.

    For real readings a component is |a|·cos(2π·frequency·t + arg a).

    Args:
        t: The times of the readings, in any order and at any spacing.
        frequency: In cycles per unit of t. By default it reaches half the usual rate of the
            readings, on both sides of zero if they are complex.
        harmonics: A component is a periodic wave of this many tones, at 1, 2, … times its
            frequency. Their amplitudes are "amplitude", "amplitude_2" and so on.
    """
    check_number(harmonics, "harmonics", 1, MOST_HARMONICS, integer=True)
    axis = check_axis(t)
    return Tones((check_frequency(axis, frequency, harmonics),), axis, int(harmonics))
