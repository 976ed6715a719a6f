"""Filling an item's price or flag from purchase lines, level by level (Keane, 1997).

An item is filled only for the store-days that someone visited, one item at a time, so no grid
of stores, days and products is ever built.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.config.prepare import Level
from scanpanel.ingest.tables import RawTables
from scanpanel.prepare.market import Market

Ladder = tuple[Level, ...]
"""The levels to try, in order. A level groups lines into cells, such as a store's week."""

KEANE: Ladder = ("store_day", "store_week", "store")
CANDIDATES: tuple[Ladder, ...] = (
    KEANE,
    ("store_day", "store_week", "market_week", "store"),
    ("store_day", "store_week", "market_week", "market_month", "store"),
    ("store_day", "store_week", "market_week_offset", "market_month", "store"),
    ("store_day", "store_week", "market_day", "market_week", "market_month", "store"),
    ("store_day", "market_day", "store_week", "market_week", "market_month", "store"),
)
"""The ladders that `auto` chooses among. The earlier wins a tie."""

CHAIN_CANDIDATES: tuple[Ladder, ...] = (
    ("store_day", "store_week", "chain_week", "store", "chain"),
    ("store_day", "store_week", "chain_week", "market_week", "store", "chain"),
)
"""The further ladders that `auto` chooses among with `chain_levels`."""

WITHOUT_DAYS: dict[Level, Level] = {"store_day": "store_week", "market_day": "market_week"}
WITHOUT_CHAINS: dict[Level, Level] = {"chain_week": "market_week", "chain": "market"}
WITHOUT_STORES: dict[Level, Level] = {
    "store_day": "market_day",
    "store_week": "market_week",
    "market_week_offset": "market_week",
    "store": "market",
}

# A store's offset is shrunk as if it had this many more lines at the market's price.
OFFSET_PRIOR_LINES = 5


LevelLookup = Callable[[np.ndarray], np.ndarray]
"""A function from places to one level's value at each, which is NaN where its cell has no line."""


class KnownValues(NamedTuple):
    """The lines of one item that reveal a variable's value. Each array is [lines]."""

    place: np.ndarray
    shopper: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, lines: pl.DataFrame, column: str) -> "KnownValues":
        place, shopper, value = (lines[name].to_numpy() for name in ("place", "shopper", column))
        known = ~np.isnan(value)
        return cls(place[known], shopper[known], value[known])


