"""Changing a brand's price or flags, and every column that is made from them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scanpanel.lazy_jax import jnp
from scanpanel.modelling.data.money import EXPECTED_PRICE
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.data.shelf import CATEGORY_COVARIATE
from scanpanel.modelling.interface import Model, Occasion
from scanpanel.modelling.terms import LOYALTY_COLUMNS, Columns, Factor
from scanpanel.prepare.lines import FLAGS
from scanpanel.prepare.panel import CATEGORY_PARTS, Panel, PanelRules


class Change(NamedTuple):
    """For each brand: a factor on a column, or a value to set it to."""

    factor: Any
    is_set: Any
    value: Any


Changes = dict[str, dict[str, Change]]
"""By category and column."""


def levers(model: Model) -> dict[str, list[str]]:
    """By category, the brand columns that the model responds to, directly or not."""
    found = {}
    in_terms = {f.column for terms in model.terms for term in terms for f in term.factors}
    for category, factors in model.needs().items():
        known, columns = model.layout[category].columns, [factor.column for factor in factors]
        # A size's price that is no term only picks the cheapest packs.
        columns = [c for c in columns if c in in_terms or not CATEGORY_COVARIATE.fullmatch(c)]
        sources = (match[1] if (match := CATEGORY_COVARIATE.fullmatch(c)) else c for c in columns)
        names = [n for n in dict.fromkeys(sources) if n in known and n not in LOYALTY_COLUMNS]
        names = [n for n in names if known[n].by_brand and known[n].levels is None]
        found[category] = sorted(names, key=lambda name: name != "price")
    return found


def lever_columns(model: Model, panels: Mapping[str, Panel]) -> dict[str, list[Factor]]:
    """What must be read beside the model's own columns."""
    useful = {"price", *FLAGS, "category_price"}
    found = {}
    for category, names in levers(model).items():
        brands, occasions = map(panels[category].scan, ("brands", "occasions"))
        schema = brands.collect_schema() | occasions.collect_schema()
        present = [n for n in schema if n in useful or n.startswith(CATEGORY_PARTS)]
        present = [name for name in present if schema[name].is_numeric()]
        found[category] = [Factor(name) for name in (*names, *present, EXPECTED_PRICE)]
    return found


def is_flag(data: Observations, category: str, name: str) -> bool:
    columns = data.columns[category]
    on_shelf = columns[name][columns["available"]]
    return name in (*FLAGS, "promotion") or bool(np.isin(on_shelf, (0, 1)).all())


def no_changes(model: Model, data: Observations) -> Changes:
    return {
        category: {
            name: Change(np.ones(size), np.zeros(size, bool), np.zeros(size))
            for name in {*names, "price", *FLAGS} & data.columns[category].keys()
            if data.columns[category][name].ndim == 2
        }
        for category, names in levers(model).items()
        for size in [len(model.layout[category].brands)]
    }


def changed(model: Model, occasion: Occasion, changes: Changes) -> Occasion:
    return {
        category: _changed(columns, changes[category], model.layout[category].rules)
        for category, columns in occasion.items()
    }


def category_weights(columns: Columns, size: str = "") -> Any:
    """Each brand's weight in the category's covariates, or in those of a pack size, [brands].

    Where the panel has none, the available brands weigh alike.
    """
    evenly = columns["available"] / jnp.maximum(columns["available"].sum(), 1)
    return columns.get(f"category_weight{size}", evenly)


def _changed(old: Columns, asked: Mapping[str, Change], rules: PanelRules) -> Columns:
    """One category's columns after the changes, which reach only the brands on the shelf."""
    available = old["available"]
    changes = {
        name: Change(jnp.where(available, c.factor, 1.0), c.is_set & available, c.value)
        for name, c in asked.items()
    }
    new = {n: jnp.where(c.is_set, c.value, old[n] * c.factor) for n, c in changes.items()}
    if EXPECTED_PRICE in old and "price" in changes:
        new[EXPECTED_PRICE] = old[EXPECTED_PRICE] * changes["price"].factor
    if rules.from_raw and "promotion" in new and all(flag in new for flag in FLAGS):
        is_moved = changes["feature"].is_set | changes["display"].is_set
        new["promotion"] = jnp.where(
            is_moved, jnp.maximum(new["feature"], new["display"]), new["promotion"]
        )
    for name in old:
        if not (match := CATEGORY_COVARIATE.fullmatch(name)) or match[1] not in changes:
            continue
        source, change, size = match[1], changes[match[1]], match[2] or ""
        weight = category_weights(old, size)
        if source == "price":
            share = old.get(f"category_price_share{size}", weight)
            new[name] = old[name] * (1 + share @ (change.factor - 1))
            continue
        if name.startswith("any_"):
            moved = (new[source] * available).max()
        elif rules.any_flags and not size:
            is_held = weight > 0
            kept = jnp.minimum(old[name], (is_held & (new[source] > 0)).any())
            moved = jnp.maximum(kept, (change.value * change.is_set * is_held).max())
        else:
            moved = (old[name] + weight @ (new[source] - old[source])).clip(0, 1)
            moved = jnp.where(asked[source].is_set.all(), weight @ new[source], moved)
        new[name] = jnp.where(change.is_set.any(), moved, old[name])
    return {**old, **new}
