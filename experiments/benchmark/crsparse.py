"""CR-Sparse's BSBL-BO, run by the Python of its own environment.

It reads the path of a problem (.npz) from each line of its input, and answers with a line of JSON.
"""

import functools
import json
import sys

import jax
import numpy as np

from experiments.benchmark.clock import first_call, timed


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    from cr.sparse.block import bsbl

    options = bsbl.bsbl_bo_options(learn_lambda=0)  # its setting for noiseless data

    def solve(A: np.ndarray, y: np.ndarray) -> jax.Array:
        return bsbl.bsbl_bo_jit(A, y, 10, options).x

    first = None
    for line in sys.stdin:
        with np.load(line.strip()) as problem:
            call = functools.partial(solve, problem["A"], problem["y"])
        first = first or first_call(call)
        seconds, x = timed(call)
        print(json.dumps({"first": first, "seconds": seconds, "x": x.tolist()}), flush=True)


if __name__ == "__main__":
    main()
