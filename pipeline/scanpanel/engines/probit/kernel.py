"""The probits' likelihoods at many draws of a household's coefficients, in float32."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.engines.blocks import make_shards
from scanpanel.engines.kernel import Kernel
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.probit.ghk import log_orthant, with_slopes
from scanpanel.modelling.probit.normal import mix

if TYPE_CHECKING:
    from scanpanel.modelling.probit.probit_model import Probit

MOST_BLOCKS = 400
LEAST_POINTS = 8
POINTS_FOR_AN_OCCASION = 512


class ProbitKernel(Kernel):
    engine = "jax"

    def __init__(
        self, model: "Probit", data: Observations, random: Sequence[int], draws: int
    ) -> None:
        self._model, self._data, self._random = model, data, np.array(random, int)
        self._blocks = make_shards(data, MOST_BLOCKS)
        self.shards = [blocks.households for blocks in self._blocks]
        self._values = jax.jit(partial(self._over_blocks, False))
        self._slopes = jax.jit(partial(self._over_blocks, True))

    def _over_blocks(
        self, sloped: bool, theta: jax.Array, salt: jax.Array, blocks: Any
    ) -> jax.Array:
        state = self._model.initial_state(self._model.named(theta), {})

        def orthant(shift: jax.Array, occasion: Any) -> tuple[jax.Array, Any]:
            means, root = self._model.orthant(
                self._model.named(theta.at[self._random].add(shift)), state, occasion
            )
            return means, (means, root)

        def block(inputs: Any) -> jax.Array:
            occasions, scored, deviations = inputs
            linear = partial(jax.jacfwd(orthant, has_aux=True), jnp.zeros(len(self._random)))
            slopes, (means, root) = jax.tree.map(
                jnp.float32, jax.vmap(linear, out_axes=-1)(occasions)
            )
            draws = deviations.shape[-1]
            # Slopes are compared across draws, so there the draws share their noise.
            streams = jnp.arange(draws, dtype="uint32") * (not sloped)
            keys = next(iter(occasions.values()))["noise_key"][:, None] ^ mix(mix(streams) + salt)
            points = (
                LEAST_POINTS // 2 if sloped else max(LEAST_POINTS, POINTS_FOR_AN_OCCASION // draws)
            )

            moved = means[..., None] + jnp.einsum("jkt,kr->jtr", slopes, jnp.float32(deviations))
            if not sloped:
                return scored @ log_orthant(moved, root[..., None], keys, points)
            values, by_mean = with_slopes(moved, root[..., None], keys, points)
            by_deviation = jnp.einsum("jkt,jtr->kr", slopes * jnp.float32(scored), by_mean)
            return jnp.vstack([scored @ values, by_deviation])

        return jax.lax.map(block, blocks)

    def _run(
        self, compiled: Any, shard: int, theta: np.ndarray, deviations: np.ndarray, draw_set: int
    ) -> np.ndarray:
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
        both = self._run(self._slopes, shard, theta, deviations, 0)
        return both[:, 0], both[:, 1:]
