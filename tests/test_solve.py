"""`solve` on unstructured problems with a planted answer."""

import jax
import numpy as np
import planted
import pytest
from planted import distortion
from sklearn.linear_model import LassoCV

import gapjax
from experiments import families
from gapjax import Status
from gapjax.inference import driver


def draw(seed, k, **kind):
    return families.sparse(np.random.default_rng(seed), k, **kind)


def successes(cases, **options):
    return sum(distortion(c.x, gapjax.solve(c.A, c.y, **options).x) < 1e-3 for c in cases)


@pytest.mark.parametrize(("dtype", "floor"), [("float32", 1e-10), ("float64", 1e-20)])
@pytest.mark.parametrize("k", [1, 90, 130])
def test_standard_problems_are_exact_and_verified(k, dtype, floor):
    for seed in range(3):
        A, x, y = planted.standard(seed, k)
        with jax.enable_x64(dtype == "float64"):
            found = jax.device_get(gapjax.solve(A, y))
        assert found.x.dtype == dtype
        assert distortion(x, found.x) < floor
        assert found.verified and found.converged and found.noise_std == 0
        np.testing.assert_array_equal(np.asarray(found.x) != 0, x != 0)
        np.testing.assert_array_equal(found.support, x != 0)


@pytest.mark.parametrize("options", [{}, {"positive": True}, {"block_size": 5}], ids=str)
def test_twice_the_digits_take_about_twice_the_steps(options):
    A, x, _, _ = planted.blocks(0, 14, size=5)
    steps = []
    for double in (False, True):
        with jax.enable_x64(double):
            found = gapjax.solve(A, A @ abs(x), **options)
        assert found.verified
        steps.append(int(found.iterations))
    assert steps[1] < 3.5 * steps[0]


def test_most_problems_are_solved_where_every_peer_fails():
    assert successes([draw(seed, 146) for seed in range(10)]) >= 7


def test_signs_are_learned():
    assert successes([draw(seed, 108, values="±1") for seed in range(10)]) >= 7


@pytest.mark.parametrize(
    ("k", "kind"),
    [
        (130, {"family": "partial DCT"}),
        (130, {"family": "0/1"}),
        (130, {"family": "sparse binary"}),
        (115, {"family": "AR(1) columns"}),
        (120, {"family": "condition 1e4"}),
        (130, {"family": "unequal norms"}),
        (130, {"values": "positive"}),
        (150, {"values": "three decades"}),
        (150, {"family": "complex Gaussian"}),
        (150, {"family": "partial Fourier"}),
        (15, {"family": "cosine dictionary", "shape": (100, 400)}),
        (17, {"family": "deconvolution", "shape": (100, 200)}),
        (7, {"shape": (20, 40)}),
        (100, {"shape": (120, 100)}),
    ],
    ids=str,
)
def test_other_matrices_and_values(k, kind):
    assert successes([draw(seed, k, **kind) for seed in range(4)]) == 4


def test_without_escalation_a_coherent_matrix_fails_and_says_so():
    cases = [draw(seed, 17, family="deconvolution", shape=(100, 200)) for seed in range(4)]
    found = [gapjax.solve(case.A, case.y, escalate=False) for case in cases]
    wrong = [f for c, f in zip(cases, found, strict=True) if distortion(c.x, f.x) > 1e-3]
    assert wrong
    assert not any(f.verified for f in wrong)


@pytest.mark.parametrize(("k", "allowed_db"), [(15, 2), (90, 4)])
def test_noise_is_learned_and_the_estimate_is_near_that_of_the_known_support(k, allowed_db):
    ours = bound = 0
    for seed in range(6):
        A, y, x, noise_std = draw(seed, k, snr_db=30)
        found, atoms = gapjax.solve(A, y), A[:, x != 0]
        assert found.converged and not found.verified
        assert found.noise_std == pytest.approx(noise_std, rel=0.2)
        assert found.residual_norm == pytest.approx(np.linalg.norm(y - A @ found.x), rel=1e-3)
        ours += distortion(x, found.x)
        bound += distortion(x[x != 0], np.linalg.lstsq(atoms, y)[0])
    assert 10 * np.log10(ours / bound) < allowed_db


def test_given_noise_is_used_and_reported():
    A, y, x, noise_std = draw(0, 15, snr_db=20)
    right, wrong = (gapjax.solve(A, y, noise_std=level) for level in (noise_std, 8 * noise_std))
    assert right.noise_std == pytest.approx(noise_std)
    assert distortion(x, right.x) < 3e-3 < distortion(x, wrong.x)


@pytest.mark.filterwarnings("ignore:Objective did not converge")
def test_heavy_noise_against_a_cross_validated_lasso():
    cases = [draw(seed, 15, snr_db=5) for seed in range(3)]
    ours = sum(distortion(c.x, gapjax.solve(c.A, c.y).x) for c in cases)
    lasso = LassoCV(fit_intercept=False, cv=3, eps=0.05)
    assert ours < sum(distortion(c.x, lasso.fit(c.A, c.y).coef_) for c in cases)


def test_complex_noise():
    A, x, y = planted.standard(0, 40, complex_=True)
    noise = np.random.default_rng(1).standard_normal((250, 2)) @ [1, 1j] * 0.02 / 2**0.5
    found = gapjax.solve(A, y + noise)
    bound = distortion(x[x != 0], np.linalg.lstsq(A[:, x != 0], y + noise)[0])
    assert distortion(x, found.x) < 1.5 * bound
    assert found.noise_std == pytest.approx(0.02, rel=0.15)


def test_a_wrong_answer_is_finite_and_never_verified():
    for k in (180, 210, 240, 500):
        A, x, y = planted.standard(k, k)
        found = gapjax.solve(A, y)
        assert 1e-3 < distortion(x, found.x) < 1
        assert not found.verified
        assert "NOT verified" in str(found) and "more measurements" in found.message


def test_pure_noise_is_not_verified():
    A, y = planted.standard(0, 1)[0], np.random.default_rng(5).standard_normal(250)
    found = gapjax.solve(A, y)
    assert np.isfinite(found.x).all() and not found.verified


def test_an_easy_problem_reaches_only_the_first_engine(monkeypatch):
    reached, advance = [], driver._compiled_advance
    monkeypatch.setattr(driver, "_compiled_advance", lambda *a: reached.append(a[2]) or advance(*a))
    A, _, y = jax.device_put(planted.standard(0, 90))
    gapjax.solve(A, y)
    assert reached == [0]
    gapjax.solve(A, y + 0.01 * np.cos(np.arange(250) ** 2))
    assert reached == [0, 0]
    gapjax.solve(A, A @ planted.standard(0, 160)[1].astype(np.float32))
    assert reached[:4] == [0, 0, 0, 1]


def test_under_jit_and_vmap_each_lane_gets_its_own_outcome():
    cases = [draw(0, 90), draw(1, 130, family="0/1"), draw(2, 15, snr_db=30), draw(3, 5)]
    A, Y = np.stack([c.A for c in cases]), np.stack([c.y for c in cases])
    Y[3, 7] = np.inf
    with jax.numpy_rank_promotion("raise"):
        found = jax.jit(jax.vmap(gapjax.solve))(A, Y)
    np.testing.assert_array_equal(found.status, [0, 0, 0, Status.INVALID_INPUT])
    np.testing.assert_array_equal(found.verified, [True, True, False, False])
    for lane in range(3):
        assert distortion(gapjax.solve(A[lane], Y[lane]).x, found.x[lane]) < 1e-6
