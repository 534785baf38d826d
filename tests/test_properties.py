"""Seeded properties of every public solver, on the problem of test_inputs."""

import jax
import numpy as np
import planted
import pytest
import scipy.stats
from hypothesis import example, given, settings
from hypothesis import strategies as st
from solvers import SOLVERS
from test_inputs import A, M, N, X, Y

from gapjax import Status

pytestmark = pytest.mark.filterwarnings("error")
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module", params=SOLVERS)
def solver(request):
    with jax.numpy_rank_promotion("raise"):
        yield SOLVERS[request.param]


@settings(max_examples=25)
@given(of_matrix=st.integers(-60, 60), of_signal=st.integers(-60, 60))
@example(-30, 0)
@example(30, 0)
@example(0, 36)
@example(0, -30)
@example(-25, 50)
@example(25, -50)
@example(37, 0)
@example(-37, 0)
@example(0, -37)
@example(0, -40)
def test_units_scale_the_answer_or_are_refused(solver, of_matrix, of_signal):
    matrix, x = A * 10.0**of_matrix, X * 10.0**of_signal
    fits = max(abs(of_matrix), abs(of_signal), abs(of_matrix + of_signal)) <= 30
    try:
        found = solver(matrix, matrix @ x)
    except ValueError as error:
        assert not fits and "float32 cannot hold" in str(error)
        return
    if fits or found.status != Status.INVALID_INPUT:
        assert found.verified and planted.distortion(x, found.x) < 1e-10


@pytest.mark.parametrize("solver", ["solve", "gap"], indirect=True)  # ‖x‖₁, say, has units
@settings(max_examples=8)
@given(seed=seeds)
def test_rescaling_columns_rescales_the_answer(solver, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, N)
    assert planted.distortion(X, np.asarray(solver(A * units, Y).x) * units) < 1e-10


@settings(max_examples=8)
@given(seed=seeds)
def test_permuting_columns_permutes_the_answer(solver, seed):
    pairs = np.random.default_rng(seed).permutation(N // 2)  # two solvers rely on neighbours
    order = np.column_stack([2 * pairs + 1, 2 * pairs]).ravel()
    assert planted.distortion(X[order], solver(A[:, order], Y).x) < 1e-10


@settings(max_examples=8)
@given(seed=seeds)
def test_rotating_rows_changes_nothing(solver, seed):
    rotation = scipy.stats.ortho_group.rvs(M, random_state=seed)
    assert planted.distortion(X, solver(rotation @ A, rotation @ Y).x) < 1e-10


AWKWARD = [
    lambda rng: rng.standard_cauchy((M, N)),
    lambda rng: A * 10.0 ** rng.uniform(-12, 12, (1, N)),
    lambda rng: A * 10.0 ** rng.uniform(-12, 12, (M, 1)),
    lambda rng: A[rng.integers(0, 3, M)],
    lambda rng: A[:, rng.integers(0, 3, N)],
    lambda rng: np.ones((M, N)),
    lambda rng: 1.0 * (rng.random((M, N)) < 0.01),
    lambda rng: np.vander(rng.uniform(-1, 1, M), N),
]


@settings(max_examples=30)
@given(build=st.sampled_from(AWKWARD), seed=seeds, k=st.integers(0, N), noisy=st.booleans())
def test_the_answer_is_finite_or_not_converged(solver, build, seed, k, noisy):
    rng = np.random.default_rng(seed)
    matrix = build(rng)
    y = matrix @ planted.sparse_signal(rng, N, k) + noisy * rng.standard_normal(M)
    found = solver(matrix, y)
    assert np.isfinite(found.x).all() or not (found.converged or found.verified)
    if found.verified:
        assert np.linalg.norm(matrix @ np.array(found.x, float) - y) <= 1e-4 * np.linalg.norm(y)
