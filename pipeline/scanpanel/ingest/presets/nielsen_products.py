"""Which product a NielsenIQ UPC is in each year.

Until 2020 a master file lists a UPC's versions. From 2021 each purchase line describes its product.
"""

from collections.abc import Callable

import polars as pl

from scanpanel.ingest.cells.conversion import Kind
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE
from scanpanel.ingest.presets.canonical import without_zeros
from scanpanel.ingest.presets.editions import renamed_like
from scanpanel.ingest.tables import Tally

UPC = without_zeros(pl.col("upc"))
PRODUCT = UPC + "-" + without_zeros(pl.col("upc_ver_uc"))
DESCRIPTION = ["category", "brand", "size"]
UNITS = {"PO": "LB", "LI": "L"}
ON_LINES: dict[str, tuple[str, Kind]] = {
    "product_module_code": ("product_module_code_hms", "label"),
    "brand_descr": ("brand_descr_hms", "label"),
    "multi": ("multi_hms", "number"),
    "size1_amount": ("size1_amount_hms", "number"),
    "size1_units": ("size1_unit_hms", "label"),
}
"""The header and kind that some of the master file's columns have on the lines from 2021."""

LINE_KEY = pl.concat_str(
    pl.col("upc", "year", *ON_LINES).cast(pl.String).fill_null(""), separator="\t"
)
_MODULE, _MODULE_NAME = "product_module_code", "product_module_descr"
_SIZE = ("multi", "size1_amount", "size1_units")


def described(products: pl.DataFrame) -> pl.DataFrame:
    """Return rows like the master file's, with their category, brand and size."""
    amount = (pl.col("multi").fill_null(1) * pl.col("size1_amount")).round(6).cast(pl.String)
    unit = pl.col("size1_units").str.to_uppercase().replace(UNITS).fill_null("")
    return products.with_columns(
        category=_MODULE_NAME, brand="brand_descr", size=amount + " " + unit
    )


def with_descriptions(lines: pl.LazyFrame) -> pl.LazyFrame:
    """Return lines from 2021 with the columns of `ON_LINES`, written as the master file would.

    The lines' amounts are in thousandths, and a 0 stands for an empty cell.
    """
    present = lines.collect_schema()
    cells = {
        name: pl.col(header)
        if header in present
        else pl.lit(None, pl.String if kind == "label" else pl.Float64)
        for name, (header, kind) in ON_LINES.items()
    }
    return lines.with_columns(UPC, **cells).with_columns(
        without_zeros(pl.col(_MODULE)),
        pl.col("multi").replace(0, None),
        pl.col("size1_amount").replace(0, None) / 1000,
    )


def new_products(
    bought: pl.DataFrame, productdesc: pl.DataFrame, master: pl.DataFrame, tally: Tally
) -> pl.DataFrame:
    """Return a row like the master file's for each distinct row of `bought`, with its line `key`.

    A UPC that is described as one of its versions is that product. Otherwise it is a new one,
    which is labelled with its first year, as in `1300000124-2021`.
    """
    master = master.with_columns(UPC)
    if _MODULE not in master:
        master = master.with_columns(pl.lit(None, pl.String).alias(_MODULE))
    master = master.with_columns(without_zeros(pl.col(_MODULE)))
    versions = master.join(bought, "upc", "semi").sort(
        pl.col("upc_ver_uc").cast(pl.Float64, strict=False), FILE
    )
    rows = bought.with_columns(key=LINE_KEY).sort("year", "key")
    rows = renamed_like(rows, master, "upc", "brand_descr", tally)
    rows = _filled_from_last_version(rows, versions.unique("upc", keep="last"), tally)
    rows = described(_with_modules(rows, productdesc, master))
    alike = ["upc", *DESCRIPTION]
    old = versions.unique(alike, keep="last").select(*alike, "product")
    rows = rows.join(old, alike, "left", nulls_equal=True, maintain_order="left")
    rows = rows.with_columns(
        year=pl.col("year").min().over(alike), first=pl.col("key").min().over(alike)
    )
    number = pl.col("first").rank("dense").over("upc", "year")
    label = pl.concat_str(
        "upc", "year", pl.when(number > 1).then(number), separator="-", ignore_nulls=True
    )
    places = {FILE: pl.lit(0, pl.Int32), ROW: pl.lit(0, pl.UInt32)}
    return rows.with_columns(pl.col("product").fill_null(label), **places).drop("year", "first")


