"""Many paths at once, stepping through their households' occasions.

A *path* is one simulated copy of a household, with coefficients and random numbers of its own. To
*walk* it is to apply a step, such as those of `step.py`, to each of its occasions in turn.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.engines.compiled import compiled
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model, Occasion
from scanpanel.runtime.stopping import stop_if_asked
from scanpanel.runtime.threads import in_threads
from scanpanel.seeds import label_keys
from scanpanel.simulation.step import PathPoint, PathState, initial_path_state, simulated_step

PATHS_IN_BATCH = 512
STEPS_AT_ONCE = 16
# This bounds the results that wait in memory.
BATCHES_AT_ONCE = 32
Result = TypeVar("Result")

Step = Callable[[Model, PathPoint, PathState, Occasion, Any], tuple[PathState, Any]]
"""A function that returns one path's next state, and any output. Its last argument is the same for
all the paths."""


class Paths(NamedTuple):
    """Simulated copies of households. The first axis of each field is [paths]."""

    household: np.ndarray
    """The household's position in the data."""

    theta: np.ndarray
    """The coefficients, [paths, coefficients]."""

    key: np.ndarray
    """The seed of the simulated outcomes."""

    weight: np.ndarray
    """The share of its household that the path stands for."""

    group: np.ndarray
    """Paths are summed by group, such as the draw of the parameters that they follow."""

    def take(self, positions: np.ndarray) -> Self:
        return type(self)(*(field[positions] for field in self))


class RowSpan(NamedTuple):
    """For each path, the rows from `start` up to, but not including, `stop`."""

    start: np.ndarray
    stop: np.ndarray


class Walk(NamedTuple):
    """The result of walking a batch of paths."""

    state: PathState
    """Each path's state after its last row."""

    rows: np.ndarray
    """Each step's row of the data, [steps, paths]."""

    in_span: np.ndarray
    """False for the steps past a path's last row, which mean nothing, [steps, paths]."""

    outputs: Any
    """The step's outputs, each [steps, paths, ...]."""


class _PathConstants(NamedTuple):
    """What stays the same for a path during a walk."""

    theta: Any
    key: Any
    first_row: Any
    stop_row: Any


class PathWalker:
    """Walks paths in batches. These all have one shape, so each kind of step is compiled once."""

    def __init__(self, model: Model, data: Observations) -> None:
        self.model, self.data = model, data
        self._columns = jax.device_put(data.columns)
        self._compiled: dict[Step, Any] = {}
        self._initial_states = compiled(_initial_states, model)

    def in_batches(self, task: Callable[[Paths], Result], paths: Paths) -> Iterator[Result]:
        """The task's result for each batch of paths of similar length.

        The last batch is filled up with paths of weight 0.
        """
        order = np.argsort(np.diff(self.data.offsets)[paths.household], kind="stable")

        def run(first: int) -> Result:
            positions = np.arange(first, first + PATHS_IN_BATCH)
            batch = paths.take(order[np.minimum(positions, len(order) - 1)])
            return task(batch._replace(weight=batch.weight * (positions < len(order))))

        firsts = range(0, len(order), PATHS_IN_BATCH)
        yield from map(run, firsts[:1])  # The first batch runs alone, since it compiles.
        for start in range(1, len(firsts), BATCHES_AT_ONCE):
            yield from in_threads(run, firsts[start : start + BATCHES_AT_ONCE])

    def walk(
        self,
        step: Step,
        batch: Paths,
        shared: Any = None,
        span: RowSpan | None = None,
        state: PathState | None = None,
    ) -> Walk:
        """One batch's walk over all of its households' rows, or over a `span` from a `state`.

        `shared` is the step's last argument. If it is large, it should be on the device already.
        """
        first_rows = self.data.offsets[batch.household]
        start, stop = span or RowSpan(first_rows, self.data.offsets[batch.household + 1])
        if step not in self._compiled:
            self._compiled[step] = compiled(_take_steps, self.model, step)
        if state is None:
            state = self._initial_states(batch.theta, first_rows, self._columns)
        constants = _PathConstants(batch.theta, batch.key, first_rows, stop)
        length, parts = max(1, (stop - start).max()), []
        for done in range(0, length, STEPS_AT_ONCE):
            stop_if_asked()
            count = min(STEPS_AT_ONCE, int(length - done))
            state, outputs = self._compiled[step](
                count, start + done, constants, state, self._columns, shared
            )
            parts.append(jax.tree.map(partial(_head, count), outputs))
        rows = start + np.arange(length)[:, None]
        outputs = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return Walk(state, np.minimum(rows, len(self.data) - 1), rows < stop, outputs)


def _head(count: int, values: jax.Array) -> np.ndarray:
    return np.asarray(values)[:count]


def _initial_states(model: Model, theta: jax.Array, rows: jax.Array, columns: Any) -> PathState:
    firsts = jax.tree.map(lambda column: column[rows], columns)
    return jax.vmap(partial(initial_path_state, model))(theta, firsts)


def _take_steps(
    model: Model,
    step: Step,
    count: jax.Array,
    start: jax.Array,
    constants: _PathConstants,
    state: PathState,
    columns: Any,
    shared: Any,
) -> tuple[PathState, Any]:
    """Every path's state after `count` steps, and the outputs, [STEPS_AT_ONCE, paths, ...]."""

    @jax.jit  # So it is traced once, though its shapes are asked for first.
    @jax.vmap
    def step_paths(row: jax.Array, path: _PathConstants, state: PathState) -> tuple[PathState, Any]:
        point = PathPoint(path.theta, path.key, row, (row - path.first_row).astype(jnp.uint64))
        occasion = jax.tree.map(lambda column: column.at[row].get(mode="clip"), columns)
        next_state, output = step(model, point, state, occasion, shared)
        return jax.tree.map(partial(jnp.where, row < path.stop_row), next_state, state), output

    def step_and_record(done: jax.Array, so_far: tuple[PathState, Any]) -> tuple[PathState, Any]:
        state, outputs = so_far
        state, output = step_paths(start + done, constants, state)
        record = partial(jax.lax.dynamic_update_index_in_dim, index=done, axis=0)
        return state, jax.tree.map(record, outputs, output)

    _, shapes = jax.eval_shape(step_paths, start, constants, state)
    blank = jax.tree.map(lambda leaf: jnp.zeros((STEPS_AT_ONCE, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, step_and_record, (state, blank))


def simulate_observations(
    model: Model, data: Observations, theta: np.ndarray, seed: int, drawn_rows: np.ndarray
) -> Observations:
    """The data with outcomes drawn on the `drawn_rows`, and the history that follows from them.

    `theta` is [households, coefficients], and `drawn_rows` is a mask, [rows].
    """
    walker, count = PathWalker(model, data), len(theta)
    keys = label_keys(data.households, seed, "outcomes")
    paths = Paths(np.arange(count), theta, keys, np.ones(count), np.zeros(count, int))
    columns = jax.tree.map(np.copy, data.columns)
    walk_batch = partial(walker.walk, simulated_step, shared=jax.device_put(drawn_rows))
    for walk in walker.in_batches(walk_batch, paths):
        pairs = zip(jax.tree.leaves(columns), jax.tree.leaves(walk.outputs), strict=True)
        for column, simulated in pairs:
            column[walk.rows[walk.in_span]] = simulated[walk.in_span]
    return replace(data, columns=columns)
