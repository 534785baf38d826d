"""From the options of `gapjax restore` to what was measured, and how."""

import argparse
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from gapjax import operators
from gapjax.cli import options, report
from gapjax.cli.files import cells
from gapjax.cli.files.reading import Source
from gapjax.cli.files.table import Hints, InputError, dimensions
from gapjax.cli.media import formats, masks
from gapjax.cli.media.recording import Recording, check_count

MOST_SAMPLES = 2**32
"""The most pixels times angles in a scan."""


class Task(NamedTuple):
    """y = A x for each channel of an x of shape `grid`, of which `kept` is the result."""

    title: str
    A: list[operators.Operator]  # one for all channels, or one for each
    y: np.ndarray  # a row for each row of A and a column for each channel; NaN where missing
    grid: tuple[int, ...]
    kept: tuple[slice, ...] = ()
    same_units: bool = True  # x is in the levels of the input


def build(args: argparse.Namespace, given: Recording) -> Task:
    if args.center is not None and not args.angles:
        raise InputError("--center is the axis of a sinogram, so it needs --angles")
    data = given.by_channel
    data = data.astype(np.result_type(data.dtype, np.float32))
    if np.isinf(data).any():
        raise InputError(f"{given.name} holds infinite values; mark what is missing with NaN")
    if given.alpha is not None:
        data[given.alpha == 0] = np.nan
        if ((given.alpha > 0) & (given.alpha < given.alpha.max())).any():
            report.note(f"{given.name}: took partly transparent pixels as known and opaque")
    if args.mask or args.missing:
        data = _masked(data, given, args)
    elif args.kspace and not np.isnan(data).any() and not data.all():
        report.note(f"{given.name}: took the zeros as not measured; --mask says otherwise")
        data[~data.any(axis=-1)] = np.nan
    if np.isnan(data).all():
        raise InputError(f"nothing of {given.name} is known: every value is missing")
    if args.kspace:
        return _from_kspace(data, given, args.kspace)
    if args.angles:
        return _from_sinogram(data, given, args.angles, args.center)
    if args.blur:
        return _from_blur(data, given, args)
    title = "filling in" if np.isnan(data).any() else "denoising"
    return Task(title, [operators.sample(_known(data))], data[_known(data)], data.shape[:-1])


def _known(data: np.ndarray) -> np.ndarray:
    return ~np.isnan(data).all(axis=-1)


def _read(argument: str, role: str) -> Recording:
    found = formats.read(Source.parse(argument), Hints(role, index=False))
    report.print_notes(found)
    if role != "mask" and not np.isfinite(found.values).all():
        raise InputError(f"{found.name} has missing or infinite values, but the {role} may not")
    return found


def _slice_axis(given: Recording, what: str) -> int:
    if given.slice_axis is None:
        raise InputError(
            f"the {what} is for each slice of {given.name}, but which axis of "
            f"{dimensions(given.by_channel.shape[:-1])} counts them? Say --slice-axis 0, 1 or 2"
        )
    return given.slice_axis


def _masked(data: np.ndarray, given: Recording, args: argparse.Namespace) -> np.ndarray:
    mask = _read(args.mask or args.missing, "mask")
    known, grid = masks.is_set(mask) == bool(args.mask), data.shape[:-1]
    if given.channel_axis is not None and known.shape == given.values.shape:
        return np.where(np.moveaxis(known, given.channel_axis, -1), data, np.nan)
    sizes = np.squeeze(known).shape
    if args.kspace and len(grid) == 1 and grid[0] == known.sum() < known.size:
        whole = np.full((*sizes, data.shape[-1]), np.nan, data.dtype)  # only the samples were saved
        whole[np.squeeze(known)] = data
        return whole
    fitting = [
        axis for axis in range(3) if len(grid) == 3 and sizes == grid[:axis] + grid[axis + 1 :]
    ]
    if fitting and args.slice_axis in (None, *fitting):
        given.slice_axis = fitting[0] if len(fitting) == 1 else _slice_axis(given, "mask")
        known = np.expand_dims(np.squeeze(known), given.slice_axis)
    elif sizes == np.squeeze(data[..., 0]).shape:
        known = known.reshape(grid)
    else:
        turned = "; one of them is turned or transposed" if sizes == grid[::-1] else ""
        raise InputError(
            f"the mask {mask.name} is {dimensions(known.shape)}, but {given.name} is "
            f"{dimensions(grid)} (rows first){turned}"
        )
    return np.where(known[..., None], data, np.nan)


