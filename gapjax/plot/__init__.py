"""Pictures of a recovery, components, restored images, an annealing history, a phase transition.

Each function draws on the matplotlib Axes that it is given, or on new ones, and returns them. Call
one again with the same Axes to add a curve. Labels are shown as written, never as mathtext.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from gapjax import trials
from gapjax.core.arrays import as_array
from gapjax.core.solution import Solution
from gapjax.plot._axes import finish, literal, new_axes
from gapjax.plot._components import components
from gapjax.plot._images import images

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["components", "history", "images", "phase_transition", "recovery"]


def recovery(
    estimate: Any, truth: Any = None, *, ax: "Axes | None" = None, label: str | None = None
) -> "Axes":
    """An estimate, over the true signal if that is known.

    A signal that is mostly zeros is drawn as stems and any other as a line; a complex one by its
    magnitude. A `Solution` that has `std` gets error bars, or a band, of one standard deviation.

    Args:
        estimate: A `Solution`, or a vector such as `Psi @ solution.x`.
        truth: The true signal. The legend then gives the distortion.
        ax: Where to draw.
        label: The name of the estimate in the legend.
    """
    x = _vector(estimate.x if isinstance(estimate, Solution) else estimate, "the estimate")
    signals = [x]
    if truth is not None:
        signals.append(_vector(truth, "truth"))
        error = float(trials.distortion(signals[1], x))
        label = f"{'estimate' if label is None else label} (distortion {error:.1e})"
    is_complex = any(np.iscomplexobj(signal) for signal in signals)
    x, *known = (np.abs(signal) if is_complex else signal for signal in signals)
    ax = new_axes(ax)
    stems = any(2 * np.count_nonzero(signal) <= x.size for signal in (x, *known))
    std = np.full(x.size, np.nan)
    if isinstance(estimate, Solution) and estimate.std is not None:
        std = np.broadcast_to(np.ravel(estimate.std), x.shape)
    if uncertain := bool(np.any(std > 0)):  # a posterior mean is nowhere quite zero
        support = np.ravel(estimate.support).astype(bool)
        stems |= 0 < 2 * support.sum() <= x.size
    for signal in known:
        shown = np.flatnonzero(signal) if stems else np.arange(x.size)
        style = {"marker": "o", "ls": "", "mfc": "none"} if stems else {"lw": 3, "alpha": 0.5}
        ax.plot(shown, signal[shown], color="0.4", label="truth", **style)  # type: ignore[arg-type]
    if stems:
        shown = np.flatnonzero(x)
        (dots,) = ax.plot(shown, x[shown], ".", label=literal(label))
        ax.vlines(shown, 0, x[shown], color=dots.get_color(), lw=0.8)
        if uncertain:  # the atoms that are on, and those that are as much in doubt
            bars = np.flatnonzero(support | (std >= np.max(std[support], initial=0)) & (std > 0))
            ax.errorbar(bars, x[bars], std[bars], fmt="none", color=dots.get_color(), capsize=3)
        ax.hlines(0, -0.5, x.size - 0.5, color="0.4", lw=0.8)
    else:
        (line,) = ax.plot(x, lw=1.2, label=literal(label))
        if uncertain:
            ax.fill_between(
                range(x.size), x - std, x + std, color=line.get_color(), alpha=0.25, lw=0
            )
    if not np.isfinite(x).all():
        ax.set_title("the estimate holds NaN or inf", loc="right", fontsize="small")
    return finish(ax, "index", "magnitude" if is_complex else "value")


def history(solution: Solution, *, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
    """The residual ‖y − Ax‖ at the end of each stage, as σ² falls from left to right."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not a {type(solution).__name__}")
    if solution.history is None:
        raise ValueError("this solution has no history: its solver has no σ² schedule, as gap has")
    variance, _, residual = map(np.asarray, solution.history)
    if residual.ndim != 1:
        raise ValueError(
            "this is a batch of solutions; pick one with jax.tree.map(lambda a: a[i], solution)"
        )
    ax = new_axes(ax)
    ax.plot(variance, residual, ".-", label=literal(label))
    if np.any(residual > 0):
        ax.set_yscale("log")
    if np.any(variance > 0) and np.nanmax(variance) > 100 * variance[variance > 0].min():
        ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    return finish(ax, "σ²", "residual ‖y − Ax‖")


def phase_transition(
    results: trials.Results,
    *,
    ax: "Axes | None" = None,
    label: str | None = None,
    threshold: float = 1e-3,
) -> "Axes":
    """The probability of failure against sparsity, in a band: its 95% Wilson interval.

    Args:
        results: From `trials.phase_transition`, `trials.sweep` or `trials.load`.
        ax: Where to draw.
        label: The name of the curve in the legend.
        threshold: A trial fails if its distortion is above this.
    """
    if not isinstance(results, trials.Results):
        raise TypeError(f"results must come from gapjax.trials, not be a {type(results).__name__}")
    counts = results.done.sum(axis=1)
    order = [point for point in np.argsort(results.values) if counts[point]]
    values, rates = results.values[order], results.failure_rate(threshold=threshold)[order]
    ax = new_axes(ax)
    (line,) = ax.plot(values, rates, "o-", markersize=4, label=literal(label))
    low, high = _wilson(rates, counts[order])
    ax.fill_between(values, low, high, color=line.get_color(), alpha=0.15, lw=0)
    ax.set_ylim(-0.03, 1.03)
    size = results.settings.get("block_size")
    name = {None: "value", 1: "non-zeros, k"}.get(size, f"non-zero blocks of {size}")
    return finish(ax, name, "probability of failure")


def _wilson(rates: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pull = 1.959964**2 / counts
    middle, half = rates + pull / 2, np.sqrt(pull * rates * (1 - rates) + pull**2 / 4)
    return (middle - half) / (1 + pull), (middle + half) / (1 + pull)


def _vector(value: Any, name: str) -> np.ndarray:
    array = np.asarray(as_array(value, name, finite=False))
    if not array.size or array.size != max(array.shape, default=1):
        raise ValueError(f"{name} must be one signal, a vector, but it has shape {array.shape}")
    return array.ravel()
