"""GapRegressor."""

import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pandas as pd
import planted
import pytest
import scipy.sparse
from sklearn.datasets import load_diabetes, load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gapjax.core import devices
from gapjax.sklearn import GapRegressor

pytestmark = pytest.mark.filterwarnings("error:poor fit")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((200, 12)) + RNG.uniform(-5, 5, 12)
COEF = np.array([0, 3, 0, 0, -2, 0, 0, 0, 1, 0, 0, 0.0])
Y = X @ COEF + 7 + 0.1 * RNG.standard_normal(200)


@parametrize_with_checks([GapRegressor()])
def test_check_estimator(estimator, check):
    check(estimator)


def test_more_features_than_samples():
    A, x, y = planted.standard(0, 4, 33, 64)
    model = GapRegressor().fit(A, y + 7)
    assert model.verified_ and np.array_equal(model.support_, x != 0)
    assert planted.distortion(x, model.coef_) < 1e-20 and model.intercept_ == pytest.approx(7)
    fresh = np.random.default_rng(1).standard_normal((5, 64))
    np.testing.assert_allclose(model.predict(fresh), fresh @ x + 7)
    assert not jax.config.jax_enable_x64


def test_more_samples_than_features():
    model, used = GapRegressor().fit(X, Y), COEF != 0
    oracle = LinearRegression().fit(X[:, used], Y)
    assert np.array_equal(model.support_, used) and not model.verified_
    np.testing.assert_allclose(model.coef_[used], oracle.coef_, atol=2e-3)
    assert np.abs(model.coef_[~used]).max() < 2e-3
    assert model.intercept_ == pytest.approx(oracle.intercept_, abs=0.01)
    assert model.noise_std_ == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("keep", [None, [0]])
@pytest.mark.parametrize("samples", [25, 200])
def test_sparse_coefficients_are_those_of_least_squares(samples, keep):
    model = GapRegressor(sparse=True, keep=keep).fit(X[:samples], Y[:samples])
    used = np.flatnonzero(model.coef_)
    assert used.tolist() == [*(keep or []), 1, 4, 8]
    oracle = LinearRegression().fit(X[:samples, used], Y[:samples])
    np.testing.assert_allclose(model.predict(X), oracle.predict(X[:, used]), atol=0.01)


def test_without_an_intercept_a_constant_is_a_feature():
    model = GapRegressor(fit_intercept=False).fit(np.column_stack([X, np.ones(200)]), X @ COEF + 7)
    assert model.intercept_ == 0
    np.testing.assert_allclose(model.coef_, [*COEF, 7], atol=1e-9)


@pytest.mark.parametrize("features", [1, 2, 12])
def test_an_exact_model_that_uses_every_feature(features):
    coef = np.arange(1.0, features + 1)
    model = GapRegressor().fit(X[:, :features], X[:, :features] @ coef + 7)
    assert model.verified_ and model.noise_std_ == 0
    np.testing.assert_allclose([*model.coef_, model.intercept_], [*coef, 7], rtol=1e-10)


def test_units_and_offsets_change_no_prediction():
    moved = (X + 1e4) * 10.0 ** np.arange(-6, 6)
    found = GapRegressor().fit(moved, 1e9 * Y).predict(moved)
    np.testing.assert_allclose(found / 1e9, GapRegressor().fit(X, Y).predict(X), atol=1e-5)


def test_constant_features_and_targets():
    assert GapRegressor().fit(np.column_stack([X, np.full(200, 0.1)]), Y).coef_[-1] == 0
    flat = GapRegressor().fit(X, np.full(200, 0.1))
    assert not flat.coef_.any() and flat.intercept_ == 0.1


@pytest.mark.parametrize("difference", [0, 1e-4, 1e-2, 1e-1])
def test_duplicated_features(difference):
    twins = X[:, COEF != 0] + difference * np.random.default_rng(1).standard_normal((200, 3))
    both = np.column_stack([X, twins])
    assert np.std(GapRegressor().fit(both, Y).predict(both) - Y) < 0.11


@pytest.mark.parametrize("seed", range(8))
def test_duplicated_features_without_noise(seed):
    twice = np.tile(np.random.default_rng(seed).standard_normal((160, 3)), 2)
    y = twice[:, 0] + 2 * twice[:, 1]
    np.testing.assert_allclose(GapRegressor().fit(twice, y).predict(twice), y, atol=1e-9)


