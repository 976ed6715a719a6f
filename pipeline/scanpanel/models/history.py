"""One step of a simulated household: draw its outcome, and feed that into its history."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.models.interface import Model, Occasion
from scanpanel.models.observations import NO_PURCHASE
from scanpanel.models.plain_kernel import States, arrive
from scanpanel.models.terms import Columns
from scanpanel.prepare.panel import PanelRules
from scanpanel.seeds import split_mix


class History(NamedTuple):
    """The panel's columns that follow from earlier outcomes alone."""

    purchase_gap: jax.Array
    initial_gap: jax.Array
    stock: jax.Array
    bought_last: jax.Array


Carry = tuple[States, dict[str, History]]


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


def uniforms(key: jax.Array, step: jax.Array, size: int) -> jax.Array:
    """Any occasion's noise, without generating the ones before."""
    bits = split_mix(key, step * np.uint64(size) + jnp.arange(size, dtype=np.uint64))
    return ((bits >> np.uint64(12)).astype(float) + 0.5) * 2.0**-52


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


def first_carry(model: Model, theta: jax.Array, first: Occasion) -> Carry:
    state = model.start(theta, first)
    return (state, state), {name: _first_history(columns) for name, columns in first.items()}


def arrived(
    model: Model, theta: jax.Array, carry: Carry, occasion: Occasion
) -> tuple[Carry, Occasion]:
    """The carry when the household enters the shop, and the occasion with that history."""
    history = {
        name: _let_time_pass(carry[1][name], columns, model.layout[name].rules)
        for name, columns in occasion.items()
    }
    seen = {
        name: {**columns, **_history_columns(history[name], columns, model.layout[name].rules)}
        for name, columns in occasion.items()
    }
    return (arrive(model, theta, carry[0], occasion), history), seen


def with_outcome(
    model: Model,
    theta: jax.Array,
    carry: Carry,
    occasion: Occasion,
    noise: jax.Array,
    live: jax.Array,
) -> Occasion:
    """The occasion with a drawn outcome, if it is `live`."""
    outcomes = model.draw(theta, carry[0][0], occasion, noise)
    return {
        name: {**columns, **_redrawn(model, outcomes[name], columns, live)}
        for name, columns in occasion.items()
    }


def left(model: Model, theta: jax.Array, carry: Carry, occasion: Occasion) -> Carry:
    (seen, latest), history = carry
    history = {name: _take_outcome(history[name], columns) for name, columns in occasion.items()}
    return (seen, model.leave(theta, latest, occasion)), history
