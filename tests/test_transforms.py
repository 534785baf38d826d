"""JAX's transforms compose, in either order, around every solver that has a derivative.

A composition that fails does so while it is traced, so nothing here is compiled. The values of
the derivatives are checked in test_derivatives.py and beside each solver.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gapjax
from gapjax import atoms, correlation, noise, operators

M, N = 12, 24
A = np.random.default_rng(0).standard_normal((M, N)).astype(np.float32)
Y = jax.ShapeDtypeStruct((M,), np.float32)
DCT = operators.random_dct(0, M, N)
SHORT_PLAN = {"groups": np.arange(N) % 2, "escalate": False}  # one run of one engine
TONES = atoms.tones(np.arange(M))


def scaled(y):
    """A matrix that depends on y, so that the derivative in A is traced too."""
    return A * y[:, None]


def twice(y):
    return jnp.stack([y, y**2])


# Each turns a function from a vector to a number into another.
TRANSFORMS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda y: jax.vmap(f)(twice(y)).sum(),
    "grad": lambda f: lambda y: jax.grad(f)(y).sum(),
    "jvp": lambda f: lambda y: jax.jvp(f, (y,), (y,))[1],
}

SOLVERS = {
    "solve": lambda y: gapjax.solve(DCT, y, **SHORT_PLAN).x,
    "gap": lambda y: gapjax.gap(scaled(y), y).x,
    "correlated_gap": lambda y: gapjax.correlated_gap(A, y, correlation.exponential(N, 0.3)).x,
    "decompose": lambda y: gapjax.decompose(TONES, y, max_count=2).fit,
}

OTHER_ROUTES = {
    "late stages": lambda y: gapjax.solve(scaled(y), y, positive=True).x,
    "solve_joint": lambda y: gapjax.solve_joint(DCT, twice(y), **SHORT_PLAN).x,
    "signs": lambda y: gapjax.solve(DCT, y, noise=noise.signs(), **SHORT_PLAN).x,
}


def check_tracing(solver, outer, inner):
    composed = TRANSFORMS[outer](TRANSFORMS[inner](lambda y: (solver(y) ** 2).sum()))
    assert jax.eval_shape(composed, Y) == jax.ShapeDtypeStruct((), np.float32)


@pytest.mark.parametrize(("outer", "inner"), list(itertools.permutations(TRANSFORMS, 2)))
@pytest.mark.parametrize("name", SOLVERS)
def test_pairs(name, outer, inner):
    check_tracing(SOLVERS[name], outer, inner)


@pytest.mark.parametrize("name", OTHER_ROUTES)
def test_the_gradient_of_a_mini_batch(name):
    check_tracing(OTHER_ROUTES[name], "grad", "vmap")


def test_the_gradient_of_solve_many():
    check_tracing(lambda y: gapjax.solve_many(DCT, twice(y), **SHORT_PLAN).x, "jit", "grad")
