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
    total = jnp.zeros((), means.dtype)
    drawn: list[jax.Array] = []
    # Unrolled, it is four times as quick as a scan. The barrier has each draw computed once.
    for j in range(size):
        shifted = steps[j] + uniforms(keys, jnp.array([j, 2**32 - 1 - j], "uint32"))
        folded = jnp.abs(2 * (shifted - jnp.floor(shifted)) - 1)
        uniform = folded.clip(SMALLEST_UNIFORM, 1 - 4 * SMALLEST_UNIFORM)
        mean = sum((root[j, k] * value for k, value in enumerate(drawn)), means[j, None])
        value, log_tail = draw_above(-mean / root[j, j], uniform)
        total += log_tail
        drawn += [jax.lax.optimization_barrier(value)] if j < size - 1 else []
    return logsumexp(jnp.broadcast_to(total, value.shape), axis=0) - np.log(points).item()
