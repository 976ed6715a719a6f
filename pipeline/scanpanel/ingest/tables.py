"""What ingest hands to preparation. Identifiers are text."""

from dataclasses import dataclass, field
from typing import Any, SupportsInt

import polars as pl


@dataclass
class Tally:
    """Counts of what was read, set aside or repaired, and what the user must be told of them."""

    counts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def note(self, key: str, count: SupportsInt, warning: str | None = None) -> None:
        """Record a count. If it is not 0, warn with the count before `warning`."""
        self.counts[key] = int(count)
        if count and warning:
            self.warnings.append(f"{int(count):,} {warning}")

    def summary(self) -> dict[str, Any]:
        return self.counts | {"warnings": self.warnings}


@dataclass(frozen=True)
class RawTables:
    purchases: pl.DataFrame
    """household, trip, product, units (> 0), spend (null: no price revealed); coupon, feature and
    display where the data have them. Every product and trip is in its table."""

    products: pl.DataFrame
    """product, category, brand, the columns of `parse_sizes`, and any others as text."""

    trips: pl.DataFrame
    """household, trip, date, time, store, spend (null where unknown)."""

    store_weeks: pl.DataFrame | None
    """store, week (its first day), product; any of price, feature and display. Only the products
    of the study's categories are read."""

    flag_coverage: pl.DataFrame | None
    """The (store, week) pairs in which a product absent from `store_weeks` had no promotion."""

    households: pl.DataFrame | None
    week_start: int
    """The ISO weekday on which the data's weeks begin."""

    summary: dict[str, Any]


@dataclass(frozen=True)
class ChoiceTables:
    """Choice data that came already prepared."""

    occasions: pl.DataFrame
    """household, occasion (1, 2, ... in time order), choice (null: no purchase), weight, and
    the columns that describe the occasion."""

    brands: pl.DataFrame
    """A row for every occasion and brand: household, occasion, brand, available, covariates."""

    households: pl.DataFrame | None
    summary: dict[str, Any]
