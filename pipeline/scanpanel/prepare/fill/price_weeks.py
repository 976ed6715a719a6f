"""The weeks over which prices hold, which in many chains begin on another day than Monday."""

import numpy as np
import polars as pl

from scanpanel.prepare.fill.neighbours import NOBODY, UNVISITED, Visits

# The standard errors by which another weekday must do better before it is taken.
LEAST_EVIDENCE = 3.0
# Far enough below the first week that no window reaches a negative one.
WEEK_ZERO = -1_000


class PriceWeeks:
    """Numbers the stores, the chains and each chain's weeks, among the market's `places`."""

    def __init__(self, places: pl.DataFrame, lines: pl.DataFrame | None) -> None:
        """Take the weekday on which prices change from `lines`, or else keep the data's weeks."""
        stores = places.select("store", "chain").unique().sort("store")
        self.has_chains = stores["chain"].count() > 0
        self._stores, self._chains = stores["store"], stores["chain"].drop_nulls().unique().sort()
        self._first_day = int(places["week"].cast(pl.Int64).min()) + 7 * WEEK_ZERO  # type: ignore[arg-type]
        self._shifts = np.zeros(len(self._chains) + len(self._stores), int)
        if lines is not None:
            priced = lines.select("item", "price", "place").drop_nulls()
            self._shifts += self._weekdays(priced, places[priced["place"]])

    def visits(self, table: pl.DataFrame) -> Visits:
        """Return the rows of a table with store, chain and date as the visits of `NOBODY`."""
        store, chain, day = self._numbers(table)
        week = (day - self._shifts[chain]) // 7
        return Visits(*np.array([np.full(len(day), NOBODY), store, chain, week], np.int32))

    def _numbers(self, table: pl.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A store of no known chain is a chain of its own, unless there are no chains at all."""
        store, chain = (
            table[own.name].cast(pl.Enum(own), strict=False).to_physical().cast(pl.Int64)
            for own in (self._stores, self._chains)
        )
        chain = chain.fill_null(store + len(self._chains) if self.has_chains else 0)
        day = table["date"].cast(pl.Int64) - self._first_day
        return store.fill_null(UNVISITED).to_numpy(), chain.to_numpy(), day.to_numpy()

    def _weekdays(self, lines: pl.DataFrame, places: pl.DataFrame) -> np.ndarray:
        """Return the days from the start of the data's week to that of each chain's price week.

        Two successive lines of an item in a chain differ more often if prices changed between them.
        """
        _, chain, day = self._numbers(places)
        item, price = lines["item"].to_numpy(), lines["price"].to_numpy()
        order = np.lexsort((price, day, chain, item))
        item, chain, day, price = item[order], chain[order], day[order], price[order]
        # Each day stands by its median line, so that the order of a day's lines can't matter.
        is_new = np.diff(np.stack([item, chain, day]), prepend=-1).any(axis=0)
        starts = np.flatnonzero(is_new)
        middle = (starts + np.append(starts[1:], len(day)) - 1) // 2
        item, chain, day, price = item[middle], chain[middle], day[middle], price[middle]
        pairs = np.flatnonzero((np.diff(item) == 0) & (np.diff(chain) == 0) & (np.diff(day) < 7))
        change = np.abs(np.log(price[pairs + 1] / price[pairs])).clip(max=0.5)
        shifts = np.arange(7)[:, None]
        crosses = (day[pairs] - shifts) // 7 != (day[pairs + 1] - shifts) // 7
        [common] = _best_shifts(np.zeros(len(pairs), int), 1, crosses, change, 0)
        return _best_shifts(chain[pairs], len(self._shifts), crosses, change, common)


def _best_shifts(
    chain: np.ndarray, chains: int, crosses: np.ndarray, change: np.ndarray, default: int
) -> np.ndarray:
    """Return each chain's shift whose weeks' ends best explain the changes, or else the default.

    `crosses` is [shifts, pairs]: whether a pair of lines lies on both sides of a week's end.
    """
    counts = np.maximum(np.bincount(chain, minlength=chains), 1)
    surprise = change - (np.bincount(chain, change, chains) / counts)[chain]
    gains = (crosses.astype(float) - crosses[default]) * surprise
    total, squares = (
        np.stack([np.bincount(chain, g, chains) for g in own]) for own in (gains, gains**2)
    )
    is_clear = total > LEAST_EVIDENCE * np.sqrt(squares) + 1e-9
    return np.where(is_clear.any(axis=0), np.where(is_clear, total, 0.0).argmax(axis=0), default)
