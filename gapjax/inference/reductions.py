"""From a request with white noise to the plain problem that a plan is for, and back."""

from collections.abc import Callable

import numpy as np
from jax import Array

from gapjax.core.numerics import abs2, adjoint, constant, is_traced, matmul, namespace, nonzero
from gapjax.core.solution import Solution, updated
from gapjax.inference.request import Request
from gapjax.operators._rows import real_parts, stacked
from gapjax.problem.refit import ROUNDING

BEYOND_THE_EDGE = 1.1
"""The largest singular value of a finite table of noise may overshoot its limit by this factor."""

Restore = Callable[[Solution], Solution]
"""Turns a solution of the reduced request into one of the original."""


def reduced(request: Request) -> tuple[Request, Restore]:
    """A real x gets a real system, and signals that share a support are decorrelated."""
    real, to_complex = as_real(request)
    if real.y.ndim == 1 or real.positive or real.values is not None:  # no mixture keeps those
        return real, to_complex
    plain, to_signals = decorrelated(real)
    return plain, lambda found: to_complex(to_signals(found))


def as_real(request: Request) -> tuple[Request, Restore]:
    """Under `real`, the system [Re A; Im A], each of whose rows has half the noise."""
    if not request.real:
        return request, lambda found: found
    weights, absorbed = request.weights, request.absorbed
    if absorbed is not None:
        absorbed = stacked(namespace(absorbed).concatenate([absorbed, 1j * absorbed]))
    real = request.replace(
        A=real_parts(request.A),
        y=stacked(request.y),
        weights=None if weights is None else namespace(weights).tile(weights, 2),
        absorbed=absorbed,
        real=False,
    )
    return _noise_times(real, 0.5**0.5), lambda found: _restored(found, 2**0.5)


def decorrelated(request: Request) -> tuple[Request, Restore]:
    """Signals that share a support, as the independent ones that they are mixtures of.

    Otherwise equal signals would pass for separate witnesses.
    """
    xp, mixing = namespace(request.y), mixing_of(request)
    gain = (len(mixing) / mixing.shape[1]) ** 0.5  # the noise of all signals is in fewer
    sources = matmul(adjoint(mixing), request.y)

    def restore(found: Solution) -> Solution:
        x, std = (xp.atleast_2d(vars(found)[name]) for name in ("x", "std"))
        peak = nonzero(abs(std).max())
        spread = constant(matmul(abs2(mixing), (std / peak) ** 2) ** 0.5 * peak)
        mixed = updated(found, x=matmul(mixing, x), std=xp.where(std[:1] < 0, std[:1], spread))
        return _restored(mixed, 1 / gain)

    plain = request.replace(y=sources[0] if len(sources) == 1 else sources)
    return _noise_times(plain, gain), restore


def mixing_of(request: Request) -> Array:
    """Orthonormal columns, which make the signals from uncorrelated ones."""
    xp, y = namespace(request.y), constant(request.y)
    y = xp.nan_to_num(y if request.weights is None else y * constant(request.weights) ** 0.5)
    mixing, sizes, _ = xp.linalg.svd(y / nonzero(abs(y).max()), full_matrices=False)
    if not is_traced(sizes):
        rank = int((sizes > ROUNDING / 2 * request.rounding * sizes[0]).sum())
        mixing, sizes = mixing[:, : max(rank, 1)], sizes[: max(rank, 1)]
    mixing = matmul(mixing, _evening_out(sizes, min(y.shape) / max(y.shape)))
    return xp.where(mixing.real.sum(0) < 0, -mixing, mixing)


def _evening_out(sizes: Array, aspect: float) -> Array:
    """A rotation that blends the signals whose sizes differ by no more than chance.

    Noise alone has singular values from 1 − √aspect to 1 + √aspect times their root mean square
    (Marchenko and Pastur 1967). Left so, the larger would pass for signal on every atom.
    """
    xp = namespace(sizes)
    typical = xp.median(sizes) / (1 - aspect / 3) ** 0.5
    is_alike = abs(sizes - typical) < aspect**0.5 * BEYOND_THE_EDGE * typical
    places, count = (
        is_alike.cumsum(dtype=sizes.dtype) - 0.5,
        nonzero(is_alike.sum(dtype=sizes.dtype)),
    )
    cosines = (2 / count) ** 0.5 * xp.cos(xp.pi * places[:, None] * places / count)
    return xp.where(is_alike[:, None] & is_alike, cosines, xp.eye(sizes.size, dtype=sizes.dtype))


def _noise_times(request: Request, factor: float) -> Request:
    given, floor = request.noise_std, request.noise_floor
    return request.replace(
        noise_std=None if given is None else given * factor,
        noise_floor=None if floor is None else floor * factor,
    )


def _restored(found: Solution, factor: float) -> Solution:
    """With its noise times `factor`, and a background of 0 that fits the original y too."""
    level = vars(found)["noise_std"]
    noise_std = namespace(level).where(level > 0, level * factor, level)
    return updated(found, noise_std=noise_std, background=np.float32(0))
