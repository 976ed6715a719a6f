"""The tuned kernel of the logit of several categories.

Occasions share no state, and coefficient β_ki enters only through the index v_i = Σ_k x_k β_ki. So
a household's score is a matrix product over its trips t,

    ∂l/∂β_ki = Σ_t x_tk ∂l_t/∂v_i

and so are the indices. NumPy takes those two products. Between them, one compiled function gives
each l_t from the model's equations, with its derivatives in the indices and in the links γ, η, τ.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel import jax_setup  # noqa: F401
from scanpanel.engines.blocks import BLOCK, make_shards
from scanpanel.engines.kernel import ScoreKernel, ShardResult, weighted_result
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.models.bivariate_logit import BivariateLogit

MOST_BLOCKS = 700
MOST_NUMBERS = 4_000_000


def _log_likelihoods(
    model: BivariateLogit,
    indices: jax.Array,
    links: jax.Array,
    levels: jax.Array,
    stocked: jax.Array,
    scored: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A shard's total log-likelihood, and that of each block and draw, [blocks, draws].

    `indices` is [indices, blocks, draws, BLOCK] and `links` is [links, blocks, draws]. `levels` and
    `stocked` are [categories, blocks, BLOCK], and `scored` is [blocks, BLOCK].
    """
    positions = {name: k for k, name in enumerate(model.links)}

    def of_row(indices: Any, links: Any, levels: Any, stocked: Any) -> jax.Array:
        arranged = model.arranged(jnp.unstack(indices), stocked)
        return model.log_probability_of(Theta(positions, links, {}, {}), {}, arranged, levels)

    if len(model.categories) == 2:  # These equations broadcast, which compiles sooner than `vmap`.
        logs = of_row(indices, links[..., None], levels[:, :, None], stocked[:, :, None])
    else:
        over_rows = jax.vmap(of_row, (1, None, 1, 1))
        over_draws = jax.vmap(over_rows, (1, 1, None, None))
        logs = jax.vmap(over_draws, 1)(indices, links, levels, stocked)
    of_blocks = (logs * scored[:, None]).sum(axis=-1)
    return of_blocks.sum(), of_blocks


class BivariateLogitKernel(ScoreKernel):
    """The kernel of any number of categories, in which any coefficient may be random."""

    engine = "jax"

    def __init__(
        self, model: BivariateLogit, data: Observations, random: Sequence[int], draws: int
    ) -> None:
        self._design, self._random = model.design, list(random)
        per_block = draws * max(BLOCK * len(model.design.indices), 2 ** len(model.categories))
        self._blocks = make_shards(data, max(1, min(MOST_BLOCKS, MOST_NUMBERS // per_block)))
        self.shards = [blocks.households for blocks in self._blocks]
        regressors = model.design.matrix(data.columns)
        levels = np.stack(model.observed_levels(data.columns))
        stocked = np.stack([is_stocked(data.columns[c]) for c in model.categories])
        self._regressors = [regressors[blocks.rows] for blocks in self._blocks]
        self._outcomes = jax.device_put(
            [(levels[:, b.rows], stocked[:, b.rows], b.scored) for b in self._blocks]
        )
        gradient = jax.grad(partial(_log_likelihoods, model), argnums=(0, 1), has_aux=True)
        self._gradient = jax.jit(gradient)

    def _indices_and_links(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The indices, [indices, blocks, draws, BLOCK], and the links, [links, blocks, draws]."""
        design, regressors, draws = self._design, self._regressors[shard], deviations.shape[-1]
        first_link, block_count = len(design.names), len(regressors)
        coefficients = design.coefficient_matrix(theta, range(first_link))
        at_means = coefficients.T @ regressors.reshape(-1, regressors.shape[-1]).T
        indices = np.repeat(at_means.reshape(-1, block_count, 1, BLOCK), draws, axis=2)
        links = np.tile(theta[first_link:, None, None], (1, block_count, draws))
        for k, position in enumerate(self._random):
            deviation = deviations[self._blocks[shard].owner, k]
            if position >= first_link:
                links[position - first_link] += deviation
            else:
                regressor = regressors[:, None, :, design.regressor_of[position]]
                indices[design.index_of[position]] += deviation[..., None] * regressor
        return indices, links

    def evaluate(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, log_weights: np.ndarray
    ) -> ShardResult:
        design, blocks, regressors = self._design, self._blocks[shard], self._regressors[shard]
        households, _, draws = deviations.shape
        indices, links = self._indices_and_links(shard, theta, deviations)
        results = self._gradient(indices, links, *self._outcomes[shard])
        (d_indices, d_links), log_likelihoods = jax.tree.map(np.asarray, results)
        d_matrix = d_indices.swapaxes(0, 1).reshape(len(regressors), -1, BLOCK) @ regressors
        d_matrix = blocks.sum_by_household(d_matrix).reshape(households, len(indices), draws, -1)
        scores = [
            d_matrix.swapaxes(2, 3)[:, design.index_of, design.regressor_of],
            blocks.sum_by_household(d_links.swapaxes(0, 1)),
        ]
        log_likelihoods = blocks.sum_by_household(log_likelihoods) + log_weights
        return weighted_result(log_likelihoods, np.concatenate(scores, axis=1), self._random)
