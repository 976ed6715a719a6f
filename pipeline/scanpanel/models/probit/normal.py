"""Truncated normals in float32, which vectorises, and the uniforms that they are made from."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri

# Beyond this many standard deviations, float32 can't hold the tail's probability times a uniform.
FAR = 11.0
SMALLEST_UNIFORM = 2.0**-25
# How far from its mirror image a latent's new quantile may fall; at 1 it is independent of the old.
JITTER = 0.15


def mix(bits: jax.Array) -> jax.Array:
    """The finaliser of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def uniforms(counters: jax.Array, seeds: jax.Array) -> jax.Array:
    """A keyed hash of uint32 counters. JAX's own generator would cost more than their use."""
    bits = mix(mix(counters * np.uint32(0x9E3779B1) + seeds[0]) ^ seeds[1])
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def upper_tail(x: jax.Array) -> jax.Array:
    return 0.5 * erfc(x * math.sqrt(0.5))


def _far_excess(bound: jax.Array, uniform: jax.Array) -> jax.Array:
    """From Mills's ratio; the relative error is of the order of bound⁻⁴."""
    squares = -2 * jnp.log(uniform) / (1 + bound**-2)
    return squares / (bound + jnp.sqrt(bound**2 + squares))


def draw_above(bound: jax.Array, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A standard normal above `bound`, and the log-probability of being there."""
    near, far = jnp.minimum(bound, FAR), jnp.maximum(bound, FAR)
    tail = upper_tail(near)
    value = jnp.where(bound < FAR, -ndtri(tail * uniform), far + _far_excess(far, uniform))
    mills = (FAR + 1 / FAR) / (far + 1 / far)
    return value, jnp.log(tail * mills) - (far - FAR) * (far + FAR) / 2


def relaxed_excess(bound: jax.Array, excess: jax.Array, uniform: jax.Array) -> jax.Array:
    """A standard normal above `bound` stands at bound + excess. Its next excess.

    The new quantile mirrors the old, as in Neal's (1998) ordered overrelaxation, so that the
    latents carry the parameters onward instead of holding them to a random walk.
    """
    near = jnp.minimum(bound, FAR)
    tail = upper_tail(near)
    mirrored = 1 - upper_tail(near + excess) / tail + JITTER * (2 * uniform - 1)
    folded = jnp.minimum(jnp.abs(mirrored), 2 - mirrored)
    value = -ndtri(tail * folded.clip(SMALLEST_UNIFORM, 1 - 4 * SMALLEST_UNIFORM))
    return jnp.where(bound < FAR, jnp.maximum(value - near, 0), _far_excess(bound, uniform))
