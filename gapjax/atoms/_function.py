"""Atoms that the user writes as a JAX function."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gapjax.atoms._base import Atoms, Family, Traits
from gapjax.atoms._parameter import MOST_E_FOLDS, Parameter, Role, Shared
from gapjax.core.devices import in_float64
from gapjax.core.numerics import epsilon, is_traced, namespace, nonzero
from gapjax.core.structs import pytree, static
from gapjax.operators._program import Program, trace

WIDE = 100.0
"""A positive range whose ends are this far apart in ratio is taken on a logarithmic scale."""

SURVEY = 32
"""Stretches of each range in which it is measured how quickly the atom changes."""

GRID_STEP = 0.6
"""The angle between neighbouring candidates, in radians. Half way, 9% of the power is lost."""

MOST_CANDIDATES = 2**15

BLIND_CANDIDATES = 2**12
"""For a function that holds traced values, and so cannot be surveyed."""

BATCHES = 8, 256
"""On NumPy, the function is compiled for these numbers of atoms, and for no other."""


def _with_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    return function(point), jax.jacfwd(function)(point).T


@functools.partial(jax.jit, static_argnames="slopes")
def _evaluated(program: Program, points: Array, slopes: bool) -> tuple[Array, ...]:
    if slopes:
        return jax.vmap(lambda point: _with_jacobian(program, point))(points)
    return (jax.vmap(program)(points),)


def _traced(function: Callable[[Array], Array], size: int) -> Program:
    """In JAX's present precision. The wrapper is new each time, so JAX keeps nothing of it."""
    with jax.ensure_compile_time_eval():
        point = jax.ShapeDtypeStruct((size,), jnp.result_type(float))
        return trace(lambda point: function(point), point)


class _OnHost:
    """A function of one vector, compiled for NumPy arrays: in double precision if it can be.

    JAX remembers the single-precision form of a NumPy array for as long as any traced code holds
    it. A function that uses such an array cannot then be traced in double precision.
    """

    def __init__(self, function: Callable[[Array], Array], program: Program, size: int) -> None:
        self.precision: Callable[[], Any] = in_float64
        try:
            with in_float64():
                self.program = _traced(function, size)
                self(np.zeros((1, size)), slopes=True)
        except (TypeError, ValueError, jax.errors.JaxRuntimeError):
            self.program = program
            self.precision = functools.partial(jax.enable_x64, jnp.result_type(float).itemsize > 4)

    def __call__(self, points: np.ndarray, slopes: bool) -> list[Any]:
        size = BATCHES[not slopes and len(points) > BATCHES[1] // 2]
        padded = np.pad(points, ((0, -len(points) % size), (0, 0)), mode="edge")
        with self.precision(), jax.ensure_compile_time_eval():
            batches = padded.reshape(-1, size, points.shape[1])
            parts = [_evaluated(self.program, batch, slopes) for batch in batches]
        found = (np.concatenate(each)[: len(points)] for each in zip(*parts, strict=True))
        return [each.astype(np.promote_types(each.dtype, float)) for each in found]


@pytree
class Function(Family):
    program: Program  # of the vector of parameters
    on_host: _OnHost | None = static()
    grid: tuple[tuple[float, ...], ...] = static()
    size: int = static()
    is_complex: bool = static()
    rounding: float = static()

    def _atoms(self, p: list[Array]) -> Array:
        points = namespace(*p).concatenate(p, 1)
        if self.on_host is not None:
            return self.on_host(points, slopes=False)[0]
        return jax.vmap(self.program)(points)

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        points = namespace(*p).concatenate(p, 1)
        if self.on_host is not None:
            atoms, slopes = self.on_host(points, slopes=True)
        else:
            atoms, slopes = _evaluated(self.program, points, slopes=True)
        return atoms, list(slopes.swapaxes(0, 1))

    def _grid(self) -> list[np.ndarray]:
        return [np.array(values) for values in self.grid]

    def _prepared(self, xp: Any) -> Family:
        """Compiled code runs the program, whose arrays are data. NumPy calls the function."""
        return self if xp is np else dataclasses.replace(self, on_host=None)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def _traits(self) -> Traits:
        return Traits(is_complex=self.is_complex, rounding=self.rounding)


def _check_parameter(name: str, value: Any) -> Parameter:
    if isinstance(value, Shared) and value.range is None:
        raise ValueError(f"{name} has no default range, so give one: shared(low, high)")
    found = Parameter(name, 0.0, 1.0).given(value)
    if not 0 < WIDE * found.low <= found.high:
        return found
    if math.log(found.high) - math.log(found.low) > MOST_E_FOLDS:
        raise ValueError(f"the range of {name} spans too many decades to search; narrow it")
    return found._replace(knee=0.0, role=Role.SCALE)


def from_function(f: Callable[..., Any], /, **ranges: Any) -> Atoms:
    """The atoms `f(**parameters)`, for any JAX function that returns a vector like y.

    Args:
        f: It takes each parameter as one number, and JAX must be able to differentiate it.
        **ranges: `(low, high)` for each parameter, `shared(low, high)`, or a number that fixes it.
            A positive range of two decades or more is searched on a logarithmic scale.

    Example:
        >>> steps = from_function(lambda at, rise: jnp.tanh((t - at) / rise), at=(0, 9), rise=0.1)
    """
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    if not ranges or "amplitude" in ranges or any(value is None for value in ranges.values()):
        raise ValueError(
            "from_function needs a range for each parameter of f, such as delay=(0, 1), and none "
            'for "amplitude": decompose multiplies each atom by its own'
        )
    parameters = [_check_parameter(name, value) for name, value in ranges.items()]

    def function(point: Array) -> Array:
        atom = jnp.asarray(f(**dict(zip(ranges, point, strict=True))))
        if atom.ndim != 1 or not atom.size or not jnp.issubdtype(atom.dtype, jnp.inexact):
            raise ValueError(
                f"f must return a vector of floats with one for each reading, shape (M,), but it "
                f"returned {atom.dtype} of shape {atom.shape}"
            )
        return atom

    point = jax.ShapeDtypeStruct((len(ranges),), jnp.result_type(float))
    try:
        program = _traced(function, len(ranges))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "f must be a JAX function: use jax.numpy in place of numpy and math, and jnp.where in "
            "place of `if`"
        ) from error
    atom = jax.eval_shape(program, point)
    on_host = None if is_traced(program) else _OnHost(function, program, len(ranges))
    grid = _even_grid(parameters) if on_host is None else _surveyed_grid(parameters, on_host)
    return Function(
        tuple(parameters),
        program,
        on_host,
        tuple(tuple(map(float, values)) for values in grid),
        size=atom.size,
        is_complex=atom.dtype.kind == "c",
        rounding=epsilon(atom),  # of the arrays that f holds, if they are JAX's
    )


