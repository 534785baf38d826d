"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg 2013), in its scaled form:

    v ← argmin ‖y − Av‖² + μ‖v − (x − u)‖²      the data, by conjugate gradients
    x ← denoise(v + u, σ²)                      the prior
    u ← u + v − x                               the dual variable

`step` is these three lines. `Annealing` repeats it while σ falls to the size of the error in x.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from gapjax.core.loops import when
from gapjax.core.numerics import namespace
from gapjax.imaging.least_squares import ridge
from gapjax.imaging.priors import Prior
from gapjax.imaging.problem import Problem

DATA_STEPS, DATA_TOLERANCE = 3, 1e-2
"""Ours. Of conjugate gradients. So few suffice because each solve starts where the last one
ended."""

PENALTY = 0.9
"""Ours. μ over √(coverage·noise/σ²), at which the noise that reaches the prior has about the size
σ."""

LEAST_PENALTY = 1e-4
"""Ours. Keeps the data step well posed where there is no noise."""

NOISE_SHARE, UNSEEN_SHARE = 0.72, 0.36
"""Ours. σ² ends at these shares of the noise, and of the error in what A does not see. They gave
the best PSNR on the first three pictures of `experiments.restoration`."""

LEAST_VARIANCE = 1e-5
"""Ours. Of σ². Below it the prior moves x too slowly to be of use."""

PERIOD = 5
"""Ours. The noise and σ are revised once in this many steps, since that costs as much as a step."""

ERROR_FALL, MISFIT_FALL = 0.9, 0.8
"""Ours. Another period is worth its time if the last cut the held-out error, or the misfit, to
this."""

FAR_ABOVE = 3.0
"""Ours. σ² has some way to fall while it is this many times its goal."""

EXACT = 1e-11
"""Fixed. A misfit that is float32's rounding."""


class Iterate(NamedTuple):
    x: Array
    dual: Array  # u
    shift: Array  # v − (x − u), where the next data step starts
    carried: Any  # the prior's own state

    @classmethod
    def at(cls, x: Array, prior: Prior) -> "Iterate":
        return cls(x, 0 * x, 0 * x, prior.start(x))


def step(problem: Problem, prior: Prior, last: Iterate, variance: Array, noise: Array) -> Iterate:
    """One iteration, for this σ² and this variance of the noise in y."""
    xp, centre = namespace(last.x), last.x - last.dual
    mu = xp.maximum(PENALTY * xp.sqrt(problem.coverage * noise / variance), LEAST_PENALTY)
    A = problem.active(last.x)
    v = ridge(A, problem.y, centre, mu, DATA_STEPS, guess=last.shift, tolerance=DATA_TOLERANCE)
    x, carried = prior.denoise(last.carried, variance, v + last.dual)
    x = problem.bounded(x)
    return Iterate(x, last.dual + v - x, v - centre, carried)


class Assessment(NamedTuple):
    """Variances, for each real measurement."""

    noise: Array
    error: Array  # of x, in the rows that are held out
    misfit: Array  # of x, in the others


def final_variance(coverage: Array, assessed: Assessment) -> Array:
    """The σ² to end at: about the error in x, from the noise and from what A does not see."""
    xp = namespace(coverage)
    unseen = xp.maximum(1 - coverage, 0) * xp.maximum(assessed.error - assessed.noise, 0)
    return xp.maximum(NOISE_SHARE * assessed.noise + UNSEEN_SHARE * unseen, LEAST_VARIANCE)


class Levels(NamedTuple):
    variance: Array  # σ²
    assessed: Assessment
    gaining: Array  # another period is worth its time


class State(NamedTuple):
    iterate: Iterate
    mean: Array  # of x, over the last few steps
    levels: Levels
    steps: Any = 0


class Schedule(NamedTuple):
    """How ADMM runs with one prior."""

    prior: Prior
    sigma: float | None  # where σ starts, beside the spread of x; None for where the others ended
    usual_share: float  # in a blend with the priors before it
    steps: Any  # over which σ falls, without the held-out rows
    last_steps: int  # and then with them
    quiet_steps: int = 0  # and after those, if there is hardly any noise
    extra: Any = 0  # the most steps that either runs on while it gains
    slowest_fall: float = 0.0  # σ² keeps this share in a period: haste freezes wrong edges in
    memory: int = 7  # the answer is the mean of about so many last steps, to even out the tilings


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealing:
    """An engine for `core.loops.run`. σ² falls geometrically to `final_variance`."""

    problem: Problem
    schedule: Schedule
    start: State
    assess: Callable[[Array], Assessment]
    rival: Array  # another estimate's error: while ahead of that, σ falls all the way
    tick: Callable[[], Any]

    def init(self) -> State:
        return self.start._replace(steps=0)

    def step(self, state: State) -> State:
        xp, steps, levels = namespace(state.mean), state.steps + 1, state.levels
        new = step(
            self.problem, self.schedule.prior, state.iterate, levels.variance, levels.assessed.noise
        )
        is_due = xp.asarray(steps % PERIOD == 0)
        levels = when(is_due, lambda: self._revised(state.levels, new.x, steps), levels)
        # The first third of the steps is too far from the end to count in the mean.
        averaged = xp.asarray(
            xp.clip(steps - self.schedule.steps // 3, 1, self.schedule.memory), new.x.dtype
        )
        self.tick()
        return State(new, state.mean + (new.x - state.mean) / averaged, levels, steps)

    def done(self, state: State) -> Array:
        return state.steps >= self.schedule.steps + self.schedule.extra * state.levels.gaining

    def _revised(self, levels: Levels, x: Array, steps: Any) -> Levels:
        xp, old, new = namespace(x), levels.assessed, self.assess(x)
        goal = final_variance(self.problem.coverage, new)
        periods = xp.asarray(xp.maximum((self.schedule.steps - steps) // PERIOD, 1), x.dtype)
        fall = xp.maximum((goal / levels.variance) ** (1 / periods), self.schedule.slowest_fall)
        gaining = (new.error < ERROR_FALL * old.error) | (new.misfit < MISFIT_FALL * old.misfit)
        gaining |= (new.error < self.rival) & (levels.variance > FAR_ABOVE * goal)
        return Levels(levels.variance * fall, new, gaining & (new.misfit > EXACT))
