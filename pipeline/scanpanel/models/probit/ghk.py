"""Orthant probabilities by the Geweke-Hajivassiliou-Keane simulator."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from scanpanel.limits import MAX_PROBIT_CATEGORIES
from scanpanel.models.probit.normal import SMALLEST_UNIFORM, draw_above, uniforms

_PRIMES = [n for n in range(2, 8 * MAX_PROBIT_CATEGORIES) if all(n % d for d in range(2, n))]


def log_orthant(means: jax.Array, root: jax.Array, keys: jax.Array, points: int) -> jax.Array:
    """ln P(means + root·ξ > 0) for standard normals ξ, unbiased before the logarithm.

    `means` is [dimensions, ...], the lower triangular `root` [dimensions, dimensions, ...] and the
    uint32 `keys` [...]. Each key shifts Richtmyer's sequence its own way, so errors average out.
    """
    size = len(means)
    steps = np.sqrt(_PRIMES[:size])[:, None] * np.arange(points) % 1
    steps = steps.reshape(size, points, *[1] * (means.ndim - 1)).astype(means.dtype)

    def dimension(carry: tuple, j: jax.Array) -> tuple[tuple, None]:
        means, total = carry
        shifted = jnp.asarray(steps)[j] + uniforms(keys, jnp.stack([j, ~j]).astype("uint32"))
        folded = jnp.abs(2 * (shifted - jnp.floor(shifted)) - 1)
        uniform = folded.clip(SMALLEST_UNIFORM, 1 - 4 * SMALLEST_UNIFORM)
        value, log_tail = draw_above(-means[j] / root[j, j], uniform)
        return (means + root[:, j, None] * value, total + log_tail), None

    spread = jnp.repeat(means[:, None], points, axis=1)
    (_, total), _ = jax.lax.scan(dimension, (spread, jnp.zeros_like(spread[0])), jnp.arange(size))
    return logsumexp(total, axis=0) - np.log(points).item()
