"""How often an answer is right, wrong and flagged, or wrong with no warning.

Each solver has families of simulated problems, drawn at random over sizes, values, noise and
options. Its counts go to experiments/results/audit_SOLVER.csv as they come.
"""

import argparse
import importlib
from collections.abc import Sequence
from pathlib import Path

from experiments import runs
from experiments.audit.runner import audit

SOLVERS = ("solve", "decompose", "restore")


def main(arguments: Sequence[str] | None = None) -> None:
    """Audits one solver, or all of them."""
    parser = argparse.ArgumentParser(prog="python -m experiments audit", description=__doc__)
    add = parser.add_argument
    add("solver", nargs="?", choices=SOLVERS, help="default: all of them")
    add("prefixes", nargs="*", metavar="PREFIX", help="run only the families that start so")
    add("--trials", type=int, default=40, help="for each family (default: 40)")
    add("--first", type=runs.seed, default=0, help="the seed of the first trial (default: 0)")
    add("--out", type=Path, default=runs.ROOT / "experiments" / "results", help="another folder")
    options = parser.parse_intermixed_args(arguments)
    if options.trials < 1:
        parser.error(f"--trials must be at least 1, not {options.trials}")
    seeds = range(options.first, options.first + options.trials)
    for solver in [options.solver] if options.solver else SOLVERS:
        families = importlib.import_module(f"experiments.audit.{solver}").FAMILIES
        names = [family.__name__ for family in families]
        for prefix in options.prefixes:
            if not any(name.startswith(prefix) for name in names):
                parser.error(f"no family starts with {prefix!r}; {solver} has {', '.join(names)}")
        options.out.mkdir(parents=True, exist_ok=True)
        print(f"{solver}:", flush=True)
        audit(families, options.prefixes, seeds, options.out / f"audit_{solver}.csv")


if __name__ == "__main__":
    main()
