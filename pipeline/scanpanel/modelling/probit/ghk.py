"""Orthant probabilities by the Geweke-Hajivassiliou-Keane simulator."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier
from jax.nn import logsumexp

from scanpanel.limits import MAX_PROBIT_CATEGORIES
from scanpanel.modelling.probit.normal import SMALLEST_UNIFORM, draw_above, uniforms

_PRIMES = [n for n in range(2, 8 * MAX_PROBIT_CATEGORIES) if all(n % d for d in range(2, n))]


class _Dimension(NamedTuple):
    """Each is [points, ...]."""

    bound: jax.Array
    uniform: jax.Array
    value: jax.Array
    log_tail: jax.Array


def log_orthant(means: jax.Array, root: jax.Array, keys: jax.Array, points: int) -> jax.Array:
    """ln P(means + root·ξ > 0) for standard normals ξ, unbiased before the logarithm.

    `means` is [dimensions, ...], the lower triangular `root` [dimensions, dimensions, ...] and the
    uint32 `keys` [...]. Each key shifts Richtmyer's sequence its own way, so errors average out.
    """
    logs = sum(own.log_tail for own in _dimensions(means, root, keys, points))
    return logsumexp(logs, axis=0) - np.log(points).item()


def with_slopes(
    means: jax.Array, root: jax.Array, keys: jax.Array, points: int
) -> tuple[jax.Array, jax.Array]:
    """`log_orthant`, and its slopes in the means. JAX's own would take minutes and gigabytes."""
    dimensions = _dimensions(means, root, keys, points)
    slopes: dict[int, jax.Array] = {}
    for j, (bound, uniform, value, log_tail) in reversed(list(enumerate(dimensions))):
        hazard = jnp.exp(-(bound**2) / 2 - log_tail) / math.sqrt(2 * math.pi)
        value_by_bound = uniform * jnp.exp((value - bound) * (value + bound) / 2)
        by_value = sum(root[later, j] * slope for later, slope in slopes.items())
        slopes[j] = optimization_barrier((hazard - by_value * value_by_bound) / root[j, j])
    logs = sum(own.log_tail for own in dimensions)
    total = logsumexp(logs, axis=0)
    shares = optimization_barrier(jnp.exp(logs - total))
    averages = jnp.stack([(slopes[j] * shares).sum(axis=0) for j in range(len(means))])
    return total - np.log(points).item(), averages


def _dimensions(
    means: jax.Array, root: jax.Array, keys: jax.Array, points: int
) -> list[_Dimension]:
    """Unrolled, which is four times as quick as a scan."""
    size = len(means)
    steps = np.sqrt(_PRIMES[:size])[:, None] * np.arange(points) % 1
    steps = steps.reshape(size, points, *[1] * (means.ndim - 1)).astype(means.dtype)
    found: list[_Dimension] = []
    for j in range(size):
        shifted = steps[j] + uniforms(keys, jnp.array([j, ~j]).astype("uint32"))
        folded = jnp.abs(2 * (shifted - jnp.floor(shifted)) - 1)
        uniform = folded.clip(SMALLEST_UNIFORM, 1 - 4 * SMALLEST_UNIFORM)
        mean = sum((root[j, k] * own.value for k, own in enumerate(found)), means[j, None])
        bound = jnp.broadcast_to(-mean / root[j, j], (points, *means.shape[1:]))
        value, log_tail = draw_above(bound, uniform)
        # The barrier has each draw computed once.
        found.append(_Dimension(bound, uniform, optimization_barrier(value), log_tail))
    return found
