"""Running the trials that are not done yet, a chunk at a time."""

import dataclasses
import json
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from gapjax.core import devices, interrupts
from gapjax.core.arrays import check_number, working_dtype
from gapjax.core.solution import Solution
from gapjax.operators._shared import as_size
from gapjax.trials import _store
from gapjax.trials._problems import Problem, distortion
from gapjax.trials._results import NO_STATUS, Results, blank

SAVE_INTERVAL = 1.0
"""The least time between two saves, in seconds."""

LOG = logging.getLogger("gapjax.trials")

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


def trial_key(seed: Any, value: Any, trial: Any) -> Array:
    """The key of one trial of a run, to draw its problem again and look at it.

    It does not depend on the solver, the other values or the number of trials.
    """
    check_number(seed, "seed", 0, 2**32 - 1, integer=True)
    check_number(trial, "trial", 0, 2**31 - 1, integer=True)
    key = jax.random.key(jnp.asarray(seed, jnp.uint32), impl="threefry2x32")
    bits = lax.bitcast_convert_type(jnp.asarray(value, jnp.float32), jnp.uint32)
    return jax.random.fold_in(jax.random.fold_in(key, bits), trial)


@dataclasses.dataclass(frozen=True)
class Trial:
    """Draws one problem and solves it. Equal trials share their compiled code."""

    draw: Callable[[Array, Any, Any], Problem]  # from a key, a value and the data of the run
    solve: Callable[[Problem], Any]
    fingerprint: str  # so that a function which reads a changed global is compiled again

    def __call__(self, shared: tuple[Any, Any], item: tuple[Any, Any]) -> dict[str, Any]:
        (seed, data), (value, index) = shared, item
        problem = self.draw(trial_key(seed, value, index), value, data)
        if not isinstance(problem, Problem):
            raise TypeError(f"draw must return a trials.Problem, not a {type(problem).__name__}")
        answer = interrupts.wait(self.solve(problem))
        x: Any
        facts: tuple[Any, ...]
        if isinstance(answer, Solution):
            x, facts = answer.x, (answer.status, answer.verified, answer.iterations)
        elif isinstance(answer, np.ndarray | jax.Array):
            x, facts = answer, (NO_STATUS, False, 0)
        else:
            raise TypeError(
                f"the solver must return a Solution or the array x, not a {type(answer).__name__}"
            )
        names = ("distortion", "status", "verified", "iterations")
        return dict(zip(names, (distortion(problem.x, x), *facts), strict=True))


def run(
    trial: Trial,
    data: Any,
    values: np.ndarray,
    settings: dict[str, Any],
    *,
    trials: int,
    seed: int,
    path: str | os.PathLike[str] | None,
    chunk_size: int | None,
    progress: bool | None,
    jit: bool,
) -> Results:
    """Every trial at every value, going on from what `path` holds."""
    trials = as_size(trials, "trials")
    check_number(seed, "seed", 0, 2**32 - 1, integer=True)
    settings = {**settings, "seed": int(seed), "dtype": working_dtype(np.float64).name}
    shared = np.uint32(seed), data
    lanes = _lanes(trial, shared, values) if jit else 1
    wanted = 8 * devices.count() if chunk_size is None else as_size(chunk_size, "chunk_size")
    size = devices.round_up(wanted, lanes)
    # XLA unrolls a loop of one turn and then rounds differently, so a chunk is padded to two.
    padded = max(size, 2 * devices.round_up(1, lanes))
    everything = json.dumps([settings, values.tolist(), trials, size, path is None, bool(jit)])
    devices.check_same_on_all_hosts(everything, "the settings of the run")
    results = blank(values, trials, settings)
    file = None if path is None else Path(path).expanduser()
    if file is not None:
        results = _store.resume(results, file)
        if done := int(results.done.sum()):
            LOG.info("resuming %s: %s of %s trials are done", file, done, results.done.size)
        else:
            LOG.info("saving trials in %s as they finish", file)
    shared = devices.share(shared) if jit else shared
    pending = np.flatnonzero(~results.done)
    quiet = True if devices.host() else None if progress is None else not progress
    total, saved_at, unsaved = results.done.size, time.monotonic(), False
    try:
        with tqdm(total=total, initial=total - pending.size, unit="trial", disable=quiet) as bar:
            for start in range(0, pending.size, size):
                points, indices = np.divmod(pending[start : start + size], trials)
                if jit:
                    found = _compiled(trial, shared, values[points], indices, padded, lanes)
                else:
                    found = _one_by_one(trial, shared, values[points], indices)
                for name, column in found.items():
                    getattr(results, name)[points, indices] = column
                results.done[points, indices] = unsaved = True
                bar.update(points.size)
                if file is not None and time.monotonic() - saved_at >= SAVE_INTERVAL:
                    _store.save(results, file)
                    saved_at, unsaved = time.monotonic(), False
    finally:
        if file is not None and unsaved:
            _store.save(results, file)
    return results


def _lanes(trial: Trial, shared: Any, values: np.ndarray) -> int:
    """How many trials a device solves at once under `vmap`.

    Rounding depends on this width, so it must not follow the chunk size or the device count. A CPU
    is fastest with one trial at a time: its matrix stays in the cache, and it waits for no other.
    """
    if devices.on_cpu(shared):
        return 1
    problem = jax.eval_shape(trial.draw, jax.random.key(0), values[0], shared[1])
    return int(np.clip(2**23 // problem.x.size**2, 1, 32))


def _compiled(
    trial: Trial, shared: Any, values: np.ndarray, indices: np.ndarray, size: int, lanes: int
) -> dict[str, Any]:
    items = np.resize(values, size), np.resize(indices, size).astype(np.int32)
    try:
        found = devices.map_chunk(trial, shared, items, lanes=lanes)
    except _UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace this trial. For a solver that is not written in JAX, pass jit=False"
        ) from error
    return {name: np.asarray(column)[: values.size] for name, column in found.items()}


def _one_by_one(
    trial: Trial, shared: Any, values: np.ndarray, indices: np.ndarray
) -> dict[str, Any]:
    """Hosts take equal runs of the trials, and solve them outside `jit`."""
    own = np.array_split(np.arange(values.size), devices.hosts())[devices.host()]
    rows = [trial(shared, (values[i].item(), indices[i].item())) for i in own]
    text = json.dumps(rows, default=lambda number: number.item())
    rows = [row for part in devices.from_all_hosts(text.encode()) for row in json.loads(part)]
    return {name: [row[name] for row in rows] for name in rows[0]}
