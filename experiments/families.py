"""The matrices and signals of the recovery targets and the benchmark, made with NumPy alone."""

from typing import Any, NamedTuple

import numpy as np
import pywt
import scipy.fft
import scipy.linalg
from numpy.random import Generator


class Case(NamedTuple):
    A: Any  # an array, or an operator
    y: np.ndarray
    x: np.ndarray
    noise_std: float = 0.0


def exponential(n: int, alpha: complex) -> np.ndarray:
    return scipy.linalg.toeplitz(alpha ** np.arange(n))


def matrix(rng: Generator, family: str, m: int, n: int) -> np.ndarray:
    """A matrix with unit columns, except in the family that is about their norms."""
    gaussian, columns = rng.standard_normal((m, n)), np.arange(n)
    A: np.ndarray
    match family:
        case "Gaussian":
            A = gaussian
        case "complex Gaussian":
            A = gaussian + 1j * rng.standard_normal((m, n))
        case "partial Fourier":
            A = np.exp(-2j * np.pi * np.outer(rng.choice(n, m, replace=False), columns) / n)
        case "partial DCT":
            A = scipy.fft.dct(np.eye(n), axis=0, norm="ortho")[rng.choice(n, m, replace=False)]
        case "0/1":
            A = (gaussian > 0) * 1.0
        case "sparse binary":  # eight ones in each column
            A = (np.argsort(gaussian, axis=0) < 8) * 1.0
        case "AR(1) columns":
            A = gaussian @ np.linalg.cholesky(exponential(n, 0.9)).T
        case "condition 1e4":
            left, values, right = np.linalg.svd(gaussian, full_matrices=False)
            A = left * np.logspace(0, -4, len(values)) @ right
        case "unequal norms":
            return gaussian / m**0.5 * 10 ** rng.uniform(-1, 1, n)
        case "cosine dictionary":  # oversampled n/m times
            A = np.cos(np.pi * np.outer(np.arange(m) + 0.5, columns) / n)
        case "deconvolution":  # a Gaussian pulse with a standard deviation of 3 atoms
            A = np.exp(-0.5 * (np.subtract.outer(np.linspace(0, n - 1, m), columns) / 3) ** 2)
        case _:
            raise ValueError(f"unknown family {family!r}")
    return A / np.linalg.norm(A, axis=0)


def sparse(
    rng: Generator,
    k: int,
    family: str = "Gaussian",
    shape: tuple[int, int] = (250, 500),
    values: str = "Gaussian",
    snr_db: float | None = None,
) -> Case:
    """k non-zeros anywhere. They are complex if the matrix is."""
    A, draws = matrix(rng, family, *shape), rng.standard_normal(k)
    draws = {
        "Gaussian": draws + 1j * rng.standard_normal(k) if np.iscomplexobj(A) else draws,
        "±1": np.sign(draws),
        "positive": np.abs(draws),
        "three decades": np.sign(draws) * 10 ** rng.uniform(-3, 0, k),
    }[values]
    x = np.zeros(shape[1], draws.dtype)
    x[rng.choice(shape[1], k, replace=False)] = draws
    return measure(rng, A, x, snr_db)


def blocks(
    rng: Generator,
    count: int,
    alpha: float = 0.99,
    n: int = 500,
    aligned: bool = True,
    snr_db: float | None = None,
) -> Case:
    """`count` blocks of 10 from 250 measurements: on a grid, or anywhere without overlap."""
    if aligned:
        starts = 10 * rng.choice(-(-n // 10), count, replace=False)
    else:
        starts = np.sort(rng.choice(n - 9 * count, count, replace=False)) + 9 * np.arange(count)
    x, root = np.zeros(n + 10), np.linalg.cholesky(exponential(10, alpha))
    for start in starts:
        x[start : start + 10] = root @ rng.standard_normal(10)
    return measure(rng, matrix(rng, "Gaussian", 250, n), x[:n], snr_db)


def measure(rng: Generator, A: np.ndarray, x: np.ndarray, snr_db: float | None = None) -> Case:
    y = A @ x
    if snr_db is None:
        return Case(A, y, x)
    noise_std = float(np.linalg.norm(y)) / y.size**0.5 * 10 ** (-snr_db / 20)
    return Case(A, y + noise_std * rng.standard_normal(y.size), x, noise_std)


def wavelet_basis(n: int, name: str, level: int) -> np.ndarray:
    """The orthogonal matrix whose columns are the wavelets."""
    return np.hstack(pywt.wavedec(np.eye(n), name, "periodization", level))


def distortion(x: np.ndarray, estimate: object) -> float:
    return float(np.sum(np.abs(x - np.asarray(estimate)) ** 2) / np.sum(np.abs(x) ** 2))
