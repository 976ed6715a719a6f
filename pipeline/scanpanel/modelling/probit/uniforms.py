"""Uniform random numbers as a hash of counters."""

from __future__ import annotations

import numpy as np

from scanpanel.lazy_jax import jax, jnp

SMALLEST_UNIFORM = 2.0**-25
LARGEST_UNIFORM = 1 - 4 * SMALLEST_UNIFORM


def mix(bits: jax.Array) -> jax.Array:
    """Scramble each uint32 by the finaliser of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def uniforms(counters: jax.Array, seeds: jax.Array) -> jax.Array:
    """A float32 uniform for each of the uint32 `counters`, never 0 or 1. `seeds` is two uint32s.

    It is several times as quick as `jax.random.uniform`, whose numbers would cost more than the
    truncated normals made from them (`benchmarks/special_functions.py`).
    """
    bits = mix(mix(counters * np.uint32(0x9E3779B1) + seeds[0]) ^ seeds[1])
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23
