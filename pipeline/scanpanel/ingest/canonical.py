"""The five tables in scanpanel's own layout, into which every preset is turned."""

from collections.abc import Mapping

import polars as pl

from scanpanel.ingest.cells import Kind
from scanpanel.ingest.files import TableFiles
from scanpanel.ingest.reader import Schema, read_table

_TRIP: dict[str, Kind] = {"household": "label", "trip": "label", "date": "time", "store": "label"}
SCHEMAS = {
    "purchases": Schema(
        {**_TRIP, "product": "label", "units": "number", "spend": "number"},
        {"coupon": "number", "feature": "flag", "display": "flag", "time": "clock"},
        never_empty=(*_TRIP, "units"),
    ),
    "products": Schema(
        dict.fromkeys(("product", "category", "brand"), "label"),
        {"size": "label"},
        never_empty=("product",),
        others="label",
    ),
    "trips": Schema(_TRIP, {"spend": "number", "time": "clock"}, never_empty=(*_TRIP,)),
    "store_weeks": Schema(
        {"store": "label", "week": "time", "product": "label"},
        {"price": "number", "feature": "flag", "display": "flag"},
        never_empty=("store", "week", "product"),
    ),
    "households": Schema({"household": "label"}, never_empty=("household",), others="any"),
}


class Canonical:
    """Reads each table with the canonical columns. A preset overrides what its vendor changes."""

    def __init__(self, files: Mapping[str, TableFiles]) -> None:
        self.files = files

    def _read(self, table: str) -> pl.DataFrame:
        return read_table(self.files[table], SCHEMAS[table])

    def purchases(self) -> pl.DataFrame:
        return _with_clock_in_date(self._read("purchases"))

    def products(self) -> pl.DataFrame:
        return self._read("products")

    def trips(self, purchases: pl.DataFrame) -> pl.DataFrame | None:
        return _with_clock_in_date(self._read("trips")) if "trips" in self.files else None

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        """It may leave out products other than these."""
        return self._read("store_weeks")

    def flag_coverage(self) -> pl.DataFrame | None:
        return None

    def households(self) -> pl.DataFrame:
        return self._read("households")


def _with_clock_in_date(table: pl.DataFrame) -> pl.DataFrame:
    """One local timestamp, from the date and a separate `time` column if there is one."""
    date = pl.col("date").dt.replace_time_zone(None)
    if "time" not in table.columns:
        return table.with_columns(date)
    timed = (date.dt.truncate("1d") + pl.col("time")).fill_null(date)
    return table.with_columns(date=timed).drop("time")
