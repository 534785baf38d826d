"""`solve` in odd units and on degenerate matrices. One shape serves most, to save compilation."""

import jax
import numpy as np
import planted
import pytest
from planted import distortion

import gapjax
from gapjax import Status

A, X, Y = planted.standard(0, 40)
NOISE = 0.01 * np.random.default_rng(1).standard_normal(250)


@pytest.mark.parametrize("noise", [0, NOISE], ids=["exact", "noisy"])
@pytest.mark.parametrize(
    ("y_unit", "a_unit"),
    [(1e-20, 1), (1e20, 1), (1, 1e-10), (1, 1e10), (1e-20, 1e10), (1e20, 1e-10)],
)
def test_units_do_not_matter(y_unit, a_unit, noise):
    plain = gapjax.solve(A, Y + noise)
    scaled = gapjax.solve(np.float32(A * a_unit), np.float32((Y + noise) * y_unit))
    assert distortion(np.float64(plain.x) * y_unit / a_unit, scaled.x) < 1e-8
    assert scaled.converged and scaled.verified == plain.verified
    assert float(scaled.noise_std) == pytest.approx(float(plain.noise_std) * y_unit, 1e-3, 0)


@pytest.mark.parametrize("options", [{}, {"noise_std": 0.1}, {"noise_std": 0}], ids=str)
def test_zero_y_gives_zero_x(options):
    found = gapjax.solve(A, 0 * Y, **options)
    assert not np.any(found.x) and found.converged and found.verified


def test_zero_A_explains_nothing():
    found = gapjax.solve(0 * A, Y)
    assert not np.any(found.x) and not found.verified
    assert found.residual_norm == pytest.approx(np.linalg.norm(Y), rel=1e-5)


@pytest.mark.parametrize("noise", [0, NOISE], ids=["exact", "noisy"])
@pytest.mark.parametrize("count", [1, 200])
def test_zero_columns_get_zero(count, noise):
    unused, B = np.flatnonzero(X == 0)[:count], A.copy()
    B[:, unused] = 0
    found = gapjax.solve(B, Y + noise)
    assert distortion(X, found.x) < (3e-4 if np.any(noise) else 1e-10)
    assert not np.any(found.x[unused]) and not np.any(found.support[unused])


def test_repeated_columns_share_their_atom():
    used, unused, B = np.flatnonzero(X)[:10], np.flatnonzero(X == 0)[:10], A.copy()
    B[:, unused] = B[:, used]
    found = gapjax.solve(B, Y)
    x = np.array(found.x)
    x[used], x[unused] = x[used] + x[unused], 0
    assert distortion(X, x) < 1e-10 and found.converged


@pytest.mark.parametrize("difference", [0, 1e-4, 1e-2])
def test_twins_of_the_atoms_in_use_do_not_spoil_a_noisy_fit(difference):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        B = np.tile(rng.standard_normal((32, 8)), 2) + difference * rng.standard_normal((32, 16))
        clean = B[:, :2] @ [1, 2]
        assert (
            distortion(clean, B @ gapjax.solve(B, clean + 0.1 * rng.standard_normal(32)).x) < 3e-3
        )


def test_twins_do_not_crowd_out_the_atoms_that_an_exact_fit_needs():
    for seed in range(4):
        atoms = np.random.default_rng(seed).standard_normal((32, 3))
        B, y = np.hstack([atoms, atoms, np.zeros((32, 10))]), atoms[:, :2] @ [1, 2]
        assert distortion(y, B @ gapjax.solve(B, y).x) < 1e-10


@pytest.mark.parametrize(
    "mixing",
    [np.tile(np.eye(125), (2, 1)), np.random.default_rng(2).standard_normal((250, 125))],
    ids=["repeated rows", "rank 125"],
)
def test_dependent_rows(mixing):
    B = mixing @ A[:125]
    found = gapjax.solve(B, B @ X)
    assert distortion(X, found.x) < 1e-9 and found.verified


@pytest.mark.parametrize("rank", [1, 10, 45])
def test_a_low_rank_is_not_mistaken_for_a_proof(rank):
    B = np.random.default_rng(2).standard_normal((250, rank)) @ A[:rank]
    found = gapjax.solve(B, B @ X)
    assert np.isfinite(found.x).all() and not found.verified


def test_a_noise_level_far_above_the_signal_gives_almost_nothing():
    found = gapjax.solve(A, Y, noise_std=1e6)
    assert np.linalg.norm(found.x) < 1e-3 and not found.verified


def test_a_bad_traced_noise_level_is_a_status_and_new_levels_do_not_retrace():
    traces = []

    @jax.jit
    def solve(level):
        traces.append(level)
        return gapjax.solve(A, Y + NOISE, noise_std=level, escalate=False)

    assert distortion(X, solve(0.01).x) < 3e-4
    assert solve(-1.0).status == solve(np.nan).status == Status.INVALID_INPUT
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise_std": -1}, "noise_std"),
        ({"block_size": 0}, "block_size"),
        ({"block_size": 501}, "block_size"),
        ({"groups": [0, 1]}, "one label for each"),
        ({"groups": np.full(500, np.nan)}, "NaN"),
        ({"block_size": 5, "groups": np.zeros(500)}, "only one"),
        ({"correlation": np.ones((500, 3))}, "square"),
        ({"correlation": np.eye(3)}, r"\(3, 3\)"),
        ({"correlation": np.triu(np.ones((500, 500)))}, "not symmetric"),
        ({"correlation": 1 - 2 * np.eye(500)}, "positive semi-definite"),
    ],
)
def test_bad_options_name_their_cause(options, words):
    with pytest.raises(ValueError, match=words):
        gapjax.solve(A, Y, **options)
