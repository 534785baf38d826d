"""Credible sets: groups of near copies, of which one is a true atom with a given probability.

The idea is that of SuSiE (Wang, Sarkar, Carbonetto and Stephens 2020), whose model keeps a
distribution over the atoms for each effect. A `Solution` has only each atom's own probability γ.
Those of atoms that stand in for one another add up, so the work is to find which atoms do.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from gapjax.core.arrays import as_array, check_number, working_dtype
from gapjax.core.numerics import is_complex, is_traced, nonzero, norm
from gapjax.core.solution import Solution, Status
from gapjax.operators._base import Matrix, Operator, as_operator
from gapjax.operators._host import Eager
from gapjax.whitening.background import check_background

LEVEL = 0.95

PURITY = 0.5
"""The least correlation of an atom with the likeliest one of its set. SuSiE has the same limit."""

RESOLUTION = 4.0
"""Two fits that are closer than this many standard deviations of the noise are not told apart."""

MINOR = 0.25
"""An atom that would carry less than this share of its group's size counts for less. A posterior
turns such atoms on beside the true one, where they cost nothing."""

NEGLIGIBLE = 1e-4
"""Atoms with a lower probability are left out."""

TRIES_PER_ATOM = 16
"""The atoms that are tried as the start of a set, for each that is expected to be on."""

SKETCH_ROWS = 256
"""Longer columns are compared by this many random projections, which keep distances to about 5%."""

FEW_ROWS = 8
"""This many projections tell whether two columns are the same, and fit in memory for any A."""

SAME_COLUMN = 100
"""In rounding units. Unit columns whose projections are closer than this are the same."""

SAME_CURVE = 1e-5
"""A background in float32 that departs from others by less than this share is a mixture of them."""

UNNAMED_BACKGROUND = (
    "the solve had a background, which credible_sets takes to be smooth. Pass the same background= "
    "here, or a set may miss a column that differs from its members only by the background"
)


class Atoms(NamedTuple):
    """The atoms that may be on, along the last axis of each field."""

    directions: Any  # unit columns
    amplitudes: Any  # x for those columns, with a row for each signal
    probability: np.ndarray


class Visible(NamedTuple):
    """The columns as the solve saw them: (I − QQᴴ)·diag(gains)·A."""

    A: Operator
    gains: Any = 1.0  # the roots of the weights
    Q: Any = None  # orthonormal columns, which span the weighted background

    def projected(self, G: Any) -> Any:
        """G times those columns."""
        A, G = self.A, G if self.Q is None else G - G @ self.Q @ self.Q.conj().T
        adjoint = (A if isinstance(A, Matrix) else Eager(A))._apply_adjoint
        product = np.asarray(adjoint((G.conj() * self.gains).astype(working_dtype(A.dtype)))).conj()
        return product.astype(np.promote_types(product.dtype, np.float64))


def credible_sets(
    A: Any, solution: Solution, level: float = LEVEL, *, weights: Any = None, background: Any = None
) -> list[np.ndarray]:
    """The smallest groups of atoms that each hold a true one with probability `level`.

    Where columns of A are near copies, the data may show that one of them is on but not which. A
    sure atom is a set of its own, together with any column that is a multiple of it. An effect that
    is too weak to place gets no set. It runs in Python, so call it outside `jit`.

    Args:
        A: The matrix or operator that was solved with.
        solution: The result of `solve` or `solve_joint`, or one row of `solve_many`'s.
        level: The probability, between 0 and 1.
        weights: As given to the solve.
        background: As given to the solve. Columns that differ only by a background are copies.
            Left out, it is guessed from the solution, which is enough for "constant".

    Returns:
        Sorted arrays of column indices, in the order of their first entries. None overlap.
    """
    operator = as_operator(A)
    _check(operator, solution, level)
    if solution.status == Status.POOR_FIT:
        warnings.warn("the solution is a poor fit, so do not trust its sets", stacklevel=2)
    gains = _gains(weights, operator.shape[0])
    curves = _curves(background, solution, operator)
    Q = None if curves is None else scipy.linalg.orth(gains[:, None] * curves, SAME_CURVE)
    return find_sets(Visible(operator, gains, Q), solution, float(level))


def _gains(weights: Any, rows: int) -> np.ndarray:
    weights = np.ones(rows) if weights is None else np.asarray(as_array(weights, "weights"))
    if weights.shape != (rows,) or is_complex(weights) or (weights < 0).any():
        raise ValueError(f"weights must be {rows} numbers, one for each row of A, and none below 0")
    return weights**0.5


def _curves(background: Any, solution: Solution, A: Operator) -> Any:
    """Unit columns that span the background. Of a smooth one, its free line and what it fitted."""
    rows, fitted = A.shape[0], np.atleast_2d(solution.background).T
    if background is None and not fitted.any():
        return None
    if background is None:
        is_constant = (abs(fitted - fitted[0]) <= SAME_CURVE * abs(fitted).max()).all()
        background = "constant" if is_constant else "smooth"
        if not is_constant:
            warnings.warn(UNNAMED_BACKGROUND, stacklevel=3)
    found = check_background(background, np.zeros(rows, np.result_type(fitted, float)))
    if found is None:
        return None
    if found.is_smooth:
        curves: Any = np.vander(np.linspace(-1, 1, rows), 2)
        curves = np.column_stack([curves, fitted]) if len(fitted) == rows else curves
    else:
        curves = np.asarray(found.basis._dense(found.basis.dtype, np))
    curves = curves if is_complex(A) else np.hstack([curves.real, curves.imag])
    return curves / nonzero(norm(curves, 0))


def _check(A: Operator, solution: Any, level: Any) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be what solve returned, not {type(solution).__name__}")
    if is_traced(A, solution, level):
        raise TypeError("the sets differ in size, so call credible_sets outside jit and vmap")
    check_number(level, "level", 0, 1)
    if level in (0, 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")
    if np.ndim(solution.status):
        raise ValueError(
            "solution is a batch. Take problem i with jax.tree.map(lambda a: a[i], solution)"
        )
    if solution.status in (Status.DIVERGED, Status.INVALID_INPUT):
        raise ValueError(f"the solve failed, so it has no sets: {solution.message}")
    if not solution.verified and np.isnan(solution.std).any():
        raise ValueError("this solver gives no probabilities, which the sets need; use solve")
    if np.shape(solution.detector) != A.shape[1:]:
        raise ValueError(
            f"A has {A.shape[1]} columns, but the solution has {np.size(solution.detector)} atoms"
        )


def find_sets(visible: Visible, solution: Solution, level: float) -> list[np.ndarray]:
    """`credible_sets`, for arguments that have been checked."""
    probability = np.asarray(solution.support if solution.verified else solution.detector, float)
    sets = [np.array([atom]) for atom in np.flatnonzero(probability >= level)]
    unsure = np.flatnonzero((probability < level) & (probability >= NEGLIGIBLE))
    if probability[unsure].sum() >= level:
        columns = _columns(visible, unsure)
        lengths = nonzero(norm(columns, 0))
        amplitudes = np.atleast_2d(solution.x)[:, unsure] * lengths
        atoms = Atoms(columns / lengths, amplitudes, probability[unsure])
        sets += [unsure[group] for group in _groups(atoms, float(solution.noise_std), level)]
    return sorted(_with_twins(visible, sets), key=lambda members: members[0])


def _groups(atoms: Atoms, noise_std: float, level: float) -> list[np.ndarray]:
    """Starts a set at each atom in turn, the likeliest first, from the atoms that are left."""
    groups, free = [], np.ones(atoms.probability.size, bool)
    tries = TRIES_PER_ATOM * atoms.probability.sum()
    for first in np.argsort(-atoms.probability, kind="stable"):
        if tries > 0 and free[first]:
            tries -= 1
            rivals = _rivals(atoms, first, free, noise_std)
            if atoms.probability[rivals].sum() >= level:
                groups.append(_fewest(atoms, rivals, level))
                free[groups[-1]] = False
    return groups


def _rivals(atoms: Atoms, first: int, free: np.ndarray, noise_std: float) -> np.ndarray:
    """The atoms that could stand in for the effect at `first`; none, if nearly any could.

    The effect is what the closest atoms, up to a probability of 1 in all, add to Ax. Moving it to
    a column with correlation c changes the fit by its size times √(1 − c²).
    """
    correlation = np.minimum(abs(atoms.directions[:, first].conj() @ atoms.directions), 1)
    near = np.flatnonzero(free & (correlation >= PURITY))
    near = near[np.argsort(-correlation[near], kind="stable")]
    closest = near[: np.searchsorted(np.cumsum(atoms.probability[near]), 1) + 1]
    size = np.linalg.norm(atoms.directions[:, closest] @ atoms.amplitudes[:, closest].T)
    if size * (1 - PURITY**2) ** 0.5 <= RESOLUTION * noise_std:
        return near[:0]
    unresolved = size * np.sqrt(1 - correlation[near] ** 2) <= RESOLUTION * noise_std
    return near[: max(closest.size, unresolved.sum())]


def _fewest(atoms: Atoms, rivals: np.ndarray, level: float) -> np.ndarray:
    """The fewest of the rivals that hold a true atom with probability `level`.

    If m of the rivals are expected to be on, and a set has the share s of their probability, it
    holds one with probability m·s where m ≤ 1. More are taken as independent: 1 − (1 − s)ᵐ.
    """
    sizes = norm(atoms.amplitudes[:, rivals], 0)
    weights = np.minimum(atoms.probability[rivals], sizes / (MINOR * sizes.sum()))
    order = np.argsort(-weights, kind="stable")
    running = np.cumsum(weights[order])
    chance = 1 - (1 - running / running[-1]) ** max(running[-1], 1)
    chance *= min(atoms.probability[rivals].sum(), 1)
    return rivals[order[: np.searchsorted(chance, level) + 1]]


def _with_twins(visible: Visible, sets: list[np.ndarray]) -> list[np.ndarray]:
    """Adds the columns that are multiples of a member, which no data can tell from it."""
    A = visible.A
    marks = abs(visible.projected(np.random.default_rng(0).standard_normal((FEW_ROWS, A.shape[0]))))
    marks = (marks / nonzero(norm(marks, 0))).T
    tree, rounding = KDTree(marks), SAME_COLUMN * np.finfo(working_dtype(A.dtype)).eps
    whole: list[np.ndarray] = []
    taken = ~marks.any(1)  # a column of zeros belongs to no set
    for members in sets:
        if not taken[members].any():
            whole.append(np.unique(np.concatenate(tree.query_ball_point(marks[members], rounding))))
            taken[whole[-1]] = True
    return whole


def _columns(visible: Visible, atoms: np.ndarray) -> Any:
    """These columns; or, if they are long, a sketch with about the same lengths and angles."""
    rows, rng = visible.A.shape[0], np.random.default_rng(0)
    if rows <= SKETCH_ROWS:
        return visible.projected(np.eye(rows))[:, atoms]
    blocks = (rng.standard_normal((FEW_ROWS, rows)) for _ in range(SKETCH_ROWS // FEW_ROWS))
    return np.vstack([visible.projected(block)[:, atoms] for block in blocks]) / SKETCH_ROWS**0.5
