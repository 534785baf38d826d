"""`restore`: does it learn the noise, and does it say when A is wrong?"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from experiments import pictures
from experiments.audit.verdicts import Family, Verdict, verdict
from experiments.pictures import Case, Sinogram
from gapjax import operators

MOST_LOSS = 1.5
"""In dB, beside the same call when it is told the noise."""

MOST_ERROR = -14.0
"""In dB, of an x from the wrong geometry that still counts as right: a fifth of its norm."""


def beside_the_told(draw: Callable[[Generator], Case]) -> Family:
    """A good x that is called a poor fit counts as flagged, and not as right."""

    @functools.wraps(draw)
    def family(rng: Generator) -> Verdict:
        case = draw(rng)
        found = case.restored()
        loss = case.error(found) - case.error(case.restored(**case.told))
        return verdict(loss < MOST_LOSS and found.converged, not found.converged, loss_db=loss)

    return family


def _judged(case: Case, cause: str) -> Verdict:
    """`named` is the share of the warnings that name the cause."""
    try:
        found = case.restored()
    except ValueError as error:
        return verdict(False, True, named=cause in str(error))
    named = np.nan if found.converged else cause in found.message
    return verdict(case.error(found) < MOST_ERROR, not found.converged, named=named)


def wrong_sinogram(rng: Generator) -> Verdict:
    scan = Sinogram.drawn(rng)
    off, cut = rng.choice([-1, 1]) * rng.uniform(0.5, 4), np.s_[8:-8]
    narrow = scan._replace(x=scan.x[cut, cut], y=scan.y[12:-12], center=scan.center - 12)
    mistakes = [
        (scan.case()._replace(y=scan.y.T), "transpose"),
        (scan.case()._replace(y=scan.y.T.ravel()), "transpose"),
        (scan._replace(angles=np.deg2rad(scan.angles)).case(), "radians"),
        (
            scan._replace(angles=scan.angles * (0.5 if scan.angles[-1] > 180 else 2)).case(),
            "angles",
        ),
        (scan._replace(center=scan.center + off).case(), "find_center"),
        (narrow.case(), "wider"),
        (scan._replace(y=np.exp(-2 * scan.y / scan.y.max())).case(), "counts"),
    ]
    return _judged(*mistakes[rng.integers(len(mistakes))])


def wrong_scan(rng: Generator) -> Verdict:
    x, points, coils = pictures.spiral_parts(rng)
    y = np.asarray(operators.mri(points, coils) @ x.ravel())
    y = y + 0.01 * rng.standard_normal((len(y), 2)) @ [1, 1j]
    mistakes = [
        (points[..., ::-1], coils, "trajectory"),
        (points[:, ::-1], coils, "trajectory"),
        (points, coils.conj(), "coil"),
        (points, coils.swapaxes(1, 2), "coil"),
    ]
    points, coils, cause = mistakes[rng.integers(len(mistakes))]
    return _judged(Case(operators.mri(points, coils), y, x, {}), cause)


DRAWS = [
    pictures.rounded_blur,
    pictures.grainy_blur,
    pictures.inexact_blur,
    pictures.counted_blur,
    pictures.white_noise,
    pictures.margins,
    pictures.missing_pixels,
    pictures.spiral,
    pictures.sinogram,
]

FAMILIES = [*map(beside_the_told, DRAWS), wrong_sinogram, wrong_scan]
