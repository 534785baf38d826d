"""Binary formats, size limits, and writing."""

import gzip
import io
import os
import pickle
import struct
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from gapjax.cli.files import reading, writing
from gapjax.cli.files.reading import Source
from gapjax.cli.files.table import Hints, InputError, dense

A = np.random.default_rng(0).standard_normal((4, 6)) * (np.arange(24).reshape(4, 6) % 3 > 0)
Y = np.arange(4.0)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(argument, role="A", **options):
    return dense(reading.read(Source.parse(argument), Hints(role), **options))


def saved(content, name="f"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def save_v73(name, fill):
    with h5py.File(name, "w", userblock_size=512) as file:
        fill(file)
        for node in file.values():
            node.attrs.setdefault("MATLAB_class", np.bytes_("double"))
    with open(name, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("dtype", [">f8", "f2", "i1", "u8", "?", "c8", np.longdouble])
def test_npy(dtype):
    values = np.asfortranarray(np.abs(4 * A).astype(dtype))
    np.save("f.npy", values)
    np.testing.assert_array_equal(read("f.npy"), values)


@pytest.mark.parametrize(
    "save",
    [
        lambda name, **held: np.savez_compressed(name, **held),
        lambda name, **held: scipy.io.savemat(name, held, appendmat=False, do_compression=True),
        lambda name, **held: scipy.io.savemat(name, held, appendmat=False, format="4"),
    ],
)
def test_variables_by_name(save):
    save("p.npz", A=A, y=Y, other=2 * A + 1j, words="text")
    np.testing.assert_array_equal(read("p.npz", shared=True), A)
    np.testing.assert_array_equal(read("p.npz", "y", shared=True).ravel(), Y)
    np.testing.assert_array_equal(read("p.npz:other"), 2 * A + 1j)
    with pytest.raises(InputError, match=r"no variable 'B'; it holds 'A', 'y', 'other'"):
        read("p.npz:B")
    with pytest.raises(InputError, match=r"p.npz:words must"):
        read("p.npz:words")
    save("one.npz", anything=A)
    np.testing.assert_array_equal(read("one.npz"), A)
    with pytest.raises(InputError, match="no variable 'y'"):
        read("one.npz", "y", shared=True)


def test_sparse_files():
    sparse = scipy.sparse.csc_array(A)
    scipy.sparse.save_npz("f.npz", sparse)
    scipy.io.savemat("f.mat", {"A": sparse})
    scipy.io.mmwrite("f.mtx", sparse)
    saved(gzip.compress(Path("f.mtx").read_bytes()), "f.mtx.gz")
    for name in ["f.npz", "f.mat", "f.mtx", "f.mtx.gz"]:
        np.testing.assert_array_equal(read(name), A)


def test_matlab_v73(monkeypatch):
    sparse = scipy.sparse.csc_array(A)

    def fill(file):
        file["A"] = A.T
        file["Z"] = np.rec.fromarrays([A.T, -A.T], names="real,imag")
        file["S/data"], file["S/ir"], file["S/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["S"].attrs["MATLAB_sparse"] = 4
        file["words"] = np.array([104, 105], np.uint16)
        file["words"].attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(8, 8))

    save_v73("f.mat", fill)
    for key, expected in [("A", A), ("Z", A - 1j * A), ("S", A)]:
        np.testing.assert_array_equal(read(f"f.mat:{key}"), expected)
    for key, message in [("words", "it is a 'char'"), ("huge", "too large")]:
        with pytest.raises(InputError, match=message):
            read(f"f.mat:{key}")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"needs h5py.*save\('-v7'"):
        read("f.mat")


def test_octave_text():
    name = saved(
        "# Created by Octave\n# name: A\n# type: matrix\n# rows: 2\n# columns: 3\n 0 1 2\n 4 5 6\n"
        "\n\n# name: y\n# type: complex matrix\n# rows: 2\n# columns: 1\n (1,2)\n (3,-4)\n\n\n"
        "# name: S\n# type: sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n1 1 5\n"
    )
    np.testing.assert_array_equal(read(name), [[0, 1, 2], [4, 5, 6]])
    np.testing.assert_array_equal(read(name, "y"), [[1 + 2j], [3 - 4j]])
    with pytest.raises(InputError, match=r"'sparse matrix' is not read"):
        read(f"{name}:S")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("array real general\n% c\n2 1\n\n+1.5D+01\n-.5", [[15], [-0.5]]),
        ("array real symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("array integer skew-symmetric\n2 2\n2\n", [[0, -2], [2, 0]]),
        ("coordinate pattern general\r\n1 2 1\r\n1\t2\r\n", [[0, 1]]),
        ("Coordinate Complex Hermitian\n2 2 1\n2 1 1 2\n", [[0, 1 - 2j], [1 + 2j, 0]]),
        ("coordinate real general\n1 1 0\n", [[0]]),
        ("coordinate real general\n2 2 1\n1 1 1,5\n", "line 3: expected 'row column value'"),
        ("coordinate real general\n2 2 2\n1 1 1\n", "line 2: this declares 2 entries, but 1"),
        ("coordinate real general\n2 2 1\n0 1 1\n", "line 3: '0 1 1' lies outside"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "line 4: .* one triangle"),
        ("array real general\n1000000 1000000\n1\n", "too large"),
        ("coordinate real general\n2 2 99999999999\n", "too large"),
        ("coordinate real general\n2 99999999999 0\n", "too large"),
    ],
)
def test_matrix_market(content, expected):
    name = saved(f"%%MatrixMarket matrix {content}".encode("utf-8-sig"))
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read(name)
    else:
        np.testing.assert_array_equal(read(name), expected)


