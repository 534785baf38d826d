"""`solve` when it is told of blocks, a correlation or groups."""

import jax
import numpy as np
import planted
import pytest
import pywt
import spgl1
from planted import distortion

import gapjax
from experiments import families
from gapjax import Status, correlation

BLOCKS = correlation.block_diagonal(correlation.exponential(10, 0.99), 50)


def draw(seed, count, **kind):
    return families.blocks(np.random.default_rng(seed), count, **kind)


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (23, {"correlation": BLOCKS}),
        (23, {"correlation": np.asarray(BLOCKS)}),
        (22, {"block_size": 10}),
    ],
    ids=["structure", "array", "learned"],
)
def test_blocks_are_recovered_until_they_nearly_fill_the_measurements(count, options):
    for seed in range(3):
        A, y, x, _ = draw(seed, count)
        assert distortion(x, gapjax.solve(A, y, **options).x) < 1e-8


def test_blocks_with_room_to_spare_are_verified():
    A, y, x, _ = draw(0, 18)
    found = gapjax.solve(A, y, block_size=10)
    assert found.verified
    np.testing.assert_array_equal(found.support, x != 0)


def test_uncorrelated_blocks():
    A, y, x, _ = draw(0, 18, alpha=0)
    assert distortion(x, gapjax.solve(A, y, block_size=10).x) < 1e-9


def test_noisy_blocks_come_near_the_estimate_that_knows_support_noise_and_correlation():
    A, y, x, noise_std = draw(0, 15, snr_db=20)
    found, cross = gapjax.solve(A, y, block_size=10), (np.asarray(BLOCKS) * (x != 0)) @ A.T
    bound = cross @ np.linalg.solve(A @ cross + noise_std**2 * np.eye(250), y)
    assert distortion(x, found.x) < 2 * distortion(x, bound)
    assert found.noise_std == pytest.approx(noise_std, rel=0.15)


def test_a_short_last_block():
    A, rng = planted.standard(0, 1)[0], np.random.default_rng(0)
    active = np.append(rng.permutation(41) < 15, True)  # 500 = 41·12 + 8
    x = (np.repeat(active * (1 + rng.random(42)), 12) * (1 + 0.1 * rng.standard_normal(504)))[:500]
    assert distortion(x, gapjax.solve(A, A @ x, block_size=12).x) < 1e-9


def test_a_singular_correlation():
    A, rng = planted.standard(0, 1)[0], np.random.default_rng(0)
    x = np.repeat((rng.permutation(50) < 35) * rng.standard_normal(50), 10)  # 350 non-zeros
    found = gapjax.solve(A, A @ x, correlation=np.kron(np.eye(50), np.ones((10, 10))))
    assert distortion(x, found.x) < 1e-6


@pytest.mark.parametrize("diagonal", [np.ones(500), np.linspace(0.5, 2, 500)], ids=["I", "uneven"])
def test_a_diagonal_correlation_costs_no_recovery(diagonal):
    A, x, y = planted.standard(0, 142)
    assert distortion(x, gapjax.solve(A, y, correlation=np.diag(diagonal)).x) < 1e-9


def test_blocks_with_unknown_edges():
    A, y, x, _ = draw(0, 17, aligned=False)
    assert distortion(x, gapjax.solve(A, y, correlation=planted.exponential(500, 0.99)).x) < 1e-8


def test_a_misleading_correlation_does_not_spoil_a_sparse_signal():
    A, y, x, _ = families.sparse(np.random.default_rng(0), 40, snr_db=30)
    told = gapjax.solve(A, y, correlation=planted.exponential(500, 0.99))
    assert distortion(x, told.x) < 1.5 * distortion(x, gapjax.solve(A, y).x)


@pytest.mark.parametrize("in_blocks", [True, False], ids=["blocks", "general"])
def test_a_complex_correlation_is_not_confused_with_its_conjugate(in_blocks):
    rng, size = np.random.default_rng(0), 8 if in_blocks else 96
    C = np.kron(np.eye(96 // size), families.exponential(size, 0.99 * np.exp(-1j)))
    x = np.linalg.cholesky(C) @ (rng.standard_normal((96, 2)) @ [1, 1j])
    A = planted.gaussian_matrix(rng, 32, 96, complex_=True)
    right, wrong = (gapjax.solve(A, A @ x, correlation=c, escalate=False) for c in (C, C.conj()))
    assert distortion(x, right.x) < 0.1 and distortion(x, wrong.x) > 0.3


def in_basis(signal, rows, name, level):
    Psi = families.wavelet_basis(1024, name, level)
    A = planted.gaussian_matrix(np.random.default_rng(0), rows, 1024) @ Psi
    return A, signal @ Psi, Psi.T @ planted.exponential(1024, 0.99) @ Psi


def test_heavisine():
    A, x, C = in_basis(pywt.data.demo_signal("HeaviSine", 1024), 330, "haar", 3)
    assert distortion(x, gapjax.solve(A, A @ x, correlation=C).x) < 7e-4


def test_a_real_ecg_against_spgl1():
    A, x, C = in_basis(pywt.data.ecg().astype(float), 330, "db4", 5)
    peer = distortion(x, spgl1.spg_bp(A, A @ x, iter_lim=2000)[0])
    assert distortion(x, gapjax.solve(A, A @ x).x) < peer
    assert distortion(x, gapjax.solve(A, A @ x, correlation=C).x) < peer / 2


def test_groups_find_where_the_atoms_crowd():
    A, rng = planted.standard(0, 1)[0], np.random.default_rng(0)
    labels = np.where(np.arange(500) < 170, "busy", "quiet")
    x = rng.standard_normal(500) * (rng.random(500) < np.where(labels == "busy", 1, 0.05))
    assert distortion(x, gapjax.solve(A, A @ x, groups=labels).x) < 1e-8
    assert distortion(x, gapjax.solve(A, A @ x).x) > 1e-3


def test_a_traced_correlation_is_used_and_checked():
    A = planted.gaussian_matrix(np.random.default_rng(0), 24, 96)
    x, C = np.sin(np.arange(96) / 12), planted.exponential(96, 0.99)
    solve = jax.jit(lambda C: gapjax.solve(A, A @ x, correlation=C, escalate=False))
    assert distortion(x, solve(C).x) < 0.02
    assert solve(C - np.eye(96)).status == solve(np.triu(C)).status == Status.INVALID_INPUT


@pytest.mark.parametrize("seed", range(4))
def test_many_small_groups_keep_the_noise_and_the_error_bars(seed):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(50), rng.integers(2, 12, 50))
    A = planted.gaussian_matrix(rng, 120, labels.size)
    x = rng.standard_normal(labels.size) * (rng.permutation(50) < 7)[labels]
    found = gapjax.solve(A, A @ x + 0.03 * rng.standard_normal(120), groups=labels)
    assert 0.02 < found.noise_std < 0.045
    assert np.sum((found.x - x) ** 2) < 3 * np.sum(found.std**2)
