"""The weeks over which prices hold, which in many chains begin on another day than Monday."""

import numpy as np
import polars as pl

from scanpanel.prepare.fill.predicted.neighbours import NOBODY, UNVISITED, Visits
from scanpanel.prepare.market import Market

# The standard errors by which another weekday must do better before it is taken.
LEAST_EVIDENCE = 3.0
# A change in the log price counts as at most this, so that no single one decides.
LARGEST_CHANGE = 0.5
# Far enough below the first week that no window reaches a negative one.
WEEK_ZERO = -1_000


class PriceWeeks:
    """Numbers the stores, the chains and each chain's weeks, among the market's `places`."""

    def __init__(self, market: Market, lines: pl.DataFrame) -> None:
        """The weekday on which prices change is taken from the purchase `lines`."""
        places, self.has_chains = market.places, market.has_chains
        stores = places.select("store", "chain").unique().sort("store")
        self._stores, self._chains = stores["store"], stores["chain"].drop_nulls().unique().sort()
        self._first_day = int(places["week"].cast(pl.Int64).min()) + 7 * WEEK_ZERO  # type: ignore[arg-type]
        self._shifts = np.zeros(len(self._chains) + len(self._stores), int)
        priced = lines.select("item", "price", "place").filter(pl.col("price") > 0)
        self._shifts += self._weekdays(priced, places[priced["place"]])

    def visits(self, table: pl.DataFrame) -> Visits:
        """Return the rows of a table with store, chain and date as the visits of `NOBODY`."""
        store, chain, day = self._numbers(table)
        week = (day - self._shifts[chain]) // 7
        return Visits(*np.array([np.full(len(day), NOBODY), store, chain, week], np.int32))

    def _numbers(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the number of each row's store, chain and day.

        A store of no known chain is a chain of its own, unless there are no chains at all.
        """
        store, chain = (
            table[labels.name].cast(pl.Enum(labels), strict=False).to_physical().cast(pl.Int64)
            for labels in (self._stores, self._chains)
        )
        chain = chain.fill_null(store + len(self._chains) if self.has_chains else 0)
        day = table["date"].cast(pl.Int64) - self._first_day
        return store.fill_null(UNVISITED).to_numpy(), chain.to_numpy(), day.to_numpy()

    def _weekdays(self, lines: pl.DataFrame, places: pl.DataFrame) -> np.ndarray:
        """Return the days from the start of the data's week to that of each chain's price week.

        Two successive prices of an item differ more often if a price week ends between them. The
        weekday is sought within stores, then within chains, and then for each chain by itself.
        """
        store, chain, day = self._numbers(places)
        prices = lines.select("item", "price").with_columns(store=store, chain=chain, day=day)
        in_stores, in_chains = (_price_changes(prices, unit) for unit in ("store", "chain"))
        common = 0
        for pairs in (in_stores, in_chains):
            [common] = _best_shifts(pairs.with_columns(unit=0), 1, common)
        return _best_shifts(in_chains, len(self._shifts), common)


def _price_changes(prices: pl.DataFrame, unit: str) -> pl.DataFrame:
    """Return the pairs of an item's successive days in a unit, with the `change` in its price."""
    daily = prices.group_by("item", pl.col(unit).alias("unit"), "day").agg(pl.col("price").median())
    is_same = (pl.col("item").diff() == 0) & (pl.col("unit").diff() == 0)
    change = pl.col("price").log().diff().abs().clip(upper_bound=LARGEST_CHANGE)
    return (
        daily.sort("item", "unit", "day")
        .with_columns(before=pl.col("day").shift(), change=change)
        .filter(is_same, pl.col("day") - pl.col("before") < 7)
    )


def _best_shifts(pairs: pl.DataFrame, units: int, default: int) -> np.ndarray:
    """Return the shift of the week, 0 to 6 days, that best explains each unit's price changes.

    A shift gains where the pairs of days that cross one of its weeks' ends, and not one of the
    `default`'s, change by more than the unit's mean. The default stands unless a shift's total gain
    is over `LEAST_EVIDENCE` standard errors.
    """
    unit, before, day, change = (pairs[n].to_numpy() for n in ("unit", "before", "day", "change"))
    shifts = np.arange(7)[:, None]
    crosses = 1.0 * ((before - shifts) // 7 != (day - shifts) // 7)
    mean = np.bincount(unit, change, units) / np.bincount(unit, minlength=units).clip(min=1)
    gains = (crosses - crosses[default]) * (change - mean[unit])
    total, squares = (
        np.stack([np.bincount(unit, row, units) for row in terms]) for terms in (gains, gains**2)
    )
    is_clear = total > LEAST_EVIDENCE * np.sqrt(squares) + 1e-9
    return np.where(is_clear.any(axis=0), np.where(is_clear, total, 0.0).argmax(axis=0), default)
