"""Ratios of gapjax to itself: an iteration beside its products, and a problem beside a smaller."""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import gapjax
from experiments import families
from experiments.benchmark.clock import memory, timed
from experiments.benchmark.contests import fast_transform, shared_matrix
from experiments.scores import Score
from gapjax.core.numerics import epsilon
from gapjax.inference.driver import spectrum_of
from gapjax.inference.engines import vamp
from gapjax.inference.engines.amp import Amp
from gapjax.inference.engines.restarts import PassingStage, Start, learned
from gapjax.inference.priors.slab import slab
from gapjax.inference.request import Request, factorised, working_problem
from gapjax.operators._base import Matrix
from gapjax.problem.spectrum import Spectrum


def interleaved(calls: list[Callable[[], Any]], rounds: int) -> np.ndarray:
    """The median time of each call, after one round that compiles."""
    return np.median([[timed(call)[0] for call in calls] for _ in range(rounds + 1)][1:], axis=0)


@jax.jit
def bare(A: Matrix, y: Array, steps: int) -> Array:
    return lax.fori_loop(0, steps, lambda _, z: y + 0.1 * A.matvec(A.rmatvec(z)), y)


@jax.jit
def message_passing(A: Matrix, y: Array, steps: int) -> Array:
    amp = Amp(A, y, slab(working_problem(Request(A, y))), y.size, None, False, 0.0)
    return lax.fori_loop(0, steps, lambda _, state: amp.step(state), amp.init()).point.x


@jax.jit
def vector_passing(request: Request, spectrum: Spectrum, steps: int) -> Array:
    """It returns the whole state, so that the compiler can leave nothing out."""
    problem = factorised(request, working_problem(request), spectrum)
    engine = PassingStage(vamp.FACTORISED, (Start(slab, learned),)).engine(problem, np.int32(0))
    last = lax.fori_loop(0, steps, lambda _, state: engine.step(state), engine.init())
    return ravel_pytree(last)[0]


def iteration(options: Namespace) -> Iterator[Score]:
    """Long loops on a problem that is too hard for them to finish early."""
    case = families.sparse(np.random.default_rng(options.seed), 220)
    A, y = Matrix(jnp.asarray(case.A)), jnp.asarray(case.y / case.y.std())
    config = gapjax.GapConfig.paper().replace(beta=1e-9, max_iterations=30)
    steps = int(gapjax.gap(A, y, config).iterations)
    request = Request(A, y, rounding=epsilon(y))
    calls: list[Callable[[], Any]] = [
        functools.partial(bare, A, y, steps),
        lambda: gapjax.gap(A, y, config).x,
        functools.partial(message_passing, A, y, steps),
        functools.partial(vector_passing, request, spectrum_of(request), steps),
    ]
    products, *others = interleaved(calls, 15)
    yield Score("products with A and Aᴴ", "time of an iteration, µs", 1e6 * products / steps)
    targets = {"gap": 1.3, "AMP": 1.3, "vector AMP": 2}
    for (name, target), seconds in zip(targets.items(), others, strict=True):
        yield Score(name, "times the bare products", seconds / products, "≤", target)


@jax.jit
def bare_rows(A: Matrix, Y: Array, steps: int) -> Array:
    return lax.fori_loop(0, steps, lambda _, Z: Y + 0.1 * A._apply(A._apply_adjoint(Z)), Y)


def batch(options: Namespace) -> Iterator[Score]:
    """The bare products are those of the mean number of iterations, for all signals at once."""
    case = shared_matrix(np.random.default_rng(options.seed))
    A, Y = jnp.asarray(case.A), jnp.asarray(case.y)
    steps = round(float(gapjax.solve_many(A, Y).iterations.mean()))
    products, ours = interleaved(
        [lambda: bare_rows(Matrix(A), Y, steps), lambda: gapjax.solve_many(A, Y).x], 9
    )
    yield Score("solve_many", "times the bare products", ours / products, "≤", 1.5)


def shapes(options: Namespace) -> Iterator[Score]:
    """The memory that a process holds after many problems, each of a new shape."""
    rng, held = np.random.default_rng(options.seed), []
    for number in range(300):
        case = families.sparse(rng, 10, shape=(250 - number // 2, 500 - number), snr_db=30)
        np.asarray(gapjax.solve(case.A, case.y).x)
        held.append(memory("VmRSS"))
    yield Score("300 shapes", "rise in memory after the tenth, MB", held[-1] - held[9], "≤", 10)


def scaling(options: Namespace) -> Iterator[Score]:
    sizes = (10**4, 10**5, 10**6)
    cases = [fast_transform(np.random.default_rng(options.seed), n) for n in sizes]

    def solve(case: families.Case) -> Array:
        return gapjax.solve(case.A, case.y).x

    times = interleaved([functools.partial(solve, case) for case in cases], 3)
    for place, (n, case) in enumerate(zip(sizes, cases, strict=True)):
        yield Score(f"N={n}", "warm time, ms", 1e3 * times[place])
        yield Score(f"N={n}", "distortion", families.distortion(case.x, solve(case)))
        if place:
            yield Score(
                f"N={n}", "times a tenth of the N", times[place] / times[place - 1], "≤", 15
            )
