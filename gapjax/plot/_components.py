"""What `decompose` and `decompose_many` found."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from gapjax.atoms._base import Atoms, Family
from gapjax.atoms._decays import Decays
from gapjax.atoms._tones import Tones
from gapjax.components.result import Components
from gapjax.core.arrays import as_array
from gapjax.plot._axes import finish, literal
from gapjax.plot._images import images

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_FOLDED = 3
"""Tones that are drawn on their own periods, the strongest first."""

MOST_IN_LEGEND = 10
"""Past this, the colours repeat."""


class _Curve(NamedTuple):
    """One component."""

    number: int  # as in the printed table
    family: Family
    values: dict[str, Any]
    readings: np.ndarray

    @property
    def colour(self) -> str:
        return f"C{self.number - 1}"


def components(
    found: Components, atoms: Atoms, y: Any, *, axes: Any = None, xlabel: str = "t"
) -> list["Axes"]:
    """The data, the fit, and each component on the background; below, the residual over the noise.

    Components are numbered as in the printed table. Decays of counts get a logarithmic axis, and
    tones at uneven times are folded on their periods. Of complex readings it draws the real part,
    and of several snapshots the first. A picture is drawn as four: the data with each spot marked,
    the spots, the background and the residual. A series is drawn as each parameter against the row.

    Args:
        found: What `decompose(atoms, y)` or `decompose_many(atoms, y)` returned.
        atoms: The model that it was given.
        y: The readings that it was given.
        axes: Where to draw: two Axes; four for a picture; for a series, one for each of
            `found.names`.
        xlabel: The name of t.
    """
    y = _check_components(found, atoms, y)
    found = jax.device_get(found)
    if np.ndim(found.count):
        return _series(found, _column_of_axes(axes, [1] * len(found.names)))
    noise = found.noise_std if found.reading_std is None else found.reading_std
    y, fit, background = (
        np.asarray(each).real.reshape(-1, *atoms._shape)[0]
        for each in (y, found.fit, found.background)
    )
    noise = np.resize(noise, y.shape)
    noise = noise / 2**0.5 if np.iscomplexobj(found.fit) else noise  # of the real part
    residual = (y - fit) / np.where(noise == 0, np.nan, noise)
    if y.ndim == 2:
        parts = {"data": y, "components": fit - background, "background": background}
        return _spots(parts | {"residual / noise": residual}, found, axes)
    (top, bottom), axis, curves = _column_of_axes(axes, [3, 1]), atoms._axis, _curves(found, atoms)
    t = np.arange(len(y)) if axis is None else axis.origin + np.asarray(axis.offsets)
    name = "real part of y" if np.iscomplexobj(found.fit) else "y"
    if axis and not axis.direction and (waves := _waves(curves, axis.span)):
        _folded(top, bottom, t, waves, y - fit, residual)
        return [
            finish(top, "", f"{name}, less all else"),
            finish(bottom, "phase, in periods", "residual / noise"),
        ]
    order = np.argsort(t)
    top.margins(y=0.08)  # room for the numbers
    top.plot(t[order], y[order], ".", color="0.55", ms=3, label="data")
    for curve in curves:
        _numbered(top, t[order], curve, curve.readings[order], background[order], len(curves))
    if background.any():
        top.plot(t[order], background[order], "--", color="0.25", lw=1, label="background")
    top.plot(t[order], fit[order], color="black", lw=0.8, label="fit")
    bottom.plot(t[order], residual[order], color="0.4", lw=0.7)
    if all(_is_decay(term.family) for term in atoms._terms) and _are_counts(y, noise):
        top.set_yscale("log")
        top.set_ylim(y[y > 0].min() / 2, 2 * np.nanmax(y))
    if xlabel == "t":
        xlabel = "reading" if axis is None else f"t, in {axis.unit}" if axis.unit else "t"
    return [finish(top, "", name), finish(bottom, literal(xlabel) or "", "residual / noise")]


def _check_components(found: Any, atoms: Any, y: Any) -> np.ndarray:
    if not isinstance(found, Components) or not isinstance(atoms, Atoms):
        raise TypeError("components takes what decompose returned, and then its atoms and its y")
    if np.ndim(found.count) and not found._is_series and np.any(found.count):
        raise ValueError(
            "this is a batch of results; pick one with jax.tree.map(lambda a: a[i], found)"
        )
    if np.ma.isMaskedArray(y):
        y = np.where(np.ma.getmaskarray(y), np.nan, y.data)
    y = np.asarray(as_array(y, "y", finite=False, narrow=False))
    if (
        atoms._names != found.names
        or y.size != np.size(found.fit)
        or y.size % np.prod(atoms._shape)
    ):
        raise ValueError("atoms and y must be those that decompose was given")
    return y.reshape(np.shape(found.fit))


def _column_of_axes(axes: Any, heights: list[int]) -> list["Axes"]:
    if axes is None:
        from matplotlib import pyplot

        size = 6.4, max(4.8, 1.8 * len(heights))
        layout: Any = {"height_ratios": heights, "figsize": size, "layout": "constrained"}
        axes = pyplot.subplots(len(heights), sharex=True, **layout)[1]
    if np.size(axes) != len(heights):
        needed = "two" if len(heights) == 2 else len(heights)
        raise ValueError(f"components needs {needed} axes, but there are {np.size(axes)}")
    return list(np.ravel(axes))


def _curves(found: Components, atoms: Atoms) -> list[_Curve]:
    curves = []
    for row, term in enumerate(found._families[: int(found.count)]):
        family, corrections = atoms._terms[term].family, {}
        if any(found.corrections.values()) and (refined := family._refined()):
            family, corrections = refined, found.corrections
        values = {name: np.ravel(found.parameters[name][row])[0] for name in family._names}
        own = {name: values[name].real for name in family.ranges} | corrections
        wave = np.asarray(family(**own))
        readings = values["amplitude"] * wave
        for name in family._traits.amplitudes[1:]:
            readings = readings + values[name] * (np.asarray(family(**own, **{name: 1.0})) - wave)
        curves.append(_Curve(row + 1, family, values, readings.real))
    return curves


def _numbered(ax: "Axes", t: Any, curve: _Curve, own: Any, background: Any, count: int) -> None:
    """A line has its number on its top. Other curves have theirs spread along their length."""
    label = "components" if curve.number == 1 else None
    ax.plot(t, background + own, color=curve.colour, lw=0.9, label=label)
    at = abs(own).argmax()
    if not curve.family._traits.is_bump:
        strong = np.flatnonzero(abs(own) >= abs(own[at]) / 2)
        at = strong[len(strong) * curve.number // (count + 1)]
    offset = 0, 7 if own[at] >= 0 else -9
    style: Any = {"color": curve.colour, "ha": "center", "va": "center", "fontweight": "bold"}
    place = t[at], background[at] + own[at]
    ax.annotate(str(curve.number), place, offset, textcoords="offset points", **style)


def _is_decay(family: Family) -> bool:
    return _is_decay(family.inner) if hasattr(family, "inner") else isinstance(family, Decays)


def _are_counts(y: np.ndarray, noise: np.ndarray) -> bool:
    """Whether y is whole numbers, or has more noise where it is larger; and is never negative."""
    kept = np.isfinite(y + noise)
    y, noise = y[kept], noise[kept]
    if not y.size or y.min() < 0 or not y.any():
        return False
    return bool((y == y.round()).all() or noise[y.argmax()] > 2 * noise[y.argmin()])


def _waves(curves: list[_Curve], span: float) -> list[_Curve]:
    """The strongest tones that repeat within the record."""
    waves = [
        curve
        for curve in curves
        if isinstance(curve.family, Tones) and abs(curve.values["frequency"]) * span > 2
    ]
    return sorted(waves, key=lambda curve: -np.linalg.norm(curve.readings))[:MOST_FOLDED]


def _folded(
    top: "Axes", bottom: "Axes", t: Any, waves: list[_Curve], left: Any, residual: Any
) -> None:
    """Each wave on its own period, with the data less the background and the other components."""
    cycle = np.linspace(0, 1, 200)
    for curve in waves:
        frequency, names = curve.values["frequency"], curve.family._traits.amplitudes
        phase, turn = abs(frequency) * t % 1, 2j * np.pi * np.sign(frequency) * cycle
        wave: Any = sum(curve.values[name] * np.exp(h * turn) for h, name in enumerate(names, 1))
        label = f"{curve.number}: period {1 / abs(frequency):.6g}"
        top.plot(phase, left + curve.readings, ".", color=curve.colour, ms=4, alpha=0.6)
        top.plot(cycle, wave.real, color=curve.colour, lw=1.2, label=label)
        if curve is waves[0]:
            bottom.plot(phase, residual, ".", color=curve.colour, ms=3)


def _spots(parts: dict[str, np.ndarray], found: Components, axes: Any) -> list["Axes"]:
    """Each part has its own scale of brightness, or the residual could not be seen."""
    axes = images(parts, axes=axes)
    for ax, (name, part) in zip(axes, parts.items(), strict=True):
        ax.images[0].set_data(part)
        ax.images[0].autoscale()
        ax.set_title(f"{name}\n{np.nanmin(part):.3g} to {np.nanmax(part):.3g}", fontsize="medium")
    across, down = (found.parameters[name][: int(found.count)] for name in ("column", "row"))
    axes[0].plot(across, down, "+", color="tab:red")
    for number, place in enumerate(zip(across, down, strict=True), 1):
        axes[0].annotate(str(number), place, (4, 4), textcoords="offset points", color="tab:red")
    return axes


def _series(found: Components, axes: list["Axes"]) -> list["Axes"]:
    """In a band of one standard error. A row that does not show a line has only its amplitude."""
    measured, rows = found._measured(), np.arange(len(found.count))
    is_shown = np.asarray(found.probability) > 0.5
    is_shown |= ~is_shown.any(0)
    for ax, name in zip(axes, found.names, strict=True):
        values, errors = (each if each.ndim == 2 else each[..., 0] for each in measured[name])
        if name in found._parameter_names:
            values = np.where(is_shown, values, np.nan)
        for column, (value, error) in enumerate(zip(values.T, errors.T, strict=True)):
            label = str(column + 1) if ax is axes[0] and column < MOST_IN_LEGEND else None
            ax.plot(rows, value, ".-", color=f"C{column}", ms=2, lw=0.7, label=label)
            ax.fill_between(
                rows, value - error, value + error, color=f"C{column}", alpha=0.25, lw=0
            )
        finish(ax, "row" if ax is axes[-1] else "", literal(name) or "")
    if axes[0].get_legend():
        axes[0].legend(
            ncols=MOST_IN_LEGEND, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False
        )
    return axes
