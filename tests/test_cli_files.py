"""Reading binary formats, within limits on size."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import re
import struct
import sys
import wave
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import odf.opendocument
import odf.table
import odf.text
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xlwt
from commands import saved

from gapjax.cli.files import reading, writing
from gapjax.cli.files.reading import Source
from gapjax.cli.files.table import Hints, InputError, dense
from gapjax.cli.media import formats

pytestmark = pytest.mark.usefixtures("scratch")

A = np.random.default_rng(0).standard_normal((4, 6)) * (np.arange(24).reshape(4, 6) % 3 > 0)
Y = np.arange(4.0)


def read(argument, role="A", **options):
    return dense(reading.read(Source.parse(argument), Hints(role), **options))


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


def test_matlab_v73():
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


def test_hdf5_groups():
    with h5py.File("f.h5", "w") as file:
        file["run/1/A"], file["run/1/y"], file["run/2/y"] = A, Y, 2 * Y
        file["run/loop"], file["outside"] = file["run"], h5py.ExternalLink("other.h5", "/A")
    for argument in ["f.h5", "f.h5:run/1/A", "f.h5:/run/1/A"]:
        np.testing.assert_array_equal(read(argument), A)
    np.testing.assert_array_equal(read("f.h5:run/2/y").ravel(), 2 * Y)
    with pytest.raises(InputError, match="ambiguous: it holds 'run/1/y', 'run/2/y'"):
        read("f.h5", "y")
    with pytest.raises(InputError, match="no variable 'outside'"):
        read("f.h5:outside")


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_beside_the_arrays(compressed):
    def element(code, data):
        return struct.pack("<2I", code, len(data)) + data + bytes(-len(data) % 8)

    def opaque(key, kind):
        texts = b"".join(element(1, text) for text in (key, b"MCOS", kind))
        whole = element(14, element(6, struct.pack("<2I", 17, 0)) + texts + element(14, b""))
        packed = zlib.compress(whole)
        return struct.pack("<2I", 15, len(packed)) + packed if compressed else whole

    scipy.io.savemat("f.mat", {"A": A, "y": Y}, do_compression=compressed)
    data = Path("f.mat").read_bytes()
    saved(data[:128] + opaque(b"label", b"string") + data[128:] + opaque(b"T", b"table"), "f.mat")
    np.testing.assert_array_equal(read("f.mat", shared=True), A)
    np.testing.assert_array_equal(read("f.mat", "y").ravel(), Y)
    with pytest.raises(InputError, match=r"it is a 'table'.*writetable"):
        read("f.mat:T")


def test_a_large_sparse_logical_matrix():
    mask = scipy.sparse.csc_array(([True, True], ([3, 49_999], [7, 0])), (50_000, 60_000))
    scipy.io.savemat("f.mat", {"A": mask})
    found = reading.read(Source("f.mat"), Hints("A")).values
    assert found.shape == mask.shape and found.sum() == 2 and not (found != mask).nnz


def test_archives():
    text = writing.encode(A, ".csv")
    for pack in (gzip.compress, bz2.compress, lzma.compress):
        np.testing.assert_array_equal(read(saved(pack(text))), A)
    with zipfile.ZipFile("one.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for member in ["data/", "__MACOSX/data/._t.csv", "data/.DS_Store"]:
            archive.writestr(member, "")
        archive.writestr("data/t.csv", b"a,b,c,d,e,f\n" + text)
    np.testing.assert_array_equal(read("one.zip"), A)
    for argument in ["one.zip:b", "one.zip:t.csv:b"]:
        np.testing.assert_array_equal(read(argument).ravel(), A[:, 1])
    with zipfile.ZipFile("two.zip", "w") as archive:
        archive.writestr("A.csv", text)
        archive.writestr("y.npy", writing.encode(Y, ".npy"))
    np.testing.assert_array_equal(read("two.zip", shared=True), A)
    np.testing.assert_array_equal(read("two.zip", "y", shared=True).ravel(), Y)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav(width):
    half = 2 ** (8 * width - 1)
    samples = [-half, half // 2, 0, -half // 4]
    with wave.open("f.wav", "wb") as file:
        file.setparams((2, width, 8000, 0, "NONE", ""))
        for sample in samples:
            file.writeframes(
                (sample + half * (width == 1)).to_bytes(width, "little", signed=width > 1)
            )
    np.testing.assert_array_equal(read("f.wav", "y"), [[-1, 0.5], [0, -0.25]])


@pytest.mark.parametrize(
    ("code", "samples", "levels"),
    [
        (7, b"\x00\x80\xff\xf0", [-32124, 32124, 0, 120]),
        (6, b"\x2a\xaa\xd5\x55", [-32256, 32256, 8, -8]),
    ],
)
def test_wav_in_the_telephone_codes_of_g711(code, samples, levels):
    chunks = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, code, 1, 8000, 8000, 1, 8)
    chunks += b"data" + struct.pack("<I", 4) + samples
    saved(b"RIFF" + struct.pack("<I", len(chunks)) + chunks, "f.wav")
    assert (read("f.wav", "y").ravel() * 2**15).tolist() == levels


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([1, -2]), {"scale_factor": 0.5, "add_offset": [10.0]}, [10.5, 9]),
        (np.int16([1, -9]), {"scale_factor": 2.0, "_FillValue": np.int16(-9)}, [2, np.nan]),
        (np.float32([1e20, 2, 3]), {"missing_value": [1e20, 3]}, [np.nan, 2, np.nan]),
        (np.int8([-2, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [254, np.nan]),
        (np.int16([0, 5, 9]), {"valid_range": np.int16([1, 8])}, [np.nan, 5, np.nan]),
        (np.int16([5, 9]), {"scale_factor": 0.1, "valid_max": 0.8}, [0.5, np.nan]),
        (np.int64([2**53, 1]), {"_FillValue": 7}, [2**53, 1]),
    ],
)
def test_hdf5_attributes_of_the_cf_conventions(stored, attributes, expected):
    with h5py.File("f.h5", "w") as file:
        file.create_dataset("y", data=stored).attrs.update(attributes)
    np.testing.assert_array_equal(formats.read(Source("f.h5"), Hints()).values, expected)
    if np.isnan(expected).any():
        with pytest.raises(InputError, match="fill value"):
            read("f.h5")
    else:
        assert read("f.h5").ravel().tolist() == expected


@pytest.mark.parametrize(("dtype", "fill"), [("f4", -999.9), (">i2", -1), ("u1", 255), ("i4", 0)])
def test_the_fill_value_of_an_hdf5_dataset_is_missing_unless_it_is_zero(dtype, fill):
    with h5py.File("f.h5", "w") as file:
        file.create_dataset("y", (3,), dtype, fillvalue=fill)[:2] = [7, 0]
    found = formats.read(Source("f.h5"), Hints()).values
    np.testing.assert_array_equal(found, [7, 0, np.nan if fill else 0])


def test_the_axes_of_netcdf_are_read_only_when_they_are_named():
    with h5py.File("f.nc", "w") as file:
        file["height"], file["y"], file["x"] = A, Y, np.zeros(6)
        file["y"].make_scale("y")
        file["x"].make_scale("This is a netCDF dimension but not a netCDF variable.         6")
    np.testing.assert_array_equal(read("f.nc", "y"), A)
    np.testing.assert_array_equal(read("f.nc:y").ravel(), Y)
    with pytest.raises(InputError, match="no variable 'x'"):
        read("f.nc:x")
    with scipy.io.netcdf_file("old.nc", "w") as file:
        file.createDimension("x", 6)
    with pytest.raises(InputError, match="is netCDF-3"):
        read("old.nc")


def save_workbook(name, sheets):
    if name.endswith(".xls"):
        book = xlwt.Workbook()
        for title, rows in sheets.items():
            sheet = book.add_sheet(title)
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    sheet.write(i, j, cell)
        return book.save(name)
    with pd.ExcelWriter(name) as writer:
        for title, rows in sheets.items():
            pd.DataFrame(map(pd.Series, rows)).to_excel(
                writer, sheet_name=title, header=False, index=False
            )


@pytest.mark.parametrize("name", ["f.xlsx", "f.xls", "f.ods"])
def test_workbooks(name):
    values = [[1.234, 2.0], [5.0, -1e-7], [7.0, 1.5]]
    table = [["Run 3"], [], [None, "id", 'a "1"', "b,\nc"]]
    table += [[None, label, *row] for label, row in zip("pqr", values, strict=True)]
    save_workbook(name, {"Read me": [["Measured in 2024"]], "Data": table, "Sheet2": []})
    found = reading.read(Source(name), Hints("A"))
    assert found.values.tolist() == values and found.names == ['a "1"', "b, c"]
    assert found.labels[0].cells == list("pqr")
    save_workbook(name, {"Data": table, "y": [[1.5], [2.5]], "bad": [[], [1.5, 2], [3, "?"]]})
    assert read(name, "y", shared=True).tolist() == [[1.5], [2.5]]
    assert read(f"{name}:Data:b, c").ravel().tolist() == [2, -1e-7, 1.5]
    with pytest.raises(InputError, match="no sheet 'A'; it holds 'Data', 'y', 'bad'"):
        read(name)
    with pytest.raises(InputError, match=f"{name}:bad, line 3, column 2"):
        read(f"{name}:bad")
    with pytest.raises(InputError, match="damaged"):
        read(saved(Path(name).read_bytes()[:600]))


def save_cells(name, rows):
    """The cells are numbers, the error #N/A, or "=": a formula that was never calculated."""
    if name.endswith(".xlsx"):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(["=1+1" if cell == "=" else cell for cell in row])
    elif name.endswith(".xls"):
        sheet = (book := xlwt.Workbook()).add_sheet("data")
        for (i, j), cell in np.ndenumerate(np.array(rows, object)):
            if cell == "#N/A":
                sheet.row(i).set_cell_error(j, "#N/A!")
            else:
                sheet.write(i, j, xlwt.Formula("1+1") if cell == "=" else cell)
    else:
        book = odf.opendocument.OpenDocumentSpreadsheet()
        book.spreadsheet.addElement(sheet := odf.table.Table(name="data"))
        kinds = {"=": {"formula": "of:=2>1"}}
        kinds["#N/A"] = {"formula": "of:=NA()", "valuetype": "string", "stringvalue": ""}
        for row in rows:
            sheet.addElement(line := odf.table.TableRow())
            for cell in row:
                kind = kinds.get(cell, {"valuetype": "float", "value": cell})
                line.addElement(place := odf.table.TableCell(**kind))
                place.addElement(odf.text.P(text="" if cell == "=" else cell))
    book.save(name)


