"""`solve_many` against planted signals and single solves."""

import jax
import numpy as np
import planted
import pytest
from planted import distortion

import gapjax
from gapjax import Status, operators
from gapjax.solvers import batch

A = planted.standard(0, 1)[0]


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    """So few rows would run on NumPy, which test_ways covers."""
    monkeypatch.setattr(batch, "AT_ONCE", 0)


def signals(sparsities, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([planted.sparse_signal(rng, 500, k) for k in sparsities])


def test_easy_hard_noisy_and_bad_rows_equal_single_solves():
    X = signals([5, 90, 150, 20, 0, 20, 130, 20, 20])
    Y = X @ A.T
    Y[3] += 0.01 * np.random.default_rng(1).standard_normal(250)
    Y[5, 7], Y[7], Y[8] = np.nan, Y[7] * 1e300, Y[8] * 1e-20
    found = gapjax.solve_many(A, Y, chunk_size=4)
    for row in (5, 7):
        assert found.status[row] == Status.INVALID_INPUT and not found.verified[row]
    for row in (0, 1, 2, 3, 4, 6, 8):
        alone = gapjax.solve(A, Y[row])
        size = np.abs(alone.x).max()
        np.testing.assert_allclose(found.x[row], alone.x, rtol=0, atol=1e-4 * size)
        assert (found.status[row], found.verified[row]) == (alone.status, alone.verified)
        np.testing.assert_array_equal(found.support[row], alone.support)


def test_a_ragged_batch_reuses_the_compiled_chunk(caplog):
    X = signals([30] * 11)
    gapjax.solve_many(A, X[:4] @ A.T, chunk_size=4)
    with jax.log_compiles():
        found = gapjax.solve_many(A, X @ A.T, chunk_size=4)
    assert "Compiling" not in caplog.text
    assert distortion(X, found.x) < 1e-10 and found.verified.all()


def test_noisy_rows_end_in_the_first_stage_whatever_their_neighbours(monkeypatch):
    seen, chunk = [], batch._chunk
    monkeypatch.setattr(batch, "_chunk", lambda *a: seen.append(a[2].tolist()) or chunk(*a))
    X = signals([20, 60, 40, 20])
    Y = X @ A.T + 0.02 * np.random.default_rng(1).standard_normal((4, 250))
    found = gapjax.solve_many(A, Y, chunk_size=4)
    assert seen == [[0, 1, 2, 3]] and found.converged.all() and distortion(X, found.x) < 2e-3
    others = gapjax.solve_many(A, [Y[1], 1e3 * Y[2], X[0] @ A.T], chunk_size=4)
    np.testing.assert_allclose(others.x[0], found.x[1], atol=1e-5)


def test_only_hard_rows_reach_the_second_engine(monkeypatch):
    seen, chunk = [], batch._chunk
    monkeypatch.setattr(batch, "_chunk", lambda *a: seen.append(a[2].tolist()) or chunk(*a))
    Y = signals([20] * 6) @ A.T
    Y[[1, 5]] += 0.01 * np.random.default_rng(1).standard_normal((2, 250))
    gapjax.solve_many(A, Y, chunk_size=4)
    assert seen == [[0, 1, 2, 3], [4, 5], [1, 5]]


def test_a_matrix_for_each_row():
    stack, X, Y = map(np.array, zip(*(planted.standard(s, 60) for s in range(5)), strict=True))
    stack[2, 0, 0] = np.inf
    found = gapjax.solve_many(stack, Y, chunk_size=2)
    np.testing.assert_array_equal(found.verified, [True, True, False, True, True])
    assert found.status[2] == Status.INVALID_INPUT
    assert distortion(np.delete(X, 2, 0), np.delete(np.asarray(found.x), 2, 0)) < 1e-10


def test_a_noise_level_for_each_row():
    X, levels = signals([15] * 3), np.array([0, 0.01, -1])
    Y = X @ A.T + levels[:, None] * np.random.default_rng(1).standard_normal((3, 250))
    found = gapjax.solve_many(A, Y, noise_std=levels, chunk_size=4)
    assert found.verified[0] and found.status[2] == Status.INVALID_INPUT
    assert distortion(gapjax.solve(A, Y[1], noise_std=0.01).x, found.x[1]) < 1e-8


def test_an_operator_under_jit():
    Phi, X = operators.random_dct(0, 250, 500), signals([40] * 3)
    solve = jax.jit(lambda Y: gapjax.solve_many(Phi, Y, chunk_size=3, escalate=False))
    assert distortion(X, solve((Phi @ X.T).T).x) < 1e-10


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (True, True)])
def test_progress_is_hidden_off_a_terminal(capsys, progress, shown):
    gapjax.solve_many(A, signals([5] * 3) @ A.T, chunk_size=4, progress=progress)
    assert ("3/3" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("matrix", "Y", "options", "words"),
    [
        (A, np.ones((250, 3)), {}, "try Y.T"),
        (A, np.ones(250), {}, "use gapjax.solve"),
        (A, np.ones((0, 250)), {}, "empty"),
        (np.ones((2, 4, 8)), np.ones((3, 4)), {}, "must agree"),
        (A, np.ones((3, 250)), {"noise_std": [1, 2]}, "one for each row"),
        (A, np.ones((3, 250)), {"chunk_size": 0}, "chunk_size"),
        (A * np.nan, np.ones((3, 250)), {}, "NaN"),
    ],
)
def test_bad_arguments_name_their_cause(matrix, Y, options, words):
    with pytest.raises(ValueError, match=words):
        gapjax.solve_many(matrix, Y, **options)
