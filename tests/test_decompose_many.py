"""`decompose_many`, against planted series and SciPy's fits of single rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from gapjax import Status, atoms, decompose_many, noise

T = np.arange(120.0)
PEAKS = atoms.peaks(T)
AGE = np.linspace(0, 1, 24)[:, None]
PLACES = [20, 65, 95] + AGE * [18, 0, 0]
HEIGHTS = np.clip([1, -0.3, 0.8] + AGE * [0, 1.2, -1.2], 0, None)


def bells(places, widths=6.0):
    return 0.5 ** ((2 * (T - np.asarray(places)[..., None]) / np.reshape(widths, (-1, 1))) ** 2)


def hiss(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


CLEAN = np.einsum("rk,rkm->rm", HEIGHTS, bells(PLACES))
Y = CLEAN + 0.5 + 0.01 * hiss(*CLEAN.shape)


def check(found, error=0.04, rows=slice(None), unit=1):
    amplitudes, places = (found.parameters[name][rows] for name in ("amplitude", "position"))
    np.testing.assert_allclose(amplitudes / unit, HEIGHTS[rows], atol=error)
    assert abs(places - PLACES[rows])[HEIGHTS[rows] > 0.3].max() < 12 * error


@pytest.fixture(scope="module")
def found():
    return decompose_many(PEAKS, Y, background="constant")


def test_lines_that_drift_grow_and_vanish_keep_their_columns(found):
    check(found)
    assert found.converged.all() and list(found.count) == [3] * 24 and found.fit.shape == Y.shape
    assert abs(found.parameters["position"] - PLACES).max() < 2  # where they are absent too
    assert (
        np.median(found.probability[HEIGHTS == 0])
        < 0.3
        < 0.99
        < found.probability[HEIGHTS > 0.1].min()
    )


def test_a_row_has_scipys_values_and_errors(found):
    def curve(_, *v):
        return v[6:9] @ bells(v[:3], v[3:6]) + v[9]

    best, covariance = optimize.curve_fit(
        curve, T, Y[11], np.r_[PLACES[11], 6, 6, 6, HEIGHTS[11], 0.5]
    )
    std, names = np.sqrt(covariance.diagonal())[:9], ("position", "width", "amplitude")
    assert max(abs(np.concatenate([found.parameters[n][11] for n in names]) - best[:9]) / std) < 0.1
    np.testing.assert_allclose(np.concatenate([found.std[n][11] for n in names]), std, rtol=0.02)
    slope = np.zeros(10)
    slope[[3, 6]] = 1.064467 * best[[6, 3]]
    assert found.area_std[11, 0] == pytest.approx((slope @ covariance @ slope) ** 0.5, rel=0.02)


def test_the_table_the_text_and_derived_values(found):
    frame = pd.DataFrame(found.table()).pivot(index="row", columns="component", values="area")
    np.testing.assert_array_equal(frame, found.area)
    total, std = found.derived(lambda p: p["area"].sum())
    assert max(abs(total - CLEAN.sum(1)) / std) < 4 and std.max() < 0.2
    assert "24 converged" in str(found) and "median" in str(found)


def test_a_line_too_faint_for_one_row_is_found():
    Y = bells([30])[0] + 0.003 * bells([80])[0] + 0.01 * hiss(200, 120)
    found = decompose_many(PEAKS, Y)
    assert found.parameters["position"].mean(0) == pytest.approx([30, 80], abs=0.7)
    assert found.parameters["amplitude"][:, 1].mean() == pytest.approx(0.003, abs=0.001)


def test_faint_tones_of_random_phase_are_found():
    phases = np.random.default_rng(1).uniform(0, 7, (60, 2, 1))
    Y = [1, 0.03] @ np.cos(np.outer([0.7, 1.9], T) + phases) + 0.1 * hiss(60, 120)
    found = decompose_many(atoms.tones(T), Y)
    assert 2 * np.pi * found.parameters["frequency"].mean(0) == pytest.approx([0.7, 1.9], abs=0.01)


def test_bad_rows_spoil_no_other(found):
    spoiled = Y.copy()
    spoiled[3, 7], spoiled[8], spoiled[14, 50], spoiled[20] = np.nan, 1e6 * hiss(120), 500, 0
    other, good = decompose_many(PEAKS, spoiled, background="constant"), np.r_[:3, 4:8, 9:14, 15:20]
    assert other.status[3] == Status.INVALID_INPUT and np.isnan(other.area[3]).all()
    assert other.converged[good].all() and "Row 3: invalid input" in other.message
    assert (abs(other.area - found.area) / found.area_std)[good].max() < 0.5


def test_a_map_in_no_order():
    places = [30, 80] + 2.5 * hiss(60, 2, seed=2)
    found = decompose_many(PEAKS, bells(places).sum(1) + 0.02 * hiss(60, 120))
    np.testing.assert_allclose(found.parameters["position"], places, atol=0.2)


def test_noise_alone_has_no_columns():
    found = decompose_many(PEAKS, 3 + hiss(10, 120), background="constant")
    assert found.area.shape == (10, 0) and found.converged.all() and not len(found.table()["area"])
    np.testing.assert_allclose(found.background, 3, atol=0.3)


GAPS = np.random.default_rng(3).random(Y.shape) < 0.03
KNOWLEDGE = {
    "smooth": (Y + AGE * np.sin(T / 40), {"background": "smooth", "positive": True}),
    "weights": (np.where(GAPS, np.nan, Y), {"weights": ~GAPS, "noise_std": np.full(24, 0.01)}),
    "masked": (list(np.ma.array(Y + 9 * GAPS, mask=GAPS)), {}),
    "outliers": (Y + 3 * GAPS, {"noise": noise.outliers()}),
    "clipped": (Y.clip(None, 1.35), {"noise": noise.clipped(None, 1.35)}),
    "coloured": (Y + 0.8 * np.roll(Y - CLEAN - 0.5, 1, 1), {"noise": noise.coloured()}),
    "count": (Y, {"count": 3}),
}


@pytest.mark.parametrize("Y, options", KNOWLEDGE.values(), ids=KNOWLEDGE)
def test_what_the_caller_knows(Y, options):
    check(decompose_many(PEAKS, Y, **{"background": "constant"} | options), 0.06)


def test_counts_have_the_errors_of_counts():
    counts = np.random.default_rng(0).poisson(2000 * CLEAN + 20)
    found = decompose_many(PEAKS, counts, background="constant", noise=noise.poisson())
    check(found, unit=2000)
    scores = (found.parameters["amplitude"] - 2000 * HEIGHTS) / found.std["amplitude"]
    assert 0.7 < scores.std() < 1.3


def test_named_lines_of_one_width_on_a_decay():
    lines = atoms.peaks(T, width=atoms.shared()).at(position=[95, (50, 54), 65])
    Y = HEIGHTS[:, 1:] @ bells([65, 95]) + np.exp(-(0.02 + 0.02 * AGE) * T) + 0.01 * hiss(24, 120)
    found = decompose_many(atoms.decays(T) + lines, Y)
    np.testing.assert_allclose(found.parameters["rate"][:, :1], 0.02 + 0.02 * AGE, rtol=0.04)
    expected = np.c_[HEIGHTS[:, 2], 0 * AGE, HEIGHTS[:, 1]]
    np.testing.assert_allclose(found.parameters["amplitude"][:, 1:], expected, atol=0.03)
    assert not np.ptp(found.parameters["width"][:, 1:], axis=1).any()
    assert list(found.family[0]) == [0, 1, 1, 1] and np.isnan(found.parameters["width"][:, 0]).all()


def test_a_spot_moves_through_pictures():
    rows = 4 + 7 * AGE[::4]
    Y = bells(rows, 3)[:, 0, :16, None] * bells([6], 3)[0, :12] + 0.01 * hiss(6, 16, 12)
    found = decompose_many(atoms.spots((16, 12)), Y)
    np.testing.assert_allclose(found.parameters["row"], rows, atol=0.05)
    assert found.fit.shape == Y.shape


def test_jax_arrays_are_fitted_on_their_device(found):
    on_device = decompose_many(PEAKS, jnp.asarray(Y), background="constant")
    assert isinstance(on_device.area, jax.Array)
    assert (abs(np.asarray(on_device.area) - found.area) / found.area_std).max() < 0.1


def test_progress_is_shown(capsys):
    decompose_many(PEAKS, Y[:3], background="constant", progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: decompose_many(PEAKS, Y.T), "try Y.T"),
        (lambda: decompose_many(PEAKS, Y[0]), "use decompose"),
        (lambda: decompose_many(PEAKS, [Y[0], Y[1, 1:]]), "differ in length"),
        (lambda: decompose_many(PEAKS, Y * np.nan), "no row of Y is valid"),
        (lambda: decompose_many(PEAKS, Y, weights=np.ones(24)), "shape of Y"),
        (lambda: decompose_many(PEAKS, Y, noise_std=[1, 2]), "one for each row"),
        (lambda: decompose_many(PEAKS.at(position=[20, 60]), Y, count=3), "count"),
        (lambda: jax.eval_shape(lambda Y: decompose_many(PEAKS, Y), Y), "under jit"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
