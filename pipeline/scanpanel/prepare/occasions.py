"""Occasions: each trip or shopping week, with the brand and quantity bought."""

import polars as pl

from scanpanel.config.prepare import Prepare
from scanpanel.errors import DataError
from scanpanel.ingest.tables import Tally
from scanpanel.limits import MAX_UNITS

VISIT = ["household", "visit"]
MOST_SHARE_MERGED = 0.05


def build_occasions(
    trips: pl.DataFrame, lines: pl.DataFrame, prepare: Prepare, tally: Tally
) -> pl.DataFrame:
    """Return a row for each occasion of these trips, in each household's time order.

    It has the trip's columns, `occasion` (from 1), `choice` (null without a purchase), `quantity`,
    and the bought brand's values as `bought_price_paid` and so on. `counted` says whether it enters
    the likelihood, and `continues` whether it is a further occasion of the previous one's trip.
    """
    bought = _purchases(lines, prepare, tally)
    # With no purchase, a week is represented by its largest basket.
    main_trips = (
        trips.sort("trip_spend", "order", descending=[True, False], nulls_last=True)
        .unique(VISIT, keep="first")
        .select(*VISIT, "order")
    )
    rows = pl.concat([bought, main_trips.join(bought, on=VISIT, how="anti")], how="diagonal")
    starts = trips.group_by(VISIT).agg(start=pl.col("order").min())
    return (
        rows.join(starts, on=VISIT)
        .join(trips.drop(VISIT), on="order")
        .sort("start", "turn")
        .with_columns(
            occasion=pl.int_range(1, pl.len() + 1).over("household"),
            quantity=pl.col("quantity").fill_null(0.0),
            counted=pl.col("counted").fill_null(True),
            continues=~pl.col("start").is_first_distinct(),
        )
    )


def merges_purchases(lines: pl.DataFrame, households: pl.Series) -> bool:
    """Return whether many of the households' trips with a purchase share their occasion."""
    trips = lines.filter(pl.col("household").is_in(households.implode())).unique("order")
    return trips.n_unique(VISIT) < (1 - MOST_SHARE_MERGED) * trips.height


def refuse_countless_units(name: str, lines: pl.DataFrame, households: pl.Series) -> None:
    """Refuse a line with more units than `each_unit` can make occasions of, such as a barcode."""
    rows = lines.filter(
        pl.col("units") > MAX_UNITS, pl.col("household").is_in(households.implode())
    )
    if rows.height:
        file, row, units = rows["file", "row", "units"].sort("file", "row").row(0)
        raise DataError(
            f"{file}, row {row}: `each_unit` would make {units:,.0f} purchases of {name} of this "
            f"line, above the limit of {MAX_UNITS:,}. Correct its units, or set `outliers: repair`."
        )


def _purchases(lines: pl.DataFrame, prepare: Prepare, tally: Tally) -> pl.DataFrame:
    """Return a row for each purchase occasion, under the rules `several_brands` and `each_unit`."""
    quantity = pl.col("quantity")
    leaked = () if prepare.bought_values == "none" else ("price", "feature", "display")
    bought_means = [
        ((pl.col(name) * quantity).sum() / quantity.filter(pl.col(name).is_not_null()).sum())
        .fill_nan(None)
        .alias(f"bought_{name}")
        for name in ("price_paid", *leaked)
        if name in lines.columns
    ]
    purchases = (
        lines.group_by(*VISIT, "brand")
        .agg(pl.col("quantity", "spend", "units").sum(), pl.col("order").min(), *bought_means)
        .with_columns(pl.col(pl.Float64).round(12), several=pl.len().over(VISIT) > 1)
        .sort(*VISIT, "quantity", "spend", "brand", descending=[False, False, True, True, False])
    )
    first = pl.struct(VISIT).is_first_distinct()
    tally.note("occasions_with_several_brands", purchases.filter(first)["several"].sum())
    tally.counts["several_brands"] = prepare.several_brands
    if prepare.several_brands != "split":
        totals = pl.col("quantity", "units").sum().over(VISIT).round(12)
        purchases = purchases.with_columns(totals).filter(first)
    if prepare.each_unit:
        copies = pl.col("units").round().clip(lower_bound=1).cast(pl.Int64)
        purchases = purchases.with_columns(quantity / copies, copy=pl.int_ranges(copies))
        purchases = purchases.explode("copy").drop("copy")
    counted = ~pl.col("several") if prepare.several_brands == "drop" else pl.lit(True)
    return (
        purchases.with_columns(counted=counted)
        .with_row_index("turn")
        .rename({"brand": "choice"})
        .drop("spend", "units", "several")
    )
