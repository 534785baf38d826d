"""The loop of vector AMP and EP: a linear step and a denoiser exchange Gaussian messages.

The linear step is given x ~ N(u, p) and y = Ax + N(0, w), and returns r = x + N(0, σ²): what y says
of each atom with its own belief left out. With K = A·diag(p)·Aᴴ + w·I and h = diag(AᴴK⁻¹A),

    r = u + AᴴK⁻¹(y − Au) / h        σ² = 1/h − p

The prior gives the posterior mean x̂ and its slope α = var(x)/σ², and r is divided out again:

    u ← (x̂ − α·r)/(1 − α)        p ← σ²·α/(1 − α)

This is expectation-consistent inference (Opper and Winther 2005). Vector AMP and EP differ in how
they apply K⁻¹, and in which atoms share one p and one σ². The prior and w are learned on the way.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from gapjax.core.loops import select
from gapjax.core.numerics import abs2, energy, half, namespace
from gapjax.inference.priors import Prior
from gapjax.noise._gaussian import Gaussian
from gapjax.problem.refit import ROUNDING

FLATTEST, STEEPEST = 1e-4, 0.95
"""Bounds on α. At 0 the linear step could never revive an atom; at 1 the message is infinite."""

SETTLED = 1e-3
"""x has settled when a step moves it by less than this share of its posterior variance."""

WARM_UP = 3
"""x moves little in the first steps, while σ² is still large. That does not count as settled."""

CIRCLING, DAMPING_DECAY, LEAST_DAMPING = 20, 0.99, 0.3
"""After this many steps without progress a run is circling its fixed point. The damping factor then
decays at this rate, to this share of itself, and the shorter steps bring the run in."""

GAP_WEIGHT = 1 / 30
"""On coherent atoms x can stand still for a step while the messages swing, so the gap between the
two steps' means counts as movement too. It closes far more slowly than x settles."""

GRACE = 8
"""A run gets this many steps without progress before it can be called hopeless."""

BLOWN_UP = 7
"""A run has diverged if log σ² is this far above its lowest: a thousandfold."""


class Message(NamedTuple):
    """From the linear step."""

    r: Array
    variance: Array  # σ²
    belief_variance: Array  # p, corrected by the size of the residual
    noise: Array  # w, after a step of learning
    misfit: Array  # log det K + eᴴK⁻¹e, for e = y − Au


class Linear(Protocol):
    def observe(self, u: Array, p: Array, w: Array, noise: Gaussian) -> Message: ...

    def pool(self, variances: Array) -> Array:
        """Averages over the atoms that share a variance."""


def correction(observed: Array, expected: Array, noise: Gaussian) -> Array:
    """The likelihood's step for p, unless the size of the residual is left to the noise."""
    return namespace(observed).where(noise.is_real, 1, (observed + 1) / (expected + 1))


class Belief(NamedTuple):
    """The unknowns of the fixed point."""

    u: Array
    p: Array
    w: Array
    parameters: Any  # the prior's


class Estimate(NamedTuple):
    x: Array
    variance: Array
    detector: Array
    log_variance: Array  # the mean of log σ²
    log_evidence: Array  # expectation propagation's estimate of log p(y)
    gap: Array  # the squared distance from x to the linear step's mean; 0 at a fixed point


class Settings(NamedTuple):
    """All are traced, so that one compiled loop serves every start."""

    damping: Any  # the share of each new message that is kept
    max_steps: Any
    tolerance: Any  # stop when a step moves x by less than this share of its posterior variance
    patience: Any = 30  # give up after this many steps without progress
    least_fall: Any = 0.02  # the drop in log σ² that counts as progress
    calm: Any = math.inf  # above this movement, a step shorter than the last costs no patience
    rival: Any = -math.inf  # a stalled run with less evidence than this is hopeless
    temperature: Any = 1.0  # the prior is told this share of σ²; only 1 gives the posterior
    # Undamped, the correction of p is quicker, but makes the fixed point depend on the damping.
    damps_correction: Any = False


class State(NamedTuple):
    belief: Belief
    estimate: Estimate
    movement: Array  # of x in the last step, as a share of its posterior variance
    lowest: Array  # log σ², when it last fell
    waited: Any  # steps since then
    iterations: Any


