"""What each start of `decompose`'s search, and each cost in its prior, wins.

Run `python -m experiments ablation`. It writes experiments/results/ablation.csv.

Each simulated signal is decomposed whole, and again without each part that applies to it. A trial
is right if it has one component near each true one, and no other. The part *wins* the trial if it
is right only with the part, and *loses* it if it is right only without. A part that wins no more
than it loses has no place in the search.
"""

import argparse
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import signal, stats

from experiments import tables
from experiments.audit.verdicts import between
from experiments.runs import ROOT
from gapjax import atoms, noise
from gapjax.components import starts
from gapjax.components.problem import Costs, Problem
from gapjax.solvers.decompose import answered
from gapjax.solvers.decompose_arguments import Request, check_request

T = np.arange(160.0)


class Case(NamedTuple):
    family: atoms.Atoms
    y: np.ndarray
    truth: Any  # of the first parameter, sorted
    tolerance: Any
    options: dict[str, Any]


def _hiss(rng: Generator, low: float, high: float, size: int = len(T)) -> np.ndarray:
    return between(rng, low, high) * rng.standard_normal(size)


def _bells(at: Any, width: Any) -> np.ndarray:
    return 0.5 ** ((2 * (T - np.reshape(at, (-1, 1))) / np.reshape(width, (-1, 1))) ** 2)


def _waves(rng: Generator, t: np.ndarray, frequency: Any, rate: Any = 0.0) -> np.ndarray:
    turns = np.outer(t, frequency) + rng.random(np.size(frequency))
    return (np.cos(2 * np.pi * turns) * np.exp(-np.outer(t, rate))).sum(1)


def noise_alone(rng: Generator) -> Case:
    return Case((atoms.peaks, atoms.tones)[rng.integers(2)](T), _hiss(rng, 1, 1), [], 1, {})


def equal_tones_on_uneven_times(rng: Generator) -> Case:
    t, frequency = np.sort(rng.uniform(0, 120, 120)), (np.arange(12) + rng.uniform(1, 1.6, 12)) / 28
    y = _waves(rng, t, frequency) + _hiss(rng, 0.01, 0.1, len(t))
    return Case(atoms.tones(t, frequency=(0, 0.5)), y, frequency, 0.002, {})


def overlapping_modes(rng: Generator) -> Case:
    t, frequency = T[:80], (np.arange(7) + rng.uniform(2, 2.6, 7)) / 40
    y = _waves(rng, t, frequency, rng.uniform(0.01, 0.12, 7)) + _hiss(rng, 1e-7, 1e-6, len(t))
    return Case(atoms.damped_tones(t), y, frequency, 0.003, {})


def aliases(rng: Generator) -> Case:
    t, frequency = rng.integers(0, 60, 12).repeat(6) + 0.1 * rng.random(72), rng.uniform(2, 9, 1)
    y = 3 + _waves(rng, t, frequency) + _hiss(rng, 0.02, 0.1, len(t))
    return Case(
        atoms.tones(t, frequency=(0.1, 10)), y, frequency, 0.005, {"background": "constant"}
    )


def tone_in_coloured_noise(rng: Generator) -> Case:
    frequency = rng.uniform(0.1, 0.4, 1)
    y = between(rng, 1, 20) * _waves(rng, T, frequency)
    y += signal.lfilter([0.5], [1, -0.8], _hiss(rng, 1, 1))
    return Case(atoms.tones(T), y, frequency, 0.002, {"noise": noise.coloured()})


def tailing_peaks(rng: Generator) -> Case:
    at = 25 + np.cumsum(rng.uniform(19, 30, 3))
    lines = stats.exponnorm.pdf(T, rng.uniform(0.6, 1.6), at[:, None], 3.5)
    y = rng.uniform(3, 10, 3) @ lines + _hiss(rng, 5e-4, 1e-2)
    return Case(atoms.peaks(T), y, T[lines.argmax(1)], 4, {"background": "constant"})


def line_with_a_faint_tail(rng: Generator) -> Case:
    at = rng.uniform(50, 110, 1)
    y = [1, between(rng, 0.004, 0.05)] @ _bells(at + np.r_[0, -10], 12) + _hiss(rng, 3e-4, 2e-3)
    return Case(atoms.peaks(T), y, at, 1, {})


def unresolved_doublet(rng: Generator) -> Case:
    at = rng.uniform(50, 90) + np.r_[0, rng.uniform(12, 20)]
    y = [1, rng.uniform(0.4, 1)] @ _bells(at, 20) + _hiss(rng, 5e-4, 5e-3)
    return Case(atoms.peaks(T), y, at, 3, {})


def crowded_peaks(rng: Generator) -> Case:
    at = 8 + np.cumsum(rng.uniform(9, 16, 9))
    y = 10 ** -rng.random(9) @ _bells(at, rng.uniform(5, 11, 9)) + 1 + _hiss(rng, 0.002, 0.01)
    return Case(atoms.peaks(T), y, at, 3, {"background": "constant"})


def broad_lines_on_a_glow(rng: Generator) -> Case:
    at = rng.uniform(55, 80) + np.r_[0, rng.uniform(22, 40)]
    y = [1, 0.7] @ _bells(at, rng.uniform(20, 34, 2)) + np.exp(-T / 60) + _hiss(rng, 0.02, 0.08)
    return Case(atoms.peaks(T), y, at, 5, {"background": "smooth"})


