"""From a name on the command line to a `Table`. The content tells the format, not the suffix."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from gapjax.cli.files import dates, hdf5, market, matlab, npy, sheets, wav
from gapjax.cli.files.decoding import decode_lines, is_legacy
from gapjax.cli.files.table import Hints, InputError, Table, as_numbers, check_size, listed, quoted
from gapjax.cli.files.text import read_text

TEXT_LIMIT = 2**29
"""The most bytes in a text file, a pipe, or a compressed file once unpacked."""

_USUAL_NAMES = {"A": ["A", "a", "Phi"], "y": ["y", "Y", "b"], "W": ["W", "w", "weights"]}
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.[^/.][^/]*$|Thumbs\.db$)|/$")
_COMPRESSED = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_FOREIGN = {
    rb"7z\xbc\xaf": "a 7z archive; unpack it first",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    rb"PAR1": "a Parquet file; save the numbers as CSV or .npy",
    rb"CDF[\x01\x02\x05]": "netCDF-3; save it as netCDF-4",
    rb"%PDF": "a PDF document",
    rb"\x89PNG": "a picture",
    rb"\x80[\x02-\x05]": "a pickle, which could run code and is never loaded; use np.save",
    rb"GIF8[79]a|RIFF....WEBP|\0...ftyp": "GIF, WebP, HEIC, AVIF or MP4; convert it to PNG or TIFF",
    rb"fLaC|OggS": "FLAC or Ogg; convert it to WAV",
}


class Source(NamedTuple):
    """A file, and perhaps the variable, sheet, member or column to take from it."""

    path: str
    key: str | None = None

    @classmethod
    def parse(cls, argument: str) -> "Source":
        """Splits `file:name` or `file:name:column`, unless a file is called just that."""
        path = argument
        while ":" in path and not os.path.lexists(path):
            path = path.rpartition(":")[0]
        key = argument[len(path) + 1 :]
        if key and (path == "-" or os.path.lexists(path)):
            return cls(path, key)
        return cls(argument)

    @property
    def column(self) -> str:
        return (self.key or "").rpartition(":")[2]

    def shares_file(self, other: "Source") -> bool:
        return os.path.realpath(self.path) == os.path.realpath(other.path)

    @property
    def exists(self) -> bool:
        return self.path == "-" or os.path.lexists(self.path)


def read(source: Source, hints: Hints, *, shared: bool = False) -> Table:
    """Reads one array. `shared` says that the file has to hold both A and y."""
    with opened(source) as (name, stream):
        table = read_any(name, stream, source.key, hints, shared)
        if hints.times and table.values.dtype.kind in "mM":
            table = dates.from_numpy(table.name, table.values)
        table.values = as_numbers(table.name, table.values)
        return table


@contextlib.contextmanager
def opened(source: Source) -> Iterator[tuple[str, IO[bytes]]]:
    """A file's name and unpacked bytes. Whatever a library raises on them becomes a message."""
    name = "standard input" if source.path == "-" else source.path
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.ExitStack() as stack:
            file = sys.stdin.buffer if source.path == "-" else stack.enter_context(open(name, "rb"))
            yield name, _seekable(name, file)
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{name} is too large for the memory that is free") from None
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
        raise InputError(f"{name} is damaged or cut short: {error}") from None


def read_any(
    name: str, stream: IO[bytes], key: str | None, hints: Hints, shared: bool, depth: int = 0
) -> Table:
    """A table of text, or a binary file's array in its own shape and type."""
    head = read_head(stream)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(stream)
        members = [member for member in archive.namelist() if not _CLUTTER.search(member)]
        if sheets.is_workbook(members):
            _check_bytes(name, sum(member.file_size for member in archive.infolist()))
            return _read_workbook(name, stream, key, hints, shared)
        if not all(member.endswith(".npy") for member in members):
            if depth > 1:
                raise InputError(f"{name} is an archive within archives; unpack it first")
            member, key, shared = _choose_part(name, "file", members, key, hints.role, shared)
            name, facts = f"{name}:{member}", archive.getinfo(member)
            if facts.flag_bits & 1:
                raise InputError(f"{name} is protected by a password; unpack it first")
            _check_bytes(name, facts.file_size)
            unpacked = _seekable(name, io.BytesIO(_contents(name, archive.open(member))))
            return read_any(name, unpacked, key, hints, shared, depth + 1)
        variables = npy.open_npz(name, stream)
    elif head.startswith(sheets.OLD_EXCEL):
        return _read_workbook(name, stream, key, hints, shared)
    elif wav.is_wav(head):
        check_single(name, key, shared)
        samples, sound = wav.read_wav(name, stream, check_size)
        notes = ["scaled the samples so that full scale is 1"]
        return Table(name, samples, notes, sample_rate=sound["samplerate"])
    elif head.startswith(b"\x93NUMPY"):
        variables = {"": lambda: npy.read_npy(name, stream)}
    elif hdf5.is_hdf5(stream):
        variables = hdf5.open_hdf5(name, stream, with_axes=shared or key is not None)
    elif matlab.is_mat(head):
        variables = matlab.open_mat(name, stream)
    else:
        for signature, what in _FOREIGN.items():
            if re.match(signature, head, re.DOTALL):
                raise InputError(f"{name} is {what}")
        data = _contents(name, stream)
        lines = decode_lines(name, data)
        if market.is_market(lines):
            check_single(name, key, shared)
            return market.read_market(name, lines)
        if not matlab.is_octave(lines):
            check_single(name, None, shared)
            table = read_text(name, lines, hints, key)
            if not "".join(table.header).isascii() and is_legacy(data):
                table.notes.append("read the names as Windows-1252; if they look wrong, use UTF-8")
            return table
        variables = matlab.open_octave(name, lines)
    if "" in variables:  # a file of one array
        check_single(name, key, shared)
        return Table(name, variables[""]())
    key = _choose(name, "variable", variables, key, hints.role, shared)
    return Table(f"{name}:{key}", variables[key](), from_matlab=head.startswith(b"MATLAB"))


