"""Each trip's label, household, date and store, from data that lack some of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest.files import TableFiles
from scanpanel.ingest.grid import ROW
from scanpanel.ingest.keys import from_latest_file, one_row_each, respelled
from scanpanel.ingest.reader import FILE, place_of, set_aside
from scanpanel.ingest.tables import Tally

FACTS = ["household", "date", "store"]
ONE_STORE = "all"
MONDAY = 1


@dataclass(frozen=True)
class TripFacts:
    purchases: pl.DataFrame
    listed: pl.DataFrame | None
    """The trips table. Both have trip and all of `FACTS`."""

    week_start: int | None
    """The weekday on which weeks begin, if the data have only weeks."""

    has_stores: bool


def trip_key(table: pl.DataFrame) -> list[str]:
    """The columns that tell one trip from another."""
    return ["trip"] if "trip" in table else [name for name in (*FACTS, "week") if name in table]


def first_weekday(table: pl.DataFrame, files: TableFiles) -> int:
    weekdays = table["week"].dt.weekday()
    if weekdays.n_unique() > 1:
        odd = table.filter(weekdays != weekdays.mode().min()).row(0, named=True)
        raise DataError(
            f"{place_of(odd, files)}: the week {odd['week']:%Y-%m-%d} begins on another weekday "
            "than the rest. Give every week as the date of its first day."
        )
    return weekdays[0] if len(weekdays) else MONDAY


def with_trip_facts(
    purchases: pl.DataFrame,
    listed: pl.DataFrame | None,
    files: Mapping[str, TableFiles],
    tally: Tally,
) -> TripFacts:
    """Purchases take what they lack from trips. What is still missing, neither table uses."""
    tables = {"purchases": purchases}
    if listed is not None:
        listed = from_latest_file(listed, trip_key(listed), files["trips"], tally)
        for column in ("trip", "household", "store"):
            if column in purchases and column in listed:
                purchases = respelled(purchases, column, listed[column], "purchases", tally)
        tables = {"purchases": _from_trips(purchases, listed, files, tally), "trips": listed}
    _refuse_unplaced(tables, files)
    lacking = {
        column: " and ".join(name for name, table in tables.items() if column not in table)
        for column in ("date", "store", "trip")
    }
    for column, outcome in (
        ("date", "only weeks are used: each trip is dated to its week's first day"),
        ("store", "all trips count as being to one store"),
        ("trip", "a trip is all that a household bought in one store on one date"),
    ):
        if lacking[column]:
            tally.warnings.append(f"there is no {column} in {lacking[column]}, so {outcome}.")
    week_start = _week_start(tables, files) if lacking["date"] else None
    for name, table in tables.items():
        if week_start is not None:
            day = pl.col("date" if "date" in table else "week").dt.replace_time_zone(None)
            into_week = (day.dt.weekday().cast(pl.Int64) - week_start) % 7
            table = table.with_columns(date=day.dt.truncate("1d") - pl.duration(days=into_week))
        if lacking["store"]:
            table = table.with_columns(store=pl.lit(ONE_STORE))
        if lacking["trip"]:
            label = pl.concat_str("household", pl.col("date").dt.date(), "store", separator=" ")
            table = table.with_columns(trip=label)
            table = _merged(table, tally) if name == "trips" else table
        tables[name] = table.drop("week", strict=False)
    return TripFacts(tables["purchases"], tables.get("trips"), week_start, not lacking["store"])


def _from_trips(
    purchases: pl.DataFrame, listed: pl.DataFrame, files: Mapping[str, TableFiles], tally: Tally
) -> pl.DataFrame:
    wanted = [name for name in (*FACTS, "week") if name in listed and name not in purchases]
    if "date" in purchases and "week" in wanted:
        wanted.remove("week")
    if not (wanted and "trip" in purchases and "trip" in listed):
        return purchases
    facts = one_row_each(listed, "trip", wanted, files["trips"]).select("trip", *wanted)
    found = purchases.join(facts, on="trip", maintain_order="left")
    if found.is_empty():
        raise DataError(
            f"{files['purchases']}: none of its trips, such as {purchases['trip'][0]}, is in "
            f"{files['trips']}, which must give their {wanted[0]}. Do the files go together?"
        )
    set_aside(
        purchases.join(facts, on="trip", how="anti", maintain_order="left"),
        "lines_of_unknown_trips",
        f"purchase lines are of trips that are not in trips, so have no {wanted[0]}, and are set "
        "aside.",
        files["purchases"],
        tally,
    )
    return found


def _refuse_unplaced(tables: Mapping[str, pl.DataFrame], files: Mapping[str, TableFiles]) -> None:
    problems = [
        f"{files[name]}: there is no column '{columns[0]}'{other}. Name it under "
        f"`data.{name}.columns: {{{columns[0]}: ...}}`"
        + (", or give `trips` with the same trip labels." if name == "purchases" else ".")
        for name, table in tables.items()
        for columns, other in ((["household"], ""), (["date", "week"], " or 'week'"))
        if not set(columns) & set(table.columns)
    ]
    if problems:
        raise DataError(*problems)


def _week_start(tables: Mapping[str, pl.DataFrame], files: Mapping[str, TableFiles]) -> int:
    starts = {first_weekday(t, files[name]) for name, t in tables.items() if "date" not in t}
    if len(starts) > 1:
        raise DataError(
            f"{files['trips']}: its weeks begin on another weekday than those of purchases. Give "
            "every week as the date of its first day."
        )
    return starts.pop()


def _merged(trips: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    """One row for each made-up label, with the baskets added up."""
    spend = pl.when(pl.col("spend").count() > 0).then(pl.col("spend").sort().sum().round(8))
    merged = trips.group_by("trip", maintain_order=True).agg(
        pl.col("household", "store", FILE, ROW).first(),
        pl.col("date").min(),
        *([spend] if "spend" in trips else []),
    )
    tally.note(
        "trips_merged",
        trips.height - merged.height,
        "rows of trips share a household, store and date with another, and are added to it.",
    )
    return merged
