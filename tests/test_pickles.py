"""Pickles open again, also those of the first release, which lack the later fields."""

import pickle

import jax
import numpy as np
import planted
from sklearn.base import clone

import gapjax
from gapjax.sklearn import GapRegressor

A, X, Y = planted.standard(0, 3, 30, 60)


def test_a_solution():
    solution = gapjax.solve(A, Y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).std, np.zeros(60))
    for later in ("std", "background", "hints"):
        del vars(solution)[later]
    old = pickle.loads(pickle.dumps(solution))
    assert planted.distortion(X, old.x) < 1e-10 and "verified" in str(old)
    assert old.std.shape == (60,) and np.isnan(old.std).all()
    np.testing.assert_array_equal(Y - old.background, Y)


def test_an_exported_solver():
    y = np.float32(Y)
    solver = jax.jit(lambda y: gapjax.gap(A, y))
    exported = jax.export.export(solver)(y)
    found = jax.export.deserialize(exported.serialize()).call(y)
    assert planted.distortion(X, found.x) < 1e-8 and "; verified" in found.message
    assert found.history.variance.ndim == 1
    assert found.background.shape == (30,) and not found.background.any()


def test_an_exported_function_of_components():
    t = np.arange(32)
    found = gapjax.decompose(gapjax.atoms.tones(t), np.cos(2 * np.pi * 0.2 * t))
    exported = jax.export.export(jax.jit(lambda: found))()
    copy = jax.export.deserialize(exported.serialize()).call()
    assert copy.names == found.names
    np.testing.assert_allclose(copy.parameters["frequency"], [0.2], atol=1e-6)


def test_a_regressor():
    model = GapRegressor().fit(A, Y)
    expected = model.predict(A, return_std=True)
    model._doubt = tuple(model._error_bars[:3])
    del model.positive, model.joint, model.keep, model.sparse, model._error_bars
    old = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(old.predict(A), Y, atol=1e-9)
    np.testing.assert_array_equal(old.predict(A, return_std=True), expected)
    assert clone(old).get_params() == GapRegressor().get_params()
