"""`correlated_gap`: Section III with its two repairs, and the tuned path."""

import jax
import numpy as np
import pytest
import pywt
from planted import blocks, distortion, exponential, gaussian_matrix

from gapjax import GapConfig, Status, correlated_gap, correlation

PAPER = GapConfig.paper_correlated()


def section_three(A, y, C, most_iterations):
    """(12) to (16) with the parameters of IV-B, the factor 2 and the clip."""
    values, position = np.zeros(C.shape), -np.ones(len(C))
    estimate, counts = np.zeros(len(C)), []
    for variance in np.arange(500, 9, -1) / 10:
        count = 0
        while np.linalg.norm(A @ estimate - y) > 0.1 * variance and count < most_iterations:
            detector = np.exp(-((position - 1) ** 2) / (2 * variance))
            x = values @ detector
            by_position = -(values.T @ np.sign(x)) * (position - 1) / variance * detector
            l1 = np.outer(np.sign(x), 1 / detector - 1)
            fit = -2 * np.outer(A.T @ (y - A @ x), detector)
            values = values - 0.01 * C * fit - 1e-5 * l1
            position = np.clip(position + variance / 100 * by_position, -1, 1)
            estimate = values @ np.exp(-((position - 1) ** 2) / (2 * variance))
            count += 1
        counts.append(count)
    return estimate, counts


def test_the_paper_config_is_section_three_step_for_step(x64):
    A, _, y, C = blocks(0, 3, 24, 48, size=4)
    estimate, counts = section_three(A, y, C, 20)
    solution = correlated_gap(A, y, C, PAPER.replace(max_iterations=20))
    assert PAPER.max_iterations == 2000
    np.testing.assert_allclose(solution.history.variance, np.arange(500, 9, -1) / 10)
    np.testing.assert_array_equal(solution.history.iterations, counts)
    np.testing.assert_allclose(solution.x, estimate, atol=1e-9)
    assert sum(counts) > 100


def test_the_paper_config_recovers_11_blocks():
    problems = [blocks(seed, 11) for seed in range(3)]
    errors = [distortion(x, correlated_gap(A, y, C, PAPER).x) for A, x, y, C in problems]
    assert np.median(errors) <= 1e-2


@pytest.mark.parametrize("active", [1, 15, 25])
def test_the_paper_config_stays_finite(active):
    A, x, y, C = blocks(0, active)
    solution = correlated_gap(A, y, C, PAPER)
    assert solution.status != Status.DIVERGED
    assert distortion(x, solution.x) < 1


@pytest.mark.parametrize("active", [1, 7, 13])
def test_the_defaults_are_exact_up_to_13_blocks(active):
    for seed in range(4):
        A, x, y, C = blocks(seed, active)
        solution = correlated_gap(A, y, C)
        assert distortion(x, solution.x) < 1e-8
        assert solution.verified


def test_the_refit_does_not_spoil_an_inexact_answer():
    for seed in range(4):
        A, x, y, C = blocks(seed, 22)
        assert distortion(x, correlated_gap(A, y, C).x) < 0.3


def test_units_and_the_form_of_the_correlation_do_not_matter():
    A, x, y, C = blocks(0, 9)
    norms = 10 ** np.random.default_rng(0).uniform(-2, 2, 500)
    scaled = correlated_gap(A * norms, 1e6 * y, 1e-3 * C / np.outer(norms, norms))
    assert distortion(x, scaled.x * norms / 1e6) < 1e-8
    structure = correlation.block_diagonal(correlation.exponential(10, 0.99), 50)
    assert distortion(x, correlated_gap(A, y, structure).x) < 1e-8


def test_heavisine_reaches_the_papers_distortion():
    analysis = np.concatenate(pywt.wavedec(np.eye(1024), "haar", level=3, axis=0))
    x = analysis @ pywt.data.demo_signal("HeaviSine", 1024)
    C = analysis @ exponential(1024, 0.99) @ analysis.T
    for seed in range(2):
        A = gaussian_matrix(np.random.default_rng(seed), 330, 1024) @ analysis.T
        assert distortion(x, correlated_gap(A, A @ x, C).x) <= 4.2e-3


def test_vmap_gives_each_lane_its_own_answer_and_status():
    A, x, y, C = blocks(0, 2, 24, 48, size=4)
    lanes = np.stack([y, -3 * y, y, y]), np.stack([C, C, -C, C]), np.array([0.8, 0.8, 0.8, 1e3])
    batch = jax.jit(jax.vmap(lambda y, C, step: correlated_gap(A, y, C, GapConfig(fit_step=step))))
    solution = batch(*lanes)
    np.testing.assert_allclose(solution.x[:2], [x, -3 * x], atol=1e-4)
    assert solution.status.tolist() == [0, 0, Status.INVALID_INPUT, Status.DIVERGED]


def test_a_correlation_of_the_wrong_size_names_both_shapes():
    with pytest.raises(ValueError, match=r"\(3, 4\).*\(3, 3\)"):
        correlated_gap(np.ones((3, 4)), np.ones(3), np.eye(3))
