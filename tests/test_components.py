"""The parts of `decompose`'s search, each against an independent calculation."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, optimize, special

from gapjax import atoms, noise
from gapjax.components import fit, search, shapes, spectrum, starts
from gapjax.components.maxima import at_maxima
from gapjax.components.pencil import at_poles
from gapjax.solvers import decompose_arguments
from gapjax.solvers.decompose import answered, evidence_gap
from gapjax.solvers.decompose_arguments import check_request
from gapjax.whitening.learning import Grain, Nuisance

T = np.arange(200.0)


def hiss(std, size=200, seed=0):
    return std * np.random.default_rng(seed).standard_normal(size)


def line(position, width, t=T):
    return 0.5 ** ((2 * (t - position) / width) ** 2)


def request_for(family, y, **options):
    unset = dict.fromkeys(["background", "noise_std", "weights", "noise", "max_count"])
    return check_request(family, y, **unset | {"positive": False} | options)


def context_for(family, y, **options):
    return search.context_of(request_for(family, y, **options).problem)


def values_of(problem, model):
    p = problem.layout.parameters(problem.layout.families[0], model)
    found = np.hstack(p)[model.on]
    return found[np.argsort(found[:, 0])]


def test_named_and_searched_components_share_one_width():
    family = atoms.peaks(T, width=atoms.shared())
    model = atoms.decays(T) + family.at(position=[50, (90, 110)]) + family
    layout = request_for(model, T).problem.layout
    assert [q.name for q in layout.own] == ["rate", "position"] and len(layout.shared) == 1
    assert list(layout.term) == [0, 1, 1, 2] and layout.searched == [0, 3]
    assert 199 * np.r_[layout.low[2, 1], layout.high[2, 1]] == pytest.approx([90, 110])


@settings(max_examples=5, deadline=None)
@given(st.integers(0, 99))
def test_the_descent_is_the_gradient_of_the_cost(seed):
    model = atoms.tones(T, harmonics=2) + atoms.peaks(T, width=atoms.shared(5, 30))
    problem, _, noise_, _ = context_for(model, hiss(1, seed=seed), background="smooth")
    start = problem.components(
        np.random.default_rng(seed).uniform(0.1, 0.4, (3, 2)), [0, 1, 1], True
    )
    goal = fit.objective(problem, noise_._replace(floor=10.0), None, problem.y)
    slopes = optimize.approx_fprime(start.theta, lambda v: fit.linearise(goal, start.at(v))[0].cost)
    assert fit.linearise(goal, start)[0].descent == pytest.approx(-slopes / 2, rel=1e-3, abs=1e-3)


def test_the_evidence_follows_the_integral_over_the_prior():
    """For one line of a known width in known noise, summed over its place."""
    y = 0.06 * line(90.4, 12) + hiss(0.02)
    problem, empty, noise_, _ = context_for(atoms.peaks(T, width=12), y, noise_std=0.025)
    one = fit.fit(problem, noise_, problem.y, problem.components(np.array([[0.45]]), 0, True))
    columns = line(np.linspace(0, 199, 4000)[:, None], 12) / 0.025
    powers, overlaps = (columns**2).sum(1), columns @ y / 0.025
    scale = ((overlaps**2 / powers - 1) / powers)[np.argmax(overlaps**2 / powers)]
    logs = (scale * overlaps**2 / (1 + scale * powers) - np.log1p(scale * powers)) / 2
    expected = special.logsumexp(logs) - np.log(len(logs)) - problem.costs.component
    gained = one.evidence - fit.fit(problem, noise_, problem.y, empty).evidence
    assert gained == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("options", [{"background": "smooth"}, {"noise": noise.coloured()}])
def test_windows_change_nothing(options, monkeypatch):
    monkeypatch.setattr(decompose_arguments, "WINDOWED", 100)
    t = np.arange(400.0)
    y = line(60, 6, t) + 0.5 * line(69, 7, t) + 0.3 * line(300, 12, t)
    y += ndimage.uniform_filter1d(hiss(0.01, len(t)), 1 + ("noise" in options))
    request = request_for(atoms.peaks(t), y, **options)
    whole = request._replace(problem=dataclasses.replace(request.problem, is_windowed=False))
    found, expected = answered(request), answered(whole)
    assert request.problem.is_windowed and found.count == expected.count == 3
    for name in found.names:
        assert all(
            abs(found.parameters[name] - expected.parameters[name]) < expected.std[name] / 10
        )
        assert found.std[name] == pytest.approx(expected.std[name], rel=1e-2)


@pytest.mark.parametrize("sign", [1, -1])
def test_each_clear_maximum_gets_one_component(sign):
    y = sign * (line(40, 6) + 0.7 * line(52, 8) + 0.1 * line(140, 25)) + 3 + hiss(0.005)
    problem, empty, noise_, _ = context_for(atoms.peaks(T), y, background="constant")
    found = values_of(problem, at_maxima(problem, noise_, 0, empty))
    assert found[:, 0] == pytest.approx([40, 52, 140], abs=2.5)
    assert all(abs(np.log(found[:, 1] / [6, 8, 25])) < np.log(2.5))


def test_a_pencil_finds_the_poles():
    poles = np.array([[0.05, 0.02], [0.06, 0.08], [0.3, 0.01]])
    y = np.exp(np.outer(T, 2j * np.pi * poles[:, 0] - poles[:, 1])).sum(1).real + hiss(1e-7)
    problem, empty, noise_, _ = context_for(atoms.damped_tones(T), y)
    assert values_of(problem, at_poles(problem, noise_, 0, empty)) == pytest.approx(poles, abs=1e-5)


def test_the_floor_of_the_spectrum_reads_the_noise_under_tones():
    t, white = np.arange(2000), hiss(1, (1, 2000))
    y = white + 3 * np.cos(np.outer(t, np.linspace(0.1, 3, 20))).sum(1)
    assert spectrum.white_share(white, t.shape) == pytest.approx(1, abs=0.2)
    assert spectrum.white_share(y, t.shape) * y.var() == pytest.approx(1, abs=0.5)


def test_shapes_are_inexact_only_if_they_are():
    def ratio(y):
        problem, _, noise_, _ = context_for(atoms.peaks(T), y + hiss(0.003))
        found = fit.fit(
            problem, noise_, problem.y, problem.components(np.array([[0.5, 0.5]]), 0, True)
        )
        return shapes.learned(problem, noise_, found.point.model, 0.0).shape_ratio

    assert ratio(line(100, 15)) == 0 and ratio(1 / (1 + ((T - 100) / 8) ** 2)) > 0


def test_a_pictures_colour_is_learned_and_undone():
    grain = ndimage.gaussian_filter(hiss(1, (48, 40)), (0.9, 0.5)).reshape(1, -1)
    nuisance = Nuisance(np.ones(grain.size), None, Grain((48, 40)))
    whitening = nuisance.relearn(nuisance.start(grain), grain, 0 * grain)
    white = whitening.apply(grain).reshape(48, 40)
    neighbours = (white[1:] * white[:-1]).mean(), (white[:, 1:] * white[:, :-1]).mean()
    assert np.abs(neighbours).max() < 0.06 * white.var()
    other = hiss(1, grain.size, seed=1)
    assert white.ravel() @ other == pytest.approx(grain[0] @ whitening.adjoint(other))


def test_a_start_that_is_left_out_is_missed():
    y = line(90, 20) + 0.6 * line(103, 20) + hiss(0.001)
    request = request_for(atoms.peaks(T), y)
    without = dataclasses.replace(request.problem, left_out=("exact",))
    assert starts.exact not in [start.make for start in starts.plan(without)]
    assert answered(request).count == 2 and answered(request._replace(problem=without)).count == 1


def test_the_gap_to_the_truth_shows_a_search_that_has_failed(monkeypatch):
    y, truth = (
        line(90, 20) + 0.6 * line(103, 20) + hiss(0.001),
        {"position": [90, 103], "width": 20},
    )
    assert abs(evidence_gap(atoms.peaks(T), y, truth)) < 1
    monkeypatch.setattr(starts, "plan", lambda _: [starts.Planned(starts.maxima, False)])
    assert evidence_gap(atoms.peaks(T), y, truth) > 5
