"""The lanes of a `vmap`, taken together or in turn, for the rules of `custom_vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from gapjax.core import devices
from gapjax.core.numerics import is_on_a_mesh

T = TypeVar("T")


def are_quicker_in_turn(data: Any) -> bool:
    """Whether the lanes would run on one CPU, where those with no work still take their time."""
    return devices.on_cpu(data) and not any(map(is_on_a_mesh, jax.tree.leaves(data)))


def mapped(function: Callable[..., T], arguments: Any, has_lanes: Any, in_turn: bool) -> T:
    """`function(*arguments)` in each lane. `has_lanes` marks the parts with a leading axis."""
    leaves, structure = jax.tree.flatten(arguments)
    marks = jax.tree.leaves(jax.tree.broadcast(tuple(has_lanes), arguments))

    def one(own: list[Any]) -> T:
        rest = iter(own)
        merged = [next(rest) if mark else leaf for leaf, mark in zip(leaves, marks, strict=True)]
        return function(*jax.tree.unflatten(structure, merged))

    own = [leaf for leaf, mark in zip(leaves, marks, strict=True) if mark]
    return lax.map(one, own) if in_turn else jax.vmap(one)(own)
