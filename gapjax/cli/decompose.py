"""`gapjax decompose`: find the tones, peaks, decays or echoes in a table of t and y"""

import argparse
import re
from typing import Any

import numpy as np
from tqdm import tqdm

from gapjax import Components, Status, decompose_many, plot
from gapjax.atoms import Atoms
from gapjax.cli import knowledge, methods, model, options, report
from gapjax.cli.files import writing
from gapjax.cli.files.table import InputError, listed, quoted
from gapjax.cli.files.trace import Trace, read_traces
from gapjax.components.table import flat
from gapjax.solvers.decompose import answered
from gapjax.solvers.decompose_arguments import check_request

VERSION = 2
"""Of the CSV and the JSON. It has all of version 1, with the same columns first."""

_SUFFIXES = ".csv", ".json"
_FIRST_VERSION = "position", "width", "mix", "frequency", "rate", "delay", "amplitude", "phase_rad"
_FIELDS = (
    "count parameters std phase_std probability noise_std shape_error corrections residual_norm "
    "fit background family area area_std reduced_chi_square rival rival_probability"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, number = parser.add_argument, options.number(float)
    add(
        "tables",
        nargs="*",
        metavar="TABLE",
        help="any file that solve reads, with t in its first column",
    )
    model.add_families(parser)
    add("--series", action="store_true", help="follow the components through the columns, or files")
    add("--axis", metavar="NAME|FILE", help="the column that is t")
    options.add_columns(parser, "--target", "the column that is y")
    options.add_columns(parser, "--ignore")
    add("--between", nargs=2, type=number, metavar=("LOW", "HIGH"), help="fit only these t")
    options.add_outputs(parser, "the components", _SUFFIXES)
    add("--plot", metavar="FILE", help="save a picture: .png, .pdf or .svg")
    group = parser.add_argument_group("what you know")
    add = group.add_argument
    model.add_knowledge(group)
    add("--positive", action="store_true", help="no amplitude is negative")
    add("--count", type=options.number(int, 1), metavar="K", help="exactly so many components")
    add("--max-count", type=options.number(int, 1), metavar="K", help="the most components")
    options.add_noise(group)
    add("--weights", metavar="NAME|FILE", help="1/variance of each reading; 0 drops it")
    knowledge.add_background(group)
    knowledge.add_noise_models(group, ["poisson", "coloured", "outliers", "clipped"])
    options.add_file_options(parser, ["y"])


def run(args: argparse.Namespace) -> int:
    model.check_options(args)
    if not args.tables:
        raise InputError("decompose needs a file: gapjax decompose TABLE --atoms FAMILY")
    if len(args.tables) > 1 and not args.series:
        raise InputError(f"there are {len(args.tables)} files: give one, or --series for them all")
    inputs = [*args.tables, args.axis, args.weights, args.response, args.pulse, *args.background]
    outputs = [(args.output, _SUFFIXES), (args.plot, writing.PICTURE_SUFFIXES)]
    writing.check_outputs(outputs, inputs, args.json)
    trace = read_traces(args, options.hints(args, "y"))
    notes = report.print_notes(*trace.tables) + _note_on_order(args.tables)
    try:
        family = model.built(args, trace)
        found = _search(family, trace, args)
    except (TypeError, ValueError) as error:  # how the library refuses input
        raise InputError(_with_flags(str(error))) from None

    def picture(kind: str) -> bytes:
        heights = [1] * len(found.names) if args.series else [3, 1]
        figure = report.new_figure(10, max(6, 2 * len(heights)))
        axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        plot.components(found, family, trace.y, axes=axes, xlabel=trace.t_name)
        return report.as_picture(figure, kind)

    lines = [trace.summary, found._text(_with_flags(found.message))]
    if args.series and not found.converged.all():
        failed = [
            name for name, holds in zip(trace.y_names, found.converged, strict=True) if not holds
        ]
        lines.append(f"not converged: {listed(map(quoted, failed))}")
    report.deliver(
        args,
        {args.output: lambda _: _as_csv(found, trace), args.plot: picture},
        lambda: _as_json(found, trace, args, notes),
        lambda written: "\n".join(lines + [f"wrote {path}" for path in written]),
    )
    return report.Exit.SUCCESS if np.all(found.converged) else report.Exit.NOT_CONVERGED


def _note_on_order(paths: list[str]) -> list[str]:
    """A shell puts run10 before run2, and a line that drifts would then seem to jump."""
    by_number = sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(30), path))
    if paths != sorted(paths) or paths == by_number:
        return []
    path, other = next(pair for pair in zip(paths, by_number, strict=True) if pair[0] != pair[1])
    text = f"the rows follow the files as given, with {path} before {other}"
    report.note(text)
    return [text]


def _search(family: Atoms, trace: Trace, args: argparse.Namespace) -> Components:
    known = {
        "background": trace.background,
        "noise_std": args.noise,
        "weights": trace.weights,
        "noise": knowledge.noise_model(args),
        "positive": args.positive,
        "count": args.count,
        "max_count": args.max_count,
    }
    if args.series:
        return decompose_many(family, trace.y, **known)
    request = check_request(family, trace.y, **known)
    with tqdm(unit=" rounds", leave=False, disable=None, delay=1) as bar:

        def show(count: int) -> None:
            bar.set_postfix_str(f"{count} components", refresh=False)
            bar.update()

        return answered(request, show)


def _with_flags(message: str) -> str:
    message = methods.with_flags(message.replace("positive=True", "--positive"))
    message = re.sub(r"(\w+)=\(low, high\)", r"--\1 LOW HIGH", message)
    message = re.sub(r"\bcount=(?=\d)", "--count ", message.replace("noise_std", "--noise"))
    return re.sub(r"max_count=(?=\d)", "max_count ", message).replace("max_count", "--max-count")


def _statuses(found: Components) -> list[str]:
    return [Status(int(code)).name.lower() for code in np.ravel(found.status)]


def _as_csv(found: Components, trace: Trace) -> bytes:
    """A row for each component; for a series, for each component of each row."""
    table = found.table()
    first = {name: pair for name, pair in found._measured().items() if name in _FIRST_VERSION}
    names = [*flat(first, np.ndim(found.probability)), "probability"]
    columns = {name: table[name] for name in names} | {"version": 0 * table["family"] + VERSION}
    cells = {name: list(map(repr, column.tolist())) for name, column in (columns | table).items()}
    if "row" in table:
        for name, words in ("source", trace.y_names), ("status", _statuses(found)):
            cells[name] = [writing.as_text(words[row]) for row in table["row"]]
    rows: Any = [cells, *zip(*cells.values(), strict=True)]
    return "".join(",".join(row) + "\n" for row in rows).encode()


def _as_json(found: Components, trace: Trace, args: argparse.Namespace, notes: list[str]) -> bytes:
    content: dict[str, Any] = {"version": VERSION, "atoms": "+".join(args.atoms)}
    content["status"] = _statuses(found) if args.series else _statuses(found)[0]
    content["message"] = _with_flags(found.message)
    content |= {name: getattr(found, name) for name in _FIELDS.split()}
    content |= {"t": trace.t, "notes": notes} | ({"sources": trace.y_names} if args.series else {})
    return report.as_json("decompose", content)