def _read_workbook(
    name: str, stream: IO[bytes], key: str | None, hints: Hints, shared: bool
) -> Table:
    stream.seek(0)
    data = _contents(name, stream)
    held = sheets.sheet_names(name, data, key and key.partition(":")[0])
    sheet, column, shared = _choose_part(name, "sheet", held, key, hints.role, shared)
    check_single(name, None, shared)
    return sheets.read_sheet(f"{name}:{sheet}", data, sheet, hints, column)


def _contents(name: str, stream: IO[bytes]) -> bytes:
    data = io.BytesIO()
    while data.write(stream.read(2**24)):
        _check_bytes(name, data.tell())
    return data.getvalue()


def _check_bytes(name: str, size: int) -> None:
    if size > TEXT_LIMIT:
        raise InputError(
            f"{name} is too large: the limit for text, workbooks, pipes and compressed "
            f"files is {TEXT_LIMIT // 2**20} MiB; use an uncompressed .npy file"
        )


def read_head(stream: IO[bytes]) -> bytes:
    head = stream.read(128)
    stream.seek(0)
    return head


def _seekable(name: str, stream: IO[bytes]) -> IO[bytes]:
    if not stream.seekable() or stream.tell():
        stream = io.BytesIO(_contents(name, stream))
    for signature, library in _COMPRESSED.items():
        if re.match(signature, read_head(stream)):
            return io.BytesIO(_contents(name, library.open(stream)))
    return stream


def check_single(name: str, key: str | None, shared: bool) -> None:
    if shared:
        raise InputError(
            f"{name} holds one array, but both A and y are needed: give two files, name the column "
            "that is y with --target NAME, or use a file that holds both"
        )
    if key is not None:
        raise InputError(f"{name} holds one array with no name, so leave out :{key}")


def _matches(held: Collection[str], key: str) -> list[str]:
    """What goes by this name: in full, or else without its group, folder or suffix."""
    if key in held or key.lstrip("/") in held:
        return [key if key in held else key.lstrip("/")]
    paths = {path: PurePosixPath(path) for path in held}
    return [text for text, path in paths.items() if key in (path.name, path.stem)]


def _choose(
    name: str, kind: str, held: Collection[str], key: str | None, role: str, shared: bool
) -> str:
    if key is None and len(held) == 1 and not shared:
        return next(iter(held))
    for candidate in _USUAL_NAMES.get(role, [role]) if key is None else [key]:
        if len(found := _matches(held, candidate)) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{name} is ambiguous: it holds {listed(map(quoted, found))}. Name the one for "
                f"{role} as {name}:NAME"
            )
    raise InputError(
        f"{name} has no {kind} {quoted(key or role)}; it holds "
        f"{listed(map(quoted, held), 20) or 'nothing'}. Name the one for {role} as {name}:NAME"
    )


def _choose_part(
    name: str, kind: str, held: list[str], key: str | None, role: str, shared: bool
) -> tuple[str, str | None, bool]:
    """A sheet or a member; what is left of the key; and whether it has to hold both A and y."""
    first, _, rest = (key or "").partition(":")
    if len(held) == 1:  # which need not be named
        named = first == held[0] or (rest and _matches(held, first))
        return held[0], (rest or None) if named else key, shared
    return _choose(name, kind, held, first or None, role, shared), rest or None, False
