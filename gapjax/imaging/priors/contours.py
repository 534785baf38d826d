"""Shaded objects: x bends little along its own contours, whichever way they run."""

import itertools

import jax.numpy as jnp
from jax import Array, lax

from gapjax.core.numerics import nonzero
from gapjax.core.structs import pytree
from gapjax.imaging.grids import blur, divergence, gradient, mean_of_planes, shifted
from gapjax.imaging.view import kernel

FLAT = 0.03
"""Ours. A slope below this, for an x whose spread is 1, has no direction."""

WINDOW = 12
"""Ours. Passes of `blur` that average the directions: a Gaussian of 2.5 pixels."""

ANISOTROPY = 0.97
"""Ours. Short of 1, so that a little diffusion crosses even a straight edge."""

STIFFNESS = 30.0
"""Ours. The weight of bending, for σ² = 1 and a slope of 1."""

DIAGONAL = 8.0
"""Ours. About the diagonal of the squared diffusion, which preconditions the solve."""

STEPS = 8
"""Ours. Of conjugate gradients in each call."""


@pytree
class Contours:
    """A Gaussian prior on edge-enhancing diffusion (Weickert 1998), Lx = div(D∇x):

        x = (I + L·s·L)⁻¹ r,    D = I − J/tr J,    s ∝ σ²/√tr J

    J is the local mean of ∇x∇xᵀ over all channels, so a steep place may bend more. The state is
    the last estimate, which gives J and starts the next solve.
    """

    def start(self, x: Array) -> Array:
        return 0 * x

    @kernel
    def denoise(self, state: Array, variance: Array, r: Array) -> tuple[Array, Array]:
        x, axes = jnp.where(jnp.any(state != 0), state, r), range(r.ndim - 2)
        D, trace = _diffusion_tensor(x)
        stiffness = STIFFNESS * variance / jnp.sqrt(trace)
        diagonal = 1 + DIAGONAL * stiffness

        def bend(x: Array) -> Array:
            jumps = gradient(x)
            slopes, flow = _centred(jumps), []
            for i in axes:
                across = sum((D[i, j] * slopes[j] for j in axes if j != i), 0 * x)
                along = D[i, i] + shifted(D[i, i], i + 2, 1)
                flow.append(along * jumps[i] + across + shifted(across, i + 2, 1))
            return divergence(tuple(flow)) / 2

        def times_matrix(x: Array) -> Array:
            """(I + L·s·L) x. As a loop, lest XLA work the inner Lx out anew for each neighbour."""
            return x + lax.fori_loop(0, 2, lambda i, x: bend(x) * jnp.where(i, 1, stiffness), x)

        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, residual, direction, size = state
            image = times_matrix(direction)
            length = size / nonzero(jnp.sum(direction * image))
            residual = residual - length * image
            descent = residual / diagonal
            new = jnp.sum(residual * descent)
            return x + length * direction, residual, descent + new / nonzero(size) * direction, new

        residual = r - times_matrix(x)
        descent = residual / diagonal
        x = lax.fori_loop(0, STEPS, step, (x, residual, descent, jnp.sum(residual * descent)))[0]
        return x, x


def _diffusion_tensor(x: Array) -> tuple[dict[tuple[int, int], Array], Array]:
    """D, by its two indices; and tr J."""
    axes, slopes = range(x.ndim - 2), _centred(gradient(x))
    pairs = list(itertools.combinations_with_replacement(axes, 2))
    outer = jnp.concatenate([mean_of_planes(slopes[i] * slopes[j]) for i, j in pairs], 1)
    J = dict(zip(pairs, blur(outer, WINDOW).swapaxes(0, 1)[:, None], strict=True))
    trace = jnp.asarray(sum(J[i, i] for i in axes)) + FLAT**2
    every = itertools.product(axes, axes)
    return {
        (i, j): (i == j) - ANISOTROPY * J[min(i, j), max(i, j)] / trace for i, j in every
    }, trace


def _centred(jumps: tuple[Array, ...]) -> list[Array]:
    return [(jump + shifted(jump, axis, -1)) / 2 for axis, jump in enumerate(jumps, 2)]
