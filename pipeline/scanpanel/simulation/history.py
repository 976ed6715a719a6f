"""The panel's columns that follow from earlier purchases, kept up to date in a simulation.

`prepare/covariates/inventory.py` defines them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.terms import Columns
from scanpanel.prepare.covariates.inventory import RATE_DAYS
from scanpanel.prepare.panel import PanelRules


class History(NamedTuple):
    """What one household's purchases in one category have left behind. Each field is a scalar.

    Prepared choice data have no dates, so there only `bought_last` can follow the purchases. The
    last two fields are None unless the panel's rules call for them.
    """

    bought_last: jax.Array
    """1 if the previous occasion was a purchase, and otherwise 0."""

    purchase_gap: jax.Array
    """The weeks since the last purchase."""

    initial_gap: jax.Array
    """The gap on the first occasion after the initial weeks."""

    stock: jax.Array
    """The reference packs at home: `inventory` before it is centred."""

    packs: jax.Array | None = None
    """The packs bought so far, with the prior's, from which a `past` consumption rate is made."""

    stock_total: tuple[jax.Array, jax.Array] | None = None
    """The sum of the stock over the trips so far, and their number, for a `past` mean stock."""


def initial_history(columns: Columns, rules: PanelRules) -> History:
    """The history as the panel has it on a household's first occasion."""
    zero = jnp.zeros(())
    bought_last = columns["bought_last"] if rules.follows_last else zero
    if not rules.from_raw:
        return History(bought_last, zero, zero, zero)
    stock, gap = columns["inventory"] + columns["inventory_mean"], columns["purchase_gap"]
    history = History(bought_last, gap, gap, stock)
    if rules.inventory.window == "past" and RATE_DAYS in columns:
        history = history._replace(packs=columns["consumption_rate"] * columns[RATE_DAYS])
    if rules.inventory.window == "past" and rules.inventory.centre:
        history = history._replace(stock_total=(zero, zero))
    return history


def after_elapsed_days(history: History, columns: Columns, rules: PanelRules) -> History:
    """The history once the days since the previous occasion have passed.

        gap' = gap + days / 7
        stock' = stock − consumption rate · days

    The stock stops at 0 if the panel's does.
    """
    if not rules.from_raw:
        return history
    gap = history.purchase_gap + columns["elapsed_days"] / 7
    stock = history.stock - _consumption_rate(history, columns) * columns["elapsed_days"]
    if rules.inventory_floor:
        stock = jnp.maximum(stock, 0.0)
    if history.stock_total is not None:
        (total, trips), is_trip = history.stock_total, ~columns["continues"]
        history = history._replace(stock_total=(total + stock * is_trip, trips + is_trip))
    initial_gap = jnp.where(columns["opening"], gap, history.initial_gap)
    return history._replace(purchase_gap=gap, initial_gap=initial_gap, stock=stock)


def after_outcome(history: History, columns: Columns) -> History:
    """The history with the occasion's `choice` and `quantity` in it."""
    is_purchase = columns["choice"] != NO_PURCHASE
    return history._replace(
        bought_last=is_purchase.astype(float),
        purchase_gap=jnp.where(is_purchase, 0.0, history.purchase_gap),
        stock=history.stock + columns["quantity"],
        packs=None if history.packs is None else history.packs + columns["quantity"],
    )


def history_columns(history: History, columns: Columns, rules: PanelRules) -> Columns:
    """The columns that replace the observed ones.

    One whose logarithm is a term stays at or above its least observed value.
    """
    if not rules.from_raw:
        return {"bought_last": history.bought_last} if rules.follows_last else {}
    mean_stock = columns["inventory_mean"]
    if history.stock_total is not None:
        mean_stock = jnp.divide(*history.stock_total)
    simulated = {
        "purchase_gap": history.purchase_gap,
        "initial_gap": history.initial_gap,
        "consumption_rate": _consumption_rate(history, columns),
        "inventory": history.stock - mean_stock,
        "bought_last": history.bought_last,
    }
    for name, value in simulated.items():
        if f"least {name}" in columns:
            simulated[name] = jnp.maximum(value, columns[f"least {name}"])
    return simulated


def _consumption_rate(history: History, columns: Columns) -> jax.Array:
    """The packs a day: the household's constant, or those that this history has bought so far."""
    if history.packs is None:
        return columns["consumption_rate"]
    return history.packs / columns[RATE_DAYS]
