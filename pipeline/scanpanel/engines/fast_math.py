"""A float64 logarithm that vectorises. XLA's calls the C library once for each number."""

import math

import jax
import jax.numpy as jnp

from scanpanel import jax_setup  # noqa: F401

_MANTISSA_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000


def log(x: jax.Array) -> jax.Array:
    """For positive, finite, normal x, to a few units in the last place. Not differentiable."""
    bits = jax.lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + jnp.uint64((1023 << 52) - _MANTISSA_OF_ROOT_HALF)) >> 52
    # x = mantissa × 2^exponent, with the mantissa between √½ and √2.
    mantissa = jax.lax.bitcast_convert_type(bits - ((biased - 1023) << 52), jnp.float64)
    exponent = jax.lax.bitcast_convert_type(biased | _TWO_TO_52, jnp.float64) - (2.0**52 + 1023)
    s = (mantissa - 1) / (mantissa + 1)
    series: jax.Array | float = 0.0
    for power in range(19, 0, -2):  # log(mantissa) = 2·atanh(s)
        series = series * (s * s) + 2 / power
    return s * series + exponent * math.log(2)


def softplus(x: jax.Array) -> jax.Array:
    """log(1 + eˣ), with an absolute error of about 1e-16."""
    return jnp.maximum(x, 0.0) + log(1 + jnp.exp(-jnp.abs(x)))
