"""The one table among an instrument's titles, settings and footers. The layouts are imitations."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gapjax.cli.files.table import Hints, InputError
from gapjax.cli.files.text import read_text

N = 40
RNG = np.random.default_rng(0)
TABLE = np.c_[400.25 + 0.5 * np.arange(N), RNG.normal(0, 50, (N, 2)).round(2)]

# What stands above and below the table, with | for the separator and / for a new line.
FRAMES = {
    "a count": ("40", ""),
    "a size": ("40|2", ""),
    "a size, then names": ("40|2/x|y", ""),
    "a count and a step": ("40|0.5", ""),
    "a range": ("Silicon/400.25|0.5|419.75|40", ""),
    "a range above a comment": ("400.25|419.75/#DATA", ""),
    "a size in floats": ("40.0|2.0", ""),
    "an end": ("x|y", "END"),
    "rules": ("shift|counts/-----|------", "------------"),
    "units with a number": ("shift|counts/cm-1|1", ""),
    "units in brackets": ("Integration time [ms]: 0,050/Wave|Sample/[nm]|[counts]/", ""),
    "settings": ("TITLE|/ORIGIN|Lab/DATE|24-03-05/FIRSTX|400.25/NPOINTS|40/MAXY|99", ""),
    "more settings than rows": ("/".join(f"KEY_{i}|{i}.5" for i in range(300)) + "/XYDATA", ""),
    "quoted settings": ("/".join(f'*MEAS_{i} "{i}.5"' for i in range(300)), "*INT_END/*END"),
    "settings below": ("", "//" + "/".join(f"Setting {i}:   {i}" for i in range(60))),
    "settings in cells below": ("", "/##### More/[Comments]/" + "Scans|16/Gain|2/" * 30),
    "other separators around": ("a;1;2/b,3,4/c\t5\t6", "d;1;2/e,3,4/f\t5\t6"),
    "lone numbers": ("IR  ASCII  1.60/  -1/#GR/A/1.0/0.0/400.25/0.5/40/8/99/-20/7/3/#DATA", ""),
    "sections": ("[Scan]/Range|400.25|419.75/Points|40/[Points]/Angle|Counts", "[EndOfFile]"),
    "markers": ("++++++/Time (usec): 100 (USB4)/>>>>>Begin<<<<<", ">>>>>End<<<<<"),
    "a few peaks below": ("x|y", "/Peaks/405.25|90.5/411.75|70.5"),
    "a few peaks above": ("[Peaks]/No|x|y|area/1|405.2|9|3/2|411.7|7|2/[Data]/x|y", ""),
    "statistics": ("x|y", "Min|-3.5/Max|99.5/Total|12.5"),
    "a checksum": ("", "Checksum/48213"),
    "a date below": ("", "2024-03-05 10:11:12"),
    "prose": ("A 5\" cell, at 20 C, run 3/by J. O'Neil", "Copyright 2024, all rights reserved"),
}


def parse(lines, **hints):
    return read_text("f", list(lines), Hints(**hints))


def rows(values, separator=",", mark="."):
    return [separator.join(f"{v:.2f}".replace(".", mark) for v in row) for row in values]


def framed(frame, body, separator=","):
    above, below = (part.replace("|", separator).split("/") if part else [] for part in frame)
    return [*above, *body, *below]


@pytest.mark.parametrize("frame", FRAMES)
def test_the_table_is_found_in_its_frame(frame):
    spellings = [(",", "."), ("\t", "."), ("  ", "."), (";", ","), ("\t", ",")]
    for (separator, mark), order, width in itertools.product(spellings, [1, -1], [2, 3]):
        values = TABLE[::order, :width]
        table = parse(framed(FRAMES[frame], rows(values, separator, mark), separator))
        np.testing.assert_array_equal(table.values, values, f"{separator!r} {mark} {order}")
        assert table.notes and not table.doubts


@pytest.mark.parametrize(
    "frame",
    [
        ("40", ""),
        ("Exposure: 0,5/Points,40/Counts", "END/Operator, shift 2"),
        ("$TIME:/300 307/$DATA:/0 39", "$ROI:/0/$PRESETS:/Live Time/300/0/$FIT:/0.1 0.45"),
        ("GAIN - 2/<<CALIBRATION>>/100 5.9/300 17.5/<<DATA>>", "<<END>>/Fast Count: 52"),
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_a_single_column_in_its_frame(frame, mark):
    table = parse(framed(frame, rows(TABLE[:, 1:2], mark=mark)), decimal=mark)
    np.testing.assert_array_equal(table.values, TABLE[:, 1:2])


def test_names_come_from_the_header_and_not_from_the_settings():
    body = rows(TABLE[:, :2])
    assert parse(framed(FRAMES["more settings than rows"], body)).names is None
    assert parse(framed(FRAMES["units with a number"], body)).names == ["shift", "counts"]
    table = parse(framed(FRAMES["units in brackets"], body), only=["Sample"])
    np.testing.assert_array_equal(table.values, TABLE[:, 1:2])


@pytest.mark.parametrize("between", [[""], ["#S 2"], ["Scan 2", "x,y"], ["[B]"], ["overload"]])
@pytest.mark.parametrize("second", [TABLE[:, :2], TABLE[:12, :2], TABLE])
def test_two_tables_are_ambiguous(between, second):
    with pytest.raises(InputError, match="two tables, on lines 1 to 40 and 4"):
        parse([*rows(TABLE[:, :2]), *between, *rows(second)])


@pytest.mark.parametrize("role", "Ay")
@pytest.mark.parametrize(
    "fault", ["{},", "{},OVER", "{}", "{},NaN", "{},1.5,2.5", ",1.5", "inf,1.5"]
)
def test_a_faulty_row_is_refused_wherever_it_is(fault, role):
    for place in (0, 1, 3, 20, N - 2, N - 1):
        body = rows(TABLE[:, :2])
        body[place] = fault.format(TABLE[place, 0])
        with pytest.raises(InputError, match=f"line {place + 2}\\b"):
            parse(["x,y", *body, "END"], role=role)


@settings(max_examples=60, deadline=None)
@given(
    st.integers(1, N - 1),
    st.sampled_from(["overload", "Error 5", "lamp changed at 10:15", "x,y", "-----", "abc,1.5"]),
    st.sampled_from([[0, 1], [1, 2], [1], [0, 1, 2]]),
)
def test_text_inside_the_table_is_refused(place, text, columns):
    body = rows(TABLE[:, columns])
    with pytest.raises(InputError, match=f"line {place + 1}\\b"):
        parse([*body[:place], text, *body[place:]])


def test_blank_lines_and_comments_part_nothing_where_the_axis_goes_on():
    values = TABLE + [[100 * (i // 10), 0, 0] for i in range(N)]
    for columns, every in itertools.product([[0, 1], [1, 2], [1]], [1, 10, 37]):
        body = rows(values[:, columns])
        lines = [one for i, row in enumerate(body, 1) for one in [row, *["# x"] * (not i % every)]]
        np.testing.assert_array_equal(parse(lines).values, values[:, columns])


def test_a_first_row_that_holds_the_count_by_chance():
    down = [f"{N - i} 2" for i in range(N + 1)]
    assert parse(down).values.shape == (N + 1, 2) and not parse(down).doubts
    assert len(parse(["0 40", *(f"{i + 1} 7" for i in range(N))]).values) == N + 1
    counts = ["40", *map(str, RNG.poisson(40, N))]
    assert [doubt.axis for doubt in parse(counts).doubts] == [0]
    assert len(parse(counts, header=True).values) == N
    assert len(parse(["40 2", *rows(TABLE[:, :2], " ")], header=False).values) == N + 1


@pytest.mark.parametrize("column", [0, 1])
def test_no_refusal_advises_to_ignore_the_axis_or_the_only_signal(column):
    body = [row.split(",") for row in rows(TABLE[:, :2])]
    body[5][column] = "?"
    with pytest.raises(InputError, match="line 7") as refusal:
        parse(["shift,counts", *map(",".join, body)])
    assert "--ignore" not in str(refusal.value)


def test_a_size_above_an_axis_that_could_start_with_it():
    values = np.c_[np.arange(N)[::-1], TABLE[:, 1]]
    np.testing.assert_array_equal(parse(["40 2", *rows(values, " ")]).values, values)


@pytest.mark.parametrize("end", ["0,0", "-999,-999"])
def test_an_end_mark_of_numbers_is_left_out_only_after_an_even_axis(end):
    table = parse(["532,10", *rows(TABLE[:, :2]), end])
    np.testing.assert_array_equal(table.values, TABLE[:, :2])
    assert "left out line 42" in str(table.notes)
    assert len(parse([*rows(TABLE[:, :2]), end], role="A").values) == N + 1
    assert len(parse([*rows(np.delete(TABLE[:, :2], 5, 0)), end]).values) == N


def test_settings_beside_the_first_readings():
    settings = ["Record Length,40", "Source,CH1", ",", "Yzero,0.0", "Model,TDS"] + [","] * (N - 5)
    table = parse(f"{left},,{row}," for left, row in zip(settings, rows(TABLE[:, :2]), strict=True))
    np.testing.assert_array_equal(table.values, TABLE[:, :2])
    assert "settings in the first 3 columns" in str(table.notes)


def test_a_word_in_the_first_reading_makes_no_header():
    with pytest.raises(InputError, match="line 2, column 1"):
        parse(["x,y", "about 399.75,1.5", *rows(TABLE[:, :2])])
