"""The arguments of `decompose`, checked and gathered."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gapjax.atoms._base import Atoms, Family
from gapjax.atoms._parameter import Role
from gapjax.components import grid, surface
from gapjax.components.problem import WINDOW, Problem
from gapjax.components.rows import GRAM_ROUNDING
from gapjax.core.arrays import DENSE_LIMIT, as_array, check_number
from gapjax.core.numerics import epsilon, is_complex, is_traced, namespace, real_dtype
from gapjax.noise._clipped import Clipped
from gapjax.noise._coloured import Coloured
from gapjax.noise._outliers import Outliers
from gapjax.noise._poisson import Poisson
from gapjax.solvers.arguments import check_readings, check_weights
from gapjax.solvers.options import check_flag
from gapjax.whitening.background import LINE, check_background
from gapjax.whitening.learning import Grain, Nuisance

MOST_READINGS = 2**22
"""In all snapshots together."""

MOST_CANDIDATES = 2**26
"""On the family's grid. Each takes about 40 bytes while the residual is searched."""

MAX_COUNT = 200
"""The default, where the readings and the memory allow it."""

TRACED_MAX_COUNT = 12
"""The default under JAX, where time is spent on every slot, whether it is used or not."""

SPARE = 2
"""The fewest components by which a start may pass a count that was given."""

WINDOWED = 2048
"""From this many readings on, compact atoms are evaluated only near their places."""

FINEST = 1e-10
"""The relative error to which the normal equations are trusted in double precision."""

FEWEST_ROUNDINGS = 32
"""Rounding units in a computed atom, unless its first parameter must be placed more finely."""


class Request(NamedTuple):
    """In the caller's units, and in the namespace and precision to work in."""

    problem: Problem
    saturated: Any  # for `noise.clipped`: which entries of `problem.y` are at a limit
    shape: tuple[int, ...]  # of y as it was given
    dtype: np.dtype

    @property
    def length(self) -> int:
        """Of the arrays of components that compiled code returns."""
        return self.problem.count or self.problem.max_count

    @property
    def has_snapshots(self) -> bool:
        return not _is_one_snapshot(self.shape, self.problem.atoms._shape)


def check_request(
    atoms: Any,
    y: Any,
    *,
    background: Any,
    noise_std: Any,
    weights: Any,
    noise: Any,
    positive: Any,
    max_count: Any,
    count: Any = None,
) -> Request:
    positive = check_flag(positive, "positive")
    _check_atoms(atoms, positive)
    if noise_std is not None:
        check_number(noise_std, "noise_std")
    y, is_masked = _unmasked(y)
    y = as_array(y, "y", finite=weights is None, narrow=False)
    is_compiled = is_traced(atoms, y, background, noise_std, weights, noise)
    xp, real = (jnp, jnp.result_type(float)) if is_compiled else (np, np.dtype(float))
    rows = _as_rows(y if is_traced(y) else np.asarray(y), atoms._shape)
    weights = _check_weights(weights, atoms._shape)
    if is_masked is not None:
        weights = weights * _check_present(_as_rows(is_masked, atoms._shape))
    rows = namespace(rows, weights).where(weights != 0, rows, 0)
    rows = rows.astype(np.promote_types(real, np.complex64) if is_complex(y) else real)
    readings, saturated = as_array(rows[0] if len(rows) == 1 else rows, "y", narrow=False), None
    if noise is not None:
        rows = check_readings(noise, readings, weights).reshape(rows.shape)
        _check_noise(noise, noise_std, atoms)
    if isinstance(noise, Clipped):
        parts = [rows.real, rows.imag] if is_complex(rows) else [rows]
        low, high = noise.bounds(namespace(rows).stack(parts))
        saturated = (low != high).any(0) & (weights != 0)
        weights, noise = weights * ~saturated.any(0), None
    if isinstance(noise, Coloured) and len(atoms._shape) > 1:
        noise = Grain(atoms._shape)
    curves = _check_background(background, rows, weights, atoms)
    on_spline = curves is not None and curves.roughness is not None
    atoms = atoms._adapted(not is_complex(y), on_spline)._mapped(_refined)._prepared(xp)
    problem = Problem(
        atoms,
        xp.asarray(rows),
        Nuisance(xp.asarray(weights, real), curves, noise),
        noise_std=xp.asarray(0.0 if noise_std is None else noise_std, real),
        positive=positive,
    )
    problem = _with_counts(_with_precision(problem, y.dtype), max_count, count)
    return Request(problem, saturated, y.shape, y.dtype)