def _from_blur(data: np.ndarray, given: Recording, args: argparse.Namespace) -> Task:
    """What lies just outside the frame was blurred into it, so it is restored too, and cut off."""
    grid, blur = data.shape[:-1], args.blur
    if Source.parse(blur).exists:
        kernels = _kernels(_read(blur, "kernel"), given)
    else:
        width = cells.parse(blur, "," if "," in blur else ".")
        if not isinstance(width, float) or not 0 < width <= max(grid) / 4:
            raise InputError(
                f"--blur must be a kernel file, or a width above 0 and at most {max(grid) / 4:g} "
                f"(a quarter of the signal), not {blur}"
            )
        radius = math.ceil(4 * width)
        check_count(f"{given.name} with its margin of blur", tuple(n + 2 * radius for n in grid))
        line = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
        lines = [line / line.sum()] * len(grid)
        if args.slice_axis is not None:
            lines[args.slice_axis] = np.ones(1)
        kernels = functools.reduce(np.multiply.outer, lines)[None]
    axes = list(zip(grid, kernels[0].shape, strict=True))
    wider = tuple(size + taps - 1 for size, taps in axes)
    check_count(f"{given.name} with its margin of blur", wider)
    A = [operators.convolution(kernel, wider, mode="valid") for kernel in kernels]
    kept = tuple(slice(taps // 2, taps // 2 + size) for size, taps in axes)
    return Task("deblurring", A, data.reshape(-1, data.shape[-1]), wider, kept)


def _kernels(found: Recording, given: Recording) -> np.ndarray:
    """Along the first axis, a kernel for all the channels of the input, or one for each."""
    *grid, channels = given.by_channel.shape
    if len({one.facts.get("samplerate") for one in (found, given)} - {None}) > 1:
        raise InputError(f"{found.name} and {given.name} have different sample rates")
    if found.kind == "array":
        if found.values.ndim > len(grid):
            found.values = np.atleast_1d(np.squeeze(found.values))
        found.channel_axis = given.channel_axis if found.values.ndim > len(grid) else None
    kernels = np.moveaxis(found.by_channel * 1.0, -1, 0) * (
        1 if found.alpha is None else found.alpha
    )
    kernels = kernels[:1] if (kernels == kernels[0]).all() else kernels
    sizes = kernels.shape[1:]
    sizes = tuple(size for size in sizes if size > 1) if len(sizes) > len(grid) else sizes
    if len(sizes) > len(grid) or len(kernels) not in (1, channels):
        raise InputError(
            f"the kernel {found.name} is {dimensions(found.values.shape)}, but {given.name} is "
            f"{len(grid)}-D and has {channels} channel{'s' * (channels > 1)}"
        )
    flat = kernels.reshape(len(kernels), -1)
    if not flat.any(axis=1).all():
        raise InputError(
            f"the kernel {found.name} is all zeros" + " in a channel" * (len(flat) > 1)
        )
    totals = flat.sum(axis=1, keepdims=True)
    if "picture" in (found.kind, given.kind) and totals.real.min() > 1e-3 * abs(flat[0]).sum():
        if abs(totals - 1).max() > 1e-3:
            report.note(f"{found.name}: scaled the kernel to sum to 1, as a blur keeps brightness")
        flat = flat / totals
    if len(sizes) == 2 < len(grid):
        return np.expand_dims(flat.reshape(-1, *sizes), 1 + _slice_axis(given, "kernel"))
    return flat.reshape(-1, *(1,) * (len(grid) - len(sizes)), *sizes)


def _from_kspace(data: np.ndarray, given: Recording, layout: str) -> Task:
    if not np.iscomplexobj(data):
        raise InputError(f"--kspace needs complex numbers, but {given.name} holds real ones")
    grid, known = data.shape[:-1], _known(data)
    if layout == "auto":
        sizes = np.nan_to_num(abs(data)).sum(axis=-1) ** 2
        middle = tuple(slice(size // 4, size - size // 4) for size in grid)
        centre, corners = sizes[middle].sum(), np.fft.fftshift(sizes)[middle].sum()
        if max(centre, corners) < 2 * min(centre, corners):
            raise InputError(
                f"cannot tell where {given.name} has frequency zero: say --kspace corner or "
                "--kspace centered"
            )
        layout = "centered" if centre > corners else "corner"
        report.note(f"{given.name}: read as --kspace {layout}, by where its energy lies")
    if layout == "mri":  # the origin of the image is in its middle too, which turns each phase
        turns = sum(np.ix_(*((np.arange(n) - n // 2) * (n // 2) / n for n in grid)))
        data = data * np.exp(-2j * np.pi * turns).astype(data.dtype)[..., None]
    A = operators.fourier(known, centered=layout != "corner")
    return Task("k-space", [A], data[known], grid, same_units=False)


def _from_sinogram(
    data: np.ndarray, given: Recording, text: str, center: float | str | None
) -> Task:
    if data.ndim != 3:
        raise InputError(
            f"{given.name} is {dimensions(data.shape[:-1])}, but a sinogram has two axes; for a "
            "stack of them, name its axis with --channel-axis"
        )
    angles = _angles(text, data.shape[1])
    if len(angles) == len(data) != data.shape[1]:
        report.note(f"{given.name}: took each row as one angle")
        data = data.swapaxes(0, 1)
    side, count, channels = data.shape
    if len(angles) != count:
        raise InputError(f"there are {len(angles)} angles, but {given.name} is {side}x{count}")
    check_count(f"the image behind {given.name}", (side, side, channels)[: 2 + (channels > 1)])
    if side**2 * count * channels > MOST_SAMPLES:
        raise InputError(
            f"{given.name} is too large: the limit is {MOST_SAMPLES:,} pixels times angles"
        )
    if count > 2 and np.ptp(angles) <= 2 * np.pi:
        raise InputError(f"the angles span only {np.ptp(angles):.3g}; give degrees, not radians")
    if center == "auto":
        center = operators.find_center(_filled(data).mean(axis=-1), angles)
        report.note(f"{given.name}: found the axis of rotation under cell {center:.2f}")
    A = operators.radon((side, side), angles, center=center)
    return Task("tomography", [A], data.reshape(-1, channels), (side, side), same_units=False)


def _filled(data: np.ndarray) -> np.ndarray:
    """With the nearest known reading in place of each missing one."""
    nearest = scipy.ndimage.distance_transform_edt(
        np.isnan(data), return_distances=False, return_indices=True
    )
    return data[tuple(nearest)]


def _angles(text: str, count: int) -> np.ndarray:
    if Source.parse(text).exists:
        angles = _read(text, "angles").values
        if angles.size != max(angles.shape) or np.iscomplexobj(angles):
            raise InputError(f"{text} must hold one row or column of angles")
        return angles.ravel().astype(float)
    try:
        numbers = list(map(options.number(float), text.split(":" if ":" in text else ",")))
        if ":" not in text and len(numbers) > 1:
            return np.array(numbers)
        first, stop = numbers
    except (argparse.ArgumentTypeError, ValueError):
        raise InputError(
            f"--angles must be a file, or read like 0:180 or 0,30,75, not {text}"
        ) from None
    return np.linspace(first, stop, count, endpoint=False)
