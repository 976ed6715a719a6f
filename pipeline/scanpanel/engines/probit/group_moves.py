"""Moving the households' covariance D together with their coefficients.

Households with few purchases follow D, and D follows them, so that each holds the other still.
Liu and Sabatti's (2000) group moves transform both at once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from scanpanel.modelling.probit.priors import HouseholdPrior


def shear_and_stretch(
    key: jax.Array,
    deviations: jax.Array,
    covariance: jax.Array,
    information: jax.Array,
    gradients: jax.Array,
    prior: HouseholdPrior,
) -> tuple[jax.Array, jax.Array]:
    """The `deviations` e_h = β_h − β and their `covariance` D, after a move for each coefficient i.

        e_h → M e_h,    D → M D M',    M = I + g u_i'

    u_i is the i-th unit vector. The density of the e_h given D is unchanged but for a Jacobian, so
    g is decided by the households' likelihoods and by the prior of D. The *shear*, which is g with
    g_i = 0 and stays within a block of D, has a normal conditional. The *stretch* g_i takes a
    Metropolis step.

    `deviations` and the `gradients` of the households' log-likelihoods are [households, size].
    `information` is minus their Hessians, [households, size, size].
    """
    households, size = deviations.shape
    keys, flat_information = jax.random.split(key, 2), information.reshape(households, -1)
    normals = jax.random.normal(keys[0], (size, size))
    uniforms = jax.random.uniform(keys[1], (size,))
    same_block, scale, df = map(jnp.asarray, (prior.same_block, prior.scale, prior.df))

    def move(i: jax.Array, carry: Any) -> Any:
        deviations, precision, gradients = carry
        regressor, unit = deviations[:, i], 1.0 * (jnp.arange(size) == i)
        curvature = (regressor**2 @ flat_information).reshape(size, size)
        gradient = regressor @ gradients

        is_sheared = same_block[i] - unit
        shear_precision = (curvature + scale[i, i] * precision) * jnp.outer(is_sheared, is_sheared)
        root = jnp.linalg.cholesky(shear_precision + jnp.diag(1 - is_sheared))
        mean = solve_triangular(root, is_sheared * (gradient + precision @ scale[i]), lower=True)
        shear = is_sheared * solve_triangular(root, mean + normals[i], lower=True, trans=1)
        precision = _transformed(precision, unit, -shear)

        d_stretch = gradient[i] - curvature[i] @ shear
        # The proposal's width must not depend on where along the stretch the chain stands.
        stretch = jnp.expm1(normals[i, i] / np.sqrt(households))
        stretched = _transformed(precision, unit, -unit * stretch / (1 + stretch))
        log_ratio = stretch * d_stretch - stretch**2 * curvature[i, i] / 2
        log_ratio -= df[i] * jnp.log1p(stretch)
        log_ratio -= ((stretched - precision) * scale).sum() / 2
        is_accepted = jnp.log(uniforms[i]) < log_ratio

        g = shear + is_accepted * stretch * unit
        d_gradients = (information.reshape(-1, size) @ g).reshape(households, size)
        gradients -= regressor[:, None] * d_gradients
        precision = jnp.where(is_accepted, stretched, precision)
        return deviations + regressor[:, None] * g, precision, gradients

    start = (deviations, jnp.linalg.inv(covariance), gradients)
    deviations, precision, _ = jax.lax.fori_loop(0, size, move, start)
    return deviations, jnp.linalg.inv(precision)


def _transformed(precision: jax.Array, unit: jax.Array, change: jax.Array) -> jax.Array:
    """The matrix N' · precision · N, for N = I + change · unit'."""
    product = precision @ change
    return (
        precision + jnp.outer(product, unit) + jnp.outer(unit, product + (change @ product) * unit)
    )
