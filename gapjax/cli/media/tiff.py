"""TIFF 6.0 pictures and stacks, with what ImageJ and GDAL add to the format, through tifffile."""

import io
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from gapjax.cli.files.table import InputError, dimensions, unpacked
from gapjax.cli.media.recording import SIDEWAYS, Recording, check_count, rounded, turned, upright

_IMAGEJ = ("spacing", "unit", "yunit", "zunit", "finterval", "tunit", "fps", "mode")
_INCH = {2: 1, 3: 2.54}  # in each ResolutionUnit that is a length
_PREMULTIPLIED, _ALPHA = 1, 2  # kinds of extra sample; any other is a channel


def is_tiff(head: bytes) -> bool:
    return head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_tiff(name: str, stream: IO[bytes]) -> Recording:
    import tifffile

    with tifffile.TiffFile(stream, name="picture.tif") as file:
        values, axes, page = _stack(name, file)
        imagej, orientation = file.imagej_metadata or {}, page.tags.valueof("Orientation")
        model = getattr(page.photometric, "name", "unknown")
        if model not in ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB") and (
            model != "YCBCR" or page.compression != tifffile.COMPRESSION.JPEG
        ):
            raise InputError(f"{name} has the colour model {model}; save it as grey or RGB")
        values, axes, alpha = _without_alpha(name, values, axes, page)
        with np.errstate(over="ignore"):  # a float's fill value may be rounded past its range
            missing = values == float(page.tags.valueof("GDAL_NODATA", "nan"))
        scale, offset = _calibration(name, page, imagej, values.shape, axes)
        facts = _resolution(page)
        facts |= {"icc_profile": page.iccprofile, "lossy": "JPEG" in str(page.compression.name)}
        # In ImageJ and OME a palette, or white for zero, only colours measurements on the screen.
        is_measured = imagej or file.is_ome
        white = 2**page.bitspersample - 1
        if model == "MINISWHITE" and (is_measured or values.dtype.kind not in "bu"):
            facts["photometric"] = "miniswhite"
        elif model == "MINISWHITE":
            values = ~values if values.dtype == bool else white - values
        if model == "PALETTE" and not is_measured and page.bitspersample <= 8:
            colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
            values, axes = colours.astype(np.uint8)[values.astype(np.intp)], f"{axes}S"
            missing, scale, offset = missing[..., None], 1, 0
        elif white < 255:
            values = rounded(values * (255 / white), np.uint8)
        elif values.dtype.kind == "u":
            facts["white"] = white

    channels = [index for index, axis in enumerate(axes) if axis in "CS"]
    if len(channels) > 1:
        raise InputError(
            f"{name} is {dimensions(values.shape)}: it has channels of colour pictures"
        )
    if imagej and set(axes) <= set("TZCYXS"):
        facts["imagej"] = {key: imagej[key] for key in _IMAGEJ if key in imagej} | {"axes": axes}
    facts |= {"samples": "S" in axes, "rgb": model in ("RGB", "YCBCR", "PALETTE") and "S" in axes}
    facts = turned(facts) if orientation in SIDEWAYS else facts
    is_calibrated = np.any(scale != 1) or np.any(offset != 0)
    facts["levels"] = np.dtype(np.float32) if is_calibrated else values.dtype
    values = unpacked(values, missing, scale, offset)
    return Recording(name, "picture", values, next(iter(channels), None), alpha, facts)


def _stack(name: str, file: Any) -> tuple[np.ndarray, str, Any]:
    """All the pictures, upright; a letter for each axis; and the page whose tags describe them."""
    series = [one for one in file.series if not one.keyframe.is_reduced] or file.series
    first, page = series[0], series[0].keyframe
    if any(one.keyframe.is_mask for one in series):
        raise InputError(f"{name} has a page of transparency; save that as alpha, or use --mask")
    if any((one.shape, one.dtype) != (first.shape, first.dtype) for one in series):
        raise InputError(f"{name} holds pictures of different sizes or depths; save one alone")
    shape = [
        size - (axis == "S") * len(_alphas(page))
        for size, axis in zip(first.shape, first.axes, strict=True)
    ]
    check_count(name, (len(series), *shape)[len(series) == 1 :])
    values, axes = _squeezed(np.stack([one.asarray() for one in series]), f"Q{first.axes}")
    if "YX" in axes:
        values = upright(values, page.tags.valueof("Orientation"), axes.index("Y"))
    return values, axes, page


