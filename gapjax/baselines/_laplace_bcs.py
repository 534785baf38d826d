"""Bayesian compressive sensing with Laplace priors."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from gapjax.baselines import _shared as shared
from gapjax.core.loops import while_loop
from gapjax.core.numerics import abs2, adjoint, epsilon, matmul, nonzero
from gapjax.core.solution import Solution
from gapjax.operators._base import Operator
from gapjax.operators._compiled import solver

QUIETEST = 1e-3
"""The least noise that the model assumes, as a share of the root mean square of y."""
NEGLIGIBLE = 1e-2
"""A gain in twice the log-evidence below this ends the search."""
DEEPEST_CUT = 1e-3
"""One step divides a variance by at most 1,000: any more would magnify rounding error."""
DRIFT = 3e-5
"""K is factorised afresh once cuts have magnified the rounding error of a variance to this."""


class _Model(NamedTuple):
    # With KKᴴ the covariance of y, the method's S and Q are ‖K⁻¹a‖² and (K⁻¹a)ᴴK⁻¹y. Updating
    # K⁻¹A, and not S and Q themselves, is what keeps it accurate in float32.
    atoms: Array  # K⁻¹A, transposed
    data: Array  # K⁻¹y
    variances: Array  # of each entry of x; zero for an atom that is not in the model
    drift: Array  # the relative rounding error of each variance
    gain: Array
    iterations: Array


@shared.baseline
def laplace_bcs(A: Any, y: Any, *, noise_std: Any = None, max_iterations: Any = 5000) -> Solution:
    """The fast Laplace method (Babacan, Molina and Katsaggelos, 2010).

    Each entry of x is Gaussian, with a variance that has an exponential prior of rate λ/2. A step
    adds, removes or re-estimates the one variance that raises the evidence most, and λ is
    re-estimated from the atoms in the model.

    Args:
        A: An (M, N) array, sparse matrix or operator. Its columns are scaled to unit norm.
        y: The measurements, shape (M,).
        noise_std: The noise in each measurement. None means no noise. The model assumes at least
            a thousandth of the root mean square of y.
        max_iterations: The most steps to take.
    """
    A, y = shared.check_dense_problem(A, y, "laplace_bcs")
    limit = shared.count_option(max_iterations, "max_iterations")
    return _laplace_bcs(A, y, shared.real_option(noise_std, "noise_std", y), limit)


@functools.partial(solver, dense=True)
def _laplace_bcs(A: Operator, y: Array, noise_std: Array | None, limit: Array) -> Solution:
    problem, entries = shared.dense_problem(A, y, (limit >= 1) & shared.is_noise_level(noise_std))
    noise = QUIETEST if noise_std is None else jnp.maximum(noise_std / problem.y_scale, QUIETEST)

    def step(model: _Model) -> _Model:
        atoms, data, variances = model.atoms, model.data, model.variances
        sparsity = jnp.sum(abs2(atoms), axis=1)  # S
        quality = abs2(matmul(atoms, jnp.conj(data))) / nonzero(sparsity)  # |Q|²/S
        others = jnp.maximum(jnp.sum(variances > 0) - 1, 0).astype(variances.dtype)
        rate = 2 * others / nonzero(jnp.sum(variances)) / nonzero(sparsity)  # λ/S

        # Adding Δ to a variance multiplies det KKᴴ by u = 1 + ΔS. This u maximises the evidence.
        factor = jnp.maximum(2 * quality / (1 + jnp.sqrt(1 + 4 * rate * quality)), DEEPEST_CUT)
        removed = factor <= 1 - variances * sparsity
        factor = jnp.where(removed, 1 - variances * sparsity, factor)
        gain = (quality / factor - rate) * (factor - 1) - jnp.log(factor)
        best = jnp.argmax(gain)

        atom, size, change = atoms[best], nonzero(sparsity[best]), factor[best]
        shrink = (1 - lax.rsqrt(change)) / size * atom
        variance = jnp.where(removed[best], 0, variances[best] + (change - 1) / size)
        return _Model(
            atoms - jnp.outer(matmul(atoms, jnp.conj(atom)), shrink),
            data - matmul(data, jnp.conj(atom)) * shrink,
            variances.at[best].set(jnp.maximum(variance, 0)),
            model.drift.at[best].divide(jnp.minimum(change, 1)),
            gain[best],
            model.iterations + 1,
        )

    def unfinished(model: _Model) -> Array:
        return (model.gain > NEGLIGIBLE) & (model.iterations < limit)

    def search(model: _Model) -> _Model:
        model = while_loop(lambda now: unfinished(now) & (now.drift.max() < DRIFT), step, model)
        # A QR factorisation, because forming KKᴴ would square its condition number.
        spread = entries * jnp.sqrt(model.variances)[None, :]
        stacked = jnp.concatenate([adjoint(spread), noise * jnp.eye(len(y), dtype=y.dtype)])
        both = jnp.concatenate([entries, problem.y[:, None]], axis=1)
        both = solve_triangular(jnp.linalg.qr(stacked, mode="r"), both, trans="C")
        return model._replace(atoms=both[:, :-1].T, data=both[:, -1], drift=fresh)

    empty = jnp.zeros_like(problem.column_norms)
    fresh, gain = empty + epsilon(y), empty[0] + jnp.inf
    first = _Model(entries.T / noise, problem.y / noise, empty, fresh, gain, jnp.int32(0))
    last = while_loop(unfinished, search, first)
    return shared.report(
        problem,
        last.variances * matmul(jnp.conj(last.atoms), last.data),
        last.variances > 0,
        converged=last.gain <= NEGLIGIBLE,
        iterations=last.iterations,
        noise_std=noise_std,
    )