@pytest.mark.parametrize("degree", [3, 5, 7, 9])
def test_nearly_collinear_powers_fit_as_well_as_least_squares(degree):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 10, 200)
    powers, y = t[:, None] ** np.arange(1, degree + 1), np.sin(t) + 0.05 * rng.standard_normal(200)
    least = np.std(np.polynomial.Polynomial.fit(t, y, degree)(t) - y)
    model = GapRegressor().fit(powers, y)
    assert np.std(model.predict(powers) - y) < 1.05 * least
    assert model.noise_std_ == pytest.approx(least, rel=0.05)


def test_near_copies_share_a_credible_set_by_name():
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    frame["e again"] = frame["e"] + 1e-4 * np.random.default_rng(1).standard_normal(200)
    sets = GapRegressor().fit(frame, Y).credible_sets_
    assert [list(names) for names in sets] == [["b"], ["e", "e again"], ["i"]]
    both = GapRegressor().fit(frame.to_numpy(), np.column_stack([Y, X[:, 0]])).credible_sets_
    assert [[list(s) for s in sets] for sets in both] == [[[1], [4, 12], [8]], [[0]]]


def test_frames_sparse_matrices_and_several_targets():
    clean = GapRegressor().fit(X, Y)
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    named = GapRegressor().fit(frame, pd.Series(Y))
    assert list(named.feature_names_in_[named.support_]) == ["b", "e", "i"]
    both = GapRegressor().fit(scipy.sparse.csr_array(X), np.column_stack([Y, -2 * Y]))
    np.testing.assert_allclose(both.coef_, [clean.coef_, -2 * clean.coef_], atol=1e-6)
    np.testing.assert_allclose(both.intercept_, clean.intercept_ * np.array([1, -2]), atol=1e-6)


@pytest.mark.parametrize("load", [load_diabetes, load_wine, load_iris])
def test_real_data_is_predicted_about_as_well_as_by_least_squares_or_the_lasso(load):
    features, target = load(return_X_y=True)
    if load is not load_diabetes:  # their targets are classes, so predict the first measurement
        features, target = features[:, 1:], features[:, 0]
    order = np.random.default_rng(0).permutation(len(target))
    models = GapRegressor(), LinearRegression(), make_pipeline(StandardScaler(), LassoCV())
    ours, *peers = (cross_val_score(m, features[order], target[order]).mean() for m in models)
    assert ours > max(peers) - 0.02


def test_a_grid_search_over_a_pipeline():
    y = 2 * X[:, 0] * X[:, 1] - X[:, 2] + 0.1 * np.random.default_rng(1).standard_normal(200)
    pipeline = make_pipeline(PolynomialFeatures(include_bias=False), GapRegressor())
    grid = {"polynomialfeatures__degree": [1, 2], "gapregressor__fit_intercept": [True, False]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X[:, :4], y)
    terms, model = search.best_estimator_[0], search.best_estimator_[1]
    assert list(terms.get_feature_names_out()[model.support_]) == ["x2", "x0 x1"]
    assert search.best_score_ > 0.999


def test_weights_are_inverse_variances_in_any_units():
    rng = np.random.default_rng(2)
    noise = np.where(np.arange(200) % 2, 0.01, 3)
    y = X @ COEF + 7 + noise * rng.standard_normal(200)
    oracle = LinearRegression().fit(X[:, COEF != 0], y, noise**-2)
    for scale in (1, 1e-9):
        model = GapRegressor().fit(X, y, scale * noise**-2)
        assert np.array_equal(model.support_, COEF != 0)
        np.testing.assert_allclose(model.coef_[COEF != 0], oracle.coef_, atol=5e-4)
        assert model.noise_std_ == pytest.approx(scale**0.5, rel=0.2)
    with pytest.raises(ValueError, match="sample_weight must be at least 0"):
        GapRegressor().fit(X, y, -noise)


def test_copies_of_samples_are_no_proof_that_there_is_no_noise():
    A, x, y = planted.standard(0, 3, 40, 64)
    y, again = y + 0.01 * np.random.default_rng(1).standard_normal(40), np.arange(200) % 40
    model = GapRegressor().fit(A[again], y[again])
    assert not model.verified_ and planted.distortion(x, model.coef_) < 0.01


