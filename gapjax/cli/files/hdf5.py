"""HDF5, and MATLAB's version 7.3, which is written in it."""

import functools
from typing import IO, Any

import numpy as np
import scipy.sparse

from gapjax.cli.files.matlab import check_class
from gapjax.cli.files.table import InputError, Variables, check_size, quoted, unpacked


def is_hdf5(stream: IO[bytes]) -> bool:
    """The signature may follow a block of the user's, such as MATLAB's."""
    head = stream.read(4104)
    stream.seek(0)
    return any(head.startswith(b"\x89HDF", start) for start in (0, 512, 1024, 2048, 4096))


def open_hdf5(name: str, stream: IO[bytes], *, with_axes: bool) -> Variables:
    """The arrays by their paths. No link is followed, so none leads to another file.

    The coordinates of an axis, which is often called y, are among them only `with_axes`.
    """
    import h5py

    found: dict[str, Any] = {}

    def visit(path: str, node: Any) -> None:
        if _text(node.attrs.get("CLASS")) == "DIMENSION_SCALE" and (
            not with_axes or "not a netCDF variable" in _text(node.attrs.get("NAME"))
        ):
            return
        if isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs:
            found[path] = node

    def entries(path: str) -> np.ndarray:
        label, dataset = f"{name}:{path}", found.get(path)
        if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
            raise InputError(f"{name} is damaged: {quoted(path)} is not an array stored in it")
        check_size(label, dataset.shape)
        if dataset.dtype.names == ("real", "imag"):
            parts = dataset[()]
            return parts["real"] + 1j * parts["imag"]
        check_class(label, "double" if dataset.dtype.kind in "biufc" else str(dataset.dtype))
        return np.asarray(dataset[()])

    def load(path: str) -> Any:
        label, facts = f"{name}:{path}", found[path].attrs
        kind = facts.get("MATLAB_class")
        if kind is None:  # written by another program, in row-major order
            return _decoded(entries(path), found[path])
        check_class(label, kind := _text(kind))
        if facts.get("MATLAB_empty"):
            return np.empty((0, 0))
        if "MATLAB_sparse" not in facts:
            return entries(path).T.astype(bool) if kind == "logical" else entries(path).T
        starts = entries(f"{path}/jc").astype(np.int64)
        shape = int(facts["MATLAB_sparse"]), starts.size - 1
        check_size(label, shape, stored=starts[-1])
        if not starts[-1]:
            return scipy.sparse.csc_array(shape)
        rows = entries(f"{path}/ir").astype(np.int64)
        return scipy.sparse.csc_array((entries(f"{path}/data"), rows, starts), shape)

    h5py.File(stream, "r").visititems(visit)
    return {
        path: functools.partial(load, path)
        for path in found
        if path[0] != "#" and path.rpartition("/")[0] not in found  # not MATLAB's own parts
    }


def _decoded(stored: np.ndarray, dataset: Any) -> np.ndarray:
    """Applies the attributes of the netCDF and CF conventions (sections 2.5.1 and 8.1 of CF)."""
    facts, dtype = dataset.attrs, stored.dtype
    if dtype.kind == "i" and _text(facts.get("_Unsigned")).lower() == "true":
        stored = stored.view(dtype.str.replace("i", "u"))

    def numbers(key: str, default: Any) -> np.ndarray:
        given = np.ravel(facts.get(key, default))
        if given.dtype.kind == "i" and dtype != stored.dtype:
            return given.astype(dtype).view(stored.dtype)
        return given.astype(dtype) if dtype.kind == "f" or given.dtype.kind in "SUO" else given

    scale, offset = np.ravel(facts.get("scale_factor", 1)), np.ravel(facts.get("add_offset", 0))
    # A dataset's own fill value is 0 unless it is set. In netCDF's bytes it marks nothing.
    is_idle = dataset.dtype.kind not in "iufc" or (
        "_NCProperties" in dataset.file.attrs and dtype.itemsize == 1
    )
    unwritten = np.array([] if is_idle or not dataset.fillvalue else [dataset.fillvalue], dtype)
    marks = [*numbers("_FillValue", []), *numbers("missing_value", [])]
    missing = np.isin(stored, marks) | np.isin(stored, unwritten.view(stored.dtype))
    limits = numbers("valid_range", [])
    for key, end, is_beyond in [("valid_min", 0, np.less), ("valid_max", 1, np.greater)]:
        for limit in numbers(key, limits[end : end + 1]):
            is_unpacked = limit.dtype.kind == "f" and dtype.kind != "f"
            missing |= is_beyond(stored * scale + offset if is_unpacked else stored, limit)
    return unpacked(stored, missing, scale, offset)


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)
