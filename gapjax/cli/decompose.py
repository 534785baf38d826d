"""`gapjax decompose`: find the tones, peaks, decays or echoes in a table of t and y"""

import argparse
import inspect
import re
from typing import Any

import numpy as np
from tqdm import tqdm

from gapjax import Components, Status, atoms, plot
from gapjax.cli import knowledge, methods, options, report
from gapjax.cli.files import writing
from gapjax.cli.files.table import InputError
from gapjax.cli.files.trace import Trace, read_trace
from gapjax.solvers.decompose import answered
from gapjax.solvers.decompose_arguments import check_request

CSV_VERSION = 1

_SUFFIXES = ".csv", ".json"
_FAMILIES = "peaks", "tones", "damped_tones", "decays", "echoes"
_PARAMETERS = "position", "width", "mix", "frequency", "rate", "delay"
_WIDEST = 1e300  # the ratio of a range's ends; the grid needs it, and floats end at 1.8e308
_FIELDS = (
    "count parameters std phase_std probability noise_std shape_error corrections residual_norm "
    "fit background"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, number = parser.add_argument, options.number(float)
    add("table", help="any file that solve reads, with t in its first column")
    add("--atoms", required=True, type=lambda text: text.replace("-", "_"), choices=_FAMILIES)
    add("--shape", choices=["gaussian", "lorentzian", "voigt"], help="of peaks (default: gaussian)")
    add("--response", metavar="NAME|FILE", help="the instrument's response, for decays")
    add("--pulse", metavar="NAME|FILE", help="the pulse that was sent, for echoes")
    add("--axis", metavar="NAME|FILE", help="the column that is t")
    options.add_columns(parser, "--target", "the column that is y")
    options.add_columns(parser, "--ignore")
    add("--between", nargs=2, type=number, metavar=("LOW", "HIGH"), help="fit only these t")
    options.add_outputs(parser, "the components", _SUFFIXES)
    add("--plot", metavar="FILE", help="save a picture: .png, .pdf or .svg")
    group = parser.add_argument_group("what you know")
    add = group.add_argument
    for name in _PARAMETERS:
        add(f"--{name}", nargs="+", type=number, metavar="X", help="LOW HIGH, or one fixed value")
    add("--positive", action="store_true", help="no amplitude is negative")
    add("--max-count", type=options.number(int, 1), metavar="K", help="the most components")
    options.add_noise(group)
    add("--weights", metavar="NAME|FILE", help="1/variance of each reading; 0 drops it")
    knowledge.add_background(group)
    knowledge.add_noise_models(group, ["poisson", "coloured", "outliers", "clipped"])
    options.add_file_options(parser, ["y"])


def run(args: argparse.Namespace) -> int:
    _check_options(args)
    inputs = [args.table, args.axis, args.weights, args.response, args.pulse, *args.background]
    outputs = [(args.output, _SUFFIXES), (args.plot, writing.PICTURE_SUFFIXES)]
    writing.check_outputs(outputs, inputs, args.json)
    trace = read_trace(args, options.hints(args, "y"))
    notes = report.print_notes(*trace.tables)
    try:
        family = getattr(atoms, args.atoms)(trace.t, **_keywords(args) | trace.samples)
        found = _search(family, trace, args)
    except (TypeError, ValueError) as error:  # how the library refuses input
        raise InputError(_with_flags(str(error))) from None

    def picture(kind: str) -> bytes:
        figure = report.new_figure(10, 6)
        axes = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        plot.components(found, family, trace.y, axes=axes, xlabel=trace.t_name)
        return report.as_picture(figure, kind)

    lines = [trace.summary, found._text(_with_flags(found.message))]
    report.deliver(
        args,
        {args.output: lambda _: _as_csv(found), args.plot: picture},
        lambda: _as_json(found, trace, args, notes),
        lambda written: "\n".join(lines + [f"wrote {path}" for path in written]),
    )
    return report.Exit.SUCCESS if found.converged else report.Exit.NOT_CONVERGED


def _keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Those that were given for the family."""
    given = {name: getattr(args, name) for name in ("shape", "response", "pulse", *_PARAMETERS)}
    return {
        name: value[0] if name in _PARAMETERS and len(value) == 1 else value
        for name, value in given.items()
        if value is not None
    }


def _check_options(args: argparse.Namespace) -> None:
    for name in _keywords(args):
        if name not in inspect.signature(getattr(atoms, args.atoms)).parameters:
            raise InputError(f"--atoms {args.atoms} takes no --{name}")
        sizes = [abs(end) for end in getattr(args, name) if end] if name in _PARAMETERS else []
        if sizes and max(sizes) / min(sizes) > _WIDEST:
            raise InputError(f"--{name} spans too many decades to search; narrow its range")
    if args.atoms == "echoes" and args.pulse is None:
        raise InputError("--atoms echoes needs --pulse")


def _search(family: atoms.Atoms, trace: Trace, args: argparse.Namespace) -> Components:
    request = check_request(
        family,
        trace.y,
        background=trace.background,
        noise_std=args.noise,
        weights=trace.weights,
        noise=knowledge.noise_model(args),
        positive=args.positive,
        max_count=args.max_count,
    )
    with tqdm(unit=" rounds", leave=False, disable=None, delay=1) as bar:

        def show(count: int) -> None:
            bar.set_postfix_str(f"{count} components", refresh=False)
            bar.update()

        return answered(request, show)


def _with_flags(message: str) -> str:
    message = methods.with_flags(message.replace("positive=True", "--positive"))
    message = re.sub(r"(\w+)=\(low, high\)", r"--\1 LOW HIGH", message)
    message = message.replace("noise_std", "--noise")
    return re.sub(r"max_count=(?=\d)", "max_count ", message).replace("max_count", "--max-count")


def _as_csv(found: Components) -> bytes:
    """A row for each component. Several signals get numbered columns of amplitudes."""
    columns: dict[str, Any] = {}
    for name, (values, errors) in found._measured().items():
        if name == "area":
            continue
        each = [""] if values.ndim == 1 else [f"_{s + 1}" for s in range(values.shape[1])]
        for s, suffix in enumerate(each):
            columns[name + suffix] = values[:, s] if suffix else values
            columns[f"{name}{suffix}_std"] = errors[:, s] if suffix else errors
    columns |= {"probability": found.probability, "version": np.full(found.count, CSV_VERSION)}
    rows = zip(*(map(repr, column.tolist()) for column in columns.values()), strict=True)
    return "".join(",".join(row) + "\n" for row in [columns, *rows]).encode()


def _as_json(found: Components, trace: Trace, args: argparse.Namespace, notes: list[str]) -> bytes:
    content = {"atoms": args.atoms, "status": Status(int(found.status)).name.lower()}
    content |= {"message": _with_flags(found.message)}
    values = {name: getattr(found, name) for name in _FIELDS.split()}
    return report.as_json("decompose", content | values | {"t": trace.t, "notes": notes})
