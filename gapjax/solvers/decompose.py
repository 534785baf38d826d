"""`decompose`: a few components with continuous parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gapjax.atoms._base import Atoms
from gapjax.components import search
from gapjax.components.conclusion import SIGMAS, decomposed
from gapjax.components.problem import Problem
from gapjax.components.result import Components, Fault, by_component, without_snapshots
from gapjax.core.arrays import working_dtype
from gapjax.core.numerics import abs2, all_finite, constant, namespace, nonzero, standard_rules
from gapjax.core.threads import blas_threads_for
from gapjax.noise._outliers import Outliers
from gapjax.operators._compiled import jit
from gapjax.solvers.decompose_arguments import Request, check_request

OVERLOAD = 1e4
"""Under `noise.outliers()`, readings that are this many times all the others are dropped."""

TYPICAL_COLUMNS = 32
"""In a fit, for deciding whether its products are large enough to share among threads."""


@standard_rules()
def decompose(
    atoms: Atoms,
    y: Any,
    *,
    background: Any = None,
    noise_std: Any = None,
    weights: Any = None,
    noise: Any = None,
    positive: bool = False,
    max_count: int | None = None,
    count: int | None = None,
) -> Components:
    """Finds the tones, peaks, decays or sources in y, with no grid, count or starting values.

    The model is y = Σ amplitude·atom(parameters) + background + noise. Components are added, split
    and pruned for as long as that raises the evidence. The method is not the paper's.

    It runs at once on NumPy, in double precision. It also works under `jit` and `vmap`, and `grad`
    passes through the parameters, the amplitudes and the fit.

    Args:
        atoms: A family from `gapjax.atoms`, or a sum of families.
        y: The readings, real or complex: (M,), or (S, M) for snapshots that share their
            parameters. If y is real and the atoms are complex, y is the real part of their sum.
            Masked readings are left out.
        background: "constant", "smooth", or an (M, P) array of curves that are always in the model.
        noise_std: The standard deviation of the noise in each reading. By default it is learned.
        weights: Reading i has noise of variance noise_std²/weights[i]. A weight of 0 drops it,
            even if it is NaN.
        noise: `poisson()`, `coloured()`, `outliers()` or `clipped(low, high)` from `gapjax.noise`.
        positive: The amplitudes are real and at least 0.
        max_count: The most components to look for. By default 200, or 12 under `jit`, where it is
            the length of the arrays returned. `positive`, `max_count` and `count` are static.
        count: Exactly so many components, with those that were named by `at`.

    Example:
        >>> found = decompose(gapjax.atoms.peaks(t), y, background="smooth")
        >>> found.parameters["position"], found.std["position"]
    """
    request = check_request(
        atoms,
        y,
        background=background,
        noise_std=noise_std,
        weights=weights,
        noise=noise,
        positive=positive,
        max_count=max_count,
        count=count,
    )
    return answered(request)


@standard_rules()
def answered(request: Request, report: Callable[[int], None] | None = None) -> Components:
    """`report` is told the count so far after each round of a search on NumPy."""
    problem = request.problem
    if namespace(problem.y) is np:
        with blas_threads_for((problem.y.size, TYPICAL_COLUMNS)):
            found = _solved(problem, request.saturated, report)
        found = by_component(found, lambda leaf: leaf[: found.count])
    else:
        found = _compiled(problem, request.saturated)
        found = by_component(found, lambda leaf: _padded(leaf[: request.length], found.count))
        real = jnp.finfo(working_dtype(request.dtype)).dtype
        dtypes = {"f": real, "c": np.promote_types(real, np.complex64)}
        found = jax.tree.map(lambda a: a.astype(dtypes.get(a.dtype.kind, a.dtype)), found)
    fit, background = (part.reshape(request.shape) for part in (found.fit, found.background))
    found = dataclasses.replace(found, fit=fit, background=background)
    found = found if request.has_snapshots else without_snapshots(found)
    return by_component(found, lambda leaf: leaf)  # which puts the names back in their order


@standard_rules()
def evidence_gap(atoms: Atoms, y: Any, truth: Any, **options: Any) -> float:
    """Nats by which the local search, if it is started at the truth, ends above the answer.

    The `truth` has the values of the parameters by name, or is a list of such for each term.
    """
    defaults = dict.fromkeys(["background", "noise_std", "weights", "noise", "max_count"])
    problem, _, _ = _scaled(
        check_request(atoms, y, **defaults | {"positive": False} | options).problem
    )
    return search.gap(problem, [truth] if isinstance(truth, dict) else truth)


def _padded(leaf: Any, count: Any) -> Any:
    is_on = (jnp.arange(len(leaf)) < count).reshape(-1, *[1] * (leaf.ndim - 1))
    return jnp.where(is_on, leaf, {"b": False, "i": -1}.get(leaf.dtype.kind, np.nan))


def _scaled(problem: Problem) -> tuple[Problem, Any, Any]:
    """In units where y and the weights are at most 1; and those units, NaN if the input is bad."""
    xp, y, weights = namespace(problem.y), problem.y, problem.nuisance.weights
    is_valid = all_finite(y, weights, problem.noise_std) & (problem.noise_std >= 0)
    is_valid &= (weights >= 0).all() & (weights > 0).any()
    y, weights = xp.where(is_valid, y, 0), xp.where(is_valid, weights, 1)
    if isinstance(problem.nuisance.noise, Outliers):
        is_kept = ~_is_overload(y).any(0)
        y, weights = y * is_kept, weights * is_kept
    unit, heaviest = constant(nonzero(abs(y).max())), constant(weights.max())
    scaled = dataclasses.replace(
        problem,
        y=y / unit,
        nuisance=problem.nuisance._replace(weights=weights / heaviest),
        noise_std=xp.where(is_valid, problem.noise_std, 0) / unit / heaviest**0.5,
    )
    return scaled, xp.where(is_valid, unit, np.nan)[()], heaviest**0.5


def _is_overload(y: Any) -> Any:
    """The few readings, such as a meter's 9.9e37, beside which all others lose their digits."""
    sizes = abs(y)
    is_huge = sizes > sizes.max() / OVERLOAD**0.5
    others = (sizes * ~is_huge).max()
    return is_huge & (others > 0) & (others < sizes.max() / OVERLOAD) & (is_huge.mean() < 0.5)


def _solved(problem: Problem, saturated: Any, report: Any = None) -> Components:
    scaled, unit, gain = _scaled(problem)
    found = decomposed(scaled, unit, report)
    faults = found.faults | Fault.INVALID.value * (unit != unit)
    if saturated is not None:
        faults |= Fault.BELOW_SATURATION.value * _falls_short(scaled, found, unit, saturated)
    weighted = "noise_std", "white_noise_std", "residual_norm", "residual_std"
    return dataclasses.replace(
        found,
        count=found.count * (faults & Fault.INVALID.value == 0),
        faults=faults.astype(np.int32),
        **{name: getattr(found, name) * gain for name in weighted},
    )


def _falls_short(problem: Problem, found: Components, unit: Any, saturated: Any) -> Any:
    """Whether the fit stays well inside the limits where the readings, left out, are at them."""
    y, kept = problem.y, problem.nuisance.weights > 0
    middle = (y * kept).sum(1, keepdims=True) / kept.sum()
    short = (abs(y - middle) - abs(found.fit / unit - middle)).clip(0) * saturated
    allowed = (SIGMAS * found.noise_std / unit + found.shape_error) ** 2 + problem.rounding
    return abs2(short).sum() > allowed * saturated.sum()


_compiled = jit(_solved)
