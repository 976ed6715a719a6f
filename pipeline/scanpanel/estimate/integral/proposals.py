"""Where each household's draws are placed: at the prior, or around its own posterior.

A household with many purchases has a narrow posterior that few draws from the prior reach. That
biases a simulated likelihood, above all in the correlations; importance sampling mends it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scanpanel.engines.kernel import Kernel, draw_weights
from scanpanel.modelling.population import Population

# Wider than the posterior, so that the weights stay even in the tails.
INFLATION = 1.5
# Of a posterior's precision, and of a step, with the prior's as 1.
FLATTEST = 0.7
LONGEST_STEP = 2.5
POSTERIOR_DRAWS = 64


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


def newton_turns(
    proposal: Proposal,
    kernel: Kernel,
    shard: int,
    population: Population,
    normals: np.ndarray,
    turns: int,
) -> Proposal:
    """Fit each normal to the log-likelihood's slopes at its own draws, and widen it a little.

    Regressing the slopes on the draws gives a mean slope and curvature (Opper and Archambeau
    2009). Unlike weighted moments, that needs no draw to land in a narrow posterior, so it works
    in many dimensions.
    """
    size = normals.shape[1]
    widening = np.sqrt(min(INFLATION, 1 + 2 / size))
    normals = normals - normals.mean(axis=-1, keepdims=True)
    regression = np.linalg.pinv(normals)
    best = trial = Proposal(proposal.mean.copy(), proposal.root / widening)
    best_fit = np.full(len(best.mean), -np.inf)
    for _ in range(turns + 1):
        placed, log_weights = trial.place(normals)
        with np.errstate(all="ignore"):
            values, slopes = kernel.gradients(
                shard, population.means[0], population.deviations(placed)
            )
            slopes = np.nan_to_num(population.slopes_in_z(placed, slopes), posinf=0, neginf=0)
        # The evidence lower bound: where a posterior is far from normal, a step may lower it.
        fit = (values + log_weights).mean(axis=1)
        is_better = fit > best_fit
        best[is_better], best_fit[is_better] = trial[is_better], fit[is_better]
        halfway = Proposal((best.mean + trial.mean) / 2, (best.root + trial.root) / 2)
        trial = _newton_step(trial, slopes, regression)
        trial[~is_better] = halfway[~is_better]
    return Proposal(best.mean, best.root * widening)


def _newton_step(proposal: Proposal, slopes: np.ndarray, regression: np.ndarray) -> Proposal:
    curvature = -slopes @ regression @ np.linalg.inv(proposal.root)
    values, vectors = np.linalg.eigh((curvature + curvature.swapaxes(1, 2)) / 2)
    covariance = vectors / (1 + values).clip(min=FLATTEST)[:, None] @ vectors.swapaxes(1, 2)
    step = covariance @ (slopes.mean(axis=-1, keepdims=True) - proposal.mean)
    step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / LONGEST_STEP, 1)
    return Proposal(proposal.mean + step, np.linalg.cholesky(covariance))


def resampled(normals: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Evenly weighted draws from weighted ones, by systematic resampling."""
    below = draw_weights(log_weights)[1].cumsum(axis=1)
    marks = (np.arange(POSTERIOR_DRAWS) * 27 % POSTERIOR_DRAWS + 0.5) / POSTERIOR_DRAWS  # Shuffled.
    picks = (below[:, None, :-1] < marks[:, None]).sum(axis=-1)
    return np.take_along_axis(normals, picks[:, None], axis=-1).astype(np.float32)
