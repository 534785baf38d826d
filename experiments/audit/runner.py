"""Runs families of random problems, and keeps each solver's table."""

import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from experiments import tables
from experiments.audit.verdicts import FLAGGED, OUTCOMES, SILENT, Family, Verdict
from experiments.tables import Row


def audit(families: Sequence[Family], prefixes: Sequence[str], seeds: range, path: Path) -> None:
    """Runs the families whose names start with one of `prefixes`, or all if there is none.

    The table at `path` is written after every trial. The other families keep their rows.
    """
    names = [family.__name__ for family in families]
    rows = {row["family"]: row for row in tables.read_cells(path)} if path.exists() else {}
    for name, family in zip(names, families, strict=True):
        if not name.startswith(tuple(prefixes) or ""):
            continue
        start, verdicts = time.perf_counter(), {}
        for seed in seeds:
            verdicts[seed] = trial(family, seed)
            rows[name] = summary(name, verdicts)
            _write(path, [rows[each] for each in names if each in rows])
        print(_line(rows[name], verdicts, time.perf_counter() - start), flush=True)


def trial(family: Family, seed: int) -> Verdict:
    """One trial. An exception is no verdict: it ends the audit, and names the trial."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return family(np.random.default_rng(seed))
    except Exception:
        print(f"{family.__name__} failed with --first {seed} --trials 1", file=sys.stderr)
        raise


def summary(name: str, verdicts: dict[int, Verdict]) -> Row:
    """The count of each outcome and the mean of each measure, over the trials of these seeds."""
    outcomes = [each.outcome for each in verdicts.values()]
    measured: dict[str, list[float]] = {}
    for each in verdicts.values():
        for measure, value in each.measures.items():
            if not np.isnan(value):
                measured.setdefault(measure, []).append(value)
    return {
        "family": name,
        "first": min(verdicts),
        "trials": len(verdicts),
        **{outcome: outcomes.count(outcome) for outcome in OUTCOMES},
        **{measure: float(np.mean(values)) for measure, values in measured.items()},
    }


def _write(path: Path, rows: list[Row]) -> None:
    columns = dict.fromkeys(name for row in rows for name, cell in row.items() if cell != "")
    tables.write(path, [{name: row.get(name, "") for name in columns} for row in rows])


def _line(row: Row, verdicts: dict[int, Verdict], seconds: float) -> str:
    cells = [f"{name} {value:.4g}" for name, value in list(row.items())[3:]]
    for outcome in (FLAGGED, SILENT):
        if seeds := [seed for seed, each in verdicts.items() if each.outcome == outcome]:
            cells.append(f"{outcome} seeds {seeds}")
    return f"{row['family']:28} {seconds:4.0f} s  {', '.join(cells)}"
