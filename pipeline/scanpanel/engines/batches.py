"""The reference engine's shards: households of similar length side by side, in chunks of rows.

Every chunk has one shape, so there is one compilation, and nobody is padded to the longest
household.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scanpanel.modelling.data.observations import Observations

CHUNK_OCCASIONS = 16
CELLS_PER_STEP = 2048
MOST_HOUSEHOLDS = 256
LEAST_BATCHES = 4


@dataclass(frozen=True)
class Batch:
    households: np.ndarray
    rows: np.ndarray
    """The row of each household at each step, [occasions, width]. Padding repeats a real row."""

    is_real: np.ndarray
    """False on padding, [occasions, width]."""

    def chunks(self) -> Iterator[slice]:
        return (slice(t, t + CHUNK_OCCASIONS) for t in range(0, len(self.rows), CHUNK_OCCASIONS))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values for the batch's households, with the last repeated up to the batch's width."""
        return values[np.minimum(np.arange(self.rows.shape[1]), len(self.households) - 1)]


def make_batches(data: Observations, draws: int) -> list[Batch]:
    """Batches of one width, in which a step of every household and draw fits in the cache."""
    lengths = np.diff(data.offsets)
    order = np.argsort(-lengths, kind="stable")
    width = max(1, min(MOST_HOUSEHOLDS, CELLS_PER_STEP // draws, -(-len(order) // LEAST_BATCHES)))
    batches = []
    for first in range(0, len(order), width):
        households = order[first : first + width]
        padded = households[np.minimum(np.arange(width), len(households) - 1)]
        steps = np.arange(-(-lengths[households[0]] // CHUNK_OCCASIONS) * CHUNK_OCCASIONS)[:, None]
        is_real = (steps < lengths[padded]) & (np.arange(width) < len(households))
        rows = data.offsets[padded] + np.minimum(steps, lengths[padded] - 1)
        batches.append(Batch(households, rows, is_real))
    return batches
