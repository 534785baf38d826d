"""A group of rows, summed up in one.

The summary is the known components where they lie in the middle of the group, plus the mean of what
they leave of each row. It has the group's low noise, and none of the smear of lines that drift.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from gapjax.core.numerics import abs2, nonzero
from gapjax.noise._poisson import Poisson
from gapjax.series.readings import Series
from gapjax.series.tracking import Model, Tracks

SUMMED_ENTRIES = 2**20
"""The most readings that are summed, or searched as snapshots, at a time."""

MOST_SNAPSHOTS = 256

FEWEST_ROWS = 5
"""In a series this long, what only one row shows is that row's fault, such as a cosmic ray."""

PATH_ROWS = 16
"""At which the path of a line through a group is read."""

UNSEEN = 5.0
"""In standard deviations: the norm of an error of shape that one row does not show."""

MOST_UNSEEN = 0.2
"""The same, as a share of the line's own norm."""

HARMLESS = 3.0
"""In standard deviations: the norm of a smear that is too faint to pass for a component."""


class Summary(NamedTuple):
    y: Any  # (M,), or snapshots
    weights: Any
    is_scaled: bool  # whether the weights are 1/variance, and not only in proportion to it
    u: Any  # where the known components are in it


def spread(rows: np.ndarray, most: int) -> np.ndarray:
    return (
        rows
        if len(rows) <= most
        else rows[((np.arange(most) + 0.5) * len(rows) / most).astype(int)]
    )


def _left(series: Series, tracks: Tracks | None, rows: np.ndarray) -> tuple[Any, Any, Any]:
    """What the fit leaves of these rows, their backgrounds, and the weight of each reading."""
    y, weights, is_valid = series.rows(rows)
    weights = weights * is_valid[:, None]
    if tracks is None:
        level = (weights * y).sum(1, keepdims=True) / nonzero(weights.sum(1, keepdims=True))
        level = level * (series.nuisance.background is not None) + 0 * y
        return y - level, level, weights
    found, kept = tracks.found, tracks.kept[rows] & tracks.is_valid[rows, None]
    fit, background = (np.where(kept, each[rows], 0) for each in (found.fit, found.background))
    return (y - fit) * kept, background, weights * kept


def _pieces(series: Series, rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, min(len(rows) * series.Y.shape[1] // SUMMED_ENTRIES + 1, len(rows)))


def _powers(series: Series, tracks: Tracks | None) -> np.ndarray:
    """The mean square of what is left of each row; NaN for one that is invalid."""
    powers = []
    for rows in _pieces(series, np.arange(len(series.Y))):
        residual, _, weights = _left(series, tracks, rows)
        powers.append((weights * abs2(residual)).sum(1) / (weights > 0).sum(1))
    return np.concatenate(powers)


def _trust(powers: np.ndarray) -> np.ndarray:
    """Each row's weight in a mean. A noisy row counts for little, and a blank one not for more."""
    usual = np.nanmedian(powers)
    return np.nan_to_num(usual / np.maximum(powers, usual)) if usual > 0 else 1.0 * (powers >= 0)


def worst_group(series: Series, tracks: Tracks | None, size: int, share: float = 1.0) -> np.ndarray:
    """The `size` rows in whose mean the most is left. A lone bad row is passed over."""
    count, powers = len(series.Y), _powers(series, tracks)
    if size == 1:
        valid = np.flatnonzero(powers >= 0)
        among = powers[valid]
        if len(valid) >= FEWEST_ROWS:
            among = scipy.ndimage.median_filter(among, 3, mode="mirror")
        return valid[powers[valid] == np.quantile(among, share, method="lower")][:1]
    groups, trust = np.array_split(np.arange(count), max(count // size, 1)), _trust(powers)

    def left(group: np.ndarray) -> float:
        residual, _, weights = _means(series, tracks, group, trust)
        return float((weights * abs2(residual)).sum()) if weights.any() else -1.0

    return max(groups, key=left)


def _means(series: Series, tracks: Tracks | None, rows: np.ndarray, trust: np.ndarray) -> list[Any]:
    """Those of `_left`, and the weights of these means."""
    sums: Any = 0.0
    for piece in _pieces(series, rows):
        residual, background, weights = _left(series, tracks, piece)
        weights = weights * trust[piece, None]
        sums += np.stack([(weights * each).sum(0) for each in (residual, background, 1)])
    return [*(sums[:2] / nonzero(sums[2])), sums[2].real]


def summed_up(
    series: Series, model: Model, tracks: Tracks | None, rows: np.ndarray, as_snapshots: bool
) -> Summary:
    """As snapshots, some of the rows keep their own amplitudes and residuals."""
    trust = _trust(_powers(series, tracks))
    rows = rows[trust[rows] > 0]
    u, c = np.zeros(0), np.zeros((len(trust), 0))
    if tracks is not None:
        u, c = (tracks.u if len(rows) == 1 else tracks.centres)[rows[len(rows) // 2]], tracks.c
    columns = model.layout.columns(u[None])[0]
    if as_snapshots:
        rows = spread(rows, int(np.clip(SUMMED_ENTRIES // columns.shape[1], 2, MOST_SNAPSHOTS)))
        residual, background, weights = _left(series, tracks, rows)
        y = (c[rows] @ columns + background + residual) * trust[rows, None] ** 0.5
        weights = weights.mean(0)
    else:
        residual, background, weights = _means(series, tracks, rows, trust)
        y = np.average(c[rows], 0, trust[rows]) @ columns + background + residual
    if tracks is None or len(rows) == 1:
        return Summary(y.clip(0) if isinstance(series.noise, Poisson) else y, weights, False, u)
    path, variance = spread(rows, PATH_ROWS), _variance(series, tracks, rows, trust)
    if as_snapshots:
        variance = variance * len(rows)
    smear = _smear(model, tracks, path, u)
    return Summary(y, np.where(weights > 0, 1 / nonzero(variance + smear**2), 0), True, u)


def _variance(series: Series, tracks: Tracks, rows: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """That of each reading of `_means`."""
    sums: Any = 0.0
    for piece in _pieces(series, rows):
        weights = _left(series, tracks, piece)[2] * trust[piece, None]
        errors = weights * np.nan_to_num(tracks.found.reading_std[piece])
        sums += np.stack([(errors**2).sum(0), weights.sum(0)])
    return sums[0] / nonzero(sums[1]) ** 2


def _smear(model: Model, tracks: Tracks, path: np.ndarray, u: np.ndarray) -> Any:
    """The doubt in each reading that comes of lines which move and are not quite of their shape.

    What a row's fit leaves of such a line moves with it, so its mean is spread along the line's
    path, where it would pass for other lines.
    """
    layout, noise = model.layout, np.median(tracks.found.noise_std[path])
    places = layout.parameters(np.concatenate([u[None], tracks.u[path]]))
    total: Any = 0.0
    for family, p, a in zip(
        layout.families, places, layout.amplitudes(tracks.c[path]), strict=True
    ):
        for k in range(a.shape[1] if family._traits.distortions else 0):
            own = [column[k :: a.shape[1]] for column in p]
            size = np.median(abs(a[:, k])) * np.linalg.norm(family._atoms(own)[0])
            error = max(model.shape_error * size, min(UNSEEN * noise, MOST_UNSEEN * size))
            middle, *others = family._distortions(own)
            moves = np.mean([abs2(other - middle).sum(0) for other in others], 0)
            total = total + (error / HARMLESS) ** 2 * moves / nonzero(abs2(middle).sum(0).max())
    return total**0.5
