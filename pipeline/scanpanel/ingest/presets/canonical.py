"""The tables in scanpanel's own layout, into which every preset is turned."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, TypeVar

import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest.cells.conversion import Kind
from scanpanel.ingest.cells.dates import COUNT
from scanpanel.ingest.checks.counted_days import days_early
from scanpanel.ingest.checks.labels import loose_labels
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.parse_cache import ParseCache
from scanpanel.ingest.parsing.reader import FILE, read_table
from scanpanel.ingest.parsing.schema import FURTHER_COLUMNS, RowFilter, Schema
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)
_TRIP: dict[str, Kind] = {"trip": "label", "date": "time", "week": "week", "store": "label"}
SCHEMAS = {
    "purchases": Schema(
        {"product": "label", "units": "number"},
        {"household": "label", **_TRIP, "chain": "label", "spend": "number", "unit_price": "number"}
        | {"coupon": "number", "feature": "flag", "display": "flag", "time": "clock"},
        never_empty=(*_TRIP, "units"),
        unless={"week": "date", "unit_price": "spend"},
        one_of=("spend", "unit_price"),
        dispensable=("chain",),
    ),
    "products": Schema(
        dict.fromkeys(("product", "category", "brand"), "label"),
        {"size": "size"},
        never_empty=("product",),
        others="label",
    ),
    "trips": Schema(
        {"household": "label"},
        {**_TRIP, "spend": "number", "time": "clock", "chain": "label"},
        never_empty=(*_TRIP,),
        unless={"week": "date"},
        dispensable=("chain",),
    ),
    "store_weeks": Schema(
        {"product": "label"},
        {
            "week": "week",
            "week_ending": "time",
            "store": "label",
            "price": "number",
            "feature": "flag",
            "display": "flag",
            "available": "flag",
        },
        never_empty=("store", "week", "week_ending", "product"),
        unless={"week_ending": "week"},
        one_of=("week", "week_ending"),
        dispensable=("available",),
    ),
    "households": Schema({"household": "label"}, never_empty=("household",), others="any"),
    "stores": Schema({"store": "label"}, {"chain": "label"}, never_empty=("store",), others="any"),
    "calendar": Schema(
        {},
        {"date": "time", "week": "week", "week_ending": "time"},
        never_empty=("date", "week", "week_ending"),
        unless={"week": "date", "week_ending": "week"},
        one_of=("date", "week", "week_ending"),
    ),
}


class Canonical:
    """Reads each table with the canonical columns. A preset overrides what its vendor changes."""

    schemas: ClassVar[Mapping[str, Schema]] = SCHEMAS
    timestamps: str | None = None
    """The study's `data.timestamps`, for a vendor whose files come in either time zone."""

    def __init__(self, files: Mapping[str, TableFiles], cache: ParseCache, tally: Tally) -> None:
        self.files, self.cache, self.tally = files, cache, tally
        self.further: Mapping[str, Sequence[str]] = {}
        """By table, the names of the user's columns to read beside those of its schema."""
        self._days_early: int | None = None

    @classmethod
    def every_schema(cls) -> dict[str, Schema]:
        """Return the schema of each table. That of a table which no vendor has is scanpanel's."""
        return {**SCHEMAS, **cls.schemas}

    def blocks(self, table: str, row_filter: RowFilter | None = None) -> RowBlocks:
        """Return a table with its schema's columns and the `further` ones, as blocks of rows."""
        schema = self.every_schema()[table]
        if not schema.others:
            kind: Kind = "measure" if table == "store_weeks" else "any"
            schema = replace(schema, further=dict.fromkeys(self.further.get(table, ()), kind))
        files = self._with_labels_for_no_card(self.files[table])
        if files.source.date_format != COUNT or schema.unless.get("week") != "date":
            return read_table(files, schema, self.cache, self.tally, row_filter)
        rows = read_table(files, _with_week(schema), self.cache, self.tally, row_filter)
        if "date" not in rows:
            return rows
        if "week" in rows and self._days_early is None:
            self._days_early = days_early(rows, files)
        # Day 1 need not begin week 1.
        date = pl.col("date") + pl.duration(days=self._shift_of_counted_days())
        return rows.map(lambda part: part.with_columns(date).drop("week", strict=False))

    def _with_labels_for_no_card(self, files: TableFiles) -> TableFiles:
        """Return the purchases or trips with the labels that either lists as no household."""
        tables = [self.files[name].source for name in ("purchases", "trips") if name in self.files]
        labels = sorted({text for source in tables for text in source.none.get("household", ())})
        if not labels or files.table not in ("purchases", "trips"):
            return files
        none = files.source.none | {"household": labels}
        return replace(files, source=files.source.model_copy(update={"none": none}))

    def _shift_of_counted_days(self) -> int:
        """Return the days to add to counted ones, as a table that has weeks too shows them."""
        trips = self.files.get("trips")
        if self._days_early is None and trips and trips.source.date_format == COUNT:
            rows = read_table(trips, _with_week(SCHEMAS["trips"]), self.cache, Tally())
            self._days_early = (
                days_early(rows, trips) if "date" in rows and "week" in rows else None
            )
        if self._days_early is None:
            self._days_early = 0
            if "store_weeks" in self.files:
                self.tally.warnings.append(
                    "days 1 to 7 are taken to be week 1 of store_weeks, since no `week` stands "
                    "beside the counted days. If they are not, the prices are of the wrong weeks. "
                    "Give purchases their week, under `data.purchases.columns: {week: ...}`."
                )
        return self._days_early

    def read(self, table: str, row_filter: RowFilter | None = None) -> pl.DataFrame:
        """Return a table with the columns of its schema, loaded whole."""
        return self.blocks(table, row_filter).collect()

    def select(
        self, table: str, row_filter: RowFilter | None = None, /, **columns: pl.Expr | str
    ) -> pl.DataFrame:
        """Return these columns, computed from a table's, with each row's FILE and ROW."""
        return placed(self.read(table, row_filter), **columns)

    def purchases(self) -> RowBlocks:
        lines = self.blocks("purchases").map(_with_clock_in_date)
        if "unit_price" not in lines:
            return lines
        spend = (pl.col("unit_price") * pl.col("units")).round(10)
        spend = pl.coalesce("spend", spend) if "spend" in lines else spend
        return lines.map(lambda part: part.with_columns(spend=spend).drop("unit_price"))

    def products(self) -> pl.DataFrame:
        return self.read("products")

    def trips(self) -> pl.DataFrame:
        return self.blocks("trips").collect(_with_clock_in_date)

    def baskets(self, lines: pl.DataFrame) -> pl.DataFrame | None:
        """Return the trips of these lines if the purchases hold whole baskets, and else None.

        It is used only when there is no trips table.
        """
        return None

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        """Return the store file's rows of these products. Those of others may be left out."""
        rows = self.blocks("store_weeks").map(_with_first_days)
        wanted = pl.select(loose_labels(pl.lit(products))).to_series()
        found = rows.distinct("product").to_frame()
        alike = found.filter(loose_labels(pl.col("product")).is_in(wanted.implode()))["product"]
        # Labels and weeks are checked against the other tables, so each must still be seen.
        firsts = [pl.col(n).is_first_distinct() for n in ("product", "store", "week") if n in rows]
        is_kept = pl.any_horizontal(pl.col("product").is_in(alike.implode()), *firsts)
        return rows.collect(lambda part: part.filter(is_kept))

    def flag_coverage(self, store_weeks: pl.DataFrame) -> pl.DataFrame | None:
        """Return the stores and weeks, if any, in which an absent row means no promotion."""
        return None

    def households(self) -> pl.DataFrame:
        return self.read("households")

    def stores(self) -> pl.DataFrame:
        files = self.files["stores"]
        if len(files.paths) > 1 and not files.is_named:
            raise DataError(f"{files}: several files are called stores.")
        return self.read("stores")

    def calendar(self) -> pl.DataFrame:
        """Return the calendar's rows, with a `date` or with a `week` as its first day."""
        files = self.files["calendar"]
        if len(files.paths) > 1 and not files.is_named:
            raise DataError(
                f"{files}: several files are called calendar. Name one under `data.calendar`."
            )
        rows = self.blocks("calendar")
        if "date" in rows and "week_ending" in rows and len(files.paths) == 1:
            unused = "date" if "week_ending" in files.source.columns else "week_ending"
            rows = rows.map(lambda part: part.drop(unused))
        return rows.collect(_with_first_days)


