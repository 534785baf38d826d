"""What a run of trials found."""

import dataclasses
from typing import Any

import numpy as np

from gapjax.core.arrays import check_number

THRESHOLD = 1e-3
"""The paper counts a trial as failed if its distortion is above this."""

NO_STATUS = -1

COLUMNS: dict[str, np.generic] = {
    "distortion": np.float64(np.nan),
    "status": np.int8(NO_STATUS),
    "verified": np.False_,
    "iterations": np.int32(0),
    "done": np.False_,
}
"""The arrays with an entry for each trial, and what they hold until it has run."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """NumPy arrays with a row for each value that was swept, and a column for each trial.

    Attributes:
        values: The values, such as the sparsities of a phase transition, shape (P,).
        distortion: ‖x − x̂‖²/‖x‖², shape (P, trials). NaN where the solver returned NaN.
        status: `Solution.status`; −1 for a solver that returns a bare array.
        verified: `Solution.verified`.
        iterations: `Solution.iterations`.
        done: Which trials have run: all of them, unless this is the file of an unfinished run.
        settings: Everything that the results depend on.
    """

    values: np.ndarray
    distortion: np.ndarray
    status: np.ndarray
    verified: np.ndarray
    iterations: np.ndarray
    done: np.ndarray
    settings: dict[str, Any]

    def failure_rate(self, *, threshold: float = THRESHOLD) -> np.ndarray:
        """For each value, the share of finished trials with distortion above `threshold` or NaN."""
        check_number(threshold, "threshold")
        failures = np.sum(self.done & ~(self.distortion <= threshold), axis=1)
        counts = self.done.sum(axis=1)
        return failures / np.where(counts > 0, counts, np.nan)

    def k50(self, *, threshold: float = THRESHOLD) -> float:
        """The value at which half of the trials fail; NaN if the run does not straddle it.

        It is read off the rising curve that fits the failure rates best, between its points.
        """
        from scipy.optimize import isotonic_regression  # slow to import

        counts = self.done.sum(axis=1)
        order = [point for point in np.argsort(self.values) if counts[point]]
        if not order:
            return np.nan
        values, rates = self.values[order], self.failure_rate(threshold=threshold)[order]
        rates = isotonic_regression(rates, weights=counts[order]).x
        level = np.isclose(rates, 0.5)
        if level.any():
            return float(values[level][[0, -1]].mean())
        above = int(np.searchsorted(rates, 0.5))
        if above in (0, len(rates)):
            return np.nan
        return float(np.interp(0.5, rates[above - 1 : above + 1], values[above - 1 : above + 1]))

    def __repr__(self) -> str:
        name = "k" if self.settings.get("run") == "phase_transition" else "value"
        lines = [f"{name:>8}  trials  failed  median distortion"]
        for value, done, rate, row in zip(
            self.values, self.done, self.failure_rate(), self.distortion, strict=True
        ):
            line = f"{value:8g}  {done.sum():6d}"
            if done.any():
                median = np.median(np.where(np.isnan(row), np.inf, row)[done])
                line += f"  {rate:6.0%}  {median:17.2e}"
            lines.append(line)
        return "\n".join(lines)


def blank(values: np.ndarray, trials: int, settings: dict[str, Any]) -> Results:
    """The results of a run that has not started."""
    columns = {name: np.full((values.size, trials), fill) for name, fill in COLUMNS.items()}
    return Results(values=values, settings=settings, **columns)
