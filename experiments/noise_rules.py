"""What each of `restore`'s rules for the noise wins: the dB that x loses when it is left out.

A rule is left out by giving its constants values at which it never acts. It is tried on the
simulated family of `pictures` that it is for. Writes experiments/results/noise_rules.csv.
"""

import contextlib
import functools
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from numpy.random import Generator

from experiments import pictures as p
from experiments import scores
from experiments.scores import Score

Draw = Callable[[Generator], p.Case]

INF = np.inf

RULES: dict[str, tuple[dict[str, Any], list[Draw]]] = {
    "floor": ({"noise_floor.WEAKEST": 0}, [p.rounded_blur]),
    "inflation": ({"inversion.FIRST_GAIN": INF}, [p.grainy_blur]),
    "later_gain": ({"inversion.LATER_GAIN": 2}, [p.grainy_blur]),
    "held_blocks": ({"held_out.LEAST_BLOCKS": INF}, [p.grainy_blur]),
    "error": ({"held_out.ERROR_MULTIPLE": 1e9}, [p.sinogram]),
    "softening": ({"inversion.SHARP_GAIN": -INF}, [p.sinogram]),
    "gain_errors": ({"gain_errors.LEAST_WEIGHT": 1}, [p.spiral]),
    "brightness": ({"brightness.LEAST_GAIN": INF}, [p.few_photons]),
    "clear_law": ({"brightness.LEAST_RATIO": 1, "brightness.MOST_LEFT": 1}, [p.grain]),
    "lit": ({"denoising.LIT": 0}, [p.streaks]),
    "level_lines": ({"blocks.MOST_LEVEL_LINES": 2}, [p.margins]),
    "evenness": ({"spectrum.EVEN": -1, "spectrum.UNEVEN": 0}, [p.streaks, p.notes]),
    "graininess": ({"spectrum.TEXTURE_BEND": 98, "spectrum.GRAIN_BEND": 99}, [p.grain]),
    "lowest_band": ({"spectrum.LOWEST_RISE": 1}, [p.grain]),
    "most_power": ({"spectrum.MOST_POWER": INF}, [p.grain]),
    "between_lines": ({"spectrum.LINE_SLACK": 1e9}, [p.notes]),
}


def errors(draw: Draw, seeds: range) -> np.ndarray:
    cases = (draw(np.random.default_rng(seed)) for seed in seeds)
    return np.array([case.error(case.restored()) for case in cases])


with_all_rules = functools.cache(errors)


def losses(rule: str, options: Namespace) -> Iterator[Score]:
    constants, draws = RULES[rule]
    seeds = range(options.seed, options.seed + options.trials)
    for draw in draws:
        with contextlib.ExitStack() as stack:
            for name, value in constants.items():
                stack.enter_context(mock.patch(f"gapjax.imaging.{name}", value))
            without = errors(draw, seeds)
        loss, case = without - with_all_rules(draw, seeds), f"{draw.__name__}, {len(seeds)} trials"
        yield Score(case, "dB lost, mean", loss.mean())
        yield Score(case, "dB lost, at most", loss.max())


PARTS: dict[str, scores.Part] = {rule: functools.partial(losses, rule) for rule in RULES}

if __name__ == "__main__":
    parser = scores.parser(__doc__, PARTS)
    parser.add_argument("--trials", type=int, default=8, help="for each family (default: 8)")
    scores.record("noise_rules", PARTS, parser.parse_args())
