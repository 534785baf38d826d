"""What every solver returns."""

import dataclasses
import enum
import textwrap
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gapjax.core.hints import IMAGE_FAULTS, Hint, advice
from gapjax.core.numerics import is_traced


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds one of these codes."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    DIVERGED = 2
    INVALID_INPUT = 3
    POOR_FIT = 4

    @property
    def message(self) -> str:
        """What the code means, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "iteration limit: the solver had not settled; x is its best effort",
    Status.DIVERGED: (
        "diverged: the iterates blew up, so do not use x; try smaller steps or the default settings"
    ),
    Status.INVALID_INPUT: (
        "invalid input: the data holds NaN or inf, an option is out of range, or A, y or x is too "
        "large or too small for this dtype (change the units, or enable jax_enable_x64)"
    ),
    Status.POOR_FIT: (
        "poor fit: the solver settled on an x that explains y badly. Check that A and y belong "
        "together and that any noise_std is not too small, try float64, or let solve escalate"
    ),
}

_NOT_VERIFIED = (
    "NOT verified: no small set of atoms reproduces y to rounding error. That is expected if y is "
    "noisy or x is only roughly sparse; otherwise x may be wrong. Try more measurements, a basis "
    "in which x is sparser, or gapjax.solve with what you know (noise_std, correlation, "
    "block_size, groups)."
)

_MAY_HAVE_RIVALS = (
    "NOT verified: these atoms reproduce y, but others may too, so x may be wrong. Try more "
    "measurements, or tell solve what you know of x, such as positive=True."
)


class History(NamedTuple):
    """One entry for each σ² stage of an annealing solver."""

    variance: Array  # σ²
    iterations: Array  # inner iterations spent in the stage
    residual_norm: Array  # ‖y − Ax‖ at its end, in the caller's units


ABSENT = -1.0
"""A standard deviation that a solver does not have. It reads as NaN, but is stored as this, so that
good input never trips `jax_debug_nans`."""


_NOTHING = np.float32(0)
"""The background of a solution that does not know M. It broadcasts against any y."""

_NO_HINTS = np.int32(0)


class _Deviation:
    """A field of `Solution` that reads as NaN where it holds `ABSENT`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, solution: Any, value: Any) -> None:
        vars(solution)[self.name] = value

    def __get__(self, solution: Any, owner: type | None = None) -> Any:
        if solution is None:
            return np.float32(ABSENT)  # the default of the field
        value = vars(solution)[self.name]
        if is_traced(value):
            return jax.numpy.where(value == ABSENT, np.nan, value)
        if not isinstance(value, Array | np.ndarray | np.generic):
            return value
        absent = np.asarray(value) == ABSENT
        if not absent.any():
            return value
        marked = np.where(absent, np.nan, np.asarray(value))[()]
        return jax.device_put(marked) if isinstance(value, Array) else marked


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A recovered signal and how far to trust it. A pytree: `vmap` adds a leading axis.

    Attributes:
        x: The estimate, shape (N,), in the caller's units. NaN for invalid input.
        support: Which atoms are switched on, boolean (N,). Of near copies that share the
            probability of being on, it holds the likeliest.
        detector: γ in [0, 1], shape (N,); the support as 0/1 for a solver with no detector.
        status: A `Status` code.
        verified: Well under M atoms reproduce y to rounding error. For A in general position,
            x is then the true signal.
        iterations: Inner iterations, over all stages.
        residual_norm: ‖y − Ax‖.
        noise_std: The noise in each measurement, given or learned; NaN without a noise model.
        history: `variance`, `iterations` and `residual_norm` for each σ² stage; None for a
            solver with no σ² schedule.
        std: The posterior standard deviation of each entry of x; NaN for a solver that has none.
        background: The background's part of y, shape (M,); zeros if there is none.
        hints: What the solver noticed about the data, as bits that `message` puts into words.
    """

    x: Array
    support: Array
    detector: Array
    status: Array
    verified: Array
    iterations: Array
    residual_norm: Array
    noise_std: Any = _Deviation()
    history: History | None = None
    std: Any = _Deviation()
    background: Any = _NOTHING
    hints: Any = _NO_HINTS

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled fewer fields, and nothing that tells the length of y."""
        later = {
            "std": np.full(np.shape(state["x"]), ABSENT, np.float32),
            "background": np.zeros((*np.shape(state["status"]), 1), np.float32),
            "hints": np.zeros(np.shape(state["status"]), np.int32),
        }
        vars(self).update(later | state)

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`. Never true beside a non-finite `x`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The outcome in words, with what to try next. Not available under `jit`."""
        if np.ndim(self.status):
            return self._summary()
        code, hinted = Status(int(self.status)), advice(int(self.hints))
        if self.verified:
            return f"{code.message}; verified: a few atoms reproduce y to rounding error"
        if code == Status.POOR_FIT and int(self.hints) & IMAGE_FAULTS:
            return f"poor fit: do not trust x. {hinted}"
        if code in (Status.DIVERGED, Status.INVALID_INPUT, Status.POOR_FIT):
            return f"{code.message}. NOT verified. {hinted}".rstrip()
        if code == Status.CONVERGED and self._is_ordinary():
            level = float(self.noise_std)
            outcome = f"converged: an estimate, with noise of about {level:.2g} in y"
            return f"{outcome}. {hinted}" if hinted else outcome
        if hinted:
            return f"{code.message}. NOT verified. {hinted}"
        if code == Status.CONVERGED and not np.any(self.std):
            return f"{code.message}. {_MAY_HAVE_RIVALS}"
        return f"{code.message}. {_NOT_VERIFIED}"

    def _summary(self) -> str:
        """The message for a batch, with the hints that hold for most of it."""
        status, verified = np.asarray(self.status), np.asarray(self.verified)
        counts = [
            f"{count} {Status(code).name.lower().replace('_', ' ')}"
            for code, count in zip(*np.unique(status, return_counts=True), strict=True)
        ]
        summary = f"{status.size} problems: {', '.join(counts)}; {verified.sum()} verified"
        if verified.all():
            return summary
        hints = np.asarray(self.hints)
        common = sum(hint for hint in Hint if np.mean(hints & hint.value != 0) >= 0.5)
        return f"{summary}. The rest are {_NOT_VERIFIED} {advice(common)}".rstrip()

    def _is_ordinary(self) -> bool:
        """Whether this is a noisy fit, and not one with so many atoms that all are unsure."""
        std, x = (np.abs(np.asarray(a)).astype(float).ravel() for a in (self.std, self.x))
        if np.isnan(std).any():  # an image has no error bars, and uses every pixel
            return bool(self.noise_std >= 0 and np.all(self.support))
        error = np.hypot.reduce(std)
        is_local = np.quantile(std, 0.25) * std.size**0.5 < 0.3 * error
        return bool(self.noise_std > 0 and (error <= 0.3 * np.hypot.reduce(x) or is_local))

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        lines = textwrap.wrap(f"Solution: {self.message}", 96, subsequent_indent="  ")
        if np.ndim(self.status) == 0:
            facts = [
                f"{np.count_nonzero(self.support)} of {np.size(self.support)} atoms",
                f"residual {float(self.residual_norm):.3g}",
                f"{int(self.iterations)} iterations",
            ]
            if not np.isnan(self.noise_std):
                facts.append(f"noise_std {float(self.noise_std):.3g}")
            lines.append("  " + ", ".join(facts))
        return "\n".join(lines)


_FIELDS = [field.name for field in dataclasses.fields(Solution)]
_KEYS = [jax.tree_util.GetAttrKey(name) for name in _FIELDS]


def _stored(solution: Solution) -> list[Any]:
    return [vars(solution)[name] for name in _FIELDS]


def as_stored(solution: Solution) -> Any:
    """The fields for computing with: a deviation that is missing is `ABSENT`, and not NaN."""
    return SimpleNamespace(**vars(solution))


def updated(solution: Solution, **fields: Any) -> Solution:
    """`dataclasses.replace`, which leaves the other fields as they are stored."""
    return Solution(**(vars(solution) | fields))


jax.tree_util.register_pytree_with_keys(
    Solution,
    lambda solution: (list(zip(_KEYS, _stored(solution), strict=True)), None),
    lambda _, fields: Solution(*fields),
    lambda solution: (_stored(solution), None),
)
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="gapjax.Solution",
    serialize_auxdata=lambda _: b"1",  # the version of the list of fields
    deserialize_auxdata=lambda _: None,
)
jax.export.register_namedtuple_serialization(History, serialized_name="gapjax.History")
