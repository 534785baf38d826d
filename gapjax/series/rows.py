"""The fit of many rows at once, on NumPy or under `jit`.

Levenberg-Marquardt, with a step and a damping for each row, minimises

    ‖W(y − c·columns(u))‖² / σ² + Σ precision·(u − centre)²

within bounds. W whitens the noise and integrates the background out, as in `gapjax.whitening`, but
with weights of each row's own. The prior holds a line in place where it is too faint to fit.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.components.conclusion import LAGS
from gapjax.core import linalg, loops
from gapjax.core.numerics import abs2, adjoint, epsilon, matmul, namespace, nonzero
from gapjax.core.structs import pytree, static
from gapjax.series.layout import Layout
from gapjax.whitening import colour
from gapjax.whitening.background import LINE

TOLERANCE = 1e-5
"""Nats that a step must promise. The fit is then within 0.005 standard errors of its optimum."""

QUICK_STEPS, SLOW_TOLERANCE = 10, 0.02
"""After so many steps, this is enough. The place of a faint line converges only linearly."""

MOST_STEPS = 60

FIRST_DAMPING, DAMPING_FACTOR = 1e-5, 10.0
"""Marquardt's λ. Most rows start close to their optimum."""

FAIR_SHARE = 0.25
"""A step that gains less of its promise has overshot, and the next is damped."""

JITTER = 16
"""Rounding units on the unit diagonal of a Hessian, which keep it positive definite."""

COUNTING_ROUNDS, ROBUST_ROUNDS = 3, 5
"""Fits, each with the weights that the one before suggests: for counts, and among outliers."""

GROSS = 4.5
"""Standard deviations past which a reading is an outlier."""

MEDIAN_TO_STD = 1.4826


@pytree
class RowNoise:
    """What all rows share of their noise and background."""

    basis: Any  # (M, P): the background's curves; P may be 0
    stiffness: Any  # (P,): their prior precision, over the power of the gentlest ones
    taps: Any = None  # of the filter that whitens coloured noise
    counting: Any = None  # gain, floor and the least of a variance that is gain·mean + floor
    has_outliers: bool = static(default=False)
    rounding: float = static(default=0.0)  # the relative error below which y is explained

    def count_weights(self, mean: Array) -> Array:
        gain, floor, least = self.counting
        return 1 / namespace(mean, gain).maximum(gain * mean + floor, least)


class Prior(NamedTuple):
    """Of u."""

    centre: Any
    precision: Any
    low: Any
    high: Any


class RowFits(NamedTuple):
    u: Any
    c: Any
    root: Any  # (R, n, n): root·rootᵀ is the covariance of (u, c)
    signal: Any
    background: Any
    weights: Any  # (R, M): as given, with 0 for outliers
    reading_std: Any  # (R, M); NaN where the weight is 0
    noise_std: Any  # in a reading of weight 1, as the residual shows it
    chi_square: Any  # per degree of freedom, for counts or a given noise; else 1
    correlation: Any  # of nearby whitened residuals; 0 if they are only rounding
    freedom: Any
    has_settled: Any


class _Whitener:
    """W. It appends the background's scaled coefficients, so that their prior is in the norm."""

    def __init__(self, noise: RowNoise, weights: Array) -> None:
        xp, self.noise, self.gains = namespace(weights), noise, weights[:, None] ** 0.5
        curves = self._decorrelated(xp.asarray(noise.basis).T)
        powers = abs2(curves).sum(-1)
        gentlest = powers[:, : 2 * LINE].sum(1, keepdims=True) / max(
            min(len(powers.T), 2 * LINE), 1
        )
        precision = noise.stiffness * gentlest + (JITTER * epsilon(weights)) ** 2 * nonzero(powers)
        prior = precision[..., None] ** 0.5 * xp.eye(len(powers.T))
        self.span, self.triangle = xp.linalg.qr(xp.concatenate([curves, prior], 2).swapaxes(1, 2))
        self.inside = self.span[:, : weights.shape[1]]  # its part among the readings

    def _decorrelated(self, v: Array) -> Array:
        v = v * self.gains
        return v if self.noise.taps is None else colour.filtered(self.noise.taps, v)

    def __call__(self, v: Array) -> Array:
        """Along the last axis of (R, n, M)."""
        v = self._decorrelated(v)
        if not self.span.size:
            return v
        taken = matmul(matmul(v, self.inside.conj()), self.span.swapaxes(1, 2))
        return namespace(v).pad(v, ((0, 0), (0, 0), (0, self.span.shape[2]))) - taken

    def background(self, residual: Array) -> Array:
        if not self.span.size:
            return 0 * residual
        overlaps = matmul(self._decorrelated(residual[:, None]), self.inside.conj())
        sizes = namespace(residual).linalg.solve(self.triangle, overlaps.swapaxes(1, 2))
        return matmul(sizes[..., 0], self.noise.basis.T)

    def taken(self) -> Array:
        """The background's degrees of freedom."""
        return abs2(self.inside).sum((1, 2))


