"""A category's prepared panel: what every model reads."""

from dataclasses import dataclass, field
from typing import Any, Literal

import polars as pl


@dataclass(frozen=True)
class PanelRules:
    """The settings that a simulation needs to carry the panel's history forward."""

    period: Literal["trip", "week"] = "trip"
    inventory_floor: bool = True
    flags: Literal["share", "any"] = "share"
    from_raw: bool = True
    """False for prepared choice data, whose gap and stock, if any, are the user's own columns."""


@dataclass(frozen=True)
class Panel:
    category: str
    brand_names: tuple[str, ...]
    """In order of name."""

    occasions: pl.DataFrame
    """Sorted by household and occasion. Always: household, occasion, sample, choice, quantity,
    bought_last, weight, `counted` (false: history only) and `continues` (a further row of the
    previous row's trip). A panel from raw files adds:

    - date, week (its first day), store, trip_spend (the whole basket, where known);
    - `visit`: the trip's label, or the week as text, the same in every category;
    - `elapsed_days` since the previous occasion (7 × weeks, for weeks; 0 on the first);
    - purchase_gap, initial_gap, inventory, consumption_rate;
    - `inventory_mean`: what centring took off the stock, else 0;
    - `mean_quantity`: the household's mean quantity per purchase, in the rate's window;
    - any_feature, any_display, category_price, category_feature, category_display.
    """

    brands: pl.DataFrame
    """A row for every occasion and brand, in the order of `occasions` and `brand_names`. Always:
    household, occasion, brand, available. A panel from raw files adds price, feature, display,
    promotion, coupon_availability, price_source, and the brand's part in the category
    covariates: `category_weight` and `category_price_part`."""

    households: pl.DataFrame
    """A row for each household, sorted: household, and the user's columns."""

    rules: PanelRules = field(default_factory=PanelRules)
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    """The funnel, the fill audit and the descriptive tables."""
