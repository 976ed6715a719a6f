"""Random numbers keyed by label, so that row order, other labels and workers change nothing."""

from collections.abc import Iterable
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray


def label_keys(labels: Iterable[str], seed: int, purpose: str) -> NDArray[np.uint64]:
    """Return a 64-bit key for each label, the same in every release and on every machine."""
    salt = f"{seed}\0{purpose}\0"
    digests = b"".join(blake2b((salt + label).encode(), digest_size=8).digest() for label in labels)
    return np.frombuffer(digests, dtype="<u8")


def generator(seed: int, purpose: str) -> np.random.Generator:
    """Return a random generator that is independent of those for the seed's other purposes."""
    return np.random.default_rng(label_keys([""], seed, purpose))


def split_mix(key: Any, places: Any) -> Any:
    """Return the outputs of the SplitMix64 generator with the seed `key` at `places`, counted from
    0.

    Both are uint64 arrays, of NumPy or JAX, and broadcast against each other.
    """
    u64 = np.uint64
    bits = key + (places + u64(1)) * u64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
    return bits ^ (bits >> u64(31))
