"""Single wild prices and quantities, such as a slipped decimal or a barcode typed as units."""

from pathlib import Path
from typing import NamedTuple

import polars as pl

from scanpanel.ingest.tables import Tally
from scanpanel.prepare.lines import priced

# A price is wild this far beyond its item's quartiles, and units beyond their 95th percentile.
PRICE_FACTOR, UNITS_FACTOR = 3.0, 10.0
# An item with fewer values is held against its category, with twice the factor.
FEWEST_VALUES = 5
# The groups of an item's rows in which a far value may be the rule, as in a promotion.
CONFIRMING = (["product"], ["week"], ["chain", "week"], ["store", "week"])
EXAMPLES = 3
LISTED = {
    "file": pl.String,
    "row": pl.Int64,
    "product": pl.String,
    "column": pl.String,
    "value": pl.Float64,
    "usual": pl.Float64,
    "repaired": pl.Boolean,
}


class Screened(NamedTuple):
    lines: pl.DataFrame
    store_rows: pl.DataFrame | None
    outliers: pl.DataFrame
    """A row for each wild value, with the columns of `LISTED`."""


def screen_outliers(
    lines: pl.DataFrame, store_rows: pl.DataFrame | None, repair: bool, tally: Tally
) -> Screened:
    """Name the wild values of the purchase lines and the store files' rows, and `repair` them.

    A repaired price is unknown. Repaired units are as many as the line's spend would buy, but no
    more than the item's largest ordinary purchase.
    """
    has_prices = store_rows is not None and "price" in store_rows
    tables = [lines.with_columns(witness="household")]
    if store_rows is not None and has_prices:
        tables.append(store_rows.with_columns(witness="store " + pl.col("store")))
    columns = ["item", "product", "chain", "store", "week", "witness", "price"]
    prices = _judged_prices(pl.concat(table.select(columns) for table in tables))
    paid, stated = prices[: lines.height], prices[lines.height :]
    units = _judged_units(tables[0], paid)
    # Where the units are the fault, the price that they imply is not listed as another.
    listed = [_listed(lines, "price", paid.with_columns(pl.col("wild") & ~units["wild"]))]
    if store_rows is not None and has_prices:
        listed.append(_listed(store_rows, "price", stated))
    found = {"prices": pl.concat(listed), "quantities": _listed(lines, "units", units)}
    outcomes = {"prices": "count as unknown", "quantities": "are capped"}
    for kind, rows in found.items():
        outcome = f"They {outcomes[kind]}" if repair else "Correct them, or set `outliers: repair`"
        tally.note(
            f"wild_{kind}",
            rows.height,
            f"{kind} are wildly far from their item's usual: {_examples(rows)}. {outcome}.",
        )
        tally.note(f"wild_{kind}_repaired", rows.height * repair)
    if repair:
        lines = _repaired(lines, paid, units)
        if store_rows is not None and has_prices:
            store_rows = store_rows.with_columns(price=pl.when(~stated["wild"]).then("price"))
    return Screened(lines, store_rows, pl.concat(found.values()).with_columns(repaired=repair))


def _fence(column: str, quantile: float, factor: float) -> pl.Expr:
    """Return the item's quantile times the factor. One wild value among few is never a quantile."""
    value = pl.col(column)
    edge = value.quantile(quantile, "lower" if quantile > 0.5 else "higher")
    wider = 2.0 if factor > 1 else 0.5
    has_enough = value.count().over("item") >= FEWEST_VALUES
    return factor * pl.when(has_enough).then(edge.over("item")).otherwise(edge * wider)


def _usual(column: str) -> pl.Expr:
    value = pl.col(column)
    has_enough = value.count().over("item") >= FEWEST_VALUES
    return pl.when(has_enough).then(value.median().over("item")).otherwise(value.median())


