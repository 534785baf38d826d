"""The result of `gapjax solve` as a summary, an array, JSON or a picture."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from gapjax import Solution, Status, plot
from gapjax.cli import report
from gapjax.cli.files.problem import Problem
from gapjax.cli.files.table import dimensions, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANELS = 4
"""The most signals of a batch that a picture shows."""

_ADVICE = {
    Status.ITERATION_LIMIT: "The solver had not settled; x is its best effort.",
    Status.DIVERGED: "The iterates blew up, so there is no x. Try another --method.",
    Status.INVALID_INPUT: "x is too large or too small for float64. Change the units of A or y.",
}
_NOT_VERIFIED = (
    "No small set of atoms reproduces y to rounding error. That is expected if y is noisy or "
    "saved with few digits, or x is only roughly sparse; otherwise x may be wrong. More "
    "measurements help, and so may --basis, --block-size or --correlation."
)


@dataclasses.dataclass(frozen=True)
class Outcome:
    problem: Problem
    method: str
    basis: str | None
    solutions: Solution  # NumPy arrays with a row for each signal; with a basis, of coefficients
    x: np.ndarray  # (B, N)
    seconds: float
    notes: list[str]

    @property
    def usable(self) -> np.ndarray:
        return np.isin(self.solutions.status, [Status.CONVERGED, Status.ITERATION_LIMIT])

    @property
    def exit_code(self) -> int:
        if (self.solutions.status == Status.INVALID_INPUT).any():
            return report.Exit.BAD_INPUT
        return report.Exit.SUCCESS if self.solutions.converged.all() else report.Exit.NOT_CONVERGED

    def as_array(self) -> np.ndarray:
        """x, laid out as y was. NaN stands for a signal that has no answer."""
        x = np.where(self.usable[:, None], self.x, np.nan)
        return x[0] if len(x) == 1 else x if self.problem.in_rows else x.T

    def as_json(self) -> bytes:
        found = self.solutions
        signals = [
            {
                "status": Status(int(found.status[i])).name.lower(),
                "verified": found.verified[i],
                "iterations": found.iterations[i],
                "residual_norm": found.residual_norm[i],
                "noise_std": found.noise_std[i],
                "support": np.flatnonzero(found.support[i]),
                "x": self.x[i] if usable else None,
                "coefficients": found.x[i] if usable and self.basis else None,
            }
            for i, usable in enumerate(self.usable)
        ]
        run = {"method": self.method, "basis": self.basis, "shape": self.problem.A.values.shape}
        return report.as_json(
            "solve", run | {"seconds": self.seconds, "notes": self.notes, "signals": signals}
        )

    def summary(self, written: list[str]) -> str:
        found, problem, batch = self.solutions, self.problem, len(self.x) > 1
        layout = f", one in each {'row' if problem.in_rows else 'column'}"
        sizes = np.hypot.reduce(np.abs(problem.signals), axis=1)
        relative = found.residual_norm / np.where(sizes > 0, sizes, 1)
        modelled = not np.isnan(found.noise_std).all()
        rows = {
            "A": f"{problem.A.name}, {dimensions(problem.A.values.shape)}",
            "y": problem.y.name + (f", {len(self.x)} signals{layout}" if batch else ""),
            "method": self.method + (f", in the {self.basis} basis" if self.basis else ""),
            "status": self._status(),
            "atoms": f"{_span(found.support.sum(axis=1), 'd')} of {self.x.shape[1]}",
            "residual": f"{_span(found.residual_norm)} ({_span(relative)} of the norm of y)",
            "noise": _span(found.noise_std) if modelled else "not estimated",
            "time": f"{self.seconds:.2f} s, compilation included",
            "wrote": ", ".join(written)
            or "nothing" + "; -o FILE saves x" * bool(self.usable.any()),
        }
        advice = [text for status, text in _ADVICE.items() if status in found.status]
        advice += [_NOT_VERIFIED] * bool((self.usable & ~found.verified).any())
        lines = [f"{name:<10}{text}" for name, text in rows.items()]
        return "\n".join([*lines, *(f"\n{textwrap.fill(text, 80)}" for text in advice)])

    def _status(self) -> str:
        codes, verified = self.solutions.status, self.solutions.verified
        words = {status: status.name.lower().replace("_", " ") for status in Status}
        if len(codes) == 1:
            return f"{words[Status(int(codes[0]))]}, {'' if verified[0] else 'NOT '}verified"
        groups = {word: codes == status for status, word in words.items()}
        groups |= {"verified": verified, "NOT verified": ~verified}
        parts = []
        for word, members in groups.items():
            named = word not in ("converged", "verified") and not members.all()
            which = f" (signal {listed(np.flatnonzero(members) + 1)})" if named else ""
            parts += [f"{members.sum()} {word}{which}"] * bool(members.any())
        return ", ".join(parts)

    def picture(self) -> "Figure":
        shown = np.flatnonzero(self.usable)[:PANELS]
        figure = report.new_figure(12 if self.basis else 9, 1 + 2.2 * len(shown))
        panels = figure.subplots(len(shown), 2 if self.basis else 1, squeeze=False)
        for i, axes in zip(shown, panels, strict=True):
            which = f", signal {i + 1} of {len(self.x)}" if len(self.x) > 1 else ""
            trust = "verified" if self.solutions.verified[i] else "not verified"
            plot.recovery(self.x[i], ax=axes[0]).set_title(f"x from {self.method}{which}: {trust}")
            if self.basis:
                plot.recovery(self.solutions.x[i], ax=axes[1]).set_title(
                    f"{self.basis} coefficients"
                )
        return figure


def _span(values: Any, form: str = ".3g") -> str:
    """One number, or the range of a batch."""
    low, high = (format(end.reduce(values), form) for end in (np.fmin, np.fmax))
    return low if low == high else f"{low} to {high}"
