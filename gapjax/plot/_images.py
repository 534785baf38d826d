"""Images side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gapjax.core.arrays import as_array
from gapjax.core.solution import Solution
from gapjax.plot._axes import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAP = (0.1, 0.25, 0.5)
"""The colour of a pixel that is missing."""


def images(panels: Mapping[str, Any], truth: Any = None, *, axes: Any = None) -> list["Axes"]:
    """Labelled images side by side, after the true one if that is known.

    Images of one shape share their scale of brightness. NaN is drawn in blue, a complex image by
    its magnitude, and a volume by its middle slice. A last axis of length 3 is colour.

    Args:
        panels: A label for each image, which is an array or a `Solution` of `gapjax.restore`.
        truth: The true image. Each whole image of its shape is then labelled with its PSNR, for
            which the peak is the range of the truth.
        axes: Where to draw: an Axes for the truth, if it is given, and one for each panel.

    Example:
        >>> plot.images({"measured": np.where(mask, image, np.nan), "restored": solution}, image)
    """
    from matplotlib import colormaps

    if not isinstance(panels, Mapping) or (not panels and truth is None):
        raise TypeError('panels must give a label for each image, as in {"restored": solution}')
    named = [*([] if truth is None else [("truth", truth)]), *panels.items()]
    shown = [(str(label), _image(image, repr(label))) for label, image in named]
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(1, len(shown), figsize=(3 * len(shown), 3.6), layout="constrained")[
            1
        ]
    axes = list(np.ravel(axes))
    if len(axes) != len(shown):
        raise ValueError(f"there are {len(shown)} images to draw, but {len(axes)} axes")
    ranges: dict[tuple[int, ...], tuple[float, float]] = {}
    for index, (ax, (label, image)) in enumerate(zip(axes, shown, strict=True)):
        pixels = np.abs(image) if np.iscomplexobj(image) else image
        finite = pixels[np.isfinite(pixels)]
        own = (finite.min(), np.ptp(finite) or 1) if finite.size else (0, 1)
        black, span = ranges.setdefault(image.shape, own)
        if truth is not None and index and image.shape == shown[0][1].shape:
            with np.errstate(divide="ignore", invalid="ignore"):
                psnr = -10 * np.log10(np.mean(np.abs((image - shown[0][1]) / span) ** 2))
            label += "" if np.isnan(psnr) else f"\nPSNR {psnr:.1f} dB"
        is_colour = pixels.ndim > 2 and pixels.shape[-1] == 3
        pixels = pixels[len(pixels) // 2] if pixels.ndim - is_colour == 3 else pixels
        pixels = np.clip((pixels - black) / span, 0, 1)
        if is_colour:
            pixels = np.where(np.isnan(pixels).any(axis=-1, keepdims=True), _GAP, pixels)
        ax.imshow(pixels, cmap=colormaps["gray"].with_extremes(bad=_GAP), vmin=0, vmax=1)
        ax.set_title(literal(label), fontsize="medium")
        ax.set(xticks=[], yticks=[])
    return axes


def _image(value: Any, name: str) -> np.ndarray:
    array = np.asarray(
        as_array(value.x if isinstance(value, Solution) else value, name, finite=False)
    )
    if not array.size or array.ndim not in (2, 3, 3 + (array.shape[-1:] == (3,))):
        raise ValueError(f"{name} must be an image or a volume, but it has shape {array.shape}")
    return array.astype(np.result_type(array.dtype, np.float64))
