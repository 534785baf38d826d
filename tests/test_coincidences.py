"""Fits that look better than they are: of whole numbers by luck, or of an error that is smooth."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import gapjax
from gapjax.problem.scaling import normalise
from gapjax.problem.ties import may_be_a_coincidence


def pools(seed, ill, tests=30, samples=120, each=3):
    rng = np.random.default_rng(seed)
    A = np.unique([rng.permutation(tests) < each for _ in range(samples)], axis=0).T * 1.0
    return A, 1.0 * (rng.permutation(A.shape[1]) < ill)


def test_a_verified_pooled_test_has_no_other_answer():
    outcomes = set()
    for seed in range(16):
        A, x = pools(seed, 3 + seed % 5)
        found = gapjax.solve(A, A @ x, positive=True)
        most_elsewhere = -linprog(x - 1, A_eq=A, b_eq=A @ x).fun
        assert not found.verified or (most_elsewhere < 1e-6 and np.allclose(found.x, x, atol=1e-4))
        assert found.verified or "others may too" in found.message
        outcomes.add((bool(found.verified), most_elsewhere < 1e-6))
    assert {(True, True), (False, False)} <= outcomes


def test_whole_numbers_are_verified_where_luck_is_out_of_the_question():
    A, x = pools(0, 6, tests=80, samples=160, each=30)
    assert gapjax.solve(A, A @ x).verified  # the readings take many values
    A, x = pools(0, 4)
    assert gapjax.solve(A, A @ (x * np.linspace(1, 2, x.size))).verified  # no two values are equal
    assert gapjax.solve(np.eye(20), np.arange(20) < 2).verified  # no other x could fit


def test_compiled_code_sees_a_swap_of_two_atoms():
    A = np.array([[1, 0, 1, 0, 1], [1, 0, 0, 1, 0], [0, 1, 1, 0, 0], [0, 1, 0, 1, 1]], np.float32)

    @jax.jit
    @jax.vmap
    def is_doubted(x):
        return may_be_a_coincidence(normalise(gapjax.operators.from_matrix(A), A @ x), x, np.True_)

    assert is_doubted(np.float32([[1, 1, 0, 0, 0], [1, 2.5, 0, 0, 0]])).tolist() == [True, False]


@pytest.mark.parametrize("overstated", [3, 30])
def test_a_smooth_error_within_the_given_noise_adds_no_term(overstated):
    """The logistic law, from finite differences. With v = 1 − u the library is dependent."""
    t = np.linspace(-8, 8, 3000)
    u = 1 / (1 + np.exp(-t))
    A = np.column_stack([u**i * (1 - u) ** j for i in range(5) for j in range(5 - i)])
    rate, exact = np.gradient(u, t, edge_order=2), u * (1 - u)
    found = gapjax.solve(A, rate, noise_std=overstated * np.std(rate - exact))
    assert found.converged and np.flatnonzero(found.support).tolist() == [6]


def test_white_noise_that_is_overstated_hides_no_term():
    t, rng = np.linspace(0, 1, 3000), np.random.default_rng(0)
    A = np.cos(np.pi * np.outer(t, np.arange(10)))
    y = A[:, 1] + 0.01 * A[:, 4] + 0.01 * rng.standard_normal(t.size)
    assert np.flatnonzero(gapjax.solve(A, y, noise_std=0.03).support).tolist() == [1, 4]
