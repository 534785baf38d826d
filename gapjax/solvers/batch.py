"""Many problems at once.

They go through `solve`'s own driver, a stage at a time. Those that a stage leaves unfinished are
regrouped into new chunks for the next, so that easy problems never wait for hard ones.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from tqdm.auto import tqdm

from gapjax.core import devices
from gapjax.core.arrays import check_number
from gapjax.core.numerics import is_traced, namespace, standard_rules
from gapjax.core.solution import Solution
from gapjax.core.threads import blas_threads_for
from gapjax.inference import driver
from gapjax.inference.driver import Progress, Search
from gapjax.inference.plan import for_shared_matrix, plan
from gapjax.inference.reductions import as_real
from gapjax.inference.request import Request
from gapjax.inference.rounding import rounded
from gapjax.inference.stage import Plan
from gapjax.inference.whitened import fixed_whitening, whitened, with_background
from gapjax.operators._base import Matrix
from gapjax.problem.spectrum import Spectrum
from gapjax.solvers import routes, ways
from gapjax.solvers.diagnosis import all_diagnosed, diagnosed
from gapjax.solvers.options import check_flag
from gapjax.solvers.rows import Rows, check_batch

LARGEST_CHUNK = 256
"""Longer chunks are no quicker, and more of their lanes wait for the slowest."""

SLOW_CHUNK = 16
"""Past the first stage a problem takes far longer. Short chunks keep the progress bar moving."""

CHUNK_ENTRIES = 2**22
"""By default, a chunk's own data has about this many entries on each device."""

AT_ONCE = 2**23
"""Problems from outside JAX whose matrices have this many entries in all are not compiled."""


