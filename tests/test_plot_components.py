"""The pictures of what `decompose` and `decompose_many` find."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from gapjax import atoms, decompose, decompose_many, noise, plot

T = np.arange(150.0)


def bell(at):
    return 0.5 ** (((T - at) / 4) ** 2)


def hiss(size, *shape):
    return size * np.random.default_rng(0).standard_normal(shape or T.shape)


def drawn(model, y, **options):
    found = decompose(model, y, **options)
    return found, *plot.components(found, model, y, axes=Figure().subplots(2))


def test_components_are_numbered_as_in_the_table():
    model = atoms.decays(T) + atoms.peaks(T).at(position=[(105, 115), (35, 45)])
    _, top, _ = drawn(model, np.exp(-T / 30) + bell(40) + bell(110) + hiss(0.01))
    places = {text.get_text(): text.xy[0] for text in top.texts}
    assert (sorted(places), places["2"], places["3"]) == (["1", "2", "3"], 110, 40)
    assert top.lines[1].get_ydata() == pytest.approx(np.exp(-T / 30), abs=0.02)
    assert top.get_yscale() == "linear"


def test_a_decay_of_counts_is_logarithmic_and_its_residual_is_even():
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-T / 15) + 20)
    _, top, bottom = drawn(atoms.decays(T), counts, background="constant", noise=noise.poisson())
    early, late = np.split(bottom.lines[0].get_ydata(), [40])
    assert top.get_yscale() == "log"
    assert (early.std(), late.std()) == pytest.approx((1, 1), abs=0.3)


def test_an_uneven_wave_is_folded():
    t = np.random.default_rng(1).uniform(0, 100, 150)

    def wave(phase):
        return np.cos(2 * np.pi * phase + 1) + 0.4 * np.sin(4 * np.pi * phase)

    model = atoms.tones(t, frequency=(0.5, 1), harmonics=2)
    _, top, bottom = drawn(model, 7 + wave(0.8 * t) + hiss(0.01), background="constant")
    for line in top.lines:
        assert line.get_ydata() == pytest.approx(wave(line.get_xdata()), abs=0.05)
    assert len(top.lines) == 2 and top.lines[0].get_xdata().max() < 1
    assert "phase" in bottom.get_xlabel()


def test_a_series_is_each_parameter_against_the_row():
    model, places = atoms.peaks(T), 50 + 2 * np.arange(6)
    Y = bell(places[:, None]) + hiss(0.01, 6, 150)
    axes = plot.components(decompose_many(model, Y), model, Y, axes=Figure().subplots(3))
    assert [ax.get_ylabel() for ax in axes] == ["position", "width", "amplitude"]
    assert axes[0].lines[0].get_ydata() == pytest.approx(places, abs=0.1)
