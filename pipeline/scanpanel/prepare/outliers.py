"""Single wild prices and quantities, such as a slipped decimal or a barcode typed as units.

A value is "far" if it lies well beyond its item's quantiles, and "wild" if it is far and too few
witnesses confirm it. A witness is an independent source of values: a household, or a chain's (else
a store's) rows in the store file.
"""

from pathlib import Path
from typing import NamedTuple

import polars as pl

from scanpanel.ingest.tables import Tally
from scanpanel.prepare.lines import priced

# A price is wild this far beyond its item's quartiles, and units beyond their 95th percentile.
PRICE_FACTOR, UNITS_FACTOR = 3.0, 10.0
# An item with fewer values is held against its category, with twice the factor.
FEWEST_VALUES = 5
# A shortage may raise a week's prices to this many times the upper quartile, but no higher.
HIGHEST_CONFIRMED = 4.5
# The groups of an item's rows in which a far value may be the rule, as in a promotion.
PRODUCTS, WEEKS = [["product"]], [["week"], ["chain", "week"], ["store", "week"]]
EXAMPLES = 3


class Screened(NamedTuple):
    """A category's lines and store rows, after any wild values have been repaired."""

    lines: pl.DataFrame
    store_rows: pl.DataFrame | None
    outliers: pl.DataFrame
    """A row for each wild value: file, row, product, column, value, usual and repaired."""


def screen_outliers(
    lines: pl.DataFrame, store_rows: pl.DataFrame | None, repair: bool, tally: Tally
) -> Screened:
    """Name the wild values of the purchase lines and the store files' rows, and `repair` them.

    A repaired price is unknown. Repaired units are as many as the line's spend would buy, but no
    more than the item's largest ordinary purchase.
    """
    tables = [lines.with_columns(witness=pl.col("shopper").cast(pl.String))]
    if store_rows is not None and "price" in store_rows:
        # A chain's stores copy one price list, so together they are one witness.
        tables.append(store_rows.with_columns(witness="\0" + pl.coalesce("chain", "store")))
    paid, *stated = _with_wild_prices(tables)
    paid = _with_wild_units(paid)
    # Where the units are the fault, the price that they imply is not listed as another.
    prices = [
        paid.filter("wild_price", ~pl.col("wild_units")),
        *(t.filter("wild_price") for t in stated),
    ]
    found = {
        "prices": pl.concat(_listed(rows, "price", pl.col("packs")) for rows in prices),
        "quantities": _listed(paid.filter("wild_units"), "units", pl.lit(1.0)),
    }
    wording = {
        "prices": ("[price is|prices are]", "[It counts|They count] as unknown"),
        "quantities": ("[quantity is|quantities are]", "[It is|They are] capped"),
    }
    for kind, rows in found.items():
        subject, outcome = wording[kind]
        advice = outcome if repair else "Correct [it|them], or set `outliers: repair`"
        warning = f"{subject} wildly far from [its|their] item's usual: {_examples(rows)}."
        tally.note(f"wild_{kind}", rows.height, f"{warning} {advice}.")
        tally.note(f"wild_{kind}_repaired", rows.height if repair else 0)
    outliers = pl.concat(found.values()).with_columns(repaired=repair)
    if repair and outliers.height:
        lines = _repaired(paid).select(lines.columns)
        if store_rows is not None and stated:
            store_rows = store_rows.with_columns(
                price=pl.when(~stated[0]["wild_price"]).then("price")
            )
    return Screened(lines, store_rows, outliers)


def _with_quantiles(rows: pl.DataFrame, column: str, upper: float) -> pl.DataFrame:
    """Add the item's median as `usual_<column>`, its `lower` quartile and its `upper` quantile.

    One wild value among few is never a quantile. An item with too few takes its category's.
    """
    value, usual = pl.col(column), f"usual_{column}"
    figures = {
        usual: value.median(),
        "lower": value.quantile(0.25, "higher"),
        "upper": value.quantile(upper, "lower"),
    }
    items = rows.group_by("item").agg(value.count(), **figures)
    if (items[column] < FEWEST_VALUES).any():
        whole = rows.select(**figures)
        wider = {usual: whole[usual], "lower": whole["lower"] / 2, "upper": whole["upper"] * 2}
        has_enough = value >= FEWEST_VALUES
        items = items.with_columns(
            pl.when(has_enough).then(name).otherwise(figure.item())
            for name, figure in wider.items()
        )
    return rows.drop("lower", "upper", strict=False).join(
        items.drop(column), on="item", maintain_order="left"
    )


