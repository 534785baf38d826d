"""`gapjax decompose`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from commands import is_drawn, save, saved

import gapjax

T = np.arange(120.0)
HISS = 0.01 * np.random.default_rng(0).standard_normal(120)
Y = 0.5 ** ((2 * (T - 40.3) / 8) ** 2) + 0.5 * 0.5 ** ((2 * (T - 85.6) / 10) ** 2) + HISS
TONE = np.cos(2 * np.pi * 0.11 * T + 1) + HISS


def table(name="s.csv", **columns):
    pd.DataFrame(columns).to_csv(name, index=False)


def found(run, line, name):
    done = run(f"decompose {line} --json")
    assert done.code == 0, done.err
    return done.json()["parameters"][name]


def test_the_table_the_files_and_the_plot(run):
    table(shift=T, counts=Y + 2)
    line = "decompose s.csv --atoms peaks --background constant"
    done = run(f"{line} -o lines.csv --plot lines.png")
    expected = gapjax.decompose(gapjax.atoms.peaks(T), Y + 2, background="constant")
    assert done.code == 0 and str(expected) in done.out and is_drawn("lines.png")
    rows = pd.read_csv("lines.csv")
    assert list(rows.position) == pytest.approx([40.3, 85.6], abs=0.2)
    assert list(rows.width_std) == pytest.approx(expected.std["width"])
    assert list(rows.version) == [2, 2] and list(rows)[5:9] == [
        "amplitude_std",
        "probability",
        "version",
        "area",
    ]
    assert list(rows.area) == pytest.approx([8.516, 5.322], rel=0.02)
    run(f"{line} -o lines.json")
    stored = json.loads(Path("lines.json").read_text())
    assert (stored["format"], stored["version"], stored["count"]) == ("gapjax.decompose", 2, 2)
    assert stored["fit"] == pytest.approx(expected.fit) and stored["status"] == "converged"


def test_files_as_people_save_them_give_one_answer(run):
    frame = pd.DataFrame({"shift": T + 100, "counts": Y})
    frame.to_csv("index.csv")
    frame[::-1].to_csv("german.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    frame.set_index("shift").rename_axis(None).to_csv("series.csv")
    frame[["counts", "shift"]].to_csv("swapped.csv", index=False)
    save("bare.csv", frame)
    np.save("rows.npy", frame.T)
    np.savez("both.npz", t=T + 100, y=Y)
    expected = gapjax.decompose(gapjax.atoms.peaks(T + 100), Y).parameters["position"]
    files = "index.csv, german.csv, series.csv, swapped.csv --target counts, bare.csv"
    for line in [*files.split(", "), "rows.npy --transpose", "both.npz --axis both.npz:t"]:
        assert found(run, f"{line} --atoms peaks", "position") == pytest.approx(expected), line


def test_an_axis_that_is_only_implied(run):
    save("one.csv", TONE)
    soundfile.write("tone.wav", TONE / 2, 8000)
    pd.Series(TONE, pd.date_range("2024-02-20", periods=120, freq="12h")).to_csv("dated.csv")
    for name, frequency in [("one.csv", 0.11), ("tone.wav", 880), ("dated.csv", 0.22)]:
        assert found(run, f"{name} --atoms tones", "frequency") == pytest.approx([frequency], 1e-3)


DAYS = np.r_[0:8, 20:24] / 2
DATES = pd.Timestamp("2024-02-25") + pd.to_timedelta(DAYS, "D")


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"y": 0, "date": DATES}, ""),
        ({"id": range(12), "y": 0, "when": DATES.strftime("%Y/%m/%d %H:%M")}, ""),
        ({"when": DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"), "y": 0}, ""),
        ({"day": DATES.strftime("%Y-%m-%d"), "hour": DATES.strftime("%H:%M"), "y": 0}, ""),
        ({"y": 0, "when": DATES.strftime("%d.%m.%Y %H:%M")}, ""),
        ({"when": DATES.strftime("%m/%d/%Y %I:%M %p"), "y": 0}, ""),
        ({"when": DATES.strftime("%b %d, %Y %H:%M"), "y": 0}, "--axis When"),
        ({"date": DATES, "y": 0, "error": 1 + HISS[:12]}, "--target y"),
        ({"y": 0, "sent": DATES[::-1], "taken": DATES}, "--axis taken"),
        ({"y": 0, "sent": DATES[::-1], "taken": DATES}, "--ignore sent"),
    ],
)
def test_dates_are_days_wherever_they_stand(run, columns, options):
    table(**columns | {"y": HISS[:12]})
    result = run(f"decompose s.csv --atoms decays --json {options}").json()
    assert result["t"] == DAYS.tolist() and "took t in days from" in str(result["notes"])


SPANS = pd.to_timedelta(90.5 * np.arange(1, 13), "s")


@pytest.mark.parametrize(
    "cells",
    [
        SPANS,
        list(map(str, SPANS.to_pytimedelta())),
        (DATES[0] + SPANS).strftime("%M:%S.%f"),
        (DATES[0] + SPANS).strftime("%I:%M:%S,%f %p"),
    ],
)
def test_durations_are_seconds(run, cells):
    for columns in ({"t": cells, "y": HISS[:12]}, {"y": HISS[:12], "t": cells}):
        table(**columns)
        result = run("decompose s.csv --atoms decays --json").json()
        assert result["t"] == list(SPANS.total_seconds()) and "in seconds" in str(result["notes"])


def test_the_dates_and_durations_of_numpy(run):
    np.savez("s.npz", y=HISS[:12], dates=DATES.values, spans=SPANS.values)
    for name, expected in [("dates", DAYS), ("spans", SPANS.total_seconds())]:
        done = run(f"decompose s.npz --axis s.npz:{name} --atoms decays --json")
        assert done.json()["t"] == list(expected)


def test_dates_written_as_numbers(run):
    table(date=DATES[::2].strftime("%Y%m%d"), y=HISS[:6])
    assert "days from 20240225" in run("decompose s.csv --atoms decays").out
    assert run("decompose s.csv --atoms decays --json").json()["t"] == DAYS[::2].tolist()


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "01/03/2024", "01/04/2024"], "which is the day"),
        (["10:15", "10:16", "10:17"], "hours and minutes, or minutes and seconds"),
        (["23:59:58", "23:59:59", "00:00:00"], "goes back after '23:59:59'"),
        (["2023-02-28", "2023-02-29", "2023-03-01"], "holds '2023-02-29'"),
        (["2024-02-28", "", "2024-03-01"], "holds ''"),
    ],
)
def test_times_that_leave_a_doubt_are_refused(run, cells, message):
    table(y=HISS[:3], when=cells)
    done = run("decompose s.csv --atoms decays")
    assert done.code == 2 and message in done.err


def test_of_two_columns_the_evenly_spaced_one_is_t(run):
    table(signal=HISS[:12], shift=900 + 2.5 * np.arange(12))
    assert "y is 'signal', and t is 'shift'" in run("decompose s.csv --atoms peaks").out


def test_a_first_date_without_its_reading_is_no_header(run):
    table(y=np.r_[np.nan, HISS[:11]], date=DATES)
    assert "s.csv, line 2: " in run("decompose s.csv --atoms peaks").err


def test_a_negative_value_in_any_notation(run):
    table(t=(T - 100) * 1e-10, y=Y)
    line = "s.csv --atoms peaks --between -4e-9 1E-9 --position -.3e-8 0 --clipped -inf none"
    assert found(run, line, "position") == pytest.approx([-14.4e-10], abs=2e-11)


def test_complex_readings_and_snapshots(run):
    z = np.exp(2j * np.pi * -0.2 * T + 1j) + HISS
    table(t=T, re=z.real, im=z.imag)
    run("decompose s.csv --atoms tones -o z.csv")
    row = pd.read_csv("z.csv").iloc[0]
    assert [row.frequency, row.amplitude, row.phase_rad] == pytest.approx([-0.2, 1, 1], abs=0.01)
    table(t=T, a=Y, b=-2 * Y + 3 * HISS[::-1])
    run("decompose s.csv --atoms peaks --target a,b -o two.csv")
    assert list(pd.read_csv("two.csv").amplitude_2) == pytest.approx([-2, -1], abs=0.05)


def test_weights_ranges_and_windows(run):
    table(t=T, y=Y + 9 * (T == 10), w=1.0 * (T != 10))
    line = "s.csv --atoms peaks --weights w"
    assert found(run, line, "position") == pytest.approx([40.3, 85.6], abs=0.2)
    assert found(run, f"{line} --between 65 119 --width 10", "width") == [10]
    done = run(f"decompose {line} --max-count 1")
    assert done.code == 1 and "Raise --max-count;" in " ".join(done.out.split())


def test_a_response_and_a_pulse(run):
    pulse = np.exp(-(((T - 12) / 3) ** 2))
    table(t=T, y=np.convolve(pulse, np.exp(-0.05 * T))[:120] + HISS + 9 * (T > 110), irf=pulse)
    rates = found(run, "s.csv --atoms decays --response irf --between 5 110", "rate")
    assert rates == pytest.approx([0.05], rel=0.01)
    table(t=T, y=np.roll(pulse, 50) + HISS)
    save("pulse.csv", pulse[:25])
    delays = found(run, "s.csv --atoms echoes --pulse pulse.csv", "delay")
    assert delays == pytest.approx([50], abs=0.1)


def test_a_range_of_any_breadth(run):
    table(t=T, y=Y)
    assert found(run, "s.csv --atoms peaks --width 1e-300 1e300", "width") == pytest.approx(
        [8, 10], abs=0.3
    )


def test_named_lines_ties_and_sums(run):
    table(t=T, y=Y + np.exp(-T / 30))
    assert (
        run("decompose --atoms decays peaks s.csv --at 85,36:44 --shared skew -o lines.csv").code
        == 0
    )
    rows = pd.read_csv("lines.csv")
    assert list(rows.family) == [0, 1, 1] and rows.rate[0] == pytest.approx(1 / 30, rel=0.03)
    assert list(rows.position[1:]) == pytest.approx([85.6, 40.3], abs=0.3)
    assert rows["skew"][1] == rows["skew"][2] and list(rows).index("skew") > list(rows).index(
        "version"
    )
    table(t=T, y=Y)
    assert found(run, "s.csv --atoms peaks,peaks --at 85", "position") == pytest.approx(
        [85.6, 40.3], abs=0.3
    )


def test_harmonics_and_a_period(run):
    table(t=T, y=TONE + 0.4 * np.cos(2 * np.pi * 0.22 * T))
    run("decompose s.csv --atoms tones --harmonics 2 --count 1 -o wave.csv")
    assert list(pd.read_csv("wave.csv").amplitude_2) == pytest.approx([0.4], abs=0.01)
    table(t=T, y=np.exp(-0.03 * (T % 50)) + HISS)
    assert found(run, "s.csv --atoms decays --period 50", "rate") == pytest.approx([0.03], rel=0.02)


def test_a_series_in_columns_or_in_files(run):
    rows = {name: np.roll(Y, 2 * k) for k, name in enumerate(["=a", "b,c", "d"])}
    table(**rows, shift=T)
    assert run("decompose s.csv --series --atoms peaks -o lines.csv --plot lines.png").code == 0
    lines = pd.read_csv("lines.csv")
    assert list(lines.source[::2]) == ["'=a", "b,c", "d"] and is_drawn("lines.png")
    assert list(lines.position[lines.component == 1]) == pytest.approx([40.3, 42.3, 44.3], abs=0.2)
    for name, y, order in zip(("r1", "r10", "r2"), rows.values(), (1, -1, 1), strict=True):
        table(f"{name}.csv", t=T[::order], y=y[::order])
    done = run("decompose r1.csv r10.csv r2.csv --series --atoms peaks --json")
    assert np.ravel(done.json()["area"]) == pytest.approx(list(lines.area))
    assert done.json()["sources"][1] == "r10.csv" and "r10.csv before r2.csv" in done.err


def test_no_components_leave_a_header(run):
    table(t=T, y=HISS)
    done = run("decompose s.csv --atoms decays -o -")
    assert done.code == 0 and "no components" in done.err
    assert (
        done.out
        == "rate,rate_std,amplitude,amplitude_std,probability,version,area,area_std,family\n"
    )


@pytest.mark.parametrize(
    "line, words",
    [
        ("three.csv --atoms peaks", "y could be 'y', 'error'"),
        ("s.csv --atoms peaks --target z", "named 'z'"),
        ("s.csv --atoms tones --width 3", "takes no --width"),
        ("s.csv --atoms echoes", "needs --pulse"),
        ("s.csv --atoms peaks --width 5 2", "is empty"),
        ("s.csv --atoms peaks --width 1e200 1e300", "beyond what these readings could show"),
        ("s.csv --atoms peaks hills", "not 'hills'"),
        ("s.csv --atoms peaks --harmonics 2", "takes no --harmonics"),
        ("s.csv --atoms peaks --shared rate", "--shared takes position, width"),
        ("s.csv --atoms peaks --shared width --width 8", "must be a range"),
        ("s.csv --atoms tones --shared frequency", "shared means nothing"),
        ("s.csv --atoms peaks --at 500", "outside t"),
        ("s.csv --atoms peaks --at 30-50", "ranges such as"),
        ("s.csv --atoms peaks --at 40 85 --count 3", "--count 3"),
        ("s.csv three.csv --atoms peaks", "--series for them all"),
        ("s.csv --atoms peaks --series", "several files, or several columns"),
        ("s.csv y.csv --atoms peaks --series", "y.csv has 32 readings"),
        ("s.csv later.csv --atoms peaks --series", "later.csv has 1 where s.csv has 0"),
        ("s.csv --atoms peaks --between 500 600", "leaves no reading"),
        ("s.csv --atoms peaks --weights y.csv", "32 values, but there are 120"),
        ("s.csv --atoms tones --positive", "--positive does not apply"),
        ("s.csv --atoms peaks -o s.csv", "it is the input"),
        ("words.csv --atoms peaks", "t must be numbers"),
    ],
)
def test_refusals(run, line, words):
    table(t=T, y=Y)
    table("later.csv", t=T + 1, y=Y)
    table("three.csv", t=T, y=Y, error=1 + HISS)
    saved("name,y\nleft,1.5\nmiddle,2.5\nright,0.5\n", "words.csv")
    done = run(f"decompose {line}")
    assert done.code == 2 and words in done.err and not done.out
