"""Random problems for `restore`: photographs through simulated cameras and scanners.

They take few shapes, since each new one is compiled.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal
from skimage import color, data, transform

import gapjax
from experiments.audit.verdicts import between
from gapjax import operators

SIDES, SCAN_SIDE, TAPS = (64, 128), 64, 9

VIEWS, CELLS, SLICE = 36, 56, 48
"""Of a CT scan, whose object is drawn three times as finely as it is restored."""


class Case(NamedTuple):
    A: Any
    y: np.ndarray
    x: np.ndarray
    told: dict[str, Any]  # the true noise, as keywords of `restore`
    scored: Any = ...

    def restored(self, **options: Any) -> gapjax.Solution:
        return gapjax.restore(self.A, self.y, self.x.shape, **options)

    def error(self, found: gapjax.Solution) -> float:
        """Of x, in dB beside its power."""
        errors, x = (np.asarray(found.x) - self.x)[self.scored], self.x[self.scored]
        return float(20 * np.log10(np.linalg.norm(errors) / np.linalg.norm(x)))


@functools.cache
def _photograph(name: str) -> np.ndarray:
    image = getattr(data, name)()
    return 255 * color.rgb2gray(image) if image.ndim == 3 else image * 1.0


def photograph(rng: Generator, side: int | None = None) -> np.ndarray:
    """A square of a picture, in grey levels, at its own resolution or at half of it."""
    names = ["astronaut", "chelsea", "coffee", "coins", "rocket", "camera", "grass", "brick"]
    image = _photograph(rng.choice(names))
    side, zoom = side or int(rng.choice(SIDES)), rng.integers(1, 3)
    top, left = (rng.integers(n - side * zoom) for n in image.shape)
    square = image[top : top + side * zoom, left : left + side * zoom]
    return square.reshape(side, zoom, side, zoom).mean((1, 3))


def _grain(rng: Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter(rng.standard_normal(shape), width)
    return smooth / smooth.std()


def _kernel(rng: Generator) -> np.ndarray:
    """Defocus, a Gaussian, straight motion or shake."""
    radius, kind = np.hypot(*np.indices((TAPS, TAPS)) - TAPS // 2), rng.integers(4)
    if kind < 2:
        width = rng.uniform(0.8, 1.6)
        kernel = np.exp(-((radius / width) ** 2) / 2) if kind else radius < 2.2 * width
        return kernel / kernel.sum()
    steps = rng.standard_normal((2, 1)) + (kind == 3) * rng.standard_normal((2, 99)).cumsum(1) / 4
    path = np.broadcast_to(steps, (2, 99)).cumsum(1)
    path -= path.min(1, keepdims=True)
    kernel = np.zeros((TAPS, TAPS))
    np.add.at(kernel, tuple(np.rint(path * (TAPS - 1) / path.max()).astype(int)), 1 / 99)
    return kernel


def _blurred(x: np.ndarray, kernel: np.ndarray) -> Case:
    A, y = operators.convolution(kernel, x.shape, mode="valid"), signal.convolve(x, kernel, "valid")
    return Case(A, y, x, {}, np.s_[TAPS:-TAPS, TAPS:-TAPS])


def rounded_blur(rng: Generator) -> Case:
    """An exact blur in 8 bits, half of the time with no other noise."""
    case, std = _blurred(photograph(rng), _kernel(rng)), rng.integers(2) * between(rng, 0.5, 4)
    y = np.round(case.y + std * rng.standard_normal(case.y.shape))
    return case._replace(y=y, told={"noise_std": (std**2 + 1 / 12) ** 0.5})


def grainy_blur(rng: Generator) -> Case:
    case, std = _blurred(photograph(rng), _kernel(rng)), between(rng, 1, 4)
    y = np.round(case.y + std * _grain(rng, case.y.shape, rng.uniform(0.5, 0.9)))
    return case._replace(y=y, told={"noise_std": std})


def inexact_blur(rng: Generator) -> Case:
    """The true kernel is a little softer than A's. The told noise includes what that adds."""
    x, kernel = photograph(rng), _kernel(rng)
    true = ndimage.gaussian_filter(kernel, rng.uniform(0.35, 0.5))
    case, y = _blurred(x, kernel), _blurred(x, true).y
    y = np.round(y + between(rng, 0.3, 1) * rng.standard_normal(y.shape))
    return case._replace(y=y, told={"noise_std": np.std(y - case.y)})


def counted_blur(rng: Generator) -> Case:
    case = _blurred(0.5 + between(rng, 30, 1000) * (photograph(rng) / 255) ** 3, _kernel(rng))
    return case._replace(y=rng.poisson(case.y), told={"noise_std": 1, "weights": 1 / case.y})


def _noisy(x: np.ndarray, noise: np.ndarray, scored: Any = ...) -> Case:
    every = operators.sample(np.ones(x.shape, bool))
    return Case(every, x + noise, x, {"noise_std": noise[scored].std()}, scored)


def white_noise(rng: Generator) -> Case:
    x = photograph(rng, SIDES[-1])
    return _noisy(x, between(rng, 8, 30) * rng.standard_normal(x.shape))


