"""Truncated normals in float32, which vectorises, and the uniforms that they are made from."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jax.typing import ArrayLike

from scanpanel.engines.probit.updates import relaxed
from scanpanel.engines.sampler import Pace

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


def _polynomial(x: jax.Array, *coefficients: float) -> jax.Array:
    return reduce(
        lambda total, c: total * x + c, coefficients[2:], coefficients[0] * x + coefficients[1]
    )


def quantile(p: jax.Array) -> jax.Array:
    """Wichura's (1988) PPND7, good to seven digits. JAX's `ndtri` takes twice as long."""
    centred = p - 0.5
    r, s = 0.180625 - centred**2, jnp.sqrt(-jnp.log(jnp.minimum(p, 1 - p)))
    central = (
        centred * _polynomial(r, 59.10937472, 159.29113202, 50.434271938, 3.3871327179),
        _polynomial(r, 67.1875636, 78.757757664, 17.895169469, 1.0),
    )
    near = (
        _polynomial(s - 1.6, 0.17023821103, 1.3067284816, 2.75681539, 1.4234372777),
        _polynomial(s - 1.6, 0.12021132975, 0.7370016425, 1.0),
    )
    far = (
        _polynomial(s - 5, 0.017337203997, 0.42868294337, 3.081226386, 6.657905115),
        _polynomial(s - 5, 0.012258202635, 0.24197894225, 1.0),
    )
    above, below = (jnp.where(s <= 5, *pair) for pair in zip(near, far, strict=True))
    above = jnp.where(r >= 0, central[0], jnp.copysign(above, centred))
    return above / jnp.where(r >= 0, central[1], below)


def _far_excess(bound: jax.Array, uniform: jax.Array) -> jax.Array:
    """From Mills's ratio; the relative error is of the order of bound⁻⁴."""
    squares = -2 * jnp.log(uniform) / (1 + bound**-2)
    return squares / (bound + jnp.sqrt(bound**2 + squares))


def draw_above(bound: jax.Array, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A standard normal above `bound`, and the log-probability of being there."""
    near, far = jnp.minimum(bound, FAR), jnp.maximum(bound, FAR)
    tail = upper_tail(near)
    value = jnp.where(bound < FAR, -quantile(tail * uniform), far + _far_excess(far, uniform))
    mills = (FAR + 1 / FAR) / (far + 1 / far)
    return value, jnp.log(tail * mills) - (far - FAR) * (far + FAR) / 2


def relaxed_normal(value: jax.Array, uniform: jax.Array, pace: Pace) -> jax.Array:
    """The next value of a standard normal that has no bound, overrelaxed from its last `value`."""
    return jnp.float32(relaxed(value, quantile(uniform), pace))


def relaxed_excess(
    bound: jax.Array, excess: jax.Array, uniform: jax.Array, boldness: ArrayLike = 1.0
) -> jax.Array:
    """A standard normal above `bound` stands at bound + excess. Its next excess.

    The new quantile mirrors the old, as in Neal's (1998) ordered overrelaxation, so that the
    latents carry the parameters onward instead of holding them to a random walk.
    """
    near = jnp.minimum(bound, FAR)
    tail = upper_tail(near)
    jitter = jnp.float32(1 - (1 - JITTER) * boldness)
    mirrored = 1 - upper_tail(near + excess) / tail + jitter * (2 * uniform - 1)
    folded = jnp.minimum(jnp.abs(mirrored), 2 - mirrored)
    value = -quantile(tail * folded.clip(SMALLEST_UNIFORM, 1 - 4 * SMALLEST_UNIFORM))
    return jnp.where(bound < FAR, jnp.maximum(value - near, 0), _far_excess(bound, uniform))
