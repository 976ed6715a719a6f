"""The logarithm and the functions built on it, in a form that XLA vectorises.

XLA's float64 logarithm calls the C library once for each number. Ours is only a little quicker
alone, but `softplus` on it takes half the time of JAX's (`benchmarks/special_functions.py`). The
barriers keep XLA from computing a result again in every loop that reads it.
"""

import math

import jax
import jax.numpy as jnp

from scanpanel import jax_setup  # noqa: F401

_MANTISSA_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    """The natural logarithm of a positive, finite, normal x, to a few units in the last place."""
    x = jnp.asarray(x, jnp.float64)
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


@jax.custom_jvp
def softplus(x: jax.Array) -> jax.Array:
    """ln(1 + exp(x)), with an absolute error of about 1e-16."""
    return jax.lax.optimization_barrier(jnp.maximum(x, 0.0) + log(1 + jnp.exp(-jnp.abs(x))))


log.defjvps(lambda d_x, _, x: d_x / x)
softplus.defjvps(lambda d_x, _, x: d_x * jax.nn.sigmoid(x))


def log_sigmoid(x: jax.Array) -> jax.Array:
    """ln(1 / (1 + exp(−x))): the log-probability of an event whose log odds are x."""
    return -softplus(-x)


def logaddexp(x: jax.Array, y: jax.Array) -> jax.Array:
    """ln(exp(x) + exp(y)), without overflow."""
    larger = jax.lax.stop_gradient(jnp.maximum(x, y))
    return larger + log(jnp.exp(x - larger) + jnp.exp(y - larger))


def logsumexp(x: jax.Array) -> jax.Array:
    """ln Σ exp(x) over a vector, without overflow."""
    largest = jax.lax.stop_gradient(x.max())
    return jax.lax.optimization_barrier(largest + log(jnp.exp(x - largest).sum()))


def softmax(x: jax.Array) -> jax.Array:
    """exp(x) / Σ exp(x) over a vector. It shares its exponentials with `logsumexp`."""
    exps = jnp.exp(x - jax.lax.stop_gradient(x.max()))
    return exps / exps.sum()