def test_few_distinct_samples_that_come_often():
    rng = np.random.default_rng(0)
    kinds = np.eye(6)[rng.integers(6, size=6000)][:, 1:]
    y = 1.0 * (rng.random(6000) < 0.4 + 0.2 * kinds[:, 2])
    model = GapRegressor().fit(kinds, y)
    np.testing.assert_allclose(model.coef_, [0, 0, 0.2, 0, 0], atol=0.04)
    assert model.noise_std_ == pytest.approx(0.49, rel=0.05)


def test_positive_coefficients_with_a_negative_intercept():
    model = GapRegressor(positive=True).fit(X, Y + 2 * X[:, 4] - 20)
    assert (model.coef_ >= 0).all() and model.intercept_ == pytest.approx(-13, abs=0.2)
    with pytest.warns(ConvergenceWarning, match="poor fit"):
        assert (GapRegressor(positive=True, noise_std=0.1).fit(X, Y).coef_ >= 0).all()


def test_targets_that_share_their_features():
    rng = np.random.default_rng(0)
    A, coef = rng.standard_normal((41, 100)), np.zeros((6, 100))
    coef[:, :28] = rng.standard_normal((6, 28)) * 10.0 ** np.arange(6)[:, None]
    model = GapRegressor(joint=True).fit(A, A @ coef.T + 3)
    assert model.verified_.all() and model.support_.shape == (6, 100)
    np.testing.assert_allclose(model.coef_, coef, atol=1e-6)


@pytest.mark.parametrize("copies", [1, 30])
def test_error_bars_are_the_size_of_the_errors(copies):
    rng, coefficients, predictions = np.random.default_rng(0), np.zeros(2), np.zeros(2)
    for _ in range(6):
        A = rng.standard_normal((260, 90 // copies)).repeat(copies, 1)
        A, x = A + 0.05 * rng.standard_normal(A.shape) + 4, np.zeros(90)
        x[[5, 40, 70]] = 1, -2, 1.5
        y = A @ x + 0.3 * rng.standard_normal(260)
        model = GapRegressor().fit(A[:60], y[:60])
        mean, std = model.predict(A[60:], return_std=True)
        coefficients += np.sum((model.coef_ - x) ** 2), np.sum(model.coef_std_**2)
        predictions += np.sum((mean - y[60:]) ** 2), np.sum(std**2)
    assert (
        0.3 < coefficients[0] / coefficients[1] < 3 and 0.7 < predictions[0] / predictions[1] < 1.4
    )
    sparse = model.predict(scipy.sparse.csr_array(A[60:]), return_std=True)
    np.testing.assert_allclose(sparse, (mean, std), rtol=1e-6)


def peak_memory(compute):
    tracemalloc.start()
    try:
        return compute(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_large_sparse_matrix_stays_sparse():
    rng = np.random.default_rng(0)
    places = rng.integers(20_000, size=200_000), rng.integers(30_000, size=200_000)
    units = 10 ** rng.uniform(-2, 2, 30_000)
    A = scipy.sparse.csr_array((units[places[1]], places), (20_000, 30_000))
    x = planted.sparse_signal(rng, 30_000, 50)
    y = A @ (x / units) + 5 + 0.01 * rng.standard_normal(20_000)
    model, memory = peak_memory(lambda: GapRegressor().fit(A, y))
    assert planted.distortion(x, model.coef_ * units) < 1e-3 and memory < 2**29
    assert model.intercept_ == pytest.approx(5, abs=1e-3)
    np.testing.assert_allclose(model.predict(A[:9], return_std=True)[1], 0.01, rtol=0.3)


def test_a_selector_picks_the_support_whatever_the_units():
    moved = X * 10.0 ** np.array([-9, 9, 0, -6, 0, 3, 0, 0, -4, 0, 0, 0])
    selector = SelectFromModel(GapRegressor()).fit(moved, Y)
    assert np.array_equal(selector.get_support(), COEF != 0)
    assert selector.estimator_.coef_[4] < 0 and not hasattr(selector.estimator_, "penalty")
    assert not SelectFromModel(GapRegressor()).fit(X, np.ones(200)).get_support().any()


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1e-5, 1, 1e9])
def test_selectors_rank_alike_whatever_the_unit_of_y(unit):
    def chosen(selector):
        return selector.fit(X, unit * Y).get_support(indices=True).tolist()

    assert chosen(SelectFromModel(GapRegressor(), importance_getter=lambda e: e.coef_)) == [1, 4, 8]
    assert chosen(SelectFromModel(GapRegressor(), max_features=2)) == [1, 4]
    elimination = RFE(GapRegressor(), n_features_to_select=1, step=5)
    assert chosen(elimination) == [1]
    expected = LinearRegression().fit(X[:, [1]], Y).predict(X[:, [1]])
    np.testing.assert_allclose(elimination.predict(X) / unit, expected, atol=0.1)


@pytest.mark.parametrize("samples", [10, 200])
def test_a_feature_that_is_constant_but_for_rounding(samples):
    flat = 0.1 + np.spacing(0.1) * np.random.default_rng(1).integers(-3, 4, samples)
    assert GapRegressor().fit(np.column_stack([X[:samples], flat]), Y[:samples]).coef_[-1] == 0


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-3])
def test_a_polynomial_library_keeps_its_digits(noise):
    rng = np.random.default_rng(0)
    states = rng.uniform([-20, -25, 5], [20, 25, 45], (3000, 3))
    library, terms = PolynomialFeatures(5, include_bias=False).fit_transform(states), [0, 1, 5]
    y = library[:, terms] @ [28, -1, -1] + noise * rng.standard_normal(3000)
    model, oracle = GapRegressor().fit(library, y), LinearRegression().fit(library[:, terms], y)
    least = np.std(oracle.predict(library[:, terms]) - y)
    assert np.flatnonzero(model.support_).tolist() == terms
    assert np.std(model.predict(library) - y) < 1.01 * least + 1e-12


