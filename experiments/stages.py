"""What each stage of `solve`'s plan, and each start of message passing, wins.

Run `python -m experiments stages`. It writes experiments/results/stages.csv.

Each simulated problem is solved with its whole plan. It is then solved again without the stage that
gave the answer, and without each of that stage's starts. The part that was left out *wins* the
trial if the error doubles without it, and *loses* it if the error halves. Starts overlap, so a rare
win takes many trials to show. A part that wins no more than it loses has no place in the plan,
unless it gives the same answer sooner: the table also has the CPU time without each stage, over
that with it.
"""

import collections
import dataclasses
import functools
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pywt
import scipy.linalg
from numpy.random import Generator
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from experiments import coherent, families, scores
from experiments.families import Case, distortion
from experiments.scores import Score
from gapjax import operators
from gapjax.core.numerics import standard_rules
from gapjax.core.threads import one_blas_thread
from gapjax.inference import driver, plan
from gapjax.inference.engines import ep, vamp
from gapjax.inference.engines.amp import AmpStage
from gapjax.inference.engines.restarts import PassingStage
from gapjax.inference.stage import Plan, Stage
from gapjax.operators._base import Matrix
from gapjax.operators._host import Eager
from gapjax.solvers.arguments import check_request

Workload = tuple[Callable[[Generator], Case], dict[str, Any]]

EXACT = 1e-8
"""Errors below this distortion count as equal."""

METHODS = {
    vamp.FACTORISED: "vector AMP",
    vamp.ORTHOGONAL: "vector AMP, orthogonal rows",
    vamp.ITERATIVE: "vector AMP, conjugate gradients",
    vamp.EARLY_STOPPED: "vector AMP, stopped early",
    ep.EP: "EP",
}


def _sparse(k: int, **kind: Any) -> Callable[[Generator], Case]:
    return functools.partial(families.sparse, k=k, **kind)


def _blocks(count: int, **kind: Any) -> Callable[[Generator], Case]:
    return functools.partial(families.blocks, count=count, **kind)


def _decaying_blocks(rng: Generator) -> Case:
    A, _, x, _ = families.blocks(rng, 40)
    return families.measure(rng, A, x * 10 ** rng.uniform(-3, 0, 50).repeat(10), 50)


def _coherent_blocks(rng: Generator, snr_db: float | None) -> Case:
    x = rng.permutation(np.arange(40) < 5).repeat(5) * rng.standard_normal(200)
    return families.measure(rng, families.matrix(rng, "deconvolution", 100, 200), x, snr_db)


def _smooth(rng: Generator) -> Case:
    x = np.sin(np.arange(300) / rng.uniform(10, 20)) * (abs(np.arange(300) - 150) < 100)
    return families.measure(rng, families.matrix(rng, "Gaussian", 80, 300), x, 30)


def _through(rng: Generator, A: Any, k: int, snr_db: float | None, decades: float = 0) -> Case:
    """k non-zeros whose sizes span so many decades, measured by an operator."""
    x = rng.permutation(np.arange(A.shape[1]) < k) * rng.standard_normal(A.shape[1])
    x *= 10 ** rng.uniform(-decades, 0, x.size)
    y = np.asarray(A @ x, float)
    level = 0 if snr_db is None else y.std() * 10 ** (-snr_db / 20)
    return Case(A, y + level * rng.standard_normal(y.size), x, level)


def _dct(rng: Generator, **signal: Any) -> Case:
    return _through(rng, operators.random_dct(int(rng.integers(2**31)), 512, 1024), **signal)


def _uneven(rng: Generator, **signal: Any) -> Case:
    A = families.matrix(rng, "Gaussian", 200, 400) * np.geomspace(1, 0.1, 200)[:, None]
    return _through(rng, aslinearoperator(A), **signal)


def _blur(rng: Generator, **signal: Any) -> Case:
    A = scipy.linalg.convolution_matrix(coherent.ricker(np.arange(-16, 17)), 400)
    return _through(rng, aslinearoperator(A), **signal)


