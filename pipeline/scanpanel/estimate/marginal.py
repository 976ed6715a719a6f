"""Households' likelihoods and posteriors at given parameters, with heterogeneity integrated out."""

from typing import NamedTuple

import numpy as np

from scanpanel.estimate.draws import household_normals
from scanpanel.estimate.proposals import Proposal, newton_turns
from scanpanel.models.interface import Model
from scanpanel.models.kernel import draw_weights
from scanpanel.models.observations import Observations
from scanpanel.models.population import Population
from scanpanel.models.runtime import in_threads

NEWTON_TURNS = 5
DRAW_SETS = (1, 2)


class Score(NamedTuple):
    by_household: np.ndarray
    log_likelihood: float
    error: float
    """Of the simulation, from two independent sets of draws."""


class Marginal:
    """Random coefficients are integrated by importance sampling around each posterior."""

    def __init__(self, model: Model, data: Observations, seed: int, population: Population) -> None:
        self.data, self.seed, self.population, self.spec = data, seed, population, model.spec
        self.size = len(population.random)
        self.draws = model.spec.draws if self.size else 1
        self.kernel = model.simulator(data, population.random, self.draws)
        self.proposal = Proposal.prior(len(data.households), self.size)
        if self.size:
            in_threads(self._adapt, range(len(self.kernel.shards)))

    def _normals(self, shard: int, draw_set: int, draws: int) -> np.ndarray:
        labels = [self.data.households[h] for h in self.kernel.shards[shard]]
        return household_normals(
            labels, self.seed, draw_set, (self.size, draws), self.spec.draw_type
        )

    def _adapt(self, shard: int) -> None:
        own = self.kernel.shards[shard]
        normals = self._normals(shard, -1, self.kernel.draws_for_slopes(self.size, self.draws))
        self.proposal[own] = newton_turns(
            self.proposal[own], self.kernel, shard, self.population, normals, NEWTON_TURNS
        )

    def weighted(self, shard: int, draw_set: int) -> tuple[np.ndarray, np.ndarray]:
        """A shard's coefficients [households, draws or classes, coefficients], and the log of
        each one's part in its household's likelihood."""
        population, own = self.population, self.kernel.shards[shard]
        normals, log_weights = self.proposal[own].place(self._normals(shard, draw_set, self.draws))
        deviations = population.deviations(normals)
        parts = [
            self.kernel.log_likelihoods(shard, theta, deviations, draw_set + 3 * self.seed)
            + log_weights
            + np.log(share / self.draws)
            for theta, share in zip(population.means, population.shares, strict=True)
        ]
        vectors = [population.coefficients(normals, s) for s in range(len(parts))]
        return np.hstack(vectors), np.hstack(parts)

    def score(self) -> Score:
        def of_shard(shard: int) -> np.ndarray:
            return np.array([draw_weights(self.weighted(shard, s)[1])[0] for s in DRAW_SETS])

        first, second = self.in_order(in_threads(of_shard, range(len(self.kernel.shards))), axis=1)
        both, weights = np.logaddexp(first, second) - np.log(2), self.data.household_weights
        error = np.sqrt((((first - second) * weights) ** 2).sum()) / 2
        return Score(both * weights, float(both @ weights), float(error))

    def in_order(self, by_shard: list[np.ndarray], axis: int = 0) -> np.ndarray:
        order = np.argsort(np.concatenate(self.kernel.shards))
        return np.concatenate(by_shard, axis).take(order, axis)
