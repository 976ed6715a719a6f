"""Random numbers keyed by label, so that row order, other labels and workers change nothing."""

from collections.abc import Iterable
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray


def label_keys(labels: Iterable[str], seed: int, purpose: str) -> NDArray[np.uint64]:
    """A 64-bit key for each label: the same in every release and on every machine."""
    salt = f"{seed}\0{purpose}\0"
    digests = b"".join(blake2b((salt + label).encode(), digest_size=8).digest() for label in labels)
    return np.frombuffer(digests, dtype="<u8")


def generator(seed: int, purpose: str) -> np.random.Generator:
    """An independent stream for each use of the study's seed."""
    return np.random.default_rng(label_keys([""], seed, purpose))