@pytest.mark.parametrize("name", ["f.xlsx", "f.xls", "f.ods"])
def test_no_cell_of_a_sheet_is_lost(name):
    save_cells(name, [["#N/A"], [1.5], ["#N/A"], [2.5], ["#N/A"]])
    with pytest.raises(InputError, match="line 1, column 1: '#N/A' is a missing"):
        read(name, "y")
    found = formats.read(Source(name), Hints()).values.ravel()
    np.testing.assert_array_equal(found, [np.nan, 1.5, np.nan, 2.5, np.nan])
    save_cells(name, [[1.5, 2, "="], [2.5, 3, "="]])
    with pytest.raises(InputError, match="line 1, column 3: a formula has no saved value"):
        read(name)


@pytest.mark.parametrize(
    ("version", "calculation", "first", "is_read"),
    [
        (4505, 'fullCalcOnLoad="1"', 3, True),
        (4505, 'fullCalcOnLoad="1"', 0, False),  # as XlsxWriter saves a formula with no value
        (4505, 'calcMode="manual" calcOnSave="0"', 0, False),
        (27126, 'calcMode="manual" calcOnSave="0"', 0, True),  # Excel's zero was calculated
    ],
)
def test_a_formula_gives_its_saved_value_but_no_stale_zero(version, calculation, first, is_read):
    save_cells("empty.xlsx", [[1.5, "="], [2.5, "="]])
    with zipfile.ZipFile("empty.xlsx") as empty, zipfile.ZipFile("f.xlsx", "w") as filled:
        for member in empty.namelist():
            text = empty.read(member).decode().replace('fullCalcOnLoad="1"', calculation)
            text = text.replace("<workbookPr", f'<fileVersion rupBuild="{version}"/><workbookPr')
            for value in (first, 4):
                text = re.sub("<v ?/>|<v></v>", f"<v>{value}</v>", text, count=1)
            filled.writestr(member, text)
    if is_read:
        assert read("f.xlsx").tolist() == [[1.5, first], [2.5, 4]]
    else:
        with pytest.raises(InputError, match="line 1, column 2: a formula has no saved value"):
            read("f.xlsx")


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory is Linux's")
def test_a_stray_cell_in_the_far_corner_is_refused():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save("f.xlsx")
    with pytest.raises(InputError, match="too large"):
        read("f.xlsx")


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
        ("array unsigned-integer general\n1 1\n18446744073709551615\n", [[2.0**64]]),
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
