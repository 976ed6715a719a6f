"""Households' likelihoods and posteriors at given parameters, with heterogeneity integrated out."""

from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.engines.choose import kernel_for
from scanpanel.engines.kernel import draw_weights
from scanpanel.estimate.integral.draws import household_normals
from scanpanel.estimate.integral.proposals import Proposal, newton_turns, resampled
from scanpanel.estimate.result import household_table
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model
from scanpanel.modelling.population import Population
from scanpanel.threads import in_threads

NEWTON_TURNS = 5


class Score(NamedTuple):
    by_household: np.ndarray
    log_likelihood: float
    error: float
    """Of the simulation, from two independent sets of draws."""

    posterior: pl.DataFrame
    """As `Fit.posterior`."""


class Marginal:
    """Random coefficients are integrated by importance sampling around each posterior."""

    def __init__(self, model: Model, data: Observations, seed: int, population: Population) -> None:
        self.data, self.seed, self.population, self.spec = data, seed, population, model.spec
        self.size = len(population.random)
        self.draws = model.spec.draws if self.size else 1
        self.kernel = kernel_for(model, data, population.random, self.draws)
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
        normals = self._normals(shard, -1, self.kernel.draws_for_gradients(self.size, self.draws))
        self.proposal[own] = newton_turns(
            self.proposal[own], self.kernel, shard, self.population, normals, NEWTON_TURNS
        )

    def _weighted(self, shard: int, draw_set: int) -> tuple[np.ndarray, np.ndarray]:
        """A shard's draws, and the log of each draw's or class's part in a likelihood."""
        population, own = self.population, self.kernel.shards[shard]
        normals, log_weights = self.proposal[own].place(self._normals(shard, draw_set, self.draws))
        deviations = population.deviations(normals)
        parts = [
            self.kernel.log_likelihoods(shard, theta, deviations, draw_set + 3 * self.seed)
            + log_weights
            + np.log(share / self.draws)
            for theta, share in zip(population.means, population.shares, strict=True)
        ]
        return normals, np.hstack(parts)

    def score(self) -> Score:
        def of_shard(shard: int) -> tuple[np.ndarray, np.ndarray]:
            first = self._weighted(shard, 1)
            is_exact = not self.size and self.kernel.is_exact
            normals, parts = zip(
                first, first if is_exact else self._weighted(shard, 2), strict=True
            )
            totals = np.column_stack([draw_weights(own)[0] for own in parts])
            return totals, resampled(np.dstack(normals), np.hstack(parts)) if self.size else totals

        results = in_threads(of_shard, range(len(self.kernel.shards)))
        totals, posterior = map(self.kernel.in_order, zip(*results, strict=True))
        both, weights = np.logaddexp(*totals.T) - np.log(2), self.data.household_weights
        error = np.linalg.norm(np.subtract(*totals.T) * weights) / 2
        table = household_table(self.data.households, posterior) if self.size else pl.DataFrame()
        return Score(both * weights, float(both @ weights), float(error), table)
