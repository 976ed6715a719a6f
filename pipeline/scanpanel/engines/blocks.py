"""The tuned engines' shards: households' scored rows, packed in blocks of one length.

All shards have one shape, so there is one compilation, and a household costs what its occasions
cost.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from scanpanel.modelling.data.observations import Observations

BLOCK = 16
# All but the smallest problems get this many shards, to keep a few cores busy.
LEAST_SHARDS = 4
MOST_BLOCKS_UNSPLIT = 64
# From this many numbers in a block, a loop over households is quicker than `reduceat`.
LARGE_BLOCK = 250


@dataclass(frozen=True)
class Blocks:
    """One shard's rows. Each block is of one household. Padding repeats a real row, unscored."""

    households: np.ndarray
    rows: np.ndarray
    """Positions in the data, [blocks, BLOCK]."""

    scored: np.ndarray
    """`Observations.scored` on those rows, and 0 on padding, [blocks, BLOCK]."""

    owner: np.ndarray
    """Each block's household, as a position in `households`, [blocks]. It never falls."""

    most_households: int
    """The number of households in the largest shard."""

    def sum_by_household(self, values: np.ndarray) -> np.ndarray:
        """Sums over each household's blocks, from [blocks, ...] to [households, ...]."""
        firsts = np.searchsorted(self.owner, np.arange(len(self.households)))
        if values[0].size < LARGE_BLOCK:
            return np.add.reduceat(values, firsts, axis=0)
        sums = np.empty((len(firsts), *values.shape[1:]), values.dtype)
        for total, (first, end) in zip(sums, pairwise([*firsts.tolist(), None]), strict=True):
            np.add.reduce(values[first:end], out=total)
        return sums

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values for the shard's households, padded with zeros to the shape of every shard."""
        padded = np.zeros((self.most_households, *values.shape[1:]))
        padded[: len(values)] = values
        return padded


def one_shard(data: Observations) -> Blocks:
    """All the households in one shard."""
    return _dealt(data, count=1, multiple_of=1)[0]


def make_shards(data: Observations, most_blocks: int, multiple_of: int = 1) -> list[Blocks]:
    """Shards of about `most_blocks` blocks, or of the longest household if that is more."""
    sizes = _rows_and_blocks(data)[1]
    count = -(-sizes.sum() // most_blocks)
    if sizes.sum() > MOST_BLOCKS_UNSPLIT:
        count = max(count, LEAST_SHARDS)
    if count > 1:
        count += count % 2  # Two cores then finish together.
    return _dealt(data, max(1, min(count, sizes.sum() // sizes.max())), multiple_of)


def _rows_and_blocks(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each household's number of scored rows, and of blocks."""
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
        blocks = sizes[households]
        owner = np.repeat(np.arange(len(blocks)), blocks)
        owner = np.pad(owner, (0, size - len(owner)), mode="edge")
        earlier_blocks = np.arange(size) - (np.cumsum(blocks) - blocks)[owner]
        steps = earlier_blocks[:, None] * BLOCK + np.arange(BLOCK)
        length = lengths[households][owner, None]
        # A household with no scored row borrows its padding from another.
        grid = np.append(rows, 0)[firsts[households][owner, None] + np.minimum(steps, length - 1)]
        scored = data.scored[grid] * (steps < length)
        shards.append(Blocks(households, grid, scored, owner, -(-len(sizes) // count)))
    return shards
