"""One step of a simulated household: draw its outcome, and feed that into its history."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.modelling.data.money import EXPECTED_PRICE, PRICE_PAID
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.interface import Model, Occasion
from scanpanel.modelling.states import TripStates
from scanpanel.modelling.terms import Columns
from scanpanel.prepare.panel import PanelRules
from scanpanel.seeds import split_mix


class History(NamedTuple):
    """The panel's columns that follow from earlier outcomes alone."""

    purchase_gap: jax.Array
    initial_gap: jax.Array
    stock: jax.Array
    bought_last: jax.Array


Carry = tuple[TripStates, dict[str, tuple[History, History]]]
"""As in `States`: what the current trip began with, and the latest."""


def _first_history(columns: Columns, rules: PanelRules) -> History:
    zero = jnp.zeros(())
    bought_last = columns["bought_last"] if rules.follows_last else zero
    if not rules.from_raw:
        return History(zero, zero, zero, bought_last)
    stock = columns["inventory"] + columns["inventory_mean"]
    return History(columns["purchase_gap"], columns["purchase_gap"], stock, bought_last)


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
        return {"bought_last": history.bought_last} if rules.follows_last else {}
    made = {
        "purchase_gap": history.purchase_gap,
        "initial_gap": history.initial_gap,
        "inventory": history.stock - columns["inventory_mean"],
        "bought_last": history.bought_last,
    }
    logged = (name for name in made if f"least {name}" in columns)
    return made | {name: jnp.maximum(made[name], columns[f"least {name}"]) for name in logged}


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
    if "quantity" not in model.explains:
        typical = columns.get("row_quantity", 1.0)
        quantity = jnp.where(typical > 0, typical, 1.0)
    quantity = jnp.where(outcome.choice == NO_PURCHASE, 0.0, quantity)
    redrawn = {
        "choice": jnp.where(live, outcome.choice, columns["choice"]).astype(jnp.int32),
        "quantity": jnp.where(live, quantity, columns["quantity"]),
    }
    if PRICE_PAID in columns:  # A simulated purchase is made at the expected price.
        redrawn[PRICE_PAID] = jnp.where(live, columns[EXPECTED_PRICE], columns[PRICE_PAID])
    return redrawn


def first_carry(model: Model, theta: jax.Array, first: Occasion) -> Carry:
    states = TripStates.initial(model, model.named(theta), first)
    history = {name: _first_history(own, model.layout[name].rules) for name, own in first.items()}
    return states, {name: (own, own) for name, own in history.items()}


def arrived(
    model: Model, theta: jax.Array, carry: Carry, occasion: Occasion
) -> tuple[Carry, Occasion]:
    """The carry when the household enters the shop, and the occasion with that history."""
    history, seen = {}, {}
    for name, columns in occasion.items():
        (began, latest), rules = carry[1][name], model.layout[name].rules
        latest = _let_time_pass(latest, columns, rules)
        began = jax.tree.map(partial(jnp.where, columns["continues"]), began, latest)
        history[name] = began, latest
        seen[name] = {**columns, **_history_columns(began, columns, rules)}
    return (carry[0].before(model, model.named(theta), occasion), history), seen


def with_outcome(
    model: Model,
    theta: jax.Array,
    carry: Carry,
    occasion: Occasion,
    noise: jax.Array,
    live: jax.Array,
) -> Occasion:
    """The occasion with a drawn outcome, if it is `live`."""
    outcomes = model.draw(model.named(theta), carry[0].seen, occasion, noise)
    return {
        name: {**columns, **_redrawn(model, outcomes[name], columns, live)}
        for name, columns in occasion.items()
    }


def left(model: Model, theta: jax.Array, carry: Carry, occasion: Occasion) -> Carry:
    states, history = carry
    history = {
        name: (began, _take_outcome(own, occasion[name])) for name, (began, own) in history.items()
    }
    return states.after(model, model.named(theta), occasion), history
