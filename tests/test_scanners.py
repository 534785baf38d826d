"""The operators of MRI and CT, against direct sums."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from vectors import close, noise

from gapjax import operators as ops
from gapjax.operators import _mri

pytestmark = pytest.mark.usefixtures("strict_ranks")


def scattered(count, ndim):
    """Random points, with frequency zero and both edges of the band among them."""
    points = np.random.default_rng(5).uniform(-0.5, 0.5, (count, ndim))
    points[:3] = np.array([[0], [-0.5], [0.5]])
    return points


def waves(points, shape):
    places = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    return np.exp(-2j * np.pi * points @ places.T) / len(places) ** 0.5


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("shape", [(7,), (20_001,), (3, 700), (4, 5, 3)], ids=str)
def test_nufft_is_the_direct_sum_in_float32(shape):
    points = scattered(40, len(shape))
    A, matrix = ops.nufft(points, shape), waves(points, shape)
    x, y = noise(A.shape[1], complex_=True), noise(40, complex_=True, seed=2)
    assert error(A @ x, matrix @ x) < 1e-4 and error(A.H @ y, matrix.conj().T @ y) < 1e-4


@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 5)], ids=str)
def test_mri_centres_both_the_image_and_k_space(shape):
    coils, x = noise(3, *shape, complex_=True), noise(*shape, complex_=True, seed=2)
    mask = noise(*shape, seed=3) > 0
    matrix = waves((np.argwhere(mask) - np.array(shape) // 2) / shape, shape)
    y = np.concatenate([matrix @ (coil * x).ravel() for coil in coils])
    close(ops.mri(mask, coils) @ x.ravel(), y, 1e-5)
    as_in_bart = np.moveaxis(coils, 0, -1).reshape(*(*shape, 1)[:3], 3)
    for maps in (as_in_bart, as_in_bart[..., None]):
        close(ops.mri(mask.astype(np.complex64), maps) @ x.ravel(), y, 1e-5)


def test_the_manuals_recipe_for_barts_layouts():
    shape, traj = (4, 6), np.zeros((3, 7, 5), np.complex64)  # (3, samples, spokes), in cycles
    traj[:2] = (scattered(35, 2) * shape).T.reshape(2, 7, 5)
    maps, x = noise(*shape, 1, 3, complex_=True), noise(*shape, complex_=True, seed=2)
    matrix = waves(traj.real[:2].reshape(2, -1).T / shape, shape)
    ksp = (matrix @ (maps[:, :, 0] * x[..., None]).reshape(-1, 3)).reshape(1, 7, 5, 3)
    A = ops.mri(traj.real.T[..., :2] / shape, maps)
    assert error(A @ x.ravel(), ksp.T.ravel()) < 1e-4


def test_a_trajectory_may_start_at_zero_or_overshoot_a_little():
    for points in (scattered(9, 1) + 0.5, scattered(9, 1) * 1.02):
        assert error(ops.nufft(points, 6) @ noise(6), waves(points, (6,)) @ noise(6)) < 1e-4


def test_a_trajectory_under_composed_transformations():
    points, coils = scattered(12, 2), noise(2, 4, 5, complex_=True)
    X = noise(2, 3, 20).astype(np.float32)
    matrix = np.vstack([waves(points, (4, 5)) * coil.ravel() for coil in coils])

    @jax.jit
    def slopes(spokes, coils, X):
        A = ops.mri(spokes, coils)
        return jax.vmap(jax.vmap(jax.grad(lambda x: jnp.sum(jnp.abs(A @ x) ** 2) / 2)))(X)

    assert (
        error(slopes(points.reshape(3, 4, 2), coils, X), X @ (matrix.conj().T @ matrix).real) < 1e-4
    )


def test_points_on_the_grid_give_the_discrete_transform():
    x = noise(50, 35, complex_=True)
    points = (np.argwhere(np.ones(x.shape)) - np.array(x.shape) // 2) / x.shape
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x), norm="ortho")).ravel()
    A = ops.nufft(points, x.shape)
    assert error(A @ x.ravel(), spectrum) < 1e-4 and error(A.H @ spectrum, x.ravel()) < 1e-4


@pytest.mark.parametrize("sampling", [np.ones(6, bool), scattered(9, 1)], ids=["mask", "points"])
def test_more_coils_make_no_longer_program(sampling):
    def length(count):
        A = ops.mri(sampling, noise(count, 6))
        return len(jax.jit(lambda A: A.H @ (A @ np.ones(6))).lower(A).as_text().splitlines())

    assert length(2) == length(32)


def test_a_large_scan_takes_its_coils_one_at_a_time(monkeypatch):
    monkeypatch.setattr(_mri, "MOST_TAPS", 0)
    points, coils, x = scattered(9, 1), noise(3, 6), noise(6, seed=2)
    A, matrix = ops.mri(points, coils), np.vstack([waves(points, (6,)) * coil for coil in coils])
    assert error(A.H @ (A @ x), matrix.conj().T @ matrix @ x) < 1e-4


def test_a_trajectory_has_a_derivative_even_on_the_grid():
    points, x = np.array([0, 0.25, 0.123]), noise(16)
    slope = jax.jit(jax.grad(lambda points: (ops.nufft(points, 16) @ x).real.sum()))(points)
    rates = -2j * np.pi * (np.arange(16) - 8)
    assert error(slope, (waves(points[:, None], (16,)) @ (rates * x)).real) < 1e-3


@pytest.mark.parametrize(("cells", "center", "circle"), [(15, 4.3, False), (6, 2.5, True)])
def test_radon_sums_along_beams_about_any_axis(x64, cells, center, circle):
    image, angles = noise(9, 9), np.array([0, 45, 90, 200.5, 359, 725])
    steps = 9 if circle else 13
    t, d, turn = np.ix_(
        np.arange(steps) - steps // 2, np.arange(cells) - center, np.deg2rad(angles)
    )
    places = 4 + t * np.cos(turn) - d * np.sin(turn), 4 + d * np.cos(turn) + t * np.sin(turn)
    sinogram = scipy.ndimage.map_coordinates(image, places, order=1, mode="grid-constant").sum(0)
    A = ops.radon((9, 9), angles, cells=cells, center=center, circle=circle)
    close(A @ image.ravel(), sinogram.ravel(), 1e-12)
    y = noise(sinogram.size, seed=2)
    close(np.vdot(image, A.H @ y), np.vdot(sinogram, y), 1e-11)


def test_the_axis_of_a_scan_can_be_found_by_its_derivative():
    blob = np.exp(-(np.hypot(*(np.indices((16, 16)) - 7.0)) ** 2) / 8).ravel()

    def centroid(center):
        return (view := ops.radon((16, 16), [30], 24, center) @ blob) @ jnp.arange(24) / view.sum()

    assert jax.jit(jax.grad(centroid))(11.3) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ops.nufft(scattered(5, 2) * 64, (64, 64)), "reach 32.*sigpy"),
        (lambda: ops.nufft(scattered(5, 2) * 2, (4, 4)), "span 2 periods"),
        (lambda: ops.mri(scattered(5, 2) * [1, 1.2], np.ones((2, 4, 4))), "span 1.2 periods"),
        (lambda: ops.mri(np.ones((3, 7, 5), complex) / 2, np.ones((4, 4, 1, 2))), "BART"),
        (lambda: ops.nufft(scattered(5, 2).T, (4, 4)), r"shape \(M, 2\)"),
        (lambda: ops.nufft(scattered(5, 1) * 1j, 4), "must be real"),
        (lambda: ops.nufft([np.nan], 4), "must be finite"),
        (lambda: ops.mri(np.ones((4, 5)), np.ones((4, 5))), r"shape \(C, 4, 5\)"),
        (lambda: ops.mri(np.ones((4, 5)), np.ones((0, 4, 5))), r"shape \(C, 4, 5\)"),
        (lambda: ops.mri(np.ones((4, 5)), np.ones((4, 5, 1, 3, 2))), "several sets"),
        (lambda: ops.mri(np.zeros((4, 5)), np.ones((2, 4, 5))), "selects no"),
        (lambda: ops.mri(noise(4, 5), np.ones((2, 4, 5))), "a mask .* or points"),
        (lambda: ops.radon((4, 4), [0], center=-1.5), "center.*from 0 to 3"),
        (lambda: ops.radon((4, 4), [0], cells=0), "cells must be at least 1"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_only_a_trajectory_needs_nufftax(monkeypatch):
    monkeypatch.setitem(sys.modules, "nufftax", None)
    monkeypatch.setitem(sys.modules, "nufftax.core", None)
    assert ops.mri(np.ones((4, 5)), np.ones((2, 4, 5))).shape == (40, 20)
    with pytest.raises(ImportError, match="pip install 'nufftax"):
        ops.mri(scattered(5, 2), np.ones((2, 4, 5)))
