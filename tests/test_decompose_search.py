"""What is plainly there is found, and what is in doubt is said to be."""

import numpy as np
import pytest
from scipy import ndimage, optimize, stats

from gapjax import Status, atoms, decompose, noise

T = np.arange(200.0)


def hiss(std, size=200, seed=0):
    return std * np.random.default_rng(seed).standard_normal(size)


def line(position, width, t=T):
    return 0.5 ** ((2 * (t - position) / width) ** 2)


def waves(t, frequency):
    phases = np.random.default_rng(0).random(len(frequency))
    return np.cos(2 * np.pi * (np.outer(t, frequency) + phases)).sum(1)


TWO_LINES = line(60.3, 9) + 0.4 * line(140.7, 14)
PULSE = np.hanning(31) * np.sin(0.8 * np.arange(31))
ROWS, COLUMNS = np.mgrid[:16, :18].reshape(2, -1)


def burst(lag):
    return np.exp(-(((lag - 24) / 6) ** 2)) * np.sin(0.9 * lag)


def lorentzian(position, width):
    return 1 / (1 + (2 * (T - position) / width) ** 2)


@pytest.mark.parametrize(
    "family, atom, truth",
    [
        (atoms.peaks(T), line, [[60, 20], [85, 16]]),
        (atoms.peaks(T, "lorentzian"), lorentzian, [[60, 12], [85, 16]]),
        (
            atoms.peaks(T, "voigt"),
            lambda at, width, mix: mix * lorentzian(at, width) + (1 - mix) * line(at, width),
            [[60, 12, 0.4], [120, 16, 0.6]],
        ),
        (atoms.decays(T), lambda rate: np.exp(-rate * T), [[0.01], [0.08]]),
        (atoms.echoes(T, burst(T[:49])), lambda delay: burst(T - delay), [[50.3], [61.0]]),
        (
            atoms.spots((16, 18)),
            lambda row, column, width: line(0, width, np.hypot(ROWS - row, COLUMNS - column)),
            [[5.2, 6.1, 3], [9.5, 9.3, 4]],
        ),
        (atoms.tones(T), lambda f: np.exp(2j * np.pi * f * T), [[0.1], [0.104]]),
        (
            atoms.damped_tones(T),
            lambda f, rate: np.exp((2j * np.pi * f - rate) * T),
            [[-0.1, 0.01], [-0.09, 0.03]],
        ),
        (
            atoms.plane_waves(T[:12] / 2),
            lambda angle: np.exp(1j * np.pi * T[:12] * np.sin(np.radians(angle))),
            [[-10], [5]],
        ),
    ],
)
def test_each_familys_errors_are_those_of_an_independent_fit(family, atom, truth):
    is_complex, size = np.iscomplexobj(atom(*truth[0])), np.size(truth)

    def model(v):
        amplitudes = v[size : size + 2] * np.exp(1j * v[-2:]) if is_complex else v[size:]
        return amplitudes @ [atom(*p) for p in v[:size].reshape(2, -1)]

    start = np.r_[np.ravel(truth), 1, 0.7, [0.3, -1] * is_complex]
    y = model(start) + hiss(0.01, model(start).view(float).size).view(model(start).dtype)
    told = optimize.least_squares(lambda v: (model(v) - y).view(float), start, x_scale="jac")
    variance = 2 * told.cost / (len(told.fun) - len(start))
    std = (variance * np.linalg.inv(told.jac.T @ told.jac).diagonal()) ** 0.5
    found = decompose(family, y)
    values, errors = (
        np.r_[np.ravel([part[name] for name in found.names[:-1]], "F"), abs(part["amplitude"])]
        for part in (found.parameters, found.std)
    )
    assert errors == pytest.approx(std[: size + 2], rel=0.02)
    assert all(abs(values - told.x[: size + 2]) < 0.05 * std[: size + 2])


@pytest.mark.parametrize("t", [np.arange(256), np.arange(700), np.sort(abs(hiss(150, 256)))])
def test_many_equal_tones_are_all_found(t):
    frequency = np.linspace(0.03, 0.47, 18)
    found = decompose(atoms.tones(t, frequency=(0, 0.5)), waves(t, frequency) + hiss(0.01, len(t)))
    assert found.converged and found.parameters["frequency"] == pytest.approx(frequency, abs=1e-4)


def test_a_fit_that_leaves_far_more_than_the_noise_says_so():
    y = waves(T, np.linspace(0.03, 0.47, 14)) + hiss(0.01)
    found = decompose(atoms.tones(T), y, max_count=2)
    assert not found.converged and "y itself shows noise of only" in found.message
    assert found.white_noise_std < found.noise_std / 5


def test_clean_damped_modes_are_all_found():
    rng, t = np.random.default_rng(0), T[:128]
    frequency, rate = (3 * np.arange(15) + rng.random(15)) / 128, rng.uniform(0.005, 0.1, 15)
    y = np.exp(np.outer(t, 2j * np.pi * frequency - rate)).sum(1) + hiss(1e-7, 128)
    found = decompose(atoms.damped_tones(t), y)
    assert found.parameters["frequency"] == pytest.approx(frequency, abs=1e-4)


def test_a_tone_on_twenty_nights_is_not_its_aliases():
    rng = np.random.default_rng(2)
    t = rng.choice(40, 20, replace=False).repeat(10) + 0.1 * rng.random(200)
    found = decompose(atoms.tones(t, frequency=(0.1, 20)), waves(t, [7.31]) + hiss(0.1))
    assert found.parameters["frequency"] == pytest.approx([7.31], abs=0.002)
    assert found.probability > 0.99


