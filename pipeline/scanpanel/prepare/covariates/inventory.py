"""What follows from a household's own history: purchase gap, consumption rate and stock."""

import polars as pl

from scanpanel.config.prepare import Prepare

HOUSEHOLD = "shopper"


def with_history(occasions: pl.DataFrame, prepare: Prepare) -> pl.DataFrame:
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
    """The further rows of a trip see what its first row saw."""
    return pl.when(~pl.col("continues")).then(value).forward_fill().over(HOUSEHOLD)


def _rates(prepare: Prepare) -> dict[str, pl.Expr]:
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
