"""Households of similar length side by side, cut into chunks of one shape.

One shape means one compilation, and nobody is padded to the longest household.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scanpanel.modelling.data.observations import Observations

CHUNK_OCCASIONS = 16
CELLS_PER_STEP = 2048
MOST_HOUSEHOLDS = 64


@dataclass(frozen=True)
class Batch:
    households: np.ndarray
    rows: np.ndarray
    """[occasions, width]: the row at each step. Padding repeats a real row."""

    real: np.ndarray
    """[occasions, width]: false on padding."""

    def chunks(self) -> Iterator[slice]:
        return (slice(t, t + CHUNK_OCCASIONS) for t in range(0, len(self.rows), CHUNK_OCCASIONS))

    def widened(self, by_household: np.ndarray) -> np.ndarray:
        """Values for the batch's households, padded to its width."""
        return by_household[np.minimum(np.arange(self.rows.shape[1]), len(self.households) - 1)]


def make_batches(data: Observations, draws: int) -> list[Batch]:
    lengths = np.diff(data.offsets)
    order = np.argsort(-lengths, kind="stable")
    width = max(1, min(MOST_HOUSEHOLDS, CELLS_PER_STEP // draws, len(order)))
    batches = []
    for first in range(0, len(order), width):
        households = order[first : first + width]
        lanes = households[np.minimum(np.arange(width), len(households) - 1)]
        steps = np.arange(-(-lengths[households[0]] // CHUNK_OCCASIONS) * CHUNK_OCCASIONS)[:, None]
        real = (steps < lengths[lanes]) & (np.arange(width) < len(households))
        rows = data.offsets[lanes] + np.minimum(steps, lengths[lanes] - 1)
        batches.append(Batch(households, rows, real))
    return batches
