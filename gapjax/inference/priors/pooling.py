"""Which atoms learn their odds together: all of them, each group, or each atom's neighbours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gapjax.core.numerics import abs2, matmul, namespace, nonzero, total
from gapjax.problem.working import Problem

FEW_GROUPS = 32
"""Up to this many groups are summed by a product, which is quicker than a scatter."""

VOTERS, VOTE = 4, 5
"""So many of an atom's most correlated atoms vote on its rate, each as this many atoms at most."""


class Pool(NamedTuple):
    """Maps along the last axis, between the atoms and `count` pools."""

    count: int  # type: ignore[assignment]
    collect: Callable[[Array], Array]  # sums
    expand: Callable[[Array], Array] = lambda values: values

    def average(self, values: Array) -> Array:
        """For each atom, the mean over its pool."""
        ones = namespace(values).ones(values.shape[-1], values.dtype)
        return self.expand(self.collect(values) / nonzero(self.collect(ones)))


def labelled(problem: Problem, labels: Any, count: int) -> Pool:
    if labels is None or count == 1:
        return Pool(1, lambda values: total(values)[..., None])
    labels = problem.xp.asarray(labels)
    if count <= FEW_GROUPS:
        members = problem.real(labels == problem.xp.arange(count)[:, None])
        return Pool(count, lambda v: matmul(v, members.T), lambda v: matmul(v, members))

    def collect(values: Any) -> Any:
        if problem.xp is np:
            return np.apply_along_axis(lambda row: np.bincount(labels, row, count), -1, values)
        return jax.ops.segment_sum(values.T, labels, count).T

    return Pool(count, collect, lambda values: values[..., labels])


def groups(problem: Problem) -> Pool:
    """The caller's groups."""
    return labelled(problem, problem.labels, problem.groups)


def tied_groups(problem: Problem, weights: int) -> Pool:
    """The groups, each with one typical atom added for each of the `weights` that it learns.

    A small group would otherwise fit its weights to the noise in its own atoms. That passes for
    evidence, and the learned noise and the error bars collapse.
    """
    pool = groups(problem)
    if pool.count == 1:
        return pool
    return pool._replace(collect=lambda v: pool.collect(v) + weights * v.mean(-1, keepdims=True))


def bands(problem: Problem) -> Pool:
    """The sets of atoms that A may measure unequally well: its own bands, or else the groups."""
    labels = problem.A.bands
    return groups(problem) if labels is None else labelled(problem, labels, int(labels.max()) + 1)


def correlated(problem: Problem) -> Pool:
    """The atoms that each atom is most correlated with vote for it."""
    assert problem.correlation is not None
    xp, C = problem.xp, problem.xp.asarray(problem.correlation._dense())
    scale = xp.sqrt(nonzero(xp.diagonal(C).real))
    alike = problem.real(abs2(C / scale[:, None] / scale) * (1 - xp.eye(len(C))))
    count = min(VOTERS, len(C))
    index = (
        (-alike).argpartition(count - 1)[:, :count] if xp is np else jax.lax.top_k(alike, count)[1]
    )
    weights = VOTE * xp.take_along_axis(alike, index, 1)
    return Pool(len(C), lambda shares: (shares[:, index] * weights).sum(-1))


def adjacent(problem: Problem) -> Pool:
    """Large wavelet coefficients cluster along edges, so the nearest 8 vote, or 4 in a signal.

    The average of the atom's group or band counts for as much as one neighbour.
    """
    xp, grid = problem.xp, problem.A._band_grid
    assert grid is not None
    wider = bands(problem) if problem.labels is None else groups(problem)
    reach = 1 if len(grid) > 1 else 2

    def collect(shares: Array) -> Array:
        near = shares.reshape(-1, *grid)
        for axis, size in enumerate(grid, 1):
            padded = xp.pad(near, [(reach * (a == axis),) * 2 for a in range(near.ndim)])
            lead = (slice(None),) * axis
            near = sum(padded[*lead, i : i + size] for i in range(2 * reach + 1))  # type: ignore[assignment]
        return xp.maximum(near.reshape(shares.shape) - shares, 0) + wider.average(shares)

    return Pool(problem.A.shape[1], collect)
