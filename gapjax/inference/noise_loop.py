"""Solving under a likelihood that is not Gaussian: outliers, clipping, rounding or signs.

This is expectation propagation between the likelihood and the Gaussian solver (Meng, Wu and Zhu
2018). Let z be a reading without its noise. A site stands in for the reading's likelihood: a
pseudo-measurement ỹ of z with precision λ. Each round has three steps.

1. Solve the weighted Gaussian problem that the sites make (`site_fit.py`).
2. Take each reading's own site out of that posterior, which leaves its cavity, z ~ N(p, τ).
3. Match moments with the true likelihood. If g and −c are the first two derivatives in p of
   log p(y | p, τ), the next site is ỹ = p + g/c with λ = c/(1 − τc). Both are in `sites.py`.

The rounds end when Ax stands still.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import constant, is_traced, namespace, nonzero, norm
from gapjax.core.solution import Solution, Status, as_stored, updated
from gapjax.inference.request import Request
from gapjax.inference.site_fit import (
    SiteFit,
    SiteSolver,
    first_whitening,
    next_whitening,
    site_solver,
)
from gapjax.inference.sites import Sites, cavity_of, first_sites, likelihood_of, sites_from
from gapjax.inference.stage import Plan
from gapjax.operators._compiled import jit_unless_numpy
from gapjax.problem.refit import is_sparse_enough
from gapjax.whitening.transform import Whitening

MOST_ROUNDS = 16
"""Each is a whole solve. The tolerance has reached its ceiling well before this."""

FIRST_TOLERANCE, LAST_TOLERANCE = 0.0005, 0.5
"""How far Ax may move in a round, as a share of its posterior variance. The tolerance doubles in
each round from the first to the last, as a sampler's answers never stand still."""

UNDAMPED_IF_COHERENT, UNDAMPED_IF_RANDOM = 3, 7
"""After this many rounds, the sites of rounded readings and of signs move only halfway. Undamped,
they swing for ever on a coherent A; where A looks random, damping only slows them."""

ROUNDING = 64
"""In rounding units. A smaller difference is what the arithmetic left."""

COLLAPSE = 2
"""A round has lost x if its noise rose by this factor, to within this factor of the readings."""

COARSE_MISFIT = 2
"""The sites of rounded readings and of signs have heavier tails than `fit_check` allows for. Their
fit is fair if its residual is within this factor of their noise, and this factor below their size.
"""


class State(NamedTuple):
    fit: Any  # the last `SiteFit`
    least_weights: Array  # of the sites; 0 until a round has collapsed
    movement: Array  # of Ax in the last round, as a share of its posterior variance
    rounds: Any
    iterations: Any


class ExpectationPropagation(NamedTuple):
    """The rounds, as a `loops.Engine`."""

    solver: SiteSolver
    first: tuple[Sites, Whitening | None]

    def init(self) -> State:
        """There is no fit yet. A compiled loop needs zeros in its place."""
        zero, no_weights = np.int32(0), namespace(self.first[0].y).zeros_like(self.first[0].weights)
        fit = loops.zeros_like(lambda: self.solver.solve(*self.first)) if is_traced(self) else None
        return State(fit, no_weights, np.inf + no_weights[0], zero, zero)

    def step(self, state: State) -> State:
        if state.fit is None:
            return _counted(state, self.solver.solve(*self.first))
        is_first = state.rounds == 0
        fit = self.solver.solve(*loops.select(is_first, self.first, self._next_sites(state)))
        following = _counted(state, fit)
        return loops.select(is_first, following, self._judged(following, state.fit))

    def done(self, state: State) -> Array:
        xp = namespace(state.movement, state.rounds)
        tolerance = xp.minimum(FIRST_TOLERANCE * 2.0**state.rounds, LAST_TOLERANCE)
        return ~(state.movement > tolerance) | (state.rounds >= MOST_ROUNDS)

    def _next_sites(self, state: State) -> tuple[Sites, Whitening | None]:
        """Steps 2 and 3."""
        request, last = self.solver.request, state.fit
        cavity = cavity_of(request, last.sites, last.whitening, last.solution)
        matched = sites_from(request, cavity, last.solution.x)
        has_collapsed = loops.decided(state.least_weights.any())
        sites = loops.when(has_collapsed, lambda: self._imputed(matched, state), matched)
        if likelihood_of(request).is_coarse:
            sites = self._damped(sites, state)
        return sites, next_whitening(request, sites, last)

    def _damped(self, sites: Sites, state: State) -> Sites:
        spectrum = self.solver.spectrum
        looks_random = np.False_ if spectrum is None else spectrum.is_generic
        undamped = loops.select(looks_random, UNDAMPED_IF_RANDOM, UNDAMPED_IF_COHERENT)
        halfway = jax.tree.map(lambda new, old: (new + old) / 2, sites, state.fit.sites)
        return loops.select(state.rounds > undamped, halfway, sites)

    def _judged(self, state: State, last: SiteFit) -> State:
        """The state with its movement; or, if the round collapsed, back at the last fit.

        Each solve starts afresh, so it may lose x without the readings that the new sites drop.
        Those readings then keep their last weights, and `_imputed` gives them harmless values.
        The first sites are only a guess, so there is no going back to them.
        """
        request, (sites, _, _, found) = self.solver.request, state.fit
        moved = state._replace(movement=_movement(request, sites, found, last.solution))
        undone = state._replace(fit=last, least_weights=last.sites.weights)
        has_collapsed = _has_collapsed(sites, found, last.solution) & (state.rounds > 2)
        return loops.select(loops.decided(has_collapsed), undone, moved)

    def _imputed(self, sites: Sites, state: State) -> Sites:
        """With the readings that must stay set to what the other readings predict of them."""
        xp, is_trusted = namespace(sites.y), sites.weights > state.least_weights / 2
        y = xp.where(is_trusted, sites.y, self.solver.predicted(sites, state.fit.solution))
        return sites._replace(y=y, weights=xp.maximum(sites.weights, state.least_weights))


