"""The `erim` preset: A. C. Nielsen's fixed-width files of the 1980s."""

from functools import partial

import polars as pl

from scanpanel.ingest.cells.conversion import Kind
from scanpanel.ingest.formats.grid import Dialect
from scanpanel.ingest.parsing.schema import Schema
from scanpanel.ingest.presets.canonical import SCHEMAS, Canonical, labels, numbers, placed
from scanpanel.ingest.row_blocks import RowBlocks

PURCHASE_FIELDS = {
    **{"cell": 2, "market": 2, "week": 6, "day": 1, "trip": 1, "household": 8, "upc": 13},
    **{"store": 4, "store_type": 1, "units": 5, "price": 7, "weight": 7, "coupon_code": 3},
    **{"store_coupons": 3, "store_coupon_value": 5, "maker_coupons": 3, "maker_coupon_value": 5},
    **{"equivalised_units": 11, "line": 4, **{f"flag_{k}": 1 for k in range(1, 11)}, "filler": 3},
}
TRIP_FIELDS = {"market": 2, "store": 4, "store_type": 1, "household": 8, "week": 6, "spend": 7}
_COUPONS = ("store_coupon_value", "maker_coupon_value")
_WEEK: dict[str, Kind] = {"week": "week"}
LAYOUT = {
    "purchases": Schema(
        labels("household", "trip", "store", "upc")
        | _WEEK
        | numbers("day", "units", "price", *_COUPONS),
        {"feature": "flag", "display": "flag"},
        never_empty=("household", "trip", "store", "week", "day", "units"),
        codes={"day": range(1, 8)},
        dialect=Dialect(widths=PURCHASE_FIELDS),
    ),
    "trips": Schema(
        labels("household", "store") | _WEEK | numbers("spend"),
        never_empty=("household", "store", "week"),
        dialect=Dialect(widths=TRIP_FIELDS),
    ),
}


class Erim(Canonical):
    """Reads ERIM's purchases and trips, whose money and units are in hundredths.

    The other tables have the canonical columns.
    """

    schemas = SCHEMAS | LAYOUT

    def purchases(self) -> RowBlocks:
        lines = self.blocks("purchases")
        date = pl.col("week") + pl.duration(days=pl.col("day").cast(pl.Int64) - 1)
        line = partial(
            placed,
            household="household",
            trip=pl.concat_str("household", date.dt.date(), "trip", "store", separator=" "),
            date=date,
            store="store",
            product="upc",
            units=pl.col("units") / 100,
            spend=pl.col("price") / 100,
            coupon=pl.sum_horizontal(_COUPONS) / 100,
            **{flag: flag for flag in ("feature", "display") if flag in lines},
        )
        return lines.map(line)

    def trips(self) -> pl.DataFrame:
        return self.read("trips").with_columns(pl.col("spend") / 100)
