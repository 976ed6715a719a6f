"""What ingest hands to preparation."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl


@dataclass(frozen=True)
class RawTables:
    """The five canonical tables, typed and checked. Identifiers are text.

    The large tables are lazy, so that preparation can filter them as it streams.
    """

    purchases: pl.LazyFrame
    """household, trip, date, store, product, units (> 0), spend (null: no price revealed);
    coupon, feature and display where the data have them. Every product is in `products`."""

    products: pl.DataFrame
    """product, category, brand, size (a number, or null), size_unit (null for a bare number;
    sizes of one dimension share a unit), and any other columns."""

    trips: pl.LazyFrame
    """A row for each trip: household, trip, date, store; time and spend where known."""

    store_weeks: pl.LazyFrame | None = None
    """A row for each key: store, week (its first day), product; any of price, feature and
    display (null: unknown)."""

    households: pl.DataFrame | None = None
    """household, and columns usable as terms: numbers or text."""

    flag_coverage: pl.DataFrame | None = None
    """The (store, week) pairs in which a product absent from `store_weeks` had no promotion."""

    week_start: int = 1
    """The ISO weekday on which the data's weeks begin."""

    has_days: bool = True
    """False when the data give weeks only, so that `date` is the first day of the week."""

    has_stores: bool = True
    """False when the data name no store, so that `store` is one constant label."""

    summary: dict[str, Any] = field(default_factory=dict)
    """Counts of what was read, set aside or repaired."""


@dataclass(frozen=True)
class ChoiceTables:
    """Choice data that came already prepared."""

    occasions: pl.DataFrame
    """household, occasion (1, 2, ... in time order), choice (null: no purchase), weight, and
    the columns that describe the occasion."""

    brands: pl.DataFrame
    """A row for every occasion and brand: household, occasion, brand, available, covariates."""

    households: pl.DataFrame | None = None
    summary: dict[str, Any] = field(default_factory=dict)
