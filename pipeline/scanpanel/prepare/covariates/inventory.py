"""What follows from a household's past purchases: purchase gap, consumption rate and stock."""

import polars as pl

from scanpanel.config.prepare import Prepare

HOUSEHOLD = "shopper"


def with_history(occasions: pl.DataFrame, prepare: Prepare) -> pl.DataFrame:
    """Return the occasions with the covariates that follow from each household's earlier ones.

    `purchase_gap` is the weeks since the last purchase, and `initial_gap` its value just after the
    initial weeks. `bought_last` says whether the previous occasion was a purchase, and
    `elapsed_days` how long ago that occasion was. `_rates` and `_with_stock` define the others.
    """
    clock = pl.col("date" if prepare.period == "trip" else "week")
    day, bought = pl.col("day"), pl.col("choice").is_not_null()
    # The household is taken to have bought a week before its first occasion.
    last_purchase = pl.when(bought).then(day).forward_fill().shift().fill_null(day.first() - 7)
    gap = pl.col("purchase_gap")
    return (
        occasions.with_columns(day=clock.cast(pl.Int64))
        .with_columns(
            elapsed_days=day.diff().fill_null(0).over(HOUSEHOLD),
            purchase_gap=_before_the_trip((day - last_purchase) / 7),
            bought_last=_before_the_trip(bought.shift(fill_value=False)).cast(pl.Int8),
            **_rates(prepare),
        )
        .with_columns(initial_gap=gap.filter(~pl.col("initial")).first().over(HOUSEHOLD))
        .pipe(_with_stock, prepare)
    )


def _before_the_trip(value: pl.Expr) -> pl.Expr:
    """Return the value as it was on a trip's first occasion, for a trip that makes several."""
    return pl.when(~pl.col("continues")).then(value).forward_fill().over(HOUSEHOLD)


def _rates(prepare: Prepare) -> dict[str, pl.Expr]:
    """Return each household's `consumption_rate` (packs a day) and `mean_quantity` (per purchase).

    Both are taken over `inventory.window`, without any held-out weeks.
    """
    week, known = pl.col("week").cast(pl.Int64), ~pl.col("held_week")
    if prepare.inventory.window == "study":
        window, days = known, week.filter(known).max() - week.min() + 7
    else:
        window = known & pl.col("initial")
        until_holdout = pl.col("first_held_week") - week.min()
        days = pl.min_horizontal(until_holdout.first(), 7 * prepare.initial_weeks)
    total = pl.col("quantity").filter(window).sum()
    purchases = (window & pl.col("choice").is_not_null() & ~pl.col("continues")).sum()
    return {
        "consumption_rate": pl.when(total > 0).then(total / days).otherwise(0.0).over(HOUSEHOLD),
        "mean_quantity": (total / purchases.clip(lower_bound=1)).over(HOUSEHOLD),
    }


def _with_stock(occasions: pl.DataFrame, prepare: Prepare) -> pl.DataFrame:
    """Add `inventory`, the packs at home just before each occasion t (Chib et al.).

        I_1 = 7 r
        I_t = I_{t−1} + q_{t−1} − r d_t

    r is the consumption rate, q the quantity bought, and d_t the days since the previous occasion.
    `inventory.floor` raises each I_t to at least 0. `inventory.centre` subtracts the household's
    mean, which is kept as `inventory_mean`.
    """
    rate, stock = pl.col("consumption_rate"), pl.col("inventory")
    change = pl.col("quantity").shift().fill_null(7 * rate) - rate * pl.col("elapsed_days")
    level = change.cum_sum()
    if prepare.inventory.floor:
        # A floored running sum is the plain one less its lowest dip so far.
        level -= level.cum_min().clip(upper_bound=0)
    mean = stock.filter(~pl.col("held_week")).mean().over(HOUSEHOLD).fill_null(0.0)
    return (
        occasions.with_columns(inventory=_before_the_trip(level))
        .with_columns(inventory_mean=mean if prepare.inventory.centre else 0.0)
        .with_columns(inventory=(stock - pl.col("inventory_mean")).round(12))
    )
