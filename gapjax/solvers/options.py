"""What the caller knows besides A and y, checked and put in the form that the engines take."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gapjax.core.arrays import (
    DENSE_LIMIT,
    as_array,
    cast,
    check_dense_size,
    check_number,
    drop_zero_imaginary,
)
from gapjax.core.numerics import is_complex, is_traced, real_dtype
from gapjax.correlation import _BlockDiagonal
from gapjax.inference.request import Request
from gapjax.problem.covariance import WAY_OUT, Correlation, Dense, check_correlation

LONGEST_BLOCK = 128
"""A block-diagonal C with longer blocks than this is treated as any other C."""

NEGLIGIBLE = 1e-7
"""An entry of C below this share of the largest is float32's rounding, and links no blocks."""

COPIES_OF_C = 8
"""The (N, N) matrices that the correlated engine holds at once."""

COPIES_OF_BLOCKS = 16
"""The (N, block_size) arrays that there must be room for, under a block prior."""

MOST_VALUES, COPIES_OF_VALUES = 1024, 4
"""The longest list of `values`, and the (values, N) arrays that there must be room for."""


def check_flag(value: Any, name: str) -> bool:
    """True or False, and nothing that merely looks like one."""
    if not isinstance(value, bool | np.bool_):
        hint = " (static under jit)" if is_traced(value) else ""
        raise TypeError(f"{name} must be True or False{hint}, not {value!r}")
    return bool(value)


def check_noise_std(noise_std: Any, real: np.dtype) -> Any:
    """One number of at least 0, as an array of the `real` dtype; or None."""
    if noise_std is None:
        return None
    check_number(noise_std, "noise_std")
    if isinstance(noise_std, jax.Array):
        return noise_std.astype(real)
    if float(noise_std) > float(jnp.finfo(real).max):
        raise ValueError(f"noise_std is {noise_std:g}, which {real} cannot hold")
    return np.asarray(noise_std, real)


def check_prior(prior: Any, shape: tuple[int, ...], real: np.dtype) -> Any:
    """Probabilities in an array of this shape, whose last axis is over the atoms."""
    prior = as_array(prior, "prior")
    if is_complex(prior):
        raise TypeError("prior must be real")
    if prior.shape != shape and not (len(shape) == 1 and prior.ndim > 1 and prior.size == shape[0]):
        raise ValueError(
            f"prior has shape {prior.shape}, not {shape}: it needs one probability for each of the "
            f"{shape[-1]} columns of A"
        )
    if not is_traced(prior):
        given = np.asarray(prior)
        if (wrong := np.argwhere((given < 0) | (given > 1))).size:
            raise ValueError(
                f"prior holds probabilities, from 0 to 1, but prior{wrong[0].tolist()} is "
                f"{given[tuple(wrong[0])]:g}"
            )
    return cast(prior.reshape(shape), real)


def check_values(values: Any, request: Request, real: bool, positive: bool) -> Any:
    """Two or more different numbers that the other options allow, in the precision of the solve."""
    values = list(values) if isinstance(values, set | frozenset) else values
    values = drop_zero_imaginary(as_array(values, "values"))
    if values.ndim != 1 or not 2 <= values.size <= MOST_VALUES:
        problem = "is empty" if not values.size else f"has shape {values.shape}"
        raise ValueError(
            f"values must list from 2 to {MOST_VALUES} numbers, with 0 if x is sparse, but it "
            f"{problem}"
        )
    if is_complex(values) and real:
        flag = "positive" if positive else "real"
        raise ValueError(f"values are complex, which {flag}=True forbids")
    dtype = real_dtype(request.y)
    values = cast(values, np.promote_types(dtype, np.complex64) if is_complex(values) else dtype)
    held = COPIES_OF_VALUES * values.size, request.y.size // request.A.shape[0] * request.A.shape[1]
    check_dense_size(held, values.dtype, "values", "Give fewer.")
    if is_traced(values):
        return values
    given, counts = np.unique(np.asarray(values), return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"values must all differ, but {given[counts.argmax()]:g} is repeated")
    if positive and given[0] < 0:
        raise ValueError(f"values holds {given[0]:g}, which positive=True forbids")
    if request.prior is not None and given.all():
        raise ValueError("prior says that atoms may be absent, so values must include 0")
    return values


