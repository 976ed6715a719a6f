"""What follows from a household's past purchases: purchase gap, consumption rate and stock."""

from dataclasses import replace

import polars as pl

from scanpanel.config.prepare import Inventory, Prepare
from scanpanel.errors import ConfigError
from scanpanel.prepare.panel import Panel

HOUSEHOLD = "shopper"
RATE_DAYS = "consumption_days"
"""The column of the days over which a `past` consumption rate is taken, its prior's included."""

PRIOR_PURCHASES = 2
"""Under `window: past`, the other households count as much as this many of a household's own
purchases."""


def rate_priors(trips: pl.DataFrame, lines: pl.DataFrame, households: pl.Series) -> pl.DataFrame:
    """Return, for each of the `households`, the packs and days that its `past` rate starts from.

    They are `PRIOR_PURCHASES` times the other households' packs for each purchase, and their days
    for each purchase. Held-out weeks don't count.
    """
    is_known = pl.col("household").is_in(households.implode()) & ~pl.col("held_week")
    week = pl.col("week").cast(pl.Int64)
    spans = (
        trips.lazy().filter(is_known).group_by("household").agg(days=week.max() - week.min() + 7)
    )
    bought = (
        lines.lazy()
        .filter(is_known)
        .group_by("household")
        .agg(packs=pl.col("quantity").sum(), purchases=pl.col("visit").n_unique())
    )
    days, packs, purchases = (pl.col(n).sum() - pl.col(n) for n in ("days", "packs", "purchases"))
    share = pl.when(purchases > 0).then(PRIOR_PURCHASES / purchases)
    return (
        pl.LazyFrame({"household": households})
        .join(spans, on="household", how="left", maintain_order="left")
        .join(bought, on="household", how="left", maintain_order="left")
        .fill_null(0)
        .select(
            "household",
            prior_packs=(share * packs).fill_null(0.0).round(9),
            prior_days=(share * days).fill_null(7.0).round(9),
        )
        .collect()
    )


def with_history(
    occasions: pl.DataFrame, prepare: Prepare, priors: pl.DataFrame | None
) -> pl.DataFrame:
    """Return the occasions with the covariates that follow from each household's earlier ones.

    `purchase_gap` is the weeks since the last purchase, and `initial_gap` its value just after the
    initial weeks. `bought_last` says whether the previous occasion was a purchase, and
    `elapsed_days` how long ago that occasion was. The functions below define the rates and the
    stock. `priors` are the `rate_priors` under `window: past`, and otherwise None.
    """
    clock = pl.col("date" if prepare.period == "trip" else "week")
    day, bought = pl.col("day"), pl.col("choice").is_not_null()
    # The household is taken to have bought a week before its first occasion.
    last_purchase = pl.when(bought).then(day).forward_fill().shift().fill_null(day.first() - 7)
    gap = pl.col("purchase_gap")
    initial_gap = gap.filter(~pl.col("initial")).first().over(HOUSEHOLD)
    if priors is None:
        rates = _constant_rates(
            prepare.initial_weeks if prepare.inventory.window == "initial" else 0
        )
    else:
        occasions = occasions.join(priors, on="household", how="left", maintain_order="left")
        rates, initial_gap = _past_rates(), pl.when("initial").then(gap).otherwise(initial_gap)
    return (
        occasions.with_columns(day=clock.cast(pl.Int64))
        .with_columns(
            elapsed_days=day.diff().fill_null(0).over(HOUSEHOLD),
            purchase_gap=_before_the_trip((day - last_purchase) / 7),
            bought_last=_before_the_trip(bought.shift(fill_value=False)).cast(pl.Int8),
            **rates,
        )
        .with_columns(initial_gap=initial_gap)
        .pipe(_with_stock, prepare.inventory)
    )


def with_constant_rate(panel: Panel) -> Panel:
    """Return the panel with any `past` rates replaced by those of the initial weeks."""
    rules = panel.rules
    if rules.inventory.window != "past":
        return panel
    if not (initial_weeks := int(rules.settings["initial_weeks"])):
        raise ConfigError(
            "the model needs a constant consumption rate, which it takes from the initial weeks, "
            "and there are none. Set `prepare.initial_weeks`, to about a third of the panel."
        )
    occasions = (
        panel.occasions.select(
            *("week", "choice", "quantity", "continues", "elapsed_days"),
            pl.col("household").alias(HOUSEHOLD),
            initial=pl.col("sample") == "initial",
            held_week=False,
            first_held_week=pl.lit(None, pl.Int64),
        )
        .with_columns(**_constant_rates(initial_weeks))
        .pipe(_with_stock, rules.inventory)
    )
    constant = occasions["consumption_rate", "mean_quantity", "inventory", "inventory_mean"]
    occasions = panel.occasions.drop(RATE_DAYS).with_columns(constant)
    return replace(panel, occasions=occasions, brands=panel.scan("brands"))


