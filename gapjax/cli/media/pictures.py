"""PNG and JPEG. Pillow cuts 16-bit colours to 8 and misses some transparency, so libpng helps."""

import io
from typing import IO, Any

import numpy as np

from gapjax.cli.files.table import InputError
from gapjax.cli.media.recording import (
    LIMIT,
    SIDEWAYS,
    Recording,
    check_count,
    rounded,
    turned,
    upright,
)

_ORIENTATION, _X_RESOLUTION = 0x0112, 0x011A
_MOST_DPI = {"JPEG": 2**16 - 1, "PNG": 2**31 * 0.0254}  # PNG counts pixels to the metre


def is_picture(head: bytes) -> bool:
    return head.startswith((b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff"))


def read_picture(name: str, stream: IO[bytes]) -> Recording:
    import imagecodecs
    from PIL import Image

    try:
        image = Image.open(stream, formats=["PNG", "JPEG"])
    except Image.DecompressionBombError:
        raise InputError(f"{name} is too large: the limit is {LIMIT:,} values") from None
    grey = image.mode in ("1", "L", "LA", "I", "I;16")
    check_count(name, (image.height, image.width, *([] if grey else [3])))
    if image.format == "PNG" and getattr(image, "n_frames", 1) > 1:
        raise InputError(f"{name} is an animation; save its frames as a TIFF stack")
    orientation = image.getexif().get(_ORIENTATION)
    kept = ("dpi",) if image.mode == "CMYK" else ("dpi", "icc_profile")
    facts = {key: image.info[key] for key in kept if image.info.get(key)}
    is_stated = image.format == "PNG" or image.info.get("jfif_unit")
    if not is_stated and _X_RESOLUTION not in image.getexif():
        facts.pop("dpi", None)  # Pillow says 72
    facts = turned(facts) if orientation in SIDEWAYS else facts
    if image.format == "PNG":
        stream.seek(0)
        pixels = np.atleast_3d(imagecodecs.png_decode(stream.read()))
    else:
        pixels = np.atleast_3d(np.asarray(image.convert("L" if grey else "RGB")))
    pixels, alpha = upright(pixels, orientation), None
    facts |= {"white": np.iinfo(pixels.dtype).max, "lossy": image.format != "PNG"}
    if pixels.shape[2] in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
    if pixels.shape[2] == 1 or (image.mode == "P" and not np.ptp(pixels, axis=2).any()):
        facts = facts if grey else {key: facts[key] for key in facts.keys() - {"icc_profile"}}
        return Recording(name, "picture", pixels[..., 0], None, alpha, facts)
    notes = ["converted CMYK to RGB"] if image.mode == "CMYK" else []
    return Recording(name, "picture", pixels, 2, alpha, facts, notes)


def encode_picture(result: Recording, levels: np.dtype | None, kind: str) -> bytes:
    import imagecodecs
    from PIL import Image

    x = result.by_channel.squeeze(-1) if result.channel_axis is None else result.by_channel
    dtype = np.uint8 if kind != ".png" or levels == np.uint8 else np.uint16
    if levels in (np.uint8, np.uint16):
        black, white = 0.0, float(np.iinfo(levels).max)
        if dtype != levels:
            result.notes.append("JPEG holds only 8 bits; PNG and TIFF keep all 16")
    else:
        black, white = _range(x)
        result.notes.append(f"black is {black:.6g} and white {white:.6g}; TIFF keeps the values")
    pixels = rounded((x - black) * (np.iinfo(dtype).max / (white - black)), dtype)
    if pixels.ndim == 3 and dtype == np.uint16:
        return bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    options: dict[str, Any] = {"format": "PNG" if kind == ".png" else "JPEG"}
    options |= {key: result.facts[key] for key in ("dpi", "icc_profile") if key in result.facts}
    if max(options.get("dpi", [0])) > _MOST_DPI[options["format"]]:
        result.notes.append("cannot hold so fine a resolution; TIFF keeps it")
        del options["dpi"]
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, quality=95, subsampling=0, **options)
    return stream.getvalue()


def _range(x: np.ndarray) -> tuple[float, float]:
    """0 to 1 or 0 to 255 where the values suit one of those, and else their own range."""
    low, high = float(x.min()), float(x.max())
    for white in (1, 255):
        if low >= -white / 4 and white / 4 < high <= 1.25 * white:
            return 0, white
    return low, high if high > low else low + max(abs(low), 1)
