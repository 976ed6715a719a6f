"""The `nielsen` preset: NielsenIQ's consumer panel and retail scanner data (Kilts Center)."""

from contextlib import suppress
from functools import cached_property

import polars as pl

from scanpanel.errors import DataError, listing
from scanpanel.ingest.checks.retail_chains import latest_of_each_store
from scanpanel.ingest.file_names import NEW_NIELSEN_YEAR, is_new_nielsen_name, nielsen_year, stem_of
from scanpanel.ingest.formats.grid import ROW, Dialect, folded
from scanpanel.ingest.parsing.reader import FILE, set_aside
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
from scanpanel.ingest.presets.editions import files_with_column, of_each_file, read_some
from scanpanel.ingest.presets.nielsen_products import (
    DESCRIPTION,
    LINE_KEY,
    ON_LINES,
    PRODUCT,
    UPC,
    described,
    new_products,
    versions_by_year,
    with_descriptions,
)
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.tables import HAS_VERSIONS

KILTS = Dialect(encoding="latin-1", quotes=False)
_UPC = ("upc", "upc_ver_uc")
_TRIP = ("trip_code_uc", "household_code", "retailer_code")
_AMOUNTS = numbers("quantity", "total_price_paid", "coupon_value")
_UPC_MEANINGS = dict.fromkeys(_UPC, "part of the product's code")
_LINE_MEANINGS = _UPC_MEANINGS | {
    "trip_code_uc": "trip",
    "quantity": "units",
    "total_price_paid": "spend",
    "coupon_value": "coupon",
}
_MODULE_MEANINGS = {
    "product_module_descr": "category",
    "product_module_code": "the category's code",
}
_PANELIST = ("household_cd", "household_code")
LAYOUT = {
    "purchases": Schema(
        labels("trip_code_uc", *_UPC) | _AMOUNTS,
        never_empty=("trip_code_uc", *_UPC, "quantity"),
        dialect=KILTS,
        meanings=_LINE_MEANINGS,
    ),
    "trips": Schema(
        labels(*_TRIP, "store_code_uc") | times("purchase_date") | numbers("total_spent"),
        never_empty=(*_TRIP, "purchase_date"),
        dialect=KILTS,
        meanings={
            "trip_code_uc": "trip",
            "household_code": "household",
            "retailer_code": "chain",
            "store_code_uc": "store",
            "purchase_date": "date",
            "total_spent": "basket spend",
        },
    ),
    "products": Schema(
        labels(*_UPC, "product_module_descr", "brand_descr", "size1_units")
        | numbers("multi", "size1_amount"),
        labels("product_module_code"),
        never_empty=_UPC,
        others="label",
        dialect=KILTS,
        meanings=_UPC_MEANINGS
        | _MODULE_MEANINGS
        | {"brand_descr": "brand"}
        | dict.fromkeys(("multi", "size1_amount", "size1_units"), "part of the size"),
    ),
    "store_weeks": Schema(
        labels("store_code_uc", "upc") | times("week_end") | numbers("prmult", "price"),
        {"feature": "flag", "display": "flag"},
        never_empty=("store_code_uc", "upc", "week_end"),
        dialect=KILTS,
        meanings={
            "store_code_uc": "store",
            "upc": "product",
            "week_end": "the week's last day",
            "price": "price of prmult packs",
            "prmult": "part of the price",
            "feature": "feature",
            "display": "display",
        },
    ),
    "rms_versions": Schema(
        labels(*_UPC) | numbers("panel_year"),
        never_empty=(*_UPC, "panel_year"),
        dialect=KILTS,
        meanings=_UPC_MEANINGS | {"panel_year": "the year of that version"},
    ),
    "households": Schema(
        {},
        labels(*_PANELIST)
        | numbers("panel_year", "projection_factor", "household_income", "household_size"),
        never_empty=_PANELIST,
        others="text",
        one_of=_PANELIST,
        dialect=KILTS,
        meanings=dict.fromkeys(_PANELIST, "household")
        | {
            "panel_year": "the year of the row",
            "household_size": "members",
            "household_income": "income band, if a model names it",
            "projection_factor": "weight, if the study names it",
        },
    ),
    "stores": Schema(
        labels("store_code_uc", "retailer_code"),
        numbers("year")
        | labels("parent_code", "store_zip3", "fips_state_code", "fips_county_code", "dma_code"),
        never_empty=("store_code_uc",),
        others="any",
        dialect=KILTS,
        meanings={
            "store_code_uc": "store",
            "retailer_code": "chain",
            "year": "the year of the row",
            "parent_code": "owner, if a model names it",
        }
        | dict.fromkeys(
            ("store_zip3", "fips_state_code", "fips_county_code", "dma_code"),
            "place, if a model names it",
        ),
    ),
}
NEW_PURCHASES = Schema(
    labels("trip_code_uc", "upc") | _AMOUNTS,
    dict(ON_LINES.values()) | numbers("panel_year"),
    never_empty=("trip_code_uc", "upc", "quantity"),
    dialect=KILTS,
    meanings=_LINE_MEANINGS
    | {
        "panel_year": "the year of the product",
        "product_module_code_hms": "category",
        "brand_descr_hms": "brand",
    }
    | dict.fromkeys(("multi_hms", "size1_amount_hms", "size1_unit_hms"), "part of the size"),
)
"""From 2021, a UPC has no version, and each line describes its product."""

