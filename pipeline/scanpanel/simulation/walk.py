"""Many copies of households, each with its own coefficients, stepping through their occasions."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model, Occasion
from scanpanel.seeds import label_keys
from scanpanel.simulation import history
from scanpanel.simulation.history import Carry
from scanpanel.stopping import stop_if_asked
from scanpanel.threads import in_threads

WIDTH = 512
STEPS_AT_ONCE = 16
Result = TypeVar("Result")


class Lanes(NamedTuple):
    """A lane is one copy of a household."""

    household: np.ndarray
    theta: np.ndarray
    key: np.ndarray
    """Of its simulated outcomes."""

    weight: np.ndarray
    group: np.ndarray
    """Which draw of the parameters it follows."""

    def take(self, lanes: np.ndarray) -> Self:
        return type(self)(*(field[lanes] for field in self))


class Place(NamedTuple):
    """Where one lane stands."""

    theta: jax.Array
    key: jax.Array
    row: jax.Array
    number: jax.Array
    """Of the occasion within its household, as a uint64."""


Step = Callable[[Place, Carry, Occasion, Any], tuple[Carry, Any]]
"""From a place, its carry and occasion, and arguments that all lanes share: the next carry, and
any output."""


class Stretch(NamedTuple):
    carry: Carry
    rows: np.ndarray
    """[steps, lanes]"""

    real: np.ndarray
    """False past a lane's last row."""

    outputs: Any
    """Each is [steps, lanes, ...]."""


class Walker:
    """Batches have one shape, so each kind of step is compiled once."""

    def __init__(self, model: Model, data: Observations) -> None:
        self.model, self.data = model, data
        self._columns = jax.device_put(data.columns)
        self._compiled: dict[Step, Any] = {}
        self._start = jax.jit(jax.vmap(self._first_carry, (0, 0, None)))

    def _first_carry(self, theta: jax.Array, row: jax.Array, columns: Any) -> Carry:
        return history.first_carry(self.model, theta, jax.tree.map(lambda c: c[row], columns))

    def in_batches(self, task: Callable[[Lanes], Result], lanes: Lanes) -> Iterator[Result]:
        """Run a task on lanes of similar length. Padding has a weight of 0."""
        order = np.argsort(np.diff(self.data.offsets)[lanes.household], kind="stable")

        def batch(first: int) -> Result:
            places = np.arange(first, first + WIDTH)
            own = lanes.take(order[np.minimum(places, len(order) - 1)])
            return task(own._replace(weight=own.weight * (places < len(order))))

        firsts = range(0, len(order), WIDTH)
        # The first batch compiles; the rest go in groups, to bound the results that wait.
        yield from map(batch, firsts[:1])
        for start in range(1, len(firsts), 32):
            yield from in_threads(batch, firsts[start : start + 32])

    def walk(
        self,
        step: Step,
        lanes: Lanes,
        arguments: Any = None,
        span: tuple[np.ndarray, np.ndarray] | None = None,
        carry: Carry | None = None,
    ) -> Stretch:
        """One batch, over all of each household's rows, or from one row up to another.

        Large `arguments` should be on the device already.
        """
        firsts = self.data.offsets[lanes.household]
        start, stop = span or (firsts, self.data.offsets[lanes.household + 1])
        if step not in self._compiled:
            self._compiled[step] = jax.jit(partial(_steps, step))
        carry = carry or self._start(lanes.theta, firsts, self._columns)
        inputs, parts = (lanes.theta, lanes.key, firsts, stop), []
        length = max(1, (stop - start).max())
        for done in range(0, length, STEPS_AT_ONCE):
            stop_if_asked()
            count = min(STEPS_AT_ONCE, int(length - done))
            carry, outputs = self._compiled[step](
                count, start + done, inputs, carry, self._columns, arguments
            )
            parts.append(jax.tree.map(partial(_first, count), outputs))
        rows = start + np.arange(length)[:, None]
        outputs = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return Stretch(carry, np.minimum(rows, len(self.data) - 1), rows < stop, outputs)


def _first(count: int, values: jax.Array) -> np.ndarray:
    return np.asarray(values)[:count]


def _steps(
    step: Step,
    count: jax.Array,
    start: jax.Array,
    inputs: tuple[jax.Array, ...],
    carry: Carry,
    columns: Any,
    arguments: Any,
) -> tuple[Carry, Any]:
    """`count` steps of every lane. The outputs have room for `STEPS_AT_ONCE`."""

    @jax.jit  # It is traced once, though its shapes are asked for first.
    @jax.vmap
    def one(row: jax.Array, inputs: tuple[jax.Array, ...], carry: Carry) -> tuple[Carry, Any]:
        theta, key, first, stop = inputs
        place = Place(theta, key, row, (row - first).astype(jnp.uint64))
        occasion = jax.tree.map(lambda column: column.at[row].get(mode="clip"), columns)
        moved, outputs = step(place, carry, occasion, arguments)
        return jax.tree.map(partial(jnp.where, row < stop), moved, carry), outputs

    def every(number: jax.Array, both: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, outputs = one(start + number, inputs, both[0])
        put = partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        return carry, jax.tree.map(put, both[1], outputs)

    shapes = jax.eval_shape(one, start, inputs, carry)[1]
    room = jax.tree.map(lambda own: jnp.zeros((STEPS_AT_ONCE, *own.shape), own.dtype), shapes)
    return jax.lax.fori_loop(0, count, every, (carry, room))


def simulated_step(
    model: Model, place: Place, carry: Carry, occasion: Occasion, live: jax.Array
) -> tuple[Carry, Occasion]:
    """`live` marks the rows whose outcomes are drawn; the others keep theirs."""
    carry, occasion = history.arrived(model, place.theta, carry, occasion)
    noise = history.uniforms(place.key, place.number, model.noise_size)
    occasion = history.with_outcome(model, place.theta, carry, occasion, noise, live[place.row])
    return history.left(model, place.theta, carry, occasion), occasion


def simulate_observations(
    model: Model, data: Observations, theta: np.ndarray, seed: int, live: np.ndarray
) -> Observations:
    """The same covariates, with the outcomes of the `live` rows drawn at each household's
    `theta` [households, coefficients], and the history that follows from them."""
    walker, step = Walker(model, data), partial(simulated_step, model)
    keys, count = label_keys(data.households, seed, "outcomes"), len(theta)
    lanes = Lanes(np.arange(count), theta, keys, np.ones(count), np.zeros(count, int))
    drawn = jax.tree.map(np.copy, data.columns)
    walk = partial(walker.walk, step, arguments=jax.device_put(live))
    for stretch in walker.in_batches(walk, lanes):
        for column, values in zip(*map(jax.tree.leaves, (drawn, stretch.outputs)), strict=True):
            column[stretch.rows[stretch.real]] = values[stretch.real]
    return replace(data, columns=drawn)
