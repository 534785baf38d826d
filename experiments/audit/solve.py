"""Random problems for `solve`: over sizes, matrices, values, noise and combinations of options.

An answer is right if its squared error is within ten times both that of least squares on the true
atoms and its own std². A wrong one is flagged if its status or message says so, or if its error
bars cover its error. `covered` is the share of the true atoms within two error bars of the truth.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.fft
import scipy.signal
import scipy.sparse
from numpy.random import Generator
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

import gapjax
from experiments.audit.verdicts import Verdict, between, verdict
from gapjax import noise

MARGIN = 10
"""On a squared error. That of a few atoms exceeds its mean so far once in several hundred."""

ROUNDING = 1e-8
"""Of x's energy. A smaller squared error is what float32 leaves of an exact answer."""


def judged(found: gapjax.Solution, A: np.ndarray, x: np.ndarray, std: float) -> Verdict:
    """For an A that, with its weights and its background taken out, leaves white noise of `std`."""
    on = np.atleast_2d(x != 0).any(0)
    miss, bars = abs(np.asarray(found.x) - x), np.asarray(found.std, float)
    error = np.sum(miss**2) - ROUNDING * np.sum(abs(x) ** 2)
    best = std**2 * np.sum(abs(np.linalg.pinv(A[:, on])) ** 2) * (x.size / on.size)
    is_honest = error <= MARGIN * np.sum(bars**2)
    is_flagged = is_honest or not found.converged or "NOT verified" in found.message
    covered = np.mean(miss[..., on] <= 2 * bars[..., on]) if std else np.nan
    return verdict(is_honest and error <= MARGIN * best, is_flagged, covered=covered)


def normal(rng: Generator, shape: Any, is_complex: bool = False) -> np.ndarray:
    real = rng.standard_normal(shape)
    return (real + 1j * rng.standard_normal(shape)) / 2**0.5 if is_complex else real


def matrix(rng: Generator, most_rows: int = 160, least_rows: int = 30) -> np.ndarray:
    """One of eight kinds, from a little tall to four times as wide."""
    rows = int(between(rng, least_rows, most_rows))
    shape = rows, int(rows * between(rng, 0.8, 4))
    G, cosines = normal(rng, shape), scipy.fft.dct(np.eye(max(shape)), norm="ortho")
    kinds = [
        G,
        normal(rng, shape, True),
        np.sign(G),
        1.0 * (G > 0),
        G * (rng.random(shape) < 0.3),
        G * 10 ** rng.uniform(-0.5, 0.5, (rows, 1)),
        scipy.signal.lfilter([1], [1, -rng.uniform(0.3, 0.8)], G),
        cosines[rng.permutation(max(shape))[:rows], : shape[1]],
    ]
    return kinds[rng.integers(len(kinds))]


def values(rng: Generator, on: np.ndarray, is_complex: bool = False) -> np.ndarray:
    """Gaussian, of one size, spread over two decades, or all near 1."""
    G = normal(rng, on.shape, is_complex)
    kinds = [G, G / abs(G), G / abs(G) * 100 ** -rng.random(on.shape), 1 + G / 10]
    return kinds[rng.integers(len(kinds))] * on


def some(rng: Generator, size: Any, count: Any) -> np.ndarray:
    return rng.permutation(size) < max(count, 1)


def measured(rng: Generator, z: np.ndarray, noiseless: float = 0.3) -> tuple[np.ndarray, float]:
    """z with noise at 15 to 50 dB, or with this chance none; and its standard deviation."""
    share = between(rng, 0.003, 0.18) * (rng.random() >= noiseless)
    std = share * np.mean(abs(z) ** 2) ** 0.5
    return z + std * normal(rng, z.shape, np.iscomplexobj(z)), std


def maybe_told(rng: Generator, std: float) -> dict[str, Any]:
    return {"noise_std": std} if rng.random() < 0.3 else {}


