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

DOUBT = 0.1
"""The share of the atoms that a `prior` is at first taken to miss, so that 0 and 1 bar nothing."""

VOTERS, VOTE = 4, 5
"""So many of an atom's most correlated atoms vote on its rate, each as this many atoms at most."""


class Pool(NamedTuple):
    """Maps along the last axis, between the atoms and `count` pools."""

    count: int  # type: ignore[assignment]
    collect: Callable[[Array], Array]  # sums
    expand: Callable[[Array], Array] = lambda values: values
    is_soft: bool = False  # an atom is in one pool or another, with some probability

    def counts(self, posterior: Array, prior: Array) -> Array:
        """How many atoms of each pool are in each state, for EM. `prior` is each pool's shares."""
        if not self.is_soft:
            return self.collect(posterior)
        return prior * self.collect(posterior / self.expand(prior))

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
    pool = kinds(problem)
    if pool.count == 1 or pool.is_soft:
        return pool
    return pool._replace(collect=lambda v: pool.collect(v) + weights * v.mean(-1, keepdims=True))


def kinds(problem: Problem) -> Pool:
    """The groups; or under a `prior`, the atoms that it expects and those that it does not.

    An atom is in the first pool with its prior probability. If those are right, the pools learn
    rates of 1 and 0; if they are worthless, both learn the same.
    """
    if problem.prior is None:
        return groups(problem)
    members = problem.real(problem.xp.stack([problem.prior, 1 - problem.prior]))
    return Pool(2, lambda v: matmul(v, members.T), lambda v: matmul(v, members), is_soft=True)


def prior_odds(problem: Problem) -> Array:
    """The log odds of each atom under a `prior`, for the engines that cannot learn its worth."""
    assert problem.prior is not None
    xp, size = problem.xp, problem.prior.size
    usual = xp.clip(problem.prior.mean(), 1 / (size + 1), 1 / 2)
    chances = problem.real((1 - DOUBT) * problem.prior + DOUBT * usual)
    return xp.log(chances) - xp.log1p(-chances)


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
