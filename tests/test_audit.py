"""The runner of `python -m experiments audit`, and faults that it has found in `solve`."""

import sys
import types

import numpy as np
import pytest

from experiments import tables
from experiments.audit.__main__ import main
from experiments.audit.solve import combined_options
from experiments.audit.verdicts import verdict


def coin(rng):
    toss = rng.random()
    return verdict(toss < 0.5, toss < 0.8, toss=toss if toss < 0.5 else np.nan)


def always(rng):
    return verdict(True, True, covered=True)


@pytest.fixture
def run(monkeypatch, tmp_path):
    def run(families, *arguments):
        module = types.SimpleNamespace(FAMILIES=families)
        monkeypatch.setitem(sys.modules, "experiments.audit.solve", module)
        main(["solve", *arguments, "--out", str(tmp_path)])
        return tables.read_cells(tmp_path / "audit_solve.csv")

    return run


def test_outcomes_are_counted_and_measures_averaged(run):
    first, second = run([coin, always], "--first", "5", "--trials", "30")
    tosses = np.array([np.random.default_rng(seed).random() for seed in range(5, 35)])
    counts = np.histogram(tosses, [0, 0.5, 0.8, 1])[0]
    assert [int(first[name]) for name in ("right", "flagged", "silent")] == counts.tolist()
    assert float(first["toss"]) == pytest.approx(tosses[tosses < 0.5].mean(), rel=0.01)
    assert (first["covered"], second["covered"], second["right"]) == ("", "1", "30")


def test_a_prefix_runs_some_families_and_the_others_keep_their_rows(run):
    before = run([coin, always], "--trials", "3")
    after = run([coin, always], "--trials", "5", "alw")
    assert after[0] == before[0] and after[1]["trials"] == "5"
    with pytest.raises(SystemExit, match="2"):
        run([coin, always], "dice")


def test_a_crash_names_its_seed_and_loses_no_finished_trial(run, tmp_path, capsys):
    verdicts = [verdict(True, False)] * 2

    def brittle(rng):
        return verdicts.pop()

    with pytest.raises(IndexError):
        run([brittle])
    assert "--first 2" in capsys.readouterr().err
    assert tables.read_cells(tmp_path / "audit_solve.csv")[0]["right"] == "2"


@pytest.mark.parametrize("seed", [242, 1031])
def test_positive_atoms_that_could_fit_any_y_do_not_explain_the_noise(seed):
    assert combined_options(np.random.default_rng(seed)).outcome == "right"
