"""Changing a brand's marketing variables, and every column that is made from them.

A *marketing variable* is a numeric column of the brands that a model responds to, such as price.
A *flag* is one that is switched on or off, such as feature.
"""

from collections.abc import Mapping
from functools import reduce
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

ANY_FLAG = "promotion"


class Change(NamedTuple):
    """A change in one column x of the brands. Each field is [brands].

    x'_j = value_j if is_set_j, and otherwise factor_j · x_j
    """

    factor: Any
    is_set: Any
    value: Any


Changes = dict[str, dict[str, Change]]
"""A change for each category and column."""


def marketing_variables(model: Model) -> dict[str, list[str]]:
    """By category, the brands' columns that the model responds to, with price first.

    It may do so through a covariate of the category that is made from them.
    """
    in_terms, found = model.columns_in_terms, {}
    for category, factors in model.needs().items():
        known, names = model.layout[category].columns, []
        for name in (factor.column for factor in factors):
            if match := CATEGORY_COVARIATE.fullmatch(name):
                if name not in in_terms:  # A pack size's price then only picks the cheapest packs.
                    continue
                name = match[1]
            is_numeric = name in known and known[name].by_brand and known[name].levels is None
            if is_numeric and name not in LOYALTY_COLUMNS:
                names.append(name)
        found[category] = sorted(dict.fromkeys(names), key=lambda name: name != "price")
    return found


def marketing_columns(model: Model, panels: Mapping[str, Panel]) -> dict[str, list[Factor]]:
    """By category, the columns that `changed` needs beside those that the model reads."""
    useful = {"price", *FLAGS, "category_price"}
    found = {}
    for category, variables in marketing_variables(model).items():
        brands, occasions = map(panels[category].scan, ("brands", "occasions"))
        schema = brands.collect_schema() | occasions.collect_schema()
        present = [name for name in schema if name in useful or name.startswith(CATEGORY_PARTS)]
        present = [name for name in present if schema[name].is_numeric()]
        found[category] = [Factor(name) for name in (*variables, *present, EXPECTED_PRICE)]
    return found


def is_flag(columns: Mapping[str, np.ndarray], variable: str) -> bool:
    """Whether the variable is one of scanpanel's flags, or is only ever 0 or 1 on the shelf."""
    if variable in (*FLAGS, ANY_FLAG):
        return True
    return bool(np.isin(columns[variable][columns["available"]], (0, 1)).all())


def source_flags(variable: str, rules: PanelRules) -> tuple[str, ...]:
    """The flags whose maximum the variable is, so that it and they must move together.

    Only a raw panel's `promotion` has any. In prepared choice data it is a column like any other.
    """
    return tuple(FLAGS) if variable == ANY_FLAG and rules.from_raw else ()


def no_changes(model: Model, data: Observations) -> Changes:
    """Changes that leave everything as it is, for every column that an answer may change."""
    found = {}
    for category, variables in marketing_variables(model).items():
        columns, brands = data.columns[category], len(model.layout[category].brands)
        found[category] = {
            name: Change(np.ones(brands), np.zeros(brands, bool), np.zeros(brands))
            for name in {*variables, "price", *FLAGS} & columns.keys()
            if columns[name].ndim == 2
        }
    return found


def changed(model: Model, occasion: Occasion, changes: Changes) -> Occasion:
    """The occasion after the changes, which reach only the brands on the shelf."""
    return {
        category: _changed_columns(columns, changes[category], model.layout[category].rules)
        for category, columns in occasion.items()
    }


def category_weights(columns: Columns, size: str = "") -> Any:
    """Each brand's weight in the category's covariates, or in those of a pack size, [brands].

    Where the panel has none, the available brands weigh alike.
    """
    evenly = columns["available"] / jnp.maximum(columns["available"].sum(), 1)
    return columns.get(f"category_weight{size}", evenly)


def _changed_columns(old: Columns, asked: Mapping[str, Change], rules: PanelRules) -> Columns:
    """One category's columns after the changes: first the brands', then the category's."""
    available = old["available"]
    changes = {
        name: Change(jnp.where(available, factor, 1.0), is_set & available, value)
        for name, (factor, is_set, value) in asked.items()
    }
    new = {
        name: jnp.where(change.is_set, change.value, old[name] * change.factor)
        for name, change in changes.items()
    }
    if EXPECTED_PRICE in old and "price" in changes:
        new[EXPECTED_PRICE] = old[EXPECTED_PRICE] * changes["price"].factor
    for name in changes:
        if (flags := source_flags(name, rules)) and all(flag in changes for flag in flags):
            is_moved = reduce(jnp.logical_or, (changes[flag].is_set for flag in flags))
            largest = reduce(jnp.maximum, (new[flag] for flag in flags))
            new[name] = jnp.where(is_moved, largest, new[name])

    for name in old:
        if not (match := CATEGORY_COVARIATE.fullmatch(name)) or match[1] not in changes:
            continue
        source, change, size = match[1], changes[match[1]], match[2] or ""
        weight = category_weights(old, size)
        if source == "price":
            # P' = P · (1 + Σ_j s_j (factor_j − 1)), where s_j is brand j's share of P.
            share = old.get(f"category_price_share{size}", weight)
            new[name] = old[name] * (1 + share @ (change.factor - 1))
            continue
        if name.startswith("any_"):
            flag = (new[source] * available).max()
        elif rules.any_flags and not size:
            # The flag is on if that of any brand with a weight is.
            has_weight = weight > 0
            stays_on = jnp.minimum(old[name], (has_weight & (new[source] > 0)).any())
            flag = jnp.maximum(stays_on, (change.value * change.is_set * has_weight).max())
        else:
            # The flag is a weighted mean of the brands'.
            flag = (old[name] + weight @ (new[source] - old[source])).clip(0, 1)
            flag = jnp.where(asked[source].is_set.all(), weight @ new[source], flag)
        new[name] = jnp.where(change.is_set.any(), flag, old[name])
    return {**old, **new}
