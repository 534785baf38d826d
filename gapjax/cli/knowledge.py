"""The options that say what is known of x and of the readings. Commands share some of them."""

import argparse
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

import gapjax
from gapjax import noise
from gapjax.cli import options
from gapjax.cli.files import cells
from gapjax.cli.files.reading import Source
from gapjax.cli.files.table import InputError


def _limit(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or none, not {text!r}") from None


def _numbers(text: str) -> list[float | complex]:
    numbers = [cells.parse(part.strip()) for part in text.split(",") if part.strip()]
    if None in numbers:
        raise argparse.ArgumentTypeError(f"must be numbers, such as -1,1 or 1+1j, not {text!r}")
    return [number for number in numbers if number is not None]


_NOISE_MODELS: dict[str, dict[str, Any]] = {
    "poisson": {"help": "the variance of the noise grows with the reading, as for counts"},
    "coloured": {"help": "the noise of neighbouring readings is correlated"},
    "outliers": {"help": "some readings are grossly wrong"},
    "clipped": {
        "help": "readings saturate at these limits; either may be none",
        "nargs": 2,
        "type": _limit,
        "metavar": ("LOW", "HIGH"),
    },
    "quantised": {
        "help": "readings are rounded to a grid with this step",
        "type": options.number(float, 0),
        "metavar": "STEP",
    },
    "signs": {"help": "readings are only the signs of Ax, +1 or -1"},
}
"""For each function of `gapjax.noise`, how argparse reads the flag of the same name."""

_OTHER_SPELLINGS = {"coloured": ["--colored"], "quantised": ["--quantized"]}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds all those of `gapjax solve`."""
    group = parser.add_argument_group("what you know")
    add = group.add_argument
    add("--positive", action="store_true", help="x is never negative")
    add("--real", action="store_true", help="x is real although A or y is complex")
    add("--prior", metavar="FILE", help="the probability that each atom is present")
    add("--values", nargs="+", type=_numbers, metavar="V", help="x holds only these, as in -1,0,1")
    add("--sparse", action="store_true", help="x is the best fit on the support, and else 0")
    add("--joint", action="store_true", help="the signals of a batch use the same atoms")
    add("--weights", metavar="FILE", help="1/variance of the noise in each reading; 0 drops it")
    add_background(group)
    add("--save-background", metavar="FILE", help="where the background's part of y goes")
    add_noise_models(group, _NOISE_MODELS)


def add_background(group: Any) -> None:
    """Adds --background, whose list of values `Beside.background` reads."""
    group.add_argument(
        "--background",
        action="append",
        default=[],
        metavar="constant|smooth|NAME,...|FILE",
        help="what lies under the signal: an offset, a smooth curve, or these columns",
    )


def add_noise_models(group: Any, models: Iterable[str]) -> None:
    """Adds a flag for each of these models, of which `noise_model` makes the one that is given."""
    one_of = group.add_mutually_exclusive_group()
    for name in models:
        reading = _NOISE_MODELS[name]
        switch = {} if "type" in reading else {"action": "store_const", "const": []}
        one_of.add_argument(f"--{name}", *_OTHER_SPELLINGS.get(name, []), **reading, **switch)


def noise_model(args: argparse.Namespace) -> Any:
    """The value for the library's `noise=`, which is None if no flag asks for one."""
    for name in _NOISE_MODELS:
        if (values := getattr(args, name, None)) is not None:
            try:
                return getattr(noise, name)(*(values if isinstance(values, list) else [values]))
            except ValueError as error:
                raise InputError(f"--{name}: {error}") from None
    return None


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """As keywords of `solve`, and `joint`. The files that they name are not yet read."""
    if args.positive and args.basis:
        raise InputError("--positive does not combine with --basis, whose coefficients have signs")
    for flag in ("positive", "joint"):
        if getattr(args, flag) and args.correlation is not None:
            raise InputError(f"--{flag} does not combine with --correlation; --block-size does")
    given: dict[str, Any] = {
        flag: True for flag in ("positive", "real", "sparse", "joint") if getattr(args, flag)
    }
    for flag in ("prior", "values"):
        if getattr(args, flag) is not None and args.basis:
            raise InputError(f"--{flag} speaks of x itself, so it does not combine with --basis")
    if args.values is not None:
        given["values"] = [number for part in args.values for number in part]
    if args.prior is not None:
        given["prior"] = Source.parse(args.prior)
    if args.weights is not None:
        given["weights"] = Source.parse(args.weights)
    if args.background:
        given["background"] = args.background
    elif args.save_background:
        raise InputError("--save-background needs --background")
    if (model := noise_model(args)) is not None:
        given["noise"] = model
    return given


def solve_joint(A: Any, signals: np.ndarray, given: dict[str, Any]) -> gapjax.Solution:
    """`gapjax.solve_joint`, with what the signals share repeated in a row for each."""
    if len(signals) == 1:
        raise InputError("--joint needs several signals, but y holds one")
    if np.ndim(given.get("weights", 1)) > 1:
        raise InputError(
            "with --joint the signals share their --weights: give one for each row of A"
        )
    found = jax.device_get(gapjax.solve_joint(A, signals, **given))
    return jax.tree.map(lambda a: a if a.ndim == 2 else np.stack([a] * len(signals)), found)
