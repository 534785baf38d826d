"""Models of several terms, and terms whose components the caller names."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._axis import Axis
from gapjax.atoms._base import Atoms, Family, Term
from gapjax.atoms._parameter import Parameter, Role, check_list, check_range
from gapjax.core.numerics import is_traced
from gapjax.core.structs import pytree

SAME_AXIS = 0.01
"""In steps: how far the readings of two families may differ, as after rounding."""


@pytree
class Sum(Atoms):
    terms: tuple[Term, ...]

    def __call__(self, **values: Any) -> Array:
        if len(self.terms) > 1:
            raise TypeError("a sum of families has no atoms of its own: call one of the families")
        return self.terms[0].family(**values)

    def __repr__(self) -> str:
        return " + ".join(
            repr(term.family) + f".at({term.count} named)" * bool(term.count) for term in self.terms
        )

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self.terms

    def _mapped(self, change: Callable[[Family], Family]) -> Atoms:
        return Sum(tuple(dataclasses.replace(t, family=change(t.family)) for t in self.terms))

    def _adapted(self, is_real: bool, on_spline: bool) -> Atoms:
        return self._mapped(lambda family: family._adapted(is_real, on_spline))

    def _prepared(self, xp: Any) -> Atoms:
        return self._mapped(lambda family: family._prepared(xp))

    @property
    def _axis(self) -> Axis | None:
        return next((term.family._axis for term in self.terms if term.family._axis), None)

    @property
    def _shape(self) -> tuple[int, ...]:
        """A function's flat atoms may stand beside those of a picture."""
        return max((term.family._shape for term in self.terms), key=len)


def added(first: Atoms, second: Atoms) -> Sum:
    shapes = sorted([first._shape, second._shape], key=len)
    if shapes[0] not in (shapes[1], (int(np.prod(shapes[1])),)):
        raise ValueError(
            f"the families of a sum must be on the same axis, but their atoms have shapes "
            f"{first._shape} and {second._shape}"
        )
    a, b = first._axis, second._axis
    if a and b and not is_traced(a, b):
        apart = abs(np.asarray(a.offsets) - np.asarray(b.offsets) + (a.origin - b.origin))
        if apart.max() > SAME_AXIS * a.step:
            row = apart.argmax()
            raise ValueError(
                f"the families of a sum must be on the same axis, but t[{row}] is "
                f"{a.origin + a.offsets[row]:.10g} in one and {b.origin + b.offsets[row]:.10g} in "
                "the other"
            )
    return Sum(first._terms + second._terms)


def named(atoms: Atoms, values: dict[str, Any]) -> Sum:
    (term, *others), ranges = atoms._terms, atoms.ranges
    if others or term.count:
        raise ValueError(
            "at names the components of one family, once. Name them before adding: "
            "family.at(...) + other"
        )
    if not values or not set(values) <= set(ranges):
        raise TypeError(
            f"at takes a list for any of {', '.join(ranges)}, such as "
            f"at({next(iter(ranges))}=[...]), not {', '.join(values) or 'nothing'}"
        )
    lists = {name: check_list(entries, name, "component") for name, entries in values.items()}
    if len(set(map(len, lists.values()))) > 1:
        lengths = " and ".join(f"{name} has {len(entries)}" for name, entries in lists.items())
        raise ValueError(f"at needs lists of equal length, an entry to a component, but {lengths}")
    parameters = {q.name: q for q in term.family._parameters}
    columns = [
        [(name, *_check_entry(entry, parameters[name], term.family._axis)) for entry in entries]
        for name, entries in lists.items()
    ]
    components = tuple(zip(*columns, strict=True))
    starts = [given for given in components if all(low == high for _, low, high in given)]
    if len(set(starts)) < len(starts):
        twice = next(given for given in starts if starts.count(given) > 1)
        where = ", ".join(f"{name}={value:g}" for name, value, _ in twice)
        raise ValueError(f"at names the same component twice, with {where}")
    return Sum((Term(term.family, components),))


def _check_entry(entry: Any, q: Parameter, axis: Axis | None) -> tuple[float, float]:
    """A pair may reach past the range, and is then cut to it."""
    if q.is_shared or not q.is_free:
        raise ValueError(
            f"{q.name} is {'shared' if q.is_shared else 'fixed'} in this family, so at cannot give "
            "each component its own"
        )
    (low, high), (least, most) = check_range(entry, q.name), q.ends
    is_on_t = axis is not None and q.name == "position" and not q.is_given
    margin = axis.step / 2 if axis and is_on_t else 0.0
    if high < least - margin or low > most + margin:
        where = "t" if is_on_t else f"the range of {q.name}"
        advice = "" if is_on_t else f". Widen that with {q.name}=(low, high) in the family"
        kind = "line" if q.role is Role.PLACE else "component"
        raise ValueError(
            f"the {kind} named at {q.name}={entry} lies outside {where}, which runs from "
            f"{least:g} to {most:g}{advice}"
        )
    return low, high