def _wavelets(rng: Generator, is_sparse: bool) -> Case:
    """A heartbeat, or a few of its wavelets, from Fourier samples that favour low frequencies."""
    Psi = operators.wavelet(1024, "db4", 5)
    A = operators.fourier(rng.random(1024) < 0.1 + 0.05 / (abs(np.fft.fftfreq(1024)) + 0.01)) @ Psi
    x = np.asarray(Psi.H @ pywt.data.ecg().astype(float))
    x = x * (abs(x) > np.quantile(abs(x), 0.9) * is_sparse)
    return Case(A, np.asarray(A @ x), x)


def _glow(rng: Generator) -> Case:
    """A positive x with no zeros, under a blur."""
    x = 1 + np.sin(np.arange(120) / rng.uniform(3, 9))
    return families.measure(rng, families.matrix(rng, "deconvolution", 60, 120), x, 50)


def _spikes(rng: Generator) -> Case:
    """Positive spikes under a decay, as in calcium imaging."""
    A = scipy.linalg.convolution_matrix(0.9 ** np.arange(40), 1000)
    x = rng.uniform(0.5, 1.5, 1000) * (rng.random(1000) < 0.03)
    return families.measure(rng, A, x, 15)._replace(A=aslinearoperator(A))


BLOCKS, NEIGHBOURS = {"block_size": 10}, {"correlation": families.exponential(500, 0.99)}

DENSE: list[Workload] = [
    *((_sparse(k), {}) for k in (90, 150, 156)),
    (_sparse(114, values="±1"), {}),
    (_sparse(207, values="three decades"), {}),
    (_sparse(139, family="0/1"), {}),
    (_sparse(32, shape=(100, 1000)), {}),
    (_sparse(170, values="positive"), {"positive": True}),
]

STRUCTURED: list[Workload] = [
    (_blocks(15), BLOCKS),
    (_blocks(23), BLOCKS),
    (_blocks(15, snr_db=20), BLOCKS),
    (_decaying_blocks, BLOCKS),
    *((functools.partial(_coherent_blocks, snr_db=snr), {"block_size": 5}) for snr in (None, 30)),
    (_blocks(17, aligned=False), NEIGHBOURS),
    (_blocks(12, aligned=False, snr_db=20), NEIGHBOURS),
    (_smooth, {"correlation": families.exponential(300, 0.99)}),
]

NOISY: list[Workload] = [
    (_sparse(90, snr_db=20), {}),
    (_sparse(400, values="three decades", snr_db=40), {}),
    *((_sparse(k, shape=(30, 60), snr_db=snr), {}) for k, snr in ((5, 20), (10, 30), (4, 5))),
    (_sparse(20, shape=(100, 200), snr_db=20), {}),
    (_sparse(24, shape=(80, 160), values="three decades", snr_db=40), {}),
    *(
        (_sparse(14, family=family, shape=(80, 160), snr_db=26), {})
        for family in ("0/1", "sparse binary", "AR(1) columns")
    ),
    (_sparse(10, family="AR(1) columns", shape=(100, 1000), snr_db=20), {"escalate": False}),
    (coherent.peaks, {}),
    (_glow, {"positive": True}),
]

HARD: list[Workload] = [
    (_sparse(10, shape=(20, 40)), {}),
    (_sparse(24, family="cosine dictionary", shape=(100, 400)), {}),
    (_sparse(30, family="deconvolution", shape=(100, 200)), {}),
]
"""Noiseless, small or coherent, and near the limit of sampling: where EP is needed."""

_SIGNALS: list[dict[str, Any]] = [
    {"k": 150, "snr_db": None},
    {"k": 100, "snr_db": 20},
    {"k": 400, "snr_db": 50, "decades": 3},
]

ORTHOGONAL: list[Workload] = [
    *((functools.partial(_dct, **signal), {}) for signal in _SIGNALS),
    (functools.partial(_dct, k=310, snr_db=None), {}),
    *((functools.partial(_wavelets, is_sparse=each), {}) for each in (False, True)),
]

