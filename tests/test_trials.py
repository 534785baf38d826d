import functools
import json
import os
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import planted
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import orthogonal_mp

import gapjax
from gapjax import baselines, operators, trials
from gapjax.trials import _runner
from gapjax.trials._fingerprint import fingerprint
from gapjax.trials._results import blank

SHAPE = (24, 48)
KS = [2, 9, 22]
MATRIX = planted.gaussian_matrix(np.random.default_rng(0), *SHAPE).astype(np.float32)


def correlate(A, y, gain=1.0):
    return gain * (A.T @ y)


def run(solver=correlate, sparsities=KS, **options):
    options = {"shape": SHAPE, "trials": 5, "jit": False, **options}
    return trials.phase_transition(solver, sparsities, **options)


def assert_same(first, second):
    for name in ("values", "distortion", "status", "verified", "iterations", "done"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


def many(draw, count=2000):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(keys))


def test_standard_problems_have_the_papers_distribution():
    A, y, x, k, noise_std = many(
        lambda key: trials.standard_problem(key, 6, shape=SHAPE, snr_db=20)
    )
    np.testing.assert_allclose(np.linalg.norm(A, axis=1), 1, rtol=1e-5)
    assert (np.count_nonzero(x, axis=1) == 6).all() and (k == 6).all()
    np.testing.assert_allclose((x != 0).mean(axis=0), 6 / 48, atol=0.03)
    np.testing.assert_allclose([np.mean(x[x != 0] ** n) for n in (1, 2, 4)], [0, 1, 3], atol=0.2)
    clean = np.einsum("bij,bj->bi", A, x)
    np.testing.assert_allclose(noise_std, np.sqrt(np.mean(clean**2, axis=1)) / 10, rtol=1e-4)
    assert np.std((y - clean) / noise_std[:, None]) == pytest.approx(1, abs=0.02)


def test_block_problems_have_the_exponential_correlation():
    problems = many(lambda key: trials.block_problem(key, 3, block_size=4, alpha=-0.8, shape=SHAPE))
    blocks = problems.x.reshape(-1, 12, 4)
    active = blocks.any(axis=2)
    assert (active.sum(axis=1) == 3).all() and (problems.k == 12).all()
    np.testing.assert_allclose(np.cov(blocks[active].T), planted.exponential(4, -0.8), atol=0.06)


@settings(max_examples=10)
@given(seed=st.integers(0, 2**31 - 1), k=st.integers(0, 48))
def test_a_key_gives_one_problem_in_both_precisions(seed, k):
    narrow = trials.standard_problem(seed, k, shape=SHAPE)
    with jax.enable_x64():
        A, y, x, *_ = map(np.asarray, trials.standard_problem(seed, k, shape=SHAPE))
    assert (narrow.y.dtype, y.dtype, np.count_nonzero(x)) == (np.float32, np.float64, k)
    np.testing.assert_allclose(narrow.A, A, atol=1e-6)
    np.testing.assert_allclose(narrow.x, x, atol=1e-6)
    np.testing.assert_allclose(y, A @ x, atol=1e-14)


