"""The `nielsen` preset: NielsenIQ's consumer panel and retail scanner data (Kilts Center)."""

from functools import partial

import polars as pl

from scanpanel.ingest.checks.retail_chains import latest_of_each_store
from scanpanel.ingest.formats.grid import ROW, Dialect
from scanpanel.ingest.parsing.reader import FILE
from scanpanel.ingest.parsing.schema import FURTHER_COLUMNS, Schema
from scanpanel.ingest.presets.canonical import (
    Canonical,
    among,
    labels,
    numbers,
    placed,
    times,
    without_zeros,
)
from scanpanel.ingest.row_blocks import RowBlocks

KILTS = Dialect(encoding="latin-1", quotes=False)
_UPC = ("upc", "upc_ver_uc")
_TRIP = ("trip_code_uc", "household_code", "retailer_code")
LAYOUT = {
    "purchases": Schema(
        labels("trip_code_uc", *_UPC) | numbers("quantity", "total_price_paid", "coupon_value"),
        never_empty=("trip_code_uc", *_UPC, "quantity"),
        dialect=KILTS,
    ),
    "trips": Schema(
        labels(*_TRIP, "store_code_uc") | times("purchase_date") | numbers("total_spent"),
        never_empty=(*_TRIP, "purchase_date"),
        dialect=KILTS,
    ),
    "products": Schema(
        labels(*_UPC, "product_module_descr", "brand_descr", "size1_units")
        | numbers("multi", "size1_amount"),
        never_empty=_UPC,
        others="label",
        dialect=KILTS,
    ),
    "store_weeks": Schema(
        labels("store_code_uc", "upc") | times("week_end") | numbers("prmult", "price"),
        {"feature": "flag", "display": "flag"},
        never_empty=("store_code_uc", "upc", "week_end"),
        dialect=KILTS,
    ),
    "households": Schema(
        labels("household_cd"),
        numbers("panel_year", "projection_factor", "household_income", "household_size")
        | labels("dma_cd"),
        never_empty=("household_cd",),
        others="text",
        dialect=KILTS,
    ),
    "stores": Schema(
        labels("store_code_uc", "retailer_code"),
        numbers("year")
        | labels("parent_code", "store_zip3", "fips_state_code", "fips_county_code", "dma_code"),
        never_empty=("store_code_uc",),
        others="any",
        dialect=KILTS,
    ),
}
UNITS = {"PO": "LB", "LI": "L"}

_upc, _store = without_zeros(pl.col("upc")), without_zeros(pl.col("store_code_uc"))
_chain = without_zeros(pl.col("retailer_code"))
_product = _upc + "-" + without_zeros(pl.col("upc_ver_uc"))


class Nielsen(Canonical):
    schemas = LAYOUT

    def purchases(self) -> RowBlocks:
        line = partial(
            placed,
            trip="trip_code_uc",
            product=_product,
            units="quantity",
            spend="total_price_paid",
            coupon="coupon_value",
        )
        return self.blocks("purchases").map(line)

    def trips(self) -> pl.DataFrame:
        """Return the trips. Store 0 is unknown, so the retailer stands for it."""
        trips = self.read("trips")
        # There are few retailers, so each code is tidied once and a trip holds only its number.
        codes = trips.select(pl.col("retailer_code").unique()).with_columns(chain=_chain)
        chain = pl.col("retailer_code").replace_strict(
            codes["retailer_code"], codes["chain"], return_dtype=pl.Enum(codes["chain"].unique())
        )
        retailer = "retailer " + pl.col("chain").cast(pl.String)
        return placed(
            trips.with_columns(chain=chain),
            household="household_code",
            trip="trip_code_uc",
            date="purchase_date",
            store=pl.when(_store != "0").then(_store).otherwise(retailer),
            chain="chain",
            spend="total_spent",
        )

    def products(self) -> pl.DataFrame:
        amount = (pl.col("multi").fill_null(1) * pl.col("size1_amount")).round(6).cast(pl.String)
        unit = pl.col("size1_units").str.to_uppercase().replace(UNITS).fill_null("")
        return self.read("products").with_columns(
            product=_product,
            category="product_module_descr",
            brand="brand_descr",
            size=amount + " " + unit,
        )

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        """Return the store rows. They have no version, so each stands for all those of its UPC."""
        versions = pl.DataFrame(
            {"product": products, "upc": products.str.extract("(.*)-")}
        ).unique()
        rows = self.read("store_weeks", among("upc", versions["upc"]))
        return (
            rows.with_columns(_upc)
            .join(versions, on="upc")
            .select(
                *(FILE, ROW, "product", FURTHER_COLUMNS),
                pl.selectors.by_name("feature", "display", require_all=False),
                store=_store,
                week=pl.col("week_end") - pl.duration(days=6),
                price=pl.when(pl.col("prmult") > 0).then(pl.col("price") / pl.col("prmult")),
            )
        )

    def stores(self) -> pl.DataFrame:
        """Return each store's last row.

        It has one for each year, in which the retailer may be unknown.
        """
        rows = self.read("stores").with_columns(store=_store, chain=_chain)
        if "year" in rows:
            rows = rows.sort("year", maintain_order=True)
        rows = rows.drop("store_code_uc", "retailer_code", "year", strict=False)
        return latest_of_each_store(rows, self.files["stores"], self.tally)

    def households(self) -> pl.DataFrame:
        """Return each panelist's row of the last year."""
        table = self.read("households").rename({"household_cd": "household"})
        if "panel_year" in table:
            year = pl.col("panel_year").fill_null(0)
            latest = table.filter(year == year.max().over("household"))
            self.tally.note(
                "households_of_earlier_years",
                table.height - latest.height,
                "row[|s] of panelists [is of an earlier year|are of earlier years]; a household's "
                "last year describes it.",
            )
            table = latest
        return table.with_columns(members="household_size") if "household_size" in table else table