class _Point(NamedTuple):
    x: Array  # (R, n): u and c
    misfit: Array  # ‖whitened residual‖²
    descent: Array  # −½ d misfit / dx
    hessian: Array  # of misfit / 2, by Gauss-Newton


class _Descent(NamedTuple):
    best: _Point
    trial: Array
    promise: Array  # the nats that the trial should gain
    damping: Array
    is_done: Array
    steps: Any


def _scaled(hessian: Array) -> tuple[Array, Array]:
    """With a unit diagonal and a little jitter; and the scales that made it so."""
    xp = namespace(hessian)
    scales = nonzero(xp.diagonal(hessian, 0, 1, 2)) ** -0.5
    jitter = JITTER * epsilon(hessian) * xp.eye(hessian.shape[1])
    return hessian * scales[:, None] * scales[..., None] + jitter, scales


def _solved(hessian: Array, descent: Array, damping: Any = 0.0) -> Array:
    xp, (unit, scales) = namespace(hessian), _scaled(hessian)
    damped = unit + damping * xp.eye(hessian.shape[1])
    return scales * xp.linalg.solve(damped, (scales * descent)[..., None])[..., 0]


def _products(rows: Array, residual: Array) -> tuple[Array, Array]:
    """Those of each row's vectors with its residual, and with each other."""
    return matmul(rows, adjoint(residual))[..., 0].real, matmul(rows, adjoint(rows)).real


def _descend(
    layout: Layout, white: _Whitener, y: Array, u: Array, prior: Prior, variance_of: Any
) -> tuple[_Point, Array, Array]:
    """The optimum, its precision, and whether each row reached it."""
    xp, size, target = namespace(y), u.shape[1], white(y[:, None])
    overlaps, gram = _products(white(layout.columns(u)), target)
    free = xp.zeros(gram.shape[1], u.dtype)
    centre, precision = (xp.concatenate([each, free]) for each in prior[:2])
    low = xp.concatenate([prior.low, free if layout.positive else free - np.inf])
    high = xp.concatenate([prior.high, free + np.inf])

    def at(x: Array) -> _Point:
        rows = white(layout.jacobian(x[:, :size], x[:, size:]))
        residual = target - matmul(x[:, None, size:], rows[:, size:])
        return _Point(x, abs2(residual).sum((1, 2)), *_products(rows, residual))

    def curvature(point: _Point) -> Array:
        return point.hessian / variance_of(point.misfit)[:, None, None] + xp.diag(precision)

    def proposed(best: _Point, damping: Array, is_done: Any, steps: Any) -> _Descent:
        variance = variance_of(best.misfit)
        descent = best.descent / variance[:, None] - precision * (best.x - centre)
        moves = ~((best.x <= low) & (descent < 0) | (best.x >= high) & (descent > 0))
        hessian = curvature(best) * moves[:, None] * moves[..., None]
        step = _solved(hessian, descent * moves, damping[:, None, None])
        tolerance = xp.where(steps < QUICK_STEPS, TOLERANCE, SLOW_TOLERANCE)
        visible = xp.maximum(tolerance, JITTER * epsilon(y) * best.misfit / variance)
        promise = (step * descent).sum(1) / 2
        is_done = is_done | ~(promise > visible)
        trial = xp.where(is_done[:, None], best.x, xp.clip(best.x + step, low, high))
        return _Descent(best, trial, promise, damping, is_done, steps + 1)

    def step(state: _Descent) -> _Descent:
        trial, variance = at(state.trial), variance_of(state.best.misfit)

        def cost(point: _Point) -> Array:
            return point.misfit / variance + (precision * (point.x - centre) ** 2).sum(1)

        gain = (cost(state.best) - cost(trial)) / 2
        is_better, is_good = gain > 0, gain > FAIR_SHARE * state.promise
        best = _Point(*(chosen(is_better, *pair) for pair in zip(trial, state.best, strict=True)))
        damping = state.damping * xp.where(is_good, 1 / DAMPING_FACTOR, DAMPING_FACTOR**2)
        return proposed(best, damping, state.is_done, state.steps)

    first = at(xp.clip(xp.concatenate([u, _solved(gram, overlaps)], 1), low, high))
    start = proposed(first, xp.full(len(y), FIRST_DAMPING, u.dtype), np.False_, np.int32(0))
    end = loops.while_loop(lambda s: ~s.is_done.all() & (s.steps < MOST_STEPS), step, start)
    return end.best, curvature(end.best), end.is_done


def chosen(condition: Array, these: Array, others: Array) -> Array:
    """`where`, with a condition for each row."""
    return namespace(these).where(condition.reshape(-1, *[1] * (these.ndim - 1)), these, others)