OTHERS: list[Workload] = [
    *((functools.partial(_uneven, **signal), {}) for signal in _SIGNALS[1:]),
    (functools.partial(_uneven, k=115, snr_db=None), {}),
    *(
        (functools.partial(_blur, k=k, snr_db=snr), {})
        for k, snr in ((25, None), (25, 30), (400, 20))
    ),
    (_spikes, {"positive": True}),
]


def name_of(stage: Stage) -> str:
    if isinstance(stage, PassingStage):
        return METHODS[stage.method]
    if isinstance(stage, AmpStage):
        return f"AMP, {stage.prior.__name__}"
    return type(stage).__name__.removesuffix("Stage")


def reduced_plans(stages: Plan, place: int, is_large: bool) -> Iterator[tuple[str, Plan]]:
    """The plan without the stage in this place, and without each of its starts in turn.

    A large problem keeps vector AMP, without which the sampler takes a hundred times as long.
    """
    stage, before, after = stages[place], stages[:place], stages[place + 1 :]
    if not (isinstance(stage, PassingStage) and stage.method is vamp.FACTORISED and is_large):
        yield name_of(stage), (*before, *after)
    if isinstance(stage, PassingStage) and len(stage.starts) > 1:
        for start in stage.starts:
            others = tuple(each for each in stage.starts if each is not start)
            name = f"{name_of(stage)}: {start.prior.__name__}, {start.noise.__name__}"
            name += ", cooled" * (start.temperature < 1)
            yield name, (*before, dataclasses.replace(stage, starts=others), *after)


class Result(NamedTuple):
    error: float
    seconds: float
    place: int  # of the stage that gave the answer


@standard_rules()
def trial(case: Case, options: dict[str, Any]) -> tuple[Result, dict[str, Result]]:
    """The result of the whole plan, and that without each part of the stage that gave it."""
    request = check_request(case.A, case.y, **options).replace(originals=None)
    A, is_matrix = case.A, isinstance(request.A, Matrix)
    if isinstance(case.A, np.ndarray | LinearOperator):  # these run on NumPy, in float64
        request = request.replace(A=Matrix(A) if is_matrix else Eager(request.A), y=case.y)
    else:
        request = request.replace(y=jnp.asarray(request.y))
    stages = plan.plan(request) if is_matrix else plan.by_products(request)

    def result(some: Plan) -> Result:
        start = time.process_time()
        progress = driver.search(some, request).progress
        error = max(distortion(case.x, progress.solution.x), EXACT)
        return Result(error, time.process_time() - start, int(progress.source))

    whole = result(stages)
    others = reduced_plans(stages, whole.place, is_large=len(case.y) > 100)
    return whole, {name: result(rest) for name, rest in others}


def measure(workloads: list[Workload], options: Namespace) -> Iterator[Score]:
    rng, pairs = np.random.default_rng(options.seed), collections.defaultdict(list)
    with one_blas_thread():
        for draw, keywords in workloads:
            for _ in range(options.trials):
                whole, others = trial(draw(rng), keywords)
                for name, without in others.items():
                    pairs[name].append((whole, without))
    yield Score("all", "trials", len(workloads) * options.trials)
    for name, own in sorted(pairs.items()):
        whole, without = (Result(*np.transpose(each)) for each in zip(*own, strict=True))
        if ":" not in name:
            slowing = np.median(without.seconds / whole.seconds)
            yield Score(name, "answers given", len(own))
            yield Score(name, "median time without it, as a ratio", slowing)
        yield Score(name, "trials won", np.sum(without.error > 2 * whole.error))
        yield Score(name, "trials lost", np.sum(without.error < whole.error / 2))


PARTS: dict[str, scores.Part] = {
    "dense": functools.partial(measure, DENSE),
    "structured": functools.partial(measure, STRUCTURED),
    "noisy": functools.partial(measure, NOISY),
    "hard": functools.partial(measure, 3 * HARD),
    "orthogonal": functools.partial(measure, ORTHOGONAL),
    "others": functools.partial(measure, OTHERS),
}


def main() -> None:
    parser = scores.parser(__doc__, PARTS)
    parser.add_argument("--trials", type=int, default=12, help="of each workload (default: 12)")
    scores.record("stages", PARTS, parser.parse_args())


if __name__ == "__main__":
    main()
