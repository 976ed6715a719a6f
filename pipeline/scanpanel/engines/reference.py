"""The reference engine: any model's likelihood from its own equations, differentiated by JAX.

A forward pass through a batch's chunks gives each draw's log-likelihood, and so its weight. A
backward pass then carries the weighted gradient from the last chunk to the first. Every tuned
engine is tested against this one.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel import jax_setup  # noqa: F401
from scanpanel.engines.batches import make_batches
from scanpanel.engines.kernel import ScoreKernel, ShardResult, draw_weights
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model, Occasion
from scanpanel.modelling.states import TripStates


class Chunk(NamedTuple):
    """Some consecutive rows of each household of a batch. Arrays are [occasions, households]."""

    occasions: Any
    scored: Any
    is_first: Any
    """Whether these are the households' first rows."""


def chunk_log_likelihood(
    model: Model,
    random: Sequence[int],
    means: jax.Array,
    deviations: jax.Array,
    states: TripStates | None,
    chunk: Chunk,
) -> tuple[jax.Array, TripStates]:
    """The log-likelihood of one household's chunk at one draw, and the states that it ends with."""
    theta = model.named(means, dict(zip(random, deviations, strict=True)))
    initial = TripStates.initial(model, theta, jax.tree.map(lambda c: c[0], chunk.occasions))
    states = jax.tree.map(partial(jnp.where, chunk.is_first), initial, states or initial)

    def step(states: TripStates, occasion: Occasion) -> tuple[TripStates, Any]:
        states = states.before(model, theta, occasion)
        return states.after(model, theta, occasion), states.seen

    states, seen = jax.lax.scan(step, states, chunk.occasions)
    logs = jax.vmap(partial(model.log_probability, theta))(seen, chunk.occasions)
    return (jnp.where(chunk.scored > 0, logs, 0.0) * chunk.scored).sum(), states


class ReferenceKernel(ScoreKernel):
    engine = "reference"

    def __init__(self, model: Model, data: Observations, random: Sequence[int], draws: int) -> None:
        self._batches = make_batches(data, draws)
        self.shards = [batch.households for batch in self._batches]
        self._chunks = [
            [
                Chunk(
                    jax.tree.map(lambda column, rows=batch.rows[part]: column[rows], data.columns),
                    data.scored[batch.rows[part]] * batch.is_real[part],
                    np.bool_(part.start == 0),
                )
                for part in batch.chunks()
            ]
            for batch in self._batches
        ]
        self._chunks = jax.device_put(self._chunks)
        width = self._batches[0].rows.shape[1]
        shapes = (np.zeros((width, len(model.coefficients))), np.zeros((width, len(random), draws)))
        one = partial(chunk_log_likelihood, model, list(random))

        def batched(state_axis: int | None) -> Any:
            over_draws = jax.vmap(one, (None, -1, state_axis, None), (0, state_axis))
            return jax.vmap(over_draws, (0, 0, 0, Chunk(1, 1, None)))

        try:  # Unless a random coefficient moves the state, the draws share one.
            forward = batched(None)
            states = jax.eval_shape(forward, *shapes, None, self._chunks[0][0])[1]
        except ValueError:
            forward = batched(0)
            states = jax.eval_shape(forward, *shapes, None, self._chunks[0][0])[1]
        self._zero_states = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), states)
        forward = jax.jit(forward)

        def backward(inputs: tuple, chunk: Chunk, d_outputs: tuple) -> tuple:
            return jax.vjp(lambda *inputs: forward(*inputs, chunk), *inputs)[1](d_outputs)

        self._forward, self._backward = forward, jax.jit(backward)

    def _forward_pass(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray
    ) -> tuple[np.ndarray, list[tuple]]:
        """Each draw's log-likelihood, and the inputs that each chunk began with."""
        batch = self._batches[shard]
        means = batch.padded(np.tile(theta, (len(deviations), 1)))
        coefficients = jax.device_put((means, batch.padded(deviations)))
        total, states, inputs = 0.0, self._zero_states, []
        for chunk in self._chunks[shard]:
            inputs.append((*coefficients, states))
            log_likelihoods, states = self._forward(*inputs[-1], chunk)
            total = total + np.asarray(log_likelihoods)
        return np.asarray(total)[: len(deviations)], inputs

    def log_likelihoods(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, draw_set: int = 0
    ) -> np.ndarray:
        return self._forward_pass(shard, theta, deviations)[0]

    def evaluate(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, log_weights: np.ndarray
    ) -> ShardResult:
        log_likelihoods, inputs = self._forward_pass(shard, theta, deviations)
        log_likelihoods = log_likelihoods + log_weights
        weights = self._batches[shard].padded(draw_weights(log_likelihoods)[1])
        scores = deviation_scores = np.zeros(())
        d_states = self._zero_states
        for begun_with, chunk in zip(reversed(inputs), reversed(self._chunks[shard]), strict=True):
            d_means, d_deviations, d_states = self._backward(begun_with, chunk, (weights, d_states))
            scores = scores + np.asarray(d_means)
            deviation_scores = deviation_scores + np.asarray(d_deviations)
        count = len(deviations)
        return ShardResult(log_likelihoods, scores[:count], deviation_scores[:count])