def _even_grid(parameters: list[Parameter]) -> list[np.ndarray]:
    each = round(BLIND_CANDIDATES ** (1 / max(sum(p.is_free for p in parameters), 1)))
    return [p.value(np.linspace(0, 1, each if p.is_free else 1)) for p in parameters]


def _surveyed_grid(parameters: list[Parameter], on_host: _OnHost) -> list[np.ndarray]:
    """Along each parameter, values at which the atom has turned through equal angles."""
    edges, random = np.linspace(0, 1, SURVEY + 1), np.random.default_rng(0)
    middles = np.repeat((edges[1:] + edges[:-1]) / 2, BATCHES[0])
    paths = []
    for index, parameter in enumerate(parameters):
        places = random.random((len(parameters), len(middles)))
        places[index] = middles
        points = np.stack([p.value(u) for p, u in zip(parameters, places, strict=True)], 1)
        turns = [_turning(parameters, on_host, each) for each in np.split(points, SURVEY)]
        speed = np.array(turns)[..., index] * parameter.slope(points[:, index].reshape(SURVEY, -1))
        paths.append(np.r_[0, np.cumsum(speed.mean(1) + GRID_STEP)] / SURVEY)
    counts = np.array([path[-1] / GRID_STEP + 1 for path in paths])
    is_free = np.array([p.is_free for p in parameters])
    while math.prod(counts[is_free]) > MOST_CANDIDATES:
        counts = np.maximum(0.9 * counts, 1)
    return [
        p.value(np.interp(np.linspace(0, path[-1], round(count) if p.is_free else 1), path, edges))
        for p, path, count in zip(parameters, paths, counts, strict=True)
    ]


def _turning(parameters: list[Parameter], on_host: _OnHost, points: np.ndarray) -> np.ndarray:
    """Radians through which each atom turns, per unit of each parameter."""
    atoms, slopes = on_host(points, slopes=True)
    slopes = np.where(np.array([p.is_free for p in parameters])[:, None], slopes, 0)
    if not (is_finite := np.isfinite(atoms).all(1) & np.isfinite(slopes).all((1, 2))).all():
        point = zip(parameters, points[is_finite.argmin()], strict=True)
        where = ", ".join(f"{p.name}={value:g}" for p, value in point)
        raise ValueError(
            f"f or its derivative is NaN or inf at {where}, which is within its ranges"
        )
    lengths = nonzero(np.linalg.norm(atoms, axis=1, keepdims=True))
    atoms, slopes = (atoms / lengths)[:, None], slopes / lengths[..., None]
    return np.linalg.norm(slopes - np.vecdot(atoms, slopes)[..., None] * atoms, axis=2)
