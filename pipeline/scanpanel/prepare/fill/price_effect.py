"""The price effect under each fill, which shows a bias that errors on paid prices can't."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from scanpanel.ingest.tables import Tally
from scanpanel.prepare.fill.pooled_logit import PooledLogit, pooled_logit
from scanpanel.prepare.market import Market
from scanpanel.seeds import generator

MOST_BRANDS = 6
# Sampling by outcome moves only a logit's intercepts.
MOST_PURCHASES, MOST_OTHER_TRIPS = 10_000, 20_000
# A ladder gets a warning if it moves the effect by this share, and by this many standard errors.
LARGEST_SHIFT, LARGEST_SHIFT_IN_ERRORS = 0.1, 2.0
PREDICTED = "predicted"
SCHEMA = {"fill": pl.String, "estimate": pl.Float64, "std_error": pl.Float64, "used": pl.Boolean}


@dataclass(frozen=True)
class TripSample:
    """Trips before any held-out weeks, on which the largest brands' main items are compared."""

    trips: pl.DataFrame
    """shopper and place, sorted by shopper."""

    items: list[int]
    available: np.ndarray
    """This and the outcomes are [items, trips]."""

    bought_item: np.ndarray
    bought_brand: np.ndarray

    @classmethod
    def of(
        cls,
        lines: pl.DataFrame,
        main_items: Mapping[str, int],
        market: Market,
        on_shelf: Mapping[str, np.ndarray],
        seed: int,
    ) -> Self:
        """`main_items` is by brand, the largest first, and `on_shelf` by brand and store-week."""
        brands, items = [*main_items][:MOST_BRANDS], [*main_items.values()][:MOST_BRANDS]
        is_bought = np.zeros(market.trips.height, bool)
        is_bought[lines.filter(pl.col("brand").is_in(brands))["order"]] = True
        is_known, rng = ~market.trips["held_week"].to_numpy(), generator(seed, "fill")
        drawn = []
        for is_kind, most in ((is_bought, MOST_PURCHASES), (~is_bought, MOST_OTHER_TRIPS)):
            orders = np.flatnonzero(is_kind & is_known)
            drawn.append(rng.choice(orders, most, replace=False) if len(orders) > most else orders)
        order = np.sort(np.concatenate(drawn))
        trips = market.trips.select("shopper", "place")[order]
        store_week = market.places["store_week"].gather(trips["place"]).to_numpy()

        def outcomes(column: str, values: Sequence[object]) -> np.ndarray:
            rows = [np.isin(order, lines["order"].filter(lines[column] == own)) for own in values]
            return np.array(rows, bool).reshape(len(values), len(order))

        available = np.array([on_shelf[brand][store_week] for brand in brands], bool)
        bought = outcomes("item", items), outcomes("brand", brands)
        return cls(trips, items, available.reshape(bought[0].shape), *bought)

    def logit(self, values: Sequence[np.ndarray], bought: np.ndarray) -> PooledLogit | None:
        """Fit the pooled logit to each item's values, [variables, trips], if there is a choice."""
        if not bought.any():
            return None
        stacked = np.nan_to_num(np.stack(values, axis=1))
        return pooled_logit(stacked, self.available, bought)


def price_effects(
    logits: Mapping[str, PooledLogit | None], used: str, tally: Tally
) -> pl.DataFrame:
    """Return the price coefficient under each fill, and warn if the `used` ladder biases it."""
    found = {}
    for fill, logit in logits.items():
        # The coefficient of a price that never varies is exactly 0.
        if logit is not None and logit.effects[0]:
            error = np.sqrt(np.linalg.inv(logit.precision)[0, 0])
            found[fill] = round(float(logit.effects[0]), 6), round(float(error), 6)
    tally.counts["price_effect_by_fill"] = {
        fill: {"estimate": estimate, "std_error": error}
        for fill, (estimate, error) in found.items()
    }
    if used in found and PREDICTED in found:
        (own, own_error), (predicted, error) = found[used], found[PREDICTED]
        allowed = max(
            LARGEST_SHIFT * abs(predicted), LARGEST_SHIFT_IN_ERRORS * max(error, own_error)
        )
        if abs(own - predicted) > allowed:
            tally.warnings.append(
                f"the price fill biases the price effect: a pooled logit gives {own:.3g} ± "
                f"{own_error:.2g} with this ladder, and {predicted:.3g} ± {error:.2g} with "
                "predicted prices. Set `impute: {method: predicted}`."
            )
    rows = [(fill, *own, fill == used) for fill, own in found.items()]
    return pl.DataFrame(rows, SCHEMA, orient="row")
