"""What each file of purchases and trips holds, in the counts by which drops are compared.

A *part* is a file's rows up to the last day of the accepted data, or its rows after that day. So a
file that grows from drop to drop has an old part and a new one.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import polars as pl

from scanpanel.ingest.tables import RawTables

USUAL_DAYS = 182
"""Half a year of earlier data shows what is usual."""

PART = ["table", "file", "is_later"]
LABELS = ("household", "store")
LINE_COUNTS = ("lines", "unknown_products", "set_aside", "unpriced")


@dataclass(frozen=True)
class Contents:
    """The counts of every part."""

    parts: pl.DataFrame
    """A row for each `PART`, with its `first`, `middle` and `last` day, the `LINE_COUNTS`, and its
    `trips`. Of those, `cardless` have no household, `uncovered` are in a store and week without a
    stated price, and `repeats` repeat another trip.
    """

    labels: pl.DataFrame
    """A row for each part, `column` (household or store) and `label`, with its `trips`, and those
    that are `early`: in the part's first `USUAL_DAYS`.
    """

    repeats: pl.DataFrame
    """A row for each part and `week` with trips that repeat others: their count as `repeats`, all
    the week's `trips` in any file, and one `trip` with the `original` that it repeats.
    """

    @classmethod
    def of(cls, tables: RawTables, last_accepted: date | None) -> Self:
        day = pl.col("date")
        into_week = (day.dt.weekday().cast(pl.Int64) - tables.week_start) % 7
        trips = tables.trips.with_columns(week=day - pl.duration(days=into_week))
        # A receipt that is no trip has no date, and goes with its file's first day.
        is_later = day.fill_null(day.min().over("table", "file")) > (last_accepted or date.max)
        rows = tables.receipts.join(_with_coverage(trips, tables), on="trip", how="left")
        rows = rows.with_columns(is_later=is_later.fill_null(False))
        repeats = _repeats(rows.drop_nulls("household"))
        parts = rows.group_by(PART).agg(
            pl.col(LINE_COUNTS).sum(),
            pl.col("uncovered").sum(),
            first=day.min(),
            middle=day.cast(pl.Int32).median().cast(pl.Int32).cast(pl.Date),
            last=day.max(),
            trips=day.count(),
            cardless=day.count() - pl.col("household").count(),
        )
        parts = parts.join(repeats.group_by(PART).len("repeats"), on=PART, how="left")
        weekly = repeats.group_by(*PART, "week").agg(
            pl.col("trip", "original").first(), repeats=pl.len()
        )
        weekly = weekly.join(trips.group_by("week").len("trips"), on="week")
        return cls(
            _plain(parts.with_columns(pl.col("repeats").fill_null(0))).sort("first", *PART),
            _plain(_labels(rows)),
            _plain(weekly).sort("week"),
        )


def _plain(table: pl.DataFrame) -> pl.DataFrame:
    return table.cast({"table": pl.String, "file": pl.String})


def _with_coverage(trips: pl.DataFrame, tables: RawTables) -> pl.DataFrame:
    """Return the trips with `uncovered`, which is false for all if no store file has prices."""
    if tables.store_weeks is None or "price" not in tables.store_weeks:
        return trips.with_columns(uncovered=False)
    covered = tables.store_weeks.drop_nulls("price").select("store", "week", uncovered=False)
    trips = trips.join(covered.unique(), on=["store", "week"], how="left")
    return trips.with_columns(pl.col("uncovered").fill_null(True))


def _labels(rows: pl.DataFrame) -> pl.DataFrame:
    day = pl.col("date")
    dated = rows.lazy().with_columns(early=day - day.min().over(PART) < timedelta(USUAL_DAYS))
    return pl.concat(
        dated.group_by(*PART, label=column)
        .agg(pl.col("early").sum(), trips=pl.len())
        .drop_nulls("label")
        .with_columns(column=pl.lit(column))
        for column in LABELS
    ).collect()


def _repeats(rows: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each trip that repeats another under a new label, with that `original`.

    The two have the same household, date, store, products and units. In one file they also have
    the same time and spend, and at least one line.
    """
    visit = pl.struct("household", "date", "store").hash()
    rows = rows.filter(visit.is_duplicated())
    trips = (
        rows.sort(pl.col("table") != "trips", pl.col("file").cast(pl.String), "trip")
        .group_by("trip", maintain_order=True)
        .agg(pl.exclude("contents", *LINE_COUNTS).first(), pl.col("contents", "lines").sum())
    )
    alike = ["household", "date", "store", "contents"]
    in_one_file = pl.col("trip").first().over(*alike, "file", "time", "spend")
    in_another_file = pl.col("file") != pl.col("file").first().over(alike)
    original = (
        pl.when(in_another_file)
        .then(pl.col("trip").first().over(alike))
        .when(pl.col("lines") > 0)
        .then(in_one_file)
    )
    return trips.with_columns(original=original).filter(pl.col("original") != pl.col("trip"))
