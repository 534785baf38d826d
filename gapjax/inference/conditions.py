"""When a stage is worth running, and when its answer ends the search.

A later stage can better an estimate in three ways, and each has a test of the answer and its atoms.

    clarity           what it calls noise may be atoms that it has missed
    stand_apart       an atom in use may have a twin, of which message passing takes no account
    suits_one_scale   the values may decay, which a mixture of scales would follow
"""

from typing import Any

import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import (
    abs2,
    einsum,
    half,
    namespace,
    nonzero,
    places_of,
    probe,
    put,
    total,
)
from gapjax.inference.answer import Answer
from gapjax.inference.priors import pooling
from gapjax.inference.priors.mixture import LEAST_LOG_ODDS
from gapjax.inference.priors.slab import Parameters, Slab
from gapjax.operators._base import Matrix, Operator
from gapjax.operators._matrix import ScaledColumns, WithTranspose
from gapjax.problem import spectrum
from gapjax.problem.working import Problem

CLEAR, FAIRLY_CLEAR = 56, 40
"""The `clarity` that ends the search after one run of AMP, and after the several of vector AMP.
Of noiseless problems at the limit of AMP, under one in a hundred passes the first."""

VERY_CLEAR, SMALL_ATOMS = 150, 0.003
"""AMP needs the first under a noise variance below the second. That is what it makes of the
smallest atoms of a noiseless x whose values decay."""

QUIET = 0.01
"""Below this variance, fainter noise is no clearer: small atoms hide in it too."""

SEARCHABLE = 80
"""An answer with more degrees of freedom has too many rivals for sampling to find a better one."""

READINGS_FOR_AN_ATOM, FAINT = 3, 1e-5
"""On coherent atoms the sampler can miss an exact fit once each has fewer readings than this, or
come within this noise variance of one."""

LEAST_NOISE = 1e-6
"""Whitening A any further than this noise variance allows would magnify its rounding."""

SKETCH = 80
"""Rows enough to tell an overlap of 0.7 from chance. Smaller overlaps cost AMP under 0.3 dB."""

UNEVEN = 0.3
"""How far from 1 an operator's squared column lengths may be. Their mean is known to 0.1."""

COLUMNS_AT_ONCE, PRODUCTS_AT_ONCE = 32, 4
"""Atoms are searched for twins in groups of this many: in a matrix, and in an operator."""

SMALL_OPERATOR = 2**21
"""An operator with at most this many entries has each atom in use searched for twins, and is made
dense if AMP falls short. Of a larger one, a few stand for all."""

LADDER, MORE_ATOMS = np.array([3, 0.2, 0.01, 5e-4]), 1.4
"""Decaying values have variances about so spread around the slab's, and so many times its atoms."""

SHARES_ON_LADDER, LEAST_GAINS = np.array([0.99, 0.25]), np.array([0.4, 3])
"""Nearly all atoms are tried on the ladder; and a quarter of them, for a slow decay. It wins with
these many nats, which Gaussian values give it in about three problems of a hundred."""

CLOSE_OVERLAP = 0.55
"""Atoms that overlap by this much stall message passing."""

BAND_SPREAD = 0.15
"""The share by which a band may be seen better or worse than the others, for one σ² to serve."""

PROBE_DEVIATIONS = 7
"""One probe measures a band of n atoms to √(2n); five times that is allowed, about 7√n."""


def always(problem: Problem, answer: Answer | None = None) -> Any:
    return np.True_


def never(problem: Problem, answer: Answer | None = None) -> Any:
    return np.False_


def is_incoherent(problem: Problem) -> Array:
    """Whether a typical column has no close relative, as far as a few products can tell."""
    if problem.spectrum is not None:
        return ~problem.spectrum.is_coherent
    sample, overlaps = spectrum.sample_overlaps(problem.A, problem.y)
    own = problem.xp.arange(problem.A.shape[1]) == sample
    # What all columns share, such as a mean, does message passing no harm.
    peaks = (overlaps * ~own).max(1) - overlaps.mean(1)
    return (peaks > CLOSE_OVERLAP * (overlaps * own).max(1)).sum() < len(sample) / 2


def sees_bands_evenly(problem: Problem) -> Array:
    """Whether an A with orthogonal rows measures each band about as well as any other."""
    pool, A = pooling.bands(problem), problem.A
    seen = abs2(A.rmatvec(probe(A.shape[0], problem.y.dtype, 0, problem.xp)))
    sizes = pool.collect(problem.xp.ones_like(seen))
    allowed = BAND_SPREAD * sizes + PROBE_DEVIATIONS * sizes**0.5
    return (abs(pool.collect(seen) / seen.mean() - sizes) <= allowed).all()


def noise_share(problem: Problem, answer: Answer) -> Array:
    """Of the doubt about an atom, the share that is noise, and not the doubt about other atoms."""
    unsure = total(answer.variance.ravel()) / (problem.signals * problem.count)
    return answer.noise / (answer.noise + unsure)


def clarity(problem: Problem, answer: Answer, share: Any = None) -> Array:
    """How surely the answer's noise is noise: M·share²·log(1 + 1/w), by default of `noise_share`.

    A run that stalls short of an exact fit leaves a share that is 0 but for a scatter of √(2/M), so
    M·share² is its significance. A run that has lost most of x leaves a w near 1. A complex reading
    counts twice.
    """
    share = noise_share(problem, answer) if share is None else share
    readings = 2 * half(problem.y) * problem.count
    noise = problem.xp.minimum(answer.noise, 1)  # a given level may exceed y itself
    return readings * share**2 * problem.xp.log1p(1 / (noise + QUIET))


