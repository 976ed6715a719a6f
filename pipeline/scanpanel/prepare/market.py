"""The trips that every category shares, in time order, with their weeks and places."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from scanpanel.config.study import Study
from scanpanel.errors import DataError, suggest
from scanpanel.ingest.tables import RawTables


@dataclass(frozen=True)
class Market:
    everywhere: pl.DataFrame
    """The trips before `sample.stores` narrows them."""

    trips: pl.DataFrame
    """Sorted in each household's time order, with `order` (the row's position), `week`, `visit`
    (what makes one occasion), `place` (a row of `places`), `shopper` (a number for the
    household), `initial`, `held_week`, and `first_held_week` as a day number."""

    places: pl.DataFrame
    """The store-days that anyone visited: store, date, week."""


def household_blocks(
    trips: pl.DataFrame, lines: pl.DataFrame, kept: pl.Series, size: int
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """The `kept` households' trips and lines, in order, about `size` trips at a time."""
    is_kept = pl.col("household").is_in(kept.implode())
    households = trips.select(pl.col("shopper").rle()).unnest("shopper")
    households = households.with_columns(start=pl.col("len").cum_sum() - pl.col("len"))
    households = households.with_columns(household=trips["household"].gather(households["start"]))
    bounds = (
        households.filter(is_kept)
        .group_by(pl.col("len").cum_sum() // size, maintain_order=True)
        .agg(first=pl.col("start").first(), end=(pl.col("start") + pl.col("len")).last())
    )
    for first, end in bounds.select("first", "end").iter_rows():
        own = lines.filter(pl.col("order").is_between(first, end, closed="left"))
        yield trips[first:end].filter(is_kept), own.filter(is_kept)


def build_market(tables: RawTables, study: Study) -> Market:
    date, week = pl.col("date"), pl.col("week")
    into_week = (date.dt.weekday().cast(pl.Int64) - tables.week_start) % 7
    everywhere = trips = tables.trips.with_columns(
        week=date - pl.duration(days=into_week)
    ).with_columns(visit=pl.col("trip") if study.prepare.period == "trip" else week.cast(pl.String))
    if stores := study.sample.stores:
        known = set(trips["store"].unique())
        for store in stores:
            if store not in known:
                raise DataError(f"sample.stores: no trip is to '{store}'. {suggest(store, known)}")
        trips = trips.filter(pl.col("store").is_in(stores))

    held_weeks = (study.holdout and study.holdout.last_weeks) or 0
    first_held = week.cast(pl.Int64).max() - 7 * (held_weeks - 1)
    weeks_in = (week - week.min().over("household")).dt.total_days() // 7
    trips = (
        trips.sort("household", "date", "time", "trip")
        .with_row_index("order")
        .with_columns(
            shopper=pl.col("household").rle_id().cast(pl.Int64),
            initial=weeks_in < study.prepare.initial_weeks,
            first_held_week=first_held if held_weeks else pl.lit(None, pl.Int64),
            held_week=week.cast(pl.Int64) >= first_held,
        )
        .rename({"spend": "trip_spend"})
    )
    places = trips.select("store", "date", "week").unique().sort("store", "date")
    numbered = places.with_row_index("place").drop("week")
    trips = trips.join(numbered, on=["store", "date"], maintain_order="left")
    return Market(everywhere, trips, places)


def market_lines(tables: RawTables, market: Market, products: pl.Series) -> pl.DataFrame:
    """The lines of these products on the market's trips, with the trip's columns."""
    lines = tables.purchases.filter(pl.col("product").is_in(products.implode())).drop("household")
    lines = lines.join(market.trips.drop("trip_spend", "time"), on="trip")
    # Sums of floats come out the same only in the same order.
    by = [name for name in tables.purchases.columns if name not in ("household", "trip")]
    return lines.sort("order", *by)
