"""GapRegressor. Tall data with at most 16 features share one compilation, so most data here is."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import planted
import pytest
import scipy.sparse
from sklearn.datasets import load_diabetes, load_iris, load_wine
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gapjax.sklearn import GapRegressor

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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_std": -1}, "noise_std must be"),
        ({"fit_intercept": "no"}, "fit_intercept must be True or False"),
        ({"escalate": "no"}, "escalate must be True or False"),
        ({"block_size": 13}, "block_size must be .* from 1 to 12"),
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
