"""Overrelaxed draws, which tend to fall opposite the last value in their conditional distribution.

With them the latents and the parameters carry each other onward, rather than in a random walk.
The latents are float32, and right to any distance in the tails.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from scanpanel.engines.sampler import Pace
from scanpanel.modelling.probit.normal import FAR, far_excess, quantile, upper_tail
from scanpanel.modelling.probit.uniforms import LARGEST_UNIFORM, SMALLEST_UNIFORM

# The correlation of a normal block's new deviation from its mean with its old one.
CORRELATION = -0.85
# How far from its mirror image a latent's new quantile may fall; at 1 it is independent of the old.
JITTER = 0.15


def relaxed(old: jax.Array, noise: jax.Array, pace: Pace) -> jax.Array:
    """The next deviation from a normal's mean, by Adler's (1981) overrelaxation.

        new = α · old + √(1 − α²) · noise

    `noise` is a fresh deviation of the same covariance, and α is `CORRELATION` at full relaxation.
    """
    alpha = CORRELATION * pace.relaxation
    return alpha * old + jnp.sqrt(1 - alpha**2) * noise


def normal_step(key: jax.Array, precision: jax.Array, gradient: jax.Array, pace: Pace) -> jax.Array:
    """The move of a block x to an overrelaxed draw of N(x + precision⁻¹ gradient, precision⁻¹).

    `gradient` is that of the block's log-density at x.
    """
    root = jnp.linalg.cholesky(precision)
    to_mean = solve_triangular(root, gradient, lower=True)
    step = to_mean + relaxed(-to_mean, jax.random.normal(key, gradient.shape), pace)
    return solve_triangular(root, step, lower=True, trans=1)


def relaxed_normal(value: jax.Array, uniform: jax.Array, pace: Pace) -> jax.Array:
    """The next value of a standard normal that has no bound, overrelaxed from its last `value`."""
    return jnp.float32(relaxed(value, quantile(uniform), pace))


def relaxed_excess(
    bound: jax.Array, excess: jax.Array, uniform: jax.Array, relaxation: ArrayLike = 1.0
) -> jax.Array:
    """The next excess over `bound` of a truncated standard normal that is at bound + `excess`.

    The new quantile of the truncated distribution is the mirror image of the old, plus a jitter,
    as in Neal's (1998) ordered overrelaxation. Far in the tail the draw is a plain one.
    """
    near = jnp.minimum(bound, FAR)
    tail = upper_tail(near)
    jitter = jnp.float32(1 - (1 - JITTER) * relaxation)
    mirrored = 1 - upper_tail(near + excess) / tail + jitter * (2 * uniform - 1)
    folded = jnp.minimum(jnp.abs(mirrored), 2 - mirrored)
    value = -quantile(tail * folded.clip(SMALLEST_UNIFORM, LARGEST_UNIFORM))
    return jnp.where(bound < FAR, jnp.maximum(value - near, 0), far_excess(bound, uniform))
