"""Turning whatever the caller holds into an array of numbers, or saying why not."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from gapjax.core.numerics import all_finite, is_traced

DENSE_LIMIT = 2**31
"""The most bytes that gapjax will spend on one dense matrix that the caller did not pass."""

_all_finite = jax.jit(all_finite)


def as_array(value: Any, name: str, *, finite: bool = True, narrow: bool = True) -> Any:
    """`value` as a NumPy or JAX array of numbers that JAX's current precision can hold.

    Integers, booleans and half-precision floats keep their dtype, for `working_dtype` to settle.
    With `finite`, NaN or inf in a concrete array is an error. Unless `narrow`, a NumPy array keeps
    all its digits.
    """
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    array = value if isinstance(value, jax.Array) else _to_numpy(value, name)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold numbers, but its dtype is {array.dtype}")
    if is_traced(array):
        return array
    if finite:
        _check_finite(array, name)
    return array if isinstance(array, jax.Array) or not narrow else _narrow(array, name)


def working_dtype(*dtypes: Any) -> np.dtype:
    """The dtype to compute in: the widest float32 or float64 given, else JAX's default float."""
    floats = [d for d in dtypes if jnp.issubdtype(d, jnp.inexact) and jnp.finfo(d).bits >= 32]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.result_type(*floats or [np.float64])))


def cast(array: Any, dtype: np.dtype) -> Any:
    """`array` in `dtype`, still NumPy's or JAX's, and not copied if it need not be."""
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    return np.ascontiguousarray(array, dtype)


def check_dense_size(shape: tuple[int, ...], dtype: Any, needed_by: str, way_out: str) -> None:
    """Refuses a dense array past `DENSE_LIMIT`, before it is allocated."""
    size = int(np.prod(shape, dtype=object)) * np.dtype(dtype).itemsize
    if size > DENSE_LIMIT:
        raise ValueError(
            f"{needed_by} needs a dense {'×'.join(map(str, shape))} matrix, which takes "
            f"{size / 2**30:,.1f} GiB of memory (the limit is {DENSE_LIMIT / 2**30:g} GiB). "
            f"{way_out}"
        )


def drop_zero_imaginary(array: Any) -> Any:
    """A concrete complex array with no imaginary part, as the real array that it is."""
    if jnp.iscomplexobj(array) and not is_traced(array):
        with jax.ensure_compile_time_eval():
            if not array.imag.any():
                return array.real
    return array


def _to_numpy(value: Any, name: str) -> np.ndarray:
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, but it is None")
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array with {np.ma.count_masked(value)} masked entries. To leave "
            "a measurement out, remove it from y and its row from A"
        )
    try:
        array = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length") from error
    if array.dtype != object:
        return array
    if hasattr(value, "isna"):  # pandas' nullable and mixed columns
        array = np.where(np.asarray(value.isna()), np.nan, array)
    if not any(isinstance(entry, str | bytes) for entry in array.flat):
        for dtype in (np.float64, np.complex128):
            if dtype is np.complex128 or not any(map(np.iscomplexobj, array.flat)):
                try:
                    return array.astype(dtype)
                except (TypeError, ValueError, OverflowError):
                    break
    raise TypeError(f"{name} must hold numbers, but this {type(value).__name__} holds other things")


def is_in_memory(array: Any) -> bool:
    """Whether NumPy can read it in place, which is quicker than a call to XLA."""
    if not isinstance(array, jax.Array):
        return True
    return [device.platform for device in array.devices()] == ["cpu"]


def _check_finite(array: Any, name: str) -> None:
    if not is_in_memory(array):
        with jax.ensure_compile_time_eval():
            if _all_finite(array):
                return
    elif np.isfinite(np.asarray(array)).all():
        return
    array = np.asarray(array)
    places = np.argwhere(~np.isfinite(array))
    first = tuple(places[0])
    where = f"{name}[{', '.join(map(str, first))}]" if first else name
    others = f" (and {len(places) - 1} more entries are NaN or inf)" if len(places) > 1 else ""
    kind = "NaN" if np.isnan(array[first]) else "inf"
    raise ValueError(f"{name} must be finite, but {where} is {kind}{others}")


def _narrow(array: np.ndarray, name: str) -> np.ndarray:
    """Casts to JAX's current precision, refusing data that the cast would ruin."""
    if array.dtype.kind not in "fc" or array.dtype.itemsize < 4:
        return array
    widest = np.complex128 if array.dtype.kind == "c" else np.float64
    native = array.dtype.newbyteorder("=")
    dtype = jax.dtypes.canonicalize_dtype(native if np.can_cast(native, widest) else widest)
    if array.dtype == dtype:
        return array
    try:
        with np.errstate(over="raise", under="raise"):
            return array.astype(dtype)
    except FloatingPointError:
        pass
    limits = jnp.finfo(dtype)
    size = np.where(np.isfinite(array), np.abs(array), 0)
    # Entries far below their neighbours, like the tails of a Gaussian kernel, may round to zero.
    peaks = np.concatenate(
        [np.ravel(size.max(axis=axis)) for axis in range(max(array.ndim - 2, 0), array.ndim)]
        or [np.ravel(size)]
    )
    ruined = peaks[(peaks > limits.max) | ((peaks > 0) & (peaks < limits.tiny / limits.eps))]
    if ruined.size:
        raise ValueError(
            f"{name} holds values of size {ruined[0]:.3g}, which {limits.dtype} cannot hold. "
            'Change the units, or call jax.config.update("jax_enable_x64", True) first'
        )
    with np.errstate(under="ignore"):
        return array.astype(dtype)


def check_number(
    value: Any, name: str, low: float = 0, high: float = math.inf, *, integer: bool = False
) -> None:
    """Raises unless `value` is one finite real number in [low, high]. A traced value passes."""
    kind = "an integer" if integer else "a real number"
    number = value if isinstance(value, jax.Array) else np.asarray(value)
    kinds = (jnp.integer,) if integer else (jnp.integer, jnp.floating)
    if number.ndim or not any(jnp.issubdtype(number.dtype, kind) for kind in kinds):
        shown = f"an array of shape {number.shape}" if number.ndim else repr(value)
        raise (ValueError if number.ndim else TypeError)(f"{name} must be {kind}, not {shown}")
    if not is_traced(value) and not (low <= float(number) <= high and math.isfinite(number)):
        bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be finite and {bounds}, not {value}")
