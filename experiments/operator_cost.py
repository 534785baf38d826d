"""What a SciPy or PyLops LinearOperator costs beside the same map in native form.

Run `python -m experiments.operator_cost`.
"""

import argparse
import timeit
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pylops
from scipy.sparse.linalg import aslinearoperator

import gapjax
from gapjax import operators, trials


def cases(seed: int, length: int) -> Iterator[tuple[str, Any, trials.Problem]]:
    """Each problem with its native A, then with the same A from another library."""
    dense = trials.standard_problem(seed, 70)
    yield "250×500 array", dense.A, dense
    yield "  as a SciPy LinearOperator", aslinearoperator(np.array(dense.A)), dense

    A: Any = operators.random_dct(seed, length // 2, length)
    fast = trials.standard_problem(seed, length // 10, matrix=A)
    yield f"random_dct, N={length}", A, fast
    rows = pylops.Restriction(length, np.array(A.rows), dtype="float32")
    cosines = pylops.signalprocessing.DCT(length, dtype="float32")
    signs = pylops.Diagonal(np.array(A.signs, np.float32), dtype="float32")
    yield "  from PyLops", rows @ cosines @ signs, fast


def measure(solver: Callable[..., gapjax.Solution], A: Any, problem: trials.Problem) -> str:
    """The median time of five solves, after one that compiles."""
    error = trials.distortion(problem.x, solver(A, problem.y).x)
    times = timeit.repeat(lambda: jax.block_until_ready(solver(A, problem.y)), number=1, repeat=5)
    return f"{solver.__name__} {1e3 * np.median(times):7.1f} ms (distortion {error:.0e})"


def main() -> None:
    """Prints a line for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--length", type=int, default=2**16, help="N for the DCT")
    options = parser.parse_args()
    for name, A, problem in cases(options.seed, options.length):
        print(f"{name:30}", *(measure(f, A, problem) for f in (gapjax.solve, gapjax.gap)), sep="  ")


if __name__ == "__main__":
    main()
