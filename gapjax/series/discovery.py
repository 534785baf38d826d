"""Finds the components of a series, from all its rows together.

`decompose` searches the summary of a group of rows. Whatever is new there is followed through all
rows, and stays if they show it. The groups grow from one row to all, so that strong lines are known
and followed before faint ones are looked for.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from gapjax.atoms._base import Atoms, Family
from gapjax.components.result import Components, Fault
from gapjax.core.numerics import abs2, is_complex, nonzero
from gapjax.series.layout import Layout, Lines
from gapjax.series.readings import Example, Series
from gapjax.series.rows import RowNoise
from gapjax.series.summaries import FEWEST_ROWS, spread, summed_up, worst_group
from gapjax.series.tracking import Model, Tracks, is_shown, tracked

GROWTH = 8
"""Each size of group is this many times the last."""

MOST_ROUNDS = 12
"""Of new components, at one size of group."""

SAME_LINE = 0.5
"""The least correlation of two atoms that are one component. For peaks, 0.7 of a width apart."""

EXAMPLES = 9
"""Rows from which the noise and the background's stiffness are learned."""

SIGMAS = 4.0
"""By which the mean amplitude of a faint component must stand clear of 0."""


class Search(NamedTuple):
    series: Series
    atoms: Atoms
    positive: bool
    max_count: int
    decompose: Callable[..., Components]  # takes a `Summary`'s first three, and a count or None
    progress: Callable[[int], Callable[[int], Any]]  # starts a pass with so many components


class State(NamedTuple):
    model: Model
    noise: RowNoise
    tracks: Tracks | None  # None while there is nothing to follow
    wants_more: bool = False

    @property
    def count(self) -> int:  # type: ignore[override]
        return sum(self.model.layout.counts)


def discovered(search: Search, count: int | None) -> Components:
    series, rows = search.series, len(search.series.Y)
    state, size = _nothing(search), 1
    while True:
        for _ in range(MOST_ROUNDS):
            known, state = (
                state.count,
                _extended(search, state, worst_group(series, state.tracks, size)),
            )
            if state.count <= known or state.wants_more:
                break
        if size == 1 and not state.count:  # the strongest row may be only the noisiest
            state = _extended(search, state, worst_group(series, state.tracks, 1, share=0.5))
        if size >= rows:
            break
        size = rows if 2 * GROWTH * size > rows else GROWTH * size
    families, everything = state.model.layout.families, np.arange(rows)
    has_phases = any(state.model.layout.parts(family) == 2 for family in families)
    if has_phases and rows > 1:  # which may differ from row to row, and cancel in a mean
        state = _extended(search, state, everything, as_snapshots=True)
    if count is not None and count != state.count:
        state = _extended(search, state, everything, as_snapshots=has_phases, count=count)
    if state.tracks is None or series.nuisance.is_learned:
        state = _followed(search, state, state.model)
    assert state.tracks is not None
    faults = state.tracks.found.faults
    faults |= Fault.TOO_MANY.value * (state.wants_more and count is None) * state.tracks.is_valid
    return state.tracks.found


def _nothing(search: Search) -> State:
    series, families = search.series, tuple(term.family for term in search.atoms._terms)
    layout = Layout(families, (0,) * len(families), is_complex(series.Y), search.positive)
    none: Lines = [np.zeros((0, len(family._parameters))) for family in families]
    y = series.rows(spread(np.arange(len(series.Y)), EXAMPLES))[0]
    return State(Model(layout, none, none, none, 0), series.first_noise(y), None)


