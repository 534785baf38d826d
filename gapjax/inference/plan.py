"""The plan: which stages are tried on a problem, in which order. It depends on no array's values.

There is a list for each kind of A, cheapest stage first. The driver stops at a verified fit, or at
an estimate that its stage trusts. `python -m experiments stages` counts what each one wins.
"""

import math
from typing import NamedTuple

import numpy as np

from gapjax.core.numerics import is_traced
from gapjax.inference import conditions
from gapjax.inference.conditions import SMALL_OPERATOR
from gapjax.inference.engines import ep, vamp
from gapjax.inference.engines.amp import AmpStage
from gapjax.inference.engines.exchange.stage import ExchangeStage
from gapjax.inference.engines.exchange.windows import WindowStage
from gapjax.inference.engines.lanczos import RidgeStage
from gapjax.inference.engines.local_gibbs import LocalGibbsStage
from gapjax.inference.engines.nnls import NnlsStage
from gapjax.inference.engines.restarts import (
    PassingStage,
    Start,
    learned,
    noiseless,
    slowly_learned,
)
from gapjax.inference.engines.reweighted import ReweightedStage
from gapjax.inference.engines.sbl import SblStage
from gapjax.inference.engines.snapshots import SnapshotStage
from gapjax.inference.priors import PriorFactory, blocks, mixture, positive
from gapjax.inference.priors.alphabet import alphabet
from gapjax.inference.priors.levels import levels
from gapjax.inference.priors.slab import slab, slab_with_neighbours
from gapjax.inference.request import Request
from gapjax.inference.stage import Plan, Stage
from gapjax.operators._base import Matrix

LARGEST_FACTORISATION = 2e11
"""Past this min(M, N)²·max(M, N), a dense A is only multiplied, as an operator is."""

LARGEST_EP = 4e9
"""The most multiply-adds, min(M, N)²·N, in a step of EP."""

LARGEST_NNLS = 1500
"""The most atoms for which NNLS, which factorises AᴴA in each step, costs less than sampling."""

LARGEST_EXCHANGE = 2**15
"""The most atoms of an operator whose every column the exchange engine will measure."""

LONG = 2**13
"""Past this many atoms, the exchange engine first tries to take them in windows."""

LARGEST_BAND = 2**20
"""The most atoms for which it holds the band of AᴴA that windows need."""

OVERFIT = 4.0
"""The log-evidence that the extra parameters of a scale mixture gain by fitting chance."""

UNSURE, VERY_UNSURE = 0.004, 0.02
"""A noiseless y with too many atoms for the first fit leaves it this much relative variance."""


def plan(request: Request) -> Plan:
    """The stages for a request whose A and y are the ones that the engines will see."""
    if request.values is not None:
        return _for_values(request)
    if _is_factorised(request):
        return (*_amp(request), *_for_dense(request))
    return by_products(request)


def by_products(request: Request) -> Plan:
    """The stages for an A that can only be multiplied."""
    if _has_orthogonal_rows(request):
        return (*_amp(request), *_for_orthogonal_rows(request))
    return (*_amp(request), *_for_other_operators(request))


def _for_values(request: Request) -> Plan:
    """Vector AMP, then EP. The other engines look for a few atoms, whatever their values."""
    starts = (
        Start(alphabet, learned, patience=60),
        Start(alphabet, noiseless, least_variance=UNSURE),
    )
    if not _is_factorised(request):
        is_even = _has_orthogonal_rows(request) and not request.A._has_bands
        return (PassingStage(vamp.ORTHOGONAL if is_even else vamp.ITERATIVE, starts),)
    if not (request.escalate and _affords_ep(request)):
        return (PassingStage(vamp.FACTORISED, starts),)
    first = PassingStage(vamp.FACTORISED, starts, trusts=conditions.is_conclusive)
    return first, PassingStage(ep.EP, starts)