@standard_rules()
@devices.long_run()
def solve_many(
    A: Any,
    Y: Any,
    *,
    noise_std: Any = None,
    correlation: Any = None,
    block_size: int | None = None,
    groups: Any = None,
    escalate: bool = True,
    positive: bool = False,
    real: bool = False,
    weights: Any = None,
    noise: Any = None,
    background: Any = None,
    prior: Any = None,
    values: Any = None,
    sparse: bool = False,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """`solve` for each row of Y, in bounded memory and on all devices.

    A problem that holds NaN or inf gets `Status.INVALID_INPUT` and spoils no other.

    Args:
        A: One (M, N) array, sparse matrix or operator, which is factorised once for all problems;
            or a (B, M, N) array.
        Y: The measurements, shape (B, M).
        noise_std: One number, or one for each problem.
        weights: Shape (M,), or (B, M) for each problem's own.
        prior: Shape (N,), or (B, N) for each problem's own.
        chunk_size: The most problems to work on at a time, over all devices.
        progress: Whether to show a progress bar; by default, on a terminal.

    The other arguments are those of `solve`, and hold for all problems.

    Returns:
        A `Solution` whose fields have a leading axis of length B.
    """
    request, rows = check_batch(
        A,
        Y,
        noise_std=noise_std,
        correlation=correlation,
        block_size=block_size,
        groups=groups,
        escalate=escalate,
        positive=positive,
        real=real,
        weights=weights,
        noise=noise,
        background=background,
        prior=prior,
        values=values,
        sparse=sparse,
    )
    count = len(rows.y)
    if chunk_size is None:
        entries = sum(request.A.shape) if rows.A is None else rows.A[0].size
        chunk_size = devices.count() * min(max(CHUNK_ENTRIES // entries, 1), LARGEST_CHUNK)
    check_number(chunk_size, "chunk_size", 1, integer=True)
    if progress is not None:
        check_flag(progress, "progress")

    # Problems that each need a whitening of their own have no work to share.
    are_apart = routes.is_learned(request) or not (rows.share_A or request.background is None)
    at_once = _runs_at_once(request, rows, are_apart)
    shared = request.replace(originals=None)
    if is_traced(shared, rows) or (not at_once and is_traced(jnp.zeros(()))):
        return lax.map(lambda row: routes.routed(row.of(shared)), rows, batch_size=chunk_size)
    hidden = True if devices.host() else None if progress is None else not progress
    with tqdm(total=count, unit="problem", disable=hidden) as bar:
        if at_once or are_apart:
            with_digits = Y if isinstance(Y, np.ndarray) and weights is None else None
            return jax.device_put(_one_by_one(request, rows, with_digits, at_once, bar))
        rows = jax.device_get(rows)
        together = _together if request.background is None else _over_one_background
        with blas_threads_for(shared.A.shape):  # idle threads spin, and take cores from XLA
            found = jax.device_get(together(shared, rows, int(chunk_size), bar))
            return jax.device_put(all_diagnosed(shared, rows, found, int(chunk_size)))


def _runs_at_once(request: Request, rows: Rows, are_apart: bool) -> bool:
    """Whether NumPy would finish sooner than the batch could be compiled."""
    entries = len(rows.y) * math.prod(request.A.shape)
    is_small = entries <= AT_ONCE or not isinstance(request.A, Matrix)
    is_numpy = ways.runs_at_once(request) and namespace(*jax.tree.leaves(rows)) is np
    return is_numpy and (is_small or are_apart) and devices.count() == 1


def _one_by_one(request: Request, rows: Rows, Y: Any, at_once: bool, bar: tqdm) -> Solution:
    """Each problem as `solve` would take it. Y is the caller's, with all its digits, or None."""
    each = []
    for number in range(len(rows.y)):
        row = jax.tree.map(lambda leaf, number=number: leaf[number], rows)
        has_digits = Y is not None and np.isfinite(row.y).all()
        given = request.originals._replace(y=Y[number] if has_digits else row.y)
        own = row.of(request).replace(originals=given if row.A is None else given._replace(A=row.A))
        found = diagnosed(own, ways.on_numpy(own)) if at_once else ways.solved(own)
        each.append(jax.device_get(found))
        bar.update()
    return jax.tree.map(lambda *fields: np.stack(fields), *each)


def _over_one_background(shared: Request, rows: Rows, chunk_size: int, bar: tqdm) -> Solution:
    """Fixed columns are projected out of the shared A just once."""
    shared = jax.device_put(shared)
    W, every = fixed_whitening(shared), shared.replace(y=jnp.asarray(rows.y))
    white = whitened(every, W)
    found = _together(
        white.replace(y=shared.y), rows._replace(y=np.array(white.y)), chunk_size, bar
    )
    return with_background(every, W, found)


def _together(shared: Request, rows: Rows, chunk_size: int, bar: tqdm) -> Solution:
    """The driver's loop over the stages, each mapped over the problems that are still open."""
    typical, restore = as_real(jax.tree.map(lambda leaf: leaf[0], rows).of(shared))
    if rows.noise_std is not None:  # the plan must serve the quietest
        typical = typical.replace(noise_std=rows.noise_std.min())
    shares_matrix = rows.share_A and isinstance(shared.A, Matrix)
    stages = plan(typical)
    if shares_matrix and not _is_noisy(typical, stages):
        stages = for_shared_matrix(typical)

    def advance(part: Plan, first: Any, spectrum: Spectrum | None, last: Progress | None) -> Search:
        if part[0].dense and rows.share_A and spectrum is None:
            spectrum = driver.spectrum_of(jax.device_put(typical))
        # On a CPU, lanes pay only where they turn products with one A into a matrix product.
        in_step = (shares_matrix and part[0].checks_itself) or not devices.on_cpu(shared)
        pending = np.arange(len(rows.y)) if last is None else np.flatnonzero(~last.finished)
        is_crowded = in_step and (last is None or pending.size > chunk_size / 4)
        size = chunk_size if is_crowded else min(chunk_size, SLOW_CHUNK * devices.count())
        size, common = devices.round_up(size), devices.share((shared, first, spectrum))
        progress, is_last = last, first == len(stages) - 1
        for start in range(0, pending.size, size):
            chosen = pending[start : start + size]
            item = _chunk(rows, last, chosen, size)
            found = devices.map_chunk(_Advance(part), common, item, lanes=None if in_step else 1)
            progress = _stored(progress, jax.device_get(found), chosen, len(rows.y))
            bar.update(chosen.size if is_last else int(progress.finished[chosen].sum()))
        assert progress is not None
        return Search(progress, spectrum, ())

    found = driver.part_by_part([(stage,) for stage in stages], advance, None).progress.solution
    if shared.is_rounded:
        found = _all_rounded(shared, rows, found, devices.round_up(min(chunk_size, SLOW_CHUNK)))
    return routes.without_background(restore(found), rows.y)


def _all_rounded(shared: Request, rows: Rows, found: Solution, size: int) -> Solution:
    common, count = devices.share(shared), len(rows.y)
    for start in range(0, count, size):
        chosen = np.arange(start, min(start + size, count))
        item = jax.tree.map(
            lambda leaf, chosen=chosen: leaf[np.resize(chosen, size)], (rows, found)
        )
        part = jax.device_get(devices.map_chunk(_rounded, common, item))
        found = _stored(found, part, chosen, count)
    return found


def _rounded(shared: Request, item: tuple[Rows, Solution]) -> Solution:
    return rounded(as_real(item[0].of(shared))[0], item[1])


def _is_noisy(first: Request, stages: Plan) -> bool:
    """Whether AMP finds plain noise in the first row, on NumPy. That only orders the stages."""
    if not (stages[0].checks_itself and stages[0].estimates):
        return False
    found = driver.search(stages[:1], jax.device_get(first)).progress
    return bool(found.finished and not found.solution.verified)


@dataclasses.dataclass(frozen=True)
class _Advance:
    """`driver.advance` for one problem of a chunk. Equal ones share their compiled code."""

    stages: Plan

    def __call__(
        self, common: tuple[Request, Any, Spectrum | None], item: tuple[Rows, Progress | None]
    ) -> Progress:
        (shared, first, spectrum), (row, progress) = common, item
        request = as_real(row.of(shared))[0]
        return driver.advance(request, self.stages, first, spectrum, progress).progress


def _chunk(
    rows: Rows, progress: Progress | None, chosen: np.ndarray, size: int
) -> tuple[Rows, Progress | None]:
    """The chosen problems, filled up to `size` with problems that take no time."""
    rows, progress = jax.tree.map(lambda leaf: leaf[np.resize(chosen, size)], (rows, progress))
    rows.y[chosen.size :] = 0
    if progress is not None:
        progress = progress._replace(finished=np.arange(size) >= chosen.size)
    return rows, progress


def _stored(whole: Any, found: Any, chosen: np.ndarray, count: int) -> Any:
    """The results of all problems, with those of a chunk written into it."""
    if whole is None:
        whole = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), found)
    for field, part in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
        field[chosen] = part[: chosen.size]
    return whole
