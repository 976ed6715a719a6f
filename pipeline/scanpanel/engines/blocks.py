"""Households' scored rows in blocks of one length, and the blocks in shards of one shape.

One shape means one compilation, and a household costs what its occasions cost.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from scanpanel.modelling.data.observations import Observations

BLOCK = 16
# Small problems still get this many shards, to keep a few cores busy.
LEAST_SHARDS = 4
# From this many numbers in a block, a loop over households is quicker than `reduceat`.
LARGE_BLOCK = 250


@dataclass(frozen=True)
class Blocks:
    """One shard. Padding repeats a real row, with a weight of 0."""

    households: np.ndarray
    rows: np.ndarray
    """[blocks, BLOCK]"""

    scored: np.ndarray
    """[blocks, BLOCK]"""

    owner: np.ndarray
    """[blocks]: positions in `households`, rising."""

    most_households: int
    """In any shard."""

    def by_household(self, by_block: np.ndarray) -> np.ndarray:
        firsts = np.searchsorted(self.owner, np.arange(len(self.households)))
        if by_block[0].size < LARGE_BLOCK:
            return np.add.reduceat(by_block, firsts, axis=0)
        sums = np.empty((len(firsts), *by_block.shape[1:]), by_block.dtype)
        for own, (first, end) in zip(sums, pairwise([*firsts.tolist(), None]), strict=True):
            np.add.reduce(by_block[first:end], out=own)
        return sums

    def padded(self, by_household: np.ndarray) -> np.ndarray:
        """Values for the shard's households, in the shape that every shard has."""
        padded = np.zeros((self.most_households, *by_household.shape[1:]))
        padded[: len(by_household)] = by_household
        return padded


def one_shard(data: Observations) -> Blocks:
    return _dealt(data, count=1, multiple_of=1)[0]


def make_shards(data: Observations, most_blocks: int, multiple_of: int = 1) -> list[Blocks]:
    """Shards of about `most_blocks` blocks, or of the longest household if that is more."""
    sizes = _rows_and_blocks(data)[1]
    count = max(-(-sizes.sum() // most_blocks), LEAST_SHARDS if sizes.sum() > 64 else 1)
    even = count + count % 2 * (count > 1)
    return _dealt(data, max(1, min(even, sizes.sum() // sizes.max())), multiple_of)


def _rows_and_blocks(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """How many of each a household has."""
    lengths = np.bincount(data.household_of_row[data.scored != 0], minlength=len(data.households))
    return lengths, np.maximum(-(-lengths // BLOCK), 1)


def _dealt(data: Observations, count: int, multiple_of: int) -> list[Blocks]:
    lengths, sizes = _rows_and_blocks(data)
    rows, firsts = np.flatnonzero(data.scored), np.cumsum(lengths) - lengths
    # Dealing out the households longest first, to and fro, evens the shards.
    turn = np.arange(len(sizes)) % (2 * count)
    shard_of = np.empty(len(sizes), int)
    shard_of[np.argsort(-sizes, kind="stable")] = np.minimum(turn, 2 * count - 1 - turn)
    size = -(-int(np.bincount(shard_of, sizes).max()) // multiple_of) * multiple_of
    shards = []
    for households in (np.flatnonzero(shard_of == shard) for shard in range(count)):
        own = sizes[households]
        owner = np.repeat(np.arange(len(own)), own)
        owner = np.pad(owner, (0, size - len(owner)), mode="edge")
        steps = (np.arange(size) - (np.cumsum(own) - own)[owner])[:, None] * BLOCK + np.arange(
            BLOCK
        )
        length = lengths[households][owner, None]
        # A household with no scored row borrows its padding from another.
        grid = np.append(rows, 0)[firsts[households][owner, None] + np.minimum(steps, length - 1)]
        scored = data.scored[grid] * (steps < length)
        shards.append(Blocks(households, grid, scored, owner, -(-len(sizes) // count)))
    return shards
