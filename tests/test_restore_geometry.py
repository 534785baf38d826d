"""`find_center`, and what `restore` says when A is not what measured y."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gapjax
from gapjax import Status, operators
from gapjax.core.hints import Hint
from gapjax.imaging.mismatch import mismatch

SHAPE, CELLS, CENTER = (21, 21), 26, 12.4  # small, since the tests' Radon transform is slow
ANGLES = np.arange(15) * 12.0
DISCS = [(0, 0, 0.8, 1), (0.3, 0.5, 0.25, 1), (0.45, 2.5, 0.15, -0.7), (0.55, 4.4, 0.1, 2)]


def projected(cells, center, angles, radius, noise=0.003):
    """Exact line integrals of discs, each with its distance, bearing, radius and density."""
    s = (np.arange(cells) - center)[:, None, None] + np.array([-1, 0, 1]) / 3
    turns, total = np.deg2rad(angles)[None, :, None], 0
    for distance, bearing, size, density in DISCS:
        across = s - radius * distance * np.cos(turns - bearing)
        total += 2 * density * np.sqrt(np.maximum((radius * size) ** 2 - across**2, 0)).mean(2)
    return total + noise * total.max() * np.random.default_rng(0).standard_normal(total.shape)


SINOGRAM = projected(CELLS, CENTER, ANGLES, 11)
SCANS = {
    "180": np.arange(90) * 2.0,
    "180, both ends": np.linspace(0, 180, 61),
    "360": np.arange(60) * 6.0,
    "360, odd and backwards": 50 - np.arange(101) * 360 / 101,
    "golden": np.arange(100) * 111.246 % 180,
}


@settings(max_examples=25)
@given(st.sampled_from(list(SCANS)), st.floats(40, 60), st.floats(30, 70), st.floats(-0.5, 0.5))
def test_the_axis_is_found_in_any_units_even_if_the_sample_is_too_wide(scan, center, size, offset):
    y = 1e-9 * (projected(101, center, SCANS[scan], size) + offset * size)
    assert operators.find_center(y, SCANS[scan]) == pytest.approx(center, abs=0.3)


def test_an_axis_near_the_edge_of_the_detector_is_found_over_360_degrees():
    y = projected(101, 17.3, SCANS["360"], 80)
    assert operators.find_center(y, SCANS["360"]) == pytest.approx(17.3, abs=0.2)


@pytest.mark.parametrize(
    ("sinogram", "angles", "words"),
    [
        (SINOGRAM.T, ANGLES, "transpose it"),
        (SINOGRAM.ravel(), ANGLES, r"shape \(cells, 15\)"),
        (SINOGRAM[:2], ANGLES, "at least 4 cells"),
        (SINOGRAM * np.nan, ANGLES, "finite"),
        (SINOGRAM, np.deg2rad(ANGLES), "not radians"),
        (SINOGRAM[:, :10], ANGLES[:10], "cover 108°"),
        (0 * SINOGRAM, ANGLES, "not symmetric"),
        (np.random.default_rng(0).standard_normal((CELLS, 15)), ANGLES, "not symmetric"),
    ],
)
def test_find_center_refuses_what_has_no_axis(sinogram, angles, words):
    with pytest.raises(ValueError, match=words):
        operators.find_center(sinogram, angles)


def restored(y=SINOGRAM, angles=ANGLES, center=CENTER, **options):
    return gapjax.restore(operators.radon(SHAPE, angles, CELLS, center), y, SHAPE, **options)


def test_the_right_geometry_converges_also_with_a_dead_cell():
    y = np.where(np.arange(CELLS)[:, None] == 17, np.nan, SINOGRAM)
    found = restored(y, center=operators.find_center(SINOGRAM, ANGLES), weights=np.isfinite(y))
    assert found.converged and found.hints == 0


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"center": CENTER + 3}, "find_center"),
        ({"center": CENTER - 1}, "find_center"),
        ({"angles": np.deg2rad(ANGLES)}, "radians"),
        ({"y": SINOGRAM.T.ravel()}, "transposed"),
        ({"y": projected(CELLS, CENTER, ANGLES, 22)}, "wider"),
    ],
    ids=["axis", "axis by one cell", "radians", "transposed", "wide"],
)
def test_a_wrong_geometry_is_a_poor_fit_that_names_its_cause(mistake, cause):
    found = restored(**mistake)
    assert found.status == Status.POOR_FIT and cause in found.message
    assert "escalate" not in found.message


def test_the_same_cause_is_found_under_jit():
    A = operators.radon(SHAPE, ANGLES, CELLS, CENTER + 3)
    y, fitted = (np.float32(projected(CELLS, c, ANGLES, 11)) for c in (CENTER, CENTER + 1))
    with jax.numpy_rank_promotion("raise"):
        hints = jax.jit(mismatch)(A, y.reshape(1, 1, -1), fitted.reshape(1, 1, -1), np.True_)
    assert hints == Hint.OFF_AXIS


POINTS, COILS = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 7, 2)), np.ones((3, 4, 6))


@pytest.mark.parametrize(
    ("build", "given", "shape", "channel_axis"),
    [
        (lambda: operators.radon(SHAPE, ANGLES, CELLS), (15, CELLS), SHAPE, None),
        (lambda: operators.radon(SHAPE, ANGLES, CELLS), (2, 15, CELLS), (2, *SHAPE), 0),
        (lambda: operators.convolution(np.ones((2, 2)), (4, 6)), (7, 5), (4, 6), None),
        (lambda: operators.sample(np.ones((4, 6), bool)), (6, 4, 3), (4, 6, 3), -1),
        (lambda: operators.mri(np.ones((4, 6), bool), COILS), (4, 6, 3), (4, 6), None),
        (lambda: operators.mri(POINTS, COILS), (35, 3), (4, 6), None),
        (lambda: operators.mri(POINTS, COILS), (3, 7, 5), (4, 6), None),
    ],
)
def test_a_transposed_y_is_refused(build, given, shape, channel_axis):
    with pytest.raises(ValueError, match="transpose y"):
        gapjax.restore(build(), np.ones(given), shape, channel_axis=channel_axis)


def test_the_rounding_of_a_constant_is_no_mismatch():
    y = np.full((1, 1, 50), 7.3, np.float32)
    assert mismatch(operators.diagonal(np.ones(50)), y, y * np.float32(1 + 1e-6), np.True_) == 0
