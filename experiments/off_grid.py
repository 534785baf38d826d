"""Simulated signals whose components lie on no grid, and the classical ways to fit them.

The atoms are written out here, so that the peers do not rest on `gapjax.atoms`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

import gapjax
from gapjax import atoms


class Signal(NamedTuple):
    family: Callable[[], atoms.Atoms]
    y: np.ndarray  # (M,), or (S, M)
    truth: np.ndarray  # (K, d), sorted by the first parameter, which is the one that is scored
    columns: Callable[[np.ndarray], np.ndarray]  # from (K, d) parameters to (M, K or more)
    weights: np.ndarray | float = 1.0  # the true ones, which only the told fit is given
    options: tuple[tuple[str, Any], ...] = ()

    def decomposed(self) -> gapjax.Components:
        return gapjax.decompose(self.family(), self.y, **dict(self.options))


def _apart(rng: np.random.Generator, count: int, low: float, high: float, gap: float) -> np.ndarray:
    """Sorted random places, at least `gap` from each other, as a column."""
    spare = high - low - gap * (count - 1)
    return (low + np.cumsum(gap + spare * rng.dirichlet(np.ones(count + 1))[:-1]) - gap)[:, None]


def bells(t: np.ndarray, at: Any, width: Any) -> np.ndarray:
    """Gaussians of height 1 and these full widths, one to a row."""
    return 0.5 ** ((2 * (t - np.reshape(at, (-1, 1))) / np.reshape(width, (-1, 1))) ** 2)


def _circular(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def tones(
    rng: np.random.Generator,
    size: int = 64,
    count: int = 5,
    snr: float = 20,
    bins: float = 1,
    band: float = 0.9,
    spread: float = 0,
) -> Signal:
    """At least `bins` apart. The strongest is `snr` dB above the noise, the rest `spread` less."""
    t, truth = np.arange(size), _apart(rng, count, -band / 2, band / 2, bins / size)
    sizes = 10 ** (-spread * rng.random(count) / 20) * np.exp(2j * np.pi * rng.random(count))
    y = 10 ** (-snr / 20) * _circular(rng, size)
    for amplitude, frequency in zip(sizes, truth[:, 0], strict=True):
        y += amplitude * np.exp(2j * np.pi * frequency * t)
    return Signal(lambda: atoms.tones(t), y, truth, lambda p: np.exp(2j * np.pi * np.outer(t, p)))


def peaks(rng: np.random.Generator, size: int = 512, count: int = 6) -> Signal:
    """Gaussian lines on an offset, 20 to 40 dB above the noise."""
    t = np.arange(float(size))
    truth = np.c_[_apart(rng, count, 20, size - 20, 15), rng.uniform(6, 14, count)]

    def columns(p: np.ndarray) -> np.ndarray:
        return np.c_[0.5 ** ((2 * (t[:, None] - p[:, 0]) / p[:, 1]) ** 2), np.ones(size)]

    y = columns(truth) @ np.r_[10 ** -rng.random(count), 2] + 0.01 * rng.standard_normal(size)
    return Signal(lambda: atoms.peaks(t), y, truth, columns, options=(("background", "constant"),))


def echoes(rng: np.random.Generator) -> Signal:
    """Five of either sign, of a burst that is 25 samples long; they may overlap by two thirds."""
    t, truth = np.arange(400.0), _apart(rng, 5, 10, 200, 8)

    def burst(lag: np.ndarray) -> np.ndarray:
        return np.exp(-(((lag - 24) / 6) ** 2)) * np.sin(0.9 * lag)

    y = burst(t[:, None] - truth.T) @ (rng.choice([-1, 1], 5) * rng.uniform(0.3, 1, 5))
    y += 0.02 * rng.standard_normal(len(t))
    pulse = burst(np.arange(49.0))
    return Signal(lambda: atoms.echoes(t, pulse), y, truth, lambda p: burst(t[:, None] - p.T))


def sources(rng: np.random.Generator, coherent: bool = False) -> Signal:
    """Three, at least half a beam apart, in 40 snapshots of 10 sensors, at 5 dB each."""
    sensors, truth = 0.5 * np.arange(10), _apart(rng, 3, -30, 30, 6)

    def columns(p: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * np.outer(sensors, np.sin(np.radians(p))))

    waves = _circular(rng, 40, 3)
    if coherent:  # one source, heard along three paths
        waves = waves[:, :1] * np.exp(2j * np.pi * rng.random(3))
    y = waves @ columns(truth).T + 10 ** (-5 / 20) * _circular(rng, 40, 10)
    return Signal(lambda: atoms.plane_waves(sensors), y, truth, columns)


def lifetimes(rng: np.random.Generator) -> Signal:
    """Two decays in photon counts, behind a response a fifth as long as the quicker."""
    t, truth = 0.05 * np.arange(512), np.array([[0.3], [1.5]]) * rng.uniform(0.8, 1.25, (2, 1))
    response = np.exp(-(((t - 2) / 0.08) ** 2))
    blur = linalg.toeplitz(response, np.zeros(len(t)))

    def columns(p: np.ndarray) -> np.ndarray:
        return np.c_[blur @ np.exp(-np.outer(t, p)), np.ones(len(t))]

    mean = columns(truth) @ [1000, 2000, 10]
    options = ("background", "constant"), ("noise", gapjax.noise.poisson())
    family = functools.partial(atoms.decays, t, response)
    return Signal(family, rng.poisson(mean), truth, columns, 1 / mean, options)


def told_fit(signal: Signal) -> np.ndarray:
    """SciPy's `least_squares`, told the count and the true weights, and started at the truth."""
    gains = np.reshape(signal.weights, (-1, 1)) ** 0.5
    y = gains * np.atleast_2d(signal.y).T

    def residual(p: np.ndarray) -> np.ndarray:
        B = gains * signal.columns(p.reshape(signal.truth.shape))
        return (y - B @ np.linalg.lstsq(B, y)[0]).ravel().view(float)

    found = optimize.least_squares(residual, signal.truth.ravel(), x_scale="jac", xtol=1e-12)
    return found.x.reshape(signal.truth.shape)[:, 0]


def esprit(signal: Signal) -> np.ndarray:
    """Roy and Kailath 1989, told the count, with forward-backward averaging."""
    y, rows = signal.y, len(signal.y) // 2
    forward = linalg.hankel(y[:rows], y[rows - 1 :])
    U = np.linalg.svd(np.c_[forward, forward[::-1].conj()], full_matrices=False)[0]
    U = U[:, : len(signal.truth)]
    return np.sort(np.angle(np.linalg.eigvals(np.linalg.lstsq(U[:-1], U[1:])[0]))) / (2 * np.pi)


def root_music(signal: Signal) -> np.ndarray:
    """Barabell 1983, told the count, with forward-backward averaging; half-wavelength spacing."""
    size, count = signal.y.shape[1], len(signal.truth)
    R = signal.y.T @ signal.y.conj()
    noise = np.linalg.eigh(R + R[::-1, ::-1].conj())[1][:, : size - count]
    projector = noise @ noise.conj().T
    roots = np.roots([projector.trace(lag) for lag in range(size - 1, -size, -1)])
    inside = roots[np.argsort(abs(roots))][size - 1 - count : size - 1]
    return np.sort(np.degrees(np.arcsin(np.angle(inside) / np.pi)))
