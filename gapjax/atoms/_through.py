"""The family that a matrix or an operator makes of another."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from gapjax.atoms._axis import Axis
from gapjax.atoms._base import Family, Traits
from gapjax.core.arrays import as_array
from gapjax.core.numerics import epsilon, is_complex, is_traced
from gapjax.core.structs import pytree, static
from gapjax.operators._base import Matrix, Operator, adapt, as_operator
from gapjax.operators._host import Eager

SMALL = 2**20
"""An operator with up to this many entries is quicker to use as a matrix."""


@pytree
class Through(Family):
    """A·atom. The amplitude and the area are those of the atom before A."""

    inner: Family
    A: Operator

    def __repr__(self) -> str:
        return f"{self.inner!r}.through({'×'.join(map(str, self.A.shape))})"

    def _around(self, inner: Family) -> Family:
        return Through(inner._parameters, inner, self.A)

    def _atoms(self, p: list[Array]) -> Array:
        return self.A._apply(self.inner._atoms(p))

    def _with_slopes(self, p: list[Array]) -> tuple[Array, list[Array]]:
        atoms, slopes = self.inner._with_slopes(p)
        return self.A._apply(atoms), [self.A._apply(slope) for slope in slopes]

    def _grid(self) -> list[np.ndarray]:
        return self.inner._grid()

    @property
    def _traits(self) -> Traits:
        inner, rounding = self.inner._traits, getattr(self.A, "rounding", epsilon(self.A))
        return inner._replace(
            is_complex=inner.is_complex or is_complex(self.A),
            is_bump=inner.is_bump and self.A.shape[0] == self.A.shape[1],
            is_exponential=False,
            rounding=max(inner.rounding, rounding),
        )

    def _correlate(self, v: Array) -> Array:
        return self.inner._correlate(self.A._apply_adjoint(v))

    def _distortions(self, p: list[Array]) -> Array:
        return self.A._apply(self.inner._distortions(p))

    def _refined(self) -> Family | None:
        inner = self.inner._refined()
        return inner and self._around(inner)

    def _area(self, p: list[Array]) -> tuple[Array, list[Array]]:
        return self.inner._area(p)

    def _integral(self, v: Array) -> Array:
        """Nothing, as what A has measured cannot be taken back to before it."""
        return 0 * v[..., 0]

    def _exponents_at(self, p: list[Array]) -> list[Any]:
        return self.inner._exponents_at(p)

    def _adapted(self, is_real: bool, on_spline: bool) -> Family:
        return self._around(self.inner._adapted(is_real and not is_complex(self.A), on_spline))

    def _prepared(self, xp: Any) -> Family:
        A = self.A
        if xp is np and isinstance(A, Matrix):
            A = jax.tree.map(np.asarray, A)
        elif xp is np and not isinstance(A, Eager):
            A = Eager(A)
            if math.prod(A.shape) <= SMALL:
                A = Dense(A._dense(np.promote_types(A.dtype, float), np), epsilon(A))
        return Through(self._parameters, self.inner._prepared(xp), A)

    @property
    def _axis(self) -> Axis | None:
        """A square A, such as a blur, is taken to leave the readings where they were."""
        return self.inner._axis if self.A.shape[0] == self.A.shape[1] else None

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.inner._shape if self.A.shape[0] == self.A.shape[1] else self.A.shape[:1]


@pytree
class Dense(Matrix):
    """An operator's entries, which are no more exact than its products were."""

    rounding: float = static()


def check_operator(A: Any, entries: int) -> Operator:
    is_array = adapt(A, "A") is None
    operator = as_operator(A)
    if is_array and not is_traced(A):  # with the digits that JAX's precision would drop
        values: Any = np.asarray(as_array(A, "A", narrow=False))
        operator = Matrix(values.astype(np.promote_types(operator.dtype, float)))
    if operator.shape[1] != entries:
        raise ValueError(
            f"A has shape {operator.shape}, but the atoms have {entries} entries: it needs a "
            "column for each"
        )
    return operator