def confounded(samples):
    """A treatment with no effect, which is correlated with a feature that has one."""
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(rng.standard_normal((samples, 60)) + 3).add_prefix("x")
    frame["dose"] = 1e3 * (frame["x5"] + 0.3 * rng.standard_normal(samples))
    return frame, 2 * frame["x5"] - frame["x9"] - frame["x0"] + 0.1 * rng.standard_normal(samples)


@pytest.mark.parametrize("samples", [45, 200])
def test_kept_features_are_fitted_as_by_least_squares(samples):
    (frame, y), used = confounded(samples + 20), [0, 5, 9, 60]
    weights = np.random.default_rng(5).uniform(0.5, 2, samples)
    model = GapRegressor(keep=["dose", "x0"]).fit(frame[20:], y[20:], weights)
    assert np.flatnonzero(model.support_).tolist() == used
    assert [list(names) for names in model.credible_sets_] == [["x5"], ["x9"]]
    design = np.c_[frame.to_numpy()[:, used], np.ones(len(y))]
    covariance = np.linalg.inv(design[20:].T * weights @ design[20:])
    values = covariance @ (design[20:].T * weights) @ y[20:]
    std = model.noise_std_ * np.diag(covariance)[:4] ** 0.5
    assert (abs(model.coef_[used] - values[:4]) < std / 2).all()
    np.testing.assert_allclose(model.coef_std_[used], std, rtol=0.2)
    leverage = (design[:20] @ covariance * design[:20]).sum(1)
    mean, std = model.predict(frame[:20], return_std=True)
    np.testing.assert_allclose(mean, design[:20] @ values, atol=0.03)
    np.testing.assert_allclose(std, model.noise_std_ * (1 + leverage) ** 0.5, rtol=0.05)


def test_keeping_a_feature_with_no_effect_hardly_widens_the_other_error_bars():
    features, target = load_diabetes(return_X_y=True)
    without = GapRegressor().fit(features[:, 1:], target).coef_std_
    np.testing.assert_array_less(
        GapRegressor(keep=0).fit(features, target).coef_std_[1:], 1.1 * without
    )


@pytest.mark.parametrize("structure", [{"groups": list("aabbccddeeff")}, {"block_size": 2}])
def test_kept_features_beside_groups_and_blocks(structure):
    model = GapRegressor(keep=[0, 4], **structure).fit(X, Y)
    np.testing.assert_allclose(model.coef_, COEF, atol=0.03)


