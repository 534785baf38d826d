"""MATLAB's .mat in all its versions, and the text that Octave saves under that name."""

import functools
import io
import re
import struct
import zlib
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from gapjax.cli.files.table import Hints, InputError, Variables, check_size, quoted
from gapjax.cli.files.text import read_text

_NUMERIC = re.compile(r"double|single|logical|sparse|u?int\d+")
_COMPRESSED = 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}  # the type codes of numbers and of UTF-8
_RESAVE = "save('-v7', 'problem.mat', 'A', 'y')"


def open_mat(name: str, stream: IO[bytes]) -> Variables:
    """Versions 4 to 7."""

    def load(position: int, key: str, shape: tuple[int, ...], kind: str) -> Any:
        _check_class(f"{name}:{key}", kind)
        check_size(f"{name}:{key}", shape, stored=0 if kind == "sparse" else None)
        return scipy.io.loadmat(_inspected(name, stream, position), variable_names=[key])[key]

    held = enumerate(scipy.io.whosmat(stream))
    return {entry[0]: functools.partial(load, position, *entry) for position, entry in held}


def _inspected(name: str, stream: IO[bytes], position: int) -> IO[bytes]:
    """A file of this one variable, its tags checked: SciPy trusts them, and crashes on bad ones."""
    stream.seek(0)
    header = stream.read(128)
    if 0 in header[:4]:  # version 4, which has no tags
        stream.seek(0)
        return stream
    tag = struct.Struct("<2I" if header[126:] == b"IM" else ">2I")
    for _ in range(position):
        stream.seek(tag.unpack(stream.read(8))[1], io.SEEK_CUR)
    kind, size = tag.unpack(stream.read(8))
    check_size(name, (), stored=size // 16)
    body = stream.read(size)
    if kind == _COMPRESSED:
        kind, size = tag.unpack(zlib.decompressobj().decompress(body, 8))
        check_size(name, (), stored=size // 16)
        unpacker = zlib.decompressobj()
        body = unpacker.decompress(body, size + 16)[8:]
        if not unpacker.eof:
            raise ValueError("a compressed variable does not end where it should")
    offset = 0
    while offset < size:
        code, length = tag.unpack_from(body, offset)
        length = 0 if code >> 16 else length  # up to four bytes are kept inside the tag
        if code & 0xFFFF not in _PLAIN or offset + 8 + length > len(body):
            raise ValueError("a part of the variable has an impossible type or length")
        offset += 8 + length + -length % 8
    return io.BytesIO(b"".join([header, tag.pack(kind, size), body]))


def open_hdf5(name: str, stream: IO[bytes]) -> Variables:
    """Version 7.3, which is HDF5."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{name} is a MATLAB v7.3 (HDF5) file, which needs h5py. Run `pip install h5py`, or "
            f"save it again in MATLAB with {_RESAVE}"
        ) from None
    file = h5py.File(stream, "r")

    def entries(label: str, parent: Any, key: str) -> np.ndarray:
        if not isinstance(parent.get(key, getlink=True), h5py.HardLink):
            raise InputError(f"{label} is damaged: it lacks {quoted(key)}")
        dataset = parent[key]
        if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
            raise InputError(f"{label} is not an array stored in this file")
        check_size(label, dataset.shape)
        if dataset.dtype.names == ("real", "imag"):
            parts = dataset[()]
            return parts["real"] + 1j * parts["imag"]
        _check_class(label, "double" if dataset.dtype.kind in "biufc" else str(dataset.dtype))
        return np.asarray(dataset[()])

    def load(key: str) -> Any:
        label, node = f"{name}:{key}", file[key]
        kind = node.attrs.get("MATLAB_class")
        if kind is None:  # written by another program, in row-major order
            return entries(label, file, key)
        _check_class(label, kind.decode() if isinstance(kind, bytes) else str(kind))
        if node.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        if "MATLAB_sparse" not in node.attrs:
            return entries(label, file, key).T
        starts = entries(label, node, "jc").astype(np.int64)
        shape = int(node.attrs["MATLAB_sparse"]), starts.size - 1
        check_size(label, shape, stored=starts[-1])
        if not starts[-1]:
            return scipy.sparse.csc_array(shape)
        rows = entries(label, node, "ir").astype(np.int64)
        return scipy.sparse.csc_array((entries(label, node, "data"), rows, starts), shape)

    return {
        key: functools.partial(load, key)
        for key in file
        if key[0] != "#" and isinstance(file.get(key, getlink=True), h5py.HardLink)
    }


def is_octave(lines: list[str]) -> bool:
    return all(any(line.startswith(key) for line in lines[:4]) for key in ("# name:", "# type:"))


def open_octave(name: str, lines: list[str]) -> Variables:
    """What Octave's `save` writes by default."""
    starts = [i for i, line in enumerate(lines) if line.startswith("# name:")]
    kinds = [lines[start + 1].removeprefix("# type:").strip() for start in starts]

    def load(key: str, kind: str, start: int, stop: int) -> np.ndarray:
        plain = re.fullmatch(r"(float )?(complex )?(matrix|scalar)", kind)
        if not plain or lines[start + 2].startswith("# ndims"):
            raise InputError(
                f"{name}, line {start + 2}: Octave's text form of a {quoted(kind)} is not read; "
                f"save it again with {_RESAVE}"
            )
        own = [""] * start + lines[start:stop]  # so that lines keep their numbers
        values = read_text(name, own, Hints("A", header=False, index=False, decimal=".")).values
        declared = [int(line.split(":")[1]) for line in lines[start + 2 : start + 4] if ":" in line]
        if declared and declared != list(values.shape):
            raise InputError(f"{name}, line {start + 3}: {key} is not of the size declared here")
        return values

    variables = {}
    for kind, start, stop in zip(kinds, starts, [*starts[1:], len(lines)], strict=True):
        key = lines[start].removeprefix("# name:").strip()
        if "struct" in kind or kind == "cell":  # its fields would pass for variables
            load(key, kind, start, stop)
        variables[key] = functools.partial(load, key, kind, start, stop)
    return variables


def _check_class(label: str, kind: str) -> None:
    if not _NUMERIC.fullmatch(kind):
        way_out = "; save its fields with save(file, '-struct', name)" * (kind == "struct")
        raise InputError(f"{label} must be a numeric array, but it is a {quoted(kind)}{way_out}")