def _check_atoms(atoms: Any, positive: bool) -> None:
    if not isinstance(atoms, Atoms):
        hint = "; for a matrix or an operator use gapjax.solve"
        hint = "; call it, or wrap your own in atoms.from_function" if callable(atoms) else hint
        raise TypeError(f"atoms must come from gapjax.atoms, not be a {type(atoms).__name__}{hint}")
    for term in atoms._terms:
        _check_family(term.family, positive)


def _check_family(family: Family, positive: bool) -> None:
    if not any(parameter.is_free for parameter in family._parameters):
        raise ValueError("every parameter of the atoms is fixed: give one a range, (low, high)")
    if positive and family._traits.has_phase:
        raise ValueError(
            "positive=True does not apply to these atoms, whose amplitude is complex and holds "
            "the phase"
        )
    if (size := grid.size(family)) > MOST_CANDIDATES:
        raise ValueError(
            f"these atoms need a search of {size:,} candidates, and the limit is "
            f"{MOST_CANDIDATES:,}. Narrow the range of a parameter, or fix one"
        )


def _refined(family: Family) -> Family:
    return family._refined() or family


def _unmasked(y: Any) -> tuple[Any, np.ndarray | None]:
    """A masked array, or a list of masked rows, with 0 under its mask; and the mask."""
    parts = y if isinstance(y, list | tuple) else [y]
    if not any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        return y, None
    y = y if isinstance(y, np.ma.MaskedArray) else np.ma.stack(y)
    return y.filled(0), np.ma.getmaskarray(y)


def _check_present(is_masked: Any) -> Any:
    """The readings that no snapshot masks, since all snapshots share their weights."""
    is_present = ~is_masked.any(0)
    if is_present.sum() < max((~is_masked).mean(0).sum() / 2, 1):
        raise ValueError(
            f"y is masked: a reading that any snapshot masks is left out of all, and that leaves "
            f"{is_present.sum()} of {len(is_present)}. Leave out the snapshots that are most masked"
        )
    return is_present


def _is_one_snapshot(shape: tuple[int, ...], atom: tuple[int, ...]) -> bool:
    return shape in (atom, (math.prod(atom),), (math.prod(atom), 1))


def _as_rows(y: Any, shape: tuple[int, ...]) -> Any:
    """(S, M), with a snapshot in each row."""
    size = math.prod(shape)
    if y.size > MOST_READINGS:
        raise ValueError(
            f"y has {y.size:,} readings, and the limit is {MOST_READINGS:,}. Decompose it in "
            "pieces, or average neighbouring readings"
        )
    if y.size and (_is_one_snapshot(y.shape, shape) or y.shape[1:] in (shape, (size,))):
        return y.reshape(-1, size)
    hint = "y needs one reading for each entry of an atom"
    if y.ndim == 2 and len(y) == size:
        hint = "each row of y is one snapshot, so try y.T"
    raise ValueError(f"the atoms have shape {shape} but y has shape {y.shape}: {hint}")


def _check_weights(weights: Any, shape: tuple[int, ...]) -> Any:
    """(M,), with all their digits."""
    if weights is None:
        return np.ones(math.prod(shape))
    check_weights(weights)
    weights = as_array(weights, "weights", narrow=False)
    if weights.shape not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"the atoms have shape {shape} but weights has shape {weights.shape}: it needs one "
            "weight for each reading, which all snapshots share"
        )
    return weights.ravel() if is_traced(weights) else np.asarray(weights, float).ravel()


def _check_noise(noise: Any, noise_std: Any, atoms: Atoms) -> None:
    if not isinstance(noise, Poisson | Coloured | Outliers | Clipped):
        raise ValueError(
            f"decompose does not take noise.{type(noise).__name__.lower()}(), only poisson(), "
            "coloured(), outliers() and clipped(). Rounding to a fine step needs no model"
        )
    if isinstance(noise, Poisson) and noise_std is not None:
        raise ValueError("noise_std does not combine with noise.poisson(), which learns the noise")
    if isinstance(noise, Coloured) and atoms._axis and not is_traced(atoms._axis):
        steps = np.diff(atoms._axis.offsets)
        if (steps < 0).any() and (steps > 0).any():
            raise ValueError("noise.coloured() needs the readings in order: sort them by t")


def _check_background(background: Any, rows: Any, weights: Any, atoms: Atoms) -> Any:
    if isinstance(background, str) and background == "smooth" and len(atoms._shape) > 1:
        return surface.smooth(atoms._shape, real_dtype(rows))
    axis = atoms._axis
    t = None if axis is None or axis.direction else axis.offsets
    return check_background(background, rows, weights, t)


