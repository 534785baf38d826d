"""The driver, and loops that are Python's on NumPy values and `lax`'s on JAX values."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gapjax.core.numerics import is_traced, namespace

T = TypeVar("T")
S = TypeVar("S")


class Engine(Protocol[S]):
    """An iteration as three pure functions of its state, which is a pytree of arrays."""

    def init(self) -> S: ...

    def step(self, state: S) -> S: ...

    def done(self, state: S) -> Array: ...


def run(engine: Engine[S], wanted: Any = np.True_) -> S:
    """The one driver: steps until the engine is done, and not at all unless `wanted`."""
    return while_loop(lambda state: wanted & ~engine.done(state), engine.step, engine.init())


def run_lazily(engine: Engine[S]) -> S:
    """`run`, but in Python unless the engine is traced, so that only what it calls is compiled."""
    if is_traced(engine):
        return run(engine)
    state = engine.init()
    while not engine.done(state):
        state = engine.step(state)
    return state


def decided(condition: Any) -> Any:
    """For Python to branch on, unless it is traced. Python's branches may differ in shape."""
    return condition if is_traced(condition) else np.bool_(condition)


def while_loop(going: Callable[[S], Any], step: Callable[[S], S], state: S) -> S:
    """`lax.while_loop`. On NumPy, the shapes in the state may change from step to step."""
    if namespace(*jax.tree.leaves(state)) is np:
        while namespace(condition := going(state)) is np:
            if not condition:
                return state
            state = step(state)
    cast = carrier(step, state)
    return lax.while_loop(going, lambda state: cast(step(state)), cast(state))


def repeat(count: Any, step: Callable[[Any, S], S], state: S) -> S:
    """`step(i, state)` for i from 0 to `count` − 1."""
    if namespace(count, *jax.tree.leaves(state)) is not np:
        cast = carrier(lambda state: step(jnp.int32(0), state), state)
        bounds = np.int32(0), jnp.asarray(count, np.int32)
        return lax.fori_loop(*bounds, lambda index, state: cast(step(index, state)), cast(state))
    for index in range(count):
        state = step(index, state)
    return state


def carrier(step: Callable[[S], S], state: S) -> Callable[[S], S]:
    """Gives a loop's states one type. In a `shard_map`, that includes the axes they vary on."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual or not _axes(lax.pcast(jnp.zeros(()), manual, to="varying")):
        return lambda state: state
    axes = _axes(state) | _axes(jax.eval_shape(step, state))
    return lambda state: jax.tree.map(
        lambda leaf: lax.pcast(leaf, tuple(axes - _axes(leaf)), to="varying"), state
    )


def _axes(tree: Any) -> set[Any]:
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree))
    return {axis for kind in types for axis in kind.manual_axis_type.varying}


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """`branches[index]()`."""
    if len(branches) == 1:
        return branches[0]()
    if namespace(index) is np:
        return branches[index]()
    cast: Any = carrier(lambda _: [branch() for branch in branches], [index])
    return lax.switch(index, [lambda branch=branch: cast(branch()) for branch in branches])


def choose(index: Any, options: Sequence[T]) -> T:
    """`options[index]`, for pytrees of one structure."""
    if namespace(index) is np:
        return options[index]
    return jax.tree.map(lambda *leaves: jnp.asarray(leaves)[index], *options)


def zeros_like(compute: Callable[[], T]) -> T:
    """Zeros in the shape of `compute()`, for a compiled loop or branch to start from."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))


def room(needed: Any, most: int) -> int:
    """The length of an array for `needed` entries. Compiled code must allow for the `most`."""
    return min(int(needed), most) if namespace(needed) is np else most


def select(condition: Any, chosen: T, other: T) -> T:
    """`where` over two pytrees of the same structure, for one condition.

    XLA compiles a kernel for each `where` and none for a branch, so several leaves take a branch.
    """
    if namespace(condition) is np:
        return chosen if condition else other
    if not is_traced(condition) or jnp.ndim(condition) or len(jax.tree.leaves(chosen)) < 2:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
    cast: Any = carrier(lambda _: [chosen], [condition, other])
    pair = (
        cast(jax.tree.map(_promoted, chosen, other)),
        cast(jax.tree.map(_promoted, other, chosen)),
    )
    return lax.cond(condition, lambda: pair[0], lambda: pair[1])


def _promoted(a: Any, b: Any) -> Array:
    """`a` in the dtype and shape that `where` would give it beside `b`."""
    shape = jnp.broadcast_shapes(jnp.shape(a), jnp.shape(b))
    return jnp.broadcast_to(jnp.asarray(a, jnp.result_type(a, b)), shape)


@custom_vmap
def _in_any_lane(flags: Array) -> Array:
    return flags


@_in_any_lane.def_vmap
def _reduce_lanes(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(flags, 0)), False


def in_any_lane(flags: Any) -> Any:
    """Under `vmap`, each flag if any lane has it, so that what follows from them is done once."""
    return flags if namespace(flags) is np else _in_any_lane(flags)


def when_any(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds in any lane of a `vmap`, else `otherwise`."""
    if namespace(condition) is np:
        return compute() if condition else otherwise
    cast: Any = carrier(lambda _: [compute()], [condition, otherwise])
    return lax.cond(_in_any_lane(condition), lambda: cast(compute()), lambda: cast(otherwise))


def when(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `condition` holds, else `otherwise`.

    Under `vmap`, `lax.cond` runs both branches. This runs `compute` only if some lane needs it.
    """
    return when_any(condition, lambda: select(condition, compute(), otherwise), otherwise)