@pytest.mark.parametrize(
    "family, y, name, pair",
    [
        (atoms.tones(T, frequency=(0, 1)), waves(T, [0.2]) + hiss(0.1), "frequency", [0.2, 0.8]),
        (
            atoms.plane_waves(T[:8]),
            np.exp(0.5j * np.pi * T[:8]) + hiss(0.02, 16).view(complex),
            "angle",
            np.degrees(np.arcsin([-0.75, 0.25])),
        ),
    ],
)
def test_an_exact_rival_takes_half_the_probability(family, y, name, pair):
    found = decompose(family, y)
    places = np.sort(np.r_[found.parameters[name], found.rival[name]])
    assert places == pytest.approx(pair, rel=0.02) and f"at {name} = " in found.message
    assert np.r_[found.probability, found.rival_probability] == pytest.approx([0.5] * 2, abs=0.12)


def test_tailing_peaks_do_not_merge_into_their_valley():
    lines = stats.exponnorm.pdf(T, 1.4, [[60], [85], [130]], 4)
    y = [10, 8, 3] @ lines + 0.2 + hiss(0.0005)
    found = decompose(atoms.peaks(T), y, background="smooth", positive=True)
    assert found.converged and found.area == pytest.approx([10, 8, 3], rel=0.15)
    assert found.area[:2].sum() == pytest.approx(18, rel=0.02)  # they overlap
    assert found.parameters["position"] == pytest.approx(T[lines.argmax(1)], abs=2)


def test_grain_makes_no_spots_in_coloured_noise():
    grain = ndimage.gaussian_filter(hiss(1, (32, 32)), 0.7)
    family = atoms.spots((32, 32), width=(2, 8))
    y = 25 * family(row=12.3, column=20.6, width=3.5) + grain / grain.std()
    found = decompose(family, y, noise=noise.coloured())
    assert found.converged and found.parameters["row"] == pytest.approx([12.3], abs=0.2)


def test_counts_need_no_dark_level():
    y = np.random.default_rng(0).poisson(40 * TWO_LINES)
    found = decompose(atoms.peaks(T), y, noise=noise.poisson())
    assert found.converged and found.parameters["position"] == pytest.approx([60.3, 140.7], abs=1)


@pytest.mark.parametrize("width", [2, 9, 30])
def test_noiseless_peaks_converge(width):
    found = decompose(atoms.peaks(T), line(60.3, width) + 0.4 * line(140, width))
    assert found.converged and found.parameters["position"] == pytest.approx([60.3, 140])


def test_an_overload_or_an_offset_costs_the_rest_no_digits():
    y = np.where(T == 100, 9.9e37, TWO_LINES + hiss(0.01))
    assert decompose(atoms.peaks(T), y, noise=noise.outliers()).count == 2
    family = atoms.echoes(T, PULSE)
    y = [1, -0.6] @ family(delay=[50.3, 120]) + 1e6 + hiss(0.02)
    found = decompose(family, y, background="constant")
    assert found.parameters["delay"] == pytest.approx([50.3, 120], abs=0.05)


def test_masked_readings_are_left_out():
    y = TWO_LINES + hiss(0.01, (2, 200))
    rows = [
        np.ma.masked_equal(np.where(k == T, 99, row), 99) for k, row in zip((5, 61), y, strict=True)
    ]
    expected = decompose(atoms.peaks(T), y, weights=1.0 * ~np.isin(T, (5, 61)))
    assert decompose(atoms.peaks(T), rows).fit == pytest.approx(expected.fit)


@pytest.mark.parametrize("count, status", [(1, Status.POOR_FIT), (3, Status.CONVERGED)])
def test_a_given_count_is_kept(count, status):
    found = decompose(atoms.peaks(T), TWO_LINES + hiss(0.01), count=count)
    assert found.count == count and found.status == status
    sure = found.parameters["position"][found.probability > 0.5]
    assert sure == pytest.approx([60.3, 140.7][:count], abs=0.3)


@pytest.mark.parametrize("positive", [False, True])
def test_a_named_line_that_is_absent_is_faint_and_improbable(positive):
    model = atoms.peaks(T, width=(5, 20)).at(position=[138, (95, 105)]) + atoms.peaks(T)
    found = decompose(model, TWO_LINES + hiss(0.01), positive=positive)
    assert found.converged and list(found.family) == [0, 0, 1]
    assert found.parameters["amplitude"] == pytest.approx([0.4, 0, 1], abs=0.02)
    assert 0 < found.std["amplitude"][1] < 0.02 and found.probability[1] < 0.5


def test_peaks_are_told_from_a_tone_and_a_decay():
    y = TWO_LINES + 0.8 * np.cos(0.4 * T) + 2 * np.exp(-T / 50) + hiss(0.01)
    found = decompose(atoms.tones(T, harmonics=2) + atoms.decays(T) + atoms.peaks(T), y)
    assert list(found.family) == [0, 1, 2, 2]
    assert abs(found.parameters["amplitude"]) == pytest.approx([0.8, 2, 1, 0.4], abs=0.02)


@pytest.mark.parametrize(
    "family, options, words",
    [
        (atoms.peaks(T).at(position=[5, 9]), {"count": 1}, "contradicts at, which names 2"),
        (atoms.peaks(T).at(position=[5, 9]), {"count": 3}, "add the family itself"),
        (atoms.peaks(T), {"count": 3, "max_count": 2}, "contradicts max_count"),
        (atoms.peaks(T), {"count": 67}, "cannot support a count of 67"),
        (atoms.peaks(T), {"count": 0}, "count"),
    ],
)
def test_a_bad_count_is_named(family, options, words):
    with pytest.raises(ValueError, match=words):
        decompose(family, TWO_LINES, **options)
