"""Results into files: whole or not at all, and never over an input."""

import io
import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.io

from gapjax.cli.files.reading import Source
from gapjax.cli.files.table import InputError
from gapjax.core import drafts

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
_BINARY: dict[str, Callable[[io.BytesIO, np.ndarray], None]] = {
    ".npy": lambda stream, x: np.save(stream, x, allow_pickle=False),
    ".npz": lambda stream, x: np.savez(stream, x=x),
    ".mat": lambda stream, x: scipy.io.savemat(stream, {"x": x}, oned_as="column"),
    ".mtx": lambda stream, x: scipy.io.mmwrite(stream, x.reshape(len(x), -1), symmetry="general"),
}
ARRAY_SUFFIXES = (*_SEPARATORS, *_BINARY)
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def suffix(path: str) -> str:
    """The format that a path asks for. Standard output, pipes and devices get CSV."""
    return Path(path).suffix.lower() or (
        ".csv" if is_standard_output(path) or _is_stream(path) else ""
    )


def encode(
    x: np.ndarray, kind: str, header: Sequence[str] = (), labels: Sequence[str] = ()
) -> bytes:
    """A vector or matrix in the format of this suffix. Text keeps every digit.

    Only .csv and .tsv take the header, and the labels for a first column.
    """
    if kind in _BINARY:
        stream = io.BytesIO()
        _BINARY[kind](stream, x)
        return stream.getvalue()
    spell = (lambda z: f"{z.real!r}{z.imag:+}j") if np.iscomplexobj(x) else repr
    rows = [list(map(spell, row)) for row in x.reshape(len(x), -1).tolist()]
    if kind in (".csv", ".tsv") and header:
        for row, label in zip(rows, labels, strict=False):
            row.insert(0, as_text(label))
        rows.insert(0, list(map(as_text, header)))
    return "".join(_SEPARATORS[kind].join(row) + "\n" for row in rows).encode()


def as_text(name: str) -> str:
    """A cell that no spreadsheet takes for a formula, whichever separator it splits at."""
    text = "'" + name if re.match(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]", name) else name
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def check_outputs(
    outputs: Iterable[tuple[str | None, Collection[str]]],
    inputs: Iterable[str | None],
    json: bool = False,
) -> None:
    """Refuses, before any work is done, each (path, allowed suffixes) that cannot be written.

    `inputs` are the arguments that may name a file, such as `data.mat:A`. `json` says that
    standard output is taken.
    """
    sources, is_printing = map(Source.parse, filter(None, inputs)), json
    taken = {source.path: "the input" for source in sources if source.exists}
    for path, suffixes in outputs:
        if path is None:
            continue
        if not is_standard_output(path):
            _check_place(path, taken)
            taken[path] = "the other output"
        elif is_printing:
            raise InputError("--json and the outputs named - would share standard output; keep one")
        is_printing |= is_standard_output(path)
        if suffix(path) not in suffixes:
            raise InputError(f"cannot write {path}: its name must end in {', '.join(suffixes)}")


def write(path: str, data: bytes) -> None:
    """Replaces a file in one step, so that a failure leaves the old one as it was."""
    if is_standard_output(path):
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
        return
    try:
        if _is_stream(path):
            Path(path).write_bytes(data)
        else:
            with drafts.replacing(path) as stream:
                stream.write(data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def is_standard_output(path: str) -> bool:
    return path in ("-", "/dev/stdout")


def _check_place(path: str, taken: dict[str, str]) -> None:
    for other, what in taken.items():
        if _same_file(path, other):
            raise InputError(f"will not write {path}: it is {what} {other}; choose another name")
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if os.path.isdir(target) or path.endswith(("/", os.sep)):
        raise InputError(f"cannot write {path}: it is a folder; give a file name")
    if _is_stream(path):
        return
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {path}: there is no folder {folder}")
    if not all(os.access(place, os.W_OK) for place in (folder, target) if os.path.exists(place)):
        raise InputError(f"cannot write {path}: permission denied")


def _same_file(path: str, other: str) -> bool:
    """Whether two names lead to one file, by any kind of link or by a redirected standard input."""
    try:
        known = os.fstat(sys.stdin.fileno()) if other == "-" else os.stat(other)
        return os.path.samestat(os.stat(path), known)
    except (OSError, ValueError):
        return os.path.realpath(path) == os.path.realpath(other)


def _is_stream(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