def _with_precision(problem: Problem, given: np.dtype) -> Problem:
    """With the relative errors that y's dtype, the atoms and the arithmetic may leave."""
    families, is_windowed = problem.layout.families, _is_windowed(problem)
    stored = float(jnp.finfo(given).eps) if jnp.issubdtype(given, jnp.inexact) else 0.0
    cells = max(len(family._grid()[0]) for family in families)
    computed = epsilon(problem.y) * max(cells / 4, FEWEST_ROUNDINGS)
    of_atoms = max(family._traits.rounding for family in families)
    rounding = max(2 * of_atoms, computed, GRAM_ROUNDING if is_windowed else FINEST)
    return dataclasses.replace(
        problem, stored_rounding=2 * stored, rounding=rounding, is_windowed=is_windowed
    )


def _is_windowed(problem: Problem) -> bool:
    """Whether y is long and real, and the narrowest atoms cover a small part of it."""
    y, layout = problem.y, problem.layout
    if namespace(y) is not np or is_complex(y) or y.shape[1] < max(WINDOWED, 16 * len(y)):
        return False
    u = np.array([[0.0 if q.role is Role.SCALE else 0.5 for q in layout.own]])
    narrowest = problem.components(u, 0, True)
    windows = [f._window(layout.parameters(f, narrowest), WINDOW) for f in layout.families]
    return all(w is not None and w.size and np.ptp(w) < y.shape[1] / 3 for w in windows)


def _with_counts(problem: Problem, max_count: Any, count: Any) -> Problem:
    """The default `max_count` is cut to what the readings can determine, and the memory holds."""
    y, layout = problem.y, problem.layout
    named, slopes = int(layout.is_named.sum()), len(layout.own) + len(layout.shared)
    vectors = (1 + slopes) * layout.harmonics + slopes * (len(y) - 1) + layout.distortion_count
    each = vectors * y.shape[1] * y.dtype.itemsize * (1 + layout.is_paired)
    affordable = max(DENSE_LIMIT // each, 1)
    for name, value in {"max_count": max_count, "count": count}.items():
        if is_traced(value):
            raise TypeError(f"{name} sets the length of arrays, so it must be static under jit")
        if value is not None:
            check_number(value, name, 1, integer=True)
            if value < named:
                raise ValueError(f"{name}={value} contradicts at, which names {named} components")
    if count is not None and max_count is not None and count > max_count:
        raise ValueError(f"count={count} contradicts max_count={max_count}")
    if count is not None and count > named and not layout.searched:
        raise ValueError(
            f"count={count} contradicts at, which names {named} components. To look for the "
            "others, add the family itself: family.at(...) + family"
        )
    name, asked = ("count", count) if count else ("max_count", max_count)
    if max(asked or 0, named) > affordable:
        what = f"{name}={asked}" if asked else f"{named} named"
        raise ValueError(
            f"{what} components of this many readings need a matrix of "
            f"{(asked or named) * each / 2**30:,.1f} GiB, and the limit is "
            f"{DENSE_LIMIT / 2**30:g} GiB. That allows {name}={affordable}"
        )
    _check_supported(problem, count or named)
    if not layout.searched or count == named:
        return dataclasses.replace(problem, max_count=named, count=named)
    if count is not None:  # the search may pass through larger models
        most = min(count + max(count // 2, SPARE), affordable)
        return dataclasses.replace(problem, max_count=int(most), count=int(count))
    determined = max(y.size * (1 + is_complex(y)) // int(problem.freedom.max()), named + 1)
    default = named + (MAX_COUNT if namespace(y) is np else TRACED_MAX_COUNT)
    most = max_count or min(default, determined, affordable)
    return dataclasses.replace(problem, max_count=int(most))


def _check_supported(problem: Problem, count: int) -> None:
    """Raises if so many components have as many unknowns as there are readings."""
    y, layout, (weights, curves) = problem.y, problem.layout, problem.nuisance[:2]
    kept = y.shape[1] if is_traced(weights) else int(np.count_nonzero(weights))
    free = 0 if curves is None else LINE if curves.is_smooth else curves.basis.shape[1]
    readings = (kept - free) * len(y) * (1 + is_complex(y))
    found = (count - layout.is_named.sum()) * min(problem.freedom[layout.searched], default=0)
    unknowns = problem.freedom[layout.is_named].sum() + found + (~layout.is_correction).sum()
    if count and unknowns >= readings:
        raise ValueError(
            f"the readings cannot support a count of {count}: so many components have {unknowns} "
            f"unknowns, and y has {readings} free numbers. Ask for fewer, or fix or share a "
            "parameter"
        )
