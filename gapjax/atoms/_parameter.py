"""A parameter's range, and the map onto it from [0, 1], where its prior is uniform."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import numpy as np

from gapjax.core.arrays import check_number
from gapjax.core.numerics import is_traced, namespace

MOST_E_FOLDS = 690.0
"""In a range on a logarithmic scale. Their exponential must be a float."""

RESOLVED = 1e3
"""Readings tell nothing of a scale this many times finer than their step, or longer than t."""


class Role(enum.Enum):
    """What a parameter says of a component."""

    PLACE = "where it lies"
    SCALE = "how far it reaches"
    SHAPE = "what it looks like"
    CORRECTION = "how the family itself is wrong; at 0 it is not"


@dataclasses.dataclass(frozen=True)
class Shared:
    """What `shared` returns."""

    range: tuple[Any, Any] | None

    def __repr__(self) -> str:
        return f"shared{self.range or ()}"


def shared(low: Any = None, high: Any = None) -> Shared:
    """Given for a parameter, fits one value of it for all components: `peaks(t, width=shared())`.

    Its range is from `low` to `high`, or else the family's default. The terms of a sum that share
    a parameter of the same name and range have one value between them.
    """
    if (low is None) != (high is None):
        raise ValueError(
            "shared takes both ends of a range, shared(low, high), or neither. To fix a parameter, "
            "give the number itself"
        )
    return Shared(None if low is None else (low, high))


class Parameter(NamedTuple):
    """Its values are counted from `origin`, so that an axis far from zero costs no digits.

    Without a `knee` the value is uniform. With one, log(|value| + knee) is, on each side of 0.
    """

    name: str
    low: float
    high: float  # equal to `low` if the parameter is fixed
    origin: float = 0.0
    knee: float | None = None
    is_given: bool = False
    is_periodic: bool = False  # `low` and `high` are the same atom
    natural_ends: tuple[float, ...] = ()  # where resting says nothing against the range
    role: Role = Role.PLACE
    is_shared: bool = False  # all components have one value

    @property
    def is_free(self) -> bool:
        return self.low < self.high

    @property
    def ends(self) -> tuple[float, float]:
        """The range as the caller counts it."""
        return self.low + self.origin, self.high + self.origin

    def value(self, u: Any) -> Any:
        if self.knee is None:
            return self.low + u * (self.high - self.low)
        xp = namespace(u)
        if self.low >= 0:
            return self.low + (self.low + self.knee) * xp.expm1(u * self.e_folds)
        folds = float(self._folds(self.low)) + u * self.e_folds
        return self.knee * xp.where(folds < 0, -xp.expm1(-folds), xp.expm1(folds))

    def slope(self, value: Any) -> Any:
        """d value / du."""
        if self.knee is None:
            return self.high - self.low
        return (abs(value) + self.knee) * self.e_folds

    def place(self, value: Any) -> Any:
        """The inverse of `value`."""
        if self.knee is None:
            return (value - self.low) / (self.high - self.low)
        if self.low >= 0:
            relative = (value - self.low) / (self.low + self.knee)
            return namespace(value).log1p(relative) / self.e_folds
        return (self._folds(value) - float(self._folds(self.low))) / self.e_folds

    def _folds(self, value: Any) -> Any:
        """E-folds from 0, with the sign of the value."""
        xp = namespace(value)
        return xp.sign(value) * xp.log1p(abs(value) / self.knee)

    @property
    def e_folds(self) -> float:
        assert self.knee is not None
        if self.low < 0:
            return float(self._folds(self.high) - self._folds(self.low))
        return math.log((self.high + self.knee) / (self.low + self.knee))

    def spaced(self, step: float) -> np.ndarray:
        """Values from end to end, about `step` apart; on a logarithmic scale, `step` e-folds."""
        length = self.high - self.low if self.knee is None else self.e_folds
        return self.value(np.linspace(0, 1, max(round(length / step) + 1, 1 + 2 * self.is_free)))

    def given(self, value: Any, least: float = -math.inf, most: float = math.inf) -> "Parameter":
        """With the caller's keyword: None for the default, a number, (low, high) or `shared`."""
        if isinstance(value, Shared):
            return self.given(value.range, least, most)._replace(is_shared=True)
        if value is None:
            return self
        low, high = check_range(value, self.name)
        if self.knee == 0 and low <= 0:
            raise ValueError(f"{self.name} must be above 0, not {low:g}")
        if low < least or high > most:
            bounds = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
            raise ValueError(f"{self.name} must be {bounds}, not {value}")
        return self._replace(
            low=low - self.origin, high=high - self.origin, is_given=True, is_periodic=False
        )

    def cut(self, least: float, most: float) -> "Parameter":
        """Without the part of its range that lies beyond what the readings could show."""
        if self.high <= least or self.low >= most:
            asked = f"({self.low:g}, {self.high:g})" if self.is_free else f"{self.low:g}"
            raise ValueError(
                f"{self.name}={asked} is beyond what these readings could show, which is from "
                f"{least:.3g} to {most:.3g}. Give it in their units"
            )
        return self._replace(low=max(self.low, least), high=min(self.high, most))


def check_range(value: Any, name: str) -> tuple[float, float]:
    """The ends of (low, high), or a number twice."""
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but a range sets the size of the search. Give it as ordinary "
            "numbers"
        )
    is_pair = isinstance(value, list | tuple) or np.ndim(value) > 0
    ends = list(value) if is_pair else [value]
    if is_pair and len(ends) != 2:
        raise ValueError(f"{name} must be a number or (low, high), not {value!r}")
    for end in ends:
        check_number(end, name, -math.inf)
    low, high = float(ends[0]), float(ends[-1])
    if is_pair and not low < high:
        raise ValueError(
            f"the range of {name}, ({low:g}, {high:g}), is empty: it needs low < high. "
            "One number fixes the parameter"
        )
    if math.isinf(high - low):
        raise ValueError(f"the range of {name}, ({low:g}, {high:g}), is too wide to search")
    return low, high


def check_list(values: Any, name: str, each: str) -> list[Any]:
    """A list with an entry for `each`; one number stands for a list of it."""
    if isinstance(values, str | dict | set | Shared) or values is None:
        raise TypeError(f"{name} must be a list with an entry for each {each}, not {values!r}")
    entries = list(values) if isinstance(values, list | tuple) or np.ndim(values) else [values]
    if not entries:
        raise ValueError(f"{name} is empty, but it needs an entry for each {each}")
    return entries