def _plain(rng: Generator, least: float, most: float, **options: Any) -> Verdict:
    A = matrix(rng) * between(rng, 1e-3, 1e3)
    on = some(rng, A.shape[1], min(A.shape) * rng.uniform(least, most))
    x = values(rng, on, np.iscomplexobj(A))
    y, std = measured(rng, A @ x)
    return judged(gapjax.solve(A, y, **options, **maybe_told(rng, std)), A, x, std)


def few_atoms(rng: Generator) -> Verdict:
    return _plain(rng, 0.02, 0.2)


def quick_mode(rng: Generator) -> Verdict:
    return _plain(rng, 0.02, 0.2, escalate=False)


def too_many_atoms(rng: Generator) -> Verdict:
    """Many of these cannot be recovered, and must then be flagged."""
    return _plain(rng, 0.4, 0.9)


def operators(rng: Generator) -> Verdict:
    A = matrix(rng)
    x = values(rng, some(rng, A.shape[1], min(A.shape) * rng.uniform(0.02, 0.2)))
    y, std = measured(rng, A @ x)
    given = scipy.sparse.csr_array(A) if rng.random() < 0.5 else aslinearoperator(A)
    return judged(gapjax.solve(given, y, escalate=bool(rng.random() < 0.5)), A, x, std)


def overlapping_atoms(rng: Generator) -> Verdict:
    """Peaks, or cosines on a fine grid. Noise may hide which neighbour is on."""
    t, columns = np.linspace(0, 1, rows := rng.integers(40, 120))[:, None], rng.integers(60, 200)
    if rng.random() < 0.5:
        A = np.exp(-(((t - np.linspace(0, 1, columns)) * columns / rng.uniform(1, 3)) ** 2) / 2)
    else:
        A = np.cos(np.pi * t * np.linspace(0, rows - 2, columns))
    is_positive = bool(rng.random() < 0.5)
    x = values(rng, some(rng, columns, rng.integers(1, 7)))
    x = abs(x) if is_positive else x
    y, std = measured(rng, A @ x)
    return judged(gapjax.solve(A, y, positive=is_positive, **maybe_told(rng, std)), A, x, std)


