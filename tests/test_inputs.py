"""Data as people hold it, through every public solver, with strict rank promotion."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import planted
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.experimental import sparse as jsparse
from solvers import SOLVERS

from gapjax import Status

M, N = 24, 48
RNG = np.random.default_rng(0)
A = RNG.integers(0, 2, (M, N)) * RNG.choice([-1.0, 1.0], (M, N))  # exact in every dtype
X = np.zeros(N)
X[[6, 7, 30, 31]] = 2, 3, -2, -1
Y = A @ X

pytestmark = pytest.mark.filterwarnings("error", "ignore:the matrix subclass")
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module", autouse=True)
def strict_ranks():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="module", params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


def read_only(array):
    return np.frombuffer(array.tobytes()).reshape(array.shape)


def each(convert):
    return lambda: (convert(A), convert(Y))


FORMS = {
    "lists": each(np.ndarray.tolist),
    "tuples": lambda: (tuple(map(tuple, A)), tuple(Y)),
    "list of rows": lambda: (list(jnp.asarray(A)), list(Y)),
    "int8": each(lambda a: a.astype(np.int8)),
    "int64": each(lambda a: a.astype(np.int64)),
    "float16": each(lambda a: a.astype(np.float16)),
    "bfloat16": each(lambda a: jnp.asarray(a, jnp.bfloat16)),
    "longdouble": each(lambda a: a.astype(np.longdouble)),
    "big-endian": each(lambda a: a.astype(">f4")),
    "objects": each(lambda a: a.astype(object)),
    "zero imaginary part": each(lambda a: a.astype(complex)),
    "JAX": each(jnp.asarray),
    "JAX integers": each(lambda a: jnp.asarray(a, jnp.int32)),
    "np.matrix": each(np.matrix),
    "masked, but nothing is": each(np.ma.masked_invalid),
    "read-only": each(read_only),
    "Fortran": each(np.asfortranarray),
    "strided": each(lambda a: np.repeat(a[::-1], 2, axis=0)[::-2]),
    "Series": lambda: (pd.DataFrame(A), pd.Series(Y)),
    "DataFrame": each(pd.DataFrame),
    "nullable pandas": each(lambda a: pd.DataFrame(a).convert_dtypes()),
    "csr_matrix": each(scipy.sparse.csr_matrix),
    "coo_array": each(scipy.sparse.coo_array),
    "BCOO": lambda: (jsparse.BCOO.fromdense(A), Y),
    "column y": lambda: (A, Y[:, None]),
    "row y": lambda: (A, Y[None]),
}


def test_every_form_gives_the_answer_of_the_clean_one(solver):
    clean = solver(A, Y)
    assert clean.verified and clean.converged and planted.distortion(X, clean.x) < 1e-10
    for name, form in FORMS.items():
        found = solver(*form())
        assert found.x.dtype == np.float32 and np.array_equal(found.x, clean.x), name
    assert np.array_equal(solver(A > 0, Y > 0).x, solver(1.0 * (A > 0), 1.0 * (Y > 0)).x)


def test_the_callers_arrays_are_left_as_they_were(solver):
    matrix, y = A.astype(np.float32), jnp.asarray(Y)
    jax.block_until_ready(solver(matrix, y))
    assert np.array_equal(matrix, A) and np.array_equal(y, Y)


def test_a_real_matrix_with_complex_measurements(solver):
    x = X * np.exp(0.1j * np.arange(N))
    assert planted.distortion(x, solver(A, A @ x).x) < 1e-10


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_precision_is_kept_under_x64(solver, x64, dtype):
    shapes = jax.ShapeDtypeStruct((M, N), dtype), jax.ShapeDtypeStruct((M,), dtype)
    found = jax.eval_shape(solver, *shapes)
    assert found.x.dtype == dtype
    assert found.detector.dtype == found.residual_norm.dtype == np.finfo(dtype).dtype


def test_zero_measurements_give_zero(solver):
    found = solver(A, np.zeros(M))
    assert found.converged and not found.x.any() and not found.support.any()


def test_constant_measurements(solver):
    matrix = np.column_stack([np.ones(M), A[:, 1:]])
    np.testing.assert_allclose(solver(matrix, np.full(M, 7)).x, 7 * np.eye(N)[0], atol=1e-4)


def test_zero_columns_get_zero(solver):
    matrix = np.where(np.isin(np.arange(N), [0, 1, 8, 47]), 0, A)
    assert planted.distortion(X, solver(matrix, Y).x) < 1e-10
    nothing = solver(0 * A, Y)
    assert not nothing.x.any() and not nothing.verified


def test_one_measurement(solver):
    found = solver([[1, -2, 4, 3]], 8)
    assert np.isfinite(found.x).all() and not found.verified
    assert found.residual_norm == pytest.approx(abs(np.dot([1, -2, 4, 3], found.x) - 8), abs=1e-4)
    assert np.array_equal(found.x, solver([[1, -2, 4, 3]], [[8]]).x)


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


@pytest.mark.parametrize(
    ("of_matrix", "of_y"), [(1, 2e37), (1, 4e37), (3e37, 1e37), (3e38, 1), (1, 1e-41), (1, 5e-39)]
)
def test_float32_data_at_the_ends_of_its_range_is_invalid(solver, of_matrix, of_y):
    found = solver(np.float32(A * of_matrix), np.float32(Y * of_y))
    assert found.status == Status.INVALID_INPUT and "too large or too small" in found.message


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


def spoiled(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("matrix", "y", "message"),
    [
        (A.T, Y, "transposed"),
        (A, Y[1:], r"\(24, 48\) but y has shape \(23,\)"),
        (A, np.stack([Y, Y]), "solve_many"),
        (A, np.column_stack([Y, Y]), "solve_many"),
        (np.stack([A, A]), Y, "solve_many"),
        (A[0], Y, "must be a matrix"),
        (A, [], "y is empty"),
        (A[:0], [], "A is empty"),
        (A[:, :0], Y, "A is empty"),
        (A, None, "y must be an array of numbers"),
        (A, np.ma.masked_equal(Y, Y[3]), "masked"),
        (spoiled(A, (3, 5), np.nan), Y, r"A\[3, 5\] is NaN"),
        (jnp.asarray(spoiled(A, (3, 5), np.inf)), Y, r"A\[3, 5\] is inf"),
        (A, spoiled(Y, 7, np.nan), r"y\[7\] is NaN"),
        (A, pd.Series([*Y[1:], pd.NA], dtype="Float64"), r"y\[23\] is NaN"),
        (A, [*Y[1:], None], r"y\[23\] is NaN"),
        (A, Y.astype(str), "must hold numbers"),
        (pd.DataFrame(A).assign(name="a"), Y, "must hold numbers"),
        (A * np.where(np.arange(N) == 6, 1e-50, 1), Y, "float32 cannot hold"),
        (A, Y * 1e50, "float32 cannot hold"),
    ],
)
def test_bad_input_names_its_cause(matrix, y, message):
    for solver in SOLVERS.values():
        with pytest.raises((ValueError, TypeError), match=message):
            solver(matrix, y)


def test_new_data_neither_compiles_nor_stays_in_memory(solver, caplog):
    def solve_another(seed):
        rng = np.random.default_rng(seed)
        matrix = A * rng.uniform(1, 2, (M, 1))
        jax.block_until_ready(solver(matrix, matrix @ X))

    def alive():
        gc.collect()
        return len(jax.live_arrays())

    solve_another(0)
    before = alive()
    with jax.log_compiles():
        for seed in range(10):
            solve_another(seed)
    assert not caplog.records
    assert alive() <= before
