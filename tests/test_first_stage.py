"""When AMP's estimate ends the search, when it must not, and what the other lanes then pay."""

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
import scipy.signal
from planted import distortion
from scipy.sparse.linalg import aslinearoperator

import gapjax
from gapjax import Status, operators
from gapjax.core import lanes
from gapjax.inference import driver, plan
from gapjax.inference.engines.amp import AmpStage
from gapjax.inference.priors.slab import slab
from gapjax.inference.stage import Outcome, Stage
from gapjax.solvers.arguments import check_request

M, N, LEVEL = 100, 200, 0.03


def problem(seed, k=16, A=None, values=None):
    rng = np.random.default_rng(seed)
    own = planted.gaussian_matrix(rng, M, N)
    A, x = own if A is None else A, np.zeros(N)
    x[rng.choice(N, k, replace=False)] = rng.standard_normal(k) if values is None else values
    return A, x, np.asarray(A @ x) + LEVEL * rng.standard_normal(M)


def first_stage(A, y, **options):
    request = check_request(A, y, **options).replace(originals=None)
    return driver.search(plan.plan(request)[:1], request).progress


@pytest.fixture
def only_amp(monkeypatch):
    monkeypatch.setattr(driver, "factorised", lambda *_: pytest.fail("a later stage ran"))


def test_its_errors_noise_and_probabilities_are_true():
    trials = [(x, first_stage(A, y)) for A, x, y in map(problem, range(40))]
    ended = [(x, found.solution) for x, found in trials if found.finished]
    assert len(ended) >= 37
    truth = np.array([x for x, _ in ended])
    found = jax.tree.map(lambda *fields: np.array(fields), *(found for _, found in ended))
    assert np.sum((found.x - truth) ** 2) == pytest.approx(np.sum(found.std**2), rel=0.25)
    assert found.noise_std.mean() == pytest.approx(LEVEL, rel=0.08)
    assert found.detector.sum() == pytest.approx(np.count_nonzero(truth), rel=0.1)


@pytest.mark.parametrize("kind", ["complex", "positive", "weights", "told", "operator", "dct"])
def test_it_serves(kind, only_amp):
    A, x, y = problem(0, values=np.linspace(0.2, 2, 16))
    options = {"positive": {"positive": True}, "told": {"noise_std": LEVEL}}.get(kind, {})
    if kind == "complex":
        other = problem(1)[0]
        A, y = A + 1j * other, y + 1j * (other @ x + (y - A @ x)[::-1])
    if kind == "weights":
        options, y = {"weights": np.arange(M) >= 10}, np.where(np.arange(M) < 10, np.nan, y)
    if kind == "dct":
        A = operators.random_dct(0, M, N)
        y = np.asarray(A @ x) + LEVEL * np.random.default_rng(1).standard_normal(M)
    found = gapjax.solve(aslinearoperator(A) if kind == "operator" else A, y, **options)
    assert found.converged and distortion(x, found.x) < 3e-3
    assert found.noise_std == pytest.approx(LEVEL * (2**0.5 if kind == "complex" else 1), rel=0.3)


@pytest.mark.parametrize("seed", range(4))
def test_one_twin_of_an_atom_in_use_sends_the_search_on(seed):
    A, x, _ = problem(seed)
    used, idle = np.flatnonzero(x)[seed], np.flatnonzero(x == 0)[0]
    A[:, idle] = 0.9 * A[:, used] + 0.19**0.5 * A[:, idle]
    x[used] = 1
    assert not first_stage(A, A @ x + LEVEL * np.cos(np.arange(M) ** 2)).finished


@pytest.mark.parametrize("values", [np.geomspace(0.003, 3, 30), np.r_[300, np.ones(29)]])
def test_values_of_many_sizes_send_it_on(values):
    for seed in range(4):
        A, x, y = problem(seed, 30, values=values)
        assert not first_stage(A, A @ x + (y - A @ x) / 5).finished


@pytest.mark.parametrize(("shape", "k"), [((64, 128), 16), ((100, 500), 16)])
def test_small_atoms_beside_a_huge_one_do_not_pass_for_noise(shape, k):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A, x = planted.gaussian_matrix(rng, *shape), np.zeros(shape[1])
        x[:k] = np.r_[100, rng.choice([-1, 1], k - 1)]
        found = gapjax.solve(A, A @ x + 0.02 * rng.standard_normal(len(A)), escalate=False)
        assert np.linalg.norm(found.x - x) < 0.3


def test_the_smallest_of_decaying_values_do_not_pass_for_noise():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A = planted.gaussian_matrix(rng, 40, 80)
        found = first_stage(A, A[:, :22] @ 10 ** rng.uniform(-3, 0, 22))
        assert found.solution.verified or not found.finished


def test_too_many_atoms_do_not_pass_for_noise():
    for seed in range(12):
        A, x, _ = problem(seed, 62)
        found = first_stage(A, A @ x)
        assert found.solution.verified or not found.finished


@pytest.mark.parametrize("shares_A", [False, True])
def test_under_vmap_only_open_lanes_reach_a_late_stage(shares_A):
    class Late(Stage):
        checks_itself, estimates = False, False

        def run(self, problem, run):
            jax.debug.callback(lambda y: reached.append(float(y)), problem.y_scale)
            return Outcome(run.best, np.int32(0))

    def finished(A, y):
        request = check_request(A, y).replace(originals=None)
        return driver.search((AmpStage(slab, estimates=True), Late()), request).progress.finished

    reached, (A, _, y) = [], problem(0)
    Y = np.stack([y, problem(1, 90, A)[2], -y])
    mapped = jax.jit(jax.vmap(finished, (None if shares_A else 0, 0)))
    assert mapped(A if shares_A else np.stack([A] * 3), Y).tolist() == [True, False, True]
    jax.effects_barrier()
    assert reached == [pytest.approx(np.linalg.norm(Y[1]) / M**0.5)]


@pytest.mark.parametrize("axes", [(None, 0), (0, 0)])
def test_lanes_in_step_trace_as_they_would_on_an_accelerator(monkeypatch, axes):
    monkeypatch.setattr(lanes, "are_quicker_in_turn", lambda _: False)
    A = jnp.ones((7, 11) if axes[0] is None else (3, 7, 11))
    mapped = jax.vmap(lambda A, y: gapjax.solve(A, y, escalate=False), axes)
    assert jax.eval_shape(mapped, A, jnp.ones((3, 7))).x.shape == (3, 11)


def test_the_quick_mode_is_never_worse_than_zero():
    rng, statuses = np.random.default_rng(0), set()
    cosines = np.cos(np.pi * np.outer(np.arange(8) + 0.5, np.arange(16)) / 16)
    patches = np.kron(cosines, cosines)
    features = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal((64, 600)))
    for A in (patches, features):
        A = A / np.linalg.norm(A, axis=0)
        for _ in range(8):
            x = planted.sparse_signal(rng, A.shape[1], 8)
            found = gapjax.solve(A, A @ x + 0.1 * rng.standard_normal(64), escalate=False)
            statuses.add(int(found.status))
            assert distortion(x, found.x) < (2 if found.converged else 1)
    assert Status.POOR_FIT in statuses
