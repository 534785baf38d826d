"""The `gapjax` command. Its interface is the command line; the modules here are internal."""

import argparse
import io
import os
import re
import sys
import traceback
from collections.abc import Sequence

import gapjax
from gapjax.cli import (
    decompose,
    demo,
    methods,
    restore,
    runtime,
    solve,
    stopping,
    transition,
)
from gapjax.cli.files.table import InputError
from gapjax.cli.report import Exit

__all__ = ["main"]

_NEGATIVE = re.compile(r"-(\.?\d|inf(inity)?$)", re.IGNORECASE)


def main(argv: Sequence[str] | None = None, *, exit_on_interrupt: bool = False) -> int:
    """Runs a command line, by default the process's own, and returns its exit code.

    With `exit_on_interrupt`, Ctrl-C ends the whole process within a second.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a file name need not suit the terminal
            stream.reconfigure(errors="backslashreplace")
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with stopping.on_interrupt(exit_on_interrupt), runtime.configured():
            code = args.run(args)
            sys.stdout.flush()
        return int(code)
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except Exception as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            cause = "this problem is too large for the memory that is free"
        elif isinstance(error, InputError | OSError):
            cause = str(error)
        elif isinstance(error, ValueError):  # how the solvers refuse input
            cause = methods.with_flags(str(error))
        else:
            traceback.print_exc()
            return Exit.BUG
        print(f"gapjax: error: {cause}", file=sys.stderr)
        return Exit.BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gapjax",
        description="Recover a sparse signal x from few measurements y = Ax.",
        epilog="Exit codes: 0 success, 1 no convergence, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gapjax {gapjax.__version__}")
    commands = parser.add_subparsers(title="commands", required=True)
    for name, command in [
        ("solve", solve),
        ("decompose", decompose),
        ("restore", restore),
        ("transition", transition),
        ("demo", demo),
    ]:
        summary = (command.__doc__ or "").partition(": ")[2]
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        # Before Python 3.14, argparse takes a value such as -4e-9 or -60:60 for an option.
        own._negative_number_matcher = _NEGATIVE
        command.add_arguments(own)
        own.set_defaults(run=command.run)
    return parser
