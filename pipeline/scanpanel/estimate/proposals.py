"""Where each household's draws are placed: at the prior, or around its own posterior.

A household with many purchases has a narrow posterior that few draws from the prior reach. That
biases a simulated likelihood, above all in the correlations; importance sampling mends it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

# Wider than the posterior, so that the weights stay even in the tails.
INFLATION = 1.5


@dataclass(frozen=True)
class Proposal:
    """A normal for each household, in the space of the standard normals."""

    mean: np.ndarray
    """[households, random, 1]"""

    root: np.ndarray
    """[households, random, random]: the covariance's Cholesky factor."""

    @classmethod
    def prior(cls, households: int, size: int) -> Self:
        return cls(np.zeros((households, size, 1)), np.tile(np.eye(size), (households, 1, 1)))

    def __getitem__(self, households: np.ndarray) -> Self:
        return type(self)(self.mean[households], self.root[households])

    def __setitem__(self, households: np.ndarray, part: Self) -> None:
        self.mean[households], self.root[households] = part.mean, part.root

    def place(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws, and the log of the prior's density over the proposal's at each."""
        placed = self.mean + self.root @ normals
        log_volume = np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return placed, log_volume + (normals**2 - placed**2).sum(axis=1) / 2

    def moved(self, placed: np.ndarray, weights: np.ndarray) -> Self:
        """Towards the weighted draws' moments, as far as their effective number supports."""
        effective = 1 / (weights**2).sum(axis=1)[:, None, None]
        mean = placed @ weights[..., None]
        centred = placed - mean
        seen = (centred * weights[:, None]) @ centred.swapaxes(1, 2)
        trust = effective / (effective + 2 * placed.shape[1])
        covariance = trust * INFLATION * seen + (1 - trust) * self.root @ self.root.swapaxes(1, 2)
        shift = effective / (effective + 1) * (mean - self.mean)
        return type(self)(self.mean + shift, np.linalg.cholesky(covariance))
