"""Mapping a function over a chunk of problems, on every device of every host.

With several hosts (`jax.distributed`), all of them make the same calls with the same data, and all
of them get the whole result.
"""

import contextlib
import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gapjax.core import interrupts
from gapjax.core.numerics import is_traced

T = TypeVar("T")

_SPLIT, _WHOLE = PartitionSpec("problems"), PartitionSpec()


def count() -> int:
    """How many devices share a chunk: all of them, or one inside `jax.default_device`."""
    return jax.device_count() if jax.config.values["jax_default_device"] is None else 1


def hosts() -> int:
    """How many processes share a chunk."""
    return jax.process_count() if count() > 1 else 1


def host() -> int:
    """Which of those processes this is. Host 0 writes files and shows progress."""
    return jax.process_index() if count() > 1 else 0


def default() -> Any:
    """The device on which JAX puts new arrays. `jax.default_device` changes it."""
    chosen = jax.config.values["jax_default_device"]
    is_named = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_named else chosen


def on_cpu(*trees: Any) -> bool:
    """Whether JAX would compute on a CPU with these data.

    Work follows the arrays that were committed to a device. All else (NumPy's arrays, tracers,
    uncommitted arrays, or no data) goes to the default device.
    """
    committed = {
        device
        for leaf in jax.tree.leaves(trees)
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        for device in leaf.devices()
    }
    return all(device.platform == "cpu" for device in committed or {default()})


def round_up(size: int, lanes: int = 1) -> int:
    """The smallest chunk of at least `size` problems that `map_chunk` takes."""
    return size + -size % (count() * lanes)


@functools.cache
def has_float64(device: Any) -> bool:
    """Whether a device computes in true double precision. A TPU only imitates it."""
    if device.platform in ("cpu", "gpu", "tpu"):
        return bool(device.platform != "tpu")
    try:
        with jax.enable_x64():
            one = jax.device_put(np.float64(1 + 2.0**-52), device)
            return float(one + one) == 2 + 2.0**-51
    except (RuntimeError, TypeError, ValueError):
        return False


@contextlib.contextmanager
def in_float64() -> Iterator[bool]:
    """Computes in float64: on the default device if that has it, or else on the CPU.

    Yields False, and computes in float32, if JAX was also told to leave the CPU out.
    """
    chosen = default()
    with contextlib.ExitStack() as stack:
        if not has_float64(chosen):
            with contextlib.suppress(RuntimeError):
                chosen = jax.local_devices(backend="cpu")[0]
                stack.enter_context(jax.default_device(chosen))
        stack.enter_context(jax.enable_x64(has_float64(chosen)))
        yield has_float64(chosen)


@contextlib.contextmanager
def long_run() -> Iterator[None]:
    """Surrounds work that goes chunk by chunk. As `@long_run()`, it surrounds a function.

    Ctrl-C ends it promptly, and the caller's `jax.set_mesh` is set aside, since chunks are split
    over a mesh of their own.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(interrupts.prompt())
        if not jax.sharding.get_abstract_mesh().empty and not is_traced(jnp.zeros(())):
            stack.enter_context(jax.set_mesh(None))
        yield


@long_run()
def share(tree: T) -> T:
    """Copies `tree` to every device, once for all the chunks that take it as `shared`."""
    if is_traced(tree):
        return tree
    return jax.device_put(tree) if count() == 1 else _place(tree, _WHOLE)


@long_run()
def map_chunk(
    function: Callable[[Any, Any], T], shared: Any, batched: Any, *, lanes: int | None = None
) -> T:
    """`function(shared, item)` for each item along the leading axis of the pytree `batched`.

    Each device takes an equal run of the items, and its loops do not wait for another device's.
    The result is stacked: JAX arrays from one device, NumPy arrays gathered from several.

    Args:
        function: Hashable. Equal functions share their compiled code, so do not pass a new closure.
        shared: A pytree that every item sees whole.
        batched: A pytree whose leading size comes from `round_up`.
        lanes: How many items a device works on at once under `vmap`; by default all of its own.
            With 1 there is no `vmap`, so no item waits for another and `lax.cond` skips work.
    """
    if count() == 1 or is_traced(shared, batched):
        return interrupts.wait(_on_one_device(function, lanes, shared, batched))
    check_same_on_all_hosts(batched, "the problems")
    result = _on_all_devices(function, lanes, _place(shared, _WHOLE), _place(batched, _SPLIT))
    # Gather only finished work: a collective that waits long for a slow device is aborted.
    result = interrupts.wait(result)
    if hosts() == 1:
        return jax.device_get(result)
    return multihost_utils.process_allgather(result, tiled=True)


def from_all_hosts(data: bytes) -> list[bytes]:
    """What each host passed, in order."""
    if hosts() == 1:
        return [data]
    sizes = multihost_utils.process_allgather(np.int32(len(data)))
    padded = np.frombuffer(data.ljust(int(sizes.max()) + 1), np.uint8)
    rows = multihost_utils.process_allgather(padded)
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def check_same_on_all_hosts(tree: Any, name: str) -> None:
    """Raises on every host unless all of them hold the same data."""
    if hosts() == 1:
        return
    sums = [zlib.crc32(np.asarray(leaf).tobytes()) for leaf in jax.tree.leaves(tree)]
    if len(set(from_all_hosts(repr(sums).encode()))) > 1:
        raise ValueError(
            f"{name} differ between hosts. Make the same call on every host, or let each work "
            "alone inside `with jax.default_device(jax.local_devices()[0])`"
        )


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("problems",))


def _place(tree: T, spec: PartitionSpec) -> T:
    sharding = NamedSharding(_mesh(), spec)

    def place(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and leaf.sharding == sharding:
            return leaf
        whole = np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])

    return jax.tree.map(place, tree)


def _map(function: Callable[[Any, Any], T], lanes: int | None, shared: Any, batched: Any) -> T:
    each = functools.partial(function, shared)
    if lanes is None:
        return jax.vmap(each)(batched)
    return lax.map(each, batched, batch_size=None if lanes == 1 else lanes)


_on_one_device = jax.jit(_map, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_all_devices(
    function: Callable[[Any, Any], T], lanes: int | None, shared: Any, batched: Any
) -> T:
    return jax.shard_map(
        functools.partial(_map, function, lanes),
        mesh=_mesh(),
        in_specs=(_WHOLE, _SPLIT),
        out_specs=_SPLIT,
        check_vma=False,  # a loop may start from constants and go on with data of its own device
    )(shared, batched)
