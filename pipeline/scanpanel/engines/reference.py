"""Any model's kernel, straight from its plain form. Tuned kernels are tested against it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel import jax_setup  # noqa: F401
from scanpanel.engines.batches import Batch, make_batches
from scanpanel.engines.kernel import Kernel, ShardResult, weighted_result
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model, Occasion, State

States = tuple[State, State]
"""The state that the current trip began with, and the one that has every purchase so far."""


def arrive(model: Model, theta: jax.Array, states: States, occasion: Occasion) -> States:
    """Move on to an occasion. The further rows of one trip all see the state from before it."""
    latest = model.arrive(theta, states[1], occasion)
    continues = next(iter(occasion.values()))["continues"]
    return jax.tree.map(partial(jnp.where, continues), states[0], latest), latest


def compiled_for_batches(per_draw: int, function: Any, *fixed: Any) -> Any:
    """After the `fixed` arguments, `per_draw` lead with [households, draws], and the last with
    [occasions, households]."""
    over_draws = jax.vmap(partial(function, *fixed), in_axes=(0,) * per_draw + (None,))
    return jax.jit(jax.vmap(over_draws, in_axes=(0,) * per_draw + (1,)))


def first_states(model: Model, theta: jax.Array, occasions: Occasion) -> States:
    state = model.start(theta, jax.tree.map(lambda column: column[0], occasions))
    return state, state


def _chunk(model: Model, theta: jax.Array, states: States, rows: Any) -> tuple[States, jax.Array]:
    def step(states: States, row: tuple[Occasion, jax.Array]) -> tuple[States, jax.Array]:
        occasion, scored = row
        seen, latest = arrive(model, theta, states, occasion)
        log_probability = jnp.where(scored > 0, model.log_probability(theta, seen, occasion), 0.0)
        return (seen, model.leave(theta, latest, occasion)), scored * log_probability

    states, terms = jax.lax.scan(step, states, rows)
    return states, terms.sum()


def _chunk_gradient(
    model: Model, theta: jax.Array, states: States, later: States, rows: Any
) -> tuple[jax.Array, States]:
    """Reverse mode through one chunk, given the gradient in the states that it ends with."""
    return jax.vjp(lambda t, s: _chunk(model, t, s, rows), theta, states)[1]((later, 1.0))


def _start_gradient(model: Model, theta: jax.Array, later: States, rows: Occasion) -> jax.Array:
    return jax.vjp(lambda t: first_states(model, t, rows), theta)[1](later)[0]


class PlainKernel(Kernel):
    def __init__(self, model: Model, data: Observations, random: Sequence[int], draws: int) -> None:
        self._data = data
        self._random = list(random)
        self._batches = make_batches(data, draws)
        self.shards = [batch.households for batch in self._batches]
        self._start = compiled_for_batches(1, first_states, model)
        self._chunk = compiled_for_batches(2, _chunk, model)
        self._chunk_gradient = compiled_for_batches(3, _chunk_gradient, model)
        self._start_gradient = compiled_for_batches(2, _start_gradient, model)

    def evaluate(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, log_weights: np.ndarray
    ) -> ShardResult:
        batch = self._batches[shard]
        vectors = self._vectors(batch, theta, deviations)
        log_likelihoods, trail = self._forward(batch, vectors)
        scores = np.zeros(vectors.shape)
        later = jax.tree.map(lambda leaf: np.zeros(leaf.shape), trail[0][0])
        for states, rows in reversed(trail):
            gradient, later = self._chunk_gradient(vectors, states, later, rows)
            scores += np.asarray(gradient)
        scores += np.asarray(self._start_gradient(vectors, later, trail[0][1][0]))
        by_draw = scores[: len(batch.households)].swapaxes(1, 2)
        return weighted_result(log_likelihoods + log_weights, by_draw, self._random)

    def _vectors(self, batch: Batch, theta: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        vectors = np.tile(theta, (len(deviations), deviations.shape[-1], 1))
        vectors[..., self._random] += deviations.swapaxes(1, 2)
        return batch.widened(vectors)

    def _forward(self, batch: Batch, vectors: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        """The log-likelihoods, and each chunk's rows with the states that it began with."""
        total = np.zeros(vectors.shape[:2])
        trail: list[Any] = []
        for chunk in batch.chunks():
            rows = batch.rows[chunk]
            occasions = jax.tree.map(lambda column, rows=rows: column[rows], self._data.columns)
            if not trail:
                states = self._start(vectors, occasions)
            trail.append((states, (occasions, self._data.scored[rows] * batch.real[chunk])))
            states, log_likelihoods = self._chunk(vectors, *trail[-1])
            total += np.asarray(log_likelihoods)
        return total[: len(batch.households)], trail
