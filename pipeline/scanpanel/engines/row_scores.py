"""Each row's log-probability and its gradient, from any model's own equations.

Most kernels give only each household's sums, and errors that are clustered by week need the parts.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.engines.batches import Batch
from scanpanel.engines.compiled import compiled
from scanpanel.engines.reference import Chunk, chunks_of
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model
from scanpanel.modelling.states import TripStates

DIFFERENCE_STEP = 1e-7


class RowScorer:
    """The rows of batches of one width, at a fixed number of draws for each household."""

    def __init__(self, model: Model, data: Observations, random: Sequence[int]) -> None:
        self._data = data
        self._initial_states = compiled(_initial_states, model, tuple(random))
        self._chunk_scores = compiled(_chunk_scores, model, tuple(random))
        self._moving = _coefficients_of_state(model, data)

    def __call__(
        self, batch: Batch, means: np.ndarray, deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weighted log-probabilities, [width, occasions, draws], and their gradients in the
        coefficients, [width, occasions, draws, coefficients].

        `deviations` is [width, random, draws]. The few coefficients that also move the state get
        a difference, which compiles far sooner than a derivative through the history.
        """
        chunks = chunks_of(batch, self._data)
        logs, gradients = map(np.hstack, self._walk(chunks, means, deviations))
        for k in self._moving:
            step = DIFFERENCE_STEP * max(abs(means[k]), 0.1)
            moved = self._walk(chunks, means + step * (np.arange(len(means)) == k), deviations)[0]
            gradients[..., k] = (np.hstack(moved) - logs) / step
        return logs, gradients

    def _walk(self, chunks: list[Chunk], means: np.ndarray, deviations: np.ndarray) -> list[Any]:
        """Every chunk's log-probabilities, and every chunk's gradients with the state held."""
        states, parts = self._initial_states(means, deviations, chunks[0].occasions), []
        for chunk in chunks:
            states, *outputs = self._chunk_scores(means, deviations, states, *chunk[:2])
            parts.append(outputs)
        return list(zip(*parts, strict=True))


def _initial_states(
    model: Model, random: Sequence[int], means: jax.Array, deviations: jax.Array, occasions: Any
) -> TripStates:
    """The states of each household and draw before its first occasion."""

    def of_one(deviations: jax.Array, first: Any) -> TripStates:
        theta = model.named(means, dict(zip(random, deviations, strict=True)))
        states = TripStates.initial(model, theta, first)
        # Python's numbers have weak types, with which the first chunk would be compiled apart.
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), states)

    first = jax.tree.map(lambda column: column[0], occasions)
    return jax.vmap(jax.vmap(of_one, (-1, None)))(deviations, first)


def _chunk_scores(
    model: Model,
    random: Sequence[int],
    means: jax.Array,
    deviations: jax.Array,
    states: TripStates,
    occasions: Any,
    scored: jax.Array,
) -> tuple[TripStates, jax.Array, jax.Array]:
    """The states after a chunk, and its rows' log-probabilities and gradients."""

    def of_one(deviations: jax.Array, states: TripStates, occasions: Any, scored: Any) -> tuple:
        named = partial(model.named, deviations=dict(zip(random, deviations, strict=True)))
        ended, seen = states.through(model, named(means), occasions)

        def of_row(state: Any, occasion: Any, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
            both = jax.value_and_grad(lambda m: model.log_probability(named(m), state, occasion))
            return jax.tree.map(lambda x: jnp.where(weight > 0, x, 0.0) * weight, both(means))

        return ended, *jax.vmap(of_row)(seen, occasions, scored)

    over_draws = jax.vmap(of_one, (-1, 0, None, None), (0, 1, 1))
    return jax.vmap(over_draws, (0, 0, 1, 1))(deviations, states, occasions, scored)


def _coefficients_of_state(model: Model, data: Observations) -> list[int]:
    """The positions of the coefficients that the model reads as it moves its state."""
    read: set[int] = set()

    class Watched(dict[str, int]):
        def __getitem__(self, name: str) -> int:
            read.add(model.positions[name])
            return model.positions[name]

    def one_occasion(means: jax.Array, occasion: Any) -> TripStates:
        theta = Theta(Watched(model.positions), means, {}, model.censoring)
        states = TripStates.initial(model, theta, occasion).before(model, theta, occasion)
        return states.after(model, theta, occasion)

    first = jax.tree.map(lambda column: column[0], data.columns)
    jax.eval_shape(one_occasion, np.zeros(len(model.positions)), first)
    return sorted(read)
