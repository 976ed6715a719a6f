"""Conditional draws that both samplers make."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from scanpanel.engines.sampler import Pace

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


def relaxed(old: jax.Array, noise: jax.Array, pace: Pace) -> jax.Array:
    """The next deviation from a normal's mean, given `noise` of the same covariance."""
    relaxation = RELAXATION * pace.boldness
    return relaxation * old + jnp.sqrt(1 - relaxation**2) * noise


def whitener(precision: jax.Array) -> jax.Array:
    """The inverse of the Cholesky factor."""
    return solve_triangular(jnp.linalg.cholesky(precision), jnp.eye(len(precision)), lower=True)


def normal_step(key: jax.Array, precision: jax.Array, slope: jax.Array, pace: Pace) -> jax.Array:
    """The move of a normal block, from the slope of its log-density where it stands."""
    root = jnp.linalg.cholesky(precision)
    to_mean = solve_triangular(root, slope, lower=True)
    step = to_mean + relaxed(-to_mean, jax.random.normal(key, slope.shape), pace)
    return solve_triangular(root, step, lower=True, trans=1)


def bartlett(key: jax.Array, df: np.ndarray) -> jax.Array:
    """Normals below the diagonal, and on it the roots of chi-squares with these degrees."""
    first, second = jax.random.split(key)
    diagonal = jnp.sqrt(jax.random.chisquare(first, df))
    return jnp.tril(jax.random.normal(second, (len(df), len(df))), -1) + jnp.diag(diagonal)


def inverse_wishart(factor: jax.Array, scale: Any) -> jax.Array:
    """From a `bartlett` factor with degrees df, df − 1, ...; the inverse's mean is df × scale⁻¹."""
    half = solve_triangular(factor, jnp.linalg.cholesky(scale).T, lower=True)
    return half.T @ half


def spread_of(covariance: jax.Array, pairs: np.ndarray) -> jax.Array:
    """The standard deviations, then the correlations of the `pairs` [pairs, 2]."""
    sds = jnp.sqrt(covariance.diagonal())
    return jnp.concatenate([sds, (covariance / jnp.outer(sds, sds))[pairs[:, 0], pairs[:, 1]]])
