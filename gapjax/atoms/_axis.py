"""The axis t of a family, and the correlations along it that an FFT can do."""

import dataclasses
import datetime
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

from gapjax.core.arrays import as_array
from gapjax.core.numerics import is_complex, is_traced, namespace
from gapjax.core.structs import pytree, static

FEWEST_READINGS = 3

MOST_CELLS = 2**18
"""An axis with long gaps is taken as no finer than this many even cells, or `CELLS_PER_READING`."""

CELLS_PER_READING = 8

MOST_DIGITS = 12
"""Past this many, the digits of t are those of its arithmetic, and not of how it was printed."""

CELLS_PER_CYCLE = 4
"""Of the even grid that uneven readings are spread on. It keeps aliases under 3%."""

LONG = 1024
"""From this many even readings on, products of two short tables beat calls of `exp`."""


@pytree
class Axis:
    """t = origin + `offsets`, and the origin is the least t."""

    offsets: Any
    origin: float = static()
    span: float = static()
    step: float = static()  # the usual distance between neighbours
    first_step: float = static()  # that between the two earliest readings
    direction: int = static()  # 1 or −1 if the readings are evenly spaced, up or down; else 0
    unit: str = static(default="")  # in words, if t was given as dates or durations
    is_coarsened: bool = static(default=False)  # `step` is longer than usual, for `MOST_CELLS`

    def taken(self, index: np.ndarray) -> "Axis":
        """Some of the readings."""
        return dataclasses.replace(self, offsets=self.offsets[index], direction=0)

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """(K, W): as many readings for each of K intervals of offsets, among them all inside it."""
        size = len(self.offsets)
        order = np.arange(size)[:: self.direction] if self.direction else np.argsort(self.offsets)
        first, last = np.searchsorted(self.offsets[order], [low, high])
        count = int((last - first).max(initial=1))
        return order[np.minimum(first, size - count) + np.arange(count)]

    def widths(self) -> Array:
        """The length of t that each reading stands for."""
        xp = namespace(self.offsets)
        if self.direction:
            return xp.full(len(self.offsets), self.step)
        order = xp.argsort(self.offsets)
        return xp.gradient(self.offsets[order])[xp.argsort(order)]

    def exponentials(self, exponent: Array, start: Any = 0.0) -> Array:
        """exp(exponent·(offsets − start)), for a (K, 1) column of exponents."""
        xp, size = namespace(exponent), len(self.offsets)
        if xp is not np or not self.direction or size < LONG:
            return xp.exp(exponent * (self.offsets - start))
        side = math.isqrt(size) + 1
        fine = self.step * np.arange(side)
        table: Any = (
            np.exp(exponent * (side * fine - start))[..., None] * np.exp(exponent * fine)[:, None]
        )
        return table.reshape(len(exponent), -1)[:, :size][:, :: self.direction]

    def binned(self, v: Array, step: float) -> Array:
        """v shared out onto the cells 0, step, 2·step, …: the adjoint of linear interpolation."""
        if self.direction and step == self.step:
            return v[..., :: self.direction]
        xp, place = namespace(v), self.offsets / step
        cell: Any = place.astype(int)
        share, shape = place - cell, (*v.shape[:-1], int(self.span / step) + 3)
        cells = xp.zeros(shape, v.dtype)
        for index, part in ((cell, v * (1 - share)), (cell + 1, v * share)):
            if xp is np:
                np.add.at(cells.T, index, part.T)
            else:
                cells = cells.at[..., index].add(part)
        return cells

    def _transform(self, low: float, high: float, oversampling: int) -> tuple[float, int, int]:
        """The cell, the length and the number of useful bins of the FFT that covers a band."""
        band = max(high - low, 1 / self.span)
        step = self.step if self.direction else 1 / (CELLS_PER_CYCLE * band)
        length = scipy.fft.next_fast_len(oversampling * (int(self.span / step) + 3))
        return step, length, int((high - low) * length * step) + 1

    def frequencies(self, low: float, high: float, oversampling: int) -> np.ndarray:
        """Those at which `spectrum` is taken."""
        step, length, bins = self._transform(low, high, oversampling)
        return low + np.arange(bins) / (length * step)

    def spectrum(self, v: Array, low: float, high: float, oversampling: int) -> Array:
        """Σᵢ v[…, i]·exp(−2πi·f·tᵢ) at each of the `frequencies`, up to a phase for each.

        Uneven readings are first spread onto an even grid (Press and Rybicki 1989).
        """
        xp, (step, length, bins) = namespace(v), self._transform(low, high, oversampling)
        middle = bins // 2
        shift = xp.full((1, 1), -2j * np.pi * (low + middle / (length * step)))
        cells = self.binned(v * self.exponentials(shift)[0], step)
        return xp.fft.fft(cells, length)[..., (np.arange(bins) - middle) % length]

    def slide(
        self, v: Array, shape: Callable[[Array], Array], at: np.ndarray, step: float
    ) -> Array:
        """Σᵢ v[s, i]·conj(shape(tᵢ − position)[w]), as (S, positions, W), to the nearest cell."""
        xp, cells = namespace(v), self.binned(v, step)
        index = np.rint(at / step).astype(int)
        lags = np.arange(-index.max(), cells.shape[-1] - index.min())
        shapes = shape(xp.asarray(lags * step)).conj()[:, ::-1]
        return convolved(cells[:, None], shapes, len(lags))[
            ..., index - index.min() + cells.shape[-1] - 1
        ].swapaxes(1, 2)


