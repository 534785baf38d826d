"""`credible_sets`: on posteriors that are known, and on those of `solve`."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import gapjax
from experiments.credible_sets import near_copies
from gapjax import Solution, Status, credible_sets
from gapjax.core.solution import updated


def posterior(probability, value=1.0, noise_std=0.1):
    """A solution in which each atom is on with this probability, and then has this value."""
    p = np.asarray(probability, float)
    return Solution(
        x=value * p,
        std=abs(value) * np.sqrt(p * (1 - p)),
        detector=p,
        support=p > 0.5,
        noise_std=np.float64(noise_std),
        status=np.int32(Status.CONVERGED),
        verified=np.False_,
        iterations=np.int32(1),
        residual_norm=np.float64(1),
    )


def listed(*arguments, **options):
    return [members.tolist() for members in credible_sets(*arguments, **options)]


def in_fours(rows=30):
    """Columns 0 to 3 are near copies, and so are 4 to 7 and 8 to 11."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((rows, 3)).repeat(4, 1) + 0.01 * rng.standard_normal((rows, 12))


SHARED = [0.5, 0.02, 0.3, 0.18, 0, 0.99, 0.01, 0, 0.3, 0.3, 0.1, 0.1]


@pytest.mark.parametrize("rows", [30, 600])
@pytest.mark.parametrize(
    "kind", [np.asarray, scipy.sparse.csr_array, aslinearoperator, gapjax.operators.from_matrix]
)
def test_a_set_is_the_fewest_near_copies_that_reach_the_level(kind, rows):
    A, solution = kind(in_fours(rows)), posterior(SHARED)
    assert listed(A, solution) == [[0, 2, 3], [5]]
    assert listed(A, solution, level=0.55) == [[0, 2], [5], [8, 9]]


def test_the_units_and_phases_of_columns_do_not_matter():
    gains = 10.0 ** np.arange(-6, 6) * np.exp(1j * np.arange(12))
    assert listed(in_fours() * gains, posterior(SHARED, 1 / gains)) == [[0, 2, 3], [5]]


def test_unrelated_atoms_are_not_pooled_and_nor_is_an_effect_lost_in_the_noise():
    assert listed(np.eye(4), posterior([0.5, 0.5, 0.4, 0.6])) == []
    assert listed(in_fours(), posterior([0.25] * 4 + [0] * 8, noise_std=5)) == []


def test_two_atoms_among_the_same_copies_do_not_make_half_of_them_sure():
    """If any two of the four are on, two of them hold one with a probability of only 5/6."""
    [members] = listed(in_fours(), posterior([0.5] * 4 + [0] * 8))
    assert len(members) > 2


@settings(max_examples=40)
@given(st.lists(st.floats(0, 1), min_size=12, max_size=12), st.floats(0.05, 0.999))
def test_sets_are_disjoint_and_have_enough_probability(probability, level):
    sets = listed(in_fours(), posterior(probability), level)
    members = list(itertools.chain(*sets))
    assert len(members) == len(set(members))
    for own in sets:
        assert len({atom // 4 for atom in own}) == 1
        assert sum(probability[atom] for atom in own) >= level - 1e-9


def test_an_exact_fit_cannot_tell_a_column_from_its_multiple():
    A = np.random.default_rng(0).standard_normal((20, 30))
    A[:, 25], A[:, 7] = -3 * A[:, 2], 0
    assert listed(A, gapjax.solve(A, A[:, 2] + A[:, 11])) == [[2, 25], [11]]


def test_the_sets_of_solve_hold_the_planted_atoms():
    held, sizes = [], []
    for seed in range(8):
        A, y, x, _ = near_copies(np.random.default_rng(seed))
        sets = credible_sets(A, gapjax.solve(A, y))
        held += [x[members].any() for members in sets]
        sizes += map(len, sets)
    assert len(held) >= 20 and np.mean(held) >= 0.9 and 1 < np.median(sizes) < 10


def test_signals_that_share_a_support_share_their_sets():
    solution = posterior(SHARED)
    joint = updated(solution, x=np.outer([1, -2], solution.x), std=np.ones((2, 12)))
    assert listed(in_fours(), joint) == [[0, 2, 3], [5]]


@pytest.mark.parametrize(
    ("change", "level", "message"),
    [
        ({}, 95, "level must be .* from 0 to 1"),
        ({}, 1, "between 0 and 1"),
        ({"status": np.zeros(3, int)}, 0.95, "is a batch"),
        ({"status": np.int32(Status.INVALID_INPUT)}, 0.95, "solve failed"),
        ({"std": np.full(12, np.nan)}, 0.95, "no probabilities"),
        ({"detector": np.ones(5)}, 0.95, "12 columns, but the solution has 5"),
    ],
)
def test_bad_input_is_named(change, level, message):
    with pytest.raises(ValueError, match=message):
        credible_sets(in_fours(), updated(posterior(SHARED), **change), level)


def test_a_trace_is_refused_and_a_poor_fit_is_a_warning():
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(credible_sets, in_fours(), posterior(SHARED))
    with pytest.warns(UserWarning, match="poor fit"):
        credible_sets(in_fours(), updated(posterior(SHARED), status=np.int32(Status.POOR_FIT)))


def copies_but_for(difference, noise_std):
    """Column 7 is column 6, turned over, plus this difference. Atoms 2 and 7 are in use."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, 30))
    A[:, 7] = difference - A[:, 6]
    return A, A[:, 2] + A[:, 7] + 2 + noise_std * rng.standard_normal(50)


@pytest.mark.parametrize("noise_std", [0, 0.1])
def test_columns_that_differ_by_the_background_are_copies(noise_std):
    A, y = copies_but_for(3, noise_std)
    assert listed(A, gapjax.solve(A, y, background="constant")) == [[2], [6, 7]]

    curves = np.column_stack([np.ones(50), np.sin(np.arange(50)), np.arange(50) % 2])
    A, y = copies_but_for(curves @ [1, 2, 0], noise_std)
    options = {"background": curves, "weights": np.linspace(0, 2, 50)}
    found = gapjax.solve(A, y, **options)
    assert listed(A, found, **options) == [[2], [6, 7]]
    with pytest.raises(ValueError, match="one for each row"):
        credible_sets(A, found, weights=np.ones(49))


def test_columns_that_differ_by_a_slope_are_copies_over_a_smooth_background():
    A, y = copies_but_for(np.linspace(0, 6, 50), 0.1)
    found = gapjax.solve(A, y, background="smooth")
    assert listed(A, found, background="smooth") == [[2], [6, 7]]
    with pytest.warns(UserWarning, match="Pass the same background"):
        assert listed(A, found) == [[2], [6, 7]]