class Passing(NamedTuple):
    """Iterates until x settles or σ² stalls. A step that overflows is dropped and ends the run."""

    linear: Linear
    prior: Prior
    noise: Gaussian
    first: Belief
    settings: Settings
    rounding: float

    def update(self, belief: Belief, damping: Any) -> tuple[Belief, Estimate]:
        """The linear step, then the denoiser: the equations at the top of this file."""
        r, variance, p, w, misfit = self.linear.observe(belief.u, belief.p, belief.w, self.noise)
        xp, told = namespace(r), self.settings.temperature * variance
        posterior = self.prior.denoise(belief.parameters, r, told)
        slope = self.linear.pool(posterior.variance) / told
        slope = xp.minimum(xp.maximum(slope, FLATTEST), STEEPEST)
        innovation = r - belief.u
        gap = posterior.x - belief.u - slope * innovation
        old_p = select(self.settings.damps_correction, belief.p, p)
        following = Belief(
            u=belief.u + damping / (1 - slope) * gap,
            p=old_p + damping * (variance * slope / (1 - slope) - old_p),
            w=w,
            parameters=posterior.learned,
        )
        # log p(y) is the evidence of each of the two steps, less that of the messages' product.
        spread = variance + p
        overlap = r.size * xp.log(spread).mean() + (abs2(innovation) / spread).sum()
        return following, Estimate(
            x=posterior.x,
            variance=posterior.variance,
            detector=posterior.detector,
            log_variance=xp.log(variance).mean(),
            log_evidence=posterior.log_evidence + half(r) * (overlap - misfit),
            gap=energy(gap),
        )

    def init(self) -> State:
        xp, u = namespace(self.first.u), self.first.u
        zeros, never = xp.zeros_like(u.real), xp.full_like(self.first.w, math.inf)[()]
        nothing = Estimate(u, zeros, zeros.reshape(-1, u.shape[-1])[0], never, -never, never)
        return State(self.first, nothing, never, never, np.int32(0), np.int32(0))

    def step(self, state: State) -> State:
        xp, settings = namespace(state.belief.u), self.settings
        decay = DAMPING_DECAY ** xp.maximum(state.waited - float(CIRCLING), 0)
        damping = settings.damping * xp.maximum(LEAST_DAMPING, decay)
        belief, estimate = self.update(state.belief, damping.astype(state.lowest.dtype))
        moved = self._distance(state.estimate, estimate)
        movement = moved / (damping**2 * estimate.variance.sum() + self.rounding**4)
        is_early = state.iterations < WARM_UP
        movement = select(is_early, state.movement + math.inf, movement.astype(state.lowest.dtype))

        fell = estimate.log_variance < state.lowest - settings.least_fall
        calming = (settings.calm < movement) & (movement < 0.95 * state.movement)
        lowest = select(fell, estimate.log_variance, state.lowest)
        waited, steps = (state.waited + ~calming) * ~fell, state.iterations + 1
        following = State(belief, estimate, movement, lowest, waited, steps)
        overflowed = state._replace(iterations=steps, waited=np.int32(np.iinfo(np.int32).max))
        return select(xp.isfinite(moved), following, overflowed)

    def _distance(self, old: Estimate, new: Estimate) -> Array:
        """The squared length of a step, beyond rounding error."""
        xp = namespace(new.x)
        moved = xp.maximum(energy(new.x - old.x), GAP_WEIGHT * new.gap)
        return xp.maximum(moved - (ROUNDING * self.rounding) ** 2 * energy(new.x), 0)

    def done(self, state: State) -> Array:
        settings, estimate = self.settings, state.estimate
        blown_up = estimate.log_variance > state.lowest + BLOWN_UP
        hopeless = (state.waited > GRACE) & (blown_up | (estimate.log_evidence < settings.rival))
        over = (state.waited >= settings.patience) | (state.iterations >= settings.max_steps)
        return ~(state.movement > settings.tolerance) | hopeless | over


class Method(NamedTuple):
    """A linear step, and the settings that suit it."""

    linear: Any  # (problem, differentiable) -> Linear
    settings: Settings
    dense: bool = False  # it needs A factorised
    stops_early: bool = False  # short of a fixed point, and its last step counts as settled