def test_declared_sizes_are_refused_before_allocation(monkeypatch):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, declared)
    saved(header.getvalue(), "f.npy")
    with zipfile.ZipFile("f.npz", "w") as archive:
        archive.write("f.npy", "A.npy")
    scipy.io.savemat("f.mat", {"A": A})
    sizes = struct.pack("<2i", *A.shape), struct.pack("<2i", 10**6, 10**6)
    saved(Path("f.mat").read_bytes().replace(*sizes), "f.mat")
    monkeypatch.setattr(reading, "TEXT_LIMIT", 1000)
    for name in ["f.npy", "f.npz", "f.mat", saved(gzip.compress(b"0\n" * 1000))]:
        with pytest.raises(InputError, match=f"{name}.* is too large.*limit"):
            read(name)


class LeavesATrace:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_nothing_is_unpickled():
    objects = np.array([LeavesATrace()])
    np.save("f.npy", objects)
    np.savez("f.npz", A=objects)
    np.savez("sparse.npz", format="csr", shape=(1, 1), data=objects)
    for name in ["f.npy", "f.npz", "sparse.npz", saved(pickle.dumps(objects))]:
        with pytest.raises(InputError, match="pickle"):
            read(name)
    assert not os.path.exists("unpickled")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 2], [np.nan, 4]], "row 2, column 1: the value is NaN"),
        (np.ones((2, 3, 4)), "is 2x3x4"),
        (np.ones((0, 3)), "is empty"),
        (["a"], "must hold plain numbers"),
    ],
)
def test_arrays_that_will_not_do(values, message):
    np.save("f.npy", values)
    with pytest.raises(InputError, match=message):
        read("f.npy")


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".mtx"])
def test_a_file_cut_short_is_reported(suffix):
    data = writing.encode(A, suffix)
    for length in range(20, len(data) - 30, 17):
        with pytest.raises(InputError, match=r"^f"):
            read(saved(data[:length]))


@pytest.mark.parametrize("values", [A + 1j, scipy.sparse.csc_array(A)])
def test_no_damaged_byte_of_a_mat_file_crashes(values):
    scipy.io.savemat("f.mat", {"A": values})
    data, refused = Path("f.mat").read_bytes(), 0
    for place in range(128, len(data)):
        try:
            read(saved(data[:place] + b"\x7f" + data[place + 1 :]))
        except InputError:
            refused += 1
    assert refused > 20


def test_names_of_files():
    np.testing.assert_array_equal(read(saved("1.5\n", "12:30.csv")), [[1.5]])
    for name, message in [("absent.csv", "cannot read absent.csv: No such"), (".", "cannot read")]:
        with pytest.raises(InputError, match=message):
            read(name)


finite = {"allow_nan": False, "allow_infinity": False}


@pytest.mark.parametrize("suffix", writing.ARRAY_SUFFIXES)
@settings(max_examples=25)
@given(
    x=arrays.arrays(float, arrays.array_shapes(max_dims=2), elements=st.floats(**finite))
    | arrays.arrays(complex, arrays.array_shapes(max_dims=2), elements=st.complex_numbers(**finite))
    | st.just(np.arange(12.0).reshape(2, 6).T)
)
def test_what_is_written_reads_back_exactly(suffix, x):
    table = reading.read(Source(saved(writing.encode(x, suffix))), Hints())
    np.testing.assert_array_equal(table.values, x.reshape(len(x), -1))
    assert not table.notes and not table.doubts


def test_an_output_is_never_an_input():
    saved("1\n", "y.csv")
    os.symlink("y.csv", "soft.csv")
    os.link("y.csv", "hard.csv")
    os.symlink(".", "here")
    for output in ["y.csv", "./y.csv", "soft.csv", "hard.csv", "here/y.csv"]:
        for source in ["y.csv", "soft.csv"]:
            with pytest.raises(InputError, match="it is the input"):
                writing.check_outputs([(output, [".csv"])], [source])
    for outputs, message in [
        (["x.csv", "here/x.csv"], "it is the other output"),
        (["absent/x.csv"], "no folder"),
        (["here"], "it is a folder"),
        (["x.xlsx"], "must end in .csv"),
    ]:
        with pytest.raises(InputError, match=message):
            writing.check_outputs([(output, [".csv"]) for output in outputs], [])


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    saved("old", "x.csv")
    os.chmod("x.csv", 0o640)
    os.symlink("x.csv", "link.csv")
    writing.write("link.csv", b"new")
    assert os.path.islink("link.csv") and os.stat("x.csv").st_mode & 0o777 == 0o640

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"cannot write x.csv: No space"):
        writing.write("x.csv", b"newer")
    assert Path("x.csv").read_text() == "new"
    assert sorted(os.listdir()) == ["link.csv", "x.csv"]
