"""The trips that every category shares, in time order, with their weeks and places."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from scanpanel.config.study import Study
from scanpanel.errors import DataError, suggest
from scanpanel.ingest.tables import RawTables, first_day_of_week


@dataclass(frozen=True)
class Market:
    """The trips of all households, and the stores, days and weeks in which they were made."""

    everywhere: pl.DataFrame
    """The trips before `sample.stores` narrows them."""

    trips: pl.DataFrame
    """The trips, sorted by household and time.

    They have `order` (the row's position), `week`, `visit` (the label of the trip or week that
    makes one occasion), `place` (a row of `places`), `shopper` (a number for the household or,
    without one, for the trip), `initial` and `held_week` (whether the week is an initial or a
    held-out one), and `first_held_week` as a day number.
    """

    places: pl.DataFrame
    """The store-days that anyone visited: store, date, week, chain, and `store_week`."""

    store_weeks: pl.DataFrame
    """The store-weeks that anyone visited, sorted: `store_week` (the row's position), store, week,
    chain, and the number of `trips`."""

    stores: pl.DataFrame
    """The store and chain of each visited store, and of others whose prices may tell of theirs."""

    @property
    def has_chains(self) -> bool:
        return self.stores["chain"].count() > 0

    def store_file_rows(
        self, store_file: pl.DataFrame, products: pl.DataFrame, stores: pl.DataFrame
    ) -> pl.DataFrame:
        """Return the store file's rows of these products in these stores.

        They gain the columns of `products` and `stores`, and `store_week`, which is null where
        nobody shopped.
        """
        visited = self.store_weeks.select("store", "week", "store_week")
        return (
            store_file.join(products, on="product")
            .join(stores, on="store")
            .join(visited, on=["store", "week"], how="left")
        )


def household_blocks(
    trips: pl.DataFrame, lines: pl.DataFrame, kept: pl.Series, size: int
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Yield the `kept` households' trips and lines, in order, about `size` trips at a time."""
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
        block_lines = lines.filter(pl.col("order").is_between(first, end, closed="left"))
        yield trips[first:end].filter(is_kept), block_lines.filter(is_kept)


def build_market(tables: RawTables, study: Study) -> Market:
    """Return the trips to the study's stores, with their weeks and places numbered."""
    date, week = pl.col("date"), pl.col("week")
    everywhere = trips = tables.trips.with_columns(
        week=first_day_of_week(date, tables.week_start)
    ).with_columns(visit=pl.col("trip") if study.prepare.period == "trip" else week.cast(pl.String))
    if stores := study.sample.stores:
        known = set(trips["store"].unique())
        for store in stores:
            if store not in known:
                raise DataError(f"sample.stores: no trip is to '{store}'. {suggest(store, known)}")
        trips = trips.filter(pl.col("store").is_in(stores))

    held_weeks = (study.holdout.last_weeks or 0) if study.holdout else 0
    first_held = week.cast(pl.Int64).max() - 7 * (held_weeks - 1)
    weeks_in = (week - week.min().over("household")).dt.total_days() // 7
    shopper = pl.col("household")
    if trips["household"].has_nulls():
        shopper = pl.struct(shopper, pl.when(shopper.is_null()).then("trip"))
    trips = (
        trips.sort("household", "date", "time", "trip")
        .with_row_index("order")
        .with_columns(
            shopper=shopper.rle_id().cast(pl.Int64),
            initial=weeks_in < study.prepare.initial_weeks,
            first_held_week=first_held if held_weeks else pl.lit(None, pl.Int64),
            held_week=week.cast(pl.Int64) >= first_held,
        )
        .rename({"spend": "trip_spend"})
    )
    places = trips.group_by("store", "date", "week").agg(trips=pl.len()).sort("store", "date")
    numbered = places.with_row_index("place").select("place", "store", "date")
    trips = trips.join(numbered, on=["store", "date"], maintain_order="left")
    chains = _stores(tables, places["store"].unique(), only_visited=bool(study.sample.stores))
    places = places.join(chains, on="store", maintain_order="left").with_columns(
        store_week=pl.struct("store", "week").rle_id()
    )
    store_weeks = places.group_by("store_week", maintain_order=True).agg(
        pl.col("store", "week", "chain").first(), pl.col("trips").sum()
    )
    return Market(everywhere, trips, places.drop("trips"), store_weeks, chains)


def _stores(tables: RawTables, visited: pl.Series, only_visited: bool) -> pl.DataFrame:
    """Return the visited stores, and the store files' others that are of the same chains."""
    stores = visited.to_frame()
    if tables.store_weeks is not None and not only_visited:
        stores = pl.concat([stores, tables.store_weeks.select(pl.col("store").unique())]).unique()
    if tables.stores is None:
        return stores.with_columns(chain=pl.lit(None, pl.String))
    stores = stores.join(tables.stores["store", "chain"], on="store", how="left")
    is_visited, chain = pl.col("store").is_in(visited.implode()), pl.col("chain")
    return stores.filter(is_visited | chain.is_in(chain.filter(is_visited).implode()))


def market_lines(tables: RawTables, market: Market, products: pl.Series) -> pl.DataFrame:
    """Return the lines of these products on the market's trips, each with its trip's columns."""
    lines = tables.purchases.filter(pl.col("product").is_in(products.implode())).drop("household")
    lines = lines.join(market.trips.drop("trip_spend", "time"), on="trip")
    lines = lines.with_columns(market.places["chain"].gather(lines["place"]))
    # Sums of floats come out the same only in the same order.
    by = [n for n in tables.purchases.columns if n not in ("household", "trip", "file", "row")]
    return lines.sort("order", *by)
