"""What the samplers share in drawing the households' effects and their covariance."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from scanpanel.modelling.probit.priors import HouseholdPrior


def household_sums(values: jax.Array, owner: jax.Array, households: int) -> jax.Array:
    """Sums from [rows, ...] to [households, ...]. `owner` is each row's household, in order."""
    return jax.ops.segment_sum(values, owner, households, indices_are_sorted=True)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """L⁻¹, for the lower Cholesky factor L of the matrix, whose inverse is then L⁻¹' L⁻¹."""
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)


def bartlett(key: jax.Array, df: np.ndarray) -> jax.Array:
    """A Bartlett factor: normals below the diagonal, and on it the roots of χ² with these `df`."""
    first, second = jax.random.split(key)
    diagonal = jnp.sqrt(jax.random.chisquare(first, df))
    return jnp.tril(jax.random.normal(second, (len(df), len(df))), -1) + jnp.diag(diagonal)


def wishart_noise(key: jax.Array, prior: HouseholdPrior, households: int) -> jax.Array:
    """The random part of `effect_covariance`: a Bartlett factor for each block of effects."""
    earlier_in_block = np.tril(prior.same_block, -1).sum(axis=1)
    return bartlett(key, prior.df + households - earlier_in_block) * prior.same_block


def effect_covariance(noise: jax.Array, prior: HouseholdPrior, effects: jax.Array) -> jax.Array:
    """A draw of the effects' covariance given the `effects` e_h, which are [households, effects].

        each block ~ inverse Wishart(df + H, scale + Σ_h e_h e_h')

    `noise` is a `wishart_noise`, and H is the number of households.
    """
    scale = (prior.scale + effects.T @ effects) * prior.same_block
    half = solve_triangular(noise, jnp.linalg.cholesky(scale).T, lower=True)
    return half.T @ half


def sds_and_correlations(covariance: jax.Array, pairs: np.ndarray) -> jax.Array:
    """The standard deviations, then the correlations of the `pairs`, which are [pairs, 2]."""
    sds = jnp.sqrt(covariance.diagonal())
    return jnp.concatenate([sds, (covariance / jnp.outer(sds, sds))[pairs[:, 0], pairs[:, 1]]])
