"""`priors.Mixture` for zero means and one σ², as a few thin matrix products.

On an image the general form costs several times more than the transforms do. This one passes over
the atoms just once for each component.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gapjax.adaptive.priors import Parameters, Posterior, half, learn_moment, learn_weights
from gapjax.core.numerics import abs2, einsum, matmul


class Scales(NamedTuple):
    """Each atom is zero, or drawn from one of several centred Gaussians, at its group's odds."""

    start: Parameters
    max_rate: Array
    members: Array  # (groups, N), 1 where the atom is in the group

    def denoise(self, parameters: Parameters, r: Array, variance: Array) -> Posterior:
        """The posterior of x given r = x + noise of `variance`, a scalar."""
        spread = jnp.pad(parameters.variances, (1, 0))
        total, square = spread + variance, abs2(r)
        used = jnp.any(parameters.weights > 0, axis=1)
        # Densities are taken relative to the widest, so none overflows and not all vanish.
        widest = lax.stop_gradient(jnp.max(jnp.where(used, total, 0)))
        heights = parameters.weights * ((widest / total) ** half(r))[:, None]
        decay = jnp.where(used, half(r) * (1 / total - 1 / widest), 0)
        exponent = decay[:, None] * square[None, :]
        odds = matmul(heights, self.members) * jnp.where(exponent < 80, jnp.exp(-exponent), 0)

        gain, loss = spread / total, variance / total
        factors = jnp.stack([jnp.ones_like(gain), gain, loss, loss**2, spread > variance])
        norm, *sums = matmul(factors, odds)
        mean_gain, mean_loss, mean_square_loss, detector = (each / norm for each in sums)
        doubt = mean_gain * variance + jnp.maximum(mean_square_loss - mean_loss**2, 0) * square

        features = jnp.concatenate([self.members, square[None, :]]) / norm[None, :]
        totals = einsum("kn,fn->kf", odds, features)
        counts, count = totals[:, :-1], jnp.sum(totals[:, :-1], axis=1)
        second = gain**2 * totals[:, -1] + gain * variance * count
        learned = parameters._replace(
            weights=learn_weights(counts, self.start.weights, self.max_rate),
            variances=learn_moment(second[1:], count[1:], self.start.variances),
        )
        log_evidence = jnp.sum(jnp.log(norm) - half(r) * (square / widest + jnp.log(widest)))
        return Posterior(mean_gain * r, doubt, jnp.minimum(detector, 1), log_evidence, learned)