def test_the_ways_to_name_kept_features_agree():
    frame, y = confounded(200)
    expected = GapRegressor(keep="dose").fit(frame, y).coef_
    for keep in ([60], -1, frame.columns == "dose", frame.columns[-1:], {"dose", 60}):
        np.testing.assert_array_equal(GapRegressor(keep=keep).fit(frame, y).coef_, expected)
    selector = SelectFromModel(GapRegressor(keep="dose")).fit(frame, y)
    assert list(selector.get_feature_names_out()) == ["x0", "x5", "x9", "dose"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kept_features_may_be_dependent_constant_or_all_there_are(dtype):
    more = np.c_[X, X[:, 1] + X[:, 4], np.ones(200)].astype(dtype)
    model = GapRegressor(keep=range(14)).fit(more, Y)
    np.testing.assert_allclose(
        model.predict(more), LinearRegression().fit(X, Y).predict(X), 0, 1e-3
    )
    assert abs(model.coef_).max() < 5 and not model.credible_sets_
    model = GapRegressor(keep=[1, 4]).fit(more, Y)
    assert np.flatnonzero(model.support_).tolist() == [1, 4, 8] and abs(model.coef_[12]) < 1e-3
    assert GapRegressor(keep=[13]).fit(more, Y).coef_[13] == 0


def test_kept_features_have_either_sign_and_each_target_its_own():
    model = GapRegressor(keep=[4], positive=True, joint=True).fit(X, np.c_[Y, Y + 5 * X[:, 4]])
    np.testing.assert_allclose(model.coef_[:, [1, 4]], [[3, -2], [3, 3]], atol=0.03)
    with pytest.raises(ValueError, match="can fit every sample"):
        GapRegressor(keep=range(9)).fit(X[:10], Y[:10])


def test_kept_features_of_a_large_sparse_matrix():
    rng = np.random.default_rng(6)
    A = scipy.sparse.random_array((1500, 3000), density=0.02, rng=rng, format="csr") * 7
    y = A[:, [3, 50, 900]] @ [1, -1, 2] + 5 + 0.01 * rng.standard_normal(1500)
    model = GapRegressor(keep=[3, 4]).fit(A, y)
    assert np.flatnonzero(model.support_).tolist() == [3, 4, 50, 900]
    np.testing.assert_allclose(model.coef_[model.support_], [1, 0, -1, 2], atol=2e-3)
    np.testing.assert_allclose(model.coef_std_[4], 0.01 / (A[:, [4]] ** 2).sum() ** 0.5, rtol=0.2)
    both = (model.predict(rows, return_std=True) for rows in (A[:50], A[:50].toarray()))
    np.testing.assert_allclose(*both, rtol=1e-6)


def test_a_poor_fit_is_a_warning():
    with pytest.warns(ConvergenceWarning, match="poor fit"):
        GapRegressor(noise_std=1e-3).fit(X, Y)


def test_a_device_without_float64(monkeypatch):
    expected = GapRegressor().fit(X, Y).coef_
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    np.testing.assert_allclose(GapRegressor().fit(X, Y).coef_, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_std": -1}, "noise_std must be"),
        ({"fit_intercept": "no"}, "fit_intercept must be True or False"),
        ({"joint": 1}, "joint must be True or False"),
        ({"positive": True, "correlation": np.eye(12)}, "correlation does not combine"),
        ({"escalate": "no"}, "escalate must be True or False"),
        ({"block_size": 13}, "block_size must be .* from 1 to 12"),
        ({"keep": ["age"]}, "X has no column names"),
        ({"keep": [12]}, "column 12, but X has 12 features"),
        ({"keep": [True, False]}, "a mask of 2"),
        ({"keep": [1.5]}, "names, column numbers or a mask"),
        ({"groups": [0, 1]}, "each of the 12 columns"),
        ({"correlation": np.eye(3)}, r"\(3, 3\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GapRegressor(**options).fit(X, Y)


def test_scikit_learn_is_optional():
    code = "import sys; sys.modules['sklearn'] = None; import gapjax.cli; import gapjax.sklearn"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: gapjax.sklearn needs scikit-learn" in done.stderr
