"""The `dunnhumby` preset: the original CSV release of the Complete Journey, which counts days."""

import polars as pl

from scanpanel.ingest.cells.dates import WEEK_1
from scanpanel.ingest.checks.counted_days import days_early
from scanpanel.ingest.parsing.schema import Schema
from scanpanel.ingest.presets.canonical import SCHEMAS, labels, numbers, placed
from scanpanel.ingest.presets.complete_journey import (
    LINE,
    LINE_MEANINGS,
    CompleteJourney,
    with_band_numbers,
)
from scanpanel.ingest.row_blocks import RowBlocks

LAYOUT = {
    "purchases": Schema(
        labels("household_key", "basket_id", "store_id", "product_id")
        | numbers("day", "week_no", "quantity", "sales_value", "coupon_disc", "coupon_match_disc"),
        {"trans_time": "clock"},
        never_empty=("household_key", "basket_id", "store_id", "day", "week_no", "quantity"),
        meanings=LINE_MEANINGS
        | {
            "household_key": "household",
            "day": "date",
            "week_no": "week",
            "trans_time": "time of day",
        },
    ),
    "products": Schema(
        labels("product_id", "manufacturer", "commodity_desc"),
        labels("department", "brand", "sub_commodity_desc") | {"curr_size_of_product": "text"},
        never_empty=("product_id",),
        others="label",
        meanings={
            "product_id": "product",
            "manufacturer": "brand",
            "commodity_desc": "category",
            "curr_size_of_product": "size",
            "brand": "brand_type, for `where`",
            "department": "department, for `where`",
            "sub_commodity_desc": "subcategory, for `where`",
        },
    ),
    "store_weeks": Schema(
        labels("product_id", "store_id", "display", "mailer") | numbers("week_no"),
        never_empty=("product_id", "store_id", "week_no"),
        meanings={
            "product_id": "product",
            "store_id": "store",
            "week_no": "week",
            "display": "display",
            "mailer": "feature",
        },
    ),
    "households": Schema(
        labels("household_key"),
        labels("household_size_desc", "income_desc"),
        never_empty=("household_key",),
        others="label",
        meanings={
            "household_key": "household",
            "household_size_desc": "members",
            "income_desc": "income",
        },
    ),
}


class Dunnhumby(CompleteJourney):
    schemas = SCHEMAS | LAYOUT
    monday_of_week_1 = WEEK_1
    week, display, mailer = "week_no", "display", "mailer"

    def purchases(self) -> RowBlocks:
        """Return the lines, dated by their day and week numbers. Day 1 need not begin week 1."""
        day, week = (pl.col(name).cast(pl.Int64) - 1 for name in ("day", "week_no"))
        counted = {"date": WEEK_1 + pl.duration(days=day), "week": WEEK_1 + pl.duration(weeks=week)}
        lines = self.blocks("purchases").map(lambda part: part.with_columns(**counted))
        date = pl.col("date") + pl.duration(days=days_early(lines, self.files["purchases"]))
        if "trans_time" in lines:
            date = (date + pl.col("trans_time")).fill_null(date)
        return lines.map(lambda part: placed(part, household="household_key", date=date, **LINE))

    def products(self) -> pl.DataFrame:
        """Return the products, with the manufacturer as the brand.

        The vendor's `brand` is only Private or National.
        """
        names = {"brand": "brand_type", "curr_size_of_product": "size"}
        products = self.read("products").rename(names, strict=False)
        return products.with_columns(
            product="product_id", category="commodity_desc", brand="manufacturer"
        )

    def households(self) -> pl.DataFrame:
        table = self.read("households").rename({"household_key": "household"})
        return with_band_numbers(table, "household_size_desc", "income_desc")