def dropouts(rng: Generator) -> Case:
    at = rng.uniform([20, 110], [50, 140])
    y = [1, 0.1] @ _bells(at, rng.uniform(5, 9, 2)) + _hiss(rng, 0.005, 0.02)
    y[rng.integers(65, 85) + np.arange(rng.integers(4, 10))] -= rng.uniform(1, 3)
    y[rng.integers(0, len(T), 3)] += rng.uniform(0.5, 3, 3)
    return Case(atoms.peaks(T), y, at, 2, {"noise": noise.outliers(), "positive": True})


def late_response(rng: Generator) -> Case:
    rate = rng.uniform([0.01, 0.08], [0.025, 0.15])
    y = np.convolve(_bells(20, 5)[0], [500, 1500] @ np.exp(-np.outer(rate, T)))[: len(T)]
    family = atoms.decays(T, _bells(20 + rng.uniform(-2, 2), 5)[0] + 0.002)
    options = {"background": "constant", "noise": noise.poisson()}
    return Case(family, rng.poisson(y + 10), rate, 0.2 * rate, options)


def overlapping_echoes(rng: Generator) -> Case:
    family = atoms.echoes(T, np.hanning(25) * np.sin(0.9 * T[:25]))
    delay = 10 + np.cumsum(rng.uniform(7, 22, 4))
    y = (rng.choice([-1, 1], 4) * rng.uniform(0.4, 1, 4)) @ family(delay=delay)
    return Case(family, y + _hiss(rng, 0.005, 0.03), delay, 1, {})


def close_tones(rng: Generator) -> Case:
    t = T[:64]
    frequency = rng.uniform(0.1, 0.3) + np.cumsum(rng.uniform(0.4, 1, 3)) / len(t)
    y = _waves(rng, t, frequency) + _hiss(rng, 0.01, 0.05, len(t))
    return Case(atoms.tones(t), y, frequency, 0.3 / len(t), {})


FAMILIES: list[Callable[[Generator], Case]] = [
    noise_alone,
    equal_tones_on_uneven_times,
    overlapping_modes,
    aliases,
    tone_in_coloured_noise,
    close_tones,
    overlapping_echoes,
    tailing_peaks,
    line_with_a_faint_tail,
    unresolved_doublet,
    crowded_peaks,
    broad_lines_on_a_glow,
    dropouts,
    late_response,
]


def without_each_part(problem: Problem) -> dict[str, Problem]:
    """The parts that could matter to this problem, each with the problem that lacks it."""
    layout, nuisance = problem.layout, problem.nuisance
    names = [
        start.make.__name__ for start in starts.plan(problem) if start.make is not starts.empty
    ]
    names += ["rivals"] * bool(layout.has_place.any() and not layout.has_bumps)
    found = {f"start: {name}": dataclasses.replace(problem, left_out=(name,)) for name in names}
    for name in (name for name in Costs._fields if name != "wave" or nuisance.is_smooth):
        costs = problem.costs._replace(**{name: 0.0})
        found[f"cost: {name}"] = dataclasses.replace(problem, costs=costs)
    return found


def _is_right(case: Case, request: Request) -> bool:
    found = answered(request)
    values = found.parameters[found.names[0]]
    return len(values) == len(case.truth) and bool(all(abs(values - case.truth) < case.tolerance))


def measured(family: Callable[[Generator], Case], seeds: range) -> list[tables.Row]:
    """A row for each part. Its time is that without it, over that with it."""
    rows: dict[str, tables.Row] = {}
    unset = dict.fromkeys(["background", "noise_std", "weights", "noise", "max_count"])
    for seed in seeds:
        case = family(np.random.default_rng(seed))
        request = check_request(case.family, case.y, **unset | {"positive": False} | case.options)
        outcomes = {}
        for part, problem in ({"": request.problem} | without_each_part(request.problem)).items():
            start = time.process_time()
            is_right = _is_right(case, request._replace(problem=problem))
            outcomes[part] = is_right, time.process_time() - start
        with_it, seconds = outcomes.pop("")
        for part, (without, taken) in outcomes.items():
            counts: tables.Row = {"trials": 1, "right": with_it, "wins": with_it > without}
            counts |= {"loses": with_it < without, "time": taken / seconds / len(seeds)}
            row = rows.setdefault(part, {"family": family.__name__, "part": part})
            row |= {name: row.get(name, 0) + count for name, count in counts.items()}
    return list(rows.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="of the families to run; by default all")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--trials", type=int, default=6)
    parser.add_argument("--out", type=Path, default=ROOT / "experiments/results/ablation.csv")
    options = parser.parse_args()
    rows = list(tables.read_cells(options.out)) if options.out.exists() else []
    for family in (f for f in FAMILIES if f.__name__.startswith(tuple(options.prefixes) or "")):
        new = measured(family, range(options.first, options.first + options.trials))
        rows = [row for row in rows if row["family"] != family.__name__] + new
        tables.write(options.out, rows)
        changed = (f"{r['part']} +{r['wins']} −{r['loses']}" for r in new if r["wins"] + r["loses"])
        right = max(row["right"] for row in new)  # a part may apply to only some of the trials
        print(f"{family.__name__}: {right} right; {', '.join(changed)}", flush=True)


if __name__ == "__main__":
    main()
