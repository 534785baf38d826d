"""`prior=`, `values=` and `sparse=True` against planted signals and least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from planted import distortion
from scipy.sparse.linalg import aslinearoperator

import gapjax
from gapjax import Status, noise
from gapjax.inference import plan
from gapjax.solvers import batch


def sparse_problem(seed, m=60, n=120, k=6, level=0.3):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((m, n)), rng.uniform(1, 2, n) * (rng.permutation(n) < k)
    return A, x, A @ x + level * rng.standard_normal(m)


def symbols(seed, values, m, n, level, chances=None):
    rng = np.random.default_rng(seed)
    x = rng.choice(values, n, p=chances)
    A, hiss = rng.standard_normal((2, m, n)), rng.standard_normal((2, m))
    A, hiss = (a[0] + 1j * a[1] if np.iscomplexobj(x) else a[0] for a in (A, hiss))
    return A, x, A @ x + level * hiss


@pytest.mark.parametrize("seed", range(3))
def test_a_prior_recovers_more_atoms_than_the_readings_alone_could(seed):
    rng = np.random.default_rng(seed)
    prior = np.where(rng.permutation(240) < 50, 0.95, 0.03)
    A, x = rng.standard_normal((80, 240)), rng.standard_normal(240) * (rng.random(240) < prior)
    found = gapjax.solve(A, A @ x, prior=prior)
    assert found.verified and distortion(x, found.x) < 1e-10


@pytest.mark.parametrize("prior", ["wrong", "zeros", "ones"])
def test_the_data_overrule_a_bad_prior(prior):
    A, x, y = sparse_problem(0, k=10)
    prior = {"wrong": np.roll(x != 0, 1), "zeros": np.zeros(120), "ones": np.ones(120)}[prior]
    found = gapjax.solve(A, y, prior=prior)
    assert found.converged and np.array_equal(found.support, x != 0)


@pytest.mark.parametrize("favourite", [0, 1])
def test_a_prior_decides_between_copies(favourite):
    A, _, _ = sparse_problem(0, 30, 40)
    A[:, 1] = A[:, 0]
    y = 2 * A[:, 0] + A[:, 7] + 0.1 * np.random.default_rng(1).standard_normal(30)
    found = gapjax.solve(A, y, prior=np.where(np.arange(40) == favourite, 0.9, 0.02))
    assert found.detector[favourite] > 0.9 and found.detector[1 - favourite] < 0.15


@pytest.mark.parametrize("positive", [False, True])
def test_a_prior_helps_a_deconvolution_by_products(monkeypatch, positive):
    monkeypatch.setattr(plan, "SMALL_OPERATOR", 0)
    rng = np.random.default_rng(0)
    A = scipy.linalg.convolution_matrix(np.exp(-0.5 * (np.arange(-9, 10) / 3) ** 2), 150)
    x = 1.0 * (np.arange(150) % 19 == 5)
    y = A @ x + 0.2 * rng.standard_normal(len(A))
    told, alone = (
        gapjax.solve(aslinearoperator(A), y, prior=prior, positive=positive) for prior in (x, None)
    )
    assert distortion(x, told.x) < distortion(x, alone.x) / 3


@pytest.mark.parametrize(
    ("values", "shape", "chances"),
    [
        ((-1, 1), (70, 100), None),
        ((0, 0.1), (50, 100), (0.7, 0.3)),
        ((1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j), (24, 24), None),
        ((-3, -1, 1, 3), (60, 60), None),
    ],
)
def test_symbols(values, shape, chances):
    A, x, y = symbols(0, values, *shape, 0, chances)
    exact = gapjax.solve(A, y, values=values)
    assert exact.verified
    np.testing.assert_array_equal(exact.x, x.astype(exact.x.dtype))
    level = 0.3 * abs(values[1] - values[0])
    noisy = gapjax.solve(
        A, symbols(0, values, *shape, level, chances)[2], values=values, sparse=True
    )
    assert noisy.converged and not noisy.verified
    np.testing.assert_array_equal(noisy.x, exact.x)


def test_unsure_symbols_have_true_error_bars():
    errors, variances = 0, 0
    for seed in range(6):
        A, x, y = symbols(seed, (-1.0, 1.0), 100, 100, 6)
        found = gapjax.solve(A, y, values=(-1, 1))
        errors, variances = errors + np.sum((found.x - x) ** 2), variances + np.sum(found.std**2)
    assert 0.6 < errors / variances < 1.6


def test_the_wrong_values_are_a_poor_fit():
    A, _, y = symbols(0, (-2.5, 2.5), 90, 60, 0.1)
    assert gapjax.solve(A, y, values=(-1, 1)).status == Status.POOR_FIT
    assert not gapjax.solve(A, 0 * y, values=(-1, 1)).converged


def test_symbols_of_a_few_users_in_several_slots():
    rng = np.random.default_rng(0)
    A, X = rng.standard_normal((30, 90)), rng.choice([-1, 1], (6, 90)) * (np.arange(90) < 20)
    found = gapjax.solve_joint(A, X @ A.T + 0.2 * rng.standard_normal((6, 30)), values=(-1, 0, 1))
    np.testing.assert_allclose(found.x, X, atol=0.01)
    np.testing.assert_array_equal(found.support, X.any(0))


@pytest.mark.parametrize(
    "options",
    [
        {"background": "constant"},
        {"background": "smooth"},
        {"noise": noise.outliers()},
        {"noise": noise.coloured()},
        {"noise": noise.clipped(-15, 15)},
        {"groups": np.arange(50) // 10},
        {"prior": np.full(50, 0.6)},
    ],
    ids=lambda options: str(*options),
)
def test_values_beside_other_options(options):
    A, x, y = symbols(0, (-1.0, 0.0, 1.0), 60, 50, 0.3)
    y = np.clip(y + 4 * ("background" in options), -15, 15 + 99 * ("background" in options))
    found = gapjax.solve(A, y, values=(-1, 0, 1), sparse=True, **options)
    assert found.converged
    np.testing.assert_array_equal(found.x, x)


def test_sparse_is_weighted_least_squares_on_the_support_and_the_background():
    A, x, y = sparse_problem(0)
    weights, on = np.linspace(0.5, 2, 60), x != 0
    found = gapjax.solve(A, y + 3, sparse=True, weights=weights, background="constant")
    columns = np.column_stack([A[:, on], np.ones(60)]) * weights[:, None] ** 0.5
    expected, misfit = np.linalg.lstsq(columns, (y + 3) * weights**0.5)[:2]
    np.testing.assert_array_equal(found.x != 0, on)
    np.testing.assert_allclose(np.r_[found.x[on], found.background[0]], expected, rtol=1e-5)
    assert found.residual_norm == pytest.approx(misfit[0] ** 0.5, rel=1e-5)


def test_sparse_and_positive_is_non_negative_least_squares():
    A = np.exp(-0.5 * (np.subtract.outer(2 * np.arange(30), np.arange(60)) / 4) ** 2)
    y = A[:, [10, 30, 34]].sum(1) + 0.02 * np.random.default_rng(0).standard_normal(30)
    found = gapjax.solve(A, y, sparse=True, positive=True)
    on = np.asarray(found.support)
    np.testing.assert_allclose(found.x[on], scipy.optimize.nnls(A[:, on], y)[0], rtol=1e-4)
    assert found.converged and not found.x[~on].any()


@pytest.mark.parametrize("model", [noise.outliers(), noise.coloured()], ids=["outliers", "colour"])
def test_sparse_under_a_noise_model(model):
    A, x, y = sparse_problem(0)
    found = gapjax.solve(A, y, sparse=True, noise=model)
    assert np.array_equal(found.x != 0, x != 0) and distortion(x, found.x) < 0.01


def test_sparse_says_when_x_is_not(monkeypatch):
    monkeypatch.setattr(plan, "SMALL_OPERATOR", 0)
    monkeypatch.setattr(plan, "LARGEST_EXCHANGE", 0)
    rng, A = np.random.default_rng(0), scipy.linalg.convolution_matrix(np.hanning(7), 200)
    A, y = aslinearoperator(A), A @ rng.standard_normal(200) + 0.1 * rng.standard_normal(206)
    assert gapjax.solve(A, y).converged
    assert gapjax.solve(A, y, sparse=True).status == Status.POOR_FIT


def test_under_the_transforms_and_in_a_batch(monkeypatch):
    A, x, y = sparse_problem(0)
    priors = np.stack([0.9 * (x != 0) + 0.05, np.full(120, 0.1), np.full(120, 2)])

    def first(y, prior):
        found = gapjax.solve(A, y, prior=prior, sparse=True, escalate=False)
        return found.x.sum(), found

    mapped = jax.jit(jax.vmap(jax.grad(first, has_aux=True), (None, 0)))
    slopes, found = mapped(jnp.asarray(y), priors)
    assert found.status.tolist() == [0, 0, Status.INVALID_INPUT]
    inverse = np.linalg.pinv(A[:, x != 0])
    np.testing.assert_allclose(slopes[:2], [inverse.sum(0)] * 2, atol=1e-4)
    monkeypatch.setattr(batch, "AT_ONCE", 0)
    many = gapjax.solve_many(A, [y, y], prior=priors[:2], sparse=True, escalate=False)
    np.testing.assert_allclose(many.x, found.x[:2], atol=1e-4)
    np.testing.assert_allclose(many.x[0, x != 0], inverse @ y, atol=1e-4)


def test_traced_values():
    A, x, y = symbols(0, (-1.0, 1.0), 30, 30, 0.2)
    solve = jax.jit(lambda values: gapjax.solve(A, y, values=values, escalate=False))
    np.testing.assert_allclose(solve(jnp.array([-1.0, 1.0])).x, x, atol=1e-3)
    assert solve(jnp.ones(2)).status == Status.INVALID_INPUT
    jax.eval_shape(jax.grad(lambda y: gapjax.solve(A, y, values=(-1, 1)).x.sum()), jnp.asarray(y))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": np.full(8, 1.5)}, r"prior\[0\] is 1.5"),
        ({"prior": np.full(8, np.nan)}, "prior must be finite"),
        ({"prior": np.zeros(7)}, "each of the 8 columns"),
        ({"prior": np.zeros(8), "block_size": 2}, "block_size and prior"),
        ({"prior": np.zeros(8), "values": (1, 2)}, "must include 0"),
        ({"values": ()}, "is empty"),
        ({"values": 1}, "from 2 to"),
        ({"values": (1, 0, 1.0)}, "1 is repeated"),
        ({"values": (-1, 1), "positive": True}, "positive=True forbids"),
        ({"values": (1j, 1), "real": True}, "real=True forbids"),
        ({"values": (0, 1), "block_size": 2}, "does not combine"),
        ({"values": (0, 1), "noise": noise.signs()}, "signs"),
    ],
)
def test_bad_knowledge_names_its_cause(options, words):
    for solve, y in ((gapjax.solve, np.ones(4)), (gapjax.solve_many, np.ones((2, 4)))):
        with pytest.raises(ValueError, match=words):
            solve(np.ones((4, 8)), y, **options)
