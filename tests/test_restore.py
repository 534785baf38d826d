"""`restore` against known signals. The tests share shapes, since each new one is compiled."""

import functools

import jax
import numpy as np
import pytest
import pywt
import scipy.interpolate
import scipy.ndimage
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import gapjax
from gapjax import Status, operators

SHAPE = (41, 50)
PHOTO = pywt.data.camera()[60:265, 140:390].reshape(41, 5, 50, 5).mean((1, 3)) / 255
_ROW, _COLUMN = np.indices(SHAPE)
DRAWING = 0.6 * (np.hypot(_ROW - 20, _COLUMN - 22) < 15) + 0.4 * (abs(_ROW - _COLUMN / 2 - 6) < 4)
ECG = pywt.data.ecg()[:400] / 250
KNOWN = np.random.default_rng(0).random(SHAPE) < 0.5
EVERY = operators.sample(np.ones(SHAPE, bool))
GAUSSIAN = np.random.default_rng(1).standard_normal((160, 400))


def psnr(x, truth):
    return -10 * np.log10(np.mean(abs(np.asarray(x) - truth) ** 2) + 1e-30)


def noise(shape, seed=2):
    return np.random.default_rng(seed).standard_normal(shape)


def interpolated(image):
    places = np.argwhere(KNOWN), image[KNOWN], (_ROW, _COLUMN)
    linear, nearest = (scipy.interpolate.griddata(*places, way) for way in ("linear", "nearest"))
    return np.where(np.isnan(linear), nearest, linear)


@functools.cache
def waveform():
    return gapjax.restore(GAUSSIAN, GAUSSIAN @ ECG, ECG.shape)


def test_a_waveform_comes_back_from_random_measurements():
    found = waveform()
    assert found.converged and isinstance(found.x, jax.Array) and found.x.dtype == np.float32
    assert psnr(found.x, ECG) > psnr(np.linalg.pinv(GAUSSIAN) @ GAUSSIAN @ ECG, ECG) + 20
    residual = np.linalg.norm(GAUSSIAN @ (ECG - np.asarray(found.x, float)))
    assert found.residual_norm == pytest.approx(residual, rel=0.01)


def test_missing_pixels_beat_interpolation_and_the_known_ones_stay():
    found = gapjax.restore(operators.sample(KNOWN), PHOTO[KNOWN], SHAPE, noise_std=0)
    assert found.converged
    assert psnr(found.x, PHOTO) > psnr(interpolated(PHOTO), PHOTO) + 0.5
    np.testing.assert_allclose(found.x[KNOWN], PHOTO[KNOWN], atol=1e-4)


@pytest.mark.parametrize(("image", "gain"), [(PHOTO, 3.5), (DRAWING, 8)])
def test_denoising_learns_the_noise(image, gain):
    y = image + 0.08 * noise(SHAPE)
    found = gapjax.restore(EVERY, y, SHAPE)
    assert found.converged and found.noise_std == pytest.approx(0.08, rel=0.25)
    assert psnr(found.x, image) > psnr(y, image) + gain


@pytest.mark.usefixtures("without_groups")
def test_a_blur_is_undone_and_a_noise_std_that_is_too_small_is_noticed():
    kernel = np.outer(*[np.array([1, 4, 6, 4, 1]) / 16] * 2)
    A = operators.convolution(kernel, SHAPE, mode="same")
    y = scipy.ndimage.convolve(PHOTO, kernel, mode="constant") + 0.01 * noise(SHAPE)
    found = gapjax.restore(A, y, SHAPE)
    assert found.converged and found.noise_std == pytest.approx(0.01, rel=0.3)
    assert psnr(found.x, PHOTO) > psnr(y, PHOTO) + 3
    assert gapjax.restore(A, y, SHAPE, noise_std=1e-4).status == Status.POOR_FIT


@pytest.mark.usefixtures("without_groups")
def test_a_drawing_is_exact_from_its_spectrum_unless_its_mean_is_missing():
    mask = np.random.default_rng(3).random(SHAPE) < 0.25
    mask[0, 0] = True
    A, y = operators.fourier(mask), np.fft.fft2(DRAWING, norm="ortho")[mask]
    found = gapjax.restore(A, y, SHAPE, real=True)
    assert found.converged and found.x.dtype == np.float32 and psnr(found.x, DRAWING) > 55
    without = gapjax.restore(A, y, SHAPE, real=True, weights=np.arange(y.size) > 0)
    assert without.status == Status.POOR_FIT


def test_positive_helps_and_holds():
    y = DRAWING + 0.2 * noise(SHAPE)
    free, bound = (gapjax.restore(EVERY, y, SHAPE, positive=flag).x for flag in (False, True))
    assert free.min() < 0 <= bound.min() and psnr(bound, DRAWING) > psnr(free, DRAWING) - 0.3


def test_a_complex_signal_in_double_precision(x64):
    x = ECG * np.exp(6j * np.linspace(0, 1, 400))
    y = x + 0.05 * (noise(400) + 1j * noise(400, 3)) / 2**0.5
    found = gapjax.restore(np.eye(400), y, 400)
    assert found.x.dtype == np.complex128 and found.noise_std == pytest.approx(0.05, rel=0.3)
    assert psnr(found.x, x) > psnr(y, x) + 4