def solve_with_likelihood(plan: Plan, request: Request) -> Solution:
    """The solution under the request's noise model."""
    fixed = jax.tree.map(constant, request)
    solver, sites = site_solver(plan, fixed), first_sites(fixed)
    last = loops.run_lazily(ExpectationPropagation(solver, (sites, first_whitening(fixed, sites))))
    is_final = not (is_traced(request) or request.is_rounded)
    found = last.fit.solution if is_final else solver.differentiable(request, last.fit)
    return _concluded(request, last.fit.sites, found, last.rounds, last.iterations)


def _counted(state: State, fit: SiteFit) -> State:
    iterations = state.iterations + fit.solution.iterations
    return state._replace(fit=fit, rounds=state.rounds + 1, iterations=iterations)


@jit_unless_numpy
def _movement(request: Request, sites: Sites, found: Solution, last: Solution) -> Array:
    """How far the fit has moved, as a share of its posterior variance.

    Coherent atoms wander from fit to fit, so it is Ax that must stand still, and not x. Each value
    that is fitted adds about one noise variance to that of Ax.
    """
    gains = sites.weights**0.5
    scale = 1 if likelihood_of(request).has_scale else norm(found.x) / nonzero(norm(last.x))
    moved = request.A._apply(found.x - last.x * scale) + found.background - last.background * scale
    values = (found.detector.sum() + 1) * (moved.size // gains.size)
    rounding = ROUNDING * request.rounding * norm(sites.y * gains)
    deviation = as_stored(found).noise_std * values**0.5 + rounding
    return (norm(moved * gains) / nonzero(deviation)) ** 2


@jit_unless_numpy
def _has_collapsed(sites: Sites, found: Solution, last: Solution) -> Array:
    """Whether the fit has given up x, and now takes most of the readings for noise."""
    noise = as_stored(found).noise_std
    signal = norm((sites.y - found.background) * sites.weights**0.5) / sites.y.size**0.5
    return (noise > COLLAPSE * as_stored(last).noise_std) & (COLLAPSE * noise > signal)


@jit_unless_numpy
def _concluded(
    request: Request, sites: Sites, found: Solution, rounds: Any, iterations: Any
) -> Solution:
    """The fit to the last sites, as an answer to the readings themselves."""
    y, model, stored = request.y, likelihood_of(request), as_stored(found)
    xp, real, gains = namespace(y), y.real.dtype, _gains(request)
    size = xp.ones((), real) if model.has_scale else nonzero(norm(found.x, -1))[..., None]
    x, background = found.x / size, found.background / size + xp.zeros_like(y)
    residual = norm((y - model.read(request.A._apply(x) + background)) * gains).astype(real)
    noise_std = request.noise_std
    if noise_std is None:
        noise_std = xp.where(found.verified, 0, sites.ordinary_std * gains.max() / size.mean())
    return updated(
        found,
        x=x,
        background=background,
        std=xp.where(stored.std < 0, stored.std, stored.std / size),
        status=_status(request, sites, found, rounds),
        verified=_is_verified(request, sites, found, residual),
        iterations=xp.asarray(iterations, np.int32),
        residual_norm=residual,
        noise_std=xp.where(stored.noise_std < 0, stored.noise_std, noise_std).astype(real),
    )


def _gains(request: Request) -> Array:
    """The roots of the caller's weights, with a finite derivative where a weight is 0."""
    y, weights = request.y, request.weights
    if weights is None:
        return namespace(y).ones(y.shape[-1], y.real.dtype)
    return nonzero(weights) ** 0.5 * (weights > 0)


def _is_verified(request: Request, sites: Sites, found: Solution, residual: Array) -> Array:
    """x must reproduce every reading. Only those that were fitted as they stand can pin it down."""
    y, close = request.y, ROUNDING * request.rounding
    is_unchanged = abs(sites.y - y) <= close * abs(y).max()
    exact = (sites.weights > 0) & is_unchanged.reshape(-1, y.shape[-1]).all(0)
    is_pinned = exact.any() & is_sparse_enough(found.x, exact.sum(), request.rounding)
    fits = residual <= close * norm(y * _gains(request))
    return found.verified & is_pinned & fits & (not likelihood_of(request).is_coarse)


def _status(request: Request, sites: Sites, found: Solution, rounds: Any) -> Array:
    """That of the last solve, allowing for `COARSE_MISFIT` and for running out of rounds."""
    xp, status = namespace(sites.y), found.status
    if likelihood_of(request).is_coarse:
        size = norm((sites.y - found.background) * sites.weights**0.5)
        noise = sites.noise_std * sites.y.size**0.5
        is_fair = found.residual_norm < xp.minimum(size / COARSE_MISFIT, COARSE_MISFIT * noise)
        is_excused = (status == Status.POOR_FIT.value) & is_fair
        status = xp.where(is_excused, Status.CONVERGED.value, status)
    ran_out = (status == Status.CONVERGED.value) & (rounds >= MOST_ROUNDS)
    return xp.where(ran_out, Status.ITERATION_LIMIT.value, status).astype(np.int32)
