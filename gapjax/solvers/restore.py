"""The front door for signals, images and volumes."""

import contextlib
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from gapjax.core import devices, interrupts
from gapjax.core.arrays import as_array, check_number, drop_zero_imaginary, working_dtype
from gapjax.core.hints import IMAGE_FAULTS
from gapjax.core.numerics import (
    all_finite,
    is_complex,
    is_traced,
    namespace,
    nonzero,
    real_dtype,
    standard_rules,
)
from gapjax.core.solution import ABSENT, Solution, Status, updated
from gapjax.core.underivable import underivable
from gapjax.imaging.geometry import reading_shapes
from gapjax.imaging.priors.supplied import Denoiser
from gapjax.imaging.restoration import MODELS, Knowledge, expected_steps, restored
from gapjax.imaging.view import Layout, View, split
from gapjax.noise._model import NoiseModel
from gapjax.noise._poisson import Poisson
from gapjax.operators._base import Operator, as_operator
from gapjax.operators._compiled import jit
from gapjax.operators._host import Eager, calls_python
from gapjax.solvers.arguments import check_readings
from gapjax.solvers.options import check_flag

BAR_DELAY = 2
"""Seconds before a progress bar that was not asked for appears."""


@standard_rules()
def restore(
    A: Any,
    y: Any,
    shape: Any,
    *,
    noise_std: Any = None,
    real: bool = False,
    positive: bool = False,
    weights: Any = None,
    channel_axis: int | None = None,
    noise: NoiseModel | None = None,
    denoiser: Callable[[Any, Any], Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Recovers a signal, image or volume x from y = A @ x.ravel() + noise, with nothing to tune.

    It tries four priors (sparse DCTs of patches, smooth contours, groups of similar patches and
    sparse differences) and blends them by how well each predicts measurements that it was not
    shown. It learns the range of the values and the noise: in a picture, also how that grows with
    brightness and how it is correlated. It works under `jit` and `vmap`, and has no derivative.

    Args:
        A: An (M, N) array, sparse matrix or operator, real or complex. N is the size of x or, with
            `channel_axis`, of one channel: A then measures each channel alike.
        y: The M measurements, in any shape but the transpose of what A gives. Where A measures
            one channel, y has the channels first if x has, and last if x has; it may be flat.
        shape: The shape of x: one to three axes, and one more for `channel_axis`.
        noise_std: The standard deviation of the noise in each measurement; 0 for none. By default
            it is learned.
        real: x is real although A is complex.
        positive: x is real and at least 0.
        weights: Measurement i has noise variance `noise_std² / weights[i]`. A weight of 0 drops
            it, even if it is NaN. One for each entry of y, or for each row of A.
        channel_axis: The axis of `shape` that holds colours, or other channels that are alike.
        noise: `gapjax.noise.poisson()`, `coloured()`, `outliers()` or `clipped(low, high)`.
        denoiser: f(image, sigma) -> image, in place of the built-in priors. It is given a real
            array of this `shape` and the standard deviation of its noise, in the units of x. The
            real and imaginary parts of a complex x come one at a time. A JAX function is
            compiled; any other is called from Python with a NumPy array and a float.
        progress: Whether to show a bar. By default a terminal gets one after two seconds.

    `shape`, `real`, `positive`, `channel_axis` and `denoiser` are static under `jit`.

    Returns:
        A `Solution` whose `x` has this `shape`. Its status is `POOR_FIT` if x does not predict the
        held-out measurements, if it misses y by far more than the noise, if A's geometry does not
        suit y, or if A does not measure the mean of x. Its message names the likely cause.

    Example:
        >>> known = ~np.isnan(image)
        >>> restore(operators.sample(known), image[known], image.shape).x
    """
    real, positive = check_flag(real, "real"), check_flag(positive, "positive")
    progress = None if progress is None else check_flag(progress, "progress")
    shape, channel_axis = _check_shape(shape, channel_axis)
    A, given = as_operator(A), np.shape(y)
    y, weights = _check_data(A, y, weights, shape, channel_axis)
    if noise_std is not None:
        check_number(noise_std, "noise_std")
        noise_std = as_array(noise_std, "noise_std").astype(real_dtype(y))
    if isinstance(noise, Poisson) and noise_std is not None:
        raise ValueError("with noise=poisson(), restore learns the read-out noise: omit noise_std")
    if noise is not None:
        y = _check_model(noise, y, weights)
    if (real or positive) and not is_complex(A):
        y = y.real  # the imaginary part is noise alone
    layout = Layout(shape, channel_axis, 2 if is_complex(y) and not (real or positive) else 1)
    supplied = None if denoiser is None else Denoiser.of(denoiser, shape, real_dtype(y))

    task = underivable(_Task(A, layout, y, weights, noise_std, noise, supplied), "restore")
    if is_traced(task, jnp.zeros(())):
        solution = _traced(task, positive)
    else:
        solution = _at_once(task, positive, progress)
    return updated(solution, background=jnp.zeros(given, y.dtype))


class _Task(NamedTuple):
    A: Operator
    layout: Layout
    y: Array
    weights: Array
    noise_std: Array | None
    model: NoiseModel | None
    denoiser: Denoiser | None


def _traced(task: _Task, positive: bool) -> Solution:
    """A function in Python may hold anything, so what is compiled around one is not kept."""
    in_python = task.denoiser is not None and task.denoiser.program is None
    if not in_python:
        return _compiled(task, positive, None)
    run = jit(lambda rest: _solution(rest._replace(denoiser=task.denoiser), positive, lambda: None))
    return run(task._replace(denoiser=None))


def _at_once(task: _Task, positive: bool, progress: bool | None) -> Solution:
    """One program on an accelerator, which keeps x there. Otherwise Python loops over kernels.

    It does with a denoiser too, so that a new one leaves all the other kernels as they are.
    """
    A, has_denoiser = task.A, task.denoiser is not None
    with interrupts.prompt(), _bar(task.layout, has_denoiser, progress) as tick:
        if has_denoiser or calls_python(A) or devices.on_cpu(task):
            numbers = task.y, task.weights, task.noise_std, task.model
            y, weights, noise_std, model = jax.tree.map(np.asarray, numbers)
            A = Eager(A) if calls_python(A) else jax.device_put(A)
            task = _Task(A, task.layout, y, weights, noise_std, model, task.denoiser)
            solution = jax.device_put(_solution(task, positive, tick or (lambda: None)))
        elif tick is None:
            solution = interrupts.wait(_compiled(task, positive, None))
        else:
            _ticks[number := next(_numbers)] = tick
            solution = interrupts.wait(_compiled(task, positive, number))
            jax.effects_barrier()
    if solution.status == Status.INVALID_INPUT:
        raise ValueError(
            f"A measures nothing, gives NaN or inf, or needs an x that {task.y.dtype} cannot hold. "
            "Check A and its units"
        )
    return solution


_numbers = itertools.count()
_ticks: "weakref.WeakValueDictionary[int, Callable[[], None]]" = weakref.WeakValueDictionary()


@functools.partial(jit, static_argnames="positive")
def _compiled(task: _Task, positive: bool, bar: Any) -> Solution:
    """A `bar` is named by its number in `_ticks`, so that a new one needs no new compilation."""

    def tick() -> None:
        if bar is not None:
            jax.debug.callback(lambda number: _ticks.get(int(number), lambda: None)(), bar)

    return _solution(task, positive, tick)


@contextlib.contextmanager
def _bar(
    layout: Layout, has_denoiser: bool, progress: bool | None
) -> Iterator[Callable[[], None] | None]:
    """Yields a function to call after each step, unless the bar is hidden."""
    steps = expected_steps(layout.working[2:], has_denoiser)
    hidden, delay = None if progress is None else not progress, 0 if progress else BAR_DELAY
    with tqdm(total=steps, desc="restore", unit="step", disable=hidden, delay=delay) as bar:

        def tick() -> None:
            bar.total += bar.n == bar.total  # a prior may run on while it gains
            bar.update()

        yield None if bar.disable else tick
        bar.total = bar.n


def _solution(task: _Task, positive: bool, tick: Callable[[], Any]) -> Solution:
    A, layout, y, weights, noise_std, model, denoiser = task
    xp = namespace(y)
    gain = xp.sqrt(weights)[None]
    y = split(xp.where(weights == 0, 0, y))
    valid = all_finite(y, gain, noise_std) & (gain.max() > 0)
    heaviest = nonzero(gain.max())
    noise_unit = heaviest * len(y) ** 0.5  # a complex reading has the noise of both its parts
    if noise_std is not None:
        valid &= noise_std >= 0
        noise_std = noise_std / noise_unit
    knowledge = Knowledge(noise_std, model, positive, denoiser)
    found = restored(View(A, layout, gain / heaviest), xp.where(valid, y, 0), knowledge, tick)
    x = layout.signal(found.x)
    status = xp.where(
        found.hints & IMAGE_FAULTS.value, Status.POOR_FIT.value, Status.CONVERGED.value
    )
    status = xp.where(all_finite(x), status, Status.DIVERGED.value)
    valid &= found.valid
    return Solution(
        x=xp.where(valid, x, np.nan),
        support=xp.full(x.shape, valid),
        detector=xp.full(x.shape, valid, y.dtype),
        status=xp.where(valid, status, Status.INVALID_INPUT.value).astype(np.int32),
        verified=xp.asarray(False),
        iterations=found.iterations,
        residual_norm=xp.where(valid, found.residual_norm * heaviest, np.nan),
        noise_std=xp.where(valid, found.noise_std * noise_unit, ABSENT),
        std=xp.full(x.shape, ABSENT, y.dtype),
        hints=found.hints * (valid & all_finite(x)),
    )


def _check_model(noise: Any, y: Any, weights: Any) -> Any:
    if isinstance(noise, NoiseModel) and not isinstance(noise, MODELS):
        raise ValueError(
            "restore takes the noise models poisson, coloured, outliers and clipped, not "
            f"{type(noise).__name__.lower()}. Readings that were only rounded need none"
        )
    shape = y.shape[1:] if len(y) == 1 else y.shape  # so that a complaint names the right place
    return check_readings(noise, y.reshape(shape), weights.reshape(shape)).reshape(y.shape)


def _check_shape(shape: Any, channel_axis: Any) -> tuple[tuple[int, ...], int | None]:
    if is_traced(shape, channel_axis):
        raise TypeError("shape and channel_axis set array shapes, so they must be static under jit")
    if np.ndim(shape) > 1 or not 1 <= np.size(shape) <= 8:
        raise ValueError(
            "shape must be the lengths of the axes of x, such as (256, 256), "
            f"not an array of shape {np.shape(shape)}"
        )
    for length in np.ravel(shape).tolist():
        check_number(length, "each length in shape", 1, integer=True)
    shape = tuple(np.ravel(shape).tolist())
    if channel_axis is not None:
        check_number(channel_axis, "channel_axis", -len(shape), len(shape) - 1, integer=True)
        channel_axis = int(channel_axis) % len(shape)
    if sum(n > 1 for axis, n in enumerate(shape) if axis != channel_axis) > 3:
        raise ValueError(
            f"shape is {shape}, but restore takes at most three axes, and one more that "
            "channel_axis names"
        )
    return shape, channel_axis


def _check_order(
    A: Operator, given: tuple[int, ...], shape: tuple[int, ...], channel_axis: int | None
) -> None:
    """Refuses a y that has the axes of Ax in another order."""
    if channel_axis is not None:
        axis = len(given) - 1 if channel_axis == len(shape) - 1 else channel_axis
        given = given[:axis] + given[axis + 1 :]
        shape = shape[:channel_axis] + shape[channel_axis + 1 :]
    found = [n for n in given if n > 1]
    for expected in reading_shapes(A, shape):
        wanted = [n for n in expected if n > 1]
        if found != wanted and sorted(found) == sorted(wanted):
            raise ValueError(
                f"A gives readings of shape {expected}, but y has them as {given}: transpose y. "
                "A sinogram is (cells, angles), and k-space has its coils first"
            )


def _check_data(
    A: Operator, y: Any, weights: Any, shape: tuple[int, ...], channel_axis: int | None
) -> tuple[Any, Any]:
    """y and the weights, with a row for each use of A."""
    (rows, columns), size = A.shape, math.prod(shape)
    channels = 1 if channel_axis is None else shape[channel_axis]
    if columns not in (size, size // channels):
        hint = "; if A measures one channel, give channel_axis" if size % columns == 0 else ""
        raise ValueError(
            f"A has shape {A.shape}, but an x of shape {shape} needs {size} columns"
            + (f", or {size // channels} for one channel" if channels > 1 else hint)
        )
    uses = size // columns
    y = drop_zero_imaginary(as_array(y, "y", finite=False))
    if y.size != uses * rows:
        each = f" in each of {uses} channels" if uses > 1 else ""
        raise ValueError(
            f"A has shape {A.shape} but y has shape {y.shape}: y needs one entry for each row of "
            f"A{each}"
        )
    y = y.astype(working_dtype(A.dtype, y.dtype))
    given = y.shape
    _check_order(A, given, shape, channel_axis if uses > 1 else None)

    def by_channel(a: Any, name: str) -> Any:
        if a.size == rows:
            return namespace(a).broadcast_to(a.reshape(1, rows), (uses, rows))
        assert channel_axis is not None
        is_last = channel_axis == len(shape) - 1
        if a.ndim == 1 and (is_last or channel_axis == 0):
            a = a.reshape((rows, uses) if is_last else (uses, rows))
        axis = a.ndim - 1 if is_last else channel_axis
        if a.shape[axis : axis + 1] != (uses,):
            raise ValueError(
                f"A measures one channel, so {name} needs its {uses} channels along axis "
                f"{-1 if is_last else axis}, as x has them, but it has shape {a.shape}"
            )
        return namespace(a).moveaxis(a, axis, 0).reshape(uses, rows)

    if weights is None:
        weights = np.ones(rows, real_dtype(y))
    weights = as_array(weights, "weights")
    if is_complex(weights):
        raise TypeError("weights must be real")
    fits = weights.size == y.size and (
        weights.squeeze().shape == y.squeeze().shape or min(weights.ndim, y.ndim) <= 1
    )
    if not (fits or (uses > 1 and weights.size == rows)):
        raise ValueError(f"weights has shape {weights.shape}, but y has shape {given}")
    y, weights = by_channel(y, "y"), by_channel(weights.astype(real_dtype(y)), "weights")
    if not is_traced(weights):
        weights = np.asarray(weights)
        if weights.min() < 0 or not weights.any():
            raise ValueError("weights must be at least 0, and not all 0")
        if not is_traced(y) and (bad := np.sum(~np.isfinite(np.asarray(y)) & (weights > 0))):
            raise ValueError(
                f"y must be finite, but {bad} of its entries are NaN or inf. To leave them out, "
                "give them a weight of 0: weights=np.isfinite(y)"
            )
    return y, weights
