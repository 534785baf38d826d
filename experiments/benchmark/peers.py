"""Other libraries' solvers, each with the settings that serve it best on these problems."""

from typing import Any

import numpy as np
import spgl1
from scipy.optimize import linprog
from sklearn import linear_model

from experiments.families import Case


def omp(case: Case) -> np.ndarray:
    """Stops once y is reproduced. Told k instead, it is no quicker and fails far more often."""
    tolerance = 1e-9 * float(case.y @ case.y)
    return linear_model.orthogonal_mp(case.A, case.y, tol=tolerance, precompute=False)


def omp_gram(case: Case) -> np.ndarray:
    """All rows of y from one Gram matrix."""
    A, energies = case.A, np.sum(case.y**2, axis=1)
    tolerance = (1e-6 if A.dtype == np.float32 else 1e-9) * float(energies.mean())
    options = {"tol": tolerance, "norms_squared": energies, "copy_Xy": False}
    return linear_model.orthogonal_mp_gram(A.T @ A, A.T @ case.y.T, **options).T


def basis_pursuit(case: Case, iterations: int | None = None) -> np.ndarray:
    return spgl1.spg_bp(case.A, case.y, iter_lim=iterations)[0]


def highs(case: Case) -> np.ndarray:
    n = case.A.shape[1]
    program: dict[str, Any] = {"A_eq": np.hstack([case.A, -case.A]), "b_eq": case.y}
    parts = linprog(np.ones(2 * n), **program, method="highs-ipm", options={"presolve": False}).x
    return np.zeros(n) if parts is None else parts[:n] - parts[n:]


def lasso(case: Case) -> np.ndarray:
    """With so small a penalty, the Lasso stands in for basis pursuit."""
    alpha = 1e-4 * np.abs(case.A.T @ case.y).max() / case.y.size
    alphas = alpha * np.logspace(3, 0, 10)  # warm starts make a short path quicker than one fit
    return linear_model.lasso_path(case.A, case.y, alphas=alphas, tol=1e-6)[1][:, -1]


def lasso_cv(case: Case) -> np.ndarray:
    return linear_model.LassoCV(fit_intercept=False).fit(case.A, case.y).coef_