def structured(
    request: Request, correlation: Any, block_size: Any, groups: Any, prior: Any
) -> Request:
    """The request, with whichever of these keywords of `solve` was given."""
    shape, dtype = request.A.shape, request.y.dtype
    structures = {
        "correlation": correlation,
        "block_size": block_size,
        "groups": groups,
        "prior": prior,
    }
    given = [name for name, value in structures.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} each describe the structure of x: give only one")
    if prior is not None:
        return request.replace(prior=check_prior(prior, shape[1:], real_dtype(request.y)))
    if groups is not None:
        labels, count = _check_groups(groups, shape)
        return request.replace(labels=labels, groups=count)
    if block_size is not None:
        if is_traced(block_size):
            raise TypeError("block_size sets array shapes, so it must be static under jit")
        check_number(block_size, "block_size", 1, shape[1], integer=True)
        size = int(block_size)
        held = shape[1], COPIES_OF_BLOCKS * size
        check_dense_size(held, dtype, "this block_size", "Use shorter blocks.")
        return request.replace(block_size=size if size > 1 else 0)
    if correlation is None:
        return request
    C = check_correlation(correlation, shape)
    blocks = _diagonal_blocks(C)
    if blocks is None:
        _check_size(shape, jnp.promote_types(dtype, C.dtype))
        return request.replace(correlation=C)
    if blocks.shape == (1, 1, 1) and not is_traced(blocks):
        return request  # a multiple of the identity says nothing
    return request.replace(blocks=blocks, block_size=blocks.shape[-1])


def has_complex_correlation(request: Request) -> bool:
    """Whether a complex C makes x complex, whatever A and y are."""
    C = request.correlation if request.blocks is None else request.blocks
    return C is not None and jnp.issubdtype(C.dtype, jnp.complexfloating)


def _check_groups(groups: Any, shape: tuple[int, int]) -> tuple[Any, int]:
    """Labels from 0 upwards, and how many there are (or, if they are traced, could be)."""
    columns = shape[1]
    labels = jnp.asarray(groups) if is_traced(groups) else np.asarray(groups)
    if labels.size != columns:
        raise ValueError(
            f"A has shape {shape} but groups has shape {labels.shape}: it needs one label for "
            f"each of the {columns} columns of A"
        )
    if is_traced(labels):
        return jnp.unique(labels.ravel(), return_inverse=True, size=columns)[1], columns
    missing = np.flatnonzero(labels != labels)
    if missing.size:
        raise ValueError(f"groups needs a label for every atom, but groups[{missing[0]}] is NaN")
    if labels.dtype.kind in "iu" and 0 <= labels.min() <= labels.max() < columns:
        present = np.bincount(labels.ravel().astype(np.intp)) > 0  # far quicker than sorting
        return (np.cumsum(present, dtype=np.int32) - 1)[labels.ravel()], int(present.sum())
    try:
        names, index = np.unique(labels.ravel(), return_inverse=True)
    except TypeError:
        raise TypeError("the labels in groups must be all numbers or all strings") from None
    return index.astype(np.int32), names.size


def _diagonal_blocks(C: Correlation) -> Any:
    """The equal, short blocks that make up C, as far as can be seen without tracing; or None."""
    if isinstance(C, _BlockDiagonal):
        inner = _diagonal_blocks(C.block)
        if inner is not None and len(inner) == 1 and C.block.shape[0] % inner.shape[-1] == 0:
            return inner
        if C.count > 1 and C.block.shape[0] <= LONGEST_BLOCK:
            with jax.ensure_compile_time_eval():
                return C.block._dense()[None]
    if not isinstance(C, Dense) or is_traced(C):
        return None
    entries = np.asarray(C.entries)
    size, present = len(entries), np.abs(entries) > NEGLIGIBLE * np.abs(entries).max()
    index = np.arange(size)
    reach = np.where(present.any(axis=1), size - 1 - np.argmax(present[:, ::-1], axis=1), index)
    for length in range(1, min(LONGEST_BLOCK, size // 2) + 1):
        if np.all(reach // length <= index // length):
            starts = range(0, size, length)
            blocks = [entries[i : i + length, i : i + length] for i in starts]
            last = len(blocks[-1])
            if all(np.array_equal(b, blocks[0][: len(b), : len(b)]) for b in blocks):
                return blocks[0][None]
            return np.stack([*blocks[:-1], np.pad(blocks[-1], (0, length - last))])
    return None


def _check_size(shape: tuple[int, int], dtype: np.dtype) -> None:
    columns = shape[1]
    needed = COPIES_OF_C * columns**2 * np.dtype(dtype).itemsize
    if needed > DENSE_LIMIT:
        raise ValueError(
            f"solve with this correlation works on dense {columns}×{columns} matrices, which take "
            f"{needed / 2**30:,.1f} GiB of memory (the limit is {DENSE_LIMIT / 2**30:g} GiB). "
            f"{WAY_OUT}"
        )
