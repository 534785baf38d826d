"""Sinusoids that die away."""

from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._axis import check_axis
from gapjax.atoms._base import Atoms, Traits
from gapjax.atoms._decays import amplitude_time, check_rate, peak_time
from gapjax.atoms._tones import Oscillating, check_frequency
from gapjax.core.numerics import namespace
from gapjax.core.structs import pytree

OVERSAMPLING = 2
"""Candidates to each Fourier bin."""

RATE_STEP = 1.2
"""E-folds between candidate rates. A line between two of them loses under a tenth of its power."""

FASTEST = 0.5
"""The default limit on the rate, in e-folds a reading. A faster decay shows no frequency."""

ENVELOPE_TERMS = 6
"""Smooth changes of the envelope that a measured line may have."""


@pytree
class DampedTones(Oscillating):
    def _peak(self, rate: Array) -> Any:
        return peak_time(self.axis, self._parameters[1], rate)

    def _atoms(self, p: list[Array]) -> Array:
        frequency, rate = p
        return self.axis.exponentials(2j * np.pi * frequency - rate, self._peak(rate))

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        atoms = self._atoms(p)
        by_rate = atoms * (self._peak(p[1]) - self.axis.offsets)
        return atoms, [-2j * np.pi * by_rate, by_rate]

    def _grid(self) -> list[np.ndarray]:
        frequencies = self.axis.frequencies(*self.ranges["frequency"], OVERSAMPLING)
        return [frequencies, self._parameters[1].spaced(RATE_STEP)]

    def _correlate(self, v: Array) -> Array:
        rates = namespace(v).asarray(self._parameters[1].spaced(RATE_STEP))
        faded = v[:, None] * self.axis.exponentials(-rates[:, None], self._peak(rates[:, None]))
        return self.axis.spectrum(faded, *self.ranges["frequency"], OVERSAMPLING).swapaxes(1, 2)

    def _distortions(self, p: list[Array]) -> Array:
        """The atom times Chebyshev polynomials, in a time that runs from 0 to 1 as it dies."""
        xp, pace = namespace(*p), abs(p[1]) / 2 + 1 / self.axis.span
        age = xp.expm1(-pace * self.axis.offsets) / xp.expm1(-pace * self.axis.span)
        orders = np.arange(1, ENVELOPE_TERMS + 1)[:, None]
        angle = xp.arccos(xp.clip(1 - 2 * age, -1, 1))
        return self._atoms(p)[:, None] * xp.cos(orders * angle[:, None]) / orders

    @property
    def _traits(self) -> Traits:
        return Traits(
            is_complex=True,
            has_phase=True,
            is_line_shape=True,
            is_exponential=True,
            distortions=ENVELOPE_TERMS,
        )

    def _exponents_at(self, p: list[Array]) -> list[Any]:
        peak = self._peak(p[1])
        return [-2j * np.pi * (self.axis.origin + peak), peak - amplitude_time(self.axis, p[1])]


def damped_tones(t: Any, *, frequency: Any = None, rate: Any = None) -> Atoms:
    """exp((2πi·frequency − rate)·t). The amplitude is complex, and holds the phase at t = 0.

    The size of the amplitude is that at the same time as for `decays`.

    Args:
        t: The times of the readings, in any order and at any spacing.
        frequency: In cycles per unit of t, by default as for `tones`.
        rate: In e-folds per unit of t. By default from 0 to one e-fold in two readings. A range
            may reach below 0, for growth.
    """
    axis = check_axis(t)
    damping = check_rate(axis, rate, FASTEST / axis.step)._replace(natural_ends=(0.0,))
    return DampedTones((check_frequency(axis, frequency), damping), axis)
