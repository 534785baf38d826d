"""`restore` in the noise of real instruments. The tests share two shapes, and so their kernels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.signal

import gapjax
from gapjax import Status, noise, operators
from gapjax.imaging.denoising import picture_noise
from gapjax.imaging.noise_floor import noise_floor

SHAPE = (112, 112)
PHOTO = pywt.data.camera()[:448, 32:480].reshape(112, 4, 112, 4).mean((1, 3)) / 255
ECG = pywt.data.ecg()[:400] / 250
GAUSSIAN = np.random.default_rng(1).standard_normal((160, 400))
BOX = np.full((5, 5), 1 / 25)


def psnr(x, truth):
    return -10 * np.log10(np.mean(abs(np.asarray(x) - truth) ** 2))


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def grain(shape, width):
    smooth = scipy.ndimage.gaussian_filter(white(shape), width)
    return smooth / smooth.std()


def denoised(y, **options):
    return gapjax.restore(operators.sample(np.ones(y.shape, bool)), y, y.shape, **options)


def best_gaussian_filter(y, truth):
    return max(psnr(scipy.ndimage.gaussian_filter(y, w), truth) for w in np.arange(0.3, 3, 0.1))


def test_few_photons_are_learned_without_being_told_and_keep_their_brightness():
    x = 0.02 + 0.5 * scipy.ndimage.gaussian_filter(PHOTO, 1) ** 3
    y = 0.03 * np.random.default_rng(0).poisson(x / 0.03)
    found, dark = denoised(y), x < 0.03
    assert found.converged and found.noise_std == pytest.approx(np.std(y - x), rel=0.15)
    assert psnr(found.x, x) > best_gaussian_filter(y, x) + 1
    assert psnr(found.x, x) > psnr(denoised(y, noise_std=np.std(y - x)).x, x) + 0.5
    assert np.asarray(found.x)[dark].mean() == pytest.approx(y[dark].mean(), rel=0.08)


def test_grain_is_learned_without_being_told():
    y = PHOTO + 0.06 * grain(SHAPE, 0.7)
    found = denoised(y)
    assert found.noise_std == pytest.approx(0.06, rel=0.25)
    assert psnr(found.x, PHOTO) > max(psnr(y, PHOTO) + 3, best_gaussian_filter(y, PHOTO) + 1.5)


@pytest.mark.parametrize("model", [noise.poisson(), noise.coloured()], ids=repr)
@pytest.mark.usefixtures("without_groups")
def test_a_model_costs_little_where_the_noise_is_white(model):
    y = 1 + PHOTO + 0.06 * white(SHAPE)
    assert psnr(denoised(y, noise=model).x, 1 + PHOTO) > psnr(denoised(y).x, 1 + PHOTO) - 0.3


@pytest.mark.parametrize("share", [0, 0.03])
@pytest.mark.usefixtures("without_groups")
def test_hot_pixels_are_dropped_and_edges_are_not(share):
    y = PHOTO + 0.03 * white(SHAPE)
    hot = np.where(np.random.default_rng(1).random(SHAPE) < share, 3.0, y)
    found = denoised(hot, noise=noise.outliers())
    assert found.converged and psnr(found.x, PHOTO) > psnr(y, PHOTO) + 3


def test_a_saturated_reading_is_only_a_bound():
    y = np.minimum(PHOTO + 0.05 * white(SHAPE), 0.8)
    found = denoised(y, noise=noise.clipped(None, 0.8))
    assert found.converged and psnr(found.x, PHOTO) > psnr(denoised(y).x, PHOTO) + 1.5


def test_counts_through_a_matrix_are_weighted():
    x = 20 * np.exp(3 * ECG / ECG.max()) * np.geomspace(0.01, 10, 400)
    A = scipy.ndimage.gaussian_filter1d(np.eye(400), 1)
    y = np.random.default_rng(0).poisson(A @ x)

    def error(**options):
        return np.mean((gapjax.restore(A, y, 400, **options).x - x) ** 2 / x)

    assert error(noise=noise.poisson()) < min(0.7 * error(), 1.5 * error(weights=1 / (A @ x)))


def test_hum_in_random_measurements_is_filtered_out():
    hum = scipy.signal.lfilter([1], [1, -0.95], white(160))
    y = GAUSSIAN @ ECG + 0.5 * hum
    plain, told = (gapjax.restore(GAUSSIAN, y, 400, noise=n) for n in (None, noise.coloured()))
    assert told.converged and psnr(told.x, ECG) > psnr(plain.x, ECG) + 2


@pytest.mark.parametrize("bar", [4, 12, 15, 20])
@pytest.mark.parametrize("axis", [0, 1])
def test_bars_round_a_frame_are_neither_noise_nor_its_absence(bar, axis):
    inside = abs(np.indices(SHAPE)[axis] - 55.5) < 56 - bar
    y = np.float32((PHOTO + 0.3 + 0.05 * white(SHAPE)) * inside)
    found = picture_noise(y[None, None], None, None, None)
    assert found.is_plain and found.variance**0.5 == pytest.approx(0.05, rel=0.12)


@pytest.mark.parametrize("std", [0.001, 0.02])
@pytest.mark.parametrize("kernel", [BOX, np.eye(5) / 5], ids=["box", "motion"])
def test_the_floor_of_a_blurred_frames_spectrum_bounds_its_noise(kernel, std):
    y = scipy.signal.convolve2d(PHOTO, kernel, "valid") + std * white((108, 108))
    A = operators.convolution(kernel, SHAPE, mode="valid")
    floor, _ = noise_floor(A, np.float32(y).reshape(1, 1, -1))
    assert 0.8 * std < floor**0.5 < 1.7 * std  # a bound, which the picture can only raise


@pytest.mark.usefixtures("without_groups")
def test_an_exact_blur_in_8_bits_has_only_the_noise_of_rounding():
    kernel = np.eye(5) / 5
    A = operators.convolution(kernel, SHAPE, mode="same")
    y = np.round(255 * scipy.signal.convolve2d(PHOTO, kernel, "same")) / 255
    std = 12**-0.5 / 255
    found, told = gapjax.restore(A, y, SHAPE), gapjax.restore(A, y, SHAPE, noise_std=std)
    assert found.converged and found.noise_std == pytest.approx(std, rel=0.35)
    assert psnr(found.x, PHOTO) > psnr(told.x, PHOTO) - 1


@pytest.mark.parametrize("is_added", [True, False])
@pytest.mark.usefixtures("without_groups")
def test_bars_that_no_blur_has_crossed_are_left_out(is_added):
    inside = (abs(np.arange(112) - 55.5) < 44)[:, None]
    y = scipy.signal.convolve2d(PHOTO if is_added else PHOTO * inside, BOX, "same")
    y = (y + 0.005 * white(SHAPE)) * inside if is_added else y
    found = gapjax.restore(operators.convolution(BOX, SHAPE, mode="same"), y, SHAPE)
    assert found.converged and ("bars" in found.message) == is_added
    assert psnr(found.x[16:-16], PHOTO[16:-16]) > psnr(y[16:-16], PHOTO[16:-16]) + 4


def test_noise_that_the_camera_has_smoothed_is_not_deblurred():
    A = operators.convolution(BOX, SHAPE, mode="same")
    y = scipy.signal.convolve2d(PHOTO, BOX, "same") + 0.01 * grain(SHAPE, 0.8)
    found, told = gapjax.restore(A, y, SHAPE), gapjax.restore(A, y, SHAPE, noise_std=0.01)
    assert found.converged and found.noise_std > 0.007
    assert psnr(found.x, PHOTO) > psnr(told.x, PHOTO) - 0.5


@pytest.mark.parametrize("is_cut", [True, False])
@pytest.mark.usefixtures("without_groups")
def test_a_frame_cut_from_a_scene_is_not_taken_to_be_dark_outside(is_cut):
    y = scipy.ndimage.convolve(PHOTO, BOX, mode="reflect" if is_cut else "constant")
    y += 0.005 * white(SHAPE)
    found = gapjax.restore(operators.convolution(BOX, SHAPE, mode="same"), y, SHAPE)
    assert psnr(found.x, PHOTO) > psnr(y, PHOTO) + 2
    assert ('mode="valid"' in found.message) == is_cut


def test_a_misfit_names_what_to_try():
    y = GAUSSIAN @ ECG
    found = gapjax.restore(GAUSSIAN, -y - GAUSSIAN.sum(1), 400, positive=True, noise_std=1e-3)
    assert found.status == Status.POOR_FIT and "positive=True" in found.message
    assert found.residual_norm == pytest.approx(
        np.linalg.norm(y + GAUSSIAN @ (1 + np.asarray(found.x))), rel=0.01
    )


def test_negative_counts_get_a_status_under_jit():
    def smooth(x, sigma):  # far less to compile than the priors
        return jnp.convolve(jnp.pad(x, 1, "edge"), jnp.array([0.25, 0.5, 0.25]), "valid")

    options = {"noise": noise.poisson(), "denoiser": smooth}
    run = jax.jit(lambda y: gapjax.restore(abs(GAUSSIAN), y, 400, **options).status)
    y = abs(GAUSSIAN) @ (2 + ECG)
    assert [run(y), run(-y)] == [Status.CONVERGED, Status.INVALID_INPUT]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": noise.poisson(), "y": -np.ones(160)}, "negative"),
        ({"noise": noise.poisson(), "noise_std": 1}, "omit noise_std"),
        ({"noise": noise.clipped(2, 3)}, "outside the clipping range"),
        ({"noise": noise.signs()}, "not signs"),
    ],
)
def test_a_model_that_cannot_hold_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        gapjax.restore(**{"A": GAUSSIAN, "y": np.ones(160), "shape": 400} | options)
