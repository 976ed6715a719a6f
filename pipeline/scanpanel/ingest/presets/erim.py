"""The `erim` preset: A. C. Nielsen's fixed-width files of the 1980s."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest.cells.dates import parse_weeks
from scanpanel.ingest.cells.faults import CellError
from scanpanel.ingest.file_names import stem_of
from scanpanel.ingest.formats.grid import Dialect
from scanpanel.ingest.parsing.parse_cache import ParseCache
from scanpanel.ingest.parsing.reader import place_of
from scanpanel.ingest.parsing.schema import RowFilter, Schema
from scanpanel.ingest.presets.canonical import SCHEMAS, Canonical, among, labels, numbers, placed
from scanpanel.ingest.presets.editions import files_with_column, of_each_file, read_some
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally

PURCHASE_FIELDS = {
    **{"cell": 2, "market": 2, "week": 6, "day": 1, "trip": 1, "household": 8, "upc": 13},
    **{"store": 4, "store_type": 1, "units": 5, "price": 7, "weight": 7, "coupon_code": 3},
    **{"store_coupons": 3, "store_coupon_value": 5, "maker_coupons": 3, "maker_coupon_value": 5},
    **{"equivalised_units": 11, "line": 4, **{f"flag_{k}": 1 for k in range(1, 11)}, "filler": 3},
}
TRIP_FIELDS = {"market": 2, "store": 4, "store_type": 1, "household": 8, "week": 6, "spend": 7}
UPC_FIELDS = {
    "upc": 13,
    "description": 30,
    "weight_code": 2,
    "weight_description": 6,
    "weight": 7,
    "multipack": 3,
    "equivalence": 11,
    "line": 4,
}
_DISPLAYS = ("end_display", "front_display", "aisle_display", "other_display")
STORE_FIELDS = {
    **{"market": 2, "week": 6, "store": 4, "upc": 13, "units": 5, "revenue": 9, "weight": 7},
    **{"store_coupon_value": 7, "store_coupons": 5, "equivalised_units": 11, "line": 4},
    **dict.fromkeys((*_DISPLAYS, "advertised", "ad_type", "ad_coupon"), 1),
    **{"point_of_purchase": 1, "special_price": 1, "filler": 2},
}
_COUPONS = ("store_coupon_value", "maker_coupon_value")
_KEY_MEANINGS = {"household": "household", "store": "store", "week": "week", "upc": "product"}


def _with_week_as_label(schema: Schema) -> Schema:
    return replace(schema, optional={**schema.optional, "week": "label"})


# Weeks are read as labels, since they are not the ISO weeks that they look like.
LAYOUT = {
    "purchases": Schema(
        labels("household", "trip", "store", "upc", "week")
        | numbers("day", "units", "price", *_COUPONS),
        {"feature": "flag", "display": "flag"},
        never_empty=("household", "trip", "store", "week", "day", "units"),
        codes={"day": range(1, 8)},
        dialect=Dialect(widths=PURCHASE_FIELDS),
        meanings=_KEY_MEANINGS
        | dict.fromkeys(_COUPONS, "part of the coupon")
        | {
            "trip": "the trip of that day",
            "day": "day of the week",
            "units": "units",
            "price": "spend",
            "feature": "feature",
            "display": "display",
        },
    ),
    "trips": Schema(
        labels("household", "store", "week") | numbers("spend"),
        never_empty=("household", "store", "week"),
        dialect=Dialect(widths=TRIP_FIELDS),
        meanings=_KEY_MEANINGS | {"spend": "basket spend"},
    ),
}
UPCS = Schema(
    labels("upc", "description", "weight_description") | numbers("multipack"),
    never_empty=("upc",),
    dialect=Dialect(widths=UPC_FIELDS),
    meanings={
        "upc": "product",
        "description": "brand, by its first word",
        "weight_description": "size",
        "multipack": "a sign that the size is unknown",
    },
)
STORE_SALES = Schema(
    labels("store", "upc", "week", "advertised", *_DISPLAYS) | numbers("units", "revenue"),
    never_empty=("store", "upc", "week"),
    dialect=Dialect(widths=STORE_FIELDS),
    meanings=_KEY_MEANINGS
    | dict.fromkeys(_DISPLAYS, "display")
    | dict.fromkeys(("units", "revenue"), "part of the price")
    | {"advertised": "feature"},
)
ISO_ONLY_WEEK = "198753"
"""ISO has this week, which is ERIM's first of 1988. That is the only year in which they differ."""


