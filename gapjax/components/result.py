"""What `decompose` returns."""

import contextlib
import dataclasses
import enum
import json
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, export

from gapjax.components.errors import AREA, deviations, propagated
from gapjax.components.table import Measured, flat, printed
from gapjax.core.devices import in_float64
from gapjax.core.numerics import is_traced, namespace, standard_rules
from gapjax.core.solution import Status
from gapjax.core.structs import pytree, static

WELL_OVER = 1.5
"""A residual that is this many times the noise is reported beside it."""

NOTABLE_RIVAL = 0.005
"""The probability from which the message names a rival."""

RIVALS_NAMED = 3


class Fault(enum.IntFlag):
    """The bits of `Components.faults`."""

    INVALID = 1
    TOO_MANY = 2
    UNSETTLED = 4
    AT_EDGE = 8
    STRUCTURED = 16
    ABOVE_NOISE = 32
    BELOW_SATURATION = 64


_ADVICE = {
    Fault.TOO_MANY: (
        "max_count was reached, and y holds more. Raise max_count; or, if there are far more "
        "components than you expect, try another family, a background or a noise model"
    ),
    Fault.UNSETTLED: "The search had not settled, so these are its best effort",
    Fault.STRUCTURED: (
        "These atoms cannot explain y: what is left is far from white noise. Try another family, "
        "wider ranges, a background, or noise=gapjax.noise.coloured()"
    ),
    Fault.ABOVE_NOISE: (
        "These atoms cannot explain y to within noise_std, so the standard errors rest on the "
        "residual. Check noise_std, or try another family, wider ranges or a background"
    ),
    Fault.BELOW_SATURATION: (
        "These atoms cannot explain y: the fit stays well short of readings that are saturated"
    ),
}

_AT_EDGE = "A parameter rests on the edge of its range, as `at_edge` shows"

_INVALID = (
    "invalid input: y, the weights, the background or the atoms hold NaN or inf, a weight or "
    "noise_std is negative, or y contradicts the noise model"
)


