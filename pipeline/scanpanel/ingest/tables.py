"""What ingest hands to preparation. Identifiers are text."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, SupportsInt

import polars as pl

from scanpanel.errors import counted

MOST_ROWS_LISTED = 1_000_000
"""No more rows than this are listed of those set aside for one reason. All are counted."""

ROUTINE_SHARE = 0.01
"""Faults in up to this share of the rows are noted, and more are warned of."""

TERM_TABLES = ("trips", "stores", "store_weeks", "calendar")
"""The tables whose further columns reach a panel only if a model names them."""

UNREAD_COLUMNS = "unread_columns"
"""The key of the data's summary that lists the further columns which no model names."""

HAS_VERSIONS = "has_versions"
"""Purchase lines have this column if each product is a UPC, with any version after a `-`."""

UNMATCHED_DAYS = "trips_on_days_without_purchases"
"""The key of the count of trips on days for which the purchases seem to be missing."""

ONLY_PURCHASES = (
    "nearly every trip buys one of the study's categories, so trips without a purchase seem to be "
    "missing. A model of whether to buy needs them: add `data.trips`."
)
"""This is a note on the data, and a warning of each model of whether to buy."""

SET_ASIDE = {"reason": pl.String, "file": pl.String, "row": pl.Int64, "cells": pl.String}


def first_day_of_week(date: pl.Expr, week_start: int) -> pl.Expr:
    """Return the first day of each date's week, where weeks begin on this ISO weekday."""
    return date - pl.duration(days=(date.dt.weekday().cast(pl.Int64) - week_start) % 7)


def qualified(table: str, header: str) -> str:
    """Return the name of a user's column whose own name is taken, such as `trip_loyalty`."""
    return f"{table.removesuffix('s')}_{header}"


def _no_rows() -> pl.DataFrame:
    return pl.DataFrame(schema=SET_ASIDE)


@dataclass(frozen=True)
class ColumnUse:
    """What one of a file's columns is read as."""

    meaning: str
    """A few words for the user, such as "household" or "price of Heinz"."""

    if_named: str | None = None
    """The name by which the study must ask for the column, or None if it is used in any case."""

    derived: str | None = None
    """The name of a column that is made of this one, for which the study may ask instead."""

    warnings: tuple[str, ...] = ()
    """What the user must be told if the study asks for the column."""


ColumnUses = dict[str, dict[str, ColumnUse | None]]
"""By table, the use of each header of its files, which is None if the column is not read."""


@dataclass
class Tally:
    """Counts of what was read, set aside or repaired, and what the user must be told of them."""

    counts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    """What may make a result wrong, and what to do about it."""

    notes: list[str] = field(default_factory=list)
    """What is routine, and asks nothing of the user."""

    set_aside: pl.DataFrame = field(default_factory=_no_rows)
    columns: ColumnUses = field(default_factory=dict)
    ignored_columns: Sequence[str] = ()
    """The headers that the study leaves unread on purpose."""

    _sentences: dict[str, str] = field(default_factory=dict)
    _conflicts: dict[str, tuple[str, int]] = field(default_factory=dict)

    def note(
        self, key: str, count: SupportsInt, text: str | None = None, *, is_routine: bool = False
    ) -> None:
        """Add to a count and, unless `count` is 0, say once the total and then `text`.

        `text` marks its singular and plural forms as `errors.counted` reads them. It is a warning,
        or a note if it `is_routine`.
        """
        self.counts[key] = total = self.counts.get(key, 0) + int(count)
        if count and text:
            said, earlier = self.notes if is_routine else self.warnings, self._sentences.get(key)
            position = said.index(earlier) if earlier in said else len(said)
            self._sentences[key] = counted(total, text)
            said[position : position + 1] = [self._sentences[key]]

    def warn_if_many(self, key: str, total: int, share: float = ROUTINE_SHARE) -> None:
        """Turn a count's note into a warning, if the count is over this share of the `total`."""
        if (text := self._sentences.get(key)) in self.notes and self.counts[key] > share * total:
            self.notes.remove(text)
            self.warnings.append(text)

    def put_aside(
        self, key: str, rows: pl.DataFrame, warning: str, *, is_routine: bool = False
    ) -> None:
        """Count rows with the columns of `SET_ASIDE`, and name the first few."""
        if rows.is_empty():
            self.note(key, 0)
            return
        is_alike = self.set_aside["reason"] == key
        listed = pl.concat([self.set_aside.filter(is_alike), rows]).sort("file", "row")
        first = listed.head(3).select("file", "row").rows()
        warning += " See " + "; ".join(f"{Path(file).name}, row {row}" for file, row in first) + "."
        if listed.height > MOST_ROWS_LISTED:
            listed = listed.head(MOST_ROWS_LISTED)
            warning += f" Only the first {MOST_ROWS_LISTED:,} are listed."
        self.note(key, rows.height, warning, is_routine=is_routine)
        self.set_aside = pl.concat([self.set_aside.filter(~is_alike), listed])

    def conflict(self, key: str, count: int, example: str) -> None:
        """Record rows that contradict others, so that one run reports every kind."""
        first, earlier = self._conflicts.get(key, (example, 0))
        self._conflicts[key] = first, earlier + count

    def conflicts(self) -> list[str]:
        """Return a message for each kind of conflict, with its first example and its count."""
        found = dict(self._conflicts.values())
        return [
            example + (f" {counted(count - 1, 'more [is|are]')} like it." if count > 1 else "")
            for example, count in found.items()
        ]

    def skip(self, table: str, path: Path, rows: pl.DataFrame) -> None:
        """Count a file's titles, repeated headers, totals and footnotes."""
        if rows.height:
            key = f"{table}_rows_not_data"
            self.counts[key] = self.counts.get(key, 0) + rows.height
            first = rows.head(3).iter_rows()
            examples = "; ".join(f"row {k}, a {why.replace('_', ' ')}" for why, k, _ in first)
            subject = counted(rows.height, "[row is|rows are]")
            self.notes.append(f"{path}: {subject} not data: {examples}.")
            placed = rows.with_columns(file=pl.lit(str(path))).select(*SET_ASIDE)
            self.set_aside = pl.concat([self.set_aside, placed])

    def absorb(self, other: "Tally") -> None:
        """Take over the counts, warnings and rows of a tally that was kept for another table."""
        self.counts |= other.counts
        self.warnings += other.warnings
        self.notes += other.notes
        self.columns |= other.columns
        self.set_aside = pl.concat([self.set_aside, other.set_aside])

    def summary(self) -> dict[str, Any]:
        return self.counts | {"warnings": self.warnings, "notes": self.notes}


