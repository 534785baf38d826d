"""`gap`: Table I as printed, and the tuned path."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import distortion, standard

from gapjax import GapConfig, Status, gap

PAPER = GapConfig.paper()


def table_one(A, y, most_iterations):
    """Table I with the parameters of IV-A, line by line."""
    value, position = np.zeros(A.shape[1]), -np.ones(A.shape[1])
    estimate, counts, residuals = np.zeros_like(value), [], []
    for variance in np.arange(100, 10, -1) / 10:
        count = 0
        while np.linalg.norm(A @ estimate - y) > 0.1 * variance and count < most_iterations:
            detector = np.exp(-((position - 1) ** 2) / (2 * variance))
            by_position = -(position - 1) / variance * np.abs(value) * detector
            l1 = np.sign(value) * detector
            fit = -2 * A.T @ (y - A @ (value * detector)) * detector
            value = value - 0.01 * fit - variance / (1e4 * detector) * l1
            position = position + variance / 1e4 * by_position
            estimate = value * np.exp(-((position - 1) ** 2) / (2 * variance))
            count += 1
        counts.append(count)
        residuals.append(np.linalg.norm(A @ estimate - y))
    return estimate, np.exp(-((position - 1) ** 2) / (2 * variance)), counts, residuals


@pytest.mark.parametrize("most_iterations", [2000, 3])
def test_the_paper_config_is_table_one_step_for_step(x64, most_iterations):
    A, _, y = standard(1, 8, 30, 60)
    estimate, detector, counts, residuals = table_one(A, y, most_iterations)
    solution = gap(A, y, PAPER.replace(max_iterations=most_iterations))
    np.testing.assert_allclose(solution.history.variance, np.arange(100, 10, -1) / 10)
    np.testing.assert_array_equal(solution.history.iterations, counts)
    np.testing.assert_allclose(solution.history.residual_norm, residuals, rtol=1e-9)
    np.testing.assert_allclose(solution.x, estimate, atol=1e-10)
    np.testing.assert_allclose(solution.detector, detector, atol=1e-10)
    assert solution.iterations == sum(counts) > 200
    assert solution.converged == (residuals[-1] <= 0.11)


def test_at_90_non_zeros_the_defaults_beat_the_paper_config():
    problems = [standard(seed, 90) for seed in range(20)]
    printed, tuned = ([gap(A, y, config) for A, _, y in problems] for config in (PAPER, None))
    errors = [
        np.array([distortion(x, s.x) for (_, x, _), s in zip(problems, run, strict=True)])
        for run in (printed, tuned)
    ]
    assert np.mean(errors[0] < 1e-3) >= 0.95
    assert np.all(errors[1] <= errors[0])
    assert sum(s.iterations for s in printed) > 20 * sum(s.iterations for s in tuned)


@pytest.mark.parametrize("k", [1, 10, 40, 70])
def test_the_defaults_are_exact_up_to_70_non_zeros(k):
    for seed in range(10):
        A, x, y = standard(seed, k)
        solution = gap(A, y)
        assert distortion(x, solution.x) < 1e-8
        assert solution.converged and solution.verified


def test_detectors_end_higher_on_the_support():
    A, x, y = standard(0, 40)
    detector = np.asarray(gap(A, y).detector)
    assert 0 <= detector.min() <= detector.max() <= 1
    assert detector[np.abs(x) > 0.5].min() > detector[x == 0].max()


def test_a_long_detector_step_does_not_switch_a_large_atom_off():
    A, x, y = standard(0, 1)
    solution = gap(A, y, GapConfig(detector_step=5.0))
    assert solution.verified
    assert solution.detector[np.argmax(np.abs(x))] > 0.99


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e6]), st.floats(0, 3))
def test_the_defaults_do_not_depend_on_units(seed, scale, decades):
    A, x, y = standard(seed, 60)
    norms = 10 ** np.random.default_rng(seed).uniform(-decades, decades, 500)
    assert distortion(x, gap(A * norms, scale * y).x * norms / scale) < 1e-8


def test_the_paper_config_does_depend_on_units():
    A, _, y = standard(0, 40)
    assert not np.any(gap(A, y / 100, PAPER).x)


def test_a_wrong_answer_is_never_verified():
    for seed in range(10):
        A, x, y = standard(seed, 160)
        solution = gap(A, y)
        assert distortion(x, solution.x) > 1e-3
        assert not solution.verified


def test_with_noise_the_refit_is_near_least_squares_on_the_true_support():
    ours = best = 0
    for seed in range(10):
        A, x, y = standard(seed, 15)
        y = y + 0.01 * np.random.default_rng([seed, 1]).standard_normal(250)
        ours += distortion(x, gap(A, y).x)
        best += distortion(x[x != 0], np.linalg.lstsq(A[:, x != 0], y)[0])
    assert ours < 3 * best


@pytest.mark.parametrize(
    "optimizer", [optax.sgd(1.0, momentum=0.5), optax.adam(0.02)], ids=["momentum", "adam"]
)
def test_optax_optimizers_recover_a_signal(optimizer):
    A, x, y = standard(0, 10, 60, 120)
    annealed = GapConfig(refit=False)  # so that least squares cannot do the optimizer's work
    solution = gap(A, y, annealed, optimizer)
    assert distortion(x, solution.x) < 5e-3
    assert not np.allclose(solution.x, gap(A, y, annealed).x, atol=1e-4)


def test_vmap_over_matrices_measurements_and_config_values():
    A, x, y = map(np.stack, zip(*(standard(seed, 10, 60, 120) for seed in range(3)), strict=True))
    betas = jnp.array([0.04, 0.08, 0.5])
    batch = jax.jit(jax.vmap(lambda A, y, beta: gap(A, y, GapConfig(beta=beta))))(A, y, betas)
    for lane, beta in enumerate(betas):
        alone = gap(A[lane], y[lane], GapConfig(beta=beta))
        np.testing.assert_allclose(batch.iterations[lane], alone.iterations, rtol=0.1)
        assert distortion(x[lane], batch.x[lane]) < 1e-8
    assert batch.iterations[0] > 2 * batch.iterations[2]


def test_traced_options_compile_once_and_get_a_status():
    A, _, y = standard(0, 10, 60, 120)
    traces = []

    @jax.jit
    def status(y, config):
        traces.append(config)
        return gap(A, y, config).status

    assert status(y, GapConfig()) == Status.CONVERGED
    assert status(y, GapConfig(fit_step=30.0)) == Status.DIVERGED
    assert status(y, GapConfig(beta=-1.0)) == Status.INVALID_INPUT
    assert status(y, GapConfig(variance_min=9.0)) == Status.INVALID_INPUT
    assert status(y * np.nan, GapConfig()) == Status.INVALID_INPUT
    assert len(traces) == 1


def test_the_printed_steps_on_a_large_matrix_end_as_diverged():
    A, _, y = standard(0, 40)
    solution = gap(30 * A, y, PAPER)
    assert solution.status == Status.DIVERGED
    assert not solution.converged and not solution.verified


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"config": GapConfig(fit_step=0)}, ValueError, "fit_step"),
        ({"config": GapConfig(beta=np.nan)}, ValueError, "beta"),
        ({"config": GapConfig(variance_min=7)}, ValueError, "variance_min"),
        ({"config": GapConfig(stages=0)}, ValueError, "stages"),
        ({"config": GapConfig(max_iterations=0)}, ValueError, "max_iterations"),
        ({"config": GapConfig(refit="no")}, TypeError, "refit"),
        ({"config": {"beta": 0.1}}, TypeError, "GapConfig"),
        ({"optimizer": optax.adam}, TypeError, "optax transformation"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        gap(np.eye(3), np.ones(3), **options)
