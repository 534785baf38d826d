"""`decompose` on NumPy arrays, against planted components and SciPy's fits."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import optimize, signal, special

from experiments import off_grid
from gapjax import Status, atoms, decompose, noise, plot

T = np.arange(200.0)


def hiss(std, size=200, seed=0):
    return std * np.random.default_rng(seed).standard_normal(size)


def line(position, width, t=T):
    return 0.5 ** ((2 * (t - position) / width) ** 2)


TWO_LINES = line(60.3, 9) + 0.4 * line(140.7, 14)


def is_near(found, name, truth, sigmas=4):
    values, std = found.parameters[name], found.std[name]
    return len(values) == len(truth) and all(abs(values - truth) < sigmas * std)


@pytest.mark.parametrize("draw", ["tones", "peaks", "echoes", "sources", "lifetimes"])
def test_it_matches_a_fit_that_is_told_the_count_and_started_at_the_truth(draw):
    planted = getattr(off_grid, draw)(np.random.default_rng(1))
    found = planted.decomposed()
    assert found.converged and all(found.probability > 0.99)
    assert is_near(found, found.names[0], off_grid.told_fit(planted), sigmas=0.3)


@pytest.mark.parametrize("peer, draw", [("esprit", "tones"), ("root_music", "sources")])
def test_the_peers_find_what_was_planted(peer, draw):
    planted = getattr(off_grid, draw)(np.random.default_rng(1))
    error = getattr(off_grid, peer)(planted) - planted.truth[:, 0]
    assert abs(error).max() < 0.1 * np.diff(planted.truth[:, 0]).min()


def test_standard_errors_are_those_of_curve_fit():
    def model(t, rate, frequency, size, phase, offset):
        return size * np.exp(-rate * t) * np.cos(2 * np.pi * frequency * t + phase) + offset

    t, truth = T + 20, [0.01, 0.11, 2, 0.7, 5]
    y = model(t, *truth) + hiss(0.05)
    best, covariance = optimize.curve_fit(model, t, y, truth)
    found = decompose(atoms.damped_tones(t), y, background="constant")
    (rate,), (frequency,), (a,) = (found.parameters[n] for n in ("rate", "frequency", "amplitude"))
    std = np.r_[found.std["rate"], found.std["frequency"], found.std["amplitude"], found.phase_std]
    assert std == pytest.approx(covariance.diagonal()[:4] ** 0.5, rel=0.01)
    ours = [rate, frequency, abs(a), np.angle(a)]
    assert all(abs(ours - best[:4]) < 0.01 * std)
    assert found.residual_norm == pytest.approx(np.linalg.norm(y - model(t, *best)))


@settings(max_examples=12)
@given(
    st.integers(0, 99),
    st.sampled_from([1e-12, 1.0, 3e7]),
    st.sampled_from([0, -300, 2_455_000]),
    st.sampled_from([1e-25, -1.0, 1e25]),
)
def test_units_origins_and_order_change_nothing(seed, step, origin, gain):
    y, order = TWO_LINES + hiss(0.02), np.random.default_rng(seed).permutation(len(T))
    plain = decompose(atoms.peaks(T), y)
    found = decompose(atoms.peaks(step * (T + origin)[order]), gain * y[order])
    position = found.parameters["position"] / step - origin
    assert position == pytest.approx(plain.parameters["position"], abs=1e-4)
    assert found.std["width"] / step == pytest.approx(plain.std["width"], rel=1e-3)
    assert found.fit / gain == pytest.approx(plain.fit[order], abs=1e-5)


def test_single_precision_on_a_calendar():
    t, y = (2_455_000 + T).astype(np.float32), np.cos(0.7 * T).astype(np.float32)
    found = decompose(atoms.tones(t), y)
    assert found.converged and found.parameters["frequency"] == pytest.approx([0.35 / np.pi])


@pytest.mark.parametrize("family", [atoms.tones, atoms.damped_tones, atoms.peaks, atoms.decays])
def test_noise_alone_has_no_components(family):
    for seed in range(3):
        found = decompose(family(T), hiss(1, seed=seed))
        assert found.count == 0 and found.converged and not found.fit.any()
        assert found.parameters["amplitude"].shape == (0,) and "no components" in str(found)


def test_built_in_families_compile_nothing(caplog):
    with jax.log_compiles():
        found = decompose(atoms.peaks(T), TWO_LINES + 1 + hiss(0.02), background="smooth")
        assert found.count == 2 and not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
    assert caplog.records


def test_a_smooth_background_leaves_broad_lines_alone():
    t = np.arange(250.0)
    glow = 99 * np.exp(-0.011 * t)
    y = glow + 100 * line(111, 39, t) + 74 * line(147, 33, t) + hiss(2.5, 250)
    found = decompose(atoms.peaks(t), y, background="smooth")
    assert is_near(found, "position", [111, 147]) and abs(found.background - glow).mean() < 3


def test_crowded_lines_are_not_made_of_pairs_that_cancel():
    for seed in (5, 11, 24):
        planted = off_grid.peaks(np.random.default_rng(seed), 200, 8)
        assert is_near(planted.decomposed(), "position", planted.truth[:, 0])


def test_a_strong_lopsided_line_is_one_component():
    z = (T - 100) / 4
    y = 1000 * np.exp(-z) * special.erfc((1 - z) / 2**0.5) + hiss(1)
    found = decompose(atoms.peaks(T), y)
    assert found.count == 1 and 0.03 < found.shape_error < 0.2 and "depart" in found.message
    assert abs(found.parameters["position"][0] - y.argmax()) < 1


def test_the_faint_tails_of_a_detector_are_not_lines():
    tails = sum(
        size * (line(at, 12) + 0.004 * line(at - 11, 11)) for at, size in [(60, 7e4), (130, 2e5)]
    )
    y = np.random.default_rng(0).poisson(tails + 300)
    found = decompose(atoms.peaks(T), y, background="constant", noise=noise.poisson())
    assert found.parameters["position"] == pytest.approx([60, 130], abs=0.1)


def test_a_shoulder_of_the_exact_shape_is_a_component():
    found = decompose(atoms.peaks(T), line(90, 20) + 0.15 * line(110, 20) + hiss(0.003))
    assert is_near(found, "position", [90, 110]) and found.shape_error == 0


def test_a_rise_and_a_decay_may_have_opposite_signs():
    y = 1.9 * np.exp(-0.02 * T) - 1.5 * np.exp(-0.035 * T) + 0.4 + hiss(0.002)
    found = decompose(atoms.decays(T), y, background="constant")
    assert is_near(found, "rate", [0.02, 0.035]) and is_near(found, "amplitude", [1.9, -1.5])
    bound = decompose(atoms.decays(T), y, background="constant", positive=True)
    assert all(bound.parameters["amplitude"] >= 0) and bound.status == Status.POOR_FIT


def test_a_late_response_over_dark_counts_is_corrected():
    t, rng = 0.05 * np.arange(400), np.random.default_rng(0)
    decay = 900 * np.exp(-0.3 * t) + 2000 * np.exp(-1.5 * t)
    y = rng.poisson(np.convolve(line(4, 0.5, t), decay)[:400] + 10)
    family = atoms.decays(t, line(4.15, 0.5, t) + 0.002)
    found = decompose(family, y, background="constant", noise=noise.poisson())
    assert is_near(found, "rate", [0.3, 1.5]) and "response_shift = -0.15" in found.message
    assert found.corrections["response_floor"] == pytest.approx(0.002, rel=0.15)
    top, _ = plot.components(found, family, y, axes=Figure().subplots(2))
    parts = sum(curve.get_ydata() - found.background for curve in top.lines[1:3])
    assert parts + found.background == pytest.approx(found.fit)


def test_an_offset_with_no_background_is_a_tone_of_frequency_zero():
    found = decompose(atoms.tones(T), 5 + np.cos(0.5 * T) + hiss(0.1))
    assert found.parameters["frequency"] == pytest.approx([0, 0.25 / np.pi], abs=2e-4)


@pytest.mark.parametrize("size", [0, 2, 20])
def test_coloured_noise_neither_makes_nor_hides_a_tone(size):
    y = size * np.cos(0.9 * T) + signal.lfilter([0.5], [1, -0.8], hiss(1))
    found = decompose(atoms.tones(T), y, noise=noise.coloured())
    assert is_near(found, "frequency", [0.45 / np.pi] * bool(size))


def test_spikes_saturation_and_gaps_are_set_aside():
    y, at = TWO_LINES + hiss(0.01), np.isin(T, [20, 58, 170])
    for readings, knowledge in [
        (y + 5 * at, {"noise": noise.outliers()}),
        (y.clip(None, 0.6), {"noise": noise.clipped(None, 0.6)}),
        (np.where(at, np.nan, y), {"weights": 1.0 * ~at}),
    ]:
        found = decompose(atoms.peaks(T), readings, **knowledge)
        assert found.converged and is_near(found, "amplitude", [1, 0.4])


def test_a_given_noise_level_sets_the_errors():
    learned = decompose(atoms.peaks(T), y := TWO_LINES + hiss(0.01))
    told = decompose(atoms.peaks(T), y, noise_std=0.06, weights=np.full(200, 4.0))
    ratio = told.std["position"] / learned.std["position"]
    assert told.noise_std == pytest.approx(0.06)
    assert ratio == pytest.approx([0.03 / learned.noise_std] * 2, rel=0.01)


def test_snapshots_share_their_rates():
    amplitudes = np.random.default_rng(1).standard_normal((6, 2))
    y = amplitudes @ np.exp(-np.outer([0.01, 0.1], T)) + hiss(0.02, (6, 200))
    found = decompose(atoms.decays(T), y)
    assert is_near(found, "rate", [0.01, 0.1]) and found.fit.shape == y.shape
    assert (abs(found.parameters["amplitude"] - amplitudes.T) < 4 * found.std["amplitude"]).all()
    assert "rms amplitude" in str(found)


@pytest.mark.parametrize(
    "family, options, status, words",
    [
        (atoms.peaks(T), {"max_count": 1}, Status.ITERATION_LIMIT, "max_count was reached"),
        (atoms.peaks(T, width=(9.5, 30)), {}, Status.POOR_FIT, "width rests on the edge"),
        (atoms.decays(T), {"positive": True}, Status.POOR_FIT, "far from white"),
        (atoms.peaks(T), {"noise_std": 0.001}, Status.POOR_FIT, "to within noise_std"),
    ],
)
def test_the_status_says_what_went_wrong(family, options, status, words):
    found = decompose(family, TWO_LINES + hiss(0.01), **options)
    assert found.status == status and not found.converged and words in found.message


@pytest.mark.parametrize(
    "y, options, words",
    [
        (np.where(T == 3, np.nan, T), {}, "NaN"),
        (T[1:], {}, r"shape \(200,\) but y has shape \(199,\)"),
        (np.ones((200, 3)), {}, "try y.T"),
        (np.broadcast_to(np.int8(1), (21_000, 200)), {}, "limit is 4,194,304"),
        (T, {"weights": -T}, "weights"),
        (T, {"weights": T[1:]}, "weights has shape"),
        (T, {"background": "linear"}, "background must be"),
        (T, {"max_count": 0}, "max_count"),
        (T, {"noise_std": -1}, "noise_std"),
        (T, {"positive": True}, "holds the phase"),
        (np.ones(200), {"noise": noise.signs()}, "does not take"),
    ],
)
def test_bad_input_is_named(y, options, words):
    with pytest.raises(ValueError, match=words):
        decompose(atoms.tones(T), y, **options)


def test_a_matrix_is_sent_to_solve():
    with pytest.raises(TypeError, match=r"gapjax\.solve"):
        decompose(np.eye(200), T)


def test_the_table_rounds_each_value_to_its_error():
    found = decompose(atoms.peaks(T, width=9), line(60.3, 9) + hiss(0.01))
    *_, header, row = str(found).splitlines()
    assert header.split() == ["position", "width", "amplitude", "area", "probability"]
    position, error = found.parameters["position"][0], found.std["position"][0]
    assert row.split()[:5] == ["1", f"{position:.3f}", "±", f"{error:.3f}", "9"]


def test_the_plot_shows_each_part():
    family, y = atoms.peaks(T[::-1]), (TWO_LINES + 2 + hiss(0.002))[::-1]
    found = decompose(family, y, background="constant")
    top, bottom = plot.components(found, family, y, axes=Figure().subplots(2), xlabel="$x$")
    expected = [y[::-1], line(60.3, 9) + 2, 0.4 * line(140.7, 14) + 2, 2 + 0 * T, TWO_LINES + 2]
    for curve, values in zip(top.lines, expected, strict=True):
        assert curve.get_ydata() == pytest.approx(values, abs=0.01)
    assert bottom.lines[0].get_ydata() == pytest.approx((y - found.fit)[::-1] / found.noise_std)
    assert bottom.get_xlabel() == r"\$x\$"
    with pytest.raises(ValueError, match="those that decompose was given"):
        plot.components(found, atoms.tones(T), y)


def test_spots_on_a_slope_are_found_and_marked():
    row, column = np.mgrid[:20, :24]
    y = line(0, 4, np.hypot(row - 6.3, column - 15.8)) + 0.02 * row + hiss(0.01, (20, 24))
    found = decompose(family := atoms.spots(y.shape), y, background="smooth")
    assert is_near(found, "row", [6.3]) and is_near(found, "column", [15.8])
    data, *_, residual = plot.components(found, family, y, axes=Figure().subplots(1, 4))
    assert data.lines[0].get_xydata()[0] == pytest.approx([15.8, 6.3], abs=0.1)
    drawn = np.asarray(residual.images[0].get_array())
    assert drawn == pytest.approx((y - found.fit) / found.noise_std)