def _trust(noise: RowNoise, y: Array, weights: Array, fit: Array) -> Array:
    """The inverse variance of counts that expect `fit`; else Cauchy's weights for its residual."""
    xp = namespace(y)
    if noise.counting is not None:
        return noise.count_weights(fit)
    errors = abs(y - fit) * weights**0.5
    level = MEDIAN_TO_STD * xp.nanmedian(xp.where(weights > 0, errors, np.nan), 1, keepdims=True)
    level = nonzero(xp.maximum(level, noise.rounding * abs(fit * weights**0.5).max(1)[:, None]))
    return 1 / (1 + (errors / (GROSS * level)) ** 2)


def fit_rows(
    layout: Layout,
    noise: RowNoise,
    y: Array,
    weights: Array,
    noise_std: Array,
    prior: Prior,
    u: Array,
) -> RowFits:
    """Reweighted least squares, where the noise model asks for it.

    Args:
        layout: The components.
        noise: What the rows share.
        y: (R, M), finite.
        weights: (R, M) or (1, M).
        noise_std: (R,): the least that each row's noise is taken to be.
        prior: That of u.
        u: (R, len(u)): where to start.
    """
    xp = namespace(y)

    def fitted(trust: Any, u: Array) -> RowFits:
        return _weighted(layout, noise, y, weights, trust, noise_std, prior, u)

    if noise.counting is None and not noise.has_outliers:
        return fitted(1.0, u)
    rounds = ROBUST_ROUNDS if noise.has_outliers else COUNTING_ROUNDS

    def refitted(turn: Any, last: RowFits) -> RowFits:
        trust = _trust(noise, y, weights, last.signal + last.background)
        if noise.has_outliers:  # in the end a reading is in or out
            trust = xp.where(turn < rounds - 2, trust, trust > 0.5)
        return fitted(trust, last.u)

    first = _trust(noise, y, weights, 0 * y if noise.has_outliers else y)
    return loops.repeat(rounds - 1, refitted, fitted(first, u))


def _weighted(
    layout: Layout,
    noise: RowNoise,
    y: Array,
    given: Array,
    trust: Any,
    noise_std: Array,
    prior: Prior,
    u: Array,
) -> RowFits:
    """In units where the weights and the weighted y are at most 1."""
    xp, size, parts = namespace(y), u.shape[1], 1 + layout.is_complex
    heaviest = nonzero((given * trust).max(1, keepdims=True))
    weights = given * trust / heaviest
    unit = nonzero(abs(y * weights**0.5).max(1, keepdims=True))
    y, level = xp.where(weights > 0, y / unit, 0), (unit * heaviest**0.5)[:, 0]
    white, kept = _Whitener(noise, weights), (weights > 0).sum(1)
    freedom = parts * (kept - white.taken()) - size - layout.owners.shape[1] + 0 * level
    known = (noise_std / level) ** 2 / parts

    def variance_of(misfit: Array) -> Array:
        return xp.maximum(misfit / xp.maximum(freedom, 1), xp.maximum(known, noise.rounding**2))

    best, precision, has_settled = _descend(layout, white, y, u, prior, variance_of)
    u, c = best.x[:, :size], best.x[:, size:]
    hessian, scales = _scaled(precision)
    root = linalg.invert_lower(linalg.cholesky(hessian)).swapaxes(1, 2) * scales[..., None]
    signal = matmul(c[:, None], layout.columns(u))[:, 0].astype(y.dtype)
    r, variance = (
        white((y - signal)[:, None])[:, 0, : y.shape[1]],
        best.misfit / xp.maximum(freedom, 1),
    )
    products = xp.stack([(r[:, lag:] * r[:, :-lag].conj()).sum(1) for lag in range(1, LAGS + 1)])
    is_rounding = variance <= xp.maximum(known, noise.rounding**2)
    noise_level, chi_square = (
        (parts * variance) ** 0.5 * level,
        xp.where(known > 0, variance / nonzero(known), 1),
    )
    background = white.background(y - signal)
    reading_std = xp.where(
        weights > 0,
        xp.maximum(noise_level, noise_std)[:, None] / nonzero(given * trust) ** 0.5,
        np.nan,
    )
    if noise.counting is not None:
        mean = (signal + background) * unit  # Pearson's, which takes this as the variance
        chi_square = ((y * unit - mean) ** 2 / xp.maximum(mean, 1) * (weights > 0)).sum(
            1
        ) / xp.maximum(freedom, 1)
        noise_level = noise_level * (((given > 0) / trust).sum(1) / kept) ** 0.5
    return RowFits(
        u=u,
        c=c * unit,
        root=root * xp.where(np.arange(len(best.x.T)) < size, 1, unit)[..., None],
        signal=signal * unit,
        background=background * unit,
        weights=given * (weights > 0) + 0 * unit,
        reading_std=reading_std,
        noise_std=noise_level,
        chi_square=chi_square,
        correlation=abs(products).max(0) / nonzero(best.misfit) * ~is_rounding,
        freedom=freedom,
        has_settled=has_settled,
    )
