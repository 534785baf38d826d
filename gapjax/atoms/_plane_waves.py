"""Distant sources, as an array of sensors sees them."""

from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._axis import concrete
from gapjax.atoms._base import Atoms, Family, Traits
from gapjax.atoms._parameter import Parameter
from gapjax.core.numerics import is_complex, namespace
from gapjax.core.structs import pytree, static

DEGREE = np.pi / 180

CANDIDATES = 8
"""Angles tried to the width of a beam."""

WIDEST = 1e4
"""The limit on the aperture, in wavelengths."""


@pytree
class PlaneWaves(Family):
    sensors: Any  # (2, M): along the array, and towards angle 0
    aperture: float = static()

    def _atoms(self, p: list[Array]) -> Array:
        xp, (along, ahead) = namespace(*p), self.sensors
        return xp.exp(2j * np.pi * (along * xp.sin(DEGREE * p[0]) + ahead * xp.cos(DEGREE * p[0])))

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        xp, (along, ahead), atoms = namespace(*p), self.sensors, self._atoms(p)
        turn = along * xp.cos(DEGREE * p[0]) - ahead * xp.sin(DEGREE * p[0])
        return atoms, [2j * np.pi * DEGREE * turn * atoms]

    def _grid(self) -> list[np.ndarray]:
        return [self._parameters[0].spaced(1 / (DEGREE * CANDIDATES * max(self.aperture, 1)))]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.sensors.shape[1:]

    @property
    def _traits(self) -> Traits:
        return Traits(is_complex=True, has_phase=True)


def plane_waves(sensors: Any, *, angle: Any = None) -> Atoms:
    """exp(2πi·x·sin angle) at a sensor x wavelengths along a line. y may hold many snapshots.

    Args:
        sensors: Positions in wavelengths: (M,) on a line, or (M, 2) in a plane, where the atom is
            exp(2πi·(x₀·sin angle + x₁·cos angle)).
        angle: In degrees from broadside. By default from −90 to 90, or all round for sensors
            that are not on one line.
    """
    sensors = concrete(sensors, "sensors")
    if is_complex(sensors):
        raise TypeError("sensors must be real")
    if sensors.ndim == 0 or sensors.shape[1:] not in ((), (1,), (2,)) or len(sensors) < 2:
        raise ValueError(
            f"sensors must have shape (M,) or (M, 2), with M at least 2, not {sensors.shape}"
        )
    places = np.zeros((2, len(sensors)))
    places[: sensors.size // len(sensors)] = sensors.T
    aperture = float(np.hypot(*np.ptp(places, axis=1)))
    if not 0 < aperture <= WIDEST:
        raise ValueError(
            f"sensors span {aperture:g} wavelengths, which must be above 0 and at most {WIDEST:g}"
        )
    centred = places - places.mean(1, keepdims=True)
    if np.linalg.matrix_rank(centred, rtol=1e-6) == 2:
        around = Parameter("angle", -180.0, 180.0, is_periodic=True)
    else:  # a line cannot tell its two sides apart
        along, ahead = centred[:, abs(centred).sum(0).argmax()]
        broadside = 90 - (np.arctan2(ahead, along) / DEGREE + 90) % 180
        around = Parameter("angle", float(broadside) - 90, float(broadside) + 90)
    return PlaneWaves((around.given(angle, -360, 360),), places, aperture)