def test_a_complex_operator_gets_a_complex_signal():
    mask = np.arange(48) % 3 == 0
    _, y, x, *_ = trials.standard_problem(0, 5, matrix=operators.fourier(mask))
    assert np.count_nonzero(x.imag) == 5
    np.testing.assert_allclose(y, np.fft.fft(x, norm="ortho")[mask], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_distortion_in_any_units(unit):
    found = trials.distortion(unit * np.array([3.0, 4.0]), unit * np.array([3.0, 3.0]))
    assert found == pytest.approx(1 / 25, rel=1e-5)


@pytest.fixture(scope="module")
def omp_results():
    return run(baselines.omp, jit=True)


def test_a_run_agrees_with_scikit_learn_on_its_problems(omp_results):
    for k, row in zip(KS, omp_results.distortion, strict=True):
        for trial, found in enumerate(row):
            A, y, x, *_ = trials.standard_problem(trials.trial_key(0, k, trial), k, shape=SHAPE)
            estimate = orthogonal_mp(np.array(A, float), np.array(y, float), n_nonzero_coefs=k)
            assert found == pytest.approx(planted.distortion(np.array(x), estimate), 1e-2, 1e-8)
    assert omp_results.failure_rate()[[0, 2]].tolist() == [0, 1]
    assert omp_results.verified[0].all() and not omp_results.verified[2].any()
    assert (omp_results.status == gapjax.Status.CONVERGED).all()
    assert "100%" in repr(omp_results)


def test_a_numpy_solver_meets_the_same_problems(omp_results):
    def peer(A, y, k):
        return orthogonal_mp(A, y, n_nonzero_coefs=k)

    results = run(peer)
    np.testing.assert_allclose(results.distortion, omp_results.distortion, 1e-2, 1e-8)
    assert (results.status == -1).all()
    with pytest.raises(TypeError, match="jit=False"):
        run(lambda A, y: np.linalg.pinv(A) @ y, jit=True)


def test_results_depend_on_the_seed_alone(omp_results):
    assert_same(run(baselines.omp, jit=True, chunk_size=1), omp_results)
    other = run(baselines.omp, [22, 5], jit=True, trials=7)
    np.testing.assert_array_equal(other.distortion[0, :5], omp_results.distortion[2])
    reseeded = run(baselines.omp, jit=True, seed=2**32 - 1)
    assert np.unique([reseeded.distortion[2], omp_results.distortion[2]]).size == 10


def test_trials_run_in_lanes_on_an_accelerator(monkeypatch):
    expected = run()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_allclose(run(jit=True).distortion, expected.distortion, rtol=1e-4)


def test_a_sweep_sees_a_changed_option():
    def oracle(problem):
        return problem.x * (1 + options["gain"] * problem.noise_std)

    def draw(key, noise):
        x = jnp.ones(3)
        return trials.Problem(jnp.eye(3), x, x, 3, noise)

    for gain in (1, 2):
        options = {"gain": gain}
        results = trials.sweep(oracle, draw, [0.5, 0.25], trials=2)
        np.testing.assert_allclose(results.distortion[:, 1], np.square([gain / 2, gain / 4]))


def test_the_callers_matrix_is_used_as_it_is():
    seen = []
    run(lambda A, y: seen.append(A) or correlate(A, y), matrix=3 * MATRIX)
    assert len(seen) == 15 and all(np.array_equal(A, 3 * MATRIX) for A in seen)


def with_failures(values, failures, count=10):
    results = blank(np.array(values), count, {})
    results.done[:] = True
    results.distortion[np.arange(count) >= np.array(failures)[:, None]] = 0  # the rest stay NaN
    return results


@pytest.mark.parametrize(
    ("values", "failures", "expected"),
    [
        ([10, 20, 30], [0, 2, 8], 25),
        ([30, 10, 20], [8, 0, 2], 25),
        ([10, 20, 30, 40], [0, 6, 4, 10], 25),
        ([10, 20, 30], [0, 5, 10], 20),
        ([10, 20], [0, 4], np.nan),
        ([10, 20], [6, 10], np.nan),
    ],
)
def test_k50(values, failures, expected):
    np.testing.assert_allclose(with_failures(values, failures).k50(), expected)


class Interrupted:
    def __init__(self, after=np.inf):
        self.after, self.calls = after, 0

    def __call__(self, A, y):
        if self.calls == self.after:
            raise KeyboardInterrupt
        self.calls += 1
        return correlate(A, y)


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path):
    options = {"path": tmp_path / "new folder" / "résumé", "solver_id": "mine"}
    with pytest.raises(KeyboardInterrupt):
        run(Interrupted(after=7), chunk_size=3, **options)
    partial = trials.load(options["path"])
    assert partial.done.sum(axis=1).tolist() == [5, 1, 0]
    np.testing.assert_array_equal(partial.failure_rate(), [1, 1, np.nan])
    rest = Interrupted()
    assert_same(run(rest, **options), run())
    assert rest.calls == 9
    assert_same(run(Interrupted(after=0), **options), trials.load(options["path"]))
    assert os.listdir(options["path"].parent) == ["résumé"]


