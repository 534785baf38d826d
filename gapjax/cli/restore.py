"""`gapjax restore`: fill in, deblur, denoise or reconstruct a picture, a volume or a sound"""

import argparse
import dataclasses
import time
from typing import Any

import jax
import numpy as np

import gapjax
from gapjax.cli import knowledge, methods, options, report, tasks
from gapjax.cli.files import writing
from gapjax.cli.files.reading import Source
from gapjax.cli.files.table import InputError, dimensions
from gapjax.cli.media import formats
from gapjax.cli.media.recording import Recording, turned


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", help="PNG, TIFF, JPEG, WAV or an array; NaN and transparent pixels are missing")
    add("-o", "--output", required=True, metavar="FILE", help=" ".join(formats.SUFFIXES))
    add = parser.add_mutually_exclusive_group().add_argument
    add("--mask", metavar="FILE", help="white or non-zero where the input is known")
    add("--missing", metavar="FILE", help="white or non-zero where the input is missing")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--blur", metavar="WIDTH|FILE", help="a Gaussian's standard deviation, or a kernel")
    add(
        "--kspace",
        nargs="?",
        const="auto",
        choices=["auto", "corner", "centered", "mri"],
        help="the input holds Fourier coefficients, with frequency zero at this place",
    )
    add("--angles", metavar="A:B|A,...|FILE", help="the input is a sinogram, as in 0:180 (degrees)")
    add = parser.add_argument
    add(
        "--center",
        type=lambda text: text if text == "auto" else options.number(float)(text),
        metavar="CELL|auto",
        help="the sinogram's cell under the axis of rotation, from 0; by default the middle one",
    )
    options.add_noise(parser, "in the input's own levels; 0 keeps what is known as it is")
    knowledge.add_noise_models(parser, ["poisson", "coloured", "outliers", "clipped"])
    add("--real", action="store_true", help="the result is real, though the input is complex")
    add("--positive", action="store_true", help="the result is real and at least 0")
    add("--channel-axis", type=int, metavar="N", help="the axis that holds colours or channels")
    add("--slice-axis", type=int, choices=range(3), help="the axis that counts a stack's slices")
    options.add_file_options(parser, ["y"], "swap the rows and columns of a 2-D input")


def run(args: argparse.Namespace) -> int:
    inputs = args.input, args.mask, args.missing, args.blur, args.angles
    writing.check_outputs([(args.output, formats.SUFFIXES)], inputs)
    given = _arranged(formats.read(Source.parse(args.input), options.hints(args, "y")), args)
    report.print_notes(given)
    is_wide = np.finfo(np.result_type(given.values.dtype, np.float32)).bits > 32
    with jax.enable_x64(is_wide and jax.config.values["jax_enable_x64"]):
        return _restore(given, args)


def _restore(given: Recording, args: argparse.Namespace) -> int:
    task = tasks.build(args, given)
    size = np.broadcast_to(0, task.grid)[task.kept].shape
    formats.check_fits(args.output, given, size, task.y.shape[1])

    started, parts = time.perf_counter(), np.split(task.y, len(task.A), axis=1)
    found = [_solution(A, y, task.grid, args) for A, y in zip(task.A, parts, strict=True)]
    x = np.concatenate([np.reshape(one.x, (*task.grid, -1))[task.kept] for one in found], axis=-1)
    seconds, usable = time.perf_counter() - started, np.isfinite(x).all()
    faults = [one.message for one in found if not one.converged]
    noise = " and ".join(f"{float(one.noise_std):.3g}" for one in found)
    if usable:
        _save(x, given, task, args.output)
    lines = {
        "input": f"{given.name}, {dimensions(given.values.shape)}",
        "task": f"{task.title}, from {np.isfinite(task.y).sum():,} values for {x.size:,}",
        "status": methods.with_flags(faults[0]) if faults else "converged",
        "noise": noise + ", learned" * (args.noise is None),
        "time": f"{seconds:.2f} s",
        "wrote": args.output if usable else "nothing",
    }
    report.show("\n".join(f"{name:<8}{text}" for name, text in lines.items()), [args.output])
    return report.Exit.NOT_CONVERGED if faults else report.Exit.SUCCESS


