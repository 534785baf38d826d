"""The baselines are real rivals: they match other implementations and their known limits."""

import jax
import numpy as np
import pytest
import spgl1
from planted import blocks, distortion, standard
from scipy.optimize import linprog
from sklearn.linear_model import orthogonal_mp

from gapjax import Status, baselines

SOLVERS = {
    "sl0": baselines.sl0,
    "basis_pursuit": baselines.basis_pursuit,
    "laplace_bcs": baselines.laplace_bcs,
    "iht": lambda A, y: baselines.iht(A, y, 8),
    "omp": lambda A, y: baselines.omp(A, y, 8),
    "bsbl": lambda A, y: baselines.bsbl(A, y, 4),
}


def errors(solver, k, count):
    problems = (standard(seed, k) for seed in range(count))
    return np.array([distortion(x, solver(A, y).x) for A, x, y in problems])


def noisy(seed, k, noise_std):
    A, x, y = standard(seed, k)
    return A, x, y + noise_std * np.random.default_rng([seed, 1]).standard_normal(y.size)


@pytest.mark.parametrize("k", [5, 16, 30])
def test_basis_pursuit_agrees_with_highs(x64, k):
    A, _, y = standard(k, k, 40, 80)
    A = A * np.random.default_rng(0).uniform(0.5, 2, 80)
    parts = linprog(np.ones(160), A_eq=np.hstack([A, -A]), b_eq=y, method="highs").x
    solution = baselines.basis_pursuit(A, y)
    assert solution.converged
    np.testing.assert_allclose(solution.x, parts[:80] - parts[80:], atol=1e-6)


def test_basis_pursuit_with_noise_agrees_with_spgl1():
    A, _, y = noisy(0, 40, 0.02)
    theirs = spgl1.spg_bpdn(A, y, 0.02 * 250**0.5, opt_tol=1e-8, iter_lim=5000)[0]
    assert distortion(theirs, baselines.basis_pursuit(A, y, noise_std=0.02).x) < 1e-7


def test_basis_pursuit_turns_at_the_donoho_tanner_limit():
    easier, harder = (np.mean(errors(baselines.basis_pursuit, k, 25) < 1e-8) for k in (92, 100))
    assert easier > 0.5 > harder


@pytest.mark.parametrize("k", [5, 16, 30])
def test_omp_agrees_with_scikit_learn(x64, k):
    A, _, y = standard(k, k, 40, 80)
    y = y + 0.01 * np.cos(np.arange(40))
    theirs = orthogonal_mp(A, y, n_nonzero_coefs=k)
    np.testing.assert_allclose(baselines.omp(A, y, k).x, theirs, atol=1e-10)


def test_patient_sl0_passes_133_where_the_quick_one_fails():
    assert np.mean(errors(baselines.sl0, 133, 30) < 1e-3) >= 0.5
    assert np.all(errors(lambda A, y: baselines.sl0(A, y, decay=0.5, inner_steps=3), 133, 5) > 1e-3)


def test_iht_keeps_k_atoms_and_is_exact_at_60():
    assert errors(lambda A, y: baselines.iht(A, y, 60), 60, 10).max() < 1e-8
    A, _, y = standard(0, 60)
    assert np.count_nonzero(baselines.iht(A, y, 25).x) == 25


def test_laplace_bcs_survives_the_removal_of_atoms_in_float32():
    found = errors(baselines.laplace_bcs, 100, 12)
    assert np.mean(found < 1e-3) >= 0.75
    assert found.max() < 1


def test_bsbl_is_exact_at_20_blocks():
    for seed in range(5):
        A, x, y, _ = blocks(seed, 20)
        assert distortion(x, baselines.bsbl(A, y, 10).x) < 1e-8


@pytest.mark.parametrize("name", ["sl0", "laplace_bcs"])
def test_the_error_follows_the_stated_noise(name):
    for noise_std in (0.002, 0.02):
        A, x, y = noisy(0, 40, noise_std)
        solution = SOLVERS[name](A, y, noise_std=noise_std)
        assert np.sum((x - solution.x) ** 2) < 8 * 40 * noise_std**2
        assert solution.noise_std == pytest.approx(noise_std)
        assert not solution.verified


@pytest.mark.parametrize("name", SOLVERS)
def test_vmap_gives_each_lane_its_own_answer_and_status(name):
    A, x, y, _ = blocks(0, 2, 40, 80, size=4, alpha=0.5)
    solution = jax.jit(jax.vmap(SOLVERS[name], (None, 0)))(A, np.stack([y, y * np.nan, -1e3 * y]))
    assert solution.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT, Status.CONVERGED]
    assert solution.verified.tolist() == [True, False, True]
    assert distortion(x, solution.x[0]) < 1e-8
    assert distortion(-1e3 * x, solution.x[2]) < 1e-8


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (baselines.omp, {"k": 4}, "k"),
        (baselines.iht, {"k": -1}, "k"),
        (baselines.sl0, {"decay": 1.0}, "decay"),
        (baselines.sl0, {"decay": 0}, "decay"),
        (baselines.basis_pursuit, {"noise_std": -1}, "noise_std"),
        (baselines.laplace_bcs, {"max_iterations": 0}, "max_iterations"),
        (baselines.bsbl, {"block_size": 6}, "block_size"),
    ],
)
def test_bad_options_are_named(solver, options, message):
    with pytest.raises(ValueError, match=rf"^{message}\b"):
        solver(np.ones((3, 5)), np.ones(3), **options)
