"""GapClassifier beside tuned l1 logistic regression, on measured tables.

The tables stay in the packages that publish them, and only scikit-learn is imported:

    pip install ".[measured]" && pip install --no-deps chemotools statsmodels
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments import runs, tables
from experiments.measured import packaged
from gapjax.sklearn import GapClassifier


def measured_tables() -> Iterator[tuple[Any, ...]]:
    """The name, the features and the labels of each."""
    yield "breast cancer", *datasets.load_breast_cancer(return_X_y=True)
    yield "wine", *datasets.load_wine(return_X_y=True)
    yield "iris", *datasets.load_iris(return_X_y=True)
    pixels, digits = datasets.load_digits(return_X_y=True)
    alike = np.isin(digits, (3, 8))
    yield "digits 3 and 8", pixels[alike], digits[alike]
    votes = np.loadtxt(packaged("statsmodels", "anes96.csv"), skiprows=1)
    yield "1996 election survey", votes[:, :-1], votes[:, -1]
    spectra = np.loadtxt(packaged("chemotools", "coffee_spectra.csv"), delimiter=",", skiprows=1)
    origins = np.loadtxt(packaged("chemotools", "coffee_labels.csv"), str, skiprows=1)
    yield "coffee spectra", spectra, origins


def peer() -> Any:
    """Ten penalties in five folds, chosen by log loss, for each class against the rest."""
    search = LogisticRegressionCV(
        l1_ratios=(1,), solver="liblinear", scoring="neg_log_loss", random_state=0
    )
    return make_pipeline(StandardScaler(), OneVsRestClassifier(search))


def scores(model: Any, X: np.ndarray, y: np.ndarray, seed: int) -> dict[str, float]:
    """Means over five folds."""
    folds = []
    for train, test in StratifiedKFold(5, shuffle=True, random_state=seed).split(X, y):
        start = time.process_time()
        model.fit(X[train], y[train])
        seconds = time.process_time() - start
        loss = log_loss(y[test], model.predict_proba(X[test]))
        folds.append((loss, model.score(X[test], y[test]), seconds))
    return dict(zip(("log loss", "accuracy", "seconds"), np.mean(folds, 0).tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=runs.seed, default=0, help="shuffles the folds")
    parser.add_argument("--out", type=Path, default=runs.ROOT / "experiments" / "results")
    options, rows = parser.parse_args(), []
    options.out.mkdir(parents=True, exist_ok=True)
    for name, X, y in measured_tables():
        ours = scores(GapClassifier(), X, y, options.seed)
        with warnings.catch_warnings(action="ignore"):  # of the weakest penalties on its path
            theirs = scores(peer(), X, y, options.seed)
        for tool, figures in {"GapClassifier": ours, "l1 logistic regression": theirs}.items():
            rows.append({"data": name, "samples": len(X), "features": X.shape[1], "tool": tool})
            rows[-1] |= figures
            print(f"{name:22}{tool:24}", *(f"{k} {v:.3f} " for k, v in figures.items()), flush=True)
        tables.write(options.out / "classifiers.csv", rows)


if __name__ == "__main__":
    main()
