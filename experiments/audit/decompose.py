"""`decompose`: does it find what is plainly there, and do its error bars cover the truth?

`coverage` is the share of the true parameters, amplitudes and areas that lie within two standard
errors of a right answer; 0.95 is ideal. `beaten` is the share of trials in which a fit that starts
at the truth has clearly more evidence than the answer. The signals are written out here, so that
they do not rest on `gapjax.atoms`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

import gapjax
from experiments.audit.verdicts import Family, Verdict, between, verdict
from experiments.off_grid import bells
from gapjax import atoms
from gapjax.solvers.decompose import evidence_gap

CLEARLY = 5.0
"""Nats."""

DOUBTFUL = 0.9
"""A probability under this is a warning."""

GAUSSIAN_AREA = (np.pi / np.log(16)) ** 0.5
"""Of a peak of height 1 and width 1."""


class Case(NamedTuple):
    model: atoms.Atoms
    y: np.ndarray
    truth: list[dict[str, Any]]  # for each term, sorted by its first entry, which is the one judged
    tolerance: Any
    options: dict[str, Any]
    is_exact: bool = True  # whether the model can match the signal, so that error bars should hold


def judged(draw: Callable[[Generator], Case]) -> Family:
    @functools.wraps(draw)
    def family(rng: Generator) -> Verdict:
        case = draw(rng)
        found = gapjax.decompose(case.model, case.y, **case.options)
        values, std = found.parameters | {"area": found.area}, found.std | {"area": found.area_std}
        is_right, covered = True, []
        for term, truth in enumerate(case.truth):
            own, (first, places) = found.family == term, next(iter(truth.items()))
            is_right &= own.sum() == len(places) and all(
                abs(values[first][own] - places) < case.tolerance
            )
            for name, value in truth.items() if is_right and case.is_exact else ():
                size = (
                    abs(values[name][own]) if np.iscomplexobj(values[name]) else values[name][own]
                )
                covered += list(abs(size - value) < 2 * std[name][own])
        starts = [
            {n: v for n, v in truth.items() if n in case.model.ranges} for truth in case.truth
        ]
        return verdict(
            is_right,
            not found.converged or any(found.probability < DOUBTFUL),
            coverage=np.mean(covered) if is_right and covered else np.nan,
            beaten=evidence_gap(case.model, case.y, starts, **case.options) > CLEARLY,
        )

    return family


def _apart(rng: Generator, count: Any, low: float, high: float, gap: float) -> np.ndarray:
    """Sorted places, at least `gap` from each other."""
    return np.sort(rng.uniform(low, high - gap * (count - 1), count)) + gap * np.arange(count)


def _waves(rng: Generator, t: np.ndarray, frequency: Any, size: Any, rate: Any = 0.0) -> np.ndarray:
    turns = np.outer(t, frequency) + rng.random(len(frequency))
    return (np.cos(2 * np.pi * turns) * np.exp(-np.outer(t, rate))) @ size


def _noisy(rng: Generator, signal: np.ndarray, low: float, high: float) -> np.ndarray:
    return signal + between(rng, low, high) * rng.standard_normal(signal.shape)


@judged
def chords(rng: Generator) -> Case:
    """Up to one tone in ten readings, over 20 dB."""
    t = np.arange(rng.integers(80, 400)) / 1000
    count = rng.integers(3, len(t) // 10)
    frequency, size = _apart(rng, count, 15, 485, 1.5 / t[-1]), 10 ** -rng.random(count)
    y = _noisy(rng, _waves(rng, t, frequency, size), 1e-3, 0.04)
    return Case(atoms.tones(t), y, [{"frequency": frequency, "amplitude": size}], 0.25 / t[-1], {})


@judged
def office_hours(rng: Generator) -> Case:
    """A tone that is read only on working days, by day, so that it has daily and weekly aliases."""
    days = rng.choice([day for day in range(120) if day % 7 < 5], rng.integers(40, 120))
    t, frequency = (
        days + rng.uniform(0.38, rng.uniform(0.5, 0.7), len(days)),
        rng.uniform(0.1, 4, 1),
    )
    y = _noisy(rng, 5 + _waves(rng, t, frequency, [1.0]), 0.05, 0.5)
    truth = {"frequency": frequency, "amplitude": [1.0]}
    return Case(atoms.tones(t, frequency=(0.05, 5)), y, [truth], 0.003, {"background": "constant"})


@judged
def struck_bar(rng: Generator) -> Case:
    t, count = np.arange(rng.integers(200, 500)) / 8000, rng.integers(3, 12)
    frequency, size = _apart(rng, count, 200, 3800, 120), rng.uniform(0.3, 1, count)
    rate = rng.uniform(20, 250, count)
    y = _noisy(rng, _waves(rng, t, frequency, size, rate), 1e-5, 0.01)
    truth = {"frequency": frequency, "rate": rate, "amplitude": size}
    return Case(atoms.damped_tones(t), y, [truth], 15, {})


@judged
def tailing_peaks(rng: Generator) -> Case:
    """Log-normal lines, which no family has, on a drifting baseline."""
    t, count = np.linspace(0, 30, rng.integers(400, 900)), rng.integers(2, 7)
    at, lean = _apart(rng, count, 3, 26, 2), rng.uniform(0.1, 0.45)
    lines = np.exp(-((np.log((1 + lean * (t - at[:, None]) / 0.3).clip(1e-9)) / lean) ** 2) / 2)
    y = _noisy(rng, rng.uniform(0.2, 1, count) @ lines + 0.1 * np.sin(t / 12), 5e-4, 0.01)
    options = {"background": "smooth", "positive": True}
    return Case(atoms.peaks(t), y, [{"position": at, "width": 0.7 + 0 * at}], 0.25, options, False)


@judged
def counted_lines(rng: Generator) -> Case:
    t, count = np.arange(512.0), rng.integers(2, 9)
    at, size = _apart(rng, count, 30, 480, 22), between(rng, 100, 5000) * rng.uniform(0.2, 1, count)
    width = 6 + at / 80
    y = rng.poisson(size @ bells(t, at, width) + between(rng, 0.5, 50))
    truth = {"position": at, "width": width, "area": GAUSSIAN_AREA * size * width}
    options = {"background": "constant", "noise": gapjax.noise.poisson()}
    return Case(atoms.peaks(t), y, [truth], 3, options)


@judged
def star_field(rng: Generator) -> Case:
    count, width, pixels = rng.integers(3, 10), rng.uniform(2.2, 3.5), np.arange(40.0)
    rows, size = _apart(rng, count, 3, 36, 1.5), rng.uniform(0.3, 1, count)
    columns = rng.permutation(_apart(rng, count, 3, 36, 3.5))
    y = _noisy(
        rng, bells(pixels, rows, width).T * size @ bells(pixels, columns, width), 0.003, 0.04
    )
    truth = {"row": rows, "column": columns, "width": width + 0 * rows}
    truth["area"] = size * (GAUSSIAN_AREA * width) ** 2
    model = atoms.spots((40, 40), width=atoms.shared(1.5, 6))
    return Case(model, y + 1, [truth], 0.5, {"background": "constant"})


@judged
def one_width(rng: Generator) -> Case:
    """Lines that overlap, of a shared width."""
    t, count, width = (
        np.linspace(0, 50, rng.integers(200, 500)),
        rng.integers(2, 6),
        rng.uniform(2, 4),
    )
    at, size = _apart(rng, count, 8, 42, 1.1 * width), rng.uniform(0.3, 1, count)
    y = _noisy(rng, size @ bells(t, at, width), 0.002, 0.02)
    truth = {"position": at, "width": width + 0 * at, "area": GAUSSIAN_AREA * size * width}
    return Case(atoms.peaks(t, width=atoms.shared()), y, [truth], width / 4, {})


@judged
def shared_skew(rng: Generator) -> Case:
    """Split Lorentzians."""
    t, count, skew = np.linspace(0, 100, 500), rng.integers(2, 5), rng.uniform(-1, 1)
    at, size, width = (
        _apart(rng, count, 15, 85, 12),
        rng.uniform(0.3, 1, count),
        rng.uniform(2, 5, count),
    )
    side = width[:, None] * special.expit(skew * np.sign(t - at[:, None]))
    y = _noisy(rng, size @ (1 / (1 + ((t - at[:, None]) / side) ** 2)) + 0.5, 0.002, 0.02)
    truth = {
        "position": at,
        "width": width,
        "skew": skew + 0 * at,
        "area": np.pi / 2 * size * width,
    }
    model = atoms.peaks(t, "lorentzian", skew=atoms.shared())
    return Case(model, y, [truth], 1, {"background": "constant"})


@judged
def named_lines(rng: Generator) -> Case:
    """From a table that is a little off. One is absent, and one more is not in the table."""
    t, count = np.arange(300.0), rng.integers(4, 10)
    at, size = _apart(rng, count + 1, 15, 285, 12), rng.uniform(0.3, 1, count + 1)
    absent, other = rng.choice(count + 1, 2, replace=False)
    size[absent], is_named = 0, np.arange(count + 1) != other
    family, table = atoms.peaks(t, width=atoms.shared()), at[is_named] + rng.uniform(-1, 1, count)
    model = family.at(position=[(place - 2, place + 2) for place in table]) + family
    truth = [
        {"position": at[own], "width": 6 + 0 * at[own], "amplitude": size[own]}
        for own in (is_named, ~is_named)
    ]
    return Case(model, _noisy(rng, size @ bells(t, at, 6), 0.003, 0.03), truth, 3.1, {})


@judged
def doublets(rng: Generator) -> Case:
    t, count = np.linspace(0, 60, 480), rng.integers(1, 4)
    at, size = _apart(rng, count, 5, 48, 9), rng.uniform(0.3, 1, count)
    width, offset, ratio = rng.uniform(1, 2.5, count), rng.uniform(2.5, 4), rng.uniform(0.4, 0.8)
    y = _noisy(
        rng, size @ (bells(t, at, width) + ratio * bells(t, at + offset, width)), 0.003, 0.03
    )
    truth = {"position": at, "width": width, "offset_1": offset + 0 * at, "ratio_1": ratio + 0 * at}
    truth["area"] = GAUSSIAN_AREA * size * width * (1 + ratio)
    model = atoms.peaks(t).multiplet([atoms.shared(2, 4.5)], [(0.2, 1)])
    return Case(model, y, [truth], 0.4, {})


@judged
def peaks_on_a_decay(rng: Generator) -> Case:
    t, count = np.linspace(0, 20, rng.integers(200, 400)), rng.integers(1, 4)
    at, size, width = (
        _apart(rng, count, 4, 17, 3),
        rng.uniform(0.3, 1, count),
        rng.uniform(0.5, 1.5, count),
    )
    rate, start = rng.uniform(0.1, 0.5, 1), between(rng, 1, 10)
    y = _noisy(rng, start * np.exp(-rate * t) + size @ bells(t, at, width), 0.003, 0.03)
    peaks = {"position": at, "width": width, "area": GAUSSIAN_AREA * size * width}
    return Case(
        atoms.decays(t) + atoms.peaks(t), y, [{"rate": rate, "area": start / rate}, peaks], 0.2, {}
    )


@judged
def sawtooth(rng: Generator) -> Case:
    """A wave of four harmonics, at random times."""
    t, frequency, size = (
        rng.uniform(0, 200, rng.integers(60, 200)),
        rng.uniform(0.2, 2, 1),
        1 / np.arange(1, 5),
    )
    y = _noisy(rng, 3 + _waves(rng, t, frequency * np.arange(1, 5), size), 0.02, 0.15)
    truth = {"frequency": frequency, "amplitude": size[:1], "amplitude_3": size[2:3]}
    model = atoms.tones(t, frequency=(0.1, 2.5), harmonics=4)
    return Case(model, y, [truth], 1e-3, {"background": "constant"})


@judged
def repeated_pulses(rng: Generator) -> Case:
    """Two lifetimes, of which the longer outlasts the time between pulses."""
    t, rate = np.arange(400) * 0.05, np.array([rng.uniform(0.08, 0.2), rng.uniform(0.8, 2)])
    response = bells(t, rng.uniform(1, 4), 0.3)[0]
    train, decay = np.tile(response, 12), [1, 2] @ np.exp(-np.outer(rate, 0.05 * np.arange(4800)))
    y = rng.poisson(between(rng, 100, 3000) * np.convolve(train, decay)[4400:4800] + 20)
    options = {"background": "constant", "noise": gapjax.noise.poisson()}
    return Case(atoms.decays(t, response, period=20), y, [{"rate": rate}], 0.25 * rate, options)


@judged
def growth_and_decay(rng: Generator) -> Case:
    t, rate = np.linspace(0, 10, rng.integers(25, 150)), rng.uniform([-0.5, 0.4], [-0.15, 1.5])
    size = np.array([np.exp(10 * rate[0]), 1]) * rng.uniform(0.5, 2, 2)
    y = _noisy(rng, size @ np.exp(-np.outer(rate, t)), 0.001, 0.02)
    return Case(atoms.decays(t, rate=(-2, 5)), y, [{"rate": rate, "amplitude": size}], 0.15, {})


def kinetic_series(rng: Generator) -> Verdict:
    """`decompose_many`: one line drifts and fades, one grows, and one is as faint as the noise."""
    t, age = np.arange(200.0), np.linspace(0, 1, rng.integers(30, 120))[:, None]
    noise, widths = between(rng, 0.005, 0.04), rng.uniform(5, 9, 3)
    at = [30, 110, 160] + rng.uniform(-10, 10, 3) + age * [rng.uniform(0, 30), 0, 0]
    size = np.hstack([np.exp(-rng.uniform(0, 6) * age), 1 - np.exp(-3 * age), noise + 0 * age])
    Y = np.array([own @ bells(t, places, widths) for own, places in zip(size, at, strict=True)])
    Y += 0.2 + noise * rng.standard_normal(Y.shape)
    found = gapjax.decompose_many(atoms.peaks(t), Y, background="constant", progress=False)
    if found.area.shape != size.shape:
        return verdict(False, not found.converged.all())
    is_clear = size > 5 * noise
    misses = {
        "position": found.parameters["position"] - at,
        "amplitude": found.parameters["amplitude"] - size,
    }
    scores = np.r_[
        (misses["position"] / found.std["position"])[is_clear],
        (misses["amplitude"] / found.std["amplitude"]).ravel(),
    ]
    is_right = (
        all(abs(misses["position"][is_clear]) < 3) and abs(misses["position"][:, 2].mean()) < 3
    )
    return verdict(
        is_right,
        not found.converged.all(),
        coverage=np.mean(abs(scores) < 2) if is_right else np.nan,
    )


FAMILIES = [
    chords,
    office_hours,
    struck_bar,
    tailing_peaks,
    counted_lines,
    star_field,
    one_width,
    shared_skew,
    named_lines,
    doublets,
    peaks_on_a_decay,
    sawtooth,
    repeated_pulses,
    growth_and_decay,
    kinetic_series,
]