def _solution(A: Any, y: np.ndarray, grid: tuple[int, ...], args: argparse.Namespace) -> Any:
    known, channels = ~np.isnan(y), y.shape[1]
    return gapjax.restore(
        A,
        np.nan_to_num(y).ravel(),
        (*grid, channels) if channels > 1 else grid,
        noise_std=args.noise,
        noise=knowledge.noise_model(args),
        real=args.real,
        positive=args.positive,
        weights=None if known.all() else known.ravel().astype(y.real.dtype),
        channel_axis=-1 if channels > 1 else None,
    )


def _arranged(given: Recording, args: argparse.Namespace) -> Recording:
    """The input with its channel axis settled, and an array without its axes of length 1."""
    values, axis = given.values, args.channel_axis
    if args.transpose:
        if values.ndim != 2 or given.kind == "sound":
            raise InputError(f"--transpose needs a 2-D array or a grey picture, not {given.name}")
        values, given.alpha = values.T, None if given.alpha is None else given.alpha.T
        given.facts = turned(given.facts)
    if axis is not None:
        if not -values.ndim <= axis < values.ndim or values.ndim == 1:
            raise InputError(
                f"--channel-axis {axis} does not suit {given.name}, which is "
                f"{dimensions(values.shape)}"
            )
        axis %= values.ndim
        if given.channel_axis not in (None, axis) or (
            given.alpha is not None and given.channel_axis is None
        ):
            raise InputError(f"{given.name} has its own channels, so leave out --channel-axis")
        if values.shape[axis] == 1:
            values, axis = values.squeeze(axis), None
    elif given.kind == "array":
        values = np.atleast_1d(np.squeeze(values))
        if values.ndim > 1 and given.facts.get("columns") and not args.angles:
            raise InputError(
                f"{given.name} has several named columns: pick one as FILE:NAME, or restore them "
                "together with --channel-axis 1"
            )
        if values.ndim > 1 and values.shape[-1] <= 3 and not (args.angles or args.kspace):
            axis = values.ndim - 1
            given.notes.append(f"took the last axis as {values.shape[-1]} channels")
    else:
        axis = given.channel_axis
    if values.ndim - (axis is not None) > 3:
        raise InputError(
            f"{given.name} is {dimensions(values.shape)}, but at most three axes can be restored, "
            "and one more that --channel-axis names"
        )
    given = dataclasses.replace(given, values=values, channel_axis=axis)
    if given.by_channel.ndim == 4:
        given.slice_axis = _usual_slice_axis(given) if args.slice_axis is None else args.slice_axis
    elif args.slice_axis is not None:
        raise InputError(f"--slice-axis is for a stack, which {given.name} is not")
    return given


def _usual_slice_axis(stack: Recording) -> int | None:
    """The last in MATLAB and the first elsewhere, unless an array's shape speaks against it."""
    usual, sizes = 2 if stack.facts.get("matlab") else 0, np.log(stack.by_channel.shape)
    # The rows and columns of a slice are more alike in number than either is to the slices.
    is_odd_one = abs(sizes[usual] - sizes[1]) >= abs(sizes[2 - usual] - sizes[1])
    return usual if is_odd_one or stack.kind == "picture" else None


def _save(x: np.ndarray, given: Recording, task: tasks.Task, path: str) -> None:
    """x has a last axis for the channels."""
    axis = given.channel_axis
    if axis is not None:
        axis = x.ndim - 1 if axis == given.values.ndim - 1 else axis
    x = x[..., 0] if axis is None else np.moveaxis(x, -1, axis)
    facts = given.facts if task.same_units else {}
    result = Recording(path, given.kind, x, axis, facts=facts, slice_axis=given.slice_axis)
    levels = facts.get("levels", given.values.dtype)
    levels = levels if task.same_units and levels.kind != "b" else None
    writing.write(path, formats.encode(result, levels, writing.suffix(path)))
    report.print_notes(result)
