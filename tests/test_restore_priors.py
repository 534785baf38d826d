"""The groups of similar patches, a denoiser of the caller's, and scans by `restore`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import restoration, transform

import gapjax
from gapjax import operators
from gapjax.imaging.priors.groups import Groups
from gapjax.imaging.priors.patches import Patches

SHAPE = (41, 50)
PHOTO = pywt.data.camera()[60:265, 140:390].reshape(41, 5, 50, 5).mean((1, 3)) / 255
KNOWN = np.random.default_rng(0).random(SHAPE) < 0.5
ROW, COLUMN = np.indices(SHAPE)
COILS = np.array([np.exp(-((ROW / 41 - r) ** 2) * 3 + 2j * r * COLUMN / 50) for r in (0, 0.5, 1)])
ECG = pywt.data.ecg()[:400] / 250
GAUSSIAN = np.random.default_rng(1).standard_normal((160, 400))


def psnr(x, truth):
    return -10 * np.log10(np.mean(abs(np.asarray(x) - truth) ** 2))


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def by_prior(prior, pilot, r, variance):
    pilot, r = (np.float32(a)[None, None] for a in (pilot, r))
    return prior.denoise(prior.start(pilot), np.float32(variance), r)[0][0, 0]


def test_groups_find_a_repeated_pattern_that_no_dct_makes_sparse():
    x = np.tile(white((4, 5), 1), (11, 10))[:41]
    r = x + 0.5 * white(SHAPE)
    local = by_prior(Patches(), r, r, 0.25)
    assert psnr(by_prior(Groups(), local, r, 0.25), x) > psnr(local, x) + 3


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(-30, 30))
def test_groups_cover_every_pixel_and_ignore_an_offset(calls, offset):
    r, prior = np.float32(PHOTO + offset)[None, None], Groups()
    x, _ = prior.denoise(prior.start(r)._replace(calls=np.int32(calls)), np.float32(1e-9), r)
    np.testing.assert_allclose(x, r, atol=0.01)


def test_a_third_party_denoiser_gets_numpy_in_the_units_of_x():
    x, calls = 1000 + 255 * PHOTO, []

    def total_variation(image, sigma):
        found = restoration.denoise_tv_chambolle(image, weight=sigma)
        calls.append((type(image), image.shape, image.mean(), sigma))
        return found

    found = gapjax.restore(operators.sample(KNOWN), x[KNOWN], SHAPE, denoiser=total_variation)
    nearest = scipy.ndimage.distance_transform_edt(~KNOWN, return_indices=True)[1]
    assert found.converged and psnr(found.x, x) > psnr(x[tuple(nearest)], x) + 1
    kinds, shapes, means, sigmas = zip(*calls, strict=True)
    assert set(kinds) == {np.ndarray} and set(shapes) == {SHAPE}
    assert means[-1] == pytest.approx(x.mean(), abs=3) and sigmas[-1] < 20 < sigmas[0] < 100


def test_denoising_with_a_denoiser_is_one_call_at_the_noise_that_was_learned():
    y, every = PHOTO + 0.1 * white(SHAPE), operators.sample(np.ones(SHAPE, bool))

    def wavelets(image, sigma):
        return restoration.denoise_wavelet(image, sigma)

    found = gapjax.restore(every, y, SHAPE, denoiser=wavelets)
    assert found.noise_std == pytest.approx(0.1, rel=0.2)
    np.testing.assert_allclose(found.x, wavelets(y, float(found.noise_std)), atol=1e-3)


def test_a_jax_denoiser_is_traced_and_agrees_with_its_numpy_twin_under_jit():
    traced = []

    def wiener(xp, image, sigma):
        power = 0.5 / (1 + (np.arange(201) / 8) ** 2)
        return xp.fft.irfft(xp.fft.rfft(image) * power / (power + sigma**2), 400)

    def in_jax(image, sigma):
        traced.append(image)
        return wiener(jnp, image, sigma)

    def in_numpy(image, sigma):
        return wiener(np, np.asarray(image), sigma)

    y = GAUSSIAN @ ECG
    compiled = gapjax.restore(GAUSSIAN, y, 400, denoiser=in_jax).x
    called = jax.jit(lambda y: gapjax.restore(GAUSSIAN, y, 400, denoiser=in_numpy).x)(y)
    assert len(traced) <= 2 and psnr(called, compiled) > psnr(compiled, ECG) + 15
    assert psnr(compiled, ECG) > psnr(np.linalg.pinv(GAUSSIAN) @ y, ECG) + 5


@pytest.mark.parametrize(
    ("denoiser", "error", "words"),
    [
        ("bm3d", TypeError, "must be a function"),
        (lambda image, sigma: image[1:], ValueError, r"shape \(400,\)"),
        (lambda image, sigma: None, ValueError, "returned"),
        (lambda image, sigma: np.asarray(image) * np.nan, ValueError, "denoiser returned NaN"),
        (lambda image, sigma: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_denoiser_that_fails_is_named(denoiser, error, words):
    with pytest.raises(error, match=words):
        gapjax.restore(GAUSSIAN, GAUSSIAN @ ECG, 400, denoiser=denoiser)


def test_the_quick_normal_product_of_a_scan_is_its_two_products():
    A = operators.mri(KNOWN, COILS)
    x, weights = white(KNOWN.size) + 1j * white(KNOWN.size, 1), abs(white(A.shape[0]))
    np.testing.assert_allclose(A.normal(weights, x), A.H @ (weights * (A @ x)), atol=1e-4)


def spokes():
    angles, radii = np.pi * np.arange(24)[:, None] / 24, np.linspace(-0.5, 0.5, 80)
    return np.stack([np.cos(angles) * radii, np.sin(angles) * radii], -1).reshape(-1, 2)


@pytest.mark.usefixtures("without_groups")
def test_errors_in_each_shots_gain_do_not_raise_the_noise():
    x, A = scipy.ndimage.gaussian_filter(PHOTO, 0.7), operators.mri(spokes(), COILS)
    y = np.reshape(A @ x.ravel(), (3, 24, 80)) * (1 + 0.05 * white((24, 1, 2), 2) @ [1, 1j])
    y = y + 0.005 * white((*y.shape, 2)) @ [1, 1j] / 2**0.5
    found, told = gapjax.restore(A, y, SHAPE), gapjax.restore(A, y, SHAPE, noise_std=0.005)
    assert found.converged and found.noise_std == pytest.approx(0.005, rel=0.3)
    assert psnr(found.x, x) > psnr(told.x, x) + 1


@pytest.mark.usefixtures("without_groups")
def test_the_wrong_coil_maps_are_a_poor_fit():
    y = operators.mri(spokes(), COILS) @ PHOTO.ravel()
    found = gapjax.restore(operators.mri(spokes(), COILS.conj()), y, SHAPE)
    assert not found.converged and "coil maps" in found.message


@pytest.mark.usefixtures("without_groups")
def test_spokes_need_no_density_compensation():
    x, points = PHOTO * np.exp(1j * ROW / 30), spokes()
    waves = np.exp(-2j * np.pi * points @ np.stack([ROW.ravel() - 20, COLUMN.ravel() - 25]))
    matrix = np.vstack([waves * coil.ravel() for coil in COILS]) / x.size**0.5
    y = matrix @ x.ravel() + 0.01 * (white(len(matrix)) + 1j * white(len(matrix), 1))
    found = gapjax.restore(operators.mri(points, COILS), y, SHAPE)
    fits = (scipy.sparse.linalg.lsqr(matrix, y, iter_lim=n)[0] for n in (10, 20, 40))
    assert found.converged
    assert psnr(found.x, x) > max(psnr(fit, x.ravel()) for fit in fits) + 1


def test_a_scan_of_an_object_whose_edges_lie_between_pixels():
    """The sinogram comes from a finer grid, so A is only roughly right."""
    rows, columns = np.indices((123, 123)) - 61
    fine = (np.hypot(rows, 1.2 * columns) < 50) - 0.5 * (np.hypot(rows - 12, columns) < 20)
    x, angles = fine.reshape(41, 3, 41, 3).mean((1, 3)), np.arange(12) * 15.0
    sinogram = transform.radon(fine, angles).reshape(41, 3, -1).mean(1) / 3
    found = gapjax.restore(operators.radon(x.shape, angles), sinogram, x.shape)
    peer = None
    for _ in range(5):
        peer = transform.iradon_sart(sinogram, angles, peer, clip=(0, 1))
    assert found.converged and psnr(found.x, x) > psnr(peer, x) + 1.5
