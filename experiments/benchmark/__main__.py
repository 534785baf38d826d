"""The speed and memory of gapjax beside its peers.

Run `python -m experiments benchmark` on an otherwise idle machine. It writes
experiments/results/benchmark.csv and docs/figures/benchmark.png.
"""

import functools
from pathlib import Path

from experiments import scores
from experiments.benchmark import (
    calcium,
    calls,
    components,
    fitting,
    frontier,
    loops,
    race,
    releases,
    restoring,
)
from experiments.benchmark.contests import CONTESTS

PARTS: dict[str, scores.Part] = {
    **{name: functools.partial(race.run, name, contest) for name, contest in CONTESTS.items()},
    "calls": calls.beside_omp,
    "lanes": calls.across_the_transition,
    "iteration": loops.iteration,
    "batch-products": loops.batch,
    "compile": releases.compiling,
    "releases": releases.running,
    "calcium": calcium.speed,
    "shapes": loops.shapes,
    "scaling": loops.scaling,
    "decompose": components.beside_peers,
    "decompose-size": components.size,
    "decompose-doublet": fitting.tied_doublet,
    "decompose-series": fitting.series,
    "decompose-spots": fitting.spots,
    "restore": restoring.speed,
    "restore-peers": restoring.peers,
    "restore-size": restoring.size,
    "frontier": frontier.measure,
}

parser = scores.parser(__doc__, PARTS)
parser.add_argument(
    "--crsparse", type=Path, metavar="PYTHON", help="the Python of an environment with CR-Sparse"
)
options = parser.parse_args()
options.crsparse = options.crsparse and options.crsparse.absolute()
rows = scores.record("benchmark", PARTS, options)
frontier.draw(rows, scores.figure_path("benchmark", options))
