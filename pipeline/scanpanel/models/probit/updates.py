"""Conditional draws that both samplers make."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

# Adler's (1981) overrelaxation: a normal block's new deviation correlates so with its old one.
RELAXATION = -0.85


def household_sums(
    by_block: jax.Array, owner: jax.Array, households: int, longest: int
) -> jax.Array:
    """By doubling, up to the `longest` household's blocks. XLA's scatter is a slow loop."""
    flat, span = by_block.reshape(len(owner), -1), 1
    while span < longest:
        is_same = (owner[span:] == owner[:-span])[:, None]
        flat, span = flat + jnp.pad(flat[span:] * is_same, [(0, span), (0, 0)]), 2 * span
    firsts = jnp.searchsorted(owner, jnp.arange(households), method="scan_unrolled")
    return flat[firsts].reshape(households, *by_block.shape[1:])


def cholesky(matrix: jax.Array) -> jax.Array:
    """Safe to map over. JAX hands a batch of its own factorisations to a thread pool, which
    deadlocks when several of our threads do so at once."""

    def column(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        own = rest[j] * (jnp.arange(len(rest)) >= j) / jnp.sqrt(rest[j, j])
        return rest - jnp.outer(own, own), own

    return jax.lax.scan(column, matrix, jnp.arange(len(matrix)))[1].T


def relaxed(old: jax.Array, noise: jax.Array) -> jax.Array:
    """The next deviation from a normal's mean, given `noise` of the same covariance."""
    return RELAXATION * old + np.sqrt(1 - RELAXATION**2) * noise


def whitener(precision: jax.Array) -> jax.Array:
    """The inverse of the Cholesky factor."""
    return solve_triangular(jnp.linalg.cholesky(precision), jnp.eye(len(precision)), lower=True)


def normal_step(key: jax.Array, precision: jax.Array, slope: jax.Array) -> jax.Array:
    """The move of a normal block, from the slope of its log-density where it stands."""
    root = jnp.linalg.cholesky(precision)
    to_mean = solve_triangular(root, slope, lower=True)
    step = to_mean + relaxed(-to_mean, jax.random.normal(key, slope.shape))
    return solve_triangular(root, step, lower=True, trans=1)


def inverse_wishart(key: jax.Array, df: ArrayLike, scale: Any) -> jax.Array:
    """By Bartlett's decomposition. Its inverse has the mean df × scale⁻¹."""
    size, (first, second) = len(scale), jax.random.split(key)
    diagonal = jnp.sqrt(jax.random.chisquare(first, df - jnp.arange(size)))
    bartlett = jnp.tril(jax.random.normal(second, scale.shape), -1) + jnp.diag(diagonal)
    half = solve_triangular(bartlett, jnp.linalg.cholesky(scale).T, lower=True)
    return half.T @ half


def spread_of(covariance: jax.Array, pairs: np.ndarray) -> jax.Array:
    """The standard deviations, then the correlations of the `pairs` [pairs, 2]."""
    sds = jnp.sqrt(covariance.diagonal())
    return jnp.concatenate([sds, (covariance / jnp.outer(sds, sds))[pairs[:, 0], pairs[:, 1]]])