def _unconfirmed(rows: pl.DataFrame, is_far: pl.Series, share: float, witnesses: int) -> pl.Series:
    """Return the far rows, but for groups in which that share is far, by that many witnesses."""
    if not is_far.any():
        return is_far
    far = pl.col("far")
    is_rule = (far.mean() >= share) & (pl.col("witness").filter(far).n_unique() >= witnesses)
    rows, wild = rows.with_columns(far=is_far).with_row_index("position"), is_far.clone()
    for group in CONFIRMING:
        keys = ["item", *group]
        near = rows.join(rows.filter(far).select(keys), on=keys, how="semi")
        groups = near.group_by(keys).agg(is_rule.alias("is_rule")).filter("is_rule")
        wild.scatter(near.join(groups, on=keys, how="semi")["position"], False)
    return wild


def _judged_prices(rows: pl.DataFrame) -> pl.DataFrame:
    """Return `wild`, `is_low` and `usual` for each row."""
    price = pl.col("price")
    sides = rows.select(
        low=(price < _fence("price", 0.25, 1 / PRICE_FACTOR)).fill_null(False),
        high=(price > _fence("price", 0.75, PRICE_FACTOR)).fill_null(False),
        usual=_usual("price"),
    )
    # No promotion raises a price, so a high one needs more to confirm it.
    low = _unconfirmed(rows, sides["low"], share=1 / 3, witnesses=2)
    high = _unconfirmed(rows, sides["high"], share=1 / 2, witnesses=3)
    return sides.select("usual", wild=low | high, is_low=low)


def _judged_units(lines: pl.DataFrame, prices: pl.DataFrame) -> pl.DataFrame:
    """Return `wild` and `usual` for each line. Less is wild if the spend doesn't bear it out."""
    units = pl.col("units")
    is_far = (units > _fence("units", 0.95, UNITS_FACTOR)) | (
        prices["is_low"] & (units > _fence("units", 0.95, PRICE_FACTOR))
    )
    wild = _unconfirmed(lines, lines.select(is_far).to_series(), share=1 / 2, witnesses=3)
    return lines.select(usual=_usual("units"), wild=wild)


def _repaired(lines: pl.DataFrame, prices: pl.DataFrame, units: pl.DataFrame) -> pl.DataFrame:
    if not (prices["wild"] | units["wild"]).any():
        return lines
    ordinary = lines.select("item", units=pl.when(~units["wild"]).then("units"))
    largest = (
        ordinary.select(pl.col("units").max().over("item")).to_series().fill_null(units["usual"])
    )
    affordable = (pl.col("spend") / pl.col("packs") / prices["usual"]).round().clip(lower_bound=1)
    cap = pl.min_horizontal(affordable.fill_null(units["usual"]), largest)
    return priced(
        lines.with_columns(
            units=pl.when(units["wild"]).then(cap).otherwise("units"),
            spend=pl.when(~prices["wild"] & ~units["wild"]).then("spend"),
        )
    )


def _listed(rows: pl.DataFrame, column: str, judged: pl.DataFrame) -> pl.DataFrame:
    """Return the wild rows. Prices are of one pack of the product, as in the user's file."""
    packs = pl.col("packs") if column == "price" else 1.0
    wild = rows.with_columns(usual=judged["usual"]).filter(judged["wild"])
    values = {"value": pl.col(column) * packs, "usual": pl.col("usual") * packs}
    listed = wild.with_columns(**values, column=pl.lit(column), repaired=False).select(*LISTED)
    return (
        listed.cast(pl.Schema(LISTED)).with_columns(pl.col(pl.Float64).round(6)).sort("file", "row")
    )


def _examples(rows: pl.DataFrame) -> str:
    shown = (
        f"{Path(file).name}, row {row} ({value:,.10g} against {usual:,.3g})"
        for file, row, value, usual in rows.head(EXAMPLES)["file", "row", "value", "usual"].rows()
    )
    return "; ".join(shown) + ("; the rest are in outliers.csv" if rows.height > EXAMPLES else "")
