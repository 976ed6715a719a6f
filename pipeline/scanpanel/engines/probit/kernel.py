"""A probit's likelihood at many draws of a household's coefficients, for its marginal likelihood.

The kernel calls the model's own equations, so it serves subclasses too. It differs from
`Probit.log_probability` only in how it runs GHK: in float32, and with an occasion's points shared
out among the draws. Each draw's likelihood is then noisier, but their mean is still unbiased.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.engines.blocks import make_shards
from scanpanel.engines.kernel import Kernel
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.probit.ghk import log_orthant, log_orthant_and_gradient
from scanpanel.modelling.probit.probit_model import GHK_POINTS, Probit
from scanpanel.modelling.probit.uniforms import mix

MOST_BLOCKS = 400
LEAST_POINTS = 8
POINTS_FOR_GRADIENTS = 4


class ProbitKernel(Kernel):
    """The simulated likelihood of any probit that `has_probit_likelihood`."""

    engine = "reference"

    def __init__(
        self, model: Probit, data: Observations, random: Sequence[int], draws: int
    ) -> None:
        self._model, self._data, self._random = model, data, list(random)
        self._blocks = make_shards(data, MOST_BLOCKS)
        self.shards = [blocks.households for blocks in self._blocks]

        def over_blocks(of_block: Any, theta: jax.Array, salt: jax.Array, blocks: Any) -> jax.Array:
            return jax.lax.map(lambda block: of_block(theta, salt, *block), blocks)

        self._values = jax.jit(partial(over_blocks, self._block_values))
        self._gradients = jax.jit(partial(over_blocks, self._block_gradients))

    def _orthants(
        self, theta: jax.Array, occasions: Any, deviations: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The means, [latents, rows, draws], and roots, [latents, latents, rows, draws]."""

        def at_draw(deviations: jax.Array) -> tuple[jax.Array, jax.Array]:
            named = self._model.named(theta, dict(zip(self._random, deviations, strict=True)))
            orthants = jax.vmap(partial(self._model.orthant, named), out_axes=-1)(occasions)
            return jax.tree.map(jnp.float32, orthants)

        return jax.vmap(at_draw, -1, -1)(deviations)

    def _keys(self, occasions: Any, streams: jax.Array, salt: jax.Array) -> jax.Array:
        """GHK's key for each row and each draw's stream of noise, [rows, draws]."""
        return self._model.noise_key(occasions)[:, None] ^ mix(mix(streams) + salt)

    def _block_values(
        self,
        theta: jax.Array,
        salt: jax.Array,
        occasions: Any,
        scored: jax.Array,
        deviations: jax.Array,
    ) -> jax.Array:
        """The log-likelihood of one block of rows at each draw, [draws]."""
        draws = deviations.shape[-1]
        keys = self._keys(occasions, jnp.arange(draws, dtype="uint32"), salt)
        points = max(LEAST_POINTS, GHK_POINTS // draws)
        return scored @ log_orthant(*self._orthants(theta, occasions, deviations), keys, points)

    def _block_gradients(
        self,
        theta: jax.Array,
        salt: jax.Array,
        occasions: Any,
        scored: jax.Array,
        deviations: jax.Array,
    ) -> jax.Array:
        """A block's log-likelihood above its gradient in the deviations, [1 + random, draws].

        Gradients are compared across draws, so here the draws share their noise. They only place
        the draws of importance sampling, and leave out any effect through the errors' covariance.
        """
        keys = self._keys(occasions, jnp.zeros(deviations.shape[-1], "uint32"), salt)
        orthants = partial(self._orthants, theta, occasions)
        means, pull_back, roots = jax.vjp(orthants, deviations, has_aux=True)
        values, d_means = log_orthant_and_gradient(means, roots, keys, POINTS_FOR_GRADIENTS)
        [d_deviations] = pull_back(d_means * jnp.float32(scored)[:, None])
        return jnp.vstack([scored @ values, d_deviations])

    def _run(
        self, compiled: Any, shard: int, theta: np.ndarray, deviations: np.ndarray, draw_set: int
    ) -> np.ndarray:
        """A compiled function of the shard's blocks, summed over each household's."""
        blocks = self._blocks[shard]
        occasions = jax.tree.map(lambda column: column[blocks.rows], self._data.columns)
        inputs = (occasions, blocks.scored, deviations[blocks.owner])
        return blocks.sum_by_household(
            np.asarray(compiled(theta, np.uint32(draw_set % 2**32), inputs), float)
        )

    def log_likelihoods(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, draw_set: int
    ) -> np.ndarray:
        return self._run(self._values, shard, theta, deviations, draw_set)

    def gradients(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        both = self._run(self._gradients, shard, theta, deviations, 0)
        return both[:, 0], both[:, 1:]
