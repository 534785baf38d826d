"""`solve` in each way that it is called, beside scikit-learn's OMP and SPAMS's, both told k."""

import functools
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import orthogonal_mp

import gapjax
from experiments import families
from experiments.benchmark.clock import timed
from experiments.benchmark.race import REST, distortions
from experiments.families import Case
from experiments.scores import Score

ROUNDS = 3

SIGNALS = {"NumPy arrays": 16, "compiled": 16, "solve_many": 256, "jit(vmap(solve))": 64}
"""In one turn of each way. Under vmap each has a matrix of its own in memory."""

PROBLEMS: list[tuple[tuple[int, int], int, float | None, tuple[float | None, ...]]] = [
    ((250, 500), 60, 30, (0.6, 3, 6, 2)),
    ((100, 200), 20, 20, (0.2, 1.5, 3, 2)),
    ((30, 60), 5, 20, (0.05, None, None, None)),
    ((250, 500), 90, None, (None, 4, 15, None)),
]
"""The shape, k and SNR in dB; and for each way the least speed, in units of scikit-learn's."""

_solve = jax.jit(lambda A, y: gapjax.solve(A, y).x)
_mapped = jax.jit(jax.vmap(_solve))


def _signals(seed: int, shape: tuple[int, int], k: int, snr_db: float | None, count: int) -> Case:
    rng = np.random.default_rng(seed)
    A = families.matrix(rng, "Gaussian", *shape)
    X = rng.permuted(rng.standard_normal((count, shape[1])) * (np.arange(shape[1]) < k), axis=1)
    Y = np.array([families.measure(rng, A, x, snr_db).y for x in X])
    return Case(A.astype(np.float32), Y.astype(np.float32), X)


def _ours(way: str, case: Case) -> Callable[[], Any]:
    A, Y = case.A, case.y
    if way == "NumPy arrays":
        return lambda: [gapjax.solve(A, y).x for y in Y]
    if way == "jit(vmap(solve))":
        return functools.partial(_mapped, *jax.device_put((np.stack([A] * len(Y)), Y)))
    placed, rows = jax.device_put((A, list(Y)))
    if way == "compiled":
        return lambda: [gapjax.solve(placed, y).x for y in rows]
    return lambda: gapjax.solve_many(placed, Y, progress=False).x


def _peers(way: str, case: Case, k: int) -> dict[str, Callable[[], Any]]:
    """For a batch, both use the Gram matrix. SPAMS always does."""
    import spams  # GPL, so only this measurement needs it

    A, Y = case.A, case.y
    columns = np.asfortranarray(A)

    def by_spams(Y: np.ndarray) -> np.ndarray:
        return spams.omp(np.asfortranarray(Y.T), columns, L=k, eps=0.0, lambda1=0.0).T.toarray()

    if way == "solve_many":
        together = functools.partial(orthogonal_mp, A, Y.T, n_nonzero_coefs=k, precompute=True)
        return {"OMP": lambda: together().T, "SPAMS": lambda: by_spams(Y)}
    return {
        "OMP": lambda: [orthogonal_mp(A, y, n_nonzero_coefs=k) for y in Y],
        "SPAMS": lambda: [by_spams(y[None])[0] for y in Y],
    }


def _in_turns(calls: dict[str, Callable[[], Any]]) -> dict[str, tuple[float, np.ndarray]]:
    """The least time of each call after its first, and its answer."""
    runs: dict[str, list[tuple[float, np.ndarray]]] = {name: [] for name in calls}
    with warnings.catch_warnings(action="ignore"):
        for _ in range(ROUNDS + 1):
            for name, call in calls.items():
                time.sleep(REST)
                runs[name].append(timed(call))
    return {name: min(own[1:], key=lambda run: run[0]) for name, own in runs.items()}


def beside_omp(options: Namespace) -> Iterator[Score]:
    for shape, k, snr_db, targets in PROBLEMS:
        for (way, count), target in zip(SIGNALS.items(), targets, strict=True):
            if target is None:
                continue
            case = _signals(options.seed, shape, k, snr_db, count)
            found = _in_turns({"solve": _ours(way, case), **_peers(way, case, k)})
            noise = "exact" if snr_db is None else f"{snr_db:g} dB"
            name, seconds = f"{way}, {shape[0]}×{shape[1]}, k={k}, {noise}", found["solve"][0]
            yield Score(name, "time for a signal, ms", 1e3 * seconds / count)
            yield Score(name, "times faster than OMP", found["OMP"][0] / seconds, "≥", target)
            yield Score(name, "times faster than SPAMS", found["SPAMS"][0] / seconds)
            for solver, (_, x) in found.items():
                error = 10 * np.log10(distortions(case, x).mean())
                yield Score(name, f"mean distortion of {solver}, dB", error)


def across_the_transition(options: Namespace) -> Iterator[Score]:
    """Easy, hard and hopeless problems side by side, so that few lanes need the late stages."""
    rng = np.random.default_rng(options.seed)
    cases = [families.sparse(rng, k, shape=(100, 200)) for k in range(8, 72, 2)]
    A, Y = jax.device_put((np.array([c.A for c in cases]), np.array([c.y for c in cases])))
    pairs = list(zip(A, Y, strict=True))
    found = _in_turns({"vmap": lambda: _mapped(A, Y), "loop": lambda: [_solve(*p) for p in pairs]})
    ratio = found["vmap"][0] / found["loop"][0]
    yield Score("jit(vmap(solve))", "times a loop over jit(solve)", ratio, "≤", 1.5)
