"""Derivatives through `solve`, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest

import gapjax
from gapjax import correlation, operators
from gapjax.inference import implicit, plan

M, N = 128, 256


def noisy(y, level=0.02):
    return y + level * np.random.default_rng(1).standard_normal(y.shape)


def direction(like, seed=2):
    rng = np.random.default_rng(seed)
    real = rng.standard_normal(np.shape(like))
    return real + 1j * rng.standard_normal(real.shape) if np.iscomplexobj(like) else real


def check(function, primals, tangents, step=1e-6, tolerance=1e-3):
    """jvp against a central difference, and grad against jvp."""
    moved = [
        [p + sign * step * t for p, t in zip(primals, tangents, strict=True)] for sign in (1, -1)
    ]
    difference = (function(*moved[0]) - function(*moved[1])) / (2 * step)
    x, forward = jax.jvp(function, primals, tangents)
    assert np.linalg.norm(forward - difference) < tolerance * np.linalg.norm(difference)
    weights = direction(x, 3)
    backward = jax.vjp(function, *primals)[1](weights)
    total = sum(np.sum(b * t).real for b, t in zip(backward, tangents, strict=True))
    np.testing.assert_allclose(total, np.sum(weights * forward).real, rtol=tolerance / 1000)


def estimate(A, y, **options):
    return gapjax.solve(A, y, **options).x


@pytest.mark.parametrize("complex_", [False, True])
def test_an_exact_recovery_moves_with_its_support(x64, complex_):
    A, x, y = planted.standard(0, 20, M, N, complex_)
    dA, dx = direction(A) / M**0.5, direction(x) * (x != 0)
    check(estimate, (A, y), (dA, dA @ x + A @ dx))


def test_the_jacobian_of_an_exact_recovery_is_the_pseudoinverse_of_its_atoms():
    A, x, y = planted.standard(0, 20, M, N)
    expected = np.zeros((N, M))
    expected[x != 0] = np.linalg.pinv(A[:, x != 0])
    jacobian = jax.jacrev(functools.partial(estimate, A))(y.astype(np.float32))
    np.testing.assert_allclose(jacobian, expected, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"noise_std": 0.02}], ids=["learned", "given"])
def test_a_noisy_estimate_moves_with_its_fixed_point(x64, options):
    A, _, y = planted.standard(0, 20, M, N)
    function = functools.partial(estimate, **options)
    check(function, (A, noisy(y)), (direction(A) / M**0.5, direction(y)))


def test_the_exchange_engine(x64):
    A = np.cos(np.pi * np.outer(np.arange(30) + 0.5, np.arange(90)) / 90)
    y = noisy(A[:, [11, 40, 43]] @ [1, -1, 2], 0.05)
    assert gapjax.solve(A, y).converged
    check(estimate, (A, y), (direction(A), direction(y)))


def test_blocks(x64):
    A, _, y, _ = planted.blocks(0, 5, M, N, size=8)
    function = functools.partial(estimate, block_size=8, escalate=False)
    check(function, (A, noisy(y)), (direction(A) / M**0.5, direction(y)))


def test_a_general_correlation(x64):
    A = planted.gaussian_matrix(np.random.default_rng(0), 40, 96)
    y = noisy(A @ np.sin(np.arange(96) / 9))
    C = correlation.exponential(96, 0.95)
    function = functools.partial(estimate, correlation=C, escalate=False)
    check(function, (A, y), (direction(A) / 7, direction(y)))


def test_the_data_of_an_operator(x64):
    Phi = operators.random_dct(0, M, N)
    y = noisy(np.asarray(Phi @ planted.standard(0, 20, M, N)[1]))

    def function(gains, y):
        A = operators.from_functions(lambda x: gains * (Phi @ x), shape=Phi.shape)
        return estimate(A, y, escalate=False)

    check(function, (np.linspace(1, 2, M), y), (direction(y, 4), direction(y)))


def test_a_deconvolution_by_products_alone(x64, monkeypatch):
    monkeypatch.setattr(plan, "SMALL_OPERATOR", 0)  # or so short a one would be made dense
    A = operators.convolution(np.exp(-(np.arange(-6, 7) ** 2) / 4), 120)
    y = noisy(np.asarray(A @ planted.sparse_signal(np.random.default_rng(0), 120, 5)))
    check(functools.partial(estimate, A, noise_std=0.02), (y,), (direction(y),))


def test_wavelets_from_uneven_samples(x64):
    Phi = planted.gaussian_matrix(np.random.default_rng(0), 24, 64)
    A = operators.from_matrix(Phi) @ operators.wavelet(64, "haar", 1)
    y = np.asarray(A @ np.linspace(1, 2, 64) ** -12)
    function = functools.partial(estimate, A, groups=A.bands, escalate=False)
    # The conjugate gradients inside each step stop early, which blurs a finite difference.
    check(function, (y,), (direction(y),), tolerance=5e-3)


def test_a_second_derivative_sees_the_answer_move():
    A = operators.random_dct(0, 32, 64)
    x = planted.sparse_signal(np.random.default_rng(0), 64, 3).astype(np.float32)
    step = (x != 0).astype(np.float32)
    slope = jax.grad(lambda x: (estimate(A, A @ x) ** 2).sum())
    np.testing.assert_allclose(jax.jvp(slope, (x,), (step,))[1] * step, 2 * step, atol=1e-3)


def test_lanes_take_their_own_steps_and_branches():
    def lane(a, count):
        power = implicit.through_steps(lambda t: t * a, jnp.ones(()), count, 4)
        return implicit.switch(count % 2, [lambda t: t, jnp.sqrt], power)

    slopes = jax.grad(lambda a: jax.vmap(lane)(a, jnp.array([2, 3, 4])).sum())
    np.testing.assert_allclose(slopes(jnp.array([0.0, 4, -2])), [0, 3, -32], rtol=1e-6)


LANES = 8


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def batch_gradient(A, X, hiss):
    """Each lane has its own A, and so its own gradient. A lane that failed adds no loss."""

    def error(A, x, hiss):
        found = estimate(A, A @ x + hiss, escalate=False)
        return (jnp.where(jnp.isnan(found), 0, found - x) ** 2).sum()

    errors = jax.vmap(error)(A, X, hiss)
    return errors.sum(), errors


def small_batch(seed, share):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((LANES, 50)) * (rng.random((LANES, 50)) < share)
    A = rng.standard_normal((LANES, 20, 50)) / 20**0.5
    return A, X, 0.05 * rng.standard_normal((LANES, 20))


def test_the_gradient_of_a_mini_batch_is_that_of_each_lane(x64):
    A, X, hiss = small_batch(0, 0.06)
    hiss[:2], X[1], hiss[2] = 0, 0, np.nan  # an exact fit, y = 0, and invalid input
    step = 1e-6 * direction(A)
    up, down = (batch_gradient(A + sign * step, X, hiss)[1] for sign in (1, -1))
    gradient = batch_gradient(A, X, hiss)[0]
    np.testing.assert_allclose((gradient * step).sum((1, 2)), (up - down) / 2, 0.01, 1e-12)


def test_gradients_stay_in_proportion_where_recovery_is_failing(x64):
    """A few of these runs end beside an unstable fixed point, or with hardly any noise left."""
    for seed in range(6):
        gradient, errors = batch_gradient(*small_batch(seed, 0.14))
        assert np.all(np.linalg.norm(gradient, axis=(1, 2)) < 300 * np.sqrt(errors) + 1e-9)


def test_a_wild_derivative_gives_way_to_that_of_a_fit(monkeypatch):
    monkeypatch.setattr(implicit, "_relax", lambda _, b: jax.tree.map(lambda a: 1e9 * a, b))
    A, x = operators.random_dct(0, 30, 62), 1.0 * (np.arange(62) % 20 == 5)
    y, atoms = np.float32(noisy(np.asarray(A @ x), 0.01)), np.asarray(A.to_dense())[:, x != 0]
    options = {"groups": np.arange(62) % 2, "escalate": False}  # one run of one engine
    gradient = jax.grad(lambda y: estimate(A, y, **options) @ x)(y)
    assert planted.distortion(np.linalg.pinv(atoms).sum(0), gradient) < 0.05
