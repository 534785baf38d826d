"""From a name on the command line to a `Table`. The content tells the format, not the suffix."""

import bz2
import contextlib
import gzip
import io
import os
import struct
import sys
import warnings
from collections.abc import Iterator
from typing import IO, NamedTuple

from gapjax.cli.files import market, matlab, npy
from gapjax.cli.files.decoding import decode_lines
from gapjax.cli.files.table import Hints, InputError, Table, Variables, as_numbers, listed, quoted
from gapjax.cli.files.text import read_text

TEXT_LIMIT = 2**29
"""The most bytes in a text file, a pipe, or a compressed file once unpacked."""

_USUAL_NAMES = {"A": ["A", "a", "Phi"], "y": ["y", "Y", "b"], "C": ["C"]}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the numbers as CSV",
    b"PAR1": "a Parquet file; save the numbers as CSV or .npy",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    **{
        bytes([0x80, protocol]): "a pickle, which could run code and is never loaded; use np.save"
        for protocol in range(2, 6)
    },
}


class Source(NamedTuple):
    """A file, and perhaps the variable or column to take from it."""

    path: str
    key: str | None = None

    @classmethod
    def parse(cls, argument: str) -> "Source":
        """Splits `file:name`, unless a file is called just that."""
        path, _, key = argument.rpartition(":")
        if key and not os.path.lexists(argument) and (path == "-" or os.path.lexists(path)):
            return cls(path, key)
        return cls(argument)


def read(source: Source, hints: Hints, *, shared: bool = False) -> Table:
    """Reads one array. `shared` says that the file has to hold both A and y."""
    name = "standard input" if source.path == "-" else source.path
    with _reporting(name), contextlib.ExitStack() as stack:
        stream = sys.stdin.buffer if source.path == "-" else stack.enter_context(open(name, "rb"))
        stream = _seekable(name, stream)
        variables = _open_binary(name, stream)
        if variables is None:
            lines = decode_lines(name, _contents(name, stream))
            if matlab.is_octave(lines):
                variables = matlab.open_octave(name, lines)
            elif market.is_market(lines):
                _check_single(name, source.key, shared)
                return market.read_market(name, lines)
            else:
                _check_single(name, None, shared)
                return read_text(name, lines, hints, source.key)
        if "" in variables:
            _check_single(name, source.key, shared)
            return Table(name, as_numbers(name, variables[""]()))
        key = _choose(name, variables, source.key, hints.role, shared)
        return Table(f"{name}:{key}", as_numbers(f"{name}:{key}", variables[key]()))


@contextlib.contextmanager
def _reporting(name: str) -> Iterator[None]:
    """Turns whatever a library raises on a broken file into a message that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{name} is too large for the memory that is free") from None
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
        raise InputError(f"{name} is damaged or cut short: {error}") from None


def _contents(name: str, stream: IO[bytes] | io.BufferedIOBase) -> bytes:
    chunks: list[bytes] = []
    size = 0
    while chunk := stream.read(2**24):
        chunks.append(chunk)
        size += len(chunk)
        if size > TEXT_LIMIT:
            raise InputError(
                f"{name} is too large: the limit for text, pipes and compressed files is "
                f"{TEXT_LIMIT // 2**20} MiB; use an uncompressed .npy file"
            )
    return b"".join(chunks)


def _head(stream: IO[bytes]) -> bytes:
    head = stream.read(128)
    stream.seek(0)
    return head


def _seekable(name: str, stream: IO[bytes]) -> IO[bytes]:
    if not stream.seekable() or stream.tell():
        stream = io.BytesIO(_contents(name, stream))
    head = _head(stream)
    if head.startswith(b"\x1f\x8b"):
        return io.BytesIO(_contents(name, gzip.GzipFile(fileobj=stream, mode="rb")))
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return io.BytesIO(_contents(name, bz2.BZ2File(stream)))
    return stream


def _open_binary(name: str, stream: IO[bytes]) -> Variables | None:
    """The arrays of a binary file; a file of one array calls it "". None for text."""
    head = _head(stream)
    if head.startswith(b"\x93NUMPY"):
        return {"": lambda: npy.read_npy(name, stream)}
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return npy.open_npz(name, stream)
    if head.startswith(b"\x89HDF") or head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        return matlab.open_hdf5(name, stream)
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI") or _is_mat4(head):
        return matlab.open_mat(name, stream)
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{name} is {what}")
    return None


def _is_mat4(head: bytes) -> bool:
    """Version 4 has no signature, only five integers that must make sense."""
    for order in "<>" if len(head) > 20 else "":
        kind, _, _, imaginary, name_length = struct.unpack(f"{order}5I", head[:20])
        if kind < 1053 and imaginary < 2 and 1 < name_length < 65:
            return True
    return False


def _check_single(name: str, key: str | None, shared: bool) -> None:
    if shared:
        raise InputError(
            f"{name} holds one array, but both A and y are needed: give two files, or one .mat "
            "or .npz file with both"
        )
    if key is not None:
        raise InputError(f"{name} holds one array with no name, so leave out :{key}")


def _choose(name: str, variables: Variables, key: str | None, role: str, shared: bool) -> str:
    if key is None and len(variables) == 1 and not shared:
        return next(iter(variables))
    for candidate in _USUAL_NAMES[role] if key is None else [key]:
        if candidate in variables:
            return candidate
    found = listed(map(quoted, variables), 20) or "nothing"
    raise InputError(
        f"{name} has no variable {quoted(key or role)}; it holds {found}. Name the one for {role} "
        f"as {name}:NAME"
    )
