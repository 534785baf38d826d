"""What A is like: its singular value decomposition, and how much its columns overlap."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.linalg import cholesky, invert_lower
from gapjax.core.loops import repeat, when
from gapjax.core.numerics import (
    abs2,
    adjoint,
    constant,
    energy,
    epsilon,
    matmul,
    namespace,
    nonzero,
)
from gapjax.operators._base import Matrix, Operator

RANK_TOLERANCE = 100
"""A singular value below this many rounding units of the largest counts as zero."""

NEAR_COPY = 0.85
"""The squared cosine above which two columns are near copies; message passing then diverges."""

EVEN = 0.2
"""Columns count as alike in length if their standard deviation is below this share of the mean."""

SAMPLED_COLUMNS = 64
"""Overlaps are measured for about this many columns, which costs as much as 64 products."""


class Rotated(NamedTuple):
    """y = Ax seen along A's left singular vectors: z = rows·x, with z = Uᴴy and rows = UᴴA."""

    rows: Operator  # orthogonal
    powers: Array  # their squared norms: one for each, or one for all
    z: Array
    leftover: Any  # the energy of y in the directions that a tall A leaves over
    spare: Any  # how many of those each signal has, less the rows that measure nothing


class Spectrum(NamedTuple):
    """A = basis · rows, where the basis is orthonormal and the rows are orthogonal."""

    basis: Array  # U, (M, min(M, N))
    rows: Array  # UᴴA
    powers: Array  # Λ, the rows' squared norms
    floor: Array  # a power below this is lost in the rounding of A
    rank: Array
    is_generic: Array  # the columns look as alike and as unrelated as a random matrix's
    is_coherent: Array  # a typical column has a near copy

    def rotate(self, y: Array, count: Any) -> tuple[Rotated, Array]:
        """The rotated system, and whether some x of ordinary size gives y.

        Where both A and y are null, as after centring, no noise was measured, so those directions
        are not counted as measurements.
        """
        xp, basis, size = namespace(y), Matrix(self.basis), energy(y)
        z, is_tall = basis._apply_adjoint(y), len(self.basis) > len(self.rows)
        leftover = energy(y - basis._apply(z)) if is_tall else 0 * self.floor
        out_of_range = leftover + energy(z * (self.powers <= self.floor))
        # The margins put "null" at 18 rounding units of y, and "in range" at 4 times A's floor.
        is_null = out_of_range <= self.floor / nonzero(self.powers.max()) / 30 * size
        spare = xp.where(is_null, self.rank, count) - len(self.rows)
        system = Rotated(Matrix(self.rows), self.powers, z, leftover, spare.astype(leftover.dtype))
        return system, out_of_range <= 16 * self.floor * size


def factorise(A: Array, count: Any, rounding: float) -> Spectrum:
    """The spectrum of a matrix with unit columns and `count` rows that are not null.

    No derivative passes through it.
    """
    xp, (height, width) = namespace(A), A.shape
    A = xp.where(xp.isfinite(A), constant(A), 0)

    def singular_vectors() -> Array:
        return xp.linalg.svd(_square_root(A) if height < width else A, full_matrices=False)[0]

    if height > width:
        basis = singular_vectors()
    else:
        # AAᴴ is four times quicker to factorise, but squares the condition number. It serves if
        # its smallest eigenvalue keeps three digits.
        values, basis = xp.linalg.eigh(matmul(A, adjoint(A)))
        basis = when(~(values[0] > 1e3 * epsilon(A) * values[-1]), singular_vectors, basis)
    rows = matmul(adjoint(basis), A)
    powers = abs2(rows).sum(1)
    floor = (RANK_TOLERANCE * rounding) ** 2 * powers.max()
    leverage = matmul((powers > floor) / nonzero(powers), abs2(rows))
    closest = closest_overlaps(A, xp.arange(0, width, -(-width // SAMPLED_COLUMNS)))
    is_generic = (
        is_even(leverage, count)
        & (closest <= chance_overlap(closest.size * width, count, xp)).all()
    )
    is_coherent = (closest > NEAR_COPY).mean() > 1 / 2
    return Spectrum(basis, rows, powers, floor, (powers > floor).sum(), is_generic, is_coherent)


def _square_root(A: Array) -> Array:
    """L with LLᴴ = AAᴴ, to the digits of A and from products alone, so a sharded A stays so.

    Each round of shifted Cholesky QR (Fukaya and others 2020) takes a few decades off the condition
    number of what is left.
    """
    xp = namespace(A)
    eye = xp.eye(len(A), dtype=A.dtype)

    def peel(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, rest = state
        gram = matmul(rest, adjoint(rest))
        factor = cholesky(gram + 16 * epsilon(A) * nonzero(abs(gram).sum(1).max()) * eye)
        return matmul(left, factor), matmul(invert_lower(factor), rest)

    left, rest = repeat(2, peel, (eye, A))
    values, vectors = xp.linalg.eigh(matmul(rest, adjoint(rest)))
    return matmul(left, vectors * abs(values) ** 0.5)


def is_even(lengths: Array, dimensions: Any) -> Array:
    """Whether columns with these squared lengths are equally long, but for chance and `EVEN`."""
    return lengths.var() < (EVEN**2 + 2 / dimensions) * lengths.mean() ** 2


def closest_overlaps(A: Array, sample: Array) -> Array:
    """For each column in `sample`, its largest squared cosine with another."""
    others = sample[:, None] != namespace(A).arange(A.shape[1])
    return (abs2(matmul(adjoint(A[:, sample]), A)) * others).max(1)


def sample_atoms(columns: int) -> np.ndarray:
    """Four atoms, as a column. They lie at uneven places, so that no period hides from them all."""
    return (np.array([[0.13], [0.37], [0.59], [0.83]]) * columns).astype(np.int32)


def sample_overlaps(A: Operator, like: Array) -> tuple[Array, Array]:
    """The `sample_atoms`, and the size of their rows of AᴴA."""
    columns = A.shape[1]
    sample = sample_atoms(columns)
    own = (namespace(like).arange(columns) == sample).astype(like.dtype)
    return sample, abs(A._apply_adjoint(A._apply(own)))  # type: ignore[return-value]


def chance_overlap(pairs: int, dimensions: Any, xp: Any) -> Array:
    """The largest squared cosine that chance gives so many pairs of columns. Twins have more.

    The largest of n is about 2·log(n)/dimensions, and 16 more is very rare. Below 0.04 an overlap
    does no harm, and above 0.6 it does whatever its cause.
    """
    return xp.clip((2 * math.log(max(pairs, 1)) + 16) / dimensions, 0.04, 0.6)
