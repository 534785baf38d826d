"""The families of `gapjax.atoms`: their formulas, derivatives, searches and refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from gapjax import atoms, decompose, operators

RNG = np.random.default_rng(0)
T = np.linspace(1, 9, 41)
UNEVEN = np.sort(RNG.uniform(1, 9, 41))
RESPONSE = np.exp(-((np.arange(12) - 5.0) ** 2) / 4)
PULSE = np.exp(-(((np.arange(33) - 16) / 4) ** 2))
MATRIX = RNG.standard_normal((20, 41))
ROW, COLUMN = np.mgrid[:7, :9]


def gaussian(distance, width):
    return 0.5 ** ((2 * distance / width) ** 2)


def lorentzian(distance, width):
    return 1 / (1 + (2 * distance / width) ** 2)


FORMULAS = {
    "tones": (atoms.tones(T), {"frequency": 0.7}, np.exp(1.4j * np.pi * T)),
    "uneven": (atoms.tones(UNEVEN), {"frequency": 0.7}, np.exp(1.4j * np.pi * UNEVEN)),
    "damped": (
        atoms.damped_tones(T),
        {"frequency": -0.7, "rate": 0.3},
        np.exp((-1.4j * np.pi - 0.3) * T),
    ),
    "decays": (atoms.decays(T[::-1]), {"rate": 0.4}, np.exp(-0.4 * T[::-1])),
    "response": (
        atoms.decays(T, RESPONSE),
        {"rate": 0.4},
        signal.lfilter(RESPONSE, 1, np.exp(-0.4 * (T - 1))),
    ),
    "gaussian": (atoms.peaks(T), {"position": 4.1, "width": 1.5}, gaussian(T - 4.1, 1.5)),
    "lorentzian": (
        atoms.peaks(UNEVEN, "lorentzian"),
        {"position": 4.1, "width": 1.5},
        lorentzian(UNEVEN - 4.1, 1.5),
    ),
    "voigt": (
        atoms.peaks(T, "voigt"),
        {"position": 4.1, "width": 1.5, "mix": 0.3},
        0.3 * lorentzian(T - 4.1, 1.5) + 0.7 * gaussian(T - 4.1, 1.5),
    ),
    "echoes": (atoms.echoes(T, PULSE), {"delay": 2.13}, np.exp(-(((T - 5.33) / 0.8) ** 2))),
    "plane waves": (
        atoms.plane_waves(T / 2),
        {"angle": 30.0},
        np.exp(2j * np.pi * T / 2 * 0.5),
    ),
    "spots": (
        atoms.spots((7, 9)),
        {"row": 2.4, "column": 5.2, "width": 3.0},
        gaussian(np.hypot(ROW - 2.4, COLUMN - 5.2), 3),
    ),
    "through": (
        atoms.tones(T).through(MATRIX),
        {"frequency": 0.7},
        MATRIX @ np.exp(1.4j * np.pi * T),
    ),
}
each_family = pytest.mark.parametrize("family, values, atom", FORMULAS.values(), ids=FORMULAS)


@each_family
def test_an_atom_is_its_formula(family, values, atom):
    np.testing.assert_allclose(family(**values), atom, atol=1e-6)


@each_family
def test_one_exact_atom_is_found_exactly(family, values, atom):
    found = decompose(family, 2 * atom)
    assert found.count == 1 and found.converged and found.shape_error == 0
    for name, value in (values | {"amplitude": 2}).items():
        assert found.parameters[name] == pytest.approx([value], rel=1e-5)
    np.testing.assert_allclose(found.fit, 2 * atom, atol=1e-5)


def test_a_long_axis_gives_the_same_tones():
    t = np.arange(3000.0)[::-1]
    np.testing.assert_allclose(atoms.tones(t)(frequency=0.31), np.exp(0.62j * np.pi * t), atol=1e-9)


def test_a_long_gap_leaves_the_range_of_frequencies_as_it_was():
    assert atoms.tones(np.r_[0:60, 5000:5060]).ranges == {"frequency": (-0.5, 0.5)}
    with pytest.warns(UserWarning, match="long gaps"):
        atoms.tones(np.r_[0:60, 10**8 : 10**8 + 60])


@pytest.mark.parametrize("form", ["{:.3f}", "{:.4g}"])
def test_an_even_t_that_was_printed_is_even_again(form):
    t = 0.25 + np.arange(900) / 300
    printed = np.array([float(form.format(each)) for each in t])
    miss = abs(atoms.tones(printed)(frequency=100) - np.exp(200j * np.pi * t))
    assert miss.max() < 0.01 < abs(np.exp(200j * np.pi * (printed - t)) - 1).max() / 10


@pytest.mark.parametrize(
    "t",
    [
        np.delete(np.arange(100) / 10, 50),
        np.linspace(0, 999, 300).round(),
        np.arange(100) + RNG.uniform(-0.05, 0.05, 100).round(3),
    ],
    ids=["one left out", "whole numbers", "jitter"],
)
def test_an_uneven_t_stays_as_it_is(t):
    np.testing.assert_allclose(atoms.tones(t)(frequency=0.3), np.exp(0.6j * np.pi * t), atol=1e-9)


def test_dates_are_days_and_durations_seconds():
    hours = np.arange(49) * np.timedelta64(1, "h")
    dates = np.datetime64("2024-02-28") + hours
    for t in (dates, dates.astype("M8[ns]"), dates.tolist()):
        assert atoms.peaks(t).ranges["position"] == pytest.approx((0, 2))
    for t in (hours, hours.tolist()):
        assert atoms.peaks(t).ranges["position"] == pytest.approx((0, 48 * 3600))


def test_a_range_is_cut_to_what_the_readings_could_show():
    assert atoms.peaks(T, width=(1e-300, 1e300)).ranges["width"] == pytest.approx((2e-4, 8e3))


def test_a_fast_decay_far_from_zero_has_its_amplitude_at_the_first_reading():
    t = np.arange(1500.0, 3500)
    np.testing.assert_allclose(atoms.decays(t)(rate=0.6), np.exp(-0.6 * (t - 1500)), atol=1e-12)
    np.testing.assert_allclose(atoms.decays(t)(rate=0.002), np.exp(-0.002 * t))


def test_sensors_in_a_plane_see_all_round():
    turn = 2 * np.pi * np.arange(9) / 9
    places = 0.7 * np.c_[np.sin(turn), np.cos(turn)]
    y = np.exp(2j * np.pi * 0.7 * np.cos(turn - np.radians(-140)))
    assert decompose(atoms.plane_waves(places), y).parameters["angle"] == pytest.approx([-140])


def test_an_operator_measures_as_its_matrix_does():
    kept = np.arange(41) % 3 > 0
    family = atoms.peaks(T).through(operators.sample(kept))
    found = decompose(family, gaussian(T - 4.1, 1.5)[kept])
    assert found.parameters["position"] == pytest.approx([4.1], rel=1e-5)


@pytest.mark.parametrize("wrap, error", [(lambda f: f, 1e-7), (jax.jit, 1e-4)])
def test_a_function_may_hold_numpy_arrays(wrap, error):
    t = np.linspace(0, 10, 60)
    step = wrap(lambda at, rise: jnp.tanh((t - at) / rise))
    y = np.tanh((t - 3.3) / 0.4) - 0.5 * np.tanh((t - 7.1) / 0.4)
    found = decompose(atoms.from_function(step, at=(0, 10), rise=0.4), y)
    assert found.parameters["at"] == pytest.approx([3.3, 7.1], abs=error)
    assert found.parameters["amplitude"] == pytest.approx([1, -0.5], abs=error)
    assert list(found.std["rise"]) == [0, 0] and step(1.0, 1.0).dtype == jnp.result_type(float)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: atoms.tones([0, 1, np.nan, 3]), "NaN"),
        (lambda: atoms.tones(np.ones(5)), "must vary"),
        (lambda: atoms.tones(np.ones((5, 2))), "must be a vector"),
        (lambda: atoms.tones(T, frequency=(2, 1)), "is empty"),
        (lambda: atoms.tones(T, frequency=(1, 2, 3)), "a number or"),
        (lambda: atoms.tones(T, frequency=(0, 1e9)), "the limit is"),
        (lambda: atoms.peaks(T, "square"), "shape must be"),
        (lambda: atoms.peaks(T, mix=0.5), "belongs to"),
        (lambda: atoms.peaks(T, width=0), "above 0"),
        (lambda: atoms.peaks(T, position=(500, 600)), "units of t"),
        (lambda: atoms.peaks(T, width=1e300), "beyond what these readings"),
        (lambda: atoms.peaks(T, skew=(-9, 9)), "from -3 to 3"),
        (lambda: atoms.tones(T, harmonics=0), "harmonics must be"),
        (lambda: atoms.decays(T, rate=(-1, 1), period=10), "must be above 0"),
        (lambda: atoms.decays(T, period=1e-8), "units of t"),
        (lambda: atoms.tones(np.array(["2020", "NaT", "2021"], "M8[D]")), r"t\[1\] is NaT"),
        (lambda: atoms.decays(UNEVEN, RESPONSE), "evenly spaced"),
        (lambda: atoms.decays(T, np.ones(50)), "50 samples"),
        (lambda: atoms.echoes(T, np.zeros(5)), "all zeros"),
        (lambda: atoms.plane_waves(np.ones((4, 3))), "sensors must have shape"),
        (lambda: atoms.spots((4, 4, 4)), "rows, columns"),
        (lambda: atoms.tones(T).through(MATRIX.T), "a column for each"),
        (lambda: atoms.from_function(lambda a: a * T), "needs a range"),
        (lambda: atoms.from_function(lambda a: a * jnp.ones((3, 2)), a=(0, 1)), r"shape \(3, 2\)"),
        (lambda: atoms.from_function(lambda a: np.exp(a * T), a=(0, 1)), "jax.numpy"),
        (lambda: atoms.from_function(lambda a: jnp.log(a - T), a=(0, 1)), "NaN or inf at a="),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
