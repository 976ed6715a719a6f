"""The `complete_journey` preset: 84.51°'s year of one grocer's households."""

from datetime import datetime

import polars as pl

from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE
from scanpanel.ingest.parsing.schema import Schema
from scanpanel.ingest.presets.canonical import (
    SCHEMAS,
    Canonical,
    among,
    labels,
    numbers,
    placed,
    times,
)
from scanpanel.ingest.row_blocks import RowBlocks

_KEYS = ("household_id", "basket_id", "store_id", "transaction_timestamp")
LAYOUT = {
    "purchases": Schema(
        labels("household_id", "basket_id", "store_id", "product_id")
        | numbers("quantity", "sales_value", "coupon_disc", "coupon_match_disc")
        | times("transaction_timestamp"),
        never_empty=(*_KEYS, "quantity"),
    ),
    "products": Schema(
        labels("product_id", "manufacturer_id", "product_category", "package_size"),
        never_empty=("product_id",),
        others="label",
    ),
    "store_weeks": Schema(
        labels("product_id", "store_id", "display_location", "mailer_location") | numbers("week"),
        never_empty=("product_id", "store_id", "week"),
    ),
    "households": Schema(labels("household_id"), never_empty=("household_id",), others="label"),
}

# The timestamps are UTC; only in this zone does every date agree with the data's own weeks.
LOCAL_TIME = "America/New_York"
NONE, IN_SHELF = "0", "A"
_MATCH = pl.col("coupon_match_disc").abs().fill_null(0)
LINE = {
    "trip": pl.col("basket_id"),
    "store": pl.col("store_id"),
    "product": pl.col("product_id"),
    "units": pl.col("quantity"),
    "spend": pl.col("sales_value") + _MATCH,
    "coupon": pl.col("coupon_disc").abs() + _MATCH,
}


class CompleteJourney(Canonical):
    schemas = SCHEMAS | LAYOUT
    monday_of_week_1 = datetime(2016, 12, 26)
    week, display, mailer = "week", "display_location", "mailer_location"

    def purchases(self) -> RowBlocks:
        moment = pl.col("transaction_timestamp").dt.convert_time_zone(LOCAL_TIME)
        date = moment.dt.replace_time_zone(None)
        return self.blocks("purchases").map(
            lambda part: placed(part, household="household_id", date=date, **LINE)
        )

    def products(self) -> pl.DataFrame:
        """Return the products, with the manufacturer as the brand.

        The vendor's `brand` is only Private or National.
        """
        products = self.read("products")
        return products.rename({"brand": "brand_type"}, strict=False).with_columns(
            product="product_id",
            category="product_category",
            brand="manufacturer_id",
            size="package_size",
        )

    def baskets(self, lines: pl.DataFrame) -> pl.DataFrame:
        return lines.group_by("trip").agg(
            pl.col("household", "store", FILE, ROW).first(),
            pl.col("date").min(),
            pl.col("spend").sum().round(2),
        )

    @property
    def _first_day(self) -> pl.Expr:
        return self.monday_of_week_1 + pl.duration(weeks=pl.col(self.week).cast(pl.Int64) - 1)

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        return self.select(
            "store_weeks",
            among("product_id", products, each_of=["store_id", self.week]),
            week=self._first_day,
            store="store_id",
            product="product_id",
            feature=(pl.col(self.mailer) != NONE).cast(pl.Float64),
            display=(~pl.col(self.display).is_in([NONE, IN_SHELF])).cast(pl.Float64),
        )

    def flag_coverage(self, store_weeks: pl.DataFrame) -> pl.DataFrame:
        """Return every week of each store in the file: there an absent row means no promotion."""
        weeks = store_weeks.select(pl.col("week").unique().dt.date())
        return store_weeks.select(pl.col("store").unique()).join(weeks, how="cross")

    def households(self) -> pl.DataFrame:
        table = self.read("households").rename({"household_id": "household"})
        return with_band_numbers(table, "household_size", "income")


def with_band_numbers(table: pl.DataFrame, size: str, income: str) -> pl.DataFrame:
    """Add the numbers `members` and `income_midpoint` (in $10,000s), from two columns of bands."""
    made = {}
    if size in table.columns:
        made["members"] = pl.col(size).str.extract(r"(\d+)").cast(pl.Float64)
    if income in table.columns:
        ends = pl.col(income).str.extract_all(r"\d+").cast(pl.List(pl.Float64))
        made["income_midpoint"] = (
            pl.when(pl.col(income).str.starts_with("Under"))
            .then(ends.list.first() / 2)
            .otherwise(ends.list.mean().ceil())
            / 10
        )
    return table.with_columns(**made)
