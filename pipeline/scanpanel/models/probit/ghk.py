"""Orthant probabilities by the Geweke-Hajivassiliou-Keane simulator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from scanpanel.limits import MAX_PROBIT_CATEGORIES
from scanpanel.models.probit.normal import SMALLEST_UNIFORM, draw_above, uniforms

_PRIMES = [n for n in range(2, 8 * MAX_PROBIT_CATEGORIES) if all(n % d for d in range(2, n))]


def log_orthant(
    means: jax.Array, root: jax.Array, keys: jax.Array, points: int, for_slopes: bool = False
) -> jax.Array:
    """ln P(means + root·ξ > 0) for standard normals ξ, unbiased before the logarithm.

    `means` is [dimensions, ...], the lower triangular `root` [dimensions, dimensions, ...] and the
    uint32 `keys` [...]. Each key shifts Richtmyer's sequence its own way, so errors average out.
    """
    size = len(means)
    steps = np.sqrt(_PRIMES[:size])[:, None] * np.arange(points) % 1
    steps = steps.reshape(size, points, *[1] * (means.ndim - 1)).astype(means.dtype)

    def draw(j: Any, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        shifted = jnp.asarray(steps)[j] + uniforms(keys, jnp.array([j, ~j]).astype("uint32"))
        folded = jnp.abs(2 * (shifted - jnp.floor(shifted)) - 1)
        uniform = folded.clip(SMALLEST_UNIFORM, 1 - 4 * SMALLEST_UNIFORM)
        return draw_above(-mean / root[j, j], uniform)

    def dimension(carry: tuple, j: jax.Array) -> tuple[tuple, None]:
        value, log_tail = draw(j, carry[0][j])
        return (carry[0] + root[:, j, None] * value, carry[1] + log_tail), None

    spread = jnp.repeat(means[:, None], points, axis=1)
    total = jnp.zeros_like(spread[0])
    # Unrolled it is four times as quick, but its derivative then takes minutes and gigabytes.
    if for_slopes:
        total = jax.lax.scan(dimension, (spread, total), jnp.arange(size))[0][1]
    else:
        drawn: list[jax.Array] = []
        for j in range(size):
            mean = sum((root[j, k] * value for k, value in enumerate(drawn)), means[j, None])
            value, log_tail = draw(j, mean)
            total += log_tail
            # The barrier has each draw computed once.
            drawn += [jax.lax.optimization_barrier(value)] if j < size - 1 else []
    return logsumexp(total, axis=0) - np.log(points).item()
