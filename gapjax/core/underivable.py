"""A clear error in place of a derivative that a solver does not have."""

from typing import Any, TypeVar

import jax

T = TypeVar("T")


def underivable(inputs: T, solver: str, instead: str = "gapjax.solve has one") -> T:
    """The pytree `inputs` as it is, but `grad` and `jvp` through it raise a TypeError.

    Left to itself, JAX would fail on a loop deep inside the solver, or differentiate its steps,
    which is not the derivative of its answer. Concrete leaves are not touched, and `jit` and `vmap`
    see the identity.

    Example:
        >>> A, y = underivable((A, y), "omp")
    """

    @jax.custom_jvp
    def identity(leaf: Any) -> Any:
        return leaf

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(
            f"{solver} has no derivative; {instead}. To treat its answer as a constant, pass its "
            "arguments through jax.lax.stop_gradient"
        )

    def guarded(leaf: Any) -> Any:
        return identity(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(guarded, inputs)
