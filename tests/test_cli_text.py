"""Delimited text as people save it: the clean file's numbers, or an error that says where."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gapjax.cli.files import cells, reading
from gapjax.cli.files.decoding import decode_lines
from gapjax.cli.files.problem import read_correlation, read_problem
from gapjax.cli.files.reading import Source
from gapjax.cli.files.table import Hints, InputError
from gapjax.cli.files.text import read_text

RNG = np.random.default_rng(0)
A = RNG.standard_normal((6, 9)).round(4)
Y = RNG.standard_normal(6).round(4)


def lines(values, separator=",", form="{:.4f}"):
    rows = np.reshape(values, (len(values), -1))
    return [separator.join(map(form.format, row)) for row in rows]


def text(values, separator=",", form="{:.4f}", end="\n"):
    return end.join(lines(values, separator, form)) + end


def names(values, separator=",", form="Größe {}"):
    return separator.join(map(form.format, range(np.size(values[0])))) + "\n"


def parse(content, **hints):
    data = content if isinstance(content, bytes) else content.encode()
    return read_text("f.csv", decode_lines("f.csv", data), Hints(**hints))


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(A_content, y_content, A=None, y=None, **options):
        for name, content in [("A.csv", A_content), ("y.csv", y_content)]:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        hints = {"A": Hints("A", **A or {}), "y": Hints("y", **y or {})}
        return read_problem(Source("A.csv"), Source("y.csv"), hints, **options)

    return read


def frame(values, **options):
    return pd.DataFrame(values).to_csv(**options)


def ledger(content, form=r"(\1)"):
    return re.sub(r"-([\d.]+(?:,\d{4}\b)?)", form, content)


def labelled(values, labels, header=""):
    return header + "".join(f"{a},{b}\n" for a, b in zip(labels, lines(values), strict=True))


FORMS = {
    "clean": text,
    "bom": lambda v: text(v).encode("utf-8-sig"),
    "utf-16": lambda v: text(v, "\t", end="\r\n").encode("utf-16"),
    "utf-16, no mark": lambda v: text(v).encode("utf-16-be"),
    "utf-32": lambda v: text(v).encode("utf-32"),
    "cp1252": lambda v: (names(v) + text(v)).encode("cp1252"),
    "cp1251": lambda v: (names(v, form="Канал{}") + text(v)).encode("cp1251"),
    "shift-jis": lambda v: (names(v, form="測定表{}") + text(v)).encode("cp932"),
    "cr": lambda v: text(v, end="\r"),
    "doubled cr": lambda v: text(v, end="\r\r\n"),
    "ctrl-z": lambda v: text(v, end="\r\n") + "\x1a",
    "aligned": lambda v: text(v, "", "{:14.6e}"),
    "tabs and spaces": lambda v: text(v, " ").replace(" -", "\t-"),
    "comma and space": lambda v: text(v, ", "),
    "comma and tab": lambda v: text(v, ",\t"),
    "pipes": lambda v: text(v, " | "),
    "semicolons": lambda v: text(v, ";"),
    "decimal comma": lambda v: text(v, ";").replace(".", ","),
    "decimal comma, tabs": lambda v: text(v, "\t").replace(".", ","),
    "decimal comma, spaces": lambda v: text(v, " ").replace(".", ","),
    "decimal comma, quoted": lambda v: text(v, form='"{:.4f}"').replace(".", ","),
    "decimal comma, exponent": lambda v: text(v, ";", "{:.5E}").replace(".", ","),
    "decimal comma, header": lambda v: names(v, ";") + text(v, ";").replace(".", ","),
    "sep line": lambda v: "sep=;\n" + text(v, ";"),
    "titles": lambda v: "Run 3, Monday\n2024-05-01\n\n" + names(v) + text(v),
    "padded title": lambda v: "Results" + "," * (np.size(v[0]) - 1) + "\n" + text(v),
    "units": lambda v: names(v) + names(v, form="-") + text(v),
    "comments": lambda v: "# 6, 9\n% note\n" + text(v, end=" # fine\n// 1, 2\n"),
    "blank rows": lambda v: "\n" + text(v, end="\n\n  \n,,,\n"),
    "trailing commas": lambda v: text(v, end=",\n"),
    "trailing tabs": lambda v: text(v, "\t", end="\t\n"),
    "matlab rows": lambda v: text(v, ", ", end=";\n"),
    "left margin": lambda v: "".join(f",,{line}\n" for line in lines(v)),
    "quoted": lambda v: text(v, " , ", '"{:.4f}"'),
    "fortran": lambda v: text(v, " ", "{:+.6E}").replace("E", "D"),
    "typographic minus": lambda v: text(v).replace("-", "−"),
    "brackets": lambda v: ledger(text(v)),
    "trailing minus": lambda v: ledger(text(v, "\t"), r"\1-"),
    "brackets, decimal comma": lambda v: ledger(text(v, ";")).replace(".", ","),
    "empty column": lambda v: "".join(f"s{i},,{row}\n" for i, row in enumerate(lines(v))),
    "empty columns": lambda v: text(v, ",,"),
    "empty named column": lambda v: names(v)[:-1] + ",notes\n" + text(v, end=",\n"),
    "rows numbered with #": lambda v: labelled(v, [f"#{i}" for i in range(1, 7)]),
    "some numbered with #": lambda v: labelled(v, ["a", "b", "#3", "d", '"#e"', "# 6"]),
    "a row commented out": lambda v: text(v) + "#" + lines(v)[0] + "\n% " + lines(v)[1],
    "a labelled one": lambda v: labelled(v, [f"s{i}" for i in range(6)]) + f"#s6,{lines(v)[0]}",
    "pandas": frame,
    "pandas, no index": lambda v: frame(v, index=False),
    "pandas, named index": lambda v: frame(v, index_label="id"),
    "pandas, german": lambda v: frame(v, sep=";", decimal=","),
    "pandas, tabs": lambda v: frame(v, sep="\t"),
    "pandas, spaces": lambda v: frame(v, sep=" "),
    "pandas, filtered": lambda v: pd.DataFrame(v, index=[7, 3, 9, 12, 40, 5]).to_csv(),
    "pandas, dates": lambda v: pd.DataFrame(v, pd.date_range("2024", periods=6)).to_csv(),
    "pandas, labels": lambda v: pd.DataFrame(v, list("abcdij")).to_csv(),
    "pandas, saved twice": lambda v: pd.read_csv(io.StringIO(frame(v))).to_csv(),
    "pandas, printed": lambda v: pd.DataFrame(v).to_string(),
    "R": lambda v: (
        names(v, " ", '"V{}"') + "".join(f'"{i}" {row}\n' for i, row in enumerate(lines(v, " "), 1))
    ),
    "remarks": lambda v: names(v)[:-1] + ",note\n" + text(v, end=",checked\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(pair, form):
    save = FORMS[form]
    for A_content, y_content in [(save(A), save(Y)), (save(A), text(Y)), (text(A), save(Y))]:
        problem = pair(A_content, y_content)
        np.testing.assert_array_equal(problem.A.values, A)
        np.testing.assert_array_equal(problem.signals, [Y])


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("title", ["% fat", "# rooms", "dose 5 % w/v", "5 % NaCl", "lot 5 # 2"])
def test_a_name_may_hold_a_comment_sign(title, separator):
    for place in range(3):
        header = ["a", "b"]
        header.insert(place, title)
        content = separator.join(header) + "\n" + text([[3, 1.5, 2], [4, 2.5, 7]], separator, "{}")
        content = content.replace(".0", "")
        for hints in ({}, {"header": True}, {"keep": (title,)}):
            table = parse("A title\n" + content, role="A", **hints)
            assert table.names == header and table.values.tolist() == [[3, 1.5, 2], [4, 2.5, 7]]
    if not title[0].isdigit():  # alone on its line, that is a number with a remark
        assert parse(f"{title}\n1.5\n2\n", only=(title,)).values.tolist() == [[1.5], [2]]


def test_all_that_is_left_out_is_noted():
    notes = parse("Title\n# c\n,a,b,note\n0,1.5,2,ok,\n\n1,3,4,ok,\n").notes
    for part in ["comment line 2", "blank line 5", "lines 1, 3", "column 1", "'note'", "trailing"]:
        assert part in "\n".join(notes)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.5D+02", 150),
        ("0.25-100", 0.25e-100),
        ("-.5", -0.5),
        ("1,234,567.5", 1234567.5),
        ("1'234.5", 1234.5),
        ("True", 1),
        ("(1,234.5)", -1234.5),
        ("12.5-", -12.5),
        ("1+2i", 1 + 2j),
        ("(1e-3-2.5e+2j)", 0.001 - 250j),
        ("(1.0+-2.0j)", 1 - 2j),
        ("-3i", -3j),
        ("1e+2j", 100j),
        ("2-i", 2 - 1j),
        *[(bad, None) for bad in ["(-1.5)", "1_000", "5%", "-1.5-", "j", "1,23.4", "0x10", "1 2"]],
    ],
)
def test_spellings(cell, value):
    assert cells.parse(cell) == value


def test_complex_files():
    Z = A[:, :3] + 1j * A[:, 3:6]
    for separator in [",", " ", "\t"]:
        saved = io.StringIO()
        np.savetxt(saved, Z, delimiter=separator)
        matlab = text(Z, separator, "{0.real}{0.imag:+}i")
        shown = text(Z, separator, "{0.real}@{0.imag:+}i").replace("@+", " + ").replace("@-", " - ")
        for content in [saved.getvalue(), matlab, shown, text(Z, separator, "({0.real},{0.imag})")]:
            np.testing.assert_array_equal(parse(content).values, Z)
    np.testing.assert_array_equal(parse(frame(Z)).values, Z)
    german = text(Z[:, :1], form="{0.real}{0.imag:+}i").replace(".", ",")
    np.testing.assert_array_equal(parse(german).values, Z[:, :1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        (",2.5,3\n4.5,5,6\n1.5,2,3\n", "line 1, column 1: the cell is empty"),
        ("1.5,2,\n4,5,6\n", "line 1, column 3: the cell is empty"),
        ("time,volts\n1.5,\n4,\n", "line 2, column 2: the cell is empty"),
        (",y\n0,\n1,\n", "line 2, column 2: the cell is empty"),
        ('1.5\n""\n2.5\n', "line 2, column 1: the cell is empty"),
        ("1.5,2,3\n4,5\n7,8,9\n", "line 2: '4,5' has 2 cells, but line 1 has 3"),
        ("2 3\n1.5 2 3\n4 5 6\n", "line 1: '2 3' has 2 cells"),
        ("1.5,abc,3\n4,5,6\n", "line 1, column 2: 'abc' is not a number"),
        ("abc,2.5,3\n4,5,6\n7,8,9\n", "line 1, column 1: 'abc' is not a number"),
        ("(1.234);567\n12;2.500-\n", r"line 1, column 1: '\(1.234\)' is ambiguous"),
        ("who,a\nann,1.5\n#bob,2\ncy,3\n", "line 3: '#bob' is ambiguous"),
        ("1..5\n2.5\n", "line 1, column 1: '1..5' is not a number"),
        ("NaN,NaN\n1.5,2\n", "line 1, column 1: 'NaN' is a missing"),
        ("1.5\n#N/A\n2.5\n", "line 2, column 1: '#N/A' is a missing"),
        ("1.5,2\n3,1e999\n", "line 2, column 2: '1e999' is too large"),
        ("1.5,2\n3,1_0\n", "line 2, column 2: '1_0' is not a number"),
        ('1.5,2\n"3"4,5\n', "line 2, column 1: .* is not a number"),
        ("1.5,2\n3,4\nThe end\n5,6\n", "line 3: 'The end' is not a row of numbers"),
        ("0,5;1,25\n0.5;2\n", "line 2, column 1: '0.5' has a decimal point, but '0,5' on line 1"),
        ("0,5;1.250\n", "line 1, column 2: '1.250' is ambiguous"),
        ("1,234\t567\n12\t2,500\n", "line 1, column 1: '1,234' is ambiguous"),
        ("1.234;567\n12;2.500\n", "line 1, column 1: '1.234' is ambiguous"),
        ("3,14\n2,71\n1,41\n", "line 1: '3,14' is ambiguous"),
        ("1,234.5\n2,345.6\n9,876.5\n", "line 1: '1,234.5' is ambiguous"),
        (",a\n0.5,1\n0.25,2\n", "line 2: the first column is ambiguous"),
        ("a,b\n", "holds no numbers"),
        ("\n# nothing\n", "is empty"),
        ("1\n2\x00\x01\n", "line 2: this is not text"),
        ("1.5\n2.5\n".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_faults_are_named(content, message):
    with pytest.raises(InputError, match=f"^f.csv.*{message}"):
        parse(content)


@pytest.mark.parametrize(
    ("content", "hints", "expected"),
    [
        ("3,14\n2,71\n", {"decimal": ","}, [[3.14], [2.71]]),
        ("3,14\n2,71\n", {"decimal": "."}, [[3, 14], [2, 71]]),
        ("3,14\n2,71\n", {"role": "A"}, [[3, 14], [2, 71]]),
        ("a,b\n3,14\n2,71\n", {}, [[3, 14], [2, 71]]),
        ("3,14\n2,07\n5\n", {}, [[3.14], [2.07], [5]]),
        ("1,234\t567\n", {"decimal": "."}, [[1234, 567]]),
        ("1,234\t567\n", {"decimal": ","}, [[1.234, 567]]),
        ("1.234,5;2.500\n", {}, [[1234.5, 2500]]),
        ("1.234;2.500\n", {}, [[1.234, 2.5]]),
        ("0.5\n1.234\n", {"decimal": ","}, [[0.5], [1.234]]),
        ("400,410.5\n1.5,2\n", {"header": True}, [[1.5, 2]]),
        ("a,b\n1.5,2\n", {"header": True}, [[1.5, 2]]),
        ("t,v\n0.1,5\n0.2,6\n", {"index": True}, [[5], [6]]),
        ("id,v\n1,5.5\n2,6\n", {"index": False}, [[1, 5.5], [2, 6]]),
    ],
)
def test_what_settles_an_ambiguity(content, hints, expected):
    np.testing.assert_array_equal(parse(content, **hints).values, expected)


def test_the_decimal_comma_of_A_settles_that_of_y(pair):
    y = "1,5\n2,25\n3\n7,5\n1,5\n9,75\n"
    problem = pair(text(A, ";").replace(".", ","), y)
    np.testing.assert_array_equal(problem.signals, [[1.5, 2.25, 3, 7.5, 1.5, 9.75]])


def test_counting_data_is_kept_where_the_shapes_say_so(pair):
    ramp = "0,1,2,3,4,5,6,7,8\n" + text(A[1:])
    np.testing.assert_array_equal(pair(ramp, text(Y)).A.values, [range(9), *A[1:]])
    np.testing.assert_array_equal(pair(text(A), "0\n" + text(Y[1:])).signals, [[0, *Y[1:]]])
    assert pair("1,2,3\n4,5,6\n", "1\n2\n").A.values.shape == (2, 3)


def test_integer_matrices_from_pandas(pair):
    for matrix in [(A > 0).astype(int), A > 0]:
        for options in [{}, {"index": False}]:
            problem = pair(frame(matrix, **options), frame(Y, **options))
            np.testing.assert_array_equal(problem.A.values, matrix)


def test_a_count_that_no_shape_settles_is_an_error(pair):
    indexed = frame(A, header=False)
    with pytest.raises(
        InputError, match=r"A.csv, line 1: the first column is ambiguous.*--index A"
    ):
        pair(indexed, text(Y))
    np.testing.assert_array_equal(pair(indexed, text(Y), A={"index": True}).A.values, A)
    assert pair(indexed, text(Y), A={"index": False}).A.values.shape == (6, 10)
    np.testing.assert_array_equal(pair(text(A), frame(Y, header=False)).signals, [Y])
    with pytest.raises(InputError, match=r"A.csv, line 1: the first row is ambiguous"):
        pair("0,1,2\n5,3,8\n2,9,4\n", "0\n4\n7\n")


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("lost", [0, 2, 5])
def test_a_sample_that_pandas_left_empty_is_not_skipped(lost, header):
    column = pd.Series(np.where(np.arange(6) == lost, np.nan, Y), name="volts")
    with pytest.raises(InputError, match=f"line {lost + header + 1}, column 1: the cell is empty"):
        parse(column.to_csv(index=False, header=header))


@pytest.mark.parametrize("separator", ",;|")
@pytest.mark.parametrize("width", [1, 9])
def test_a_last_column_of_words_that_end_in_a_number(separator, width):
    rows = [f"{line}{separator}site {i}\n" for i, line in enumerate(lines(A[:, :width], separator))]
    header = separator.join([*"abcdefghi"[:width], "place\n"])
    np.testing.assert_array_equal(parse(header + "".join(rows)).values, A[:, :width])


def test_layouts_of_y(pair):
    batch = A[:, :2]
    assert not pair(text(A), text([Y])).in_rows
    for content, in_rows in [(text(batch), False), (text(batch.T), True)]:
        problem = pair(text(A), content)
        np.testing.assert_array_equal(problem.signals, batch.T)
        assert problem.in_rows == in_rows
    square = A[:, :6]
    with pytest.raises(InputError, match="--signals rows"):
        pair(text(A), text(square))
    np.testing.assert_array_equal(pair(text(A), text(square), layout="columns").signals, square.T)
    np.testing.assert_array_equal(pair(text(A.T), text(Y), transpose=True).A.values, A)


@pytest.mark.parametrize(
    ("A_content", "y_content", "message"),
    [
        (text(A.T), text(Y), "9x6 but y .* 6x1.*--transpose"),
        (text(Y), text(A.T[:, :4]), "give the file of A first"),
        (text(Y), text(A), "give the file of A first"),
        (text(A), "about 1.5\n" + text(Y[1:]), "y.csv: took line 1 as title.*about 1.5"),
        (text(A), text(Y[:2]) + "\n" + text(Y[3:]), "lost data.*\n  y.csv: skipped blank line 3"),
    ],
)
def test_a_mismatch_shows_what_was_skipped(pair, A_content, y_content, message):
    with pytest.raises(InputError, match=message):
        pair(A_content, y_content)


def test_a_column_by_name_and_a_correlation(tmp_path):
    path = tmp_path / "f.csv"
    path.write_text("t,volts,note\n0.1,5,a\n0.2,6,\n")
    table = reading.read(Source.parse(f"{path}:volts"), Hints())
    np.testing.assert_array_equal(table.values, [[5], [6]])
    with pytest.raises(InputError, match="its columns are 't', 'volts'"):
        reading.read(Source.parse(f"{path}:amps"), Hints())
    path.write_text(frame(np.eye(5), header=False))
    C = read_correlation(Source(str(path)), Hints("C"), 5)
    np.testing.assert_array_equal(C.values, np.eye(5))


@settings(max_examples=300)
@given(st.text(alphabet='0123456789.,;\t \n"-+eij()#a', max_size=30), st.sampled_from("Ay"))
def test_any_text_gives_finite_numbers_or_a_message(content, role):
    try:
        table = parse(content, role=role)
    except InputError as error:
        assert str(error).startswith("f.csv")
        return
    assert table.values.size and np.isfinite(table.values).all()
    with_digits = sum(any(map(str.isdigit, line)) for line in content.split("\n"))
    assert table.notes or len(table.values) == with_digits