def placed(table: Frame, /, **columns: pl.Expr | str) -> Frame:
    """Return only these columns, any further ones, and each row's place: its FILE and ROW."""
    return table.select(FILE, ROW, FURTHER_COLUMNS, **columns)


def labels(*names: str) -> dict[str, Kind]:
    return dict.fromkeys(names, "label")


def numbers(*names: str) -> dict[str, Kind]:
    return dict.fromkeys(names, "number")


def times(*names: str) -> dict[str, Kind]:
    return dict.fromkeys(names, "time")


def without_zeros(code: pl.Expr) -> pl.Expr:
    """Return a numeric code as text without leading zeros or `.0`, however it was stored."""
    return code.cast(pl.String).str.replace(r"^\s*0*(\d+?)(?:\.0+)?\s*$", "${1}")


def among(column: str, codes: pl.Series, each_of: Sequence[str] = ()) -> RowFilter:
    """Return a filter that keeps the rows with one of these codes in `column`, however it is
    written.

    It also keeps a row with each value of the columns `each_of`.
    """
    firsts = [pl.col(name).is_first_distinct() for name in each_of]

    def row_filter(table: pl.LazyFrame) -> pl.LazyFrame:
        kind = table.collect_schema()[column]
        if kind.is_numeric():
            wanted = codes.cast(kind, strict=False).drop_nulls()
            return table.filter(pl.any_horizontal(pl.col(column).is_in(wanted.implode()), *firsts))
        cells, wanted = pl.col(column), pl.select(without_zeros(pl.lit(codes))).to_series()
        # What is not a plain code is kept, for the reader to report.
        is_odd = ~cells.cast(pl.String).str.contains(r"^\d+$").fill_null(False)
        bare = cells.cast(pl.String).str.strip_chars_start("0")
        return table.filter(pl.any_horizontal(is_odd, bare.is_in([*wanted, ""]), *firsts))

    return RowFilter(row_filter, codes)


def _with_week(schema: Schema) -> Schema:
    """Return a schema that reads `week` even from a file that has `date`."""
    return replace(schema, unless={k: v for k, v in schema.unless.items() if k != "week"})


def _with_first_days(table: pl.LazyFrame) -> pl.LazyFrame:
    """Return the table with `week`, the week's first day, in place of any `week_ending`."""
    if "week_ending" not in table.collect_schema():
        return table
    first = pl.col("week_ending") - pl.duration(days=6)
    return table.with_columns(week=pl.coalesce("^week$", first)).drop("week_ending")


def _with_clock_in_date(table: pl.LazyFrame) -> pl.LazyFrame:
    """Return the table with `date` as a local timestamp, into which any `time` column is merged."""
    if "date" not in table.collect_schema():
        return table.drop("time", strict=False)
    date = pl.col("date").dt.replace_time_zone(None)
    if "time" not in table.collect_schema():
        return table.with_columns(date)
    timed = (date.dt.truncate("1d") + pl.col("time")).fill_null(date)
    return table.with_columns(date=timed).drop("time")