def convolved(a: Array, b: Array, least: int) -> Array:
    """The circular convolution along the last axes, with a period of at `least` this."""
    fft = np.fft if namespace(a, b) is np else jnp.fft
    length = scipy.fft.next_fast_len(least, real=True)
    if is_complex(a) or is_complex(b):
        return fft.ifft(fft.fft(a, length) * fft.fft(b, length))
    return fft.irfft(fft.rfft(a, length) * fft.rfft(b, length), length)


def concrete(value: Any, name: str) -> np.ndarray:
    """A finite NumPy array with all its digits."""
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but it sets the size of the search. Make the atoms outside jit "
            "and vmap, or from NumPy arrays; they may then be passed in as an argument"
        )
    return np.asarray(as_array(value, name, narrow=False))


def check_axis(t: Any) -> Axis:
    """Readings that are evenly spaced to within the rounding of t are taken as exactly so."""
    t, unit = _from_times(t)
    t = concrete(t, "t")
    if is_complex(t):
        raise TypeError("t must be real")
    if t.ndim != 1 or len(t) < FEWEST_READINGS:
        raise ValueError(
            f"t must be a vector of at least {FEWEST_READINGS} readings, but has shape {t.shape}"
        )
    is_float = t.dtype.kind == "f"
    rounding = 2 * float(np.spacing(abs(t).max())) if is_float else 0.0
    t = t if t.dtype.itemsize == 8 else t.astype(float)  # nanosecond counts keep their digits
    origin, offsets = float(t.min()), (t - t.min()).astype(float)
    span = float(offsets.max())
    if not span:
        raise ValueError(f"t must vary, but every entry is {origin:g}")
    step, direction = span / (len(t) - 1), 1 if t[0] < t[-1] else -1
    even = (step * np.arange(len(t)))[::direction]
    if abs(offsets - even).max() <= min(max(rounding, 1e-14 * span), step):
        return Axis(even, origin, span, step, step, direction, unit)
    if is_float and not unit and (line := _before_printing(t, offsets)) is not None:
        step = float(np.ptp(line)) / (len(t) - 1)
        even = (step * np.arange(len(t)))[::direction]
        return Axis(even, origin + float(line.min()), float(even.max()), step, step, direction)
    gaps = np.diff(np.unique(offsets))
    usual, finest = float(np.median(gaps)), min(step / CELLS_PER_READING, span / MOST_CELLS)
    return Axis(offsets, origin, span, max(usual, finest), float(gaps[0]), 0, unit, usual < finest)


def _before_printing(t: np.ndarray, offsets: np.ndarray) -> np.ndarray | None:
    """The even offsets that were rounded to so many decimals or digits to give t, if any were.

    Whole numbers are taken as exact, and so is a t that is rounded by a third of its step or more:
    it cannot be told from one with readings left out.
    """
    rows = np.arange(len(t))
    step, start = np.polyfit(rows, offsets, 1)
    line = start + step * rows
    if (misses := abs(offsets - line)).max() > abs(step) / 3:
        return None

    def last_digit(leading: Any) -> Any:
        """The coarsest unit, some decades under `leading`, of which all t are multiples."""
        for unit in (leading / 10.0**decades for decades in range(MOST_DIGITS)):
            if (abs(t / unit - np.rint(t / unit)) < 1e-3).all():
                return unit
        return 0.0

    decimals, digits = last_digit(1.0), last_digit(10 ** np.floor(np.log10(abs(t) + (t == 0))))
    # Rounding moves a reading by half a unit, and the fitted line by a little more.
    allowed = 0.5 * np.maximum(decimals, digits) + 0.25 * max(decimals, np.max(digits))
    return line if decimals < 1 and (misses <= allowed).all() else None


def _from_times(t: Any) -> tuple[Any, str]:
    """Dates as days since the earliest, and durations as seconds; with that unit in words."""
    kind = getattr(getattr(t, "dtype", None), "kind", "O")
    if kind not in "OMm" or is_traced(t) or np.ma.is_masked(t):
        return t, ""
    try:
        times = np.asarray(t)
    except ValueError:  # `concrete` says why
        return t, ""
    first = times.flat[0] if times.size else None
    if isinstance(first, datetime.date | datetime.timedelta) and times.dtype == object:
        if getattr(first, "tzinfo", None):
            times = np.array([each.astimezone(datetime.UTC).replace(tzinfo=None) for each in times])
        times = times.astype("M8[us]" if isinstance(first, datetime.date) else "m8[us]")
    if times.dtype.kind not in "Mm":
        return t, ""
    if np.isnat(times).any():
        raise ValueError(
            f"t must hold a time for each reading, but t[{np.isnat(times).argmax()}] is NaT"
        )
    if np.datetime_data(times.dtype)[0] in "YM":  # which have no fixed length
        times = times.astype(f"{times.dtype.kind}8[s]")
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), "seconds"
    earliest = np.datetime_as_string(times.min(), unit="auto")
    return (times - times.min()) / np.timedelta64(1, "D"), f"days since {earliest}"


def check_samples(samples: Any, name: str) -> np.ndarray:
    """A pulse or a response, in double precision."""
    samples = concrete(samples, name)
    if samples.ndim != 1 or not samples.any():
        raise ValueError(
            f"{name} must be a vector that is not all zeros, but "
            + ("it is all zeros" if samples.ndim == 1 else f"it has shape {samples.shape}")
        )
    return samples.astype(np.promote_types(samples.dtype, float))
