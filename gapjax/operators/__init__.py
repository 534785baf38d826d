"""Linear maps that solvers use without forming the matrix.

Each function returns an `Operator`: a pytree with `A @ x`, `A.H @ y`, `A @ B`, `A.shape` and
`A.to_dense()`. Operators take and return flat vectors; an image goes in as `image.ravel()`.
"""

from gapjax.operators import _foreign  # noqa: F401  (it registers its adapter)
from gapjax.operators._base import Operator
from gapjax.operators._center import find_center
from gapjax.operators._convolution import convolution
from gapjax.operators._dct import dct, random_dct
from gapjax.operators._fourier import fourier
from gapjax.operators._functions import from_functions
from gapjax.operators._hadamard import random_hadamard
from gapjax.operators._matrix import from_matrix
from gapjax.operators._mri import mri
from gapjax.operators._nufft import nufft
from gapjax.operators._radon import radon
from gapjax.operators._sample import diagonal, sample
from gapjax.operators._stack import hstack, vstack
from gapjax.operators._wavelet import wavelet

__all__ = [
    "Operator",
    "convolution",
    "dct",
    "diagonal",
    "find_center",
    "fourier",
    "from_functions",
    "from_matrix",
    "hstack",
    "mri",
    "nufft",
    "radon",
    "random_dct",
    "random_hadamard",
    "sample",
    "vstack",
    "wavelet",
]