class Erim(Canonical):
    """Reads ERIM's files, whose money, and units in purchases, are in hundredths.

    Products and store_weeks may instead have the canonical columns, as the other tables do.
    """

    schemas = (
        SCHEMAS
        | LAYOUT
        | {
            "store_weeks": replace(
                _with_week_as_label(SCHEMAS["store_weeks"]), dialect=STORE_SALES.dialect
            ),
            "calendar": _with_week_as_label(SCHEMAS["calendar"]),
        }
    )

    def __init__(self, files: Mapping[str, TableFiles], cache: ParseCache, tally: Tally) -> None:
        super().__init__(files, cache, tally)
        self._read: dict[str, RowBlocks] = {}

    def blocks(self, table: str, row_filter: RowFilter | None = None) -> RowBlocks:
        if table not in LAYOUT:
            return self._dated(super().blocks(table, row_filter), table)
        return self._dated(self._undated(table), table)

    def _undated(self, table: str) -> RowBlocks:
        """Return the purchases or the trips, which are read once though the weeks need both."""
        if table not in self._read:
            self._read[table] = super().blocks(table)
        return self._read[table]

    def _has_iso_weeks(self) -> bool:
        """Return whether the purchases or trips have a week that only the ISO calendar has."""
        for table in (table for table in LAYOUT if table in self.files):
            with suppress(DataError):  # Reading that table reports it.
                if ISO_ONLY_WEEK in self._undated(table).distinct("week"):
                    return True
        return False

    def _dated(self, rows: RowBlocks, table: str) -> RowBlocks:
        """Return the rows with each `week` as its first day."""
        if "week" not in rows:
            return rows
        files, weeks = self.files[table], rows.distinct("week").drop_nulls().sort()
        as_iso = weeks
        if weeks.str.contains(r"^1988\d\d$").any() and not self._has_iso_weeks():
            earlier = {f"1988{n:02}": f"1988{n - 1:02}" for n in range(2, 54)}
            as_iso = weeks.replace(earlier | {"198801": ISO_ONLY_WEEK})
        try:
            days = parse_weeks(as_iso, files.source.date_format)
        except CellError as error:
            week = weeks[int(error.rows[0])]
            first = rows.collect(lambda part: part.filter(pl.col("week") == week).head(1))
            place = place_of(first.row(0, named=True), files)
            raise DataError(f"{place}, column week: '{week}' {error.reason}.") from None
        first_day = pl.col("week").replace_strict(
            weeks, days, default=None, return_dtype=pl.Datetime("us")
        )
        return rows.map(lambda part: part.with_columns(first_day))

    def _is_the_vendors(self, table: str, schema: Schema, column: str) -> bool:
        """Return whether the table's files have ERIM's own fields, as told by one of them."""
        files = self.files[table]
        positions = range(len(files.paths))
        if files_with_column(
            files, replace(SCHEMAS[table], dialect=schema.dialect), "product", positions
        ):
            return False
        return bool(files_with_column(files, schema, column, positions))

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

    def products(self) -> pl.DataFrame:
        """Return the products. ERIM's list has no brand, and only its name has the category."""
        if not self._is_the_vendors("products", UPCS, "description"):
            return super().products()
        files = self.files["products"]
        rows = read_some(self, "products", range(len(files.paths)), UPCS).collect()
        categories = [re.sub(r"(?i)_f\d+$", "", stem_of(path)) for path in files.paths]
        fix = "To give them, name a table of product, category, brand and size as `data.products`."
        self.tally.warnings.append(
            f"{files}: it has no brands, so a description's first word is taken for one. {fix}"
        )
        is_multipack = (pl.col("multipack") > 1).fill_null(False)
        self.tally.note(
            "multipacks_without_size",
            rows.filter(is_multipack).height,
            "[product is a multipack|products are multipacks], whose weight may be of one piece or "
            f"of all, and so [has|have] no size. {fix}",
        )
        return placed(
            rows,
            product="upc",
            category=of_each_file(categories, pl.String),
            brand=pl.col("description").str.extract(r"(\S+)"),
            size=pl.when(~is_multipack).then("weight_description"),
            description="description",
        )

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        if not self._is_the_vendors("store_weeks", STORE_SALES, "revenue"):
            return super().store_weeks(products)
        schema = replace(
            STORE_SALES, further=dict.fromkeys(self.further.get("store_weeks", ()), "measure")
        )
        positions = range(len(self.files["store_weeks"].paths))
        rows = read_some(self, "store_weeks", positions, schema, row_filter=among("upc", products))
        return placed(
            self._dated(rows, "store_weeks").collect(),
            store="store",
            week="week",
            product="upc",
            price=pl.when(pl.col("units") > 0).then(pl.col("revenue") / 100 / pl.col("units")),
            feature=pl.col("advertised").eq_missing("Y").cast(pl.Float64),
            display=pl.any_horizontal(pl.col(_DISPLAYS).eq_missing("Y")).cast(pl.Float64),
        )