class LadderLevels:
    """Knows the cell that each place falls in at each level, and takes means over those cells."""

    def __init__(self, market: Market, tables: RawTables) -> None:
        places, self.has_chains = market.places, market.has_chains
        lacks = {
            "days": (tables.has_days, WITHOUT_DAYS),
            "chains": (self.has_chains, WITHOUT_CHAINS),
            "stores": (tables.has_stores, WITHOUT_STORES),
        }
        self._coarser = {name: steps for name, (present, steps) in lacks.items() if not present}
        keys = {
            "store_day": pl.struct("store", "date"),
            "store_week": pl.struct("store", "week"),
            "market_day": pl.col("date"),
            "market_week": pl.col("week"),
            "market_month": pl.col("date").dt.month_start(),
            "store": pl.col("store"),
        }
        if self.has_chains:  # A store of no known chain is a chain of its own.
            chain = [pl.col("chain"), pl.when(pl.col("chain").is_null()).then("store")]
            keys |= {"chain_week": pl.struct(*chain, "week"), "chain": pl.struct(chain)}
        cells = places.select(**{level: key.rank("dense") - 1 for level, key in keys.items()})
        self.cells = {level: cells[level].to_numpy().astype(np.intp) for level in keys}
        self.cells["market"] = np.zeros(places.height, np.intp)
        self._blank = np.full(places.height, np.nan)

    def supported(self, ladder: Sequence[Level]) -> Ladder:
        """Return the ladder, ending in `market`.

        A level that needs days, chains or stores that the data lack gives way to a coarser one.
        """
        steps = list(ladder)
        for coarser in self._coarser.values():
            steps = [coarser.get(level, level) for level in steps]
        # The market's mean answers for every place, so no level may come after it.
        kept = [
            new for new, old in zip(steps, ladder, strict=True) if new != "market" or new == old
        ]
        return tuple(dict.fromkeys([*kept, "market"]))

    def lacking(self, levels: Sequence[Level]) -> list[str]:
        """Return which of days, chains and stores these levels need and the data lack."""
        return [name for name, coarser in self._coarser.items() if coarser.keys() & levels]

    def step(self, level: str, lines: KnownValues) -> LevelLookup:
        """Return the look-up of the mean of the lines in a place's cell at this level.

        `market_week_offset` adds the store's offset to the market's weekly mean:

            offset = Σ (value − other households' mean that week) / (n + OFFSET_PRIOR_LINES)

        where the sum is over the store's n lines that have such a mean.
        """
        if level == "market_week_offset":
            residuals = lines.value - self.from_others("market_week", lines)
            stores, weekly = self.cells["store"], self.step("market_week", lines)
            total, count = _sums(stores[lines.place], residuals, int(stores.max()) + 1)
            offsets = total / (count + OFFSET_PRIOR_LINES)

            def with_offset(places: np.ndarray) -> np.ndarray:
                market = weekly(places)
                return _positive(market + offsets[stores[places]], market)

            return with_offset
        cells = self.cells[level]
        known, groups = np.unique(cells[lines.place], return_inverse=True)
        means = _mean(*_sums(groups, lines.value))

        def look_up(places: np.ndarray) -> np.ndarray:
            # All items share one table of the cells, since one for each would be too large.
            self._blank[known] = means
            values = self._blank[cells[places]]
            self._blank[known] = np.nan
            return values

        return look_up

    def from_others(self, level: str, lines: KnownValues) -> np.ndarray:
        """Return the mean of the other households' lines in each line's cell, or NaN, [lines]."""
        if level == "market_week_offset":
            market = self.from_others("market_week", lines)
            total, count = self._others("store", lines, lines.value - market)
            return _positive(market + total / (count + OFFSET_PRIOR_LINES), market)
        return _mean(*self._others(level, lines, lines.value))

    def _others(self, level: str, lines: KnownValues, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the sum and count of the values in each line's cell, without its household's."""
        cell = self.cells[level][lines.place]
        keys = lines.shopper * len(self.cells[level]) + cell
        _, household_cell = np.unique(keys, return_inverse=True)
        total, count = _sums(cell, values)
        household_total, household_count = _sums(household_cell, values)
        return total[cell] - household_total[household_cell], count[cell] - household_count[
            household_cell
        ]


class LadderFill:
    """Fills each variable of each of the `items` from the ladder's first level that has a line."""

    def __init__(
        self,
        items: Sequence[pl.DataFrame],
        variables: list[str],
        levels: LadderLevels,
        ladder: Sequence[Level],
    ) -> None:
        self.columns, self.sources = variables, list(ladder)
        # A store's usual offset is a matter of prices.
        of_flags = ["market_week" if level == "market_week_offset" else level for level in ladder]

        def steps(item: pl.DataFrame, name: str) -> list[LevelLookup]:
            lines = KnownValues.of(item, name)
            return [
                levels.step(level, lines) for level in (ladder if name == "price" else of_flags)
            ]

        self._steps = [{name: steps(item, name) for name in variables} for item in items]

    def at(self, occasions: pl.DataFrame) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
        """Yield each item's `columns` on the occasions, and which of `sources` gave its prices."""
        places, place = np.unique(
            occasions["place"].to_numpy().astype(np.intp), return_inverse=True
        )
        for steps in self._steps:
            filled = {name: first_known(lookups, places) for name, lookups in steps.items()}
            _, price_sources = filled["price"]
            yield (
                {name: values[place] for name, (values, _) in filled.items()},
                price_sources[place],
            )


def first_known(steps: Sequence[LevelLookup], places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each place's value from the first step that has one, and that step's position."""
    values, sources = steps[0](places), np.zeros(len(places), np.int8)
    for position, step in enumerate(steps[1:], 1):
        if len(unfilled := np.flatnonzero(np.isnan(values))):
            values[unfilled], sources[unfilled] = step(places[unfilled]), position
    return values, sources


def _sums(groups: np.ndarray, values: np.ndarray, size: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum and the count of the known values in each group."""
    known = ~np.isnan(values)
    return np.bincount(groups, np.where(known, values, 0.0), size), np.bincount(groups, known, size)


def _mean(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.divide(total, count, out=np.full(len(total), np.nan), where=count > 0)


def _positive(adjusted: np.ndarray, market: np.ndarray) -> np.ndarray:
    """Return the adjusted price, but at least half the market's.

    A mistyped price can give a store an offset that would swallow the whole price.
    """
    return np.maximum(adjusted, market / 2)