def is_clear(problem: Problem, answer: Answer) -> Array:
    """Whether AMP's estimate has the clarity to end the search."""
    bar = problem.xp.where(answer.noise < SMALL_ATOMS, VERY_CLEAR, CLEAR)
    return clarity(problem, answer) > bar


def is_plainly_noisy(problem: Problem, answer: Answer) -> Array:
    """Whether a sampled answer leaves so clear a noise that EP need not look for an exact fit."""
    spare = 1 - READINGS_FOR_AN_ATOM * answer.detector.sum() / problem.count
    return (spare > 0) & (clarity(problem, answer, spare) > CLEAR) & (answer.noise > FAINT)


def suits_one_scale(prior: Slab, parameters: Parameters, r: Array, variance: Array) -> Any:
    """Whether a spike and slab explains r = x + noise about as well as a `LADDER` of slabs."""
    xp, real, rate = namespace(r), r.real.dtype, prior.pool.expand(parameters.rate)
    powers, shares = parameters.power * LADDER.astype(real), SHARES_ON_LADDER.astype(real)
    off, on, rungs = prior.log_densities(parameters, powers[:, None], r, variance)
    top = xp.maximum(xp.maximum(off, on), rungs.max(0))
    off, on, rungs = (xp.exp(xp.maximum(each - top, LEAST_LOG_ODDS)) for each in (off, on, rungs))
    slab = off + rate * (on - off)
    ladder = off + xp.minimum(MORE_ATOMS * rate, 1) * (rungs.mean(0) - off)
    gains = total(xp.log1p(shares[:, None] * (ladder / slab - 1)))
    return (gains < LEAST_GAINS.astype(real)).all()


def stand_apart(
    A: Operator, answer: Answer, wanted: Any, dimensions: Any = None, roughly: bool = False
) -> Any:
    """Whether the atoms in use have about unit length, and no closer neighbour than chance gives.

    Chance is that in so many `dimensions`, by default M. `roughly` looks only for close twins, and
    takes a matrix's overlaps from sums of its rows with random signs, at less cost.
    """
    A = A.inner if isinstance(A, WithTranspose) else A
    if roughly and isinstance(A, ScaledColumns):
        A = _sketch(A)
    xp, (rows, columns), used = namespace(answer.x), A.shape, answer.support
    if not isinstance(A, Matrix) and rows * columns > SMALL_OPERATOR:
        used = (xp.arange(columns) == spectrum.sample_atoms(columns)).any(0)
    closest, lengths = _overlaps(A, loops.in_any_lane(used & wanted), answer.x.dtype)
    limit = spectrum.chance_overlap(
        rows * columns // 4, rows if dimensions is None else dimensions, xp
    )
    limit = xp.maximum(limit, CLOSE_OVERLAP**2) if roughly else limit
    unevenness = total(used * ((lengths - 1) ** 2 - UNEVEN**2))
    return (closest * used <= limit).all() & (unevenness <= 0)


def _overlaps(A: Operator, chosen: Array, dtype: Any) -> tuple[Array, Array]:
    """For each chosen atom, its largest squared cosine with another, and its squared length."""
    xp, columns, count = namespace(chosen), chosen.size, chosen.sum(dtype=np.int32)
    width = COLUMNS_AT_ONCE if isinstance(A, Matrix) else PRODUCTS_AT_ONCE
    order, zeros = places_of(chosen), xp.zeros(columns, np.finfo(dtype).dtype)

    def group(number: Any, found: tuple[Array, Array]) -> tuple[Array, Array]:
        atoms = order[xp.minimum(number * width + xp.arange(width, dtype=np.int32), count - 1)]
        own = atoms[:, None] == xp.arange(columns)
        vectors = A.entries[:, atoms].T if isinstance(A, Matrix) else A._apply(own.astype(dtype))
        lengths = total(abs2(vectors))
        closest = (abs2(A._apply_adjoint(vectors)) * ~own).max(1) / nonzero(lengths) ** 2
        return put(found[0], atoms, closest), put(found[1], atoms, lengths)

    return loops.repeat(-(-count // width), group, (zeros, zeros))


def _sketch(A: ScaledColumns) -> Matrix:
    """From `SKETCH` to twice as many rows, with unit columns and about the same overlaps."""
    entries, (rows, columns) = A.inner.entries, A.shape
    xp, folds = namespace(entries), max(rows // SKETCH, 1)
    if folds == 1:
        return Matrix(entries * A.gains)
    height = rows // folds
    signs = probe(folds * height, entries.dtype, 9, np).reshape(folds, height)
    folded = einsum("fm,fmn->mn", signs, entries[: signs.size].reshape(folds, height, columns))
    return Matrix(folded / nonzero(xp.sqrt(abs2(folded).sum(0))))


def is_conclusive(problem: Problem, answer: Answer) -> Any:
    """Whether vector AMP's estimate ends the search.

    Its linear step whitens A as far as the noise allows. The columns must then be about equally
    long, and none in use may have a twin.
    """
    assert problem.spectrum is not None
    xp, powers = problem.xp, problem.spectrum.powers
    freedom = problem.count * (1 - noise_share(problem, answer))
    is_sure = answer.settled & ((clarity(problem, answer) > FAIRLY_CLEAR) | (freedom > SEARCHABLE))
    power = abs2(answer.x).sum() / problem.A.shape[1]
    weights = 1 / (powers * power + xp.maximum(answer.noise, LEAST_NOISE))
    white = problem.spectrum.rows * weights[:, None] ** 0.5
    lengths, shares = abs2(white).sum(0), powers * weights
    dimensions = shares.sum() ** 2 / nonzero((shares**2).sum())
    is_sure &= spectrum.is_even(lengths, dimensions)
    return is_sure & stand_apart(
        Matrix(white / nonzero(lengths) ** 0.5), answer, is_sure, dimensions
    )
