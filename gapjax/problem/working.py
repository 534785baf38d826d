"""The working problem: what every solver's loop sees."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from gapjax.core.numerics import adjoint, matmul, namespace, real_dtype
from gapjax.core.structs import pytree, static
from gapjax.operators._base import Operator
from gapjax.problem.covariance import Correlation
from gapjax.problem.spectrum import Rotated, Spectrum


@pytree
class Problem:
    """y = Ax + noise in working units: columns of norm 1, and entries of y of mean square 1.

    Invalid data has y = 0, so that loops end at once. The paper's solvers and the baselines use
    the first five fields; `inference.request.working_problem` fills in the others.
    """

    A: Operator
    y: Array  # (M,), or (B, M) for signals that share a support
    column_norms: Array  # the caller's A is this A times diag(column_norms)
    y_scale: Array  # the caller's y is this y times y_scale
    valid: Array  # the caller's A and y are finite, and of a size that the dtype can work with

    kept: Array | None = None  # the rows whose weight is not 0, if any may be
    absorbed: Array | None = None  # orthonormal or zero rows: what a background took out of y
    least_noise: Any = 0.0  # the noise variance if it is given, or else what rounding leaves
    learns_noise: bool = static(default=True)
    may_be_exact: Any = np.True_  # neither noise_std nor the range of A rules out a noiseless y
    rounding: float = static(default=0.0)  # the rounding unit of the caller's data

    # What is known of x, as in `inference.request.Request`.
    positive: bool = static(default=False)
    prior: Array | None = None
    values: Array | None = None  # in the caller's units
    labels: Array | None = None
    groups: int = static(default=1)
    block_size: int = static(default=0)
    blocks: Array | None = None
    correlation: Correlation | None = None

    # Only where A has been factorised.
    spectrum: Spectrum | None = None
    rotated: Rotated | None = None

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    @property
    def xp(self) -> Any:
        """`numpy` or `jax.numpy`, whichever the problem is solved with."""
        return namespace(self.y)

    @property
    def count(self) -> Any:
        """How many measurements each signal has."""
        rows = self.A.shape[0] if self.kept is None else self.real(self.kept.sum())
        return rows if self.absorbed is None else self.real(rows - self.absorbed.any(1).sum())

    @property
    def signals(self) -> int:
        """How many signals share the support."""
        return self.y.size // self.A.shape[0]

    @property
    def units(self) -> Array:
        """The caller's x is the working x times this."""
        return self.y_scale / self.column_norms

    def real(self, value: Any) -> Any:
        """`value` as a real array in the namespace and precision of the solve."""
        return self.xp.asarray(value, real_dtype(self.y))[()]

    def zeros(self) -> Array:
        """x = 0."""
        return self.xp.zeros((*self.y.shape[:-1], self.A.shape[1]), self.y.dtype)

    def measured(self, v: Array) -> Array:
        """v without the directions in which y has neither signal nor noise."""
        v = v if self.kept is None else v * self.kept
        if self.absorbed is None:
            return v
        return v - matmul(matmul(v, adjoint(self.absorbed)), self.absorbed)

    def residual(self, x: Array) -> Array:
        """y − Ax."""
        return self.y - self.A._apply(x)