@pytree
class Components:
    """The components that were found, and how far to trust them. `print` gives a table.

    It is a pytree. Arrays of components are sorted by family, and then by the first free
    parameter, unless they were named. They have length `count`; under `jit` and `vmap`
    they have length `max_count`, and are padded with NaN.

    Attributes:
        count: How many there are.
        parameters: An array for each of the family's parameters, by name, and "amplitude". With S
            snapshots, the amplitudes have shape (count, S).
        std: The standard errors, by the same names. For a complex amplitude, that of its size.
        phase_std: The standard error of each amplitude's phase, in radians; 0 for real ones.
        probability: That each component is there, given the others.
        at_edge: For each of the family's parameters, whether it rests on the edge of its range.
        fit: The sum of the components and the background, shaped like y.
        background: The background's part of that; zeros if there is none.
        noise_std: The noise in a reading of weight 1, given or learned.
        shape_error: How far the lines depart from the family's shape, relative to their norm.
        corrections: For decays with a response, "response_shift" is how much later it was taken to
            be, in units of t, and "response_floor" what was taken off it. Both are 0 unless y
            shows that they are needed.
        residual_norm: ‖y − fit‖, with each reading scaled by the root of its weight.
        faults: What `status` and `message` are read from; 0 if nothing went wrong.
        names: The keys of `parameters`, in the family's order.
        family: The term of the sum that each component belongs to, from 0; −1 in the padding.
        area: The integral of each peak, spot or decay as measured, with its companions, and with
            what lies beyond the readings. NaN for other families.
        area_std: Its standard error.
        reduced_chi_square: The weighted squares of y − fit over the noise's variance, per degree of
            freedom.
        residual_std: The root mean square of y − fit, weighted as `noise_std` is.
        errors: The square root of the joint covariance, which `derived` reads.
        t_unit: What t counts, if it was given as dates or durations.
        rival: By name, the place of the likeliest atom that could stand in each component's stead,
            such as an alias; NaN if there is none.
        rival_probability: That of the rival. `probability` allows for all rivals.
        white_noise_std: The most white noise that the spectrum of the residual leaves room for.
        reading_std: The noise in each reading of a snapshot; NaN for one that was left out. In a
            series whose readings are all alike, each row has one.
    """

    count: Array
    parameters: dict[str, Array]
    std: dict[str, Array]
    phase_std: Array
    probability: Array
    at_edge: dict[str, Array]
    fit: Array
    background: Array
    noise_std: Array
    shape_error: Array
    corrections: dict[str, Array]
    residual_norm: Array
    faults: Any
    names: tuple[str, ...] = static()
    # The first version of the format ends here. New fields go last, and have defaults.
    family: Any = None
    area: Any = None
    area_std: Any = None
    reduced_chi_square: Any = None
    residual_std: Any = None
    errors: Any = None
    t_unit: str = static(default="")
    rival: Any = None
    rival_probability: Any = None
    white_noise_std: Any = None
    reading_std: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What an earlier release did not store is NaN."""
        blank = np.full(np.shape(state["phase_std"]), np.nan)
        each = np.full(np.shape(state["count"]), np.nan)[()]
        later = {"area": blank, "area_std": blank, "reduced_chi_square": each, "residual_std": each}
        vars(self).update(later, family=np.where(np.isnan(state["probability"]), -1, 0))
        vars(self).update(state)

    @property
    def status(self) -> Array:
        """A `Status` code: `ITERATION_LIMIT` stands for `max_count` too."""
        xp, faults = namespace(self.faults), self.faults
        code = xp.where(faults == 0, Status.CONVERGED.value, Status.POOR_FIT.value)
        is_cut_short = faults & (Fault.TOO_MANY | Fault.UNSETTLED).value > 0
        code = xp.where(is_cut_short, Status.ITERATION_LIMIT.value, code)
        return xp.where(faults & Fault.INVALID.value > 0, Status.INVALID_INPUT.value, code)[()]

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.faults == 0

    @property
    def message(self) -> str:
        """The outcome in words, with what to try next. Not available under `jit`."""
        status = np.asarray(self.status)
        if status.ndim:
            codes = zip(*np.unique(status, return_counts=True), strict=True)
            tally = f"{status.size} problems: " + ", ".join(f"{n} {_words(c)}" for c, n in codes)
            return ". ".join([tally, *self._rows_at_fault()])
        faults, count = Fault(int(self.faults)), int(self.count)
        if Fault.INVALID in faults:
            return _INVALID
        found = f"{count or 'no'} component{'s' * (count != 1)}"
        said = [f"{_words(status)}: {found}, with noise of about {_about(self.noise_std)} in y"]
        if self.shape_error > 0:
            error = 100 * float(self.shape_error)
            said.append(f"The lines depart from the family's shape by about {error:.2g}%")
            if (self.residual_std or 0) > WELL_OVER * self.noise_std:
                said[-1] += (
                    f", so the fit misses y by about {_about(self.residual_std)}, which is "
                    f"{_about(self.residual_std / self.noise_std)} times the noise"
                )
        if self.t_unit:
            said.append(f"t is in {self.t_unit}")
        if any(self.corrections.values()):
            made = (f"{name} = {float(value):.3g}" for name, value in self.corrections.items())
            said.append(f"The response was corrected, with {' and '.join(made)}")
        for name in self._parameter_names:
            if rows := ", ".join(map(str, np.flatnonzero(self.at_edge[name]) + 1)):
                said.append(
                    f"The {name} rests on the edge of its range in row {rows}. Widen that "
                    f"with {name}=(low, high), unless that is a background or a spike"
                )
        said += self._rivals()
        if Fault.STRUCTURED in faults and (self.white_noise_std or np.inf) < self.noise_std / 2:
            said.append(f"But y itself shows noise of only {float(self.white_noise_std):.2g}")
        return ". ".join(said + [advice for fault, advice in _ADVICE.items() if fault in faults])

    def _rows_at_fault(self) -> list[str]:
        """For a series: the first rows that have each fault, and what it means."""
        reasons = {Fault.INVALID: _INVALID, Fault.AT_EDGE: _AT_EDGE} | _ADVICE
        said = []
        for fault, reason in reasons.items() if self._is_series else ():
            if len(rows := np.flatnonzero(np.asarray(self.faults) & fault.value)):
                first = ", ".join(map(str, rows[:3])) + ", …" * (len(rows) > 3)
                said.append(f"Row{'s' * (len(rows) > 1)} {first}: {reason}")
        return said

    def _rivals(self) -> list[str]:
        """A sentence for each of the likeliest few."""
        if self.rival_probability is None:
            return []
        chances, said = np.nan_to_num(np.asarray(self.rival_probability)), []
        for row in np.sort(np.argsort(-chances)[:RIVALS_NAMED]):
            places = {name: float(values[row]) for name, values in self.rival.items()}
            where = ", ".join(f"{name} = {v:.7g}" for name, v in places.items() if v == v)
            if chances[row] >= NOTABLE_RIVAL:
                said.append(
                    f"Row {row + 1} has a rival that the readings hardly tell from it, at {where}, "
                    f"with a probability of {chances[row]:.2g}"
                )
        return said

    def derived(self, f: Callable[[dict[str, Array]], Any]) -> tuple[Array, Array]:
        """The value and the standard error of a JAX function of the parameters and "area".

        The error is to first order, from the joint covariance. For a series, f is given each row.

        Example:
            >>> ratio, std = found.derived(lambda p: p["area"][1] / p["area"][0])
        """
        if self.errors is None:
            raise ValueError(
                "these components have no covariance, as they come from an earlier release or "
                "from a series too large to keep it: fit y again, or fewer rows"
            )

        def of(values: dict[str, Array], errors: Any) -> tuple[Array, Array]:
            return propagated(f, values, errors)

        for _ in range(np.ndim(self.count)):
            of = jax.vmap(of)
        values = self.parameters | {AREA: self.area}
        on_host = namespace(*values.values()) is np
        try:
            with in_float64() if on_host else contextlib.nullcontext(), standard_rules():
                value, std = of(values, self.errors)
        except jax.errors.JAXTypeError as error:
            raise TypeError("f must be a JAX function: use jax.numpy in place of numpy") from error
        return (value, std) if not on_host or is_traced(value) else _on_host(value, std)

    def table(self) -> dict[str, np.ndarray]:
        """A dict of columns with a row for each component, which `pandas.DataFrame` takes.

        Each value is followed by its `_std`. A complex amplitude is given as its size and
        `phase_rad`, and snapshots are numbered from `_1`. For a series, the columns `row`, an index
        into Y, and `component`, numbered from 1 as in print, come first.
        """
        probability, measured = np.asarray(self.probability), self._measured()
        area = {} if "area" in self.names else {"area": measured.pop("area")}
        columns = flat(measured, probability.ndim) | {"probability": probability}
        later = flat(area, probability.ndim) | {"family": self._families}
        if probability.ndim > 1:
            rows = np.indices(
                (probability.size // max(probability.shape[-1], 1), probability.shape[-1])
            )
            index = {"row": rows[0], "component": rows[1] + 1}
            columns = {n: a.reshape(probability.shape) for n, a in index.items()} | columns
        columns |= {name: column for name, column in later.items() if name not in columns}
        return {name: column[self._families >= 0] for name, column in columns.items()}

    def __repr__(self) -> str:
        if not isinstance(self.faults, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Components(count={self.count!r}, ...)"
        return self._text(self.message)

    def _text(self, message: str) -> str:
        lines = textwrap.wrap(f"Components: {message}", 96, subsequent_indent="  ")
        if self._is_series:
            valid = np.asarray(self.count) > 0
            found = by_component(
                dataclasses.replace(self, errors=None), lambda a: np.asarray(a)[valid]
            )
            medians = {
                name: (np.median(np.asarray(v)[valid], 0), np.median(np.asarray(e)[valid], 0))
                for name, (v, e) in self._measured().items()
            }
            kinds = {"family": found._families[0]} if found._families.any() else {}
            table = printed(medians, kinds, np.median(found.probability, 0))
            return "\n".join(
                [*lines, "The median of each value and of its error in one row:", *table]
            )
        if np.ndim(self.count) or not self.count:
            return "\n".join(lines)
        found = by_component(self, lambda leaf: np.asarray(leaf)[: int(self.count)])
        kinds = {"family": found._families} if found._families.any() else {}
        return "\n".join(lines + printed(found._measured(), kinds, found.probability))

    @property
    def _is_series(self) -> bool:
        """Whether it has rows, and each that is valid has every column."""
        count, shape = np.asarray(self.count), np.shape(self.probability)
        is_valid = np.asarray(self.faults) & Fault.INVALID.value == 0
        return bool(count.ndim == 1 and count.any() and (count[is_valid] == shape[1]).all())

    @property
    def _parameter_names(self) -> tuple[str, ...]:
        """Without the amplitudes."""
        return self.names[: self.names.index("amplitude")]

    @property
    def _families(self) -> np.ndarray:
        if self.family is None:
            return np.where(np.isnan(self.probability), -1, 0)
        return np.asarray(self.family)

    def _measured(self) -> Measured:
        """Real values and their errors, by name. A complex amplitude gives its size and phase."""
        pairs: dict[str, Any] = {}
        for name in self.names:
            value = np.asarray(self.parameters[name])
            pairs[name] = value, self.std[name]
            if np.iscomplexobj(value):
                phase_std = self.phase_std
                if name != "amplitude" and self.errors is None:
                    phase_std = self.std[name] / abs(value)  # as if its error were round
                elif name != "amplitude":
                    phase_std = deviations(value, jax.device_get(self.errors), name)[1]
                pairs[name] = abs(value), self.std[name]
                pairs[name.replace("amplitude", "phase_rad")] = np.angle(value), phase_std
        blank = np.full(np.shape(self.phase_std), np.nan)
        area, area_std = (blank, blank) if self.area is None else (self.area, self.area_std)
        pairs.setdefault("area", (abs(area) if np.iscomplexobj(area) else area, area_std))
        return {name: (np.asarray(v), np.asarray(e)) for name, (v, e) in pairs.items()}


def by_component(found: Components, change: Callable[[Any], Any]) -> Components:
    """With a change to every array that has a row for each component."""
    names = "parameters std phase_std probability at_edge family area area_std errors"
    names += " rival rival_probability"
    changed = {name: jax.tree.map(change, getattr(found, name)) for name in names.split()}
    for name in ("parameters", "std"):  # JAX sorts the keys
        changed[name] = {key: changed[name][key] for key in found.names}
    return dataclasses.replace(found, **changed)


def without_snapshots(found: Components) -> Components:
    """For a y of one snapshot, whose amplitudes need no axis of snapshots."""
    joint = {n: a[:, 0] if a.ndim == 3 else a for n, a in found.errors["joint"].items()}
    bare = by_component(
        dataclasses.replace(found, errors=None), lambda a: a[:, 0] if a.ndim > 1 else a
    )
    return dataclasses.replace(bare, errors=found.errors | {"joint": joint})


def _on_host(value: Array, std: Array) -> tuple[Any, Any]:
    return np.asarray(value)[()], np.asarray(std)[()]


def _about(value: Any) -> str:
    """To two digits, and as 1000 in place of 1e+03."""
    return f"{float(f'{float(value):.2g}'):g}"


def _words(code: Any) -> str:
    return Status(int(code)).name.lower().replace("_", " ")


def _serialized(fields: tuple[Any, ...]) -> bytes:
    return json.dumps({"version": 2, "names": fields[0], "t_unit": fields[1]}).encode()


def _deserialized(data: bytes) -> tuple[Any, ...]:
    stored = json.loads(data)
    return tuple(stored["names"]), stored.get("t_unit", "")


def _from_children(aux_data: Any, children: Any) -> Components:
    """Version 1 has fewer of them."""
    names = [f.name for f in dataclasses.fields(Components) if not f.metadata.get("static")]
    return Components(
        **dict(zip(names, children, strict=False)), names=aux_data[0], t_unit=aux_data[1]
    )


export.register_pytree_node_serialization(
    Components,
    serialized_name="gapjax.Components",
    serialize_auxdata=_serialized,
    deserialize_auxdata=_deserialized,
    from_children=_from_children,
)
