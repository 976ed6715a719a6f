"""The panel's columns that follow from earlier purchases, kept up to date in a simulation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.terms import Columns
from scanpanel.prepare.panel import PanelRules


class History(NamedTuple):
    """What one household's purchases in one category have left behind. Each field is a scalar.

    Prepared choice data have no dates, so there only `bought_last` can follow the purchases.
    """

    purchase_gap: jax.Array
    """The weeks since the last purchase."""

    initial_gap: jax.Array
    """The gap on the first occasion after the initial weeks."""

    stock: jax.Array
    """The reference packs at home: `inventory` before it is centred."""

    bought_last: jax.Array
    """1 if the previous occasion was a purchase, and otherwise 0."""


def initial_history(columns: Columns, rules: PanelRules) -> History:
    """The history as the panel has it on a household's first occasion."""
    zero = jnp.zeros(())
    bought_last = columns["bought_last"] if rules.follows_last else zero
    if not rules.from_raw:
        return History(zero, zero, zero, bought_last)
    stock = columns["inventory"] + columns["inventory_mean"]
    return History(columns["purchase_gap"], columns["purchase_gap"], stock, bought_last)


def after_elapsed_days(history: History, columns: Columns, rules: PanelRules) -> History:
    """The history once the days since the previous occasion have passed.

        gap' = gap + days / 7
        stock' = stock − consumption rate · days

    The stock stops at 0 if the panel's does.
    """
    if not rules.from_raw:
        return history
    gap = history.purchase_gap + columns["elapsed_days"] / 7
    stock = history.stock - columns["consumption_rate"] * columns["elapsed_days"]
    if rules.inventory_floor:
        stock = jnp.maximum(stock, 0.0)
    initial_gap = jnp.where(columns["opening"], gap, history.initial_gap)
    return History(gap, initial_gap, stock, history.bought_last)


def after_outcome(history: History, columns: Columns) -> History:
    """The history with the occasion's `choice` and `quantity` in it."""
    is_purchase = columns["choice"] != NO_PURCHASE
    return History(
        purchase_gap=jnp.where(is_purchase, 0.0, history.purchase_gap),
        initial_gap=history.initial_gap,
        stock=history.stock + columns["quantity"],
        bought_last=is_purchase.astype(float),
    )


def history_columns(history: History, columns: Columns, rules: PanelRules) -> Columns:
    """The columns that replace the observed ones.

    One whose logarithm is a term stays at or above its least observed value.
    """
    if not rules.from_raw:
        return {"bought_last": history.bought_last} if rules.follows_last else {}
    simulated = {
        "purchase_gap": history.purchase_gap,
        "initial_gap": history.initial_gap,
        "inventory": history.stock - columns["inventory_mean"],
        "bought_last": history.bought_last,
    }
    for name, value in simulated.items():
        if f"least {name}" in columns:
            simulated[name] = jnp.maximum(value, columns[f"least {name}"])
    return simulated
