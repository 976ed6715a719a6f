"""Moving the households' covariance D together with their coefficients."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular


def reshaped(
    key: jax.Array,
    own: jax.Array,
    covariance: jax.Array,
    information: jax.Array,
    slopes: jax.Array,
    same: np.ndarray,
    squares: jax.Array,
    df: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """For each coefficient i, every β_h − β gains g times its i-th element, and D follows.

    These are Liu and Sabatti's (2000) group moves. The shear (g_i = 0) has a normal
    conditional; the stretch (g_i alone) is a Metropolis step. `same` marks the blocks of D, and
    `squares` and `df` are their priors.
    """
    size = own.shape[1]
    keys, flat = jax.random.split(key, 2), information.reshape(len(own), -1)
    normals, chances = (
        jax.random.normal(keys[0], (size, size)),
        jax.random.uniform(keys[1], (size,)),
    )

    def move(i: jax.Array, carry: Any) -> Any:
        own, precision, slopes = carry
        lever, unit = own[:, i], 1.0 * (jnp.arange(size) == i)
        curvature, slope = (lever**2 @ flat).reshape(size, size), lever @ slopes
        free = jnp.asarray(same)[i] - unit
        held = (curvature + squares[i, i] * precision) * jnp.outer(free, free) + jnp.diag(1 - free)
        root = jnp.linalg.cholesky(held)
        mean = solve_triangular(root, free * (slope + precision @ squares[i]), lower=True)
        shear = free * solve_triangular(root, mean + normals[i], lower=True, trans=1)
        precision = _pulled_back(precision, unit, -shear)

        slope = slope[i] - curvature[i] @ shear
        # The proposal's width must not depend on where along the stretch the chain stands.
        stretch = jnp.expm1(normals[i, i] / np.sqrt(len(own)))
        stretched = _pulled_back(precision, unit, -unit * stretch / (1 + stretch))
        log_ratio = stretch * slope - stretch**2 * curvature[i, i] / 2 - df[i] * jnp.log1p(stretch)
        is_taken = jnp.log(chances[i]) < log_ratio - ((stretched - precision) * squares).sum() / 2
        g = shear + is_taken * stretch * unit
        slopes -= lever[:, None] * (information.reshape(-1, size) @ g).reshape(own.shape)
        return own + lever[:, None] * g, jnp.where(is_taken, stretched, precision), slopes

    own, precision, _ = jax.lax.fori_loop(0, size, move, (own, jnp.linalg.inv(covariance), slopes))
    return own, jnp.linalg.inv(precision)


def _pulled_back(precision: jax.Array, unit: jax.Array, change: jax.Array) -> jax.Array:
    """M'·precision·M, for M = I + change·unit'."""
    pull = precision @ change
    return precision + jnp.outer(pull, unit) + jnp.outer(unit, pull + (change @ pull) * unit)
