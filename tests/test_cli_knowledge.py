"""The flags of `gapjax solve` that say what is known about x and the noise."""

import re

import numpy as np
import pandas as pd
import planted
import pytest
import scipy.signal
from commands import BATCH, A, X, Y, is_exact, load, save


def solved(run, line):
    done = run(f"solve {line} --json")
    assert done.code == 0, done.err
    x = [signal["x"] for signal in done.json()["signals"]]
    return np.array(x[0] if len(x) == 1 else x)


def test_positive_and_real(run):
    save("y.csv", A @ (X - 0.1 * (X == 0) * (np.arange(64) < 2)))
    assert solved(run, "A.csv y.csv").min() < 0 <= positive_answer(run).min()
    waves = A[:8] + 1j * A[8:16]
    np.savez("waves.npz", A=waves, y=waves @ X)
    assert is_exact(solved(run, "waves.npz --real"), X)


def positive_answer(run):
    return np.array(run("solve A.csv y.csv --positive --json").json()["signals"][0]["x"])


def test_values_and_exact_zeros(run):
    signs = np.sign(X)
    save("y.csv", A @ signs + 0.01 * np.cos(np.arange(32) ** 2))
    for words in ("-1,0,1", "-1 0 1"):
        assert np.array_equal(solved(run, f"A.csv y.csv --sparse --values {words}"), signs)
    assert np.array_equal(solved(run, "A.csv y.csv --sparse") != 0, X != 0)
    assert "--values must all differ" in run("solve A.csv y.csv --values 0,1,1").err
    assert "takes no --sparse" in run("solve A.csv y.csv --sparse --method gap").err


def test_a_prior_is_matched_to_the_columns_by_name(run):
    names, twins = [f"c{j}" for j in range(16)], A[:, :16].copy()
    twins[:, 12] = twins[:, 3]
    pd.DataFrame(twins, columns=names).to_csv("named.csv", index=False)
    save("y.csv", twins[:, 3] + 0.01 * np.cos(np.arange(32) ** 2))
    for favourite in (3, 12):
        prior = pd.Series(np.where(np.arange(16) == favourite, 0.9, 0.01), names, name="chance")
        prior[::-1].to_csv("p.csv")
        assert solved(run, "named.csv y.csv --prior p.csv").argmax() == favourite
    assert "each of the 64 columns" in run("solve A.csv y.csv --prior p.csv").err
    (2 * prior).to_csv("p.csv")
    assert "from 0 to 1" in run("solve named.csv y.csv --prior p.csv").err


def test_signals_that_share_their_atoms(run):
    signals = np.random.default_rng(0).standard_normal((6, 64)) * (np.arange(64) % 3 == 0)
    save("Y.csv", A @ signals.T)
    assert is_exact(solved(run, "A.csv Y.csv --joint"), signals)
    assert run("solve A.csv Y.csv --joint").field("atoms") == "22 of 64"


def test_weights_from_a_file_or_a_column(run):
    kept, rows = np.arange(32) % 8 > 0, [f"s{i}" for i in range(32)]
    table = pd.DataFrame(A, rows).add_prefix("a").assign(y=np.where(kept, Y, 99), w=2.0 * kept)
    table.to_csv("table.csv")
    table[["y", "w"]].to_csv("both.csv")
    table[["w"]][::-1].to_csv("reversed.csv")
    save("y.csv", table.y)
    save("w.csv", table.w)
    np.savez("all.npz", A=A, y=table.y, w=table.w)
    for line in [
        "A.csv y.csv --weights w.csv",
        "all.npz --weights all.npz:w",
        "table.csv --target y --weights table.csv:w",
        "table.csv --target y --ignore w --weights reversed.csv",
        "A.csv both.csv --weights both.csv:w",
    ]:
        assert is_exact(solved(run, line), X), line
    each = np.arange(32) % 8 != np.arange(3)[:, None]
    for turn in (np.asarray, np.transpose):
        save("Y.csv", turn(BATCH @ A.T * each))
        save("W.csv", turn(each))
        assert is_exact(solved(run, "A.csv Y.csv --weights W.csv"), BATCH)


@pytest.mark.parametrize(
    ("flag", "readings", "bound"),
    [
        ("--outliers", Y + 9 * (np.arange(32) % 16 == 3), 1e-9),
        ("--clipped -3e-1 none", Y.clip(-0.3), 1e-9),
        ("--clipped -inf 0.3", Y.clip(None, 0.3), 1e-9),
        ("--quantised 0.02", (Y / 0.02).round() * 0.02, 0.01),
    ],
)
def test_noise_models(run, flag, readings, bound):
    save("y.csv", readings)
    assert planted.distortion(X, solved(run, f"A.csv y.csv {flag}")) < bound


