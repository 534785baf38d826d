"""`decompose_many`: the same components in each row of a series or a map."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from gapjax.atoms._base import Atoms
from gapjax.components.result import Components
from gapjax.core import devices
from gapjax.core.arrays import as_array, check_dense_size, check_number
from gapjax.core.numerics import is_complex, is_traced, standard_rules
from gapjax.core.threads import one_blas_thread
from gapjax.noise._clipped import Clipped
from gapjax.noise._coloured import Coloured
from gapjax.series.discovery import Search, discovered
from gapjax.series.readings import Series
from gapjax.solvers.decompose import decompose
from gapjax.solvers.decompose_arguments import FEWEST_ROUNDINGS, check_request
from gapjax.solvers.options import check_flag


@standard_rules()
@devices.long_run()
def decompose_many(
    atoms: Atoms,
    Y: Any,
    *,
    background: Any = None,
    noise_std: Any = None,
    weights: Any = None,
    noise: Any = None,
    positive: bool = False,
    count: int | None = None,
    max_count: int | None = None,
    progress: bool | None = None,
) -> Components:
    """Finds the same components in each row of Y, and gives each row parameters of its own.

    The components are found from all rows together, so a line that is too faint for one row is
    still found. A line may drift, grow or vanish: where a row cannot place it, it stays where its
    neighbours had it. Keep the rows in their order of time or place. Lines that cross may swap.

    A row that holds NaN or inf gets `Status.INVALID_INPUT` and spoils no other. The rows of a JAX
    array are fitted on its device, in JAX's precision.

    Args:
        atoms: A model from `gapjax.atoms`. A `shared` parameter has one value in each row.
        Y: (R, M), or R pictures.
        noise_std: One number, or one for each row.
        weights: Shaped like one row, or like Y.
        progress: Whether to show a progress bar; by default, on a terminal.

    The other arguments are those of `decompose`, and hold for all rows.

    Returns:
        `Components` whose fields have a leading axis of length R. Column j is the same line
        throughout, and its `probability` is that which each row alone gives it.

    Example:
        >>> found = decompose_many(gapjax.atoms.peaks(t), Y, background="constant")
        >>> found.parameters["position"][:, 0], found.area[:, 0]
    """
    if is_traced(atoms, Y, background, noise_std, weights, noise):
        raise TypeError(
            "decompose_many cannot run under jit, vmap or grad, as Y sets the number of columns. "
            "There, map decompose over the rows, with the lines named by atoms.at(...)"
        )
    if progress is not None:
        check_flag(progress, "progress")
    if not isinstance(atoms, Atoms):
        raise TypeError(f"atoms must come from gapjax.atoms, not be a {type(atoms).__name__}")
    options = {"background": background, "positive": positive, "max_count": max_count}
    series, shape, most = _check_series(atoms, Y, noise_std, weights, noise, options, count)
    options["max_count"] = most
    dtype = series.Y.dtype if series.Y.dtype.kind in "fc" else float

    def searched(y: np.ndarray, weights: np.ndarray, is_scaled: bool, count: Any) -> Components:
        """Weights that are scaled hold all that is known of the noise, but for its colour."""
        is_done = isinstance(noise, Clipped) or (is_scaled and not isinstance(noise, Coloured))
        known: dict[str, Any] = {"noise": None if is_done else noise, "count": count, **options}
        level = 1.0 if is_scaled and not isinstance(noise, Coloured) else None
        return decompose(atoms, y.astype(dtype), weights=weights, noise_std=level, **known)

    hidden = None if progress is None else not progress
    with tqdm(total=len(series.Y), unit="row", disable=hidden) as bar, one_blas_thread():

        def next_pass(components: int) -> Callable[[int], Any]:
            bar.reset()
            bar.set_description(f"{components} components")
            return bar.update

        model = atoms._adapted(not is_complex(series.Y), series.nuisance.is_smooth)._prepared(np)
        found = discovered(Search(series, model, bool(positive), most, searched, next_pass), count)
    found = dataclasses.replace(
        found,
        parameters={name: found.parameters[name] for name in found.names},
        std={name: found.std[name] for name in found.names},
        fit=found.fit.reshape(shape),
        background=found.background.reshape(shape),
        t_unit=atoms._axis.unit if atoms._axis else "",
    )
    return found if series.device is None else jax.device_put(found, series.device)


def _check_series(
    atoms: Atoms, Y: Any, noise_std: Any, weights: Any, noise: Any, options: Any, count: Any
) -> tuple[Series, tuple[int, ...], int]:
    """With the shape of Y, and the most components to look for."""
    device = min(Y.devices(), key=lambda each: each.id) if isinstance(Y, jax.Array) else None
    Y, size = _check_rows(Y), math.prod(atoms._shape)
    if Y.ndim < 2 or not len(Y) or Y.shape[1:] not in (atoms._shape, (size,)):
        hint = "try Y.T" if Y.shape[:1] == (size,) else "each row needs a reading for each entry"
        hint = "for one row use decompose" if Y.shape == atoms._shape else hint
        raise ValueError(f"the atoms have shape {atoms._shape} but Y has shape {Y.shape}: {hint}")
    if isinstance(noise, Coloured) and len(atoms._shape) > 1:
        raise ValueError("decompose_many takes noise.coloured() along one axis, not for pictures")
    levels = np.asarray(
        as_array(0 if noise_std is None else noise_std, "noise_std", finite=False, narrow=False)
    )
    if levels.shape not in ((), Y.shape[:1]) or is_complex(levels):
        raise ValueError(
            f"noise_std must be one real number, or one for each row of Y, but it has shape "
            f"{levels.shape} and Y has shape {Y.shape}"
        )
    if not levels.ndim:
        check_number(levels, "noise_std")
    given = (
        np.ones(size)
        if weights is None
        else as_array(weights, "weights", finite=False, narrow=False)
    )
    if given.shape not in (Y.shape, Y.shape[1:], (size,), atoms._shape) or is_complex(given):
        raise ValueError(
            f"weights must be real and have the shape of Y, {Y.shape}, or of one row, but they "
            f"have shape {given.shape}"
        )
    each = np.asarray(given).reshape(-1, size)
    # The other arguments are checked as for one row, with readings that no noise model refuses.
    problem = check_request(
        atoms,
        np.ones(size, Y.dtype),
        noise_std=None if noise_std is None else 1.0,
        weights=each[0] if len(each) == 1 else None,
        noise=None if isinstance(noise, Clipped) else noise,
        count=count,
        **options,
    ).problem
    if curves := problem.nuisance.background:
        check_dense_size(curves.basis.shape, float, "this background", "Use shorter rows")
    rounding = (
        0.0 if device is None else FEWEST_ROUNDINGS * float(jnp.finfo(jnp.result_type(float)).eps)
    )
    series = Series(
        Y.reshape(len(Y), size),
        each,
        np.broadcast_to(levels.astype(float), len(Y)),
        noise,
        problem.nuisance,
        max(problem.rounding, problem.stored_rounding, rounding),
        device,
    )
    if not any(series.rows([row])[2][0] for row in range(len(Y))):
        raise ValueError(
            "no row of Y is valid: each holds NaN or inf, contradicts the noise model, or has bad "
            "weights. Give a missing reading the weight 0"
        )
    return series, Y.shape, problem.max_count


def _check_rows(Y: Any) -> np.ndarray:
    """A NumPy array, with no copy of one and with any masks."""
    is_masked = np.ma.isMaskedArray(Y) or (
        isinstance(Y, list | tuple) and any(map(np.ma.isMaskedArray, Y))
    )
    if is_masked and len({np.shape(row) for row in Y}) == 1:
        Y = np.ma.asarray(Y) if np.ma.isMaskedArray(Y) else np.ma.stack(Y)
        return np.ma.array(
            as_array(Y.data, "Y", finite=False, narrow=False), mask=np.ma.getmaskarray(Y)
        )
    return np.asarray(as_array(Y, "Y", finite=False, narrow=False))