def combined_options(rng: Generator) -> Verdict:
    """Each option is drawn apart from the others, and the data is made to suit it."""
    A, options = matrix(rng, least_rows=40), dict[str, Any]()
    (rows, columns), share = A.shape, rng.uniform(0.05, 0.2)
    on = some(rng, columns, min(A.shape) * share)
    structure = rng.integers(4)
    if structure == 0:
        options["block_size"] = size = int(rng.integers(2, 7))
        on = some(rng, -(-columns // size), on.sum() / size).repeat(size)[:columns]
    elif structure == 1:
        options["groups"] = np.where(
            on & (rng.random(columns) < 0.7), 0, rng.integers(0, 4, columns)
        )
    elif structure == 2:
        is_expected = np.where(rng.random(columns) < 0.9, on, rng.permutation(on))
        options["prior"] = np.where(is_expected, rng.uniform(0.6, 1), rng.uniform(0, 0.05))
    options["sparse"] = bool(rng.random() < 0.3)
    options["real"] = bool(np.iscomplexobj(A) and rng.random() < 0.5)
    options["positive"] = bool(rng.random() < 0.3)
    x = values(rng, on, np.iscomplexobj(A) and not (options["real"] or options["positive"]))
    x = abs(x) if options["positive"] else x

    gains = np.ones(rows)
    if rng.random() < 0.4:
        options["weights"] = 100 ** rng.random(rows) * (rng.random(rows) > 0.1)
        gains = options["weights"] ** 0.5
    white, (y, std) = gains[:, None] * A, measured(rng, gains * (A @ x))
    y = np.where(gains > 0, y / np.maximum(gains, 1), np.nan)
    if rng.random() < 0.4:
        curves = np.vander(np.linspace(-1, 1, rows), int(rng.integers(1, 4)))
        options["background"] = "constant" if curves.shape[1] == 1 else curves
        y = y + curves @ normal(rng, curves.shape[1]) * 3 * np.nanstd(y)
        Q = np.linalg.qr(gains[:, None] * curves)[0]
        white = white - Q @ (Q.T @ white)
    return judged(gapjax.solve(A, y, **options, **maybe_told(rng, std)), white, x, std)


def known_values(rng: Generator) -> Verdict:
    """Each entry is one of a few values. It is right if none is nearer to another."""
    A = matrix(rng, least_rows=40)
    alphabets = [[-1, 1], [0, 1], [-1, 0, 1], [0, 1, 2, 5], [1, 1j, -1, -1j]]
    allowed = np.array(alphabets[rng.integers(4 + np.iscomplexobj(A))])
    if 0 in allowed:
        on = some(rng, A.shape[1], min(A.shape) * rng.uniform(0.05, 0.35))
        x = on * rng.choice(allowed[allowed != 0], on.size)
    else:
        A = A[:, : int(1.3 * len(A))]
        x = rng.choice(allowed, A.shape[1])
    std = between(rng, 0.01, 0.1) * np.median(np.linalg.norm(A - A.mean(1)[:, None], axis=0))
    std *= rng.random() > 0.3
    y = A @ x + std * normal(rng, len(A), np.iscomplexobj(A))
    found = gapjax.solve(A, y, values=allowed, **maybe_told(rng, std))
    miss = abs(np.asarray(found.x) - x)
    is_honest = np.sum(miss**2) <= MARGIN * np.sum(found.std**2)
    is_flagged = is_honest or not found.converged or "NOT verified" in found.message
    return verdict(miss.max() < 0.5, is_flagged)


def spoiled_readings(rng: Generator) -> Verdict:
    """Outliers, saturation or rounding, with the noise model that says so."""
    A = matrix(rng, least_rows=60).real
    x = values(rng, some(rng, A.shape[1], min(A.shape) * rng.uniform(0.02, 0.12)))
    (y, std), kind = measured(rng, A @ x, noiseless=0), rng.integers(3)
    model: Any
    if kind == 0:
        is_sound = rng.random(y.size) > rng.uniform(0.02, 0.1)
        y, model = np.where(is_sound, y, 10 * y.std() * normal(rng, y.size)), noise.outliers()
    elif kind == 1:
        low, high = np.quantile(y, [0.1, 0.9])
        is_sound, y, model = (low < y) & (y < high), y.clip(low, high), noise.clipped(low, high)
    else:
        step, is_sound = y.std() * rng.uniform(0.1, 0.5), np.ones(y.size, bool)
        y, model = step * np.round(y / step), noise.quantised(step)
        std = np.hypot(std, step / 12**0.5)
    return judged(gapjax.solve(A, y, noise=model), A[is_sound], x, std)


def small_groups(rng: Generator) -> Verdict:
    """Many groups of unequal size, of which a few are in use."""
    A = matrix(rng, least_rows=60)
    labels = np.sort(rng.integers(0, A.shape[1] // rng.integers(3, 12), A.shape[1]))
    share = min(A.shape) / A.shape[1] * rng.uniform(0.1, 0.35)
    names, numbers = np.unique(labels, return_inverse=True)
    x = values(rng, some(rng, names.size, names.size * share)[numbers], np.iscomplexobj(A))
    y, std = measured(rng, A @ x)
    return judged(gapjax.solve(A, y, groups=labels, **maybe_told(rng, std)), A, x, std)


def snapshots(rng: Generator) -> Verdict:
    """From 2 to 200 signals, which may be mixtures of a few. Many allow more atoms than rows."""
    rows, count, is_complex = rng.integers(16, 50), int(between(rng, 2, 200)), rng.random() < 0.5
    A = normal(rng, (rows, rows * rng.integers(2, 7)), is_complex)
    sources = count if rng.random() < 0.7 else min(count, int(rng.integers(1, 6)))
    most = rows * np.clip(0.2 * sources**0.4, 0.2, 1.2)
    on = some(rng, A.shape[1], most * rng.uniform(0.3, 1))
    x = normal(rng, (sources, on.size), is_complex) * rng.uniform(1, 2, on.size) * on
    x = x if sources == count else normal(rng, (count, sources)) @ x
    Y, std = measured(rng, x @ A.T)
    found = gapjax.solve_joint(A, Y, **maybe_told(rng, std))
    if on.sum() < rows:
        return judged(found, A, x, std)
    is_honest = np.sum(abs(found.x - x) ** 2) < MARGIN * np.sum(found.std**2)
    return verdict(is_honest and np.sum(found.support != on) <= on.sum() / 10, not found.converged)


def whole_numbers(rng: Generator) -> Verdict:
    """A few ones in each column of A, and small whole numbers in x, which other x may fit too."""
    rows, each, is_positive = rng.integers(20, 70), rng.integers(2, 6), bool(rng.random() < 0.6)
    A = 1.0 * np.unique([some(rng, rows, each) for _ in range(rows * rng.integers(2, 6))], axis=0).T
    sizes = rng.integers(1, rng.integers(2, 5), A.shape[1])
    x = sizes * some(rng, A.shape[1], rows * rng.uniform(0.05, 0.22))
    x = x if is_positive else x * rng.choice([-1, 1], x.size)
    return judged(gapjax.solve(A, A @ x, positive=is_positive), A, x, 0)


def laws_of_motion(rng: Generator) -> Verdict:
    """A predator's growth from finite differences, whose error is overstated as noise_std."""
    birth, death, start = rng.uniform(0.5, 2), rng.uniform(0.5, 2), rng.uniform(2.5, 4, 2)

    def law(_: Any, s: np.ndarray) -> np.ndarray:
        return np.array([birth * s[0] - s[0] * s[1], s[0] * s[1] - death * s[1]])

    t = np.linspace(0, 20, int(between(rng, 2000, 10_000)))
    path = solve_ivp(law, (0, 20), start, "DOP853", t, rtol=1e-11, atol=1e-11).y
    states = np.vstack([path, 10 - path[1]])  # the third makes the library dependent
    terms = [list(c) for n in range(3) for c in combinations_with_replacement(range(3), n)]
    A = np.column_stack([states[term].prod(0) for term in terms])
    rate = np.gradient(path[1], t, edge_order=2)
    found = gapjax.solve(A, rate, noise_std=between(rng, 3, 30) * np.std(rate - law(0, path)[1]))
    used = [terms[number] for number in np.flatnonzero(found.support)]
    return verdict(found.converged and used == [[1], [0, 1]], not found.converged)


def sets_over_a_background(rng: Generator) -> Verdict:
    """Each credible set must hold a true atom, where a column has a copy but for the background."""
    A = normal(rng, (rows := rng.integers(40, 120), rng.integers(20, 150)))
    curves = np.vander(np.linspace(-1, 1, rows), int(rng.integers(1, 4)))
    x = rng.uniform(1, 2, A.shape[1]) * some(rng, A.shape[1], rng.integers(2, 6))
    A[:, rng.choice(np.flatnonzero(x == 0))] = A[:, x.argmax()] + curves @ normal(
        rng, len(curves.T)
    )
    y = measured(rng, A @ x)[0] + curves @ normal(rng, len(curves.T))
    found = gapjax.solve(A, y, background=curves)
    sets = gapjax.credible_sets(A, found, background=curves)
    are_true = all(x[members].any() for members in sets)
    return verdict(are_true and len(sets) == np.count_nonzero(x), are_true or not found.converged)


FAMILIES = [
    few_atoms,
    quick_mode,
    too_many_atoms,
    operators,
    overlapping_atoms,
    combined_options,
    known_values,
    spoiled_readings,
    small_groups,
    snapshots,
    whole_numbers,
    laws_of_motion,
    sets_over_a_background,
]
