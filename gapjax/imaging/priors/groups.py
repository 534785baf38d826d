"""Pictures repeat themselves: similar patches share one Gaussian, with a C of their own."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gapjax.core.numerics import adjoint, epsilon, matmul, namespace, total
from gapjax.core.structs import pytree, static
from gapjax.imaging.grids import block_cosines, decorrelated, resampled, shifted, spread_offsets
from gapjax.imaging.view import kernel

LEAST_SIDE = 24
"""Ours. Of a picture that has several times the patches that one group takes."""

TILE = 4
"""Ours. The groups along each side of a tile. They share their candidates, so that one product
gives all the distances; and only one tile's patches are ever held in memory."""

POOLS = 128
"""Ours. The candidates are dealt into this many pools, and only the best of each is ranked. That
finds most of the nearest, in a third of the time."""

JITTER = 100
"""Fixed. In rounding units of a group's power: the least noise, at which its Cholesky factor is
real."""


def has_room_for_groups(grid: tuple[int, ...]) -> bool:
    """Whether this is a picture with several times the patches that one group takes."""
    return len(grid) == 2 and min(grid) >= LEAST_SIDE


class State(NamedTuple):
    pilot: Array  # the last estimate of x
    calls: Array


@pytree
class Groups:
    """Non-local Bayes (Lebrun, Buades and Morel 2013).

    A patch and those most like it in the pilot form a group. With their k patches of the pilot
    in the rows of P, less their mean, the group has the covariance C = PᵀP/k. Each of its patches
    r, with noise of covariance N and the group's mean m, becomes

        x = m + C (C + N)⁻¹ (r − m) = m + Pᵀ (P N⁻¹ Pᵀ + k·I)⁻¹ P N⁻¹ (r − m)

    and x is a weighted mean of all such patches. The channels share their groups, and each has a
    C of its own, which spans the real and the imaginary part.
    """

    spectrum: Array | None = None  # of coloured noise, over σ²: (channels, *block)
    side: int = static(default=8)  # of a patch
    members: int = static(default=32)  # of a group; more gain little in ADMM, and take longer
    reach: int = static(default=10)  # how far past its tile a group looks for them, in pixels
    stride: int = static(default=8)  # between the patches that lead a group; calls shift them
    # The pilot is the last answer moved this far towards r. Without that, ADMM could not bring back
    # a detail that the pilot has lost.
    freshness: float = static(default=0.5)
    caution: float = static(default=2.6)  # σ² is taken this many times, for the noise in the pilot

    def start(self, x: Array) -> State:
        return State(x, namespace(x).zeros((), np.int32))

    @kernel
    def denoise(self, state: State, variance: Array, r: Array) -> tuple[Array, State]:
        grid, span = r.shape[2:], TILE * self.stride
        pilot = decorrelated(state.pilot + self.freshness * (r - state.pilot))
        r = decorrelated(r)
        counts = [-(-(n - self.side + 2 * self.stride - 1) // span) for n in grid]
        offsets = jnp.stack(spread_offsets(state.calls, (self.stride, self.stride)))
        window = tuple(min(span - self.stride + 2 * self.reach + self.side, n) for n in grid)
        in_tile = self.stride * np.indices((TILE, TILE), np.int32).reshape(2, -1).T
        last_window, last_patch = (
            np.subtract(grid, n, dtype=np.int32) for n in (window, self.side)
        )

        def add_tile(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            first = span * jnp.stack(jnp.divmod(index.astype(np.int32), counts[1])) - offsets
            corner = jnp.clip(first - self.reach, 0, last_window)
            leaders = jnp.clip(first[None] + in_tile, 0, last_patch[None])
            seen = lax.dynamic_slice(pilot, [*0 * corner, *corner], pilot.shape[:2] + window)
            members = (
                _most_alike(seen, leaders - corner[None], self.side, self.members)
                + corner[None, None]
            )
            R, P = (_patches(picture, members, self.side) for picture in (r, pilot))
            x, weights = self._posterior(R, P, variance)
            at_corners = sums[1].at[0, :, members[..., 0], members[..., 1]].add(weights[:, None])
            return _added(sums[0], members, x * weights[..., None, None], self.side), at_corners

        zeros = jnp.zeros_like(r), jnp.zeros_like(r[:1])
        patches, weights = lax.fori_loop(0, counts[0] * counts[1], add_tile, zeros)
        for axis in (2, 3):  # from each patch's corner to all its pixels
            weights = sum((shifted(weights, axis, -step) for step in range(1, self.side)), weights)
        x = decorrelated(patches / weights, undo=True)
        return x, State(x, state.calls + 1)

    def _posterior(self, R: Array, P: Array, variance: Array) -> tuple[Array, Array]:
        """For groups of shape (groups, channels, members, pixels): x, and each group's weight."""
        mean, identity = _mean(R), np.eye(self.members, dtype=R.dtype)[None, None]
        P = P - _mean(P)
        weighted = self._over_spectrum(P)
        gram = matmul(weighted, adjoint(P))
        power = total(jnp.diagonal(gram, axis1=2, axis2=3))[..., None, None]
        noise = self.caution * self.members * variance + JITTER * epsilon(R) * power
        T = _inverse_root(gram / noise + identity)
        freedom = self.members - total((T * T).reshape(*T.shape[:2], -1))
        coefficients = matmul(matmul(matmul(R - mean, adjoint(weighted)), adjoint(T)), T) / noise
        x = mean + matmul(coefficients, P)
        return x, 1 / (1 + freedom)  # a simpler group is trusted more

    def _over_spectrum(self, P: Array) -> Array:
        """P N⁻¹ σ², for an N that the DCT makes diagonal."""
        if self.spectrum is None:
            return P
        atoms = block_cosines((self.side, self.side)).astype(P.dtype)
        spectrum = resampled(self.spectrum, (self.side, self.side)).reshape(P.shape[1], 1, -1)
        precision = matmul(atoms.T / spectrum, atoms)
        return matmul(P.reshape(*P.shape[:2], -1, self.side**2), precision).reshape(P.shape)


def _inverse_root(M: Array) -> Array:
    """T with TᵀT = M⁻¹. LAPACK stores by columns, so the transposes spare it two copies."""
    root = lax.linalg.cholesky(adjoint(M), symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(M.shape[-1], dtype=M.dtype), M.shape)
    return adjoint(lax.linalg.triangular_solve(root, identity, lower=True, transpose_a=True))


def _mean(group: Array) -> Array:
    """Over the members, as a product, which XLA does several times quicker than a sum."""
    members = group.shape[2]
    return matmul(np.full((*group.shape[:2], 1, members), 1 / members, group.dtype), group)


def _most_alike(window: Array, leaders: Array, side: int, members: int) -> Array:
    """For each leader, its own corner and those of the patches that are most like it.

    In the flattened window, pixel (i, j) of every patch is one slice. A patch that would run over
    an edge is in those slices too, and is ruled out afterwards.
    """
    height, width = window.shape[2:]
    places = np.arange(-(-(height - side + 1) * width // POOLS) * POOLS, dtype=np.int32)
    is_inside = (places // width <= height - side) & (places % width <= width - side)
    window = window - window.mean((2, 3), keepdims=True)  # or float32 would lose small distances
    flat = jnp.pad(window.reshape(-1, height * width), [(0, 0), (0, POOLS + side)])
    starts = (width * np.arange(side)[:, None] + np.arange(side)).ravel()
    patches = jnp.concatenate([flat[:, start : start + len(places)] for start in starts])
    own = leaders[:, 0] * width + leaders[:, 1]

    squares: Any = sum(flat**2)
    squares = sum(squares[j : j + len(squares) - side] for j in range(side))
    squares = sum(squares[i * width : i * width + len(places)] for i in range(side))
    closeness = 2 * matmul(patches[:, own].T, patches) - jnp.where(is_inside, squares, np.inf)[None]
    closeness = jnp.where(own[:, None] == places[None], np.inf, closeness)
    return jnp.stack(jnp.divmod(_nearly_largest(closeness, members), width), -1)


def _nearly_largest(values: Array, count: int) -> Array:
    """The places of so many large values in each row: the largest of the best in each pool."""
    rounds = values.reshape(len(values), -1, POOLS).swapaxes(0, 1)
    best, won_in = rounds[0], jnp.zeros(rounds.shape[1:], np.int32)
    for index, rival in enumerate(rounds):
        best, won_in = jnp.maximum(best, rival), jnp.where(rival > best, index, won_in)
    pools = lax.top_k(best, count)[1]
    return jnp.take_along_axis(won_in, pools, 1) * POOLS + pools


def _patches(x: Array, corners: Array, side: int) -> Array:
    """At corners of shape (groups, members, 2): (groups, channels, members, parts·pixels)."""
    numbers = lax.GatherDimensionNumbers((2, 3, 4, 5), (), (2, 3))
    found = lax.gather(x, corners, numbers, (*x.shape[:2], side, side), mode="clip")
    return jnp.moveaxis(found, 3, 1).reshape(len(corners), x.shape[1], corners.shape[1], -1)


def _added(x: Array, corners: Array, patches: Array, side: int) -> Array:
    """x plus the adjoint of `_patches`."""
    patches = jnp.moveaxis(patches.reshape(*patches.shape[:3], -1, side, side), 1, 3)
    numbers = lax.ScatterDimensionNumbers((2, 3, 4, 5), (), (2, 3))
    return lax.scatter_add(x, corners, patches, numbers, mode="promise_in_bounds")
