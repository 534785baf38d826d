"""Phantoms, drawings and steps: the differences between neighbours are sparse."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gapjax.core.structs import pytree
from gapjax.imaging.grids import divergence, gradient, mean_of_planes
from gapjax.imaging.view import kernel

STEPS = 8
"""Ours. In each call. The next call goes on from the last, so they need not converge."""

Field = tuple[Array, ...]


@pytree
class Differences:
    """Reweighted total variation (Candès, Wakin and Boyd 2008), by projected gradients on the dual
    (Chambolle 2004). In units of σ,

        p ← p + ∇x / 4·axes,    cut to the length strength / (1 + |∇x|/edge)
        x ← r + div p

    All parts and channels share the lengths. The state is p.
    """

    strength: Any = 1.9  # the weight of total variation on a small jump, in σ
    edge: Any = 4.0  # a jump of this many σ costs half as much; infinity gives total variation

    def start(self, x: Array) -> Field:
        return (0 * x,) * (x.ndim - 2)

    @kernel
    def denoise(self, state: Field, variance: Array, r: Array) -> tuple[Array, Field]:
        sigma = jnp.sqrt(variance)

        def step(_: Array, last: tuple[Field, Array]) -> tuple[Field, Array]:
            flow, x = last
            jumps = gradient(x)
            flow = tuple(f + jump / (4 * len(flow)) for f, jump in zip(flow, jumps, strict=True))
            bound = self.strength / (1 + _length(jumps) / self.edge)
            shrink = bound / jnp.maximum(_length(flow), bound)
            flow = tuple(f * shrink for f in flow)
            return flow, r / sigma + divergence(flow)

        flow, x = lax.fori_loop(0, STEPS, step, (state, r / sigma + divergence(state)))
        return sigma * x, flow


def _length(field: Field) -> Array:
    return jnp.sqrt(mean_of_planes(sum(part**2 for part in field)))
