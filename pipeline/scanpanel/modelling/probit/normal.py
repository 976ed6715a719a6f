"""The standard normal's tail, quantile and truncation, in a form that vectorises in float32."""

from __future__ import annotations

import math
from functools import reduce

from scanpanel.lazy_jax import jax, jnp

# Beyond this many standard deviations, float32 can't hold the tail's probability times a uniform.
FAR = 11.0


def upper_tail(x: jax.Array) -> jax.Array:
    """The probability that a standard normal is above x, 1 − Φ(x)."""
    return 0.5 * jax.lax.erfc(x * math.sqrt(0.5))


def _polynomial(x: jax.Array, *coefficients: float) -> jax.Array:
    """The polynomial with these coefficients, the highest power's first, by Horner's rule."""
    return reduce(
        lambda total, c: total * x + c, coefficients[2:], coefficients[0] * x + coefficients[1]
    )


def quantile(p: jax.Array) -> jax.Array:
    """The normal quantile Φ⁻¹(p) to seven digits, by Wichura's (1988) algorithm PPND7.

    `jax.scipy.special.ndtri` takes about twice as long (`benchmarks/special_functions.py`).
    """
    centred = p - 0.5
    r, s = 0.180625 - centred**2, jnp.sqrt(-jnp.log(jnp.minimum(p, 1 - p)))
    # Each of the three ranges of p has a ratio of two polynomials.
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
    numerator, denominator = (jnp.where(s <= 5, *pair) for pair in zip(near, far, strict=True))
    numerator = jnp.where(r >= 0, central[0], jnp.copysign(numerator, centred))
    return numerator / jnp.where(r >= 0, central[1], denominator)


def far_excess(bound: jax.Array, uniform: jax.Array) -> jax.Array:
    """By how much a standard normal exceeds a `bound` of `FAR` or more, given that it does.

    The draw inverts Mills's approximation of the tail, whose relative error is about bound⁻⁴.
    """
    squares = -2 * jnp.log(uniform) / (1 + bound**-2)
    return squares / (bound + jnp.sqrt(bound**2 + squares))


def draw_above(bound: jax.Array, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A draw of a standard normal above `bound`, and the log-probability of being there."""
    near, far = jnp.minimum(bound, FAR), jnp.maximum(bound, FAR)
    tail = upper_tail(near)
    value = jnp.where(bound < FAR, -quantile(tail * uniform), far + far_excess(far, uniform))
    mills = (FAR + 1 / FAR) / (far + 1 / far)
    return value, jnp.log(tail * mills) - (far - FAR) * (far + FAR) / 2
