"""Measurements beside their targets, and the command line of the scripts that take them."""

import argparse
import csv
import operator
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

ROOT = Path(__file__).resolve().parent.parent
VERSION = 1

_RELATIONS = {"≥": operator.ge, "≤": operator.le}


class Score(NamedTuple):
    case: str
    measure: str
    value: float
    relation: str = ""  # "≥" or "≤"; empty for a figure that has no target
    target: float | None = None

    def cells(self) -> dict[str, Any]:
        cells = {**self._asdict(), "value": f"{self.value:.4g}", "target": "", "met": ""}
        if self.target is not None:
            met = _RELATIONS[self.relation](self.value, self.target)
            cells |= {"target": f"{self.target:.4g}", "met": "yes" if met else "NO"}
        return cells


Part = Callable[[argparse.Namespace], Iterable[Score]]


def parser(about: str | None, parts: Iterable[str]) -> argparse.ArgumentParser:
    """The options that these scripts share."""
    names = list(parts)
    result = argparse.ArgumentParser(
        description=about, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument(
        "--only",
        nargs="*",
        choices=names,
        default=names,
        metavar="PART",
        help=f"run only these, and keep the other rows of the CSV. From: {', '.join(names)}",
    )
    result.add_argument("--seed", type=int, default=0, help="picks the random problems")
    result.add_argument(
        "--out", type=Path, help="a folder for all files, not experiments/results and docs/figures"
    )
    return result


def figure_path(name: str, options: argparse.Namespace) -> Path:
    """Where NAME.png goes."""
    folder = options.out or ROOT / "docs" / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{name}.png"


def record(
    name: str, parts: Mapping[str, Part], options: argparse.Namespace
) -> list[dict[str, Any]]:
    """Runs the chosen parts, prints their scores, and rewrites NAME.csv after each part."""
    path = (options.out or ROOT / "experiments" / "results") / f"{name}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = _read(path) if path.exists() else []
    for part in tqdm(options.only, desc=name, unit="part", disable=None):
        rows = [row for row in rows if row["part"] != part]
        for score in parts[part](options):
            cells = score.cells()
            tqdm.write(
                "{case:46} {measure:38} {value:>9} {relation} {target} {met}".format(**cells)
            )
            rows.append({"part": part, **cells, "seed": options.seed, "version": VERSION})
        rows.sort(key=lambda row: list(parts).index(row["part"]))
        if rows:
            _write(path, rows)
    return rows


def _read(path: Path) -> list[dict[str, Any]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    if any(row.get("version") != str(VERSION) for row in rows):
        raise SystemExit(f"{path} is not a table of version {VERSION}; it was left as it is")
    return rows


def _write(path: Path, rows: list[dict[str, Any]]) -> None:
    draft = path.with_suffix(".part")
    with draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    draft.replace(path)