def grain(rng: Generator) -> Case:
    x = photograph(rng, SIDES[-1])
    return _noisy(x, between(rng, 6, 20) * _grain(rng, x.shape, rng.uniform(0.5, 1)))


def few_photons(rng: Generator) -> Case:
    x = between(rng, 3, 60) * (photograph(rng, SIDES[-1]) / 255) ** 2
    return _noisy(x, rng.poisson(x) - x)


def streaks(rng: Generator) -> Case:
    """A few photons over a dark field, smeared along the rows as by a scanning detector."""
    x = between(rng, 15, 40) * (photograph(rng, SIDES[-1]) / 255) ** 4
    return _noisy(x, ndimage.convolve1d(rng.poisson(x) - x, [0.15, 0.9, 0.15], axis=1))


def notes(rng: Generator) -> Case:
    """A waveform of steady tones in white noise."""
    t, frequencies = np.arange(4096), rng.uniform(0.005, 0.3, (rng.integers(3, 12), 1))
    x = np.cos(2 * np.pi * (frequencies * t + rng.random(frequencies.shape))).sum(0)
    return _noisy(x, between(rng, 0.1, 1) * rng.standard_normal(x.shape))


def margins(rng: Generator) -> Case:
    """A noisy picture between bars, in a frame or in a circle, of any one level."""
    x, margin = photograph(rng, SIDES[-1]), 2 * rng.integers(2, 14)
    row, column = abs(np.indices(x.shape) - (len(x) - 1) / 2)
    reach = [row, column, np.maximum(row, column), np.hypot(row, column)][rng.integers(4)]
    inside = reach < len(x) / 2 - margin
    noise = between(rng, 8, 25) * rng.standard_normal(x.shape)
    return _noisy(np.where(inside, x, rng.choice([0, 16, 255])), noise * inside, inside)


def missing_pixels(rng: Generator) -> Case:
    x, std = photograph(rng, SIDES[0]), between(rng, 2, 20)
    known = rng.permutation(x.size).reshape(x.shape) < x.size // 2
    y = (x + std * rng.standard_normal(x.shape))[known]
    return Case(operators.sample(known), y, x, {"noise_std": std})


def spiral_parts(rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An object, the points of eight shots, and four coil maps."""
    v, u = np.indices((SCAN_SIDE, SCAN_SIDE)) * 2 / SCAN_SIDE - 1
    x = (0.2 + photograph(rng, SCAN_SIDE) / 255) * np.exp(1j * u * v)
    x *= ndimage.gaussian_filter(1.0 * (np.hypot(u, 1.1 * v) < 0.85), 0.5)
    places = np.array([1, 1j, -1, -1j])[:, None, None]
    coils = np.exp(-(abs(u + 1j * v - places) ** 2) + 1j * (u * places.real + v * places.imag))
    along, shots = np.linspace(0, 1, 420) ** 0.65, np.arange(8)[:, None] / 8
    z = along / 2 * np.exp(2j * np.pi * (along * rng.uniform(2, 4) + shots))
    return x, np.stack([z.real, z.imag], -1), coils / np.linalg.norm(coils, axis=0)


def spiral(rng: Generator) -> Case:
    """Each shot has an error in its gain and phase, or in one scan of four none has."""
    x, points, coils = spiral_parts(rng)
    A, std = operators.mri(points, coils), between(rng, 0.003, 0.03)
    clean = np.asarray(A @ x.ravel()).reshape(len(coils), len(points), -1)
    error = (rng.random() > 1 / 4) * between(rng, 0.02, 0.12)
    gains, noise = (rng.standard_normal((*n, 2)) @ [1, 1j] for n in [(len(points), 1), clean.shape])
    y = clean * (1 + error * gains / 2**0.5) + std * noise / 2**0.5
    weights = np.maximum(1 / (1 + (error * abs(clean) / std) ** 2), 0.02)
    return Case(A, y, x, {"noise_std": std, "weights": weights})


class Sinogram(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    angles: np.ndarray
    center: float
    std: float

    @classmethod
    def drawn(cls, rng: Generator) -> "Sinogram":
        """Projected by scikit-image on a finer grid, so no A is exactly right."""
        side, angles = 3 * SLICE + 3, np.arange(VIEWS) * rng.choice([180, 360]) / VIEWS
        radius = np.hypot(*np.indices((side, side)) - side // 2)
        fine = ndimage.zoom(photograph(rng, SLICE), side / SLICE) * (radius < 0.44 * side)
        first = rng.integers(12, 26)
        wide = np.pad(transform.radon(fine, angles) / 3, [(30, 30), (0, 0)])
        y = wide[first : first + 3 * CELLS].reshape(CELLS, 3, VIEWS).mean(1)
        x = fine.reshape(SLICE + 1, 3, SLICE + 1, 3).mean((1, 3))[:-1, :-1]
        center, std = (30 + side // 2 - first - 1) / 3, between(rng, 0.001, 0.02) * y.max()
        return cls(x, y + std * rng.standard_normal(y.shape), angles, center, std)

    def case(self) -> Case:
        A = operators.radon(self.x.shape, self.angles, len(self.y), self.center)
        return Case(A, self.y, self.x, {"noise_std": self.std})


def sinogram(rng: Generator) -> Case:
    return Sinogram.drawn(rng).case()