PRODUCTDESC = Schema(
    labels("upc", "product_module_code", "product_module_descr"),
    numbers("year"),
    never_empty=("upc",),
    dialect=KILTS,
    meanings=_UPC_MEANINGS | _MODULE_MEANINGS | {"year": "the year of the product"},
)

_store, _chain = without_zeros(pl.col("store_code_uc")), without_zeros(pl.col("retailer_code"))
_LINE = {
    "trip": "trip_code_uc",
    "units": "quantity",
    "spend": "total_price_paid",
    "coupon": "coupon_value",
}


class Nielsen(Canonical):
    # A folder is recognised by the columns that the purchases of both layouts require.
    schemas = LAYOUT | {"purchases": NEW_PURCHASES}

    def purchases(self) -> RowBlocks:
        self._check_years()
        return self._lines.map(
            lambda part: part.drop("year").with_columns(pl.lit(True).alias(HAS_VERSIONS))
        )

    def _year(self, table: str) -> pl.Expr:
        return of_each_file([nielsen_year(path) for path in self.files[table].paths], pl.Int32)

    def _check_years(self) -> None:
        """Refuse a year from 2021 that has only purchases or only trips, and warn of an earlier."""
        if "trips" not in self.files:
            return
        years = {
            t: {nielsen_year(p): p for p in self.files[t].paths} for t in ("purchases", "trips")
        }
        if any(None in known for known in years.values()):
            return
        problems: list[str] = []
        for table, other in (("purchases", "trips"), ("trips", "purchases")):
            for year, path in years[table].items():
                if year and year not in years[other]:
                    (problems if year >= NEW_NIELSEN_YEAR else self.tally.warnings).append(
                        f"{path}: there is no file of {other} for its year, {year}. Add it, or "
                        "name the years to read under `data.purchases` and `data.trips`."
                    )
        if problems:
            raise DataError(*problems)

    @cached_property
    def _new_files(self) -> list[int]:
        """The positions of the purchases files that have the layout from 2021."""
        files = self.files["purchases"]
        years = {k: nielsen_year(path) for k, path in enumerate(files.paths)}
        possible = [k for k, year in years.items() if year is None or year >= NEW_NIELSEN_YEAR]
        old = files_with_column(files, LAYOUT["purchases"], "upc_ver_uc", possible)
        lacking = [k for k in possible if k not in old]
        # An extract that has merely lost its versions must be refused.
        branded = files_with_column(files, NEW_PURCHASES, "brand_descr_hms", lacking)
        return [
            k for k in lacking if k in branded or years[k] or is_new_nielsen_name(files.paths[k])
        ]

    @cached_property
    def _new_lines(self) -> RowBlocks:
        lines = read_some(self, "purchases", self._new_files, NEW_PURCHASES, LAYOUT["purchases"])
        year = pl.coalesce("^panel_year$", self._year("purchases")).cast(pl.Int32)
        return lines.map(lambda part: with_descriptions(part).with_columns(year=year))

    @cached_property
    def _lines(self) -> RowBlocks:
        """The purchase lines of both layouts, each with its `year` if that is known."""
        count, layouts = len(self.files["purchases"].paths), []
        if old := [k for k in range(count) if k not in self._new_files]:
            other = NEW_PURCHASES if self._new_files else None
            lines = read_some(self, "purchases", old, LAYOUT["purchases"], other)
            year = self._year("purchases")
            layouts.append(
                lines.map(lambda part: placed(part, **_LINE, product=PRODUCT, year=year))
            )
        if self._new_files:
            lines, product = self._new_lines, LINE_KEY
            with suppress(DataError):  # Reading the products reports it.
                product = product.replace(self._new_products["key"], self._new_products["product"])
            layouts.append(
                lines.map(lambda part: placed(part, **_LINE, product=product, year="year"))
            )
        parts = [part for lines in layouts for part in lines.parts]
        return RowBlocks(parts, sum(lines.height for lines in layouts))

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
        return self._products

    @cached_property
    def _products(self) -> pl.DataFrame:
        """The master file's products, and then those that appear from 2021."""
        master = self._master
        try:
            has_new_lines = bool(self._new_files and self._new_lines)
        except DataError:  # Reading the purchases reports it.
            return master
        if master.is_empty() and len(self._new_files) < len(self.files["purchases"].paths):
            raise DataError(
                f"{self.files['products']}: the years before 2021 also need the master file, "
                "products.tsv. Add it to `data.folder`, or name it under `data.products`."
            )
        if not has_new_lines:
            return master
        new = self._new_products.drop("key").unique("product", keep="last", maintain_order=True)
        return pl.concat([master, new.join(master, "product", "anti")], how="diagonal_relaxed")

    @cached_property
    def _productdesc_files(self) -> list[int]:
        paths = self.files["products"].paths
        return [k for k, p in enumerate(paths) if stem_of(p).lower().startswith("productdesc")]

    def _read_products(
        self, positions: list[int], schema: Schema, other: Schema | None
    ) -> pl.DataFrame:
        """Return some of the products files with all the schema's columns, even without a file."""
        types = {
            n: pl.Float64 if kind == "number" else pl.String for n, kind in schema.kinds.items()
        }
        if not positions:
            return pl.DataFrame(schema={ROW: pl.UInt32, **types, FILE: pl.Int32})
        return read_some(self, "products", positions, schema, other).collect()

    @cached_property
    def _master(self) -> pl.DataFrame:
        count, new = len(self.files["products"].paths), self._productdesc_files
        positions = [k for k in range(count) if k not in new]
        rows = self._read_products(positions, LAYOUT["products"], PRODUCTDESC if new else None)
        return described(rows.with_columns(product=PRODUCT))

    @cached_property
    def _new_products(self) -> pl.DataFrame:
        """A row for each way in which lines from 2021 describe a UPC, with their `key`."""
        columns = ["upc", "year", *ON_LINES]
        bought = self._new_lines.collect(lambda part: part.select(columns).unique()).unique()
        files = self.files["purchases"]
        paths = listing(files.paths[position] for position in self._new_files)
        if bought["year"].has_nulls():
            raise DataError(
                f"{paths}: these purchases have the layout from 2021, and some have no year. Name "
                "its column under `data.purchases.columns: {panel_year: ...}`."
            )
        modules = self._read_products(self._productdesc_files, PRODUCTDESC, LAYOUT["products"])
        year = pl.coalesce("^year$", self._year("products")).cast(pl.Int32)
        products = new_products(
            bought, modules.with_columns(UPC, year=year), self._master, self.tally
        )
        if products.height and not products["brand"].count():
            raise DataError(
                f"{paths}: these purchases have the layout from 2021, but no brands. Name their "
                "column under `data.purchases.columns: {brand_descr_hms: ...}`."
            )
        return products

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        """Return the store rows. They have no version, so each takes that of its UPC and year."""
        upcs = products.str.extract(r"^(.*?)-").unique()
        year = self._year("store_weeks").fill_null(pl.col("week_end").dt.year())
        rows = self.read("store_weeks", among("upc", upcs)).with_columns(UPC, year=year)
        rows = rows.filter(pl.col("upc").is_in(upcs.implode()))
        versions = self._versions(rows.select("upc", "year").unique(), upcs)
        set_aside(
            rows.join(versions, ["upc", "year"], "anti").select(FILE, ROW, "upc", "year"),
            "store_weeks_of_unknown_versions",
            "row[|s] of store_weeks [is of a UPC|are of UPCs] with versions of different sizes or "
            "brands, and [is|are] set aside, since nothing says which was on sale. Name the "
            "vendor's files of versions under `data.rms_versions`.",
            self.files["store_weeks"],
            self.tally,
        )
        return rows.join(versions, on=["upc", "year"]).select(
            *(FILE, ROW, "product", FURTHER_COLUMNS),
            pl.selectors.by_name("feature", "display", require_all=False),
            store=_store,
            week=pl.col("week_end") - pl.duration(days=6),
            price=pl.when(pl.col("prmult") > 0).then(pl.col("price") / pl.col("prmult")),
        )

    def _versions(self, sold: pl.DataFrame, upcs: pl.Series) -> pl.DataFrame:
        """Return the products that each UPC and year of `sold` stands for."""
        stated = sold.clear().with_columns(product=pl.lit(None, pl.String))
        if "rms_versions" in self.files:
            rows = self.read("rms_versions", among("upc", upcs))
            stated = rows.select(UPC, year=pl.col("panel_year").cast(pl.Int32), product=PRODUCT)
        if sold.is_empty():
            return stated.clear()
        upc = pl.col("product").str.extract(r"^(.*?)-")
        versions = self._products.select("product", *DESCRIPTION, upc=upc)
        versions = versions.filter(pl.col("upc").is_in(upcs.implode())).unique(
            "product", keep="last"
        )
        is_wanted = pl.col("product").is_in(versions["product"].implode())

        def bought() -> pl.DataFrame:
            with suppress(DataError):  # Reading the purchases reports it.
                return self._lines.collect(
                    lambda part: part.select("product", "year").filter(is_wanted).unique()
                )
            return stated.clear()

        return versions_by_year(sold, versions, stated, bought)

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
        table = _in_one_column_each(self.read("households")).rename({"household_cd": "household"})
        if "panel_year" in table:
            year = pl.col("panel_year").fill_null(0)
            latest = table.filter(year == year.max().over("household"))
            self.tally.note(
                "households_of_earlier_years",
                table.height - latest.height,
                "row[|s] of panelists [is of an earlier year|are of earlier years]; a household's "
                "last year describes it.",
                is_routine=True,
            )
            table = latest
        return table.with_columns(members="household_size") if "household_size" in table else table


def _in_one_column_each(panelists: pl.DataFrame) -> pl.DataFrame:
    """Return the panelists with the columns that the years spell differently merged into one."""
    spellings: dict[str, list[str]] = {}
    for name in panelists.columns:
        spellings.setdefault(folded(name).replace("household_code", "household_cd"), []).append(
            name
        )
    usual = ("household_cd", "dma_cd", "dma_code")
    merged = panelists.select(
        pl.coalesce(names).alias(key if key in usual else names[0])
        for key, names in spellings.items()
    )
    markets = [name for name in ("dma_cd", "dma_code") if name in merged]
    return merged.with_columns(without_zeros(pl.coalesce(markets)).alias(name) for name in markets)