def _resolution(page: Any) -> dict[str, Any]:
    """Pixels to the unit, across and down, if the file gives them; and `dpi` for PNG and JPEG."""
    if not all(np.all(page.tags.valueof(f"{axis}Resolution", 0)) for axis in "XY"):
        return {}
    facts = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    if inch := _INCH.get(page.resolutionunit):
        facts["dpi"] = tuple(inch * pixels for pixels in page.resolution)
    return facts


def _squeezed(values: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    idle = tuple(i for i, size in enumerate(values.shape) if size == 1 and axes[i] not in "YX")
    return values.squeeze(idle), "".join(axis for i, axis in enumerate(axes) if i not in idle)


def _alphas(page: Any) -> list[int]:
    """Which samples of a pixel are alpha. The extra samples are the last ones."""
    kinds = enumerate(page.extrasamples, -len(page.extrasamples))
    return [index for index, kind in kinds if kind in (_PREMULTIPLIED, _ALPHA)]


def _without_alpha(name: str, values: np.ndarray, axes: str, page: Any) -> tuple[Any, str, Any]:
    if not _alphas(page):
        return values, axes, None
    alpha = values.take(_alphas(page), axes.index("S")).min(axis=axes.index("S"))
    if _PREMULTIPLIED in page.extrasamples and ((alpha > 0) & (alpha < alpha.max())).any():
        raise InputError(f"{name} has colours premultiplied by alpha; flatten it first")
    return *_squeezed(np.delete(values, _alphas(page), axes.index("S")), axes), alpha


def _calibration(name: str, page: Any, imagej: Any, shape: Any, axes: str) -> tuple[Any, Any]:
    """The scale and the offset that turn levels into values. GDAL has them for each sample."""
    if imagej.get("cf", 0) != 0:
        raise InputError(f"{name} has a curved ImageJ calibration; convert it to 32-bit there")
    sizes = [size if axis == "S" else 1 for size, axis in zip(shape, axes, strict=True)]
    terms = {"scale": np.full(sizes, imagej.get("c1", 1), float)}
    terms["offset"] = np.full(sizes, imagej.get("c0", 0), float)
    for item in ElementTree.fromstring(page.tags.valueof("GDAL_METADATA", "<none/>")):
        if (role := item.get("role", "")) in terms:
            sample = int(item.get("sample", 0))
            terms[role].flat[sample : sample + 1] = float(item.text or "")
    return terms["scale"], terms["offset"]


def encode_tiff(result: Recording, levels: np.dtype | None) -> bytes:
    import tifffile

    x, axis, facts = result.values, result.channel_axis, result.facts
    kept = facts.keys() & {"resolution", "resolutionunit", "photometric"}
    options: dict[str, Any] = {"photometric": "minisblack"} | {key: facts[key] for key in kept}
    if "dpi" in facts and "resolution" not in facts:
        options |= {"resolution": tuple(map(float, facts["dpi"])), "resolutionunit": "INCH"}
    if result.kind != "picture":  # a page for each slice, and the channels within each pixel
        x = np.moveaxis(result.by_channel, result.slice_axis or 0, 0)
        x, axis = (x[..., 0], None) if axis is None else (x, x.ndim - 1)
    if axis is not None and facts.get("samples", True):
        is_rgb = facts.get("rgb", x.shape[axis] == 3)
        options |= {"photometric": "rgb"} if is_rgb else {}
        options["planarconfig"] = "contig" if axis == x.ndim - 1 else "separate"
        options["extrasamples"] = ["unspecified"] * (x.shape[axis] - (3 if is_rgb else 1))
    elif axis is not None:
        names = "ZYX"[-(x.ndim - 1) :]
        options["metadata"] = {"axes": f"{names[:axis]}C{names[axis:]}"}
    if "imagej" in facts:
        options |= {"imagej": True, "metadata": facts["imagej"]}
    if levels is not None and levels.kind in "iu":
        x = rounded(x, levels)
    else:
        x = x.astype(levels if levels is not None and result.kind == "picture" else np.float32)
    stream = io.BytesIO()
    tifffile.imwrite(stream, x, iccprofile=facts.get("icc_profile"), **options)
    return stream.getvalue()
