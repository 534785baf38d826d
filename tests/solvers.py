"""Every public solver as a function of A and y alone."""

import numpy as np

import gapjax
from gapjax import baselines, correlation


def _correlated_gap(A, y):
    columns = np.shape(A)[-1] if np.ndim(A) or hasattr(A, "shape") else 1
    return gapjax.correlated_gap(A, y, correlation.exponential(max(columns, 1), 0.3))


def _atoms(A):
    return min(4, *np.shape(A))


SOLVERS = {
    "solve": lambda A, y: gapjax.solve(A, y),
    "gap": gapjax.gap,
    "correlated_gap": _correlated_gap,
    "sl0": baselines.sl0,
    "basis_pursuit": baselines.basis_pursuit,
    "laplace_bcs": baselines.laplace_bcs,
    "iht": lambda A, y: baselines.iht(A, y, _atoms(A)),
    "omp": lambda A, y: baselines.omp(A, y, _atoms(A)),
    "bsbl": lambda A, y: baselines.bsbl(A, y, 2),
}
