"""Delayed copies of a sampled pulse."""

from typing import Any

import numpy as np
import scipy.fft
from jax import Array

from gapjax.atoms._axis import Axis, check_axis, check_samples
from gapjax.atoms._base import Atoms, Family, Traits
from gapjax.atoms._parameter import Parameter
from gapjax.atoms._peaks import check_position
from gapjax.core.numerics import is_complex, namespace
from gapjax.core.structs import pytree, static

UPSAMPLING = 8
"""Knots to a sample. Cubics between them are within 1e-4 of the band-limited pulse."""

MARGIN = 16
"""Zeros on each side of the pulse, into which its interpolation may ring."""

CANDIDATES = 2
"""Delays tried to a sample."""

TAPS = np.linspace(-2.5, 2.5, 6)
"""Where the path may add faint copies of the pulse, in radians of its mean frequency."""


@pytree
class Echoes(Family):
    axis: Axis
    cubics: Any  # (4, pieces): the pulse between its knots, with a piece of zeros at each end
    radian: float = static()  # 1 over the pulse's root-mean-square angular frequency

    def _pieces(self, lag: Array) -> tuple[Array, Array]:
        """The coefficients of the cubic that holds each lag, and the place within it."""
        xp, last = namespace(lag), self.cubics.shape[1] - 1
        place = xp.clip((lag / self.axis.step + MARGIN) * UPSAMPLING + 1, 0, last)
        index = place.astype(int)
        return xp.asarray(self.cubics)[:, index], place - index

    def _pulse(self, lag: Array) -> Array:
        (a, b, c, d), x = self._pieces(lag)
        return a + x * (b + x * (c + x * d))

    def _atoms(self, p: list[Array]) -> Array:
        return self._pulse(self.axis.offsets - p[0])

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        (a, b, c, d), x = self._pieces(self.axis.offsets - p[0])
        slope = (b + x * (2 * c + 3 * x * d)) * (-UPSAMPLING / self.axis.step)
        return a + x * (b + x * (c + x * d)), [slope]

    def _grid(self) -> list[np.ndarray]:
        return [self._parameters[0].spaced(self.axis.step / CANDIDATES)]

    def _correlate(self, v: Array) -> Array:
        step, (delays,) = self.axis.step / CANDIDATES, self._grid()
        return self.axis.slide(v, lambda lag: self._pulse(lag)[None], delays, step)[..., 0]

    def _distortions(self, p: list[Array]) -> Array:
        """A path filters the pulse, which adds shifted copies of it."""
        return self._pulse((self.axis.offsets - p[0])[:, None] - self.radian * TAPS[:, None])

    @property
    def _traits(self) -> Traits:
        return Traits(
            is_complex=is_complex(self.cubics),
            is_line_shape=True,
            distortions=len(TAPS),
            rounding=1e-6,  # that of the cubics, for a pulse with several samples to a cycle
        )


def _interpolated(pulse: np.ndarray) -> tuple[np.ndarray, float]:
    """Hermite cubics through the band-limited pulse, and its radians to a sample."""
    padded = np.pad(pulse, (MARGIN, MARGIN + 1 - len(pulse) % 2))  # odd, so with no Nyquist bin
    cycles = np.rint(scipy.fft.fftfreq(len(padded)) * len(padded)).astype(int)
    spectrum, radians = np.fft.fft(padded), 2 * np.pi * cycles / len(padded)
    fine = np.zeros((2, UPSAMPLING * len(padded)), complex)
    fine[:, cycles] = UPSAMPLING * spectrum, 1j * radians * spectrum
    knots = np.fft.ifft(fine) if is_complex(pulse) else np.fft.ifft(fine).real
    (start, slope), (end, end_slope) = knots[:, :-1], knots[:, 1:]
    rise = end - start
    cubics = [start, slope, 3 * rise - 2 * slope - end_slope, slope + end_slope - 2 * rise]
    power = abs(spectrum / abs(spectrum).max()) ** 2
    return np.pad(cubics, ((0, 0), (1, 1))), float(np.average(radians**2, weights=power) ** 0.5)


def echoes(t: Any, pulse: Any, *, delay: Any = None) -> Atoms:
    """pulse(t − delay), so that `pulse[0]` arrives at t = delay.

    Args:
        t: The times of the readings.
        pulse: Its samples, real or complex, earliest first, at the usual spacing of t. Between
            them it is taken as band-limited, and outside them as zero.
        delay: In the units of t. By default, any that puts the pulse's peak within t.
    """
    axis, pulse = check_axis(t), check_samples(pulse, "pulse")
    peak = int(abs(pulse).argmax()) * axis.step
    anywhere = Parameter("delay", -peak, axis.span - peak, axis.origin)
    cubics, radians = _interpolated(pulse)
    return Echoes((check_position(anywhere, axis, delay),), axis, cubics, axis.step / radians)
