"""The model of `gapjax decompose`, from its options."""

import argparse
import functools
import inspect
import operator
import re
from typing import Any

from gapjax import atoms
from gapjax.atoms._parameter import Role
from gapjax.cli import options
from gapjax.cli.files.table import InputError
from gapjax.cli.files.trace import Trace

FAMILIES = "peaks", "tones", "damped_tones", "decays", "echoes"

_PARAMETERS = "position", "width", "mix", "skew", "frequency", "rate", "delay"
_OTHERS = "shape", "response", "pulse", "harmonics", "period"


def add_families(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    lists: Any = {"nargs": "+", "action": "extend"}
    add(
        "--atoms",
        required=True,
        **lists,
        metavar="FAMILY",
        help=f"one or more of {', '.join(FAMILIES)}",
    )
    add("--shape", choices=["gaussian", "lorentzian", "voigt"], help="of peaks (default: gaussian)")
    add("--response", metavar="NAME|FILE", help="the instrument's response, for decays")
    add("--period", type=options.number(float, 0), metavar="T", help="between pulses, for decays")
    add("--harmonics", type=options.number(int, 1), metavar="H", help="in each of the tones")
    add("--pulse", metavar="NAME|FILE", help="the pulse that was sent, for echoes")


def add_knowledge(group: Any) -> None:
    add, number = group.add_argument, options.number(float)
    lists: Any = {"nargs": "+", "action": "extend", "default": []}
    for name in _PARAMETERS:
        add(f"--{name}", nargs="+", type=number, metavar="X", help="LOW HIGH, or one fixed value")
    add("--shared", **lists, metavar="NAME", help="parameters with one value for all components")
    add("--at", **lists, metavar="X|LOW:HIGH", help="exactly these components: starts, or bounds")


def check_options(args: argparse.Namespace) -> None:
    """Parts the lists at commas. A file that follows --atoms goes back to the tables."""
    words, args.atoms = args.atoms, []
    for index, word in enumerate(words):
        names = re.split("[,+]", word.replace("-", "_"))
        if set(names) <= set(FAMILIES):
            args.atoms += names
        elif index and (args.series or not args.tables):
            args.tables.append(word)
        else:
            raise InputError(f"--atoms takes {', '.join(FAMILIES)}, not {word!r}")
    args.shared, args.at = (
        [p for word in each for p in word.split(",")] for each in (args.shared, args.at)
    )
    taken = {name for family in args.atoms for name in _takes(family)}
    for name in (*_PARAMETERS, *_OTHERS):
        if getattr(args, name) is not None and name not in taken:
            raise InputError(f"--atoms {' '.join(args.atoms)} takes no --{name}")
    for name in args.shared:
        if name not in taken or name not in _PARAMETERS:
            known = ", ".join(each for each in _PARAMETERS if each in taken)
            raise InputError(f"--shared takes {known} for these atoms, not {name!r}")
        if getattr(args, name) is not None and len(getattr(args, name)) != 2:
            raise InputError(f"--shared {name} is fitted, so --{name} must be a range, LOW HIGH")
    if "echoes" in args.atoms and args.pulse is None:
        raise InputError("--atoms echoes needs --pulse")
    args.at = list(map(_place, args.at))


def _takes(family: str) -> list[str]:
    return list(inspect.signature(getattr(atoms, family)).parameters)


def _place(word: str) -> Any:
    try:
        low, *high = map(options.number(float), word.split(":", 1))
    except argparse.ArgumentTypeError:
        raise InputError(f"--at takes numbers, or ranges such as 995:1005, not {word!r}") from None
    return (low, *high) if high else low


def built(args: argparse.Namespace, trace: Trace) -> atoms.Atoms:
    """Each family takes the options that it knows. --at names lines of the first that has any."""
    given = {name: getattr(args, name) for name in (*_PARAMETERS, *_OTHERS)} | trace.samples
    for name in _PARAMETERS:
        if name in args.shared:
            given[name] = atoms.shared(*given[name] or ())
        elif given[name] and len(given[name]) == 1:
            given[name] = given[name][0]
    terms = [
        getattr(atoms, family)(
            trace.t, **{n: given[n] for n in _takes(family) if given.get(n) is not None}
        )
        for family in args.atoms
    ]
    if args.at:
        has_place = [term._parameters[0].role is Role.PLACE for term in terms]
        index = has_place.index(True) if any(has_place) else 0
        terms[index] = terms[index].at(**{terms[index]._parameters[0].name: args.at})
    return functools.reduce(operator.add, terms)
