"""Problems with a known answer, made with NumPy alone."""

import numpy as np


def gaussian_matrix(rng, m=250, n=500, complex_=False):
    A = rng.standard_normal((m, n))
    if complex_:
        A = A + 1j * rng.standard_normal((m, n))
    return A / np.linalg.norm(A, axis=0)


def sparse_signal(rng, n, k, complex_=False):
    x = np.zeros(n, complex if complex_ else float)
    values = rng.standard_normal(k) + (1j * rng.standard_normal(k) if complex_ else 0)
    x[rng.choice(n, k, replace=False)] = values
    return x


def standard(seed, k, m=250, n=500, complex_=False):
    """A, x, y: Gaussian A with unit columns and k Gaussian non-zeros."""
    rng = np.random.default_rng(seed)
    A, x = gaussian_matrix(rng, m, n, complex_), sparse_signal(rng, n, k, complex_)
    return A, x, A @ x


def exponential(n, alpha):
    return alpha ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


def blocks(seed, active, m=250, n=500, size=10, alpha=0.99):
    """A, x, y, C: `active` of the n/size blocks are correlated Gaussians."""
    rng = np.random.default_rng(seed)
    A, inner = gaussian_matrix(rng, m, n), exponential(size, alpha)
    x = np.zeros((n // size, size))
    values = rng.standard_normal((active, size)) @ np.linalg.cholesky(inner).T
    x[rng.choice(len(x), active, replace=False)] = values
    return A, x.ravel(), A @ x.ravel(), np.kron(np.eye(len(x)), inner)


def distortion(x, estimate):
    return float(np.sum(np.abs(x - np.asarray(estimate)) ** 2) / np.sum(np.abs(x) ** 2))
