"""The components that all rows of a series have, and the vector of unknowns of one row.

The vector is u, the free parameters in the unit cube, and then c, the real numbers in the
amplitudes. u holds each term's own parameters, a name at a time, and then the shared ones.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from gapjax.atoms._base import Family
from gapjax.atoms._parameter import Parameter
from gapjax.core.numerics import namespace
from gapjax.core.structs import pytree, static

Lines = list[np.ndarray]
"""For each term, a (K, P) array with a number for each parameter of each component."""


@pytree
class Layout:
    families: tuple[Family, ...]
    counts: tuple[int, ...] = static()
    is_complex: bool = static()  # y
    positive: bool = static()

    @property
    def slots(self) -> list[np.ndarray]:
        """As `Lines`: where each parameter is in u, or −1 if it is fixed."""
        slots, size = [np.full((k, len(f._parameters)), -1) for f, k in self._terms], 0
        for term, column, q in self._free():
            if not q.is_shared:
                slots[term][:, column] = size + np.arange(self.counts[term])
                size += self.counts[term]
        shared: dict[Parameter, int] = {}
        for term, column, q in self._free():
            if q.is_shared:
                slots[term][:, column] = shared.setdefault(q, size + len(shared))
        return slots

    @property
    def size(self) -> int:
        """That of u."""
        return max(int(slots.max(initial=-1)) for slots in self.slots) + 1

    @property
    def owners(self) -> np.ndarray:
        """(K, len(c)): whether each number belongs to each component."""
        each = [f._traits.harmonics * self.parts(f) for f, k in self._terms for _ in range(k)]
        return np.eye(len(each)).repeat(each, 1)

    def parts(self, family: Family) -> int:
        """Real numbers in one amplitude."""
        return 1 + ((self.is_complex or family._traits.is_complex) and not self.positive)

    @property
    def _terms(self) -> list[tuple[Family, int]]:
        return list(zip(self.families, self.counts, strict=True))

    def _free(self) -> Iterator[tuple[int, int, Parameter]]:
        for term, (family, count) in enumerate(self._terms):
            yield from (
                (term, j, q) for j, q in enumerate(family._parameters) if count and q.is_free
            )

    def packed(self, lines: Lines) -> np.ndarray:
        """As u."""
        u = np.zeros(self.size + 1)
        for slots, values in zip(self.slots, lines, strict=True):
            u[slots] = values
        return u[:-1]

    def unpacked(self, u: np.ndarray) -> Lines:
        return [np.append(u, 0)[slots] for slots in self.slots]

    def parameters(self, u: Any) -> list[list[Array]]:
        """Each term's `p`, with K rows for each row of u."""
        xp = namespace(u)

        def column(q: Parameter, slots: np.ndarray) -> Array:
            if q.is_free:
                return q.value(u[:, slots].reshape(-1, 1))
            return xp.full((len(u) * len(slots), 1), q.low, u.dtype)

        pairs = zip(self.families, self.slots, strict=True)
        return [list(map(column, family._parameters, slots.T)) for family, slots in pairs]

    def amplitudes(self, c: Array) -> list[Array]:
        """Each term's, along the last axis: K·H of them."""
        found, start = [], 0
        for family, count in self._terms:
            own = c[..., start : start + count * family._traits.harmonics * self.parts(family)]
            found.append(own[..., ::2] + 1j * own[..., 1::2] if self.parts(family) == 2 else own)
            start += own.shape[-1]
        return found

    def columns(self, u: Any) -> Any:
        """(R, len(c), M): the signal of each row is c·columns."""
        each = zip(self.families, self.parameters(u), strict=True)
        parts = [self._columns(f, f._atoms(p), len(u)) for f, p in each if len(p[0])]
        return self._joined(parts, u)

    def jacobian(self, u: Any, c: Any) -> Any:
        """(R, len(u) + len(c), M): the signal's derivatives, of which the last are `columns`."""
        own, columns = [], []
        shared: dict[Parameter, Any] = {}
        for family, p, a in zip(self.families, self.parameters(u), self.amplitudes(c), strict=True):
            if not a.size:
                continue
            (atoms, slopes), harmonics = family._with_slopes(p), family._traits.harmonics
            columns.append(self._columns(family, atoms, len(u)))
            for q, value, slope in zip(family._parameters, p, slopes, strict=True):
                if not q.is_free:
                    continue
                sizes = a.reshape(len(value), harmonics) * q.slope(value)
                moves = (slope * sizes.reshape(-1, 1)).reshape(
                    len(u), -1, harmonics, atoms.shape[1]
                )
                moves = moves[:, :, 0] if harmonics == 1 else moves.sum(2)
                if q.is_shared:
                    shared[q] = shared.get(q, 0) + moves.sum(1, keepdims=True)
                else:
                    own.append(moves)
        return self._joined([*own, *shared.values(), *columns], u)

    def _columns(self, family: Family, atoms: Array, rows: int) -> Array:
        if self.parts(family) == 2:
            atoms = namespace(atoms).stack([atoms, 1j * atoms], 1)
        return atoms.reshape(rows, -1, atoms.shape[-1])

    def _joined(self, parts: list[Array], u: Array) -> Array:
        """What the readings hold of them."""
        xp, readings = namespace(u), int(np.prod(self.families[0]._shape))
        none = xp.zeros((len(u), 0, readings), u.dtype)
        return xp.concatenate(
            [none, *(part if self.is_complex else part.real for part in parts)], 1
        )

    def turning(self, u: np.ndarray) -> np.ndarray:
        """Radians through which an atom turns per unit of each entry of u; at least 1."""
        found = np.ones(len(u) + 1)
        for family, p, slots in zip(
            self.families, self.parameters(u[None]), self.slots, strict=True
        ):
            if not len(slots):
                continue
            (atoms, slopes), first = (
                family._with_slopes(p),
                slice(0, None, family._traits.harmonics),
            )
            atoms = atoms[first]
            power = np.maximum(np.vecdot(atoms, atoms).real, np.finfo(float).tiny)
            for q, value, slope, index in zip(family._parameters, p, slopes, slots.T, strict=True):
                slope = slope[first] * q.slope(value)
                across = np.vecdot(slope, slope).real - abs(np.vecdot(atoms, slope)) ** 2 / power
                np.maximum.at(found, index, np.sqrt(np.maximum(across, 0) / power))
        return found[:-1]
