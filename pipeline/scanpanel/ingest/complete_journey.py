"""The `complete_journey` preset: 84.51°'s year of one grocer's households."""

from datetime import datetime

import polars as pl

from scanpanel.ingest.canonical import Canonical
from scanpanel.ingest.formats import ROW, unreadable
from scanpanel.ingest.reader import FILE, Schema, read_table, scan_columns

_KEYS = ("household_id", "basket_id", "store_id", "transaction_timestamp")
TRANSACTIONS = Schema(
    {
        **dict.fromkeys(("household_id", "basket_id", "store_id", "product_id"), "label"),
        **dict.fromkeys(("quantity", "sales_value", "coupon_disc", "coupon_match_disc"), "number"),
        "transaction_timestamp": "time",
    },
    never_empty=(*_KEYS, "quantity"),
)
PRODUCTS = Schema(
    dict.fromkeys(("product_id", "manufacturer_id", "product_category", "package_size"), "label"),
    never_empty=("product_id",),
    others="label",
)
PROMOTIONS = Schema(
    {
        **dict.fromkeys(("product_id", "store_id", "display_location", "mailer_location"), "label"),
        "week": "number",
    },
    never_empty=("product_id", "store_id", "week"),
)
DEMOGRAPHICS = Schema({"household_id": "label"}, never_empty=("household_id",), others="label")

# The timestamps are UTC; only in this zone does every date agree with the data's own weeks.
LOCAL_TIME = "America/New_York"
MONDAY_OF_WEEK_1 = datetime(2016, 12, 26)
_WEEK = (MONDAY_OF_WEEK_1 + pl.duration(weeks=pl.col("week").cast(pl.Int64) - 1)).alias("week")
NONE, IN_SHELF = "0", "A"


class CompleteJourney(Canonical):
    def purchases(self) -> pl.DataFrame:
        match = pl.col("coupon_match_disc").abs().fill_null(0)
        moment = pl.col("transaction_timestamp").dt.convert_time_zone(LOCAL_TIME)
        return read_table(self.files["purchases"], TRANSACTIONS).select(
            FILE,
            ROW,
            household="household_id",
            trip="basket_id",
            date=moment.dt.replace_time_zone(None),
            store="store_id",
            product="product_id",
            units="quantity",
            spend=pl.col("sales_value") + match,
            coupon=pl.col("coupon_disc").abs() + match,
        )

    def products(self) -> pl.DataFrame:
        """The vendor's `brand` is only Private or National, so the manufacturer is the brand."""
        products = read_table(self.files["products"], PRODUCTS)
        return products.rename({"brand": "brand_type"}, strict=False).with_columns(
            product="product_id",
            category="product_category",
            brand="manufacturer_id",
            size="package_size",
        )

    def trips(self, purchases: pl.DataFrame) -> pl.DataFrame | None:
        """The transactions hold whole baskets, so they give each trip's spend."""
        if "trips" in self.files:
            return super().trips(purchases)
        return purchases.group_by("trip").agg(
            pl.col("household", "store", FILE, ROW).first(),
            pl.col("date").min(),
            pl.col("spend").sum().round(2),
        )

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        def of_products(promotions: pl.LazyFrame) -> pl.LazyFrame:
            wanted = products.cast(promotions.collect_schema()["product_id"], strict=False)
            return promotions.filter(pl.col("product_id").is_in(wanted.drop_nulls().implode()))

        return read_table(self.files["store_weeks"], PROMOTIONS, of_products).select(
            FILE,
            ROW,
            _WEEK,
            store="store_id",
            product="product_id",
            feature=(pl.col("mailer_location") != NONE).cast(pl.Float64),
            display=(~pl.col("display_location").is_in([NONE, IN_SHELF])).cast(pl.Float64),
        )

    def flag_coverage(self) -> pl.DataFrame:
        """In a store that the file covers, an absent row means no promotion."""
        files = self.files["store_weeks"]
        scans = [scan_columns(path, files, PROMOTIONS) for path in files.paths]
        try:
            stores, weeks = (
                pl.concat(scan.select(name).unique().cast(pl.String) for scan in scans)
                .unique()
                .collect(engine="streaming")
                for name in ("store_id", "week")
            )
        except pl.exceptions.PolarsError as error:
            raise unreadable(files, error) from None
        weeks = weeks.cast(pl.Float64, strict=False).drop_nulls().select(_WEEK.dt.date())
        return stores.rename({"store_id": "store"}).join(weeks, how="cross")

    def households(self) -> pl.DataFrame:
        """The text bands stay; `members` and `income_midpoint` (in $10,000s) are numbers."""
        table = read_table(self.files["households"], DEMOGRAPHICS)
        numbers = {}
        if "household_size" in table.columns:
            numbers["members"] = pl.col("household_size").str.extract(r"(\d+)").cast(pl.Float64)
        if "income" in table.columns:
            ends = pl.col("income").str.extract_all(r"\d+").cast(pl.List(pl.Float64))
            numbers["income_midpoint"] = (
                pl.when(pl.col("income").str.starts_with("Under"))
                .then(ends.list.first() / 2)
                .otherwise(ends.list.mean().ceil())
                / 10
            )
        return table.rename({"household_id": "household"}).with_columns(**numbers)
