"""Two images measured through fast transforms: for gapjax, and in NumPy for the peers."""

from typing import Any, NamedTuple

import numpy as np
import pywt
import scipy.fft
import spgl1
from numpy.random import Generator
from scipy.sparse.linalg import LinearOperator

import gapjax
from experiments.families import Case
from gapjax import operators

SIDE, WAVELET, LEVEL = 256, "db4", 4
SHARE = 0.3
PSI = operators.wavelet((SIDE, SIDE), WAVELET, LEVEL)


class Twins(NamedTuple):
    """One map from wavelet coefficients to measurements, written twice."""

    native: Any
    scipy: LinearOperator


def camera() -> np.ndarray:
    """PyWavelets' 512×512 photograph, averaged over 2×2 pixels, with values from 0 to 255."""
    return pywt.data.camera().reshape(SIDE, 2, SIDE, 2).mean(axis=(1, 3))


def phantom() -> np.ndarray:
    """A head-like slice: nested ellipses, under the smooth shading and phase of a receiver coil."""
    v, u = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    image = np.zeros((SIDE, SIDE))
    for level, centre, width, height, angle in (
        (240, 0, 0.72, 0.9, 0),
        (-140, 0, 0.66, 0.83, 0),
        (-70, 0.2 - 0.05j, 0.1, 0.32, 0.3),
        (-70, -0.2 - 0.05j, 0.13, 0.36, -0.3),
        (50, -0.5j, 0.22, 0.16, 0),
        (90, 0.3 + 0.5j, 0.05, 0.04, 0),
        (60, -0.1 + 0.6j, 0.09, 0.03, 0.5),
    ):
        z = (u + 1j * v - centre) * np.exp(1j * angle)
        image += level * ((z.real / width) ** 2 + (z.imag / height) ** 2 < 1)
    return image * (1 - 0.15 * (u**2 + v)) / 1.15 * np.exp(1j * (u + 0.5 * v**2))


def _transform(image: np.ndarray) -> tuple[np.ndarray, Any]:
    return pywt.coeffs_to_array(pywt.wavedec2(image, WAVELET, "periodization", LEVEL))


_LAYOUT = _transform(np.zeros((SIDE, SIDE)))[1]


def analyse(image: np.ndarray) -> np.ndarray:
    return _transform(image.reshape(SIDE, SIDE))[0].ravel()


def synthesise(x: np.ndarray) -> np.ndarray:
    bands = pywt.array_to_coeffs(x.reshape(SIDE, SIDE), _LAYOUT, "wavedec2")
    return pywt.waverec2(bands, WAVELET, "periodization")


def _case(Phi: Any, forward: Any, adjoint: Any, image: np.ndarray) -> Case:
    twin = LinearOperator(
        Phi.shape,
        lambda x: forward(synthesise(x)),
        lambda y: analyse(adjoint(y.ravel())),
        dtype=image.dtype,
    )
    return Case(Twins(Phi @ PSI, twin), forward(image), analyse(image))


def photograph(rng: Generator) -> Case:
    """The camera through random rows of a DCT."""
    Phi: Any = operators.random_dct(int(rng.integers(2**31)), round(SHARE * SIDE**2), SIDE**2)
    signs, rows = np.array(Phi.signs, np.int8), np.array(Phi.rows)

    def adjoint(y: np.ndarray) -> np.ndarray:
        spread = np.zeros(SIDE**2, y.dtype)
        spread[rows] = y
        return signs * scipy.fft.idct(spread, norm="ortho")

    return _case(
        Phi, lambda a: scipy.fft.dct(signs * a.ravel(), norm="ortho")[rows], adjoint, camera()
    )


def scan(rng: Generator, image: np.ndarray) -> Case:
    """An image through Fourier samples that crowd around frequency zero."""
    frequencies = np.fft.fftfreq(SIDE)
    density = 1 / (0.02 + np.hypot(*np.meshgrid(frequencies, frequencies))) ** 2
    order = rng.exponential(size=density.shape) / density
    mask = order <= np.quantile(order, 0.2)

    def adjoint(y: np.ndarray) -> np.ndarray:
        spread = np.zeros(mask.shape, y.dtype)
        spread[mask] = y
        return scipy.fft.ifft2(spread, norm="ortho")

    Phi = operators.fourier(mask)
    return _case(Phi, lambda a: scipy.fft.fft2(a, norm="ortho")[mask], adjoint, image + 0j)


def solve(case: Case) -> Any:
    return gapjax.solve(case.A.native, case.y, groups=PSI.bands).x


def basis_pursuit(case: Case) -> np.ndarray:
    is_complex = np.iscomplexobj(case.y)
    return spgl1.spg_bp(case.A.scipy, case.y, iter_lim=1000, iscomplex=is_complex)[0]


def zero_filling(case: Case) -> np.ndarray:
    return case.A.scipy.rmatvec(case.y)


def psnr(image: np.ndarray, distortion: float) -> float:
    """In dB, for a peak of 255."""
    return float(10 * np.log10(255**2 / (distortion * np.mean(np.abs(image) ** 2))))
