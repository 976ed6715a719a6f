"""What each file of purchases and trips holds, in the counts by which drops are compared.

A *part* is a file's rows in one *period*. The last period begins after the last day of the accepted
data, so a file that grows from drop to drop has an old part and a new one. An earlier period begins
wherever a drop had a break, so that the break is not forgotten.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import Any, Self

import polars as pl

from scanpanel.ingest.tables import RawTables, first_day_of_week

USUAL_DAYS = 182
"""Half a year of earlier data shows what is usual."""

PART = ["table", "file", "period"]
STRAY_SHARE = 0.02
"""A file begins after this share of its trips, which may be late receipts from long before."""

SERIES = pl.col("file").str.replace_all(r"\d", "")
LABELS = ("household", "store")
LINE_COUNTS = ("lines", "unknown_products", "set_aside", "unpriced")


@dataclass(frozen=True)
class Contents:
    """The counts of every part."""

    parts: pl.DataFrame
    """A row for each `PART`, with its `earliest`, `first`, `middle` and `last` day, the
    `LINE_COUNTS`, and its `trips`. The first day leaves out the `STRAY_SHARE`.

    Of the trips, `cardless` have no household, `uncovered` are in a store and week without a stated
    price, and `repeats` repeat another trip. Files of one `series` differ only in digits.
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
    def of(cls, tables: RawTables, cuts: Sequence[date]) -> Self:
        """Return the counts in the periods that these days, in order, end."""
        day = pl.col("date")
        trips = tables.trips.with_columns(week=first_day_of_week(day, tables.week_start))
        # A receipt that is no trip has no date, and goes with its file's first day.
        dated = day.fill_null(day.min().over("table", "file"))
        period = pl.sum_horizontal(pl.lit(0), *(dated > cut for cut in cuts)).cast(pl.Int64)
        rows = tables.receipts.join(_with_coverage(trips, tables), on="trip", how="left")
        rows = rows.with_columns(period=period)
        repeats = _repeats(rows.drop_nulls("household"))
        parts = rows.group_by(PART).agg(
            pl.col(LINE_COUNTS).sum(),
            (pl.col("uncovered") & (pl.col("table") == "purchases")).sum(),  # Say it only once.
            earliest=day.min(),
            first=_quantile(STRAY_SHARE),
            middle=_quantile(0.5),
            last=day.max(),
            trips=day.count(),
            cardless=day.count() - pl.col("household").count(),
        )
        parts = parts.join(repeats.group_by(PART).len("repeats"), on=PART, how="left")
        weekly = repeats.group_by(*PART, "week").agg(
            pl.col("trip", "original").first(), repeats=pl.len()
        )
        weekly = weekly.join(trips.group_by("week").len("trips"), on="week")
        parts = _plain(parts.with_columns(pl.col("repeats").fill_null(0)))
        return cls(
            parts.with_columns(series=SERIES).sort("first", *PART),
            _plain(_labels(rows)),
            _plain(weekly).sort("week"),
        )

    def labels_of(self, parts: Iterable[Mapping[str, Any]]) -> pl.DataFrame:
        """Return the `labels` of these rows of `parts`."""
        found = (self._labels_by_part.get(tuple(part[key] for key in PART)) for part in parts)
        return pl.concat([self.labels.clear(), *(rows for rows in found if rows is not None)])

    @cached_property
    def _labels_by_part(self) -> dict[tuple[Any, ...], pl.DataFrame]:
        return self.labels.partition_by(PART, as_dict=True)


def _quantile(share: float) -> pl.Expr:
    return pl.col("date").cast(pl.Int32).quantile(share, "lower").cast(pl.Int32).cast(pl.Date)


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
    dated = rows.lazy().with_columns(
        early=day - _quantile(STRAY_SHARE).over(PART) < timedelta(USUAL_DAYS)
    )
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