def _before_the_trip(value: pl.Expr) -> pl.Expr:
    """Return the value as it was on a trip's first occasion, for a trip that makes several."""
    return pl.when(~pl.col("continues")).then(value).forward_fill().over(HOUSEHOLD)


def _constant_rates(initial_weeks: int) -> dict[str, pl.Expr]:
    """Return each household's `consumption_rate` (packs a day) and `mean_quantity` (per purchase).

    Both are taken over its `initial_weeks` or, with 0, over the study. Held-out weeks don't count.
    """
    week, known = pl.col("week").cast(pl.Int64), ~pl.col("held_week")
    if initial_weeks:
        window = known & pl.col("initial")
        until_holdout = pl.col("first_held_week") - week.min()
        days = pl.min_horizontal(until_holdout.first(), 7 * initial_weeks)
    else:
        window, days = known, week.filter(known).max() - week.min() + 7
    total = pl.col("quantity").filter(window).sum()
    purchases = (window & pl.col("choice").is_not_null() & ~pl.col("continues")).sum()
    return {
        "consumption_rate": pl.when(total > 0).then(total / days).otherwise(0.0).over(HOUSEHOLD),
        "mean_quantity": (total / purchases.clip(lower_bound=1)).over(HOUSEHOLD),
    }


def _past_rates() -> dict[str, pl.Expr]:
    """Return each occasion's rates, from the Q packs of the household's n earlier purchases.

        consumption_rate = (prior packs + Q) / (prior days + the days since its first occasion)
        mean_quantity    = (prior packs + Q) / (PRIOR_PURCHASES + n)

    The first is the posterior mean of a Poisson rate that has a gamma prior.
    """
    is_purchase = pl.col("choice").is_not_null() & ~pl.col("continues")
    earlier_packs, earlier_purchases = (
        _before_the_trip(value.cum_sum().shift(fill_value=0))
        for value in (pl.col("quantity"), is_purchase)
    )
    packs = pl.col("prior_packs") + earlier_packs
    purchases = PRIOR_PURCHASES * (pl.col("prior_packs") > 0) + earlier_purchases
    days = pl.col("prior_days") + pl.col("day") - pl.col("day").first().over(HOUSEHOLD)
    return {
        "consumption_rate": packs / days,
        "mean_quantity": packs / purchases.clip(lower_bound=1),
        RATE_DAYS: days,
    }


def _with_stock(occasions: pl.DataFrame, settings: Inventory) -> pl.DataFrame:
    """Add `inventory`, the packs at home just before each occasion t (Chib et al.).

        I_1 = 7 r_1
        I_t = I_{t−1} + q_{t−1} − r_t d_t

    r is the consumption rate, q the quantity bought, and d_t the days since the previous occasion.
    `floor` raises each I_t to at least 0. `centre` subtracts the household's mean, which is kept as
    `inventory_mean`; under `window: past` it is the mean so far.
    """
    rate, stock, is_trip = pl.col("consumption_rate"), pl.col("inventory"), ~pl.col("continues")
    change = pl.col("quantity").shift().fill_null(7 * rate) - rate * pl.col("elapsed_days")
    level = change.cum_sum()
    if settings.floor:
        # A floored running sum is the plain one less its lowest dip so far.
        level -= level.cum_min().clip(upper_bound=0)
    if settings.window == "past":
        mean = ((stock * is_trip).cum_sum() / is_trip.cum_sum()).over(HOUSEHOLD)
    else:
        mean = stock.filter(~pl.col("held_week")).mean().over(HOUSEHOLD).fill_null(0.0)
    return (
        occasions.with_columns(inventory=_before_the_trip(level))
        .with_columns(inventory_mean=mean if settings.centre else 0.0)
        .with_columns(inventory=(stock - pl.col("inventory_mean")).round(12))
    )
