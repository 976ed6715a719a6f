"""The long layout, which has a row for each occasion and brand."""

import polars as pl

from scanpanel.errors import counted
from scanpanel.ingest.choices.file_columns import ChoiceFile
from scanpanel.ingest.choices.labels import likely_header, with_brand_names, with_households
from scanpanel.ingest.choices.occasion_order import in_time_order
from scanpanel.ingest.choices.parts import ChoiceParts, warn_of_availability
from scanpanel.ingest.choices.rows import KEY, refuse
from scanpanel.ingest.choices.wide_headers import NONE, SHORT_FOR_AVAILABLE
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.own_names import (
    MARK,
    NO_PURCHASE_AVAILABLE,
    OCCASION_LABEL,
    plain_name,
    stored_name,
)
from scanpanel.ingest.parsing.reader import FILE
from scanpanel.ingest.tables import ColumnUse

_WHERE = "household {household}, occasion {occasion}"
_IS_NONE = pl.col("brand") == NONE


def with_long_keys(table: pl.DataFrame, file: ChoiceFile) -> pl.DataFrame:
    """Return the table with `household`, `occasion` and `brand`, whichever the file lacks."""
    if "occasion" not in table.columns:
        table = table.with_columns(occasion=_implied_occasions(table, file))
    table = with_households(table, file)
    if "brand" not in table.columns:
        table = table.with_columns(brand=_implied_brands(table, file))
    return table


def _implied_occasions(table: pl.DataFrame, file: ChoiceFile) -> pl.Expr:
    """Return the occasions of a file without any: runs of the listed brands, or households."""
    size = len(file.source.listed_brands)
    if size and "brand" not in table.columns:
        number = pl.int_range(pl.len()) // size + 1
        return (number.over("household") if "household" in file.keys else number).cast(pl.String)
    pair = ["household", "brand"]
    if {*pair} <= {*file.keys} and table.n_unique(pair) == table.height:
        return pl.lit("1")
    raise file.lacking(
        "occasion", " Or, if the rows have no labels and come in one order, list `brands`."
    )


def _implied_brands(table: pl.DataFrame, file: ChoiceFile) -> pl.Expr:
    """Return the brands of a file without any, by each row's position within its occasion."""
    position = pl.int_range(pl.len()).over(KEY)
    if listed := file.source.listed_brands:
        refuse(
            table.select(*KEY, FILE, ROW, count=pl.len().over(KEY))
            .filter(pl.col("count") != len(listed))
            .unique(KEY, keep="first"),
            file.files,
            f"`data.choices.brands` lists {counted(len(listed), 'brand[|s]')}, but the number of "
            f"rows of {_WHERE} is {{count}}. Give the file a column `brand`",
        )
        return position.replace_strict(dict(enumerate(listed)))
    text = "there is no column `brand`, so each occasion's alternatives are numbered from 1."
    if header := likely_header("brand", table, file):
        file.tally.warnings.append(
            f"{text} If '{header}' is the brand, add `brand: {header}` to `data.choices.columns`."
        )
    else:
        file.tally.notes.append(text)
    return (position + 1).cast(pl.String)


def from_long(table: pl.DataFrame, file: ChoiceFile) -> ChoiceParts:
    """Return a long table as a table of occasions, and one with a row for each occasion and brand.

    A covariate other than the price that never differs between brands describes the occasion.
    """
    table = _with_weight_of_occasions(with_brand_names(table, "brand", file), file)
    _refuse_impossible(table, file)
    covariates = file.covariates(table)
    for name in covariates:  # The reader has warned of the longer names for availability.
        if name.lower() in SHORT_FOR_AVAILABLE and "available" not in file.keys:
            warn_of_availability([name], name, file)
    table = table.rename({name: stored_name(name) for name in covariates})
    covariates = [stored_name(name) for name in covariates]
    available = pl.col("available") > 0 if "available" in table.columns else pl.lit(True)
    table = in_time_order(table, file.files).with_columns(available=available)
    rows = table.filter(~_IS_NONE)
    same_for_all = [
        name
        for name in covariates
        if name.lower() != "price"
        and rows.select((pl.col(name).n_unique().over(KEY) == 1).all()).item()
    ]
    if "chosen" in table.columns:
        occasions = table.filter(pl.col("chosen") == 1).with_columns(
            choice=pl.when(~_IS_NONE).then("brand")
        )
    else:
        occasions = table.unique(KEY, keep="first").with_columns(choice=pl.lit(None, pl.String))
    occasions = occasions.select(*KEY, OCCASION_LABEL, "weight", FILE, ROW, "choice").join(
        rows.select(*KEY, *same_for_all).unique(KEY), on=KEY, how="left"
    )
    occasions = _with_no_purchase_available(occasions, table.filter(_IS_NONE), file)
    of_brands = [name for name in covariates if name not in same_for_all]
    zeros = _lacking_brands(rows, of_brands) if file.has_brand_labels else {}
    filled = (
        pl.when(pl.col("brand").is_in(brands)).then(0.0).otherwise(name).alias(name)
        for name, brands in zeros.items()
    )
    brands = rows.with_columns(filled).select(*KEY, "brand", *of_brands, "available")
    return ChoiceParts(occasions, brands, {plain_name(name): b for name, b in zeros.items()})


