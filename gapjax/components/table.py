"""Components as columns of numbers, and as the text that `print` shows."""

import math
from typing import Any

import numpy as np

Measured = dict[str, tuple[np.ndarray, np.ndarray]]
"""Real values and their standard errors, by name: (K,), or (K, S) for S snapshots."""


def flat(measured: Measured, axes: int = 1) -> dict[str, np.ndarray]:
    """A column for each, and one for its error. Past `axes` axes are snapshots, numbered from 1."""
    columns: dict[str, np.ndarray] = {}
    for name, (values, errors) in measured.items():
        if values.ndim == axes:
            columns |= {name: values, f"{name}_std": errors}
            continue
        for s in range(values.shape[-1]):
            columns |= {f"{name}_{s + 1}": values[..., s], f"{name}_{s + 1}_std": errors[..., s]}
    return columns


def printed(measured: Measured, before: dict[str, Any], probability: Any) -> list[str]:
    """The lines of a table. Snapshots are too many to list, so it has their root mean square."""
    columns = {"": [str(row + 1) for row in range(len(probability))]}
    columns |= {name: list(map(str, column)) for name, column in before.items()}
    for name, (values, errors) in measured.items():
        if np.isnan(values).all() or (values.ndim > 1 and name.startswith("phase_rad")):
            continue
        if values.ndim > 1:
            errors = np.sqrt(np.mean(errors**2, 1) / values.shape[1])
            name, values = f"rms {name}", np.sqrt(np.mean(values**2, 1))
        columns[name] = _with_errors(values, errors)
    columns["probability"] = [f"{chance:.3f}" for chance in probability]
    cells = [[name, *column] for name, column in columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return ["   ".join(row) for row in zip(*padded, strict=True)]


def _with_errors(values: Any, errors: Any) -> list[str]:
    """A column of "value ± error", with the signs in line."""
    pairs = [_rounded(float(v), float(e)) for v, e in zip(values, np.asarray(errors), strict=True)]
    width = max(len(error) for _, error in pairs)
    return [
        f"{value} ± {error:<{width}}"
        if error
        else value.ljust(len(value) + width + 3 * bool(width))
        for value, error in pairs
    ]


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place. A fixed value has no error."""
    if math.isnan(value):  # a parameter that this kind of component lacks
        return "", ""
    if not 0 < error < math.inf or not math.isfinite(value):
        return f"{value:.10g}", f"{error:g}" if error else ""
    last = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    if -6 < first < 10 and last < 6:
        return (
            f"{round(value, -last):.{max(-last, 0)}f}",
            f"{round(error, -last):.{max(-last, 0)}f}",
        )
    return f"{value:.{min(max(first - last, 1), 16)}e}", f"{error:.1e}"
