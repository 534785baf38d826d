"""The paper's solvers move as least squares on their support. The others refuse to."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from planted import standard
from solvers import SOLVERS

from gapjax import GapConfig, correlated_gap, gap, operators

TRANSFORMS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda y: jax.vmap(f)(jnp.stack([y, 2 * y])).sum(),
    "grad": lambda f: lambda y: jax.grad(f)(y)[0],
    "jvp": lambda f: lambda y: jax.jvp(f, (y,), (jnp.ones_like(y),))[1],
}


def on_the_support(A, y, x):
    on = np.flatnonzero(x)
    return jnp.zeros(x.size, y.dtype).at[on].set(jnp.linalg.pinv(A[:, on]) @ y)


@pytest.mark.parametrize(("name", "complex_"), [("gap", True), ("correlated_gap", False)])
def test_the_gradient_of_a_batch_is_that_of_least_squares(x64, name, complex_):
    A, x, y = standard(0, 3, 24, 40, complex_)
    A, Y = A * np.geomspace(0.1, 10, 40), np.stack([y, y + 0.03 * np.cos(np.arange(24))])

    def loss(A, Y):
        X = jax.vmap(lambda y: SOLVERS[name](A, y).x)(Y)
        return (abs(X - 1) ** 2).sum(), X

    def expected(A, Y):
        return sum((abs(on_the_support(A, y, x) - 1) ** 2).sum() for y, x in zip(Y, X, strict=True))

    gradients, X = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(A, Y)
    X = np.asarray(X)
    assert np.array_equal(X[0] != 0, x != 0)
    for ours, theirs in zip(gradients, jax.jit(jax.grad(expected, (0, 1)))(A, Y), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_second_derivatives_and_copies_of_a_column():
    A, x, y = standard(0, 3, 24, 40)
    A, y = np.column_stack([A, A[:, x.argmax()]]), jnp.asarray(y)

    def curvature(solver):
        slope = jax.grad(lambda y: (solver(y)[:40] ** 2).sum())
        return jax.jit(lambda y: (solver(y), *jax.jvp(slope, (y,), (jnp.ones(24),))))(y)

    found, *ours = curvature(lambda y: gap(A, y).x)
    assert found[-1] != 0
    np.testing.assert_allclose(
        ours, curvature(lambda y: on_the_support(A, y, found))[1:], atol=1e-4
    )


@pytest.mark.parametrize("name", ["gap", "correlated_gap"])
def test_every_pair_of_transforms_traces(name, strict_ranks):
    A, _, y = standard(0, 2, 8, 12)
    loss = jax.jit(lambda y: (SOLVERS[name](A * y[0], y).x ** 2).sum())
    for outer, inner in itertools.product(TRANSFORMS.values(), repeat=2):
        assert jax.eval_shape(outer(inner(loss)), jnp.asarray(y)).shape == ()


def test_a_gradient_reaches_the_data_of_an_operator():
    def size(kernel):
        return gap(operators.convolution(kernel, 16, mode="same"), jnp.ones(16)).x.sum()

    assert jax.eval_shape(jax.grad(size), jnp.ones(3)).shape == (3,)


UNDERIVABLE = {
    **{name: solver for name, solver in SOLVERS.items() if "gap" not in name and name != "solve"},
    "gap with refit=False": lambda A, y: gap(A, y, GapConfig.paper()),
    "correlated_gap with refit=False": lambda A, y: correlated_gap(
        A, y, np.eye(12), GapConfig(refit=False)
    ),
}


@pytest.mark.parametrize("name", UNDERIVABLE)
def test_a_solver_without_a_derivative_says_so(name):
    A, _, y = standard(0, 2, 8, 12)
    for transform in ("grad", "jvp"):
        with pytest.raises(TypeError, match=f"^{name} has no derivative"):
            TRANSFORMS[transform](lambda y: UNDERIVABLE[name](A, y).x.sum())(jnp.asarray(y))


def test_its_answer_can_still_be_a_constant_in_a_loss():
    A, x, y = standard(0, 2, 8, 12)
    slope = jax.grad(lambda w: w @ SOLVERS["omp"](A, jax.lax.stop_gradient(w[0] * y)).x)
    np.testing.assert_allclose(slope(jnp.ones(12)), x, atol=1e-5)
