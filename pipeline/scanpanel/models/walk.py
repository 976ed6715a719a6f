"""Many copies of households, each with its own coefficients, stepping through their occasions."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.models import history
from scanpanel.models.history import Carry
from scanpanel.models.interface import Model, Occasion
from scanpanel.models.observations import Observations
from scanpanel.models.runtime import in_threads
from scanpanel.seeds import label_keys
from scanpanel.stopping import stop_if_asked

WIDTH = 512
STEPS_AT_ONCE = 8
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
    """[lanes, steps]"""

    real: np.ndarray
    """False past a lane's last row."""

    outputs: Any
    """Each is [lanes, steps, ...]."""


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
        """One batch, over all of each household's rows, or from one row up to another."""
        firsts = self.data.offsets[lanes.household]
        start, stop = span or (firsts, self.data.offsets[lanes.household + 1])
        if step not in self._compiled:
            lane = jax.vmap(partial(_steps, step), (0, 0, 0, 0, 0, 0, None, None))
            self._compiled[step] = jax.jit(lane)
        carry = carry or self._start(lanes.theta, firsts, self._columns)
        theta, key, first, end, arguments = jax.device_put(
            (lanes.theta, lanes.key, firsts, stop, arguments)
        )
        parts = []
        for done in range(0, max(1, (stop - start).max()), STEPS_AT_ONCE):
            stop_if_asked()
            carry, outputs = self._compiled[step](
                theta, key, first, start + done, end, carry, self._columns, arguments
            )
            parts.append(outputs)
        rows = start[:, None] + np.arange(len(parts) * STEPS_AT_ONCE)
        outputs = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)
        return Stretch(carry, np.minimum(rows, len(self.data) - 1), rows < stop[:, None], outputs)


def _steps(
    step: Step,
    theta: jax.Array,
    key: jax.Array,
    first: jax.Array,
    start: jax.Array,
    stop: jax.Array,
    carry: Carry,
    columns: Any,
    arguments: Any,
) -> tuple[Carry, Any]:
    def one(carry: Carry, row: jax.Array) -> tuple[Carry, Any]:
        place = Place(theta, key, row, (row - first).astype(jnp.uint64))
        occasion = jax.tree.map(lambda column: column.at[row].get(mode="clip"), columns)
        moved, outputs = step(place, carry, occasion, arguments)
        return jax.tree.map(partial(jnp.where, row < stop), moved, carry), outputs

    return jax.lax.scan(one, carry, start + jnp.arange(STEPS_AT_ONCE))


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
    for stretch in walker.in_batches(partial(walker.walk, step, arguments=live), lanes):
        for column, values in zip(*map(jax.tree.leaves, (drawn, stretch.outputs)), strict=True):
            column[stretch.rows[stretch.real]] = values[stretch.real]
    return replace(data, columns=drawn)