def test_a_volume():
    x = np.stack([np.roll(DRAWING[::3, ::3], depth // 3, 1) for depth in range(9)])
    known = np.random.default_rng(4).random(x.shape) < 0.5
    found = gapjax.restore(operators.sample(known), x[known], x.shape)
    nearest = scipy.ndimage.distance_transform_edt(~known, return_indices=True)[1]
    assert psnr(found.x, x) > psnr(x[tuple(nearest)], x) + 2


@pytest.mark.usefixtures("without_groups")
def test_channels_may_be_measured_together_or_alike_and_lie_on_any_axis():
    x = np.stack([PHOTO, 0.8 * PHOTO + 0.1, 1 - PHOTO], -1)
    A = operators.sample(KNOWN)
    last = gapjax.restore(A, x[KNOWN], x.shape, channel_axis=-1).x
    assert psnr(last, x) > psnr(interpolated(x), x) + 0.5
    first = gapjax.restore(A, x[KNOWN].T.ravel(), (3, *SHAPE), channel_axis=0).x
    np.testing.assert_allclose(np.moveaxis(first, 0, -1), last, atol=1e-3)
    own = np.random.default_rng(5).random(x.shape) < 0.5  # each channel tells of the others
    whole = gapjax.restore(operators.sample(own), x[own], x.shape, channel_axis=2).x
    assert psnr(whole, x) > psnr(last, x) + 1


def test_weights_drop_rows_and_say_which_are_noisy():
    dropped = gapjax.restore(EVERY, np.where(KNOWN, PHOTO, np.nan), SHAPE, weights=KNOWN)
    assert dropped.converged and psnr(dropped.x, PHOTO) > psnr(interpolated(PHOTO), PHOTO)
    std = np.where(KNOWN, 0.03, 0.3)
    y = PHOTO + std * noise(SHAPE)
    told = gapjax.restore(EVERY, y, SHAPE, weights=std**-2)
    assert told.noise_std == pytest.approx(1, rel=0.35)
    assert psnr(told.x, PHOTO) > psnr(gapjax.restore(EVERY, y, SHAPE).x, PHOTO) + 2


@settings(max_examples=5)
@given(st.integers(-12, 12), st.integers(-12, 12), st.floats(-100, 100))
def test_units_and_offsets_do_not_matter(of_A, of_x, offset):
    A, unit = GAUSSIAN * 10.0**of_A, 10.0**of_x
    found = gapjax.restore(A, A @ ((ECG + offset) * unit), 400)
    assert found.converged
    assert psnr(np.asarray(found.x) / unit - offset, waveform().x) > psnr(waveform().x, ECG) + 15


@pytest.mark.parametrize("level", [0, 7.3])
def test_a_constant_is_exact(level):
    found = gapjax.restore(GAUSSIAN, GAUSSIAN @ np.full(400, level), 400)
    assert found.converged
    np.testing.assert_allclose(found.x, level, atol=1e-4)


def test_measurements_of_something_else_are_a_poor_fit():
    assert gapjax.restore(GAUSSIAN, noise(160), 400).status == Status.POOR_FIT


def test_one_measurement_is_not_trusted():
    found = gapjax.restore(GAUSSIAN, GAUSSIAN @ ECG, 400, weights=np.arange(160) == 0)
    assert found.status == Status.POOR_FIT


def test_other_libraries_operators_agree_and_see_only_numpy():
    def forward(x):
        assert type(x) is np.ndarray
        return GAUSSIAN @ x

    foreign = LinearOperator(GAUSSIAN.shape, forward, lambda y: GAUSSIAN.T @ y, dtype=float)
    for A in (foreign, scipy.sparse.csr_array(GAUSSIAN)):
        found = gapjax.restore(A, GAUSSIAN @ ECG, 400)
        assert psnr(found.x, waveform().x) > psnr(waveform().x, ECG) + 15


def test_jit_and_vmap_agree_and_report_bad_input():
    Y = np.stack([GAUSSIAN @ ECG, np.full(160, np.nan)])
    with jax.numpy_rank_promotion("raise"):
        found = jax.jit(jax.vmap(lambda A, y: gapjax.restore(A, y, 400), (None, 0)))(GAUSSIAN, Y)
    assert found.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert psnr(found.x[0], waveform().x) > psnr(waveform().x, ECG) + 15
    assert np.isnan(found.x[1]).all()


@pytest.mark.parametrize("progress", [True, None])
def test_progress_is_shown_when_asked_for_but_not_in_a_log(progress, capsys):
    gapjax.restore(GAUSSIAN, GAUSSIAN @ ECG, 400, progress=progress)
    assert ("100%" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"shape": (20, 21)}, ValueError, "needs 420 columns"),
        ({"shape": (400, 3)}, ValueError, "give channel_axis"),
        ({"shape": (400, 3), "channel_axis": 1}, ValueError, "in each of 3 channels"),
        ({"shape": (400, 3), "channel_axis": 1, "y": np.ones((3, 160))}, ValueError, "along axis"),
        ({"shape": (4, 4, 5, 5)}, ValueError, "at most three axes"),
        ({"shape": np.ones((20, 20))}, ValueError, "lengths of the axes"),
        ({"shape": (20.0, 20)}, TypeError, "integer"),
        ({"channel_axis": 1}, ValueError, "channel_axis"),
        ({"y": np.ones(159)}, ValueError, "one entry for each row"),
        ({"y": np.full(160, np.nan)}, ValueError, "weight of 0"),
        ({"y": np.full(160, np.inf), "weights": np.ones(160)}, ValueError, "finite"),
        ({"weights": -np.ones(160)}, ValueError, "at least 0"),
        ({"weights": np.zeros(160)}, ValueError, "not all 0"),
        ({"weights": np.ones(3)}, ValueError, "weights has shape"),
        ({"noise_std": -1}, ValueError, "noise_std"),
        ({"real": "yes"}, TypeError, "True or False"),
        ({"A": 0 * GAUSSIAN}, ValueError, "measures nothing"),
    ],
)
def test_bad_input_is_named(change, error, words):
    with pytest.raises(error, match=words):
        gapjax.restore(**{"A": GAUSSIAN, "y": np.ones(160), "shape": 400} | change)
