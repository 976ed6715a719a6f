"""The five tables in scanpanel's own layout, into which every preset is turned."""

from collections.abc import Mapping
from typing import ClassVar

import polars as pl

from scanpanel.ingest.cells import Kind
from scanpanel.ingest.files import TableFiles
from scanpanel.ingest.grid import ROW
from scanpanel.ingest.reader import FILE, Narrow, Schema, read_table
from scanpanel.ingest.tables import Tally

_TRIP: dict[str, Kind] = {"trip": "label", "date": "time", "week": "week", "store": "label"}
SCHEMAS = {
    "purchases": Schema(
        {"product": "label", "units": "number"},
        {"household": "label", **_TRIP, "spend": "number", "unit_price": "number"}
        | {"coupon": "number", "feature": "flag", "display": "flag", "time": "clock"},
        never_empty=("household", *_TRIP, "units"),
        unless={"week": "date", "unit_price": "spend"},
        one_of=("spend", "unit_price"),
    ),
    "products": Schema(
        dict.fromkeys(("product", "category", "brand"), "label"),
        {"size": "size"},
        never_empty=("product",),
        others="label",
    ),
    "trips": Schema(
        {"household": "label"},
        {**_TRIP, "spend": "number", "time": "clock"},
        never_empty=("household", *_TRIP),
        unless={"week": "date"},
    ),
    "store_weeks": Schema(
        {"week": "week", "product": "label"},
        {"store": "label", "price": "number", "feature": "flag", "display": "flag"},
        never_empty=("store", "week", "product"),
    ),
    "households": Schema({"household": "label"}, never_empty=("household",), others="any"),
}


class Canonical:
    """Reads each table with the canonical columns. A preset overrides what its vendor changes."""

    schemas: ClassVar[Mapping[str, Schema]] = SCHEMAS

    def __init__(self, files: Mapping[str, TableFiles], tally: Tally) -> None:
        self.files, self.tally = files, tally

    def read(self, table: str, narrow: Narrow | None = None) -> pl.DataFrame:
        return read_table(self.files[table], self.schemas[table], self.tally, narrow)

    def select(
        self, table: str, narrow: Narrow | None = None, /, **columns: pl.Expr | str
    ) -> pl.DataFrame:
        return placed(self.read(table, narrow), **columns)

    def purchases(self) -> pl.DataFrame:
        lines = _with_clock_in_date(self.read("purchases"))
        if "unit_price" in lines:
            spend = (pl.col("unit_price") * pl.col("units")).round(10)
            spend = pl.coalesce("spend", spend) if "spend" in lines else spend
            lines = lines.with_columns(spend=spend).drop("unit_price")
        return lines

    def products(self) -> pl.DataFrame:
        return self.read("products")

    def trips(self, purchases: pl.DataFrame) -> pl.DataFrame | None:
        return _with_clock_in_date(self.read("trips")) if "trips" in self.files else None

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        """It may leave out products other than these."""
        return self.read("store_weeks")

    def flag_coverage(self) -> pl.DataFrame | None:
        return None

    def households(self) -> pl.DataFrame:
        return self.read("households")


def placed(table: pl.DataFrame, /, **columns: pl.Expr | str) -> pl.DataFrame:
    """Only these columns, and each row's place."""
    return table.select(FILE, ROW, **columns)


def labels(*names: str) -> dict[str, Kind]:
    return dict.fromkeys(names, "label")


def numbers(*names: str) -> dict[str, Kind]:
    return dict.fromkeys(names, "number")


def without_zeros(code: pl.Expr) -> pl.Expr:
    """A vendor's numeric code, whether or not a program has kept it as text."""
    return code.cast(pl.String).str.replace(r"^\s*0*(\d+?)(?:\.0+)?\s*$", "${1}")


def among(column: str, codes: pl.Series) -> Narrow:
    """Keeps the rows of a large file that have one of these codes, however it is written."""

    def narrow(table: pl.LazyFrame) -> pl.LazyFrame:
        kind = table.collect_schema()[column]
        if kind.is_numeric():
            wanted = codes.cast(kind, strict=False).drop_nulls()
            return table.filter(pl.col(column).is_in(wanted.implode()))
        cells, wanted = pl.col(column), pl.select(without_zeros(pl.lit(codes))).to_series()
        # What is not a plain code is kept, for the reader to report.
        is_odd = ~cells.cast(pl.String).str.contains(r"^\d+$").fill_null(False)
        bare = cells.cast(pl.String).str.strip_chars_start("0")
        return table.filter(is_odd | bare.is_in([*wanted, ""]))

    return narrow


def _with_clock_in_date(table: pl.DataFrame) -> pl.DataFrame:
    """One local timestamp, from the date and a separate `time` column if there is one."""
    if "date" not in table.columns:
        return table.drop("time", strict=False)
    date = pl.col("date").dt.replace_time_zone(None)
    if "time" not in table.columns:
        return table.with_columns(date)
    timed = (date.dt.truncate("1d") + pl.col("time")).fill_null(date)
    return table.with_columns(date=timed).drop("time")
