"""What was read, by day, and whether a new drop is too unlike the last data to be taken."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Self

import polars as pl

from scanpanel.config.prepare import Category
from scanpanel.config.thresholds import Thresholds
from scanpanel.errors import ScanpanelError
from scanpanel.ingest.checks.plausibility import UNMATCHED_DAYS
from scanpanel.ingest.tables import ChoiceTables, RawTables
from scanpanel.runner.cache.fingerprint import digest
from scanpanel.stored import opening, write_json

INTAKE_FORMAT = 1
USUAL_DAYS = 182
FEWEST_PRICES_IN_A_WEEK = 10
UNDATED = date.min
"""The one day of prepared choice data."""


@dataclass(frozen=True)
class Intake:
    """The input's summary, and its trips and prices by day."""

    summary: dict[str, Any]
    trips: pl.DataFrame
    """The columns are date and count."""

    prices: pl.DataFrame
    """The columns are series, products (a hash of how they were chosen), date, count and level
    (the mean log price)."""

    @classmethod
    def of(cls, tables: RawTables | ChoiceTables, categories: Mapping[str, Category]) -> Self:
        if isinstance(tables, ChoiceTables):
            trips, brands = tables.occasions.with_columns(date=UNDATED), tables.brands
            price = pl.col("price") if "price" in brands.columns else pl.lit(None)
            rows = brands.with_columns(date=UNDATED, price=price.cast(pl.Float64, strict=False))
            prices = _by_day("choices", "", rows)
        else:
            trips = tables.trips
            none = pl.DataFrame(schema={"date": pl.Date, "price": pl.Float64})
            prices = pl.concat([_by_day("", "", none), *_raw_prices(tables, categories)])
        return cls(tables.summary, trips.group_by("date").agg(count=pl.len()).sort("date"), prices)

    def save(self, folder: Path) -> None:
        (folder / "store").mkdir()
        self.trips.write_parquet(folder / "store" / "trips.parquet")
        self.prices.write_parquet(folder / "store" / "prices.parquet")
        write_json(folder / "store" / "index.json", {"format": INTAKE_FORMAT})
        write_json(folder / "summary.json", self.summary)

    @classmethod
    def load(cls, folder: Path) -> Self:
        with opening(folder, "summary of the data", INTAKE_FORMAT) as stored:
            return cls(stored.summary(), stored.frame("store/trips"), stored.frame("store/prices"))


def _raw_prices(tables: RawTables, categories: Mapping[str, Category]) -> Iterator[pl.DataFrame]:
    """Yield each category's prices by day, in the purchases and in `store_weeks`."""
    from scanpanel.ingest.products import products_of  # An idle run does without the readers.

    for name, category in categories.items():
        with suppress(ScanpanelError):  # Preparation reports it, beside the other categories.
            products = products_of(name, category, tables.products)["product"]
            in_category, chosen = (
                pl.col("product").is_in(products.implode()),
                digest(category.where),
            )
            lines = tables.purchases.filter(in_category).select(
                "trip", price=pl.col("spend") / pl.col("units")
            )
            lines = lines.join(tables.trips.select("trip", "date"), on="trip")
            yield _by_day(f"{name} in purchases", chosen, lines)
            if tables.store_weeks is not None and "price" in tables.store_weeks.columns:
                stated = tables.store_weeks.filter(in_category).select("price", date="week")
                yield _by_day(f"{name} in store_weeks", chosen, stated)


def _by_day(series: str, products: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Return one series of `Intake.prices`, from rows of date and price."""
    price = pl.col("price")
    groups = rows.filter(price > 0).group_by("date")
    days = groups.agg(count=pl.len(), level=price.log().sort().mean().round(9)).sort("date")
    return days.with_columns(series=pl.lit(series), products=pl.lit(products))


def suspicions(before: Intake, now: Intake, thresholds: Thresholds) -> list[tuple[str, str]]:
    """Return the key of each threshold that is crossed, with a sentence on how."""
    found = []
    if least := thresholds.min_trips_ratio:
        found += [
            ("min_trips_ratio", f"the data{span} have {ratio:.2f} times the usual trips")
            for span, ratio in _trip_ratios(before.trips, now.trips)
            if ratio < least
        ]
        if (more := now.summary.get(UNMATCHED_DAYS, 0) - before.summary.get(UNMATCHED_DAYS, 0)) > 0:
            found.append(("min_trips_ratio", f"{more:,} more trips are on days without purchases"))
    if most := thresholds.max_price_ratio:
        found += [
            ("max_price_ratio", f"the prices of {span} are {ratio:.3g} times the usual ones")
            for span, ratio in _price_ratios(before.prices, now.prices)
            if not 1 / most <= ratio <= most
        ]
    return found


def _span(days: pl.DataFrame) -> str:
    """Return the first and last of the days as words for a message, or nothing if undated."""
    dates = days["date"].sort()
    return "" if dates[0] == UNDATED else f" from {dates[0]} to {dates[-1]}"


def _trip_ratios(before: pl.DataFrame, now: pl.DataFrame) -> Iterator[tuple[str, float]]:
    """Yield a span and its trips over the usual, for the new days and for the restated ones."""
    day, first, last = pl.col("date"), before["date"][0], before["date"][-1]
    recent = before.filter(last - day < timedelta(USUAL_DAYS))
    # Data without days have one date in seven.
    step = 7 if before.height > 1 and before["date"].dt.weekday().n_unique() == 1 else 1
    usual = int(recent["count"].sum()) / min(USUAL_DAYS, (last - first).days + step)
    if (added := now.filter(day > last)).height:
        yield _span(added), int(added["count"].sum()) / (added["date"][-1] - last).days / usual
    both = before.join(now, on="date", how="full", coalesce=True).filter(day <= last).fill_null(0)
    if (restated := both.filter(pl.col("count") != pl.col("count_right"))).height:
        span = both.filter(day.is_between(restated["date"].min(), restated["date"].max()))
        had, has = int(span["count"].sum()), int(span["count_right"].sum())
        # Against a week at least, so that correcting one quiet day is no alarm.
        week = min(7 * usual, int(before["count"].sum()))
        yield _span(span), 1 + (has - had) / max(had, week)


def _price_ratios(before: pl.DataFrame, now: pl.DataFrame) -> Iterator[tuple[str, float]]:
    """Yield a span and its prices over the old ones, for each series that has changed.

    The span is all that is new, or one week of it, whichever is furthest from the old level.
    """

    def level(days: pl.DataFrame) -> float:
        return float((days["level"] * days["count"]).sum()) / int(days["count"].sum())

    changed = now.join(before, on=now.columns, how="anti", maintain_order="left")
    for (series, products), days in changed.group_by("series", "products", maintain_order=True):
        if (old := before.filter(series=series, products=products)).height:
            weeks = days.group_by(pl.col("date").cast(pl.Int32) // 7, maintain_order=True)
            parts = [w for _, w in weeks if int(w["count"].sum()) >= FEWEST_PRICES_IN_A_WEEK]
            shifts = [(level(part) - level(old), _span(part)) for part in [days, *parts]]
            shift, span = max(shifts, key=lambda pair: abs(pair[0]))
            yield f"{series}{span}", math.exp(shift)
