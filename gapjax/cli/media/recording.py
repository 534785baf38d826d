"""What every reader returns: the samples, and all that is needed to save them as they came."""

import dataclasses
import math
from typing import Any

import numpy as np

from gapjax.cli.files.table import InputError, dimensions

LIMIT = 2**24
"""The most values in a signal, all channels counted."""

SIDEWAYS = (5, 6, 7, 8)
"""The EXIF and TIFF orientations in which rows and columns change places."""


@dataclasses.dataclass
class Recording:
    """A picture, a sound or an array. NaN marks a missing value."""

    name: str
    kind: str  # "picture", "sound" or "array"
    values: np.ndarray  # upright, in the file's own levels and dtype
    channel_axis: int | None = None
    alpha: np.ndarray | None = None  # for each pixel; 0 is transparent
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)  # such as the sample rate
    notes: list[str] = dataclasses.field(default_factory=list)
    slice_axis: int | None = None  # of a stack, counted without the channels; None if unknown

    @property
    def by_channel(self) -> np.ndarray:
        """The values with a last axis for the channels, even if there is only one."""
        if self.channel_axis is None:
            return self.values[..., None]
        return np.moveaxis(self.values, self.channel_axis, -1)


def check_count(name: str, shape: tuple[int, ...]) -> None:
    """Refuses a declared size before it is decoded."""
    if math.prod(shape) > LIMIT:
        raise InputError(
            f"{name} is too large: it is {dimensions(shape)}, and the limit is {LIMIT:,} values "
            "(4096x4096 in grey, about 2360x2360 in colour); crop it, or restore it in parts"
        )


def upright(pixels: np.ndarray, orientation: Any, rows: int = 0) -> np.ndarray:
    """The picture as viewers show it, for an EXIF or TIFF orientation. `rows` is its row axis."""
    if orientation in SIDEWAYS:
        pixels = np.swapaxes(pixels, rows, rows + 1)
    if orientation in (2, 3, 6, 7):
        pixels = np.flip(pixels, rows + 1)
    return np.flip(pixels, rows) if orientation in (3, 4, 7, 8) else pixels


def turned(facts: dict[str, Any]) -> dict[str, Any]:
    """The facts of a picture whose rows and columns have changed places."""
    facts = facts | {key: facts[key][::-1] for key in ("dpi", "resolution") if key in facts}
    if {"unit", "yunit"} <= (own := facts.get("imagej", {})).keys():  # z goes by the unit of x
        facts["imagej"] = (
            {"zunit": own["unit"]} | own | {"unit": own["yunit"], "yunit": own["unit"]}
        )
    return facts


def rounded(x: np.ndarray, dtype: Any) -> np.ndarray:
    """x in whole levels, with what overshoots the range clipped."""
    limits = np.iinfo(dtype)
    return np.clip(np.rint(x.astype(np.float64)), limits.min, limits.max).astype(dtype)
