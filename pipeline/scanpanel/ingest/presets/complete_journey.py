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
LINE_MEANINGS = {
    "basket_id": "trip",
    "store_id": "store",
    "product_id": "product",
    "quantity": "units",
    "sales_value": "spend",
    "coupon_disc": "coupon",
    "coupon_match_disc": "part of the spend and of the coupon",
}
LAYOUT = {
    "purchases": Schema(
        labels("household_id", "basket_id", "store_id", "product_id")
        | numbers("quantity", "sales_value", "coupon_disc", "coupon_match_disc")
        | times("transaction_timestamp"),
        numbers("week"),
        never_empty=(*_KEYS, "quantity"),
        dispensable=("week",),
        meanings=LINE_MEANINGS
        | {
            "household_id": "household",
            "transaction_timestamp": "date and time",
            "week": "evidence of the time zone",
        },
    ),
    "products": Schema(
        labels("product_id", "manufacturer_id", "product_category", "package_size"),
        never_empty=("product_id",),
        others="label",
        meanings={
            "product_id": "product",
            "manufacturer_id": "brand",
            "product_category": "category",
            "package_size": "size",
        },
        derived={"brand": "brand_type"},
    ),
    "store_weeks": Schema(
        labels("product_id", "store_id", "display_location", "mailer_location") | numbers("week"),
        never_empty=("product_id", "store_id", "week"),
        meanings={
            "product_id": "product",
            "store_id": "store",
            "week": "week",
            "display_location": "display",
            "mailer_location": "feature",
        },
    ),
    "households": Schema(
        labels("household_id"),
        never_empty=("household_id",),
        others="label",
        meanings={"household_id": "household"},
        derived={"household_size": "members", "income": "income_midpoint"},
    ),
}

# Only in this zone does every date agree with the data's own weeks.
LOCAL_TIME = "America/New_York"
_WRITTEN = pl.col("transaction_timestamp").dt.replace_time_zone(None)
_CONVERTED = (
    pl.col("transaction_timestamp").dt.convert_time_zone(LOCAL_TIME).dt.replace_time_zone(None)
)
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
        lines = self.blocks("purchases")
        date = _CONVERTED
        if local := self._files_in_local_time(lines):
            date = pl.when(pl.col(FILE).is_in(local)).then(_WRITTEN).otherwise(_CONVERTED)
        return lines.map(lambda part: placed(part, household="household_id", date=date, **LINE))

    def _files_in_local_time(self, lines: RowBlocks) -> list[int]:
        """Return the positions of the files whose timestamps are New York time as they stand.

        Sunday night in New York is Monday in UTC, so the `week` of lines early on a Monday tells
        the two apart. A file without such lines goes with the others.
        """
        files = self.files["purchases"]
        positions = list(range(len(files.paths)))
        if self.timestamps:
            return positions if self.timestamps == "local" else []
        votes = {}
        if "week" in lines:
            is_early = (_WRITTEN.dt.weekday() == 1) & (_WRITTEN.dt.hour() < 5)
            week_end = self._first_day + pl.duration(weeks=1)
            local, utc = (
                t.is_between(self._first_day, week_end, "left") for t in (_WRITTEN, _CONVERTED)
            )
            telling = lines.collect(
                lambda part: part.filter(is_early).select(FILE, local=local, utc=utc)
            )
            counts = telling.filter(pl.col("local") != pl.col("utc")).group_by(FILE).sum()
            votes = {file: (local, utc) for file, local, utc in counts.sort(FILE).iter_rows()}
        for position in (position for position, both in votes.items() if all(both)):
            self.tally.warnings.append(
                f"{files.paths[position]}: by their `week`, some lines are in UTC and others in "
                "New York time. All are read as most are. Write them alike."
            )
        is_local = {position: local > utc for position, (local, utc) in votes.items()}
        verdicts = set(is_local.values())
        untold = [position for position in positions if position not in is_local]
        stamps = lines.parts[0].collect_schema()["transaction_timestamp"]
        if untold and len(verdicts) != 1 and not getattr(stamps, "time_zone", None):
            self.tally.warnings.append(
                f"{files.paths[untold[0]]}: no `week` shows whether its times are in UTC or in New "
                "York time, so they are taken as UTC. Give `data.timestamps: utc` or `local`."
            )
        return [position for position in positions if is_local.get(position, verdicts == {True})]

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
