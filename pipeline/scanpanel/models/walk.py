"""Simulating households through their occasions, feeding each outcome into their history."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.models.batches import Batch, make_batches
from scanpanel.models.interface import Model, Occasion
from scanpanel.models.observations import NO_PURCHASE, Observations
from scanpanel.models.plain_kernel import arrive, compiled_for_batches, first_states
from scanpanel.models.runtime import in_threads
from scanpanel.models.terms import Columns
from scanpanel.prepare.panel import PanelRules
from scanpanel.seeds import label_keys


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
    return first_states(model, theta, occasions), history


def _chunk(model: Model, theta: jax.Array, key: jax.Array, carry: Any, rows: Any) -> Any:
    def step(carry: Any, row: Any) -> tuple[Any, Occasion]:
        (states, history), (occasion, live, position) = carry, row
        seen, latest = arrive(model, theta, states, occasion)
        occasion, history = dict(occasion), dict(history)
        for name, columns in occasion.items():
            rules = model.layout[name].rules
            history[name] = _let_time_pass(history[name], columns, rules)
            occasion[name] = {**columns, **_history_columns(history[name], columns, rules)}
        noise = _uniforms(key, position, model.noise_size)
        for name, outcome in model.draw(theta, seen, occasion, noise).items():
            occasion[name] = {**occasion[name], **_redrawn(model, outcome, occasion[name], live)}
            history[name] = _take_outcome(history[name], occasion[name])
        return ((seen, model.leave(theta, latest, occasion)), history), occasion

    return jax.lax.scan(step, carry, rows)


def simulate_observations(
    model: Model, data: Observations, theta: np.ndarray, seed: int, live: np.ndarray
) -> Observations:
    """The same covariates, with the outcomes of the `live` rows drawn at each household's
    `theta` [households, coefficients], and the history that follows from them."""
    start, advance = compiled_for_batches(1, _start, model), compiled_for_batches(3, _chunk, model)
    keys = label_keys(data.households, seed, "outcomes")
    positions = (np.arange(len(data)) - data.offsets[data.household_of_row]).astype(np.uint64)
    drawn = jax.tree.map(np.copy, data.columns)

    def walk(batch: Batch) -> None:
        own_theta, own_keys = (batch.widened(v[batch.households, None]) for v in (theta, keys))
        carry = None
        for chunk in batch.chunks():
            rows, real = batch.rows[chunk], batch.real[chunk]
            occasions = jax.tree.map(lambda column, rows=rows: column[rows], data.columns)
            carry = carry or start(own_theta, occasions)
            carry, occasions = advance(
                own_theta, own_keys, carry, (occasions, live[rows], positions[rows])
            )
            for column, values in zip(*map(jax.tree.leaves, (drawn, occasions)), strict=True):
                column[rows[real]] = np.asarray(values)[:, 0].swapaxes(0, 1)[real]

    in_threads(walk, make_batches(data, 1))
    return replace(data, columns=drawn)
