"""The derivative of the last least-squares fit. The annealing that chose its atoms has none.

On a support S the normal equations A_Sᴴ(y − Ax) = 0 stay true as A and y move, so

    dx = (A_SᴴA_S)⁺ · (dA_Sᴴ(y − Ax) + A_Sᴴ(dy − dA·x)).

The pseudo-inverse keeps it finite where the atoms are dependent, as copies of a column are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gapjax.core.numerics import nonzero
from gapjax.operators._base import Operator
from gapjax.problem.refit import least_squares


@jax.custom_jvp
def as_least_squares(A: Operator, y: Array, x: Array) -> Array:
    """x, which is the least-squares fit on its own non-zeros, with the derivative of that fit."""
    return x


@as_least_squares.defjvp
def _jvp(primals: tuple[Operator, Array, Array], tangents: Any) -> tuple[Array, Array]:
    A, y, x = primals
    x, support = as_least_squares(A, y, x), x != 0  # a second derivative needs x to move here too
    atoms = _Atoms(A, support)

    def normal_equations(A: Operator, y: Array) -> Array:
        return A._apply_adjoint(y - A._apply(x)) * support

    _, change = jax.jvp(normal_equations, (A, y), tangents[:2])
    return x, lax.custom_linear_solve(
        lambda u: A._apply_adjoint(A._apply(u * support)) * support,
        change,
        solve=lambda _, b: atoms.inverse_gram(b),
        transpose_solve=lambda _, b: atoms.inverse_gram(b.conj()).conj(),
    )


class _Atoms(NamedTuple):
    """A_Sᴴ, as `least_squares` needs it."""

    A: Operator
    support: Array

    def _apply(self, z: Array) -> Array:
        return self.A._apply_adjoint(z) * self.support

    def _apply_adjoint(self, u: Array) -> Array:
        return self.A._apply(u * self.support)

    def inverse_gram(self, b: Array) -> Array:
        """(A_SᴴA_S)⁺b = A_S⁺(A_Sᴴ)⁺b."""
        b, rows = b * self.support, jnp.zeros(self.A.shape[0], b.dtype)
        size = nonzero(abs(b).max())
        z = least_squares(self, b / size, rows == 0, rows)  # type: ignore[arg-type]
        return size * least_squares(self.A, z, self.support, jnp.zeros_like(b))
