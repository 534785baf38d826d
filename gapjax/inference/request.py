"""What the caller gave, and the working problem that is made from it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.numerics import namespace
from gapjax.core.structs import pytree, static
from gapjax.noise._model import NoiseModel
from gapjax.operators._base import Matrix, Operator
from gapjax.operators._matrix import ScaledColumns
from gapjax.problem.covariance import Correlation, is_valid
from gapjax.problem.refit import ROUNDING
from gapjax.problem.scaling import with_measurements
from gapjax.problem.spectrum import Spectrum, factorise
from gapjax.problem.systematic import variance_along_atoms
from gapjax.problem.working import Problem
from gapjax.whitening.background import Background
from gapjax.whitening.transform import whitening

LOUDEST = 1e4
"""A given noise_std is capped at this many times the size of y, so that its square stays finite."""


class Originals(NamedTuple):
    """Arguments as the caller gave them, with all their digits."""

    A: Any
    y: Any
    background: Any


@pytree
class Request:
    """The arguments of `solve`: checked, and still in the caller's units.

    At most one of `prior`, `labels`, `block_size` and `correlation` is set.
    """

    A: Operator
    y: Array  # (M,), or (B, M) for signals that share a support
    weights: Array | None = None
    noise_std: Array | None = None
    noise: NoiseModel | None = None
    background: Background | None = None

    positive: bool = static(default=False)
    real: bool = static(default=False)  # A or y is complex, but x is to be real
    prior: Array | None = None  # the probability that each atom is present
    values: Array | None = None  # all that an entry of x may be
    labels: Array | None = None  # of the groups, from 0 to groups − 1
    groups: int = static(default=1)
    block_size: int = static(default=0)
    blocks: Array | None = None  # the diagonal blocks of C, (1 or all, L, L); None: learn them
    correlation: Correlation | None = None  # a C with no such blocks

    sparse: bool = static(default=False)
    escalate: bool = static(default=True)
    rounding: float = static(default=0.0)  # of the data; NumPy computes with more digits
    dtype: Any = static(default=None)  # the real dtype that the solution must fit in
    least_norms: Array | None = None  # a dense column shorter than this is not stretched to 1
    originals: Any = None  # `Originals`, until `solvers.ways` has used them

    # Only after `whitened.whitened`, which takes the background and the noise model out.
    absorbed: Array | None = None  # as in `Problem`
    noise_floor: Array | None = None  # the least that a learned noise_std may be

    def replace(self, **changes: Any) -> "Request":
        return dataclasses.replace(self, **changes)

    @property
    def is_rounded(self) -> bool:
        """Whether its solution needs the last step of `rounding.py`."""
        return self.sparse or self.values is not None


def working_problem(request: Request) -> Problem:
    """The request with white noise and in working units. A dense A is read in place."""
    xp, given = namespace(request.y), request.noise_std
    A, y, kept, absorbed = _weighted(request)
    y = xp.where(_options_are_valid(request), y, np.nan)
    problem = with_measurements(*_unit_columns(request, A), y, dtype=request.dtype)
    least_noise = problem.real((2 * request.rounding) ** 2)
    if (floor := request.noise_floor if given is None else given) is not None:
        least_noise = xp.maximum(xp.minimum(floor / problem.y_scale, LOUDEST) ** 2, least_noise)
    return problem.replace(
        kept=kept,
        absorbed=absorbed,
        least_noise=least_noise,
        learns_noise=given is None,
        may_be_exact=least_noise <= (ROUNDING * request.rounding) ** 2,
        rounding=request.rounding,
        positive=request.positive and request.values is None,
        prior=None if request.prior is None else xp.clip(xp.nan_to_num(request.prior), 0, 1),
        values=request.values,
        labels=request.labels,
        groups=request.groups,
        block_size=request.block_size,
        blocks=request.blocks,
        correlation=request.correlation,
    )


def factorised(request: Request, problem: Problem, spectrum: Spectrum | None = None) -> Problem:
    """The request's working `problem` with the entries of A and their spectrum, if not given.

    An operator's working units change, since its columns can now be measured one by one.
    """
    if not isinstance(request.A, Matrix):
        entries = request.A._dense(request.y.dtype, problem.xp)
        problem = working_problem(request.replace(A=Matrix(entries)))
    assert isinstance(problem.A, ScaledColumns)
    entries = problem.A.inner.entries * problem.A.gains
    if spectrum is None:
        spectrum = factorise(entries, problem.count, problem.rounding)
    rotated, in_range = spectrum.rotate(problem.y, problem.count)
    if not problem.learns_noise:
        w = variance_along_atoms(entries, problem.y, spectrum, problem.count, problem.least_noise)
        problem = problem.replace(least_noise=w)
    return problem.replace(
        A=Matrix(entries),
        spectrum=spectrum,
        rotated=rotated,
        may_be_exact=problem.may_be_exact & in_range,
    )


def _weighted(request: Request) -> tuple[Operator, Array, Array | None, Array | None]:
    """A and y with their weights applied, `kept` and `absorbed`. NumPy can drop rows outright."""
    xp, A, y, weights = namespace(request.y), request.A, request.y, request.weights
    if weights is None:
        return A, y, None, request.absorbed
    W, kept = whitening(weights), weights != 0
    A, y = W.operator(A), xp.where(kept.any(), W.apply(y), np.nan)
    if xp is np and isinstance(A, Matrix) and kept.any():
        absorbed = None if request.absorbed is None else request.absorbed[:, kept]
        return Matrix(A.entries[kept]), y[..., kept], None, absorbed
    return A, y, kept, request.absorbed


def _unit_columns(request: Request, A: Operator) -> tuple[Operator, Array]:
    """The whitened A in working units, and what each column was divided by."""
    xp, dtype = namespace(request.y), request.y.dtype
    if not isinstance(A, Matrix):
        return A._unit_columns(dtype, xp)
    norms = A._column_norms(dtype, xp)
    if request.least_norms is not None:
        norms = xp.maximum(norms, request.least_norms)
    return ScaledColumns(Matrix(A._dense(dtype, xp)), 1 / norms), norms


def _options_are_valid(request: Request) -> Any:
    """The checks that could not raise, because the values were traced."""
    xp = namespace(request.y)
    valid: Any = np.True_
    if request.noise_std is not None:
        valid &= xp.isfinite(request.noise_std) & (request.noise_std >= 0)
    if request.prior is not None:
        valid &= ((request.prior >= 0) & (request.prior <= 1)).all()
    if request.values is not None:
        values = request.values
        valid &= xp.isfinite(values).all() & ((values[:, None] == values).sum() == values.size)
        valid &= (values.real >= 0).all() | (not request.positive)
        valid &= (values == 0).any() | (request.prior is None)
    if xp is not np and request.blocks is not None:
        valid &= is_valid(request.blocks)
    if xp is not np and request.correlation is not None:
        valid &= is_valid(request.correlation.to_dense())
    return valid