def _with_weight_of_occasions(table: pl.DataFrame, file: ChoiceFile) -> pl.DataFrame:
    """Return the table with a `weight` that mostly differs between brands made an attribute."""
    if "weight" not in file.keys:
        return table
    firsts = table.filter(pl.col("weight").n_unique().over(KEY) > 1).unique(KEY, keep="first")
    if "weight" in map(str.lower, file.source.columns) or 2 * firsts.height <= table.n_unique(KEY):
        refuse(firsts, file.files, f"{_WHERE} has two weights. Give it one")
        return table
    file.tally.warnings.append(
        "'weight' differs between the brands of an occasion, so it is read as an attribute, and "
        "the occasions are not weighted. To say so, give it another name under "
        "`data.choices.columns`, such as `pack_weight: weight`."
    )
    file.record("weight", ColumnUse("weight", if_named="weight"))
    return table.with_columns(pl.col("weight").alias(MARK + "weight"), weight=1.0)


def _refuse_impossible(table: pl.DataFrame, file: ChoiceFile) -> None:
    """Refuse a row that is there twice, and an occasion without exactly one chosen row."""
    files = file.files
    refuse(
        table.filter(~pl.struct(*KEY, "brand").is_first_distinct()),
        files,
        f"{_WHERE} has a second row for {{brand}}. Remove it, or number the occasions apart",
    )
    if listed := file.source.listed_brands:
        refuse(
            table.filter(~pl.col("brand").is_in([*listed, NONE])),
            files,
            "the brand '{brand}' is not among `data.choices.brands`. Add it, or leave its rows "
            "out with `data.choices.where`",
        )
    if "chosen" not in table.columns:
        return
    chosen = pl.col("chosen")
    refuse(table.filter(~chosen.is_in([0.0, 1.0])), files, "`chosen` is not 0 or 1. Correct it")
    odd = table.select(*KEY, FILE, ROW, times=chosen.sum().over(KEY)).filter(pl.col("times") != 1)
    firsts = odd.unique(KEY, keep="first")
    refuse(firsts.filter(pl.col("times") > 1), files, f"{_WHERE} has two chosen rows. Keep one")
    refuse(
        firsts.filter(pl.col("times") == 0),
        files,
        f"{_WHERE} has no chosen row. If nothing was bought, add one for the brand `{NONE}`",
    )


def _with_no_purchase_available(
    occasions: pl.DataFrame, rows: pl.DataFrame, file: ChoiceFile
) -> pl.DataFrame:
    """Return the occasions with whether not buying was available, from the `rows` for `NONE`.

    A file that has such a row only where it was chosen says nothing by leaving it out. One that
    lists it like any brand does.
    """
    unchosen = rows.filter(pl.col("chosen") == 0) if "chosen" in rows.columns else rows
    lists_it = unchosen["available"].any()
    occasions = occasions.join(rows.select(*KEY, "available"), on=KEY, how="left")
    file.tally.note(
        "occasions_without_a_row_for_none",
        occasions["available"].null_count() if lists_it else 0,
        f"[occasion has|occasions have] no row for `{NONE}`, which others list even where it was "
        "not chosen, so not buying is taken to be unavailable there. Add the rows, with "
        "`available` as 0 or 1.",
    )
    available = pl.col("available").fill_null(not lists_it)
    return occasions.with_columns(available).rename({"available": NO_PURCHASE_AVAILABLE})


def _lacking_brands(rows: pl.DataFrame, names: list[str]) -> dict[str, list[str]]:
    """Return, for each attribute but the price, the brands on all of whose rows it is empty."""
    found = {}
    for name in names:
        if name.lower() != "price" and rows[name].dtype.is_numeric() and rows[name].has_nulls():
            cells = rows.select("brand", "available", value=rows[name]).filter("available")
            counts = cells.group_by("brand").agg(pl.col("value").count()).sort("brand")
            if counts["value"].sum() and (lacking := counts.filter(value=0)["brand"].to_list()):
                found[name] = lacking
    return found
