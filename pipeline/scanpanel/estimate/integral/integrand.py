"""What is integrated, and with which draws: a model's kernel on a sample, and its normals."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import cast

import numpy as np

from scanpanel.engines.choose import kernel_for
from scanpanel.engines.kernel import ScoreKernel
from scanpanel.estimate.integral.contributions import (
    Contributions,
    ScoredEntries,
    evaluate_class,
    mean_over_draws,
    sum_over_classes,
)
from scanpanel.estimate.integral.draws import household_normals
from scanpanel.estimate.integral.proposals import Proposal, WeightedDraws
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model
from scanpanel.modelling.population import Population

# The sets of draws are independent. Adaptation takes the sets −1, −2, ...
SEARCH_DRAWS, FRESH_DRAWS = 0, 1

# In households × random × draws. Larger sets are made again on each use, to bound the memory.
MOST_DRAWS_KEPT = 30_000_000
MOST_NORMALS_KEPT = 2_000_000


class ShardDraws:
    """The draws of one shard's households.

    It remembers the normals, which saves a mixed logit's fit about a tenth of its time, and the
    search's last placed draws. Those save a few percent more, and most where normals are too many
    to keep.
    """

    def __init__(
        self,
        make_normals: Callable[[int, tuple[int, int]], np.ndarray],
        shape: tuple[int, int],
        size: int,
    ) -> None:
        """`make_normals` takes a draw set and a `shape`; `size` counts all the shards' numbers."""
        normals = cache(make_normals) if size <= MOST_NORMALS_KEPT else make_normals

        def for_search(proposal: Proposal) -> WeightedDraws:
            return proposal.place(normals(SEARCH_DRAWS, shape))

        self._normals, self._shape = normals, shape
        self._for_search = lru_cache(1)(for_search) if size <= MOST_DRAWS_KEPT else for_search

    def normals(self, draw_set: int, draws: int | None = None) -> np.ndarray:
        """A set of standard normals, [households, random, draws]. Every adaptation reuses some."""
        random, usual = self._shape
        return self._normals(draw_set, (random, draws or usual))

    def placed(self, proposal: Proposal, draw_set: int) -> WeightedDraws:
        """A set of draws from the shard's `proposal`. Every step of a search reuses the first."""
        if draw_set == SEARCH_DRAWS:
            return self._for_search(proposal)
        return proposal.place(self.normals(draw_set))


class Integrand:
    """A model's kernel on a sample, with each household's draws.

    It never changes once made, and serves any population with the model's random coefficients
    and any number of classes.
    """

    def __init__(self, model: Model, data: Observations, seed: int, draws: int = 0) -> None:
        """The model's entry gives the number of `draws`, unless another is given here."""
        self.model, self.data, self.seed = model, data, seed
        self.random = model.heterogeneity.positions
        self.draws = (draws or model.spec.draws) if self.random else 1
        self.kernel = kernel_for(model, data, self.random, self.draws)
        self.shard_draws = [self._draws_of(households) for households in self.kernel.shards]
        # A step of the Hessian moves one class, so the others' results are those of the last step.
        # With three classes, this memo saves a sixth of a fit's time.
        remember = lru_cache(model.heterogeneity.classes + 1)
        self._evaluate_class = [
            remember(partial(evaluate_class, self.score_kernel, shard))
            for shard in range(len(self.kernel.shards))
        ]

    @property
    def score_kernel(self) -> ScoreKernel:
        """The kernel, where the model is fitted by maximum likelihood and so has scores."""
        return cast(ScoreKernel, self.kernel)

    def prior(self) -> Proposal:
        """The proposal that places every household's draws at the prior."""
        return Proposal.prior(len(self.data.households), len(self.random))

    def contributions(
        self,
        shard: int,
        proposal: Proposal,
        population: Population,
        entries: ScoredEntries,
        draw_set: int,
    ) -> Contributions:
        """A shard's log-likelihoods and scores. Any set but the search's gives posterior draws."""
        # A trial step may overflow; the optimiser sees the non-finite value and steps back.
        with np.errstate(all="ignore"):
            if not self.random:
                classes = [self._evaluate_class[shard](tuple(theta)) for theta in population.means]
                return sum_over_classes(classes, population.shares)
            draws = self.shard_draws[shard].placed(proposal, draw_set)
            return mean_over_draws(
                self.score_kernel,
                shard,
                population,
                draws,
                entries,
                self.model.censoring,
                with_posterior_draws=draw_set != SEARCH_DRAWS,
            )

    def _draws_of(self, households: np.ndarray) -> ShardDraws:
        labels = [self.data.households[h] for h in households]
        normals = partial(household_normals, labels, self.seed, kind=self.model.spec.draw_type)
        size = len(self.data.households) * len(self.random) * self.draws
        return ShardDraws(normals, (len(self.random), self.draws), size)