def test_a_background_of_columns_from_a_file_or_from_A(run):
    rng = np.random.default_rng(2)
    B = pd.DataFrame(rng.standard_normal((32, 2)), [f"s{i}" for i in range(32)], ["age", "sex"])
    under = 5 + B.to_numpy() @ [0.01, -3]
    table = pd.DataFrame(A, B.index).add_prefix("gene").assign(level=Y + under)
    table.to_csv("t.csv")
    B.join(table).to_csv("all.csv")
    B.iloc[::-1].to_csv("B.csv")
    for source, columns in [
        ("t.csv", "B.csv"),
        ("all.csv", "age,sex"),
        ("all.csv", "all.csv:age,sex"),
    ]:
        line = f"solve {source} --target level --background constant --background {columns}"
        found = run(f"{line} --json --save-background b.csv").json()
        (signal,) = found["signals"]
        assert is_exact(signal["x"], X) and found["background_names"] == ["constant", "age", "sex"]
        assert is_exact(signal["background"], under) and is_exact(load("b.csv"), under)
        assert np.allclose(signal["background_coefficients"], [5, 0.01, -3])
    assert run(line).field("  sex") == "-3 (background)"


def test_each_signal_of_a_batch_has_its_own_background(run):
    save("Y.csv", BATCH @ A.T + [[1], [2], [3]])
    assert is_exact(solved(run, "A.csv Y.csv --background constant --save-background b.csv"), BATCH)
    assert np.allclose(load("b.csv"), np.outer([1, 2, 3], np.ones(32)))


@pytest.mark.parametrize("flag", ["--background smooth", "--coloured", "--poisson"])
def test_spikes_under_a_drift_or_in_real_noise(run, flag):
    rng, t, places = np.random.default_rng(0), np.arange(200), [30, 85, 120, 170]
    peaks = np.exp(-0.5 * (t[:, None] - t[::5]) ** 2)
    y, hiss = peaks[:, np.floor_divide(places, 5)] @ [400, 200, 300, 250], rng.standard_normal(200)
    save("peaks.csv", peaks)
    readings = {
        "--background smooth": y + hiss + 100 * np.exp(-t / 90),
        "--coloured": y + 3 * scipy.signal.lfilter([1], [1, -0.95], hiss),
        "--poisson": rng.poisson(y),
    }
    save("y.csv", readings[flag])
    (signal,) = run(f"solve peaks.csv y.csv {flag} --json").json()["signals"]
    assert [5 * j for j in signal["support"]] == places
    if flag != "--poisson":
        assert flag in " ".join(run("solve peaks.csv y.csv").out.split())


def test_near_copies_are_listed_by_name_as_a_credible_set(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((40, 8)), columns=list("abcdefgh"))
    table["twin"] = table.c + 1e-3 * rng.standard_normal(40)
    table.assign(y=3 * table.c - 2 * table.f + 0.1 * rng.standard_normal(40)).to_csv("t.csv")
    sets = run("solve t.csv --target y --json").json()["signals"][0]["credible_sets"]
    assert sorted(map(sorted, sets)) == [[2, 8], [5]]
    assert re.search(r"credible sets.*\n  (c, twin|twin, c)\n", run("solve t.csv --target y").out)


def test_signs(run):
    tall, x, y = planted.standard(0, 3, 200, 40)
    np.savez("bits.npz", A=tall, y=np.sign(y))
    assert planted.distortion(x / np.linalg.norm(x), solved(run, "bits.npz --signs")) < 0.01


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--positive --basis dct", "--positive does not combine with --basis"),
        ("--joint --correlation 0.5", "--joint does not combine with --correlation"),
        ("--joint", "--joint needs several signals"),
        ("--outliers --signs", "not allowed with"),
        ("--outliers --method gap", "--method gap takes no --outliers"),
        ("--real --method sl0", "--method sl0 takes no --real"),
        ("--clipped 1 -1", "low < high"),
        ("--clipped -0.01 0.01", "outside the clipping range"),
        ("--quantised 0", "--quantised: step must be above 0"),
        ("--signs", "is not +1 or"),
        ("--poisson --coloured", "not allowed with"),
        ("--poisson", "negative"),
        ("--background constant --method gap", "--method gap takes no --background"),
        ("--background smoth", "is not constant, smooth or a file"),
        ("--background smooth --background A.csv", "does not combine"),
        ("--background short.csv", "needs a row for each of the 32 readings"),
        ("--background holes.csv", "holes.csv, line 2, column 1: 'nan' is a missing"),
        ("--background A.csv", "--background has 32 free curves"),
        ("--background short.csv -o short.csv", "it is the input"),
        ("--save-background b.csv", "needs --background"),
        ("--weights A.csv", "--weights needs one for each of the 32 rows"),
        ("--weights y.csv", "--weights must be at least 0"),
    ],
)
def test_knowledge_that_makes_no_sense(run, flags, message):
    save("short.csv", Y[1:])
    save("holes.csv", np.where(np.arange(32) == 1, np.nan, Y))
    done = run(f"solve A.csv y.csv {flags}")
    assert done.code == 2 and message in done.err
