"""The reference engine: any model's likelihood from its own equations, differentiated by JAX.

A forward pass through a batch's chunks gives each draw's log-likelihood, and so its weight. A
backward pass then carries the weighted gradient from the last chunk to the first. Every tuned
engine is tested against this one.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel import jax_setup  # noqa: F401
from scanpanel.engines.batches import Batch, make_batches
from scanpanel.engines.kernel import ScoreKernel, ShardResult, draw_weights
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model
from scanpanel.modelling.states import TripStates

# XLA then honours barriers, and sums over brands without its neural network library. Each of the
# two takes about a third off a mixed logit's time.
COMPILER_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_experimental_ynn_fusion_type": "",
}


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
    """The log-likelihood of one household's chunk at one draw, and the states that it ends with.

    The states are found row by row, and then all the rows' log-probabilities at once.
    """
    theta = model.named(means, dict(zip(random, deviations, strict=True)))
    initial = TripStates.initial(model, theta, jax.tree.map(lambda c: c[0], chunk.occasions))
    begun = jax.tree.map(partial(jnp.where, chunk.is_first), initial, states or initial)
    ended, seen = begun.through(model, theta, chunk.occasions)
    logs = jax.vmap(partial(model.log_probability, theta))(seen, chunk.occasions)
    return (jnp.where(chunk.scored > 0, logs, 0.0) * chunk.scored).sum(), ended


class ReferenceKernel(ScoreKernel):
    engine = "reference"

    def __init__(self, model: Model, data: Observations, random: Sequence[int], draws: int) -> None:
        self._batches = make_batches(data, draws)
        self.shards = [batch.households for batch in self._batches]
        self._chunks = [jax.device_put(chunks_of(batch, data)) for batch in self._batches]
        width = self._batches[0].rows.shape[1]
        coefficients = (
            np.zeros((width, len(model.positions))),
            np.zeros((width, len(random), draws)),
        )
        of_one = partial(chunk_log_likelihood, model, list(random))

        def over_batch(state_axis: int | None) -> tuple[Callable[..., Any], Any]:
            """`of_one` for every household and draw, and the shapes of its states."""
            over_draws = jax.vmap(of_one, (None, -1, state_axis, None), (0, state_axis))
            forward = jax.vmap(over_draws, (0, 0, 0, Chunk(1, 1, None)))
            return forward, jax.eval_shape(forward, *coefficients, None, self._chunks[0][0])[1]

        try:  # A household's draws share one state, unless a random coefficient moves it.
            forward, shapes = over_batch(None)
        except ValueError:
            forward, shapes = over_batch(0)

        def backward(inputs: tuple, chunk: Chunk, d_outputs: tuple) -> tuple:
            return jax.vjp(lambda *inputs: forward(*inputs, chunk), *inputs)[1](d_outputs)

        self._forward = jax.jit(forward, compiler_options=_known_options())
        self._backward = jax.jit(backward, compiler_options=_known_options())
        self._zero_states = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        self._zero_d_states = jax.tree.map(_zero_derivative, shapes)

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
        if (is_impossible := np.isneginf(log_likelihoods)).any():
            # Such a draw has no weight, but 0 times its gradient may be NaN: the best stands in.
            best = np.take_along_axis(deviations, log_likelihoods.argmax(1)[:, None, None], axis=2)
            possible = np.where(is_impossible[:, None], best, deviations)
            inputs = self._forward_pass(shard, theta, possible)[1]
        weights = self._batches[shard].padded(draw_weights(log_likelihoods)[1])
        scores = deviation_scores = np.zeros(())
        d_states = self._zero_d_states
        for begun_with, chunk in zip(reversed(inputs), reversed(self._chunks[shard]), strict=True):
            d_means, d_deviations, d_states = self._backward(begun_with, chunk, (weights, d_states))
            scores = scores + np.asarray(d_means)
            deviation_scores = deviation_scores + np.asarray(d_deviations)
        count = len(deviations)
        return ShardResult(log_likelihoods, scores[:count], deviation_scores[:count])


def chunks_of(batch: Batch, data: Observations) -> list[Chunk]:
    """The batch's columns and weights, cut into chunks of one shape."""
    return [
        Chunk(
            jax.tree.map(lambda column, rows=batch.rows[part]: column[rows], data.columns),
            data.scored[batch.rows[part]] * batch.is_real[part],
            np.bool_(part.start == 0),
        )
        for part in batch.chunks()
    ]


def _zero_derivative(shape: jax.ShapeDtypeStruct) -> np.ndarray:
    """JAX has a type of its own for the derivative in an integer, such as the last brand bought."""
    is_real = jnp.issubdtype(shape.dtype, jnp.floating)
    return np.zeros(shape.shape, shape.dtype if is_real else jax.dtypes.float0)


@cache
def _known_options() -> dict[str, str] | None:
    """The `COMPILER_OPTIONS`, unless this version of XLA refuses one."""
    try:
        jax.jit(jnp.negative, compiler_options=COMPILER_OPTIONS)(0.0)
    except jax.errors.JaxRuntimeError:
        return None
    return COMPILER_OPTIONS
