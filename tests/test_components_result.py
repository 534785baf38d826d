"""What `decompose` reports, against SciPy's `curve_fit` of formulas that are written out here."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from gapjax import atoms, decompose

T = np.linspace(0, 10, 120)
RESPONSE = np.exp(-(((T - 1) / 0.2) ** 2))
MATRIX = np.random.default_rng(1).standard_normal((60, 120)) / 60**0.5
ROW, COLUMN = np.mgrid[:10, :12].reshape(2, -1)
GAUSSIAN_AREA = (np.pi / np.log(16)) ** 0.5


def hiss(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def bell(at, width, t=T):
    return 0.5 ** ((2 * (t - at) / width) ** 2)


def lorentzian(at, width):
    return 1 / (1 + (2 * (T - at) / width) ** 2)


def wave(frequency, phase):
    return np.cos(2 * np.pi * frequency * T + phase)


def pulse(lag):
    return np.exp(-(((lag - 2) / 0.5) ** 2)) * np.sin(6 * lag)


def scipys(formula, y, start):
    """The best values and their covariance, for a real or a complex y."""

    def real(_, *values):
        return formula(*values).view(float)

    return optimize.curve_fit(real, None, y.view(float), start)


FITS = {
    "tones": (
        atoms.tones(T),
        lambda f, a, p: a * wave(f, p),
        {"frequency": 1.3, "amplitude": 2, "phase_rad": 1},
    ),
    "harmonics": (
        atoms.tones(T, frequency=(0.5, 1), harmonics=2),
        lambda f, a, p, b, q: a * wave(f, p) + b * wave(2 * f, q),
        {"frequency": 0.8, "amplitude": 2, "phase_rad": 1, "amplitude_2": 0.7, "phase_rad_2": -2},
    ),
    "damped tones": (
        atoms.damped_tones(T + 2),
        lambda f, r, a, p: a * np.exp((2j * np.pi * f - r) * (T + 2) + 1j * p),
        {"frequency": -1.3, "rate": 0.3, "amplitude": 2, "phase_rad": 1},
    ),
    "decays": (
        atoms.decays(T + 2),
        lambda r, area: area * r * np.exp(-r * (T + 2)),
        {"rate": 0.4, "area": 5},
    ),
    "growth": (
        atoms.decays(T, rate=(-1, 1)),
        lambda r, a: a * np.exp(-r * T),
        {"rate": -0.3, "amplitude": 0.1},
    ),
    "response": (
        atoms.decays(T, RESPONSE),
        lambda r, a: a * np.convolve(RESPONSE, np.exp(-r * T))[:120],
        {"rate": 0.4, "amplitude": 1},
    ),
    "gaussian": (
        atoms.peaks(T),
        lambda x, w, area: area / (GAUSSIAN_AREA * w) * bell(x, w),
        {"position": 4, "width": 1.5, "area": 2},
    ),
    "voigt": (
        atoms.peaks(T, "voigt"),
        lambda x, w, m, a: a * (m * lorentzian(x, w) + (1 - m) * bell(x, w)),
        {"position": 4, "width": 1.5, "mix": 0.5, "amplitude": 2},
    ),
    "skew": (
        atoms.peaks(T, "lorentzian", skew=(-2, 2)),
        lambda x, w, s, area: (
            area / (np.pi / 2 * w) * lorentzian(x, 2 * w / (1 + np.exp(-s * np.sign(T - x))))
        ),
        {"position": 4, "width": 1.5, "skew": 0.6, "area": 4},
    ),
    "multiplet": (
        atoms.peaks(T).multiplet([(1, 3)], [(0.2, 1)]),
        lambda x, w, d, r, area: (
            area / (GAUSSIAN_AREA * w * (1 + r)) * (bell(x, w) + r * bell(x + d, w))
        ),
        {"position": 4, "width": 1.5, "offset_1": 2, "ratio_1": 0.6, "area": 4},
    ),
    "echoes": (
        atoms.echoes(T, pulse(T[:49])),
        lambda d, a: a * pulse(T - d),
        {"delay": 3.1, "amplitude": -2},
    ),
    "plane waves": (
        atoms.plane_waves(T / 2),
        lambda angle, a, p: a * np.exp(1j * (np.pi * T * np.sin(np.radians(angle)) + p)),
        {"angle": 20, "amplitude": 2, "phase_rad": 1},
    ),
    "spots": (
        atoms.spots((10, 12)),
        lambda v, h, w, area: (
            area / (GAUSSIAN_AREA * w) ** 2 * bell(v, w, ROW) * bell(h, w, COLUMN)
        ),
        {"row": 4.3, "column": 6.1, "width": 3, "area": 20},
    ),
    "through": (
        atoms.peaks(T).through(MATRIX),
        lambda x, w, a: a * MATRIX @ bell(x, w),
        {"position": 4, "width": 1.5, "amplitude": 2},
    ),
    "function": (
        atoms.from_function(lambda area: jnp.tanh(T - area), area=(0, 10)),
        lambda x, a: a * np.tanh(T - x),
        {"area": 4, "amplitude": 2},
    ),
}


@pytest.mark.parametrize("family, formula, truth", FITS.values(), ids=FITS)
def test_values_and_errors_are_scipys(family, formula, truth):
    y = formula(*map(float, truth.values()))
    y = y + 0.02 * (hiss(len(y), 2) @ [1, 1j] if np.iscomplexobj(y) else hiss(len(y)))
    (best, covariance), table = (
        scipys(formula, y, list(truth.values())),
        decompose(family, y).table(),
    )
    for name, value, std in zip(truth, best, covariance.diagonal() ** 0.5, strict=True):
        assert table[name] == pytest.approx([value], abs=0.05 * std), name
        assert table[f"{name}_std"] == pytest.approx([std], rel=0.03), name


def pair(x, z, width, a, b, offset):
    return a * bell(x, width) + b * bell(z, width) + offset


PAIR = pair(4, 5.6, 1.5, 1, 0.5, 0.2) + 0.02 * hiss(120)
TIED = atoms.peaks(T, width=atoms.shared())


@pytest.fixture(scope="module")
def found():
    return decompose(TIED, PAIR, background="constant", count=2)


def test_derived_values_have_the_errors_of_the_joint_covariance(found):
    best, covariance = scipys(pair, PAIR, [4, 5.6, 1.5, 1, 0.5, 0.2])
    slopes = np.array([[-1, 1, 0, 0, 0, 0], [0, 0, 0, -best[4] / best[3] ** 2, 1 / best[3], 0]])
    value, std = found.derived(
        lambda p: [p["position"][1] - p["position"][0], p["area"][1] / p["area"][0]]
    )
    assert value == pytest.approx([best[1] - best[0], best[4] / best[3]], rel=1e-4)
    assert std == pytest.approx((slopes @ covariance @ slopes.T).diagonal() ** 0.5, rel=0.02)
    assert found.derived(lambda p: p["width"][0] - p["width"][1]) == (0, 0)
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        found.derived(lambda p: np.log(p["width"]))


def test_snapshots_share_only_the_errors_of_their_parameters():
    def both(x, width, a, b):
        return np.r_[a * bell(x, width), b * bell(x, width)]

    y = both(4, 1.5, 1, 2) + 0.05 * hiss(240)
    covariance = scipys(both, y, [4, 1.5, 1, 2])[1][2:, 2:]
    found = decompose(atoms.peaks(T), y.reshape(2, -1))
    assert found.derived(lambda p: p["amplitude"].sum())[1] == pytest.approx(
        covariance.sum() ** 0.5, rel=0.02
    )
    assert found.table()["area_2"] == found.area[:, 1]


def test_what_a_kind_lacks_spoils_nothing_that_is_derived():
    found = decompose(
        atoms.decays(T) + atoms.peaks(T), np.exp(-0.5 * T) + bell(6, 1) + 0.01 * hiss(120)
    )
    lifetime, std = found.derived(lambda p: 1 / p["rate"])
    assert std[0] == pytest.approx(found.std["rate"][0] * lifetime[0] ** 2) and np.isnan(std[1])
    assert "family" in str(found) and "nan" not in str(found)


def test_a_response_that_needs_no_correction_leaves_the_area_sure():
    family = atoms.decays(T, RESPONSE)
    found = decompose(family, family(rate=0.4) + 0.02 * hiss(120))
    assert found.area_std / found.area < 0.01


def test_the_table_and_the_reduced_chi_square(found):
    frame = pd.DataFrame(found.table())
    assert list(frame.area_std) == list(found.area_std) and "area" in str(found)
    told = decompose(TIED, PAIR, background="constant", count=2, noise_std=0.025)
    expected = ((PAIR - told.fit) ** 2).sum() / 0.025**2 / (120 - 6)
    assert told.reduced_chi_square == pytest.approx(expected, rel=0.01)


def test_a_shape_that_misses_y_says_by_how_much():
    y = bell(5, np.where(T < 5, 1.2, 1.6)) + 0.001 * hiss(120)
    found = decompose(atoms.peaks(T), y)
    assert f"misses y by about {np.std(y - found.fit):.2g}"[:-1] in found.message


def test_the_unit_of_dates_is_stated():
    days = np.datetime64("2024-03-01") + np.arange(120)
    assert "days since 2024-03-01" in decompose(atoms.peaks(days), bell(4, 1.5)).message


def test_components_of_the_last_release_open():
    old = pickle.loads((Path(__file__).parent / "released" / "components.pickle").read_bytes())
    assert old.parameters["position"] == pytest.approx([9], abs=0.05) and old.converged
    assert (
        "position" in str(old) and np.isnan(old.table()["area"]).all() and list(old.family) == [0]
    )
    assert jax.tree.map(np.asarray, old).names == old.names
    with pytest.raises(ValueError, match="earlier release"):
        old.derived(lambda p: p["width"])
