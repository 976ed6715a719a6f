"""Orthant probabilities by the Geweke-Hajivassiliou-Keane (GHK) simulator.

An orthant probability is the chance that several correlated normals are all positive. GHK writes
them as means + root · ξ, with independent standard normals ξ and a lower triangular root. It draws
each ξ_j above the bound that the earlier ones leave it, and averages the product of the chances
of meeting the bounds over some quasi-random *points*.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scanpanel.lazy_jax import jax, jnp
from scanpanel.limits import MAX_PROBIT_CATEGORIES
from scanpanel.modelling.probit.normal import draw_above
from scanpanel.modelling.probit.uniforms import LARGEST_UNIFORM, SMALLEST_UNIFORM, uniforms

_PRIMES = [n for n in range(2, 8 * MAX_PROBIT_CATEGORIES) if all(n % d for d in range(2, n))]


class _TruncatedDraw(NamedTuple):
    """The draw of one ξ_j. Each field is [points, ...]."""

    bound: jax.Array
    uniform: jax.Array
    value: jax.Array
    log_tail: jax.Array
    """The log-probability of lying above the bound."""


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower Cholesky factor of one matrix, with NaN in it if that is not positive definite.

    It is slower than `jnp.linalg.cholesky` (`benchmarks/special_functions.py`), but safe under
    `vmap`. JAX hands a batch of its own factorisations to a thread pool, which deadlocks when
    several of our threads do so at once.
    """

    def next_column(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = rest[j] * (jnp.arange(len(rest)) >= j) / jnp.sqrt(rest[j, j])
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(next_column, matrix, jnp.arange(len(matrix)))[1].T


def log_orthant(means: jax.Array, root: jax.Array, keys: jax.Array, points: int) -> jax.Array:
    """The log of P(means + root · ξ > 0), [...]. The estimate is unbiased before the logarithm.

    `means` is [dimensions, ...], the lower triangular `root` [dimensions, dimensions, ...] and the
    uint32 `keys` [...]. Each key gives the points another shift, so that errors average out.
    """
    logs = sum(draw.log_tail for draw in _truncated_draws(means, root, keys, points))
    return jax.nn.logsumexp(logs, axis=0) - math.log(points)


def log_orthant_and_gradient(
    means: jax.Array, root: jax.Array, keys: jax.Array, points: int
) -> tuple[jax.Array, jax.Array]:
    """`log_orthant`, and its gradient in the means, which has their shape.

    The chain rule is written out, from the last dimension back to the first. In six dimensions
    `jax.grad` already takes several times as long, both to run and to compile
    (`benchmarks/special_functions.py`).
    """
    draws = _truncated_draws(means, root, keys, points)
    d_means: dict[int, jax.Array] = {}
    for j, (bound, uniform, value, log_tail) in reversed(list(enumerate(draws))):
        hazard = jnp.exp(-(bound**2) / 2 - log_tail) / math.sqrt(2 * math.pi)
        d_value_d_bound = uniform * jnp.exp((value - bound) * (value + bound) / 2)
        d_value = sum(root[later, j] * d_mean for later, d_mean in d_means.items())
        d_means[j] = jax.lax.optimization_barrier((hazard - d_value * d_value_d_bound) / root[j, j])
    logs = sum(draw.log_tail for draw in draws)
    total = jax.nn.logsumexp(logs, axis=0)
    shares = jax.lax.optimization_barrier(jnp.exp(logs - total))
    gradient = jnp.stack([(d_means[j] * shares).sum(axis=0) for j in range(len(means))])
    return total - math.log(points), gradient


def _truncated_draws(
    means: jax.Array, root: jax.Array, keys: jax.Array, points: int
) -> list[_TruncatedDraw]:
    """The draws of each dimension in turn, at the points of Richtmyer's sequence.

    The loop is unrolled, which is four times as quick as a scan.
    """
    size = len(means)
    sequence = np.sqrt(_PRIMES[:size])[:, None] * np.arange(points) % 1
    sequence = sequence.reshape(size, points, *[1] * (means.ndim - 1)).astype(means.dtype)
    draws: list[_TruncatedDraw] = []
    for j in range(size):
        shifted = sequence[j] + uniforms(keys, jnp.array([j, ~j]).astype("uint32"))
        folded = jnp.abs(2 * (shifted - jnp.floor(shifted)) - 1)
        uniform = folded.clip(SMALLEST_UNIFORM, LARGEST_UNIFORM)
        mean = sum((root[j, k] * draw.value for k, draw in enumerate(draws)), means[j, None])
        bound = jnp.broadcast_to(-mean / root[j, j], (points, *means.shape[1:]))
        value, log_tail = draw_above(bound, uniform)
        # Without the barrier, XLA would compute the value again for each later dimension.
        draws.append(_TruncatedDraw(bound, uniform, jax.lax.optimization_barrier(value), log_tail))
    return draws
