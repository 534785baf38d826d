"""GapClassifier."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import norm
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.feature_selection import RFE, RFECV, SelectFromModel, SequentialFeatureSelector
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gapjax.inference.classes import features
from gapjax.inference.classes.propagation import log_chance
from gapjax.sklearn import GapClassifier, GapRegressor

pytestmark = pytest.mark.filterwarnings("error:iteration limit")

USED = [1, 4, 8]


def planted(samples, count=12, seed=0):
    """X, labels, and their true probabilities."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((samples, count))
    chance = expit(X[:, USED] @ [3, -2, 1.5] - 1)
    return X, rng.random(samples) < chance, chance


X, Y, _ = planted(400)


@parametrize_with_checks([GapClassifier()])
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("mean", "std"), [(0.3, 0.01), (-4, 0.5), (2, 5)])
def test_the_noise_is_logistic(mean, std):
    expected = quad(lambda t: expit(mean + std * t) * norm.pdf(t), -9, 9)[0]
    assert np.exp(log_chance(np.array([mean]), std**2)) == pytest.approx(expected, abs=1e-4)


def test_it_finds_the_features_and_fits_them_as_logistic_regression_would():
    model, oracle = GapClassifier().fit(X, Y), LogisticRegression(C=1e9).fit(X[:, USED], Y)
    assert np.flatnonzero(model.support_).tolist() == USED
    assert [members.tolist() for members in model.credible_sets_[0]] == [[1], [4], [8]]
    np.testing.assert_allclose(model.coef_[:, USED], oracle.coef_, rtol=0.05)
    np.testing.assert_allclose(model.intercept_, oracle.intercept_, rtol=0.05)
    Z, chance = np.c_[X[:, USED], np.ones(400)], oracle.predict_proba(X[:, USED])
    errors = np.diag(np.linalg.inv(Z.T * chance.prod(1) @ Z))[:3] ** 0.5
    np.testing.assert_allclose(model.coef_std_[0, USED], errors, rtol=0.1)


def test_probabilities_are_calibrated_with_more_features_than_samples():
    new, _, truth = planted(500, 150, seed=99)
    fits = [GapClassifier().fit(*planted(80, 150, seed)[:2]) for seed in range(8)]
    said = np.array([model.predict_proba(new)[:, 1] for model in fits])
    for low in (0, 0.2, 0.4, 0.6, 0.8):
        here = (low <= said) & (said < low + 0.2)
        assert (said - truth)[here].mean() == pytest.approx(0, abs=0.06)


def test_labels_that_the_features_do_not_explain():
    X, labels = planted(100, 50)[0], np.arange(100) < 30
    model = GapClassifier().fit(X, labels)
    assert not model.support_.any()
    assert np.median(abs(model.predict_proba(-X)[:, 1] - 0.3)) < 0.1


def test_near_copies_leave_one_of_them_in_the_support():
    copies = X[:, [1]] + 0.01 * np.random.default_rng(1).standard_normal((400, 20))
    model = GapClassifier().fit(np.hstack([X[:, 2:], copies]), Y)
    assert model.support_[0, 10:].any()


def test_units_offsets_and_constant_features_change_no_probability():
    moved = np.c_[(X + 1e4) * 10.0 ** np.arange(-6, 6), np.ones(400)]
    found, expected = (GapClassifier().fit(table, Y).predict_proba(table) for table in (moved, X))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_weights_move_the_odds_as_copies_would():
    plain, heavy = (GapClassifier().fit(X, Y, np.where(Y, weight, 1)) for weight in (1, 5))
    assert heavy.intercept_ - plain.intercept_ == pytest.approx(np.log(5), abs=0.2)


def test_named_classes_features_and_kept_features():
    frame, names = pd.DataFrame(X, columns=list("abcdefghijkl")), np.where(Y, "ill", "well")
    model = GapClassifier(keep="a").fit(frame, names)
    assert model.classes_.tolist() == ["ill", "well"] and model.score(frame, names) > 0.85
    assert frame.columns[model.support_[0]].tolist() == ["a", "b", "e", "i"]
    assert [members.tolist() for members in model.credible_sets_[0]] == [["b"], ["e"], ["i"]]
    with pytest.raises(ValueError, match="one class, 'ill'"):
        model.fit(frame, names, sample_weight=Y)


@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_measured_tables_are_predicted_about_as_well_as_by_logistic_regression(load):
    peer = make_pipeline(StandardScaler(), LogisticRegression())
    ours, theirs = (
        -cross_val_score(model, *load(return_X_y=True), cv=3, scoring="neg_log_loss").mean()
        for model in (GapClassifier(), peer)
    )
    assert ours < 1.2 * theirs


def test_products_alone_give_nearly_the_same_fit(monkeypatch):
    table = scipy.sparse.csr_array(X * (X > -0.5))
    expected = GapClassifier().fit(table, Y).predict_proba(table)
    monkeypatch.setattr(features, "LARGEST_FACTORISATION", 0)
    for kind in (table, table.toarray()):
        assert abs(GapClassifier().fit(kind, Y).predict_proba(kind) - expected).max() < 0.03


def test_a_large_sparse_matrix_stays_sparse():
    rng = np.random.default_rng(0)
    rare = scipy.sparse.random_array((4000, 8000), density=0.0007, rng=rng)
    dense, labels, chance = planted(4000)
    table = scipy.sparse.hstack([dense, rare]).tocsr()
    tracemalloc.start()
    model = GapClassifier().fit(table[:3500], labels[:3500])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3500 * 8000 * 8 / 3 and model.support_[0, USED].all() and model.support_.sum() < 6
    best = log_loss(labels[3500:], chance[3500:])
    assert log_loss(labels[3500:], model.predict_proba(table[3500:])) < 1.05 * best


def test_selectors_pick_the_support():
    moved = X * 10.0 ** np.arange(-6, 6)
    assert SelectFromModel(GapClassifier()).fit(moved, Y).get_support(True).tolist() == USED
    assert RFE(GapClassifier(), n_features_to_select=3).fit(X, Y).get_support(True).tolist() == USED


@pytest.mark.parametrize("selector", [RFE, RFECV, SequentialFeatureSelector])
@pytest.mark.parametrize("estimator", [GapClassifier, GapRegressor])
def test_keep_is_refused_where_columns_are_dropped(selector, estimator):
    with pytest.raises(ValueError, match="drift to other columns"):
        selector(estimator(keep=[0])).fit(X, 1 * Y)
    assert SelectFromModel(estimator(keep=[0])).fit(X, 1 * Y).get_support()[0]