@dataclass(frozen=True)
class FurtherTable:
    """The further columns of one of the `TERM_TABLES` that the study's models name."""

    place: str
    """The table's files, for a message."""

    keys: list[str]
    rows: pl.DataFrame
    """One row for each value of the `keys`, with each column under `FURTHER` and its name."""


@dataclass(frozen=True)
class RawTables:
    """The raw tables, typed and checked against each other."""

    purchases: pl.DataFrame
    """A row for each line: household, trip, product, units (> 0), spend (null if it reveals no
    price), and coupon, feature and display where the data have them.

    Every product and trip is in its table. If the study names categories, only their lines are
    kept. `file` (an Enum of paths) and `row` (UInt32) say where each line was read.
    """

    products: pl.DataFrame
    """A row for each product: product, category, brand, the columns of `parse_sizes`, and any
    others as text.
    """

    trips: pl.DataFrame
    """A row for each trip: household (null without a card), trip, date, time, store, and spend
    (null where unknown).
    """

    store_weeks: pl.DataFrame | None
    """A row for each store, week (its first day) and product of the study's categories.

    It has any of price, feature, display and available (0, 1 or null). `file` and `row` are those
    of the first of the rows that were merged into it.
    """

    flag_coverage: pl.DataFrame | None
    """The (store, week) pairs in which a product absent from `store_weeks` had no promotion."""

    households: pl.DataFrame | None
    week_start: int
    """The ISO weekday on which the data's weeks begin."""

    summary: dict[str, Any]
    set_aside: pl.DataFrame = field(default_factory=_no_rows)
    """The reason, file, row and cells of each row that was read and not used."""

    has_days: bool = True
    """Whether the data have dates. If not, a trip's date is the first day of its week."""

    has_stores: bool = True
    """Whether the data have stores. If not, every trip is to one store."""

    stores: pl.DataFrame | None = None
    """A row for each store of the trips or of the `stores` table: store, chain (null where
    unknown), and the user's other columns.

    It is None if there is neither that table nor any chain.
    """

    further: dict[str, FurtherTable] = field(default_factory=dict)
    """By table, the user's columns that the study's models name."""

    columns: ColumnUses = field(default_factory=dict)
    receipts: pl.DataFrame = field(default_factory=pl.DataFrame)
    """A row for each trip in each file of purchases or trips: table, file, trip, and the counts of
    its `lines`, of those of `unknown_products`, those `set_aside` and those `unpriced`.

    `contents` is a hash of its products and units. It and the counts are null for a file of trips.
    """

    known_in_store_files: pl.DataFrame = field(default_factory=pl.DataFrame)
    """A row for each later file of store_weeks with new stores or products: file, column, the
    share of its labels that the other tables or earlier files know, and an example of a new one.
    """


@dataclass(frozen=True)
class ChoiceTables:
    """Choice data that came already prepared."""

    occasions: pl.DataFrame
    """A row for each occasion: household, occasion (1, 2, ... in time order), occasion_label,
    choice (null for no purchase), weight, and the columns that describe the occasion. A user's
    column has its `own_names.stored_name`, here and in `brands`.
    """

    brands: pl.DataFrame
    """A row for every occasion and brand: household, occasion, brand, available, covariates."""

    households: pl.DataFrame | None
    summary: dict[str, Any]
    set_aside: pl.DataFrame = field(default_factory=_no_rows)
    """The reason, file, row and cells of each row that was read and not used."""

    columns: ColumnUses = field(default_factory=dict)
    has_outcomes: bool = True
    """Whether the file says what was chosen. If not, `choice` is null throughout."""

    has_households: bool = True
    """Whether the file has households. If not, each occasion is one."""

    has_brand_labels: bool = True
    """Whether the alternatives have labels. If not, they are numbered within each occasion."""

    brand_headers: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The column and brand of each wide header, such as `price1`, that may be a term itself."""

    by_file: pl.DataFrame = field(default_factory=pl.DataFrame)
    """A row for each file, in order: file, its `rows`, the `repeats` of an earlier file's among
    them, its number of `prices`, and their mean logarithm as `level`.
    """
