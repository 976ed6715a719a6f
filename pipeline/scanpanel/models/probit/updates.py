"""Conditional draws that both samplers make."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

# Adler's (1981) overrelaxation: a normal block's new deviation correlates so with its old one.
RELAXATION = -0.85
WIDEST_ANGLE = float(np.arccos(RELAXATION))
ACCEPTANCE_SOUGHT = 0.6


def row_by_row(redraw: Callable[[jax.Array, jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
    """Replace each row j in turn with `redraw(j, rows)`."""

    def step(j: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # A row is stored a step late: fused with its store, XLA would not vectorise its making.
        rows = carry[0].at[jnp.maximum(j - 1, 0)].set(carry[1])
        return rows, redraw(j, rows)

    rows, last = jax.lax.fori_loop(0, len(rows), step, (rows, rows[0]))
    return rows.at[-1].set(last)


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


class ErrorShape(NamedTuple):
    """A covariance matrix that is `constant` plus a free value at each of some symmetric places."""

    constant: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def matrix(self, values: jax.Array) -> jax.Array:
        free = jnp.zeros(self.constant.shape, values.dtype).at[self.rows, self.columns].set(values)
        return free + free.T - jnp.diag(free.diagonal()) + self.constant


class Errors(NamedTuple):
    values: jax.Array
    angle: jax.Array
    """Of the proposal: near 0 a small step, at π/2 independent, and beyond that overrelaxed."""


def errors_step(
    key: jax.Array,
    shape: ErrorShape,
    errors: Errors,
    squares: jax.Array,
    count: jax.Array,
    prior: tuple[jax.Array, jax.Array],
    tuning: jax.Array,
) -> Errors:
    """Metropolis-Hastings on the free values, given `count` errors with these cross-products.

    The proposal is a step of Fisher scoring with its own noise. The prior is normal, cut to
    positive definite matrices and positive variances.
    """
    if not len(shape.rows):
        return errors
    i, j, (mean, variance) = shape.rows, shape.columns, prior
    places = np.where(i == j, 0.5, 1.0)

    def survey(values: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The log-density, the information's Cholesky factor, and the whitened scoring step."""
        root = jnp.linalg.cholesky(shape.matrix(values))
        p = cho_solve((root, True), jnp.eye(len(root)))
        density = -count * jnp.log(root.diagonal()).sum() - (p * squares).sum() / 2
        density -= ((values - mean) ** 2 / variance).sum() / 2
        slope = places * (p @ squares @ p - count * p)[i, j] - (values - mean) / variance
        fisher = (
            count * np.outer(places, places) * (p[i][:, i] * p[j][:, j] + p[i][:, j] * p[j][:, i])
        )
        factor = jnp.linalg.cholesky(fisher + jnp.diag(1 / variance))
        return density, factor, solve_triangular(factor, slope, lower=True)

    pull, spread = 1 - jnp.cos(errors.angle), jnp.sin(errors.angle)
    first, second = jax.random.split(key)
    noise = jax.random.normal(first, errors.values.shape)
    density, factor, towards = survey(errors.values)
    move = solve_triangular(factor, pull * towards + spread * noise, lower=True, trans=1)
    proposed = errors.values + move
    new_density, new_factor, new_towards = survey(proposed)
    back = (-move @ new_factor - pull * new_towards) / spread
    log_ratio = new_density - density + (noise @ noise - back @ back) / 2
    log_ratio += jnp.log(new_factor.diagonal() / factor.diagonal()).sum()
    is_valid = jnp.isfinite(log_ratio) & ((proposed > 0) | (i != j)).all()
    chance = jnp.where(is_valid, jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)
    angle = errors.angle * jnp.exp(tuning * (chance - ACCEPTANCE_SOUGHT))
    values = jnp.where(jax.random.uniform(second) < chance, proposed, errors.values)
    return Errors(values, angle.clip(0.02, WIDEST_ANGLE))
