"""From the fits of some rows to their `Components`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gapjax.atoms._parameter import Parameter, Role
from gapjax.components import errors
from gapjax.components.conclusion import MOST_CORRELATION, MOST_EXCESS, SIGMAS
from gapjax.components.result import Components, Fault, by_component, without_snapshots
from gapjax.core.arrays import DENSE_LIMIT
from gapjax.core.numerics import abs2
from gapjax.series.layout import Layout
from gapjax.series.readings import Series
from gapjax.series.rows import RowFits

USUAL_SCORE = 10.0
"""The least prior scale of an amplitude, in standard errors. An absent line has odds of 0.1."""

SURE = 0.99
"""A line of less probability may rest on the edge of a range, for all that its row can tell."""


def reported(
    series: Series,
    layout: Layout,
    shape_error: float,
    fits: RowFits,
    y: np.ndarray,
    scores: np.ndarray,
    is_valid: np.ndarray,
    index: np.ndarray,
) -> Components:
    """With a leading axis of rows. An invalid row has NaN, and a count of 0."""
    found = _components(layout, fits)
    if len(series.Y) * sum(a[0].nbytes for a in jax.tree.leaves(found.errors)) > DENSE_LIMIT // 2:
        found = dataclasses.replace(found, errors=None)
    probability = _probability(layout, scores)
    at_edge = {name: edge & (probability > SURE) for name, edge in found.at_edge.items()}
    kept = np.maximum((fits.weights > 0).sum(1), 1)
    residual = np.sqrt((fits.weights * abs2(y - fits.signal - fits.background)).sum(1))
    excused = MOST_EXCESS * shape_error * np.sqrt((fits.weights * abs2(fits.signal)).sum(1))
    is_structured = fits.correlation > np.maximum(MOST_CORRELATION, SIGMAS / kept**0.5)
    given, chance = series.noise_std[index], 1 + SIGMAS * (2 / kept) ** 0.5
    faults = {
        Fault.UNSETTLED: ~fits.has_settled,
        Fault.AT_EDGE: np.any([edge.any(1) for edge in at_edge.values()], 0),
        Fault.STRUCTURED: is_structured & (residual * fits.correlation**0.5 > excused),
        Fault.ABOVE_NOISE: (given > 0) & (fits.chi_square > np.maximum(MOST_EXCESS**2, chance)),
    }
    fields: dict[str, Any] = dict(
        count=np.full(len(y), sum(layout.counts), np.int32),
        probability=probability,
        at_edge=at_edge,
        fit=fits.signal + fits.background,
        background=fits.background,
        noise_std=np.where(given > 0, given, fits.noise_std),
        reading_std=fits.reading_std[:, :1] if series.is_even else fits.reading_std,
        shape_error=np.full(len(y), shape_error),
        residual_norm=residual,
        residual_std=residual / kept**0.5,
        reduced_chi_square=fits.chi_square,
    )
    found = dataclasses.replace(found, **fields)
    if not is_valid.all():
        found = jax.tree.map(lambda leaf: _blanked(leaf, is_valid), found)
    bits = sum(fault.value * holds for fault, holds in faults.items())
    return dataclasses.replace(
        found,
        family=np.tile(np.repeat(np.arange(len(layout.counts)), layout.counts), (len(y), 1)),
        faults=np.where(is_valid, bits, Fault.INVALID.value).astype(np.int32),
    )


def _blanked(leaf: np.ndarray, is_valid: np.ndarray) -> np.ndarray:
    is_valid = is_valid.reshape(-1, *[1] * (leaf.ndim - 1))
    return np.where(is_valid, leaf, np.nan) if leaf.dtype.kind in "fc" else leaf * is_valid


def _probability(layout: Layout, scores: np.ndarray) -> Any:
    """That each row has each component, given where it lies, for a Gaussian prior on its size."""
    freedom, chi_square = layout.owners.sum(1), scores**2 @ layout.owners.T
    scale = np.maximum(chi_square / freedom, USUAL_SCORE**2)
    log_odds = (chi_square * scale / (1 + scale) - freedom * np.log1p(scale)) / 2
    return np.exp(-np.logaddexp(0, -log_odds))


def _components(layout: Layout, fits: RowFits) -> Components:
    """The values and their errors."""
    rows, size = fits.u.shape
    u = np.pad(fits.u, ((0, 0), (0, 1)))  # a fixed parameter has the slot −1, and no error
    moves = np.pad(fits.root[:, :size], ((0, 0), (0, 1), (0, 0)))
    terms = []
    corrections: dict[str, Any] = {}
    at_edge: dict[str, Any] = {}
    amplitudes = layout.amplitudes(fits.c), layout.amplitudes(fits.root[:, size:].swapaxes(1, 2))
    each = zip(layout.families, layout.slots, *amplitudes, strict=True)
    for term, (family, slots, a, da) in enumerate(each):
        p, dp, own = [], [], slice(sum(layout.counts[:term]), sum(layout.counts[: term + 1]))
        for q, slot in zip(family._parameters, slots.T, strict=True):
            place = u[:, slot] % 1 if q.is_periodic else u[:, slot]
            p.append(q.value(place).reshape(-1, 1))
            dp.append(moves[:, slot].reshape(place.size, moves.shape[2]) * q.slope(p[-1]))
            if q.role is Role.CORRECTION:
                corrections[q.name] = q.value(place[:, 0]) if len(slots) else np.zeros(rows)
            else:
                edges = at_edge.setdefault(q.name, np.zeros((rows, sum(layout.counts)), bool))
                edges[:, own] = _rests(q, place)
        da = da.swapaxes(1, 2).reshape(a.size, 1, moves.shape[2])
        none: Any = np.zeros((a.size, 0))  # a row has one snapshot, so all its errors are joint
        terms.append(errors.reported(family, p, a.reshape(-1, 1), dp, da, none))
    harmonics = max((family._traits for family in layout.families), key=lambda t: t.harmonics)
    names = *at_edge, *harmonics.amplitudes
    unset: Any = dict.fromkeys(field.name for field in dataclasses.fields(Components))
    found = Components(
        **unset | errors.fields(errors.joined(terms, names)) | {"names": names, "t_unit": ""}
    )
    # The terms follow each other, and each has its rows in turn.
    pieces = np.split(np.arange(rows * sum(layout.counts)), rows * np.cumsum(layout.counts)[:-1])
    order = np.concatenate([piece.reshape(rows, len(piece) // rows) for piece in pieces], 1)
    found = by_component(without_snapshots(found), lambda leaf: leaf[order])
    return dataclasses.replace(found, corrections=corrections, at_edge=at_edge)


def _rests(q: Parameter, u: np.ndarray) -> np.ndarray:
    """Whether on an end of the range that says something against it."""
    if q.is_periodic or not q.is_free:
        return np.zeros(u.shape, bool)
    return (u <= 0) & (q.low not in q.natural_ends) | (u >= 1) & (q.high not in q.natural_ends)
