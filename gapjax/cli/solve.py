"""`gapjax solve`: recover x from files that hold A and y"""

import argparse
import dataclasses
import sys
import time
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import gapjax
from gapjax import correlation
from gapjax.cli import knowledge, methods, options, report
from gapjax.cli.basis import Basis
from gapjax.cli.files import cells, writing
from gapjax.cli.files.beside import Beside
from gapjax.cli.files.problem import Problem, Request, account, read_correlation, read_problem
from gapjax.cli.files.reading import Source
from gapjax.cli.files.table import InputError
from gapjax.cli.outcome import Outcome
from gapjax.problem.covariance import check_correlation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, count = parser.add_argument, options.number(int, 1)
    add(
        "A",
        help="text, a workbook, .npy, .npz, .mat, HDF5 or .mtx; FILE:NAME picks a variable, sheet "
        "or column, and - is standard input",
    )
    add("y", nargs="?", help="one signal or many, or a .wav; leave it out if A's file holds y too")
    options.add_columns(parser, "--target", "the column that is y; in one file, the others are A")
    options.add_columns(parser, "--ignore")
    options.add_outputs(parser, "x", _SUFFIXES)
    add("--plot", metavar="FILE", help="save a picture: .png, .pdf or .svg")
    add(
        "--method",
        type=methods.method_name,
        default="solve",
        help=f"{', '.join(methods.METHODS)} (default: solve)",
    )
    options.add_noise(parser)
    add(
        "--correlation",
        metavar="ALPHA|FILE",
        help="the correlation of neighbours in x, from -1 to 1, or a file that holds the matrix",
    )
    add("--block-size", type=count, metavar="L", help="the non-zeros come in blocks of this length")
    add("-k", "--sparsity", type=count, metavar="K", help="how many atoms omp and iht keep")
    add("--basis", type=str.lower, help="x is sparse in this basis: dct, haar, db4, sym8, ...")
    add("--level", type=count, help="the number of wavelet levels (default: as many as fit)")
    knowledge.add_arguments(parser)
    settle = options.add_file_options(parser, ["A", "y", "C", "W", "B", "P"]).add_argument
    settle("--signals", dest="layout", choices=["rows", "columns"], help="how y holds several")
    settle("--by-position", action="store_true", help="match rows in order, whatever their labels")


_SUFFIXES = (*writing.ARRAY_SUFFIXES, ".json")


def run(args: argparse.Namespace) -> int:
    given = _given_options(args)
    inputs = args.A, args.y, args.correlation, args.weights, args.prior, *args.background
    outputs = [(args.output, _SUFFIXES), (args.plot, writing.PICTURE_SUFFIXES)]
    outputs += [(args.save_background, writing.ARRAY_SUFFIXES)]
    writing.check_outputs(outputs, inputs, args.json)
    problem, notes = _read(args, given)

    started, A = time.perf_counter(), problem.A.values
    basis = None if args.basis is None else Basis.named(args.basis, A.shape[1], args.level)
    if basis:
        A = basis.behind(A)
        if "correlation" in given:
            given["correlation"] = correlation.transform(basis.inverse, given["correlation"])
        elif args.block_size is None:
            given["groups"] = basis.bands
    if sys.stderr.isatty():
        print("solving ...", file=sys.stderr)
    solutions = _solve_all(args.method, A, problem.signals, given)
    x = np.asarray((basis.Psi @ solutions.x.T).T if basis else solutions.x)
    found = Outcome(args, problem, A, solutions, x, time.perf_counter() - started, notes)
    files = {args.output: found.as_file, args.save_background: found.background_as_file}
    files |= {args.plot: found.as_picture}
    report.deliver(args, files if found.usable.any() else {}, found.as_json, found.summary)
    return found.exit_code


def _read(args: argparse.Namespace, given: dict[str, Any]) -> tuple[Problem, list[str]]:
    """Reads all the files, puts their values into `given`, and prints and returns the notes."""
    A_source, y_source = Source.parse(args.A), None if args.y is None else Source.parse(args.y)
    hints = {role: options.hints(args, role) for role in "AyCWBP"}
    hints["A"] = dataclasses.replace(hints["A"], keep=args.background)
    asked = {name: getattr(args, name) for name in Request._fields}
    problem = read_problem(A_source, y_source, hints, **asked)
    tables = [problem.A, problem.y]
    beside = Beside(
        problem.A, [(A_source, problem.A), (y_source or A_source, problem.y)], args.by_position
    )
    if "weights" in given:
        tables.append(beside.weights(given["weights"], hints["W"], problem))
        problem.weights = given["weights"] = tables[-1].values
    if args.background:
        B = beside.background(args.background, hints["B"])
        given["background"] = B if isinstance(B, str) else B.values
        if not isinstance(B, str):
            problem.background = B
            tables.append(B)
    if "prior" in given:
        tables.append(beside.prior(given["prior"], hints["P"]))
        given["prior"] = tables[-1].values[:, 0]
    C, n = given.get("correlation"), problem.A.values.shape[1]
    if isinstance(C, Source):
        tables.append(read_correlation(C, hints["C"], n, problem.A.names))
        try:
            given["correlation"] = check_correlation(tables[-1].values)
        except ValueError as error:
            raise InputError(f"{tables[-1].name}: {error}{account(tables[-1])}") from None
    elif C is not None:
        given["correlation"] = _exponential(C, n, args.block_size)
    return problem, report.print_notes(*tables)


def _given_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options for the solver, checked before any file is read. C is still α or a `Source`."""
    given = {"noise_std": args.noise, "block_size": args.block_size, "k": args.sparsity}
    if args.correlation is not None:
        alpha = cells.parse(args.correlation, "," if "," in args.correlation else ".")
        if alpha is None and args.block_size:
            raise InputError("a --correlation file has its blocks in it, so leave out --block-size")
        if alpha is not None and not abs(alpha) <= 1:
            raise InputError(
                f"--correlation must be from -1 to 1, or a file, not {args.correlation}"
            )
        given["correlation"] = Source.parse(args.correlation) if alpha is None else alpha
        given["block_size"] = None  # the blocks become part of C
    given = {name: value for name, value in given.items() if value is not None}
    given |= knowledge.given_options(args)
    methods.check_options(args.method, given)
    if args.level and args.basis in (None, "dct"):
        raise InputError("--level needs a wavelet, such as --basis db4")
    if args.A == "-" and (args.y == "-" or (args.y is None and not args.target)):
        raise InputError("standard input can supply only one of A and y; give the other as a file")
    return given


def _exponential(alpha: complex, n: int, block_size: int | None) -> Any:
    if block_size is None:
        return correlation.exponential(n, alpha)
    if n % block_size:
        raise InputError(
            f"with --correlation, --block-size {block_size} must divide the {n} columns of A; "
            "--block-size alone learns the correlation, and allows a shorter last block"
        )
    return correlation.block_diagonal(correlation.exponential(block_size, alpha), n // block_size)


def _solve_all(name: str, A: Any, signals: np.ndarray, given: dict[str, Any]) -> gapjax.Solution:
    """A `Solution` of NumPy arrays, with a row for each signal."""
    if given.pop("joint", False):
        return knowledge.solve_joint(A, signals, given)
    if name == "solve" and len(signals) > 1:
        return jax.device_get(gapjax.solve_many(A, signals, **given))
    each = tqdm(signals, unit="signal", leave=False, disable=len(signals) == 1 or None)
    solutions = [jax.device_get(methods.METHODS[name].call(A, y, **given)) for y in each]
    return jax.tree.map(lambda *fields: np.stack(fields), *solutions)
