"""Signals that share a support."""

import jax
import numpy as np
import planted
import pytest
from planted import distortion
from scipy.sparse.linalg import aslinearoperator

from gapjax import solve, solve_joint, solve_many


def shared(count, k, complex_=False, seed=0):
    rng = np.random.default_rng(seed)
    A, x = planted.gaussian_matrix(rng, 60, 120, complex_), np.zeros((count, 120))
    x[:, rng.choice(120, k, replace=False)] = rng.standard_normal((count, k))
    return A, x


def noisy(y, share=0.1):
    return y + share * y.std() * np.random.default_rng(1).standard_normal(y.shape)


@pytest.mark.parametrize(("count", "k"), [(1, 20), (4, 44), (8, 50), (70, 50)])
def test_more_signals_allow_more_atoms(count, k):
    A, x = shared(count, k)
    found = solve_joint(A, x @ A.T)
    assert found.verified and distortion(x, found.x) < 1e-9 and found.std.shape == x.shape
    assert np.array_equal(found.support, x[0] != 0) and found.detector.shape == (120,)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("difference", [0, 0.03])
def test_equal_and_correlated_signals_do_no_worse_than_one(positive, difference):
    for seed in range(3):
        A, x = shared(6, 34 if positive else 28, seed=seed)
        x = x[0] + difference * x
        x = abs(x) if positive else x
        assert distortion(x, solve_joint(A, x @ A.T, positive=positive).x) < 1e-9
    A, x = shared(6, 12)
    x = abs(x[0] + difference * x)
    y = noisy(x @ A.T)
    y = y if difference else y[[0] * 6]  # equal signals have equal noise, too
    alone = solve(A, y[0], positive=positive)
    assert distortion(x, solve_joint(A, y, positive=positive).x) < 1.5 * distortion(x[0], alone.x)


def test_with_noise_sharing_helps_and_the_level_is_learned():
    A, x = shared(6, 20)
    y = noisy(x @ A.T)
    found = solve_joint(A, y)
    assert distortion(x, found.x) < 0.7 * distortion(x, solve_many(A, y).x)
    assert found.noise_std == pytest.approx(0.1 * y.std(), rel=0.15)
    assert 0.5 < np.sum((found.x - x) ** 2) / np.sum(found.std**2) < 2


@pytest.mark.parametrize(
    "extra",
    [
        "complex",
        "real",
        "positive",
        "weights",
        "block_size",
        "groups",
        "operator",
        "silent",
        "units",
    ],
)
def test_it_combines_with_all_else(extra):
    A, x = shared(3, 30, extra in ("complex", "real"))
    values = {"real": True, "positive": True, "block_size": 2, "groups": np.arange(120) // 40}
    values["weights"] = np.arange(60) % 10
    x = {
        "complex": x + 1j * x[::-1] ** 2,
        "positive": abs(x),
        "block_size": x[:, ::2].repeat(2, 1) * np.linspace(1, 3, 120),
        "silent": x * [[0], [1], [1]],
        "units": x * [[1e20], [1e18], [1e17]],
    }.get(extra, x)
    y = np.where((values["weights"] == 0) & (extra == "weights"), np.nan, x @ A.T)
    options = {extra: values[extra]} if extra in values else {}
    found = solve_joint(aslinearoperator(A) if extra == "operator" else A, y, **options)
    assert found.verified and distortion(x, np.asarray(found.x, x.dtype)) < 1e-9


def test_directions_of_arrival_from_coherent_sources():
    rng = np.random.default_rng(0)
    A = np.exp(1j * np.pi * np.outer(np.arange(12), np.sin(np.radians(np.arange(-60, 61)))))
    sources = np.exp(2j * np.pi * rng.random((10, 2)))[:, [0, 0, 1]]
    y = sources @ A[:, [50, 58, 90]].T + rng.standard_normal((10, 12, 2)) @ [0.1, 0.1j]
    found = solve_joint(A, y)
    np.testing.assert_allclose(np.flatnonzero(found.support), [50, 58, 90], atol=1)


def test_under_jit_and_grad():
    A, x = shared(3, 30)

    def loss(y):
        found = solve_joint(A, y, escalate=False)
        return (found.x * x).sum(), found

    slopes, found = jax.jit(jax.grad(loss, has_aux=True))(x @ A.T)
    assert found.verified and distortion(x, found.x) < 1e-9
    on = x[0] != 0
    np.testing.assert_allclose(slopes, x[:, on] @ np.linalg.pinv(A[:, on]), atol=2e-3)


def test_bad_input_is_named():
    A, x = shared(3, 5)
    y = x @ A.T
    assert not solve_joint(A, 0 * y).x.any()
    for readings, options, message in [
        (y.T, {}, "try Y.T"),
        (y[0], {}, "use gapjax.solve"),
        (y + np.nan, {}, "Y must be finite"),
        (y, {"weights": np.ones_like(y)}, "one weight for each row"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve_joint(A, readings, **options)


@pytest.mark.parametrize(("complex_", "noise_std"), [(True, 0.1), (False, None)])
def test_many_snapshots_show_more_atoms_than_there_are_readings(complex_, noise_std):
    rng = np.random.default_rng(0)
    A, on = planted.gaussian_matrix(rng, 24, 150, complex_), rng.permutation(150) < 30
    x = planted.gaussian_matrix(rng, 120, 150, complex_) * rng.uniform(10, 20, 150) * on
    found = solve_joint(A, x @ A.T + 0.1 * rng.standard_normal((120, 24)), noise_std=noise_std)
    assert found.converged and np.array_equal(found.support, on)
    assert 0.7 < np.sum(abs(found.x - x) ** 2) / np.sum(found.std**2) < 1.4


@pytest.mark.parametrize(("count", "sources", "k"), [(40, 12, 34), (80, 4, 20), (60, 1, 10)])
def test_snapshots_that_mix_a_few_sources_are_denoised_as_such(count, sources, k):
    A, x = shared(sources, k)
    x = np.random.default_rng(2).standard_normal((count, sources)) @ x
    Y, on = noisy(x @ A.T), x[0] != 0
    least_squares = np.linalg.lstsq(A[:, on], Y.T)[0].T
    assert distortion(x, solve_joint(A, Y).x) < distortion(x[:, on], least_squares) / 2


def test_as_many_snapshots_as_readings_in_noise():
    A, x = shared(60, 12)
    found = solve_joint(A, noisy(x @ A.T))
    assert np.array_equal(found.support, x[0] != 0) and distortion(x, found.x) < 0.005