def _confirmed(
    rows: pl.DataFrame, is_far: pl.Expr, groups: list[list[str]], share: float, witnesses: int
) -> pl.Series:
    """Return whether each row is in a group in which far values are the rule, [rows].

    They are if they make up `share` of the group's rows, and come from at least `witnesses`
    different witnesses. Each of `groups` lists the columns that divide an item's rows.
    """
    far, confirmed = pl.col("far"), pl.repeat(False, rows.height, eager=True)
    rows = rows.with_columns(far=is_far.fill_null(False)).with_row_index("position")
    is_rule = (far.mean() >= share) & (pl.col("witness").filter(far).n_unique() >= witnesses)
    suspects = rows.filter(far)
    if suspects.height < witnesses:
        return confirmed
    for group in groups:
        keys = ["item", *group]
        near = rows.join(suspects, on=keys, how="semi")
        ruled = near.group_by(keys).agg(is_rule.alias("is_rule")).filter("is_rule")
        confirmed.scatter(near.join(ruled, on=keys, how="semi")["position"], True)
    return confirmed


def _with_wild_prices(tables: list[pl.DataFrame]) -> list[pl.DataFrame]:
    """Add `usual_price` and `wild_price` to each table.

    Each is held against itself, since one may be in other units, but they confirm each other.
    """
    tables = [_with_quantiles(table, "price", 0.75) for table in tables]
    columns = ["item", "product", "chain", "store", "week", "witness", "price", "lower", "upper"]
    rows, price = pl.concat(table.select(columns) for table in tables), pl.col("price")
    low, high = price < pl.col("lower") / PRICE_FACTOR, price > pl.col("upper") * PRICE_FACTOR
    is_promotion = _confirmed(rows, low, PRODUCTS + WEEKS, share=1 / 3, witnesses=2)
    is_premium = _confirmed(rows, high, PRODUCTS, share=1 / 2, witnesses=3)
    is_shortage = _confirmed(rows, high, WEEKS, share=1 / 2, witnesses=3) & (
        rows["price"] <= rows["upper"] * HIGHEST_CONFIRMED
    )
    is_wild = (low & ~is_promotion) | (high & ~is_premium & ~is_shortage)
    wild, first = rows.select(is_wild.fill_null(False)).to_series(), tables[0].height
    parts = zip(tables, (wild[:first], wild[first:]), strict=False)
    return [table.with_columns(wild_price=flags) for table, flags in parts]


def _with_wild_units(lines: pl.DataFrame) -> pl.DataFrame:
    """Add `usual_units` and `wild_units`. Fewer are wild if the spend doesn't bear them out."""
    lines = _with_quantiles(lines, "units", 0.95)
    is_cheap = (pl.col("wild_price") & (pl.col("price") < pl.col("usual_price"))).fill_null(False)
    factor = pl.when(is_cheap).then(PRICE_FACTOR).otherwise(UNITS_FACTOR)
    is_far = pl.col("units") > pl.col("upper") * factor
    is_usual = _confirmed(lines, is_far, PRODUCTS + WEEKS, share=1 / 2, witnesses=3)
    return lines.with_columns(wild_units=is_far & ~is_usual)


def _repaired(lines: pl.DataFrame) -> pl.DataFrame:
    """Return the lines with wild units capped, and no spend where the price or units were wild."""
    is_wild, usual = pl.col("wild_units"), pl.col("usual_units")
    ordinary = pl.col("units").filter(~is_wild)
    affordable = pl.col("spend") / pl.col("packs") / pl.col("usual_price")
    are_whole = (ordinary % 1 == 0).all().over("item")
    rounded = pl.when(are_whole).then(affordable.round().clip(1)).otherwise(affordable.round(6))
    cap = pl.min_horizontal(rounded.fill_null(usual), ordinary.max().over("item").fill_null(usual))
    return priced(
        lines.with_columns(
            units=pl.when(is_wild).then(cap).otherwise("units"),
            spend=pl.when(~pl.col("wild_price") & ~is_wild).then("spend"),
        )
    )


def _listed(rows: pl.DataFrame, column: str, scale: pl.Expr) -> pl.DataFrame:
    """Return the rows for `outliers.csv`. `scale` turns a value into that of the user's file."""
    return rows.select(
        pl.col("file").cast(pl.String),
        pl.col("row").cast(pl.Int64),
        "product",
        column=pl.lit(column),
        value=(pl.col(column) * scale).round(6),
        usual=(pl.col(f"usual_{column}") * scale).round(6),
    ).sort("file", "row")


def _examples(rows: pl.DataFrame) -> str:
    shown = [
        f"{Path(file).name}, row {row} ({value:,.10g} against {usual:,.6g})"
        for file, row, value, usual in rows.head(EXAMPLES)["file", "row", "value", "usual"].rows()
    ]
    if rows.height > EXAMPLES:
        shown.append("the rest are in outliers.csv")
    return "; ".join(shown)
