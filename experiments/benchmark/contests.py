"""The contests: a problem, its entrants, and the ratios that gapjax aims for."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

import gapjax
from experiments import coherent, families
from experiments.benchmark import images, peers
from experiments.benchmark.race import Contest, Entrant, Result, Setting, fresh_process
from experiments.families import Case
from gapjax import GapConfig, baselines, correlation, operators
from gapjax.sklearn import GapRegressor

Results = dict[str, Result]
Verdicts = Iterator[tuple[Any, ...]]

COMPILED = "solve, JAX arrays"
BLOCK_C = correlation.block_diagonal(families.exponential(10, 0.99), 50)


def ours(solver: Callable[..., Any], *arguments: Any, share: float = 1, **options: Any) -> Entrant:
    return Entrant(lambda case: solver(case.A, case.y, *arguments, **options).x, (), share)


def faster(results: Results, one: str, other: str, target: float | None = None) -> tuple[Any, ...]:
    ratio = results[other].seconds / results[one].seconds
    return (one, f"times faster than {other}", ratio, *(("≥", target) if target else ()))


def no_worse(results: Results, one: str, other: str) -> tuple[Any, ...]:
    ratio = np.median(results[one].distortions) / np.median(results[other].distortions)
    return one, f"distortion over that of {other}", ratio, "≤", 1


def sooner(first: Any, one: str, other: str, target: float) -> tuple[Any, ...]:
    ratio = first[one]["seconds"] / first[other]["seconds"]
    return one, f"first call over that of {other}", ratio, "≤", target


def _single(results: Results, first: Any) -> Verdicts:
    yield faster(results, "solve", "OMP", 1.3)
    yield sooner(first, "solve", "OMP", 5)
    yield "solve", "rise in peak memory, MB", first["solve"]["growth"], "≤", 30
    yield faster(results, COMPILED, "OMP", 5)
    yield faster(results, COMPILED, "spgl1", 40)
    yield faster(results, COMPILED, "gap, paper config", 100)
    yield COMPILED, "first call within, s", first[COMPILED]["seconds"], "≤", 3
    yield faster(results, "gap", "OMP", 0.7)
    yield faster(results, "gap", "gap, paper config", 15)
    yield no_worse(results, "gap", "gap, paper config")


def _batch(results: Results, first: Any) -> Verdicts:
    yield faster(results, "solve_many", "OMP, Gram matrix", 30)


def _noisy(results: Results, first: Any) -> Verdicts:
    yield sooner(first, "solve", "LassoCV", 1)
    yield "solve", "rise in peak memory, MB", first["solve"]["growth"], "≤", 30
    yield faster(results, "solve", "LassoCV")
    yield faster(results, COMPILED, "LassoCV", 10)
    yield sooner(first, COMPILED, "gap", 1)
    yield no_worse(results, "solve", "LassoCV")


def _coherent(results: Results, first: Any) -> Verdicts:
    yield "solve", "warm time within, s", results["solve"].seconds, "≤", 0.2
    yield no_worse(results, "solve", "LassoCV")


def _regression(results: Results, first: Any) -> Verdicts:
    allowed = max(results["LassoCV"].seconds, 0.5)
    yield "GapRegressor", "warm time within, s", results["GapRegressor"].seconds, "≤", allowed


def _trace(results: Results, first: Any) -> Verdicts:
    yield "solve", "first call within, s", first["solve"]["seconds"], "≤", 60
    yield "solve", "dB", -10 * np.log10(np.median(results["solve"].distortions)), "≥", 25


def _blocks(results: Results, first: Any) -> Verdicts:
    for one in ("solve, C given", "solve, C learned") if "CR-Sparse BSBL-BO" in results else ():
        yield faster(results, one, "CR-Sparse BSBL-BO", 5)
        lead = results[one].success - results["CR-Sparse BSBL-BO"].success
        yield one, "points of success over CR-Sparse BSBL-BO", lead, "≥", 0


def _correlated(results: Results, first: Any) -> Verdicts:
    yield faster(results, "correlated_gap", "correlated_gap, paper config", 10)
    yield no_worse(results, "correlated_gap", "correlated_gap, paper config")


def _large(results: Results, first: Any) -> Verdicts:
    yield faster(results, "solve", "OMP", 5)
    # The compiler takes the same memory at any size, and a small problem shows how much.
    small = families.sparse(np.random.default_rng(0), 90)
    compiler = fresh_process("single", COMPILED, small, Setting("float32"), 0)["growth"]
    copies = 1 + (first["solve"]["growth"] - compiler) / (2500 * 5000 * 4e-6)
    yield "solve", "copies of A, the caller's included", copies, "≤", 5


def _image(image: Any, lead: float, speed: float | None, results: Results, _: Any) -> Verdicts:
    psnr = {key: images.psnr(image(), own.distortions[0]) for key, own in results.items()}
    yield from ((key, "PSNR, dB", value) for key, value in psnr.items())
    best = max(value for key, value in psnr.items() if key != "solve")
    yield "solve", "dB above the best peer", psnr["solve"] - best, "≥", lead
    yield faster(results, "solve", "spgl1", speed)


def _huge(results: Results, first: Any) -> Verdicts:
    yield "solve", "memory of the whole process, MB", first["solve"]["peak"], "≤", 2000


def shared_matrix(rng: Generator) -> Case:
    A = families.matrix(rng, "Gaussian", 250, 500)
    X = rng.permuted(rng.standard_normal((1000, 500)) * (np.arange(500) < 90), axis=1)
    return Case(A, X @ A.T, X)


def fast_transform(rng: Generator, n: int) -> Case:
    """N/10 non-zeros from N/2 random rows of a DCT."""
    A = operators.random_dct(int(rng.integers(2**31)), n // 2, n)
    x = rng.permutation(rng.standard_normal(n) * (np.arange(n) < n // 10)).astype(np.float32)
    return Case(A, np.asarray(A @ x), x)


def seismic_trace(rng: Generator, n: int = 10_000) -> Case:
    """N/50 reflectors under a Ricker wavelet, at 30 dB."""
    kernel = coherent.ricker(np.arange(-30, 31))
    x = rng.permutation(rng.standard_normal(n) * (np.arange(n) < n // 50))
    y = np.convolve(x, kernel, "same")
    y += 10**-1.5 * y.std() * rng.standard_normal(n)
    return Case(operators.convolution(kernel, n, mode="same"), y, x)


# Fast transforms do not use BLAS, so its threads make no difference.
_DOUBLE, _SINGLE = Setting("float64", 1), Setting("float32", 1)

CONTESTS = {
    "single": Contest(
        functools.partial(families.sparse, k=90),
        100,
        {
            "solve": ours(gapjax.solve)._replace(starts=5),
            COMPILED: ours(gapjax.solve)._replace(starts=3, on_device=True),
            "gap": ours(gapjax.gap),
            "gap, paper config": ours(gapjax.gap, GapConfig.paper(), share=0.2),
            "OMP": Entrant(peers.omp, starts=5),
            "patient SL0": ours(baselines.sl0, share=0.4),
            "Lasso": Entrant(peers.lasso, share=0.4),
            "spgl1": Entrant(peers.basis_pursuit, share=0.4),
            "HiGHS": Entrant(peers.highs, share=0.12),
        },
        _single,
    ),
    "batch": Contest(
        shared_matrix,
        4,
        {"solve_many": ours(gapjax.solve_many), "OMP, Gram matrix": Entrant(peers.omp_gram)},
        _batch,
    ),
    "noisy": Contest(
        functools.partial(families.sparse, k=90, snr_db=30),
        20,
        {
            "solve": ours(gapjax.solve),
            COMPILED: ours(gapjax.solve)._replace(starts=3, on_device=True),
            "gap": ours(gapjax.gap, share=0.2)._replace(starts=3),
            "LassoCV": Entrant(peers.lasso_cv),
        },
        _noisy,
    ),
    "coherent": Contest(
        coherent.peaks,
        20,
        {
            "solve": ours(gapjax.solve),
            COMPILED: ours(gapjax.solve)._replace(on_device=True),
            "LassoCV": Entrant(peers.lasso_cv),
        },
        _coherent,
    ),
    "regression": Contest(
        coherent.features,
        12,
        {
            "GapRegressor": Entrant(lambda case: GapRegressor().fit(case.A, case.y).coef_, ()),
            "LassoCV": Entrant(peers.lasso_cv),
        },
        _regression,
        "float64",
    ),
    "trace": Contest(seismic_trace, 1, {"solve": ours(gapjax.solve)}, _trace),
    "blocks": Contest(
        functools.partial(families.blocks, count=15),
        20,
        {
            "solve, C given": ours(gapjax.solve, correlation=BLOCK_C)._replace(on_device=True),
            "solve, C learned": ours(gapjax.solve, block_size=10)._replace(on_device=True),
            "CR-Sparse BSBL-BO": Entrant(None),
        },
        _blocks,
        "float64",
    ),
    "correlated": Contest(
        functools.partial(families.blocks, count=11),
        8,
        {
            "correlated_gap": ours(gapjax.correlated_gap, BLOCK_C),
            "correlated_gap, paper config": ours(
                gapjax.correlated_gap, BLOCK_C, GapConfig.paper_correlated(), share=0.5
            ),
        },
        _correlated,
    ),
    "large": Contest(
        functools.partial(families.sparse, k=900, shape=(2500, 5000)),
        4,
        {"solve": ours(gapjax.solve), "OMP": Entrant(peers.omp, share=0.5)},
        _large,
    ),
    "photograph": Contest(
        images.photograph,
        4,
        {
            "solve": Entrant(images.solve, ()),
            "spgl1": Entrant(images.basis_pursuit, (_SINGLE, _DOUBLE), 0.25),
        },
        functools.partial(_image, images.camera, 1.5, 20),
    ),
    "scan": Contest(
        lambda rng: images.scan(rng, images.phantom()),
        1,
        {
            "solve": Entrant(images.solve, ()),
            "spgl1": Entrant(images.basis_pursuit, (_DOUBLE,)),
            "zero filling": Entrant(images.zero_filling, (_DOUBLE,)),
        },
        functools.partial(_image, images.phantom, 0, None),
    ),
    "huge": Contest(
        functools.partial(fast_transform, n=2**20), 2, {"solve": ours(gapjax.solve)}, _huge
    ),
}
