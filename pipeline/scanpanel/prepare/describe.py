"""The papers' descriptive tables, over the occasions after the initial weeks."""

import itertools
from collections.abc import Mapping

import polars as pl

from scanpanel.prepare.panel import Panel

KEY = ["household", "occasion"]
_LATER = pl.col("sample") != "initial"


def brand_shares(occasions: pl.DataFrame, brands: tuple[str, ...]) -> pl.DataFrame:
    later = occasions.filter(_LATER)
    counts = later.group_by(brand="choice").agg(
        purchases=pl.len(), quantity=pl.col("quantity").sum()
    )
    purchases = pl.col("purchases")
    return (
        pl.DataFrame({"brand": brands})
        .join(counts, on="brand", how="left", maintain_order="left")
        .fill_null(0)
        .with_columns(
            share_of_occasions=(purchases / later.height).fill_nan(None),
            share_of_purchases=(purchases / purchases.sum()).fill_nan(None),
        )
    )


def brand_means(occasions: pl.DataFrame, brands: pl.DataFrame, names: int) -> pl.DataFrame:
    """Each brand's mean covariates on all occasions, on purchases, and on the others."""
    each = pl.int_range(brands.height, eager=True) // names
    facts = occasions.select(later=_LATER, bought=pl.col("choice").is_not_null())[each]
    rows = brands.drop(KEY).select("brand", "available", pl.col(pl.Float64)).hstack(facts)
    rows = rows.filter("later", "available")
    groups = {"all": pl.lit(True), "purchase": pl.col("bought"), "no purchase": ~pl.col("bought")}
    return pl.concat(
        rows.filter(test)
        .group_by("brand")
        .agg(pl.lit(name).alias("occasions"), pl.col(pl.Float64).mean().round(10))
        for name, test in groups.items()
    ).sort("brand", maintain_order=True)


def joint_purchases(panels: Mapping[str, Panel]) -> pl.DataFrame:
    """For each pair of categories, the shared occasions with both, one or neither bought."""
    bought = {
        name: panel.occasions.filter(_LATER, ~pl.col("continues")).select(
            "household", "visit", bought=pl.col("choice").is_not_null()
        )
        for name, panel in panels.items()
    }
    first, second = pl.col("bought"), pl.col("bought_right")
    return pl.concat(
        bought[a]
        .join(bought[b], on=["household", "visit"])
        .select(
            first=pl.lit(a),
            second=pl.lit(b),
            both=(first & second).sum(),
            first_only=(first & ~second).sum(),
            second_only=(~first & second).sum(),
            neither=(~first & ~second).sum(),
        )
        for a, b in itertools.combinations(bought, 2)
    )