def _extended(
    search: Search, state: State, rows: np.ndarray, as_snapshots: bool = False, count: Any = None
) -> State:
    """With what is new in these rows. With a `count`, with that many in place of all."""
    old = state.model
    y, weights, is_scaled, u = summed_up(search.series, old, state.tracks, rows, as_snapshots)
    found = search.decompose(y, weights, is_scaled, count)
    wants_more = state.wants_more or bool(found.faults & Fault.TOO_MANY)
    families = [
        (family._refined() or family) if any(found.corrections.values()) else family
        for family in old.layout.families
    ]
    lines, boxes = [], []
    each = zip(
        search.atoms._terms, families, old.layout.families, old.layout.unpacked(u), strict=True
    )
    for number, (term, family, before, known) in enumerate(each):
        own = _places(family, found, number)
        starts, *bounds = dataclasses.replace(term, family=family).box()
        if term.count:
            own = _as_named(own, found.probability[found.family == number] > 0.5, starts, *bounds)
        if not term.count and count is None:
            lost = known[_unmatched(before, known, family, own)]
            shared = own[:1] if len(own) else np.full((1, own.shape[1]), 0.5)
            lost = np.c_[lost, shared[:, lost.shape[1] :].repeat(len(lost), 0)]
            own = np.concatenate([own, lost])
        first = [q.is_free and not q.is_shared for q in family._parameters].index(True)
        lines.append(own if term.count else own[np.argsort(own[:, first])])
        boxes.append(_box(family, len(own), bounds))
    total = sum(map(len, lines))
    if count is None and (total <= state.count or total > search.max_count):
        return state._replace(wants_more=wants_more or total > search.max_count)
    layout = dataclasses.replace(
        old.layout, families=tuple(families), counts=tuple(map(len, lines))
    )
    low, high = map(list, zip(*boxes, strict=True))
    shape_error = max(old.shape_error, float(found.shape_error))
    model = Model(layout, lines, low, high, int(rows[len(rows) // 2]), shape_error)
    if state.tracks is None and not as_snapshots:
        signal, tangents = found.fit - found.background, layout.columns(layout.packed(lines)[None])
        example = Example(y, weights, signal.ravel(), found.background.ravel(), tangents[0])
        state = state._replace(noise=search.series.learned(state.noise, [example]))
    state = _followed(search, state._replace(wants_more=wants_more), model)
    return state if count is not None else _pruned(search, state)


def _places(family: Family, found: Components, term: int) -> np.ndarray:
    """(K, P): the components of one term, in u."""
    is_own = np.asarray(found.family) == term
    places = np.zeros((is_own.sum(), len(family._parameters)))
    for column, q in enumerate(family._parameters):
        if q.is_free:
            is_correction = q.name in found.corrections
            value = found.corrections[q.name] if is_correction else found.parameters[q.name][is_own]
            places[:, column] = np.clip(q.place(value - q.origin), 0, 1)
    return places


def _as_named(places: Any, is_there: Any, starts: Any, low: Any, high: Any) -> np.ndarray:
    """Each line that is there takes the nearest name.

    One that these rows lack waits where it was named, in the shape of the others.
    """
    present = places[is_there]
    named = np.where(np.isnan(starts), np.median(present, 0) if len(present) else places, starts)
    outside = abs(present[:, None] - present[:, None].clip(low, high)).max(-1, initial=0) > 1e-9
    apart = np.nansum((present[:, None] - starts) ** 2, -1) + outside * places.size
    these, those = scipy.optimize.linear_sum_assignment(apart)
    named[those] = present[these]
    return named


def _box(family: Family, count: int, named: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """The bounds of each component. A periodic parameter has none, unless it was given some."""
    shape = count, len(family._parameters)
    low, high = named if len(named[0]) else (np.zeros(shape), np.ones(shape))
    is_open = np.array([q.is_periodic for q in family._parameters]) & (low == 0) & (high == 1)
    return np.where(is_open, -np.inf, low), np.where(is_open, np.inf, high)


def _unmatched(family: Family, lines: np.ndarray, other: Family, others: np.ndarray) -> np.ndarray:
    """Which of the `lines` have no counterpart among the `others`."""

    def directions(family: Family, lines: np.ndarray) -> Any:
        p = [q.value(u[:, None]) for q, u in zip(family._parameters, lines.T, strict=True)]
        atoms = family._atoms(p)[:: family._traits.harmonics]
        return atoms / nonzero(np.linalg.norm(atoms, axis=1, keepdims=True))

    is_lost = np.ones(len(lines), bool)
    if len(lines) and len(others):
        likeness = abs(directions(family, lines) @ directions(other, others).conj().T)
        these, those = scipy.optimize.linear_sum_assignment(likeness, maximize=True)
        is_lost[these] = likeness[these, those] < SAME_LINE
    return is_lost


def _followed(search: Search, state: State, model: Model) -> State:
    """With this model's tracks, and with the noise that they show."""
    series, layout = search.series, model.layout
    tracks = tracked(series, model, state.noise, search.progress(sum(layout.counts)))
    examples = []
    if series.nuisance.is_learned:
        found = tracks.found
        usual = found.residual_std <= 3 * np.nanmedian(found.residual_std)
        for row in spread(np.flatnonzero(usual), EXAMPLES):
            (y,), (weights,), _ = series.rows([row])
            (tangents,) = layout.jacobian(tracks.u[[row]], tracks.c[[row]])
            parts = found.fit[row] - found.background[row], found.background[row]
            examples.append(Example(y, weights * tracks.kept[row], *parts, tangents))
    return State(model, series.learned(state.noise, examples), tracks, state.wants_more)


def _pruned(search: Search, state: State) -> State:
    """Without the components that the rows do not show, the faintest first. Named ones stay."""
    assert state.tracks is not None
    model, scores = state.model, state.tracks.scores[state.tracks.is_valid]
    owners = model.layout.owners
    if len(scores) < FEWEST_ROWS:  # `decompose` has judged so few rows better than this could
        return state
    scores = scores * (abs(scores) < abs(scores).max(0))  # without each one's best row
    is_kept = np.repeat([term.count > 0 for term in search.atoms._terms], model.layout.counts)
    for parts in (GROWTH**power for power in range(int(math.log(len(scores), GROWTH)) + 2)):
        for group in np.array_split(scores, min(parts, len(scores))):
            is_kept |= owners @ abs2(group.sum(0)) > len(group) * (SIGMAS**2 + 2 * np.log(parts))
    is_kept |= is_shown(model.layout, scores)
    if is_kept.all():
        return state
    faintest = np.where(is_kept, np.inf, owners @ abs2(scores).sum(0)).argmin()
    stays = np.split(np.arange(len(owners)) != faintest, np.cumsum(model.layout.counts)[:-1])
    lines, low, high = (
        [each[own] for each, own in zip(arrays, stays, strict=True)]
        for arrays in (model.lines, model.low, model.high)
    )
    layout = dataclasses.replace(model.layout, counts=tuple(map(len, lines)))
    model = model._replace(layout=layout, lines=lines, low=low, high=high)
    return _pruned(search, _followed(search, state, model))
