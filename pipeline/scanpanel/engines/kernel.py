"""The inner loop of a fit: households' log-likelihoods and scores, a shard at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class ShardResult(NamedTuple):
    """With w_r each draw's share of its household's likelihood, and l_r its log-likelihood."""

    log_likelihoods: np.ndarray
    """l_r: [households, draws]"""

    scores: np.ndarray
    """Σ w_r ∂l_r/∂theta: [households, coefficients]"""

    deviation_scores: np.ndarray
    """w_r ∂l_r/∂deviation: [households, random, draws]"""


class Simulator(ABC):
    """Each household's log-likelihood: the sum over its rows, times `Observations.scored`.

    Shards run side by side on threads. They are few enough to keep overhead low, small enough
    to bound memory, and the same whatever the number of CPUs. Methods work at `theta` plus
    `deviations` [households, random, draws] in the random positions; without random
    coefficients that is [households, 0, 1].
    """

    shards: Sequence[np.ndarray]
    """The households of each shard."""

    repays_threads = True
    """False where handing Python's lock to and fro would cost more than a second core gains."""

    @abstractmethod
    def log_likelihoods(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, draw_set: int
    ) -> np.ndarray:
        """[households, draws]. Where they are simulated, each `draw_set` has its own noise."""

    @abstractmethod
    def slopes(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's log-likelihood, and its slopes in the deviations."""

    def draws_for_slopes(self, random: int, draws: int) -> int:
        return 2 * random + 8

    def in_order(self, by_shard: Sequence[np.ndarray]) -> np.ndarray:
        """The shards' values for their households, as one array in the order of the data."""
        return np.concatenate(by_shard)[np.argsort(np.concatenate(self.shards))]


class Kernel(Simulator):
    """Adds the scores that an optimiser needs."""

    def log_likelihoods(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, draw_set: int = 0
    ) -> np.ndarray:
        return self.evaluate(shard, theta, deviations, 0 * deviations.sum(axis=1)).log_likelihoods

    def slopes(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values = self.log_likelihoods(shard, theta, deviations)
        evenly = self.evaluate(shard, theta, deviations, -values)
        return values, evenly.deviation_scores * values.shape[1]

    def draws_for_slopes(self, random: int, draws: int) -> int:
        """Another number would mean another compilation."""
        return draws

    @abstractmethod
    def evaluate(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, log_weights: np.ndarray
    ) -> ShardResult:
        """`log_weights` [households, draws] are added to the log-likelihoods."""


def draw_weights(log_likelihoods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis: the log of the summed likelihood, and each entry's share of it."""
    best = log_likelihoods.max(axis=-1, keepdims=True)
    weights = np.exp(log_likelihoods - best)
    total = weights.sum(axis=-1, keepdims=True)
    return (best + np.log(total))[..., 0], weights / total


def weighted_result(
    log_likelihoods: np.ndarray, scores_by_draw: np.ndarray, random: Sequence[int]
) -> ShardResult:
    """The result from each draw's own scores, [households, coefficients, draws]."""
    weights = draw_weights(log_likelihoods)[1][:, None, :]
    # A draw with no likelihood at all may have no finite score either.
    weighted = np.where(weights > 0, scores_by_draw, 0.0) * weights
    return ShardResult(log_likelihoods, weighted.sum(axis=-1), weighted[:, list(random)])