def _for_dense(request: Request) -> list[Stage]:
    """Vector AMP, which is trusted if A is like a random matrix. Then sampling, then EP."""
    starts = _starts(request)
    trusts = conditions.is_conclusive if request.escalate else conditions.always
    stages: list[Stage] = [
        PassingStage(
            vamp.FACTORISED,
            (*starts.noisy, *starts.further),
            applies=conditions.is_incoherent if request.escalate else conditions.always,
            trusts=trusts if request.correlation is None else conditions.never,
        )
    ]
    if request.correlation is not None:
        neighbours = (
            Start(slab_with_neighbours, noiseless, patience=120),
            Start(slab_with_neighbours, learned, patience=60),
        )
        first = PassingStage(vamp.FACTORISED, neighbours, trusts=conditions.never)
        stages = [first, *stages, SblStage()]
    if _has_many_snapshots(request):
        stages = [SnapshotStage(), *stages]
    if not request.escalate:
        has_ridge = request.correlation is not None  # SBL's answer is one
        return stages if has_ridge else [*stages, RidgeStage(last_resort=True)]
    has_nnls = request.positive and request.y.ndim == 1 and request.A.shape[1] <= LARGEST_NNLS
    stages.append(ExchangeStage(dense=True, may_be_final=not has_nnls))
    if has_nnls:
        stages.append(NnlsStage())
    if _affords_ep(request):
        exact = (starts.noiseless, starts.cooled)
        if request.block_size:
            stages.append(PassingStage(ep.EP, (*exact, starts.noisy[0])))
        elif _may_be_noiseless(request):
            stages.append(PassingStage(ep.EP, exact))
    return stages


def _for_orthogonal_rows(request: Request) -> list[Stage]:
    """Vector AMP, whose linear step is then one product, unless A sees its bands unevenly."""
    starts = _brief_starts(request)
    if not _has_bands(request):
        applies = conditions.is_incoherent if request.escalate else conditions.always
        return [PassingStage(vamp.ORTHOGONAL, starts, applies), *_for_coherent_atoms(request)]
    even = PassingStage(vamp.ORTHOGONAL, starts, applies=conditions.sees_bands_evenly)
    return [even, *_for_other_operators(request)]


def _for_other_operators(request: Request) -> list[Stage]:
    """Vector AMP by conjugate gradients. Wavelets also learn from their neighbours."""
    starts = _brief_starts(request)
    knows_more = request.positive or request.block_size or request.prior is not None
    if request.A._band_grid is None or request.y.ndim > 1 or knows_more:
        may_skip = request.escalate and not _has_bands(request)
        applies = conditions.is_incoherent if may_skip else conditions.always
        return [PassingStage(vamp.ITERATIVE, starts, applies), *_for_coherent_atoms(request)]
    exact = [PassingStage(vamp.ITERATIVE, starts[:1])] if _amp(request) else []
    clusters = Start(mixture.clustered_scales, slowly_learned, patience=2)
    return [*exact, PassingStage(vamp.EARLY_STOPPED, (clusters,)), *_for_coherent_atoms(request)]


def _for_coherent_atoms(request: Request) -> list[Stage]:
    """What is left to an operator when message passing fails, from the cheapest engine on."""
    if not request.escalate:
        return [RidgeStage(last_resort=True)]
    columns, stages = request.A.shape[1], list[Stage]()
    may_be_a_trace = not (_has_bands(request) or request.block_size)
    if may_be_a_trace and request.positive and request.y.ndim == 1:
        stages.append(LocalGibbsStage())
    stages.append(ReweightedStage())
    if not request.positive:
        stages.append(RidgeStage())
    if may_be_a_trace and LONG < columns <= LARGEST_BAND:
        stages.append(WindowStage())
    if columns <= LARGEST_EXCHANGE and not request.A._has_bands:
        stages.append(ExchangeStage(dense=False))
    return stages


