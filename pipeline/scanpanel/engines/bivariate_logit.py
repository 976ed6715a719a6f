"""The tuned kernel of the logit of several categories.

Occasions share no state, so indices and scores are matrix products, around one compiled function
from a row's indices to its log-probability.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from scanpanel.engines.blocks import BLOCK, make_shards
from scanpanel.engines.kernel import ScoreKernel, ShardResult, weighted_result
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.terms import UNAVAILABLE

if TYPE_CHECKING:
    from scanpanel.models.bivariate_logit import BasketLogit

MOST_BLOCKS = 700
MOST_NUMBERS = 4_000_000


class BasketKernel(ScoreKernel):
    engine = "jax"

    def __init__(
        self, model: "BasketLogit", data: Observations, random: Sequence[int], draws: int
    ) -> None:
        self._model, self._random = model, list(random)
        per_block = draws * max(BLOCK * len(model.equations.all), len(model.bundles.members))
        self._blocks = make_shards(data, max(1, min(MOST_BLOCKS, MOST_NUMBERS // per_block)))
        self.shards = [blocks.households for blocks in self._blocks]
        design, outcomes = model.equations.design(data.columns), model.outcomes(data.columns)
        self._designs = [design[blocks.rows] for blocks in self._blocks]
        self._outcomes = [
            np.moveaxis(outcomes[b.rows], -1, 0)[:, :, None] * 1.0 for b in self._blocks
        ]
        is_open = model.is_open(data.columns)
        self._closed = [np.nonzero(~is_open[blocks.rows]) for blocks in self._blocks]

        def total(*arguments: jax.Array) -> tuple[jax.Array, jax.Array]:
            """[equations or links or categories, blocks, draws, BLOCK], the last three or 1."""
            indices, links, outcomes, scored = arguments
            by_block = (model.log_cells(indices, links, outcomes) * scored).sum(axis=-1)
            return by_block.sum(), by_block

        self._gradient = jax.jit(jax.grad(total, argnums=(0, 1), has_aux=True))

    def evaluate(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, log_weights: np.ndarray
    ) -> ShardResult:
        equations, blocks, design = self._model.equations, self._blocks[shard], self._designs[shard]
        size, draws = len(equations.names), deviations.shape[-1]
        shared = equations.weights(theta).T @ design.reshape(-1, design.shape[-1]).T
        indices = np.repeat(shared.reshape(-1, len(design), 1, BLOCK), draws, axis=2)
        links = np.tile(theta[size:, None, None, None], (1, len(design), draws, 1))
        for k, position in enumerate(self._random):
            shift = deviations[blocks.owner, k, :, None]
            if position >= size:
                links[position - size] += shift
            else:
                column = design[:, None, :, equations.column_of[position]]
                indices[equations.equation_of[position]] += shift * column
        block, row, equation = self._closed[shard]
        indices[equation, block, :, row] = UNAVAILABLE
        (by_index, by_link), values = jax.tree.map(
            np.asarray,
            self._gradient(indices, links, self._outcomes[shard], blocks.scored[:, None]),
        )
        by_weight = by_index.swapaxes(0, 1).reshape(len(design), -1, BLOCK) @ design
        by_weight = blocks.sum_by_household(by_weight).reshape(
            len(deviations), len(by_index), draws, -1
        )
        scores = [
            by_weight.swapaxes(2, 3)[:, equations.equation_of, equations.column_of],
            blocks.sum_by_household(by_link[..., 0].swapaxes(0, 1)),
        ]
        log_likelihoods = blocks.sum_by_household(values) + log_weights
        return weighted_result(log_likelihoods, np.concatenate(scores, axis=1), self._random)
