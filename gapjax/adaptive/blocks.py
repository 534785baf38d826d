"""The value × detector model for blocks: one detector switches on a run of correlated atoms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from gapjax.adaptive.priors import (
    Parameters,
    Posterior,
    half,
    learn_moment,
    learn_weights,
    log_weights,
    responsibilities,
)
from gapjax.core.numerics import abs2, einsum, epsilon, matmul
from gapjax.correlation import exponential

MAX_CORRELATION = 0.999


class Blocks(NamedTuple):
    """Each block is zero, or Gaussian with covariance s·C for one of a few learned sizes s."""

    start: Parameters
    max_rate: Array
    covariance: Array  # C, (1 or blocks, L, L), with a mean diagonal of 1
    is_learned: bool  # use the exponential C with a learned α; `covariance` is then the identity
    units: Array  # an atom here is the caller's times this: (N,), or a scalar if all are alike

    def denoise(self, parameters: Parameters, r: Array, variance: Array) -> Posterior:
        """The posterior of x given r = x + noise of `variance`, a scalar or one for each atom."""
        length = self.covariance.shape[-1]
        padding = -r.size % length

        def blocked(values: Array, fill: float) -> Array:
            if values.ndim == 0 and not padding:
                return jnp.full((1, length), values)
            values = jnp.broadcast_to(values, r.shape)
            return jnp.pad(values, (0, padding), constant_values=fill).reshape(-1, length)

        # In units of the noise. The atoms that pad the last block are not observed: weight 0.
        deviation = jnp.sqrt(variance)
        weight = blocked(self.units / deviation, 0)
        data = blocked(r / deviation, 0)
        C = self.covariance
        if self.is_learned:
            C = exponential(length, parameters.shape).to_dense()[None]
        C = parameters.variances[:, None, None, None] * C[None]  # (sizes, blocks, L, L)
        cross = C * weight[None, :, None, :]
        total = weight[None, :, :, None] * cross
        eye = jnp.eye(length, dtype=C.dtype)[None, None]
        # The margin keeps a singular C positive definite when the noise is tiny.
        factor = jnp.linalg.cholesky(total + eye * (1 + 4 * length * epsilon(r) * total))
        inverse = solve_triangular(factor, jnp.broadcast_to(eye, factor.shape), lower=True)
        white = einsum("kbij,bj->kbi", inverse, data)
        log_det = 2 * jnp.sum(jnp.log(jnp.diagonal(factor, axis1=2, axis2=3).real), axis=-1)
        misfit = jnp.concatenate(
            [jnp.sum(abs2(data), axis=-1)[None], jnp.sum(abs2(white), axis=-1) + log_det]
        )
        shares, log_evidence = responsibilities(log_weights(parameters.weights) - half(r) * misfit)
        log_evidence -= half(r) * jnp.sum(jnp.broadcast_to(jnp.log(variance), r.shape))

        # With T the covariance of the data, the values are (I − T⁻¹)·data, of covariance I − T⁻¹.
        values = data[None] - einsum("kbji,kbj->kbi", jnp.conj(inverse), white)
        doubt = eye - matmul(jnp.conj(jnp.swapaxes(inverse, 2, 3)), inverse)
        spread = jnp.maximum(jnp.diagonal(doubt, axis1=2, axis2=3).real, 0)
        on = shares[1:, :, None]
        x = jnp.sum(on * values, axis=0)
        scatter = jnp.sum(on * (spread + abs2(values - x[None])), axis=0)
        scatter += shares[0][:, None] * abs2(x)

        back = jnp.where(weight > 0, 1 / jnp.where(weight > 0, weight, 1), 0)[None]
        power = on * (abs2(values) + spread) * back**2
        lagged = values[..., 1:] * jnp.conj(values[..., :-1]) + jnp.diagonal(doubt, -1, 2, 3)
        lagged = on * lagged * back[..., 1:] * back[..., :-1]
        expected = jnp.diagonal(self.covariance, 0, 1, 2).real
        atoms = jnp.sum(on * (back > 0) * expected[None], axis=(1, 2))
        sizes = parameters.variances[:, None, None]
        paired = (power[..., 1:] + power[..., :-1]) / 2 * (back[..., 1:] > 0)
        alpha = jnp.sum(lagged / sizes) / (jnp.sum(paired / sizes) + 1e-3)
        alpha *= MAX_CORRELATION / jnp.sqrt(jnp.maximum(abs2(alpha), MAX_CORRELATION**2))
        learned = Parameters(
            weights=learn_weights(
                jnp.sum(shares, axis=1, keepdims=True), self.start.weights, self.max_rate
            ),
            variances=learn_moment(jnp.sum(power, axis=(1, 2)), atoms, self.start.variances),
            shape=alpha,
        )
        visible = jnp.diagonal(total, axis1=2, axis2=3).real > 1
        detector = jnp.minimum(jnp.sum(jnp.where(visible, on, 0), axis=0), 1)
        x, scatter, detector = (a.ravel()[: r.size] for a in (x, scatter, detector))
        return Posterior(x * deviation, scatter * variance, detector, log_evidence, learned)