def _amp(request: Request) -> list[AmpStage]:
    """AMP factorises nothing, so it goes first for one signal.

    Where more is known of x than its priors can use, it looks only for an exact fit.
    """
    if request.y.ndim > 1 or request.labels is not None or request.values is not None:
        return []
    atoms = positive.positive if request.positive else slab
    if not (request.block_size or request.correlation is not None or request.A._has_bands):
        return [AmpStage(atoms, estimates=True)]
    if not _may_be_noiseless(request):
        return []
    return [AmpStage(blocks.runs), AmpStage(atoms)] if request.block_size else [AmpStage(atoms)]


def for_shared_matrix(request: Request) -> Plan:
    """Many exact fits repay a factorisation of their one A: AMP is quicker on whitened rows."""
    stages, (rows, columns), amp = plan(request), request.A.shape, _amp(request)
    if not (amp and _is_factorised(request) and _may_be_noiseless(request) and rows < columns):
        return stages
    return (AmpStage(amp[0].prior, dense=True), *stages)


class _Starts(NamedTuple):
    """The runs of message passing for what is known of x."""

    noisy: tuple[Start, ...]  # they learn the noise: for a sparse x, then for a decaying one
    noiseless: Start
    cooled: Start  # noiseless and over-confident, which jumps past some dead ends
    further: tuple[Start, ...]  # the noiseless ones that vector AMP tries after the noisy ones


def _starts(request: Request) -> _Starts:
    sparse, decaying = _priors(request)
    noisy = [Start(sparse, learned, patience=60)]
    if decaying is not None:
        noisy.append(Start(decaying, learned, patience=60, penalty=OVERFIT))
    is_plain = sparse is slab and request.y.ndim == 1 and request.prior is None
    is_plain = is_plain and request.labels is None and request.correlation is None
    patience = 120 if request.block_size else 30
    exact = Start(sparse, noiseless, patience=patience, least_variance=UNSURE)
    cooled = Start(sparse, noiseless, patience=130, least_variance=VERY_UNSURE, temperature=0.75)
    discrete = Start(levels, noiseless, least_variance=VERY_UNSURE)  # for values such as ±1
    return _Starts(tuple(noisy), exact, cooled, (cooled, discrete) if is_plain else (exact, cooled))


def _brief_starts(request: Request) -> tuple[Start, ...]:
    """An operator may be huge, so it gets fewer starts and less patience."""
    starts = _starts(request)
    noisy = tuple(start._replace(patience=20) for start in starts.noisy)
    if request.labels is not None:  # groups mark a compressible signal
        return noisy[-1:]
    return starts.noiseless._replace(patience=10), *noisy


def _priors(request: Request) -> tuple[PriorFactory, PriorFactory | None]:
    """The prior for a sparse x; and for an x whose values decay, if there is one."""
    if request.positive or request.y.ndim > 1:
        single = positive.positive if request.positive else slab
        return blocks.runs if request.block_size else single, None
    return (blocks.blocks, blocks.block_scales) if request.block_size else (slab, mixture.scales)


def _is_factorised(request: Request) -> bool:
    entries = math.prod(request.A.shape)
    if request.correlation is not None:
        return True
    if isinstance(request.A, Matrix):
        return min(request.A.shape) * entries <= LARGEST_FACTORISATION
    return request.escalate and entries <= SMALL_OPERATOR


def _affords_ep(request: Request) -> bool:
    return request.y.ndim == 1 and min(request.A.shape) ** 2 * request.A.shape[1] <= LARGEST_EP


def _has_orthogonal_rows(request: Request) -> bool:
    return request.A.orthogonal_rows and request.weights is None and request.noise is None


def _may_be_noiseless(request: Request) -> bool:
    if request.noise is not None:
        return not request.noise.is_coarse
    level = request.noise_std
    return level is None or is_traced(level) or not np.all(np.asarray(level) > 0)


def _has_bands(request: Request) -> bool:
    return request.labels is not None or request.A._has_bands


def _has_many_snapshots(request: Request) -> bool:
    """Whether the covariance of the signals may show atoms that each alone has too few rows for."""
    rows, columns = request.A.shape
    if request.y.ndim == 1 or request.positive or request.block_size:
        return False
    return rows <= 2 * len(request.y) and rows < columns and rows**2 * columns <= LARGEST_EP
