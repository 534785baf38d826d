"""Models that are built from families: their atoms, slopes, areas, windows and refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize

from gapjax import atoms
from gapjax.atoms import shared
from gapjax.components import errors

RNG = np.random.default_rng(0)
T = np.linspace(1, 9, 41)
UNEVEN = RNG.uniform(1, 9, 41)
RESPONSE = np.exp(-((np.arange(12) - 5.0) ** 2) / 4)
PEAKS = atoms.peaks(T)
PAIR = {"offsets": [(0.5, 1.5)], "ratios": [(0.2, 1)]}

FAMILIES = {
    "tones": atoms.tones(UNEVEN),
    "harmonics": atoms.tones(T, harmonics=3),
    "damped growth": atoms.damped_tones(T, rate=(-1, 0.2)),
    "growth": atoms.decays(T[::-1], rate=(-1, 1)),
    "period": atoms.decays(T, period=3.3),
    "response": atoms.decays(T[::-1], RESPONSE)._refined(),
    "response and period": atoms.decays(T, RESPONSE, period=10)._refined(),
    "gaussian": PEAKS,
    "lorentzian": atoms.peaks(UNEVEN, "lorentzian"),
    "skew": atoms.peaks(UNEVEN, skew=(-2, 2)),
    "voigt": atoms.peaks(T, "voigt", skew=(-2, 2)),
    "doublet": PEAKS.multiplet(**PAIR),
    "doublet of waves": atoms.tones(T, harmonics=2).multiplet(**PAIR),
    "doublet of decays": atoms.decays(T, RESPONSE, rate=(0.1, 1)).multiplet(**PAIR)._refined(),
    "echoes": atoms.echoes(T, np.hanning(9)),
    "plane waves": atoms.plane_waves(T / 2),
    "spots": atoms.spots((7, 9)),
    "through": PEAKS.multiplet(**PAIR).through(RNG.standard_normal((20, 41))),
}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


def some(family):
    """The parameters of three components."""
    random = np.random.default_rng(1)
    return [q.value(random.uniform(0.2, 0.8, (3, 1))) for q in family._parameters]


@each_family
def test_slopes_are_those_of_finite_differences(family):
    p = some(family)
    for method in (family._with_slopes, family._area):
        value, slopes = method(p)
        for index, slope in enumerate(slopes):
            up, down = (
                method([q + h * (i == index) for i, q in enumerate(p)])[0] for h in (1e-6, -1e-6)
            )
            np.testing.assert_allclose(
                np.where(np.isnan(value), np.nan, slope), (up - down) / 2e-6, rtol=1e-5, atol=1e-6
            )
    np.testing.assert_allclose(family._atoms(p), family._with_slopes(p)[0], atol=1e-12)


@each_family
def test_a_family_passes_through_jit(family):
    def everything(family, p, v):
        return family._with_slopes(p), family._area(p), family._correlate(v)

    arguments = family, some(family), np.ones((2, np.prod(family._shape)))
    traced = jax.eval_shape(everything, *arguments)
    assert jax.tree.map(np.shape, everything(*arguments)) == jax.tree.map(np.shape, traced)


@pytest.mark.parametrize("name", ["harmonics", "damped growth", "voigt", "doublet", "through"])
def test_the_correlation_is_that_with_the_grids_atoms(name):
    family = FAMILIES[name]
    v = family._atoms(some(family))[:1]
    points = [each.reshape(-1, 1) for each in np.meshgrid(*family._grid(), indexing="ij")]
    exact = abs(family._atoms(points).conj() @ v[0]).reshape(len(points[0]), -1).T
    found = abs(family._correlate(v)).reshape(exact.shape)
    assert np.linalg.norm(found - exact) < 0.2 * np.linalg.norm(exact)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(["gaussian", "lorentzian", "voigt"]), st.floats(-3, 3))
def test_a_skewed_line_keeps_its_top_its_height_and_its_width(shape, skew):
    values = {"width": 2.0, "skew": skew} | ({"mix": 0.4} if shape == "voigt" else {})
    family = atoms.peaks([-1.0, 0.0, 1.0], shape, skew=(-3, 3))

    def line(x):
        return family(position=-x, **values)[..., 1]

    left, right = (optimize.brentq(lambda x: line(x) - 0.5, 0, end) for end in (-9, 9))
    assert line(0.0) == 1 == line(np.linspace(-1, 1, 101)).max()
    assert (right - left, np.log(right / -left)) == pytest.approx((2, skew), abs=1e-8)
    area = sum(integrate.quad(line, *ends)[0] for ends in ((-np.inf, 0), (0, np.inf)))
    p = [np.full((1, 1), (values | {"position": 0})[q.name]) for q in family._parameters]
    assert family._area(p)[0].item() == pytest.approx(area, rel=1e-6)


def test_areas_are_sums_over_a_long_record():
    t = np.arange(4000) * 0.05
    for family, values, cell in [
        (atoms.decays(t, RESPONSE), {"rate": 0.3}, 0.05),
        (atoms.decays(t[:200], RESPONSE, period=10), {"rate": 0.1}, 0.05),
        (
            atoms.peaks(t).multiplet([3], [0.5]),
            {"position": 50, "width": 2, "offset_1": 3, "ratio_1": 0.5},
            0.05,
        ),
        (atoms.spots((40, 40)), {"row": 20, "column": 18, "width": 4}, 1),
    ]:
        area, _ = family._area([np.full((1, 1), float(value)) for value in values.values()])
        assert area.item() == pytest.approx(cell * family(**values).sum())


def test_a_repeating_pulse_is_the_last_of_a_long_train():
    t = np.arange(50) * 0.2
    train = np.tile(np.pad(np.roll(RESPONSE, 6), (0, 38)), 60)
    glow = np.convolve(train, np.exp(-0.1 * 0.2 * np.arange(3000)))[2950:3000]
    np.testing.assert_allclose(atoms.decays(t, train[:50], period=10)(rate=0.1), glow)
    pulses = sum(np.exp(-0.1 * (t + 10 * n)) for n in range(60))
    np.testing.assert_allclose(atoms.decays(t, period=10)(rate=0.1), pulses)


def test_growth_harmonics_and_companions_are_their_formulas():
    np.testing.assert_allclose(FAMILIES["growth"](rate=-0.5), np.exp(0.5 * T[::-1]))
    growing = FAMILIES["damped growth"](frequency=0.3, rate=-0.5)
    np.testing.assert_allclose(growing, np.exp((0.6j * np.pi + 0.5) * T))
    tone = np.exp(0.6j * np.pi * T)
    np.testing.assert_allclose(
        FAMILIES["harmonics"](frequency=0.3, amplitude_3=2), tone + 2 * tone**3
    )
    doublet = atoms.tones(T).multiplet([0.3], [0.5])
    np.testing.assert_allclose(doublet(frequency=0.3), tone + 0.5 * tone**2)


@pytest.mark.parametrize(
    "family",
    [
        atoms.peaks(np.arange(400.0)[::-1], width=(2, 4), skew=(-1, 1)),
        atoms.peaks(RNG.uniform(0, 400, 400), width=(2, 4)).multiplet([-9, 20], [1, 0.5]),
        atoms.spots((40, 50), width=(2, 4)),
    ],
    ids=["skew", "multiplet", "spots"],
)
def test_a_window_holds_the_whole_atom(family):
    p = some(family)
    window, whole = family._window(p, 1e-9), family._atoms(p)
    pieces = np.zeros_like(whole)
    np.put_along_axis(pieces, window, family._on(window)._atoms(p), 1)
    assert window.size < whole.size / 2 and abs(pieces - whole).max() < 1e-9


def test_a_sum_has_the_parameters_of_all_its_terms():
    named = PEAKS.at(position=[3, (5, 6)])
    model = (atoms.decays(T, rate=(0, 2)) + named + PEAKS).through(np.eye(41))
    assert model._names == ("rate", "position", "width", "amplitude")
    assert [term.count for term in model._terms] == [0, 2, 0]
    start, low, high = (1 + 8 * u[:, 0] for u in model._terms[1].box())
    np.testing.assert_allclose([start, low, high], [[3, 5.5], [1, 5], [9, 6]])


@pytest.mark.parametrize(
    "family",
    [atoms.decays(T, rate=(-1, -0.1)), atoms.echoes(T, RESPONSE).multiplet(**PAIR)],
    ids=["growth", "multiplet"],
)
def test_an_atom_with_no_area_leaves_the_gradient_of_others_finite(family):
    def total(p):
        ones = jnp.ones((3, 1))
        found = errors.reported(family, p, ones, [ones] * len(p), ones[..., None], ones)
        return jnp.nansum(found.values[errors.AREA]) + found.values[family._names[0]].sum()

    first, *others = jax.jit(jax.grad(total))(some(family))
    assert (first == 1).all() and not np.any(others)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: PEAKS + atoms.decays(T[1:]), "same axis.*shapes"),
        (lambda: PEAKS + atoms.decays(T + 1), r"same axis.*t\[\d+\] is"),
        (lambda: (PEAKS + PEAKS)(position=2, width=1), "call one of the families"),
        (lambda: PEAKS.at(position=[3, 30]), "position=30 lies outside t"),
        (lambda: PEAKS.at(position=[3], width=[100]), "outside the range of width"),
        (lambda: PEAKS.at(position=[3, 4], width=[1]), "equal length"),
        (lambda: PEAKS.at(position=[3, 3]), "twice"),
        (lambda: PEAKS.at(position=[]), "is empty"),
        (lambda: PEAKS.at(place=[3]), "any of position, width"),
        (lambda: (PEAKS + PEAKS).at(position=[3]), "before adding"),
        (lambda: atoms.peaks(T, width=shared()).at(width=[1]), "width is shared"),
        (lambda: atoms.tones(T, frequency=shared()), "shared means nothing"),
        (lambda: atoms.peaks(T, position=shared(), width=1), "shared means nothing"),
        (lambda: shared(3), "both ends"),
        (
            lambda: atoms.from_function(lambda a, b: a * jnp.ones(9), a=(0, 1), b=shared()),
            "b has no",
        ),
        (lambda: PEAKS.multiplet([1, 2], [0.5]), "equal length"),
        (lambda: PEAKS.multiplet([0], [0.5]), "the component itself"),
        (lambda: PEAKS.multiplet([50], [0.5]), "longer than t"),
        (lambda: PEAKS.multiplet([shared()], [0.5]), "offset_1 has no default"),
    ],
)
def test_bad_models_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