def _filled_from_last_version(rows: pl.DataFrame, last: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    """Return the rows with what they lack, such as a brand, taken from their UPC's last version."""
    last = last.drop("upc_ver_uc", "product", *DESCRIPTION, FILE, ROW)
    rows = rows.join(last, "upc", "left", suffix="_last", maintain_order="left")
    takes_size = pl.col("size1_amount").is_null() & pl.col("size1_amount_last").is_not_null()
    takes_brand = pl.col("brand_descr").is_null() & pl.col("brand_descr_last").is_not_null()
    tally.note(
        "upcs_described_by_master_file",
        rows.filter(takes_size | takes_brand)["upc"].n_unique(),
        "[UPC has no brand or size on its|UPCs have no brand or size on their] purchase lines from "
        "2021, so the last version in the master file gives them, though a pack may have changed. "
        "If the lines have them, name brand_descr_hms, multi_hms, size1_amount_hms and "
        "size1_unit_hms under `data.purchases.columns`.",
    )
    return rows.with_columns(
        pl.coalesce("brand_descr", "brand_descr_last"),
        *(pl.when(takes_size).then(f"{name}_last").otherwise(name).alias(name) for name in _SIZE),
    ).drop(f"{name}_last" for name in ("brand_descr", *_SIZE))


def _with_modules(
    rows: pl.DataFrame, productdesc: pl.DataFrame, master: pl.DataFrame
) -> pl.DataFrame:
    """Return the rows with their module, and its name, group and department.

    The module is the line's if that has a name, or else that of `productdesc` or of the last
    version. Its name is the master file's, so that a category is the same in all years.
    """
    productdesc = productdesc.with_columns(without_zeros(pl.col(_MODULE)))
    of_module = pl.selectors.matches(r"(?i)^(product_module|product_group|department)_")
    modules = pl.concat(
        [master.select(of_module), productdesc.select(_MODULE, _MODULE_NAME)], how="diagonal"
    )
    modules = modules.drop_nulls([_MODULE, _MODULE_NAME]).unique(_MODULE, keep="first")
    listed = productdesc.select("upc", "year", listed=_MODULE).drop_nulls()
    listed = listed.unique(["upc", "year"], keep="first")
    named = pl.when(pl.col(_MODULE).is_in(modules[_MODULE].implode())).then(_MODULE)
    rows = (
        rows.join(listed, ["upc", "year"], "left", maintain_order="left")
        .with_columns(pl.coalesce(named, "listed", f"{_MODULE}_last", _MODULE))
        .drop("listed", f"{_MODULE}_last")
    )
    names = modules.drop(_MODULE).columns
    rows = rows.join(modules, _MODULE, "left", suffix="_new", maintain_order="left")
    return rows.with_columns(pl.coalesce(f"{name}_new", name).alias(name) for name in names).drop(
        f"{name}_new" for name in names
    )


def versions_by_year(
    sold: pl.DataFrame,
    versions: pl.DataFrame,
    stated: pl.DataFrame,
    bought: Callable[[], pl.DataFrame],
) -> pl.DataFrame:
    """Return the products that each UPC and year of `sold` stands for, where that can be told.

    They are all the `versions` that are described like one of them. That one is the version which
    the vendor has `stated` for the year, or else the only kind that the UPC has, or that
    panelists `bought` in that year, or in any.
    """
    versions = versions.select("upc", "product", kind=pl.struct(DESCRIPTION).rank("dense"))

    def sole(evidence: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
        """Return the rows of `sold` for which these versions are all of one kind, with it."""
        kinds = evidence.select(*keys, "kind").unique().unique(keys, keep="none")
        return sold.join(kinds, keys)

    found = [
        sole(stated.drop("upc").join(versions, "product"), ["upc", "year"]),
        sole(versions, ["upc"]),
    ]
    if pl.concat(found).n_unique(["upc", "year"]) < sold.height:
        purchases = bought().join(versions, "product")
        found += [sole(purchases, ["upc", "year"]), sole(purchases, ["upc"])]
    kinds = pl.concat(found).unique(["upc", "year"], keep="first")
    return kinds.join(versions, ["upc", "kind"]).drop("kind")
