"""Walking households through their occasions, with outcomes as observed or simulated."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.models.batches import Batch, make_batches
from scanpanel.models.interface import Model, Occasion, State
from scanpanel.models.observations import NO_PURCHASE, Observations
from scanpanel.models.plain_kernel import arrive, first_states, over_households_and_draws
from scanpanel.models.runtime import in_threads
from scanpanel.models.terms import Columns
from scanpanel.prepare.panel import PanelRules
from scanpanel.seeds import label_keys

Record = Callable[[jax.Array, State, Occasion], Any]
"""What to note on each occasion, from theta, the state, and the occasion with its outcome."""


class History(NamedTuple):
    """The panel's columns that follow from earlier outcomes alone."""

    purchase_gap: jax.Array
    initial_gap: jax.Array
    stock: jax.Array
    bought_last: jax.Array


def _first_history(columns: Columns) -> History:
    if "inventory_mean" not in columns:
        return History(*jnp.zeros(4))
    stock = columns["inventory"] + columns["inventory_mean"]
    return History(columns["purchase_gap"], columns["purchase_gap"], stock, jnp.zeros(()))


def _let_time_pass(history: History, columns: Columns, rules: PanelRules) -> History:
    if not rules.from_raw:
        return history
    gap = history.purchase_gap + columns["elapsed_days"] / 7
    stock = history.stock - columns["consumption_rate"] * columns["elapsed_days"]
    floored = jnp.maximum(stock, 0.0) if rules.inventory_floor else stock
    initial_gap = jnp.where(columns["opening"], gap, history.initial_gap)
    return History(gap, initial_gap, floored, history.bought_last)


def _history_columns(history: History, columns: Columns, rules: PanelRules) -> Columns:
    if not rules.from_raw:
        return {"bought_last": history.bought_last}
    return {
        "purchase_gap": history.purchase_gap,
        "initial_gap": history.initial_gap,
        "inventory": history.stock - columns["inventory_mean"],
        "bought_last": history.bought_last,
    }


def _take_outcome(history: History, columns: Columns) -> History:
    bought = columns["choice"] != NO_PURCHASE
    return History(
        purchase_gap=jnp.where(bought, 0.0, history.purchase_gap),
        initial_gap=history.initial_gap,
        stock=history.stock + columns["quantity"],
        bought_last=1.0 * bought,
    )


def _uniforms(key: jax.Array, step: jax.Array, size: int) -> jax.Array:
    """SplitMix64 at a counter: any occasion's noise without generating the ones before."""
    u64 = np.uint64
    bits = key + (step * u64(size) + jnp.arange(1, size + 1, dtype=u64)) * u64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
    return (((bits ^ (bits >> u64(31))) >> u64(12)).astype(float) + 0.5) * 2.0**-52


def _redrawn(model: Model, outcome: Any, columns: Columns, live: jax.Array) -> Columns:
    quantity = outcome.quantity
    if "quantity" not in model.margins:
        typical = columns.get("mean_quantity", 1.0)
        quantity = jnp.where(typical > 0, typical, 1.0)
    quantity = jnp.where(outcome.choice == NO_PURCHASE, 0.0, quantity)
    return {
        "choice": jnp.where(live, outcome.choice, columns["choice"]).astype(jnp.int32),
        "quantity": jnp.where(live, quantity, columns["quantity"]),
    }


def _start(model: Model, theta: jax.Array, occasions: Occasion) -> Any:
    first = jax.tree.map(lambda column: column[0], occasions)
    history = {category: _first_history(columns) for category, columns in first.items()}
    return first_states(model, theta, occasions), (history, history)


def _chunk(
    model: Model, record: Record, simulate: bool, theta: Any, key: Any, carry: Any, rows: Any
) -> tuple[Any, Any]:
    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        (states, (seen_history, history)), (occasion, live, position) = carry, row
        seen, latest = arrive(model, theta, states, occasion)
        if simulate:
            occasion = dict(occasion)
            history, seen_history = dict(history), dict(seen_history)
            for name, columns in occasion.items():
                rules = model.layout[name].rules
                history[name] = _let_time_pass(history[name], columns, rules)
                same_trip = partial(jnp.where, columns["continues"])
                seen_history[name] = jax.tree.map(same_trip, seen_history[name], history[name])
                occasion[name] = {**columns, **_history_columns(seen_history[name], columns, rules)}
            noise = _uniforms(key, position, model.noise_size)
            for name, outcome in model.draw(theta, seen, occasion, noise).items():
                occasion[name] = {
                    **occasion[name],
                    **_redrawn(model, outcome, occasion[name], live),
                }
                history[name] = _take_outcome(history[name], occasion[name])
        states = (seen, model.leave(theta, latest, occasion))
        return (states, (seen_history, history)), record(theta, seen, occasion)

    return jax.lax.scan(step, carry, rows)


class Walker:
    """Compiled once for a model and a record, then run on any batch of data of the same columns."""

    def __init__(self, model: Model, record: Record, *, simulate: bool = False) -> None:
        self._start = jax.jit(over_households_and_draws(partial(_start, model), 1))
        self._chunk = jax.jit(
            over_households_and_draws(partial(_chunk, model, record, simulate), 3)
        )

    def walk(
        self,
        data: Observations,
        batch: Batch,
        theta: np.ndarray,
        keys: np.ndarray | None = None,
        live: np.ndarray | None = None,
    ) -> Any:
        """The records, each [households, draws, occasions, ...] and padded as the batch is.

        `theta` is [households, draws, coefficients]. A simulation also takes `keys`
        [households, draws], which fix its random numbers, and `live`, the rows to redraw.
        """
        theta = batch.widened(theta)
        keys = np.zeros(theta.shape[:2], np.uint64) if keys is None else batch.widened(keys)
        live = data.counted if live is None else live & data.counted
        positions = np.broadcast_to(
            np.arange(len(batch.rows), dtype=np.uint64)[:, None], batch.rows.shape
        )
        records: list[Any] = []
        for chunk in batch.chunks():
            rows = batch.rows[chunk]
            occasions = jax.tree.map(lambda column, rows=rows: column[rows], data.columns)
            if not records:
                carry = self._start(theta, occasions)
            carry, record = self._chunk(
                theta, keys, carry, (occasions, live[rows], positions[chunk])
            )
            records.append(record)
        count = len(batch.households)
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=2)[:count], *records)


def walk_rows(
    model: Model,
    data: Observations,
    theta: np.ndarray,
    record: Record,
    *,
    seed: int | None = None,
    live: np.ndarray | None = None,
) -> Any:
    """Each row's record, with one `theta` [households, coefficients] for each household.

    With a `seed`, the outcomes of the `live` rows (by default all that count) are simulated.
    """
    walker = Walker(model, record, simulate=seed is not None)
    keys = label_keys(data.households, seed or 0, "outcomes")
    batches = make_batches(data, 1)

    def run(batch: Batch) -> tuple[np.ndarray, Any]:
        own = batch.households
        records = walker.walk(data, batch, theta[own, None], keys[own, None], live)
        real = batch.real.T[: len(own)]
        return batch.rows.T[: len(own)][real], jax.tree.map(lambda r: r[:, 0][real], records)

    rows, records = zip(*in_threads(run, batches), strict=True)
    order = np.argsort(np.concatenate(rows))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *records)


def simulate_observations(
    model: Model, data: Observations, theta: np.ndarray, seed: int, live: np.ndarray | None = None
) -> Observations:
    """The same households and covariates, with outcomes and history drawn from the model."""
    columns = walk_rows(model, data, theta, lambda _, __, occasion: occasion, seed=seed, live=live)
    return replace(data, columns=columns)