def test_a_failed_save_leaves_the_last_one(tmp_path, monkeypatch):
    save, saves = np.savez, []

    def fill_the_disk(file, **arrays):
        saves.append(file)
        if len(saves) > 2:
            file.write(b"PK")
            raise OSError("No space left on device")
        save(file, **arrays)

    monkeypatch.setattr(np, "savez", fill_the_disk)
    monkeypatch.setattr(_runner, "SAVE_INTERVAL", 0)
    with pytest.raises(OSError, match="No space"):
        run(path=tmp_path / "run.npz")
    assert trials.load(tmp_path / "run.npz").done.sum() == 8
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"trials": 6}, "trials"),
        ({"sparsities": [2, 9]}, "values"),
        ({"shape": (24, 50)}, "shape"),
        ({"snr_db": 20}, "snr_db"),
        ({"block_size": 2}, "block_size"),
        ({"matrix": MATRIX}, "matrix"),
        ({"solver": functools.partial(correlate, gain=2)}, "solver"),
    ],
)
def test_a_file_with_other_settings_is_refused_and_kept(tmp_path, change, named):
    path = tmp_path / "run.npz"
    run(path=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"other settings: .*{named}"):
        run(path=path, **change)
    assert path.read_bytes() == before


def test_foreign_damaged_and_newer_files_are_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    run(path=path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    newer = json.dumps({**json.loads(str(arrays["header"])), "version": 2})
    for write, message in [
        (lambda: path.write_text("k,failures\n"), "not a file of gapjax.trials"),
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "damaged"),
        (lambda: np.savez(path, A=MATRIX), "not a file of gapjax.trials"),
        (lambda: np.savez(path, **{**arrays, "done": arrays["done"][1:]}), "damaged"),
        (lambda: np.savez(path, **{**arrays, "values": np.array([{}] * 3)}), "damaged"),
        (lambda: np.savez(path, **{**arrays, "header": newer}), "version 2"),
    ]:
        write()
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            run(path=path)
        assert path.read_bytes() == before


def test_an_unusable_path_fails_before_any_trial(tmp_path):
    with pytest.raises(OSError, match="cannot keep results"):
        run(Interrupted(after=0), path=tmp_path)


def web(value):
    nodes = [types.SimpleNamespace(value=value) for _ in range(100)]
    for node in nodes:
        node.others = list(nodes)
    return nodes[0]


def reading_a_global(value):
    scope = {"gapjax": gapjax, "option": value}
    return eval("lambda A, y: [gapjax.gap(A, y, option) for _ in 'a'][0]", scope)


@pytest.mark.parametrize(
    "build",
    [
        lambda v: lambda A, y: v * y,
        lambda v: lambda A, y, gain=v: gain * y,
        lambda v: jax.jit(lambda A, y: v * y),
        lambda v: functools.partial(gapjax.gap, config=gapjax.GapConfig(beta=v)),
        lambda v: reading_a_global({"beta": np.full(5000, v)}),
        lambda v: eval(f"lambda A, y: {v} * y"),
        lambda v: [baselines.sl0, baselines.laplace_bcs][v],
        lambda v: Interrupted(v),
        lambda v: pd.DataFrame(MATRIX + v),
        web,
        lambda v: operators.random_dct(v, 20, 48),
        lambda v: operators.from_matrix(aslinearoperator(MATRIX + v)),
        lambda v: operators.from_functions(lambda x: (v + 2) * x, shape=(4, 4)),
    ],
)
def test_fingerprints_follow_options_and_data(build):
    assert fingerprint(build(0)) == fingerprint(build(0)) != fingerprint(build(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparsities": []}, "one or more numbers"),
        ({"sparsities": [2.5]}, "whole numbers"),
        ({"sparsities": [3, 3]}, "twice"),
        ({"sparsities": [49]}, "from 0 to 48"),
        ({"sparsities": [-1]}, "from 0 to 48"),
        ({"sparsities": [13], "block_size": 4}, "blocks of 4.*0 to 12"),
        ({"block_size": 5}, "does not divide"),
        ({"trials": 0}, "trials must be at least 1"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"seed": -1}, "seed"),
        ({"snr_db": np.nan}, "snr_db"),
        ({"alpha": 2}, "alpha"),
        ({"shape": 48}, r"\(M, N\)"),
        ({"matrix": MATRIX.T}, "the matrix has shape"),
        ({"matrix": MATRIX * np.nan}, r"matrix\[0, 0\] is NaN"),
        ({"solver": "gap"}, "must be a function"),
        ({"solver": lambda A, y: y}, r"\(48,\) and the estimate \(24,\)"),
        ({"solver": lambda A, y: (y, y)}, "Solution or the array x"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)
