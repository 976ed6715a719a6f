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

KEANE: Ladder = ("store_day", "store_week", "store")
CANDIDATES: tuple[Ladder, ...] = (
    KEANE,
    ("store_day", "store_week", "market_week", "store"),
    ("store_day", "store_week", "market_week", "market_month", "store"),
    ("store_day", "store_week", "market_week_offset", "market_month", "store"),
    ("store_day", "store_week", "market_day", "market_week", "market_month", "store"),
    ("store_day", "market_day", "store_week", "market_week", "market_month", "store"),
)
"""What `auto` chooses among. The earlier wins a tie."""

CHAIN_CANDIDATES: tuple[Ladder, ...] = (
    ("store_day", "store_week", "chain_week", "store", "chain"),
    ("store_day", "store_week", "chain_week", "market_week", "store", "chain"),
)
"""What it also chooses among, with `chain_levels`."""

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


Step = Callable[[np.ndarray], np.ndarray]
"""One level's value at each of some places, or NaN."""


class Evidence(NamedTuple):
    """The lines of one item that reveal a value."""

    place: np.ndarray
    shopper: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, lines: pl.DataFrame, column: str) -> "Evidence":
        place, shopper, value = (lines[name].to_numpy() for name in ("place", "shopper", column))
        known = ~np.isnan(value)
        return cls(place[known], shopper[known], value[known])


class Levels:
    """For each level, the cell that each place falls in."""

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

    def step(self, level: str, lines: Evidence) -> Step:
        if level == "market_week_offset":
            residuals = lines.value - self.from_others("market_week", lines)
            stores, weekly = self.cells["store"], self.step("market_week", lines)
            total, count = _sums(stores[lines.place], residuals, int(stores.max()) + 1)
            offsets = total / (count + OFFSET_PRIOR_LINES)
            return lambda at: _positive((market := weekly(at)) + offsets[stores[at]], market)
        cells = self.cells[level]
        known, groups = np.unique(cells[lines.place], return_inverse=True)
        means = _mean(*_sums(groups, lines.value))

        def look_up(places: np.ndarray) -> np.ndarray:
            """In a borrowed table of all the cells: one for each item would be too large."""
            self._blank[known] = means
            values = self._blank[cells[places]]
            self._blank[known] = np.nan
            return values

        return look_up

    def from_others(self, level: str, lines: Evidence) -> np.ndarray:
        """Each line's value as the other households' lines at this level predict it, or NaN."""
        if level == "market_week_offset":
            market = self.from_others("market_week", lines)
            total, count = self._others("store", lines, lines.value - market)
            return _positive(market + total / (count + OFFSET_PRIOR_LINES), market)
        return _mean(*self._others(level, lines, lines.value))

    def _others(self, level: str, lines: Evidence, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each line, the sum and count in its cell without its own household's."""
        cell = self.cells[level][lines.place]
        own = np.unique(lines.shopper * len(self.cells[level]) + cell, return_inverse=True)[1]
        everyone, household = _sums(cell, values), _sums(own, values)
        return tuple(all_[cell] - mine[own] for all_, mine in zip(everyone, household, strict=True))


class LadderFill:
    """Each of the `items`' variables, from the first level of the ladder that has a line."""

    def __init__(
        self,
        items: Sequence[pl.DataFrame],
        variables: list[str],
        levels: Levels,
        ladder: Sequence[Level],
    ) -> None:
        self.columns, self.sources = variables, list(ladder)
        # A store's usual offset is a matter of prices.
        of_flags = ["market_week" if level == "market_week_offset" else level for level in ladder]

        def steps(item: pl.DataFrame, name: str) -> list[Step]:
            lines = Evidence.of(item, name)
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
            climbed = {name: climb(own, places) for name, own in steps.items()}
            yield {name: own[0][place] for name, own in climbed.items()}, climbed["price"][1][place]


def climb(steps: Sequence[Step], places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each place's value (NaN if no line has one), and the position of the step it is from."""
    values, sources = steps[0](places), np.zeros(len(places), np.int8)
    for position, step in enumerate(steps[1:], 1):
        if len(unfilled := np.flatnonzero(np.isnan(values))):
            values[unfilled], sources[unfilled] = step(places[unfilled]), position
    return values, sources


def _sums(groups: np.ndarray, values: np.ndarray, size: int = 0) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(values)
    return np.bincount(groups, np.where(known, values, 0.0), size), np.bincount(groups, known, size)


def _mean(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.divide(total, count, out=np.full(len(total), np.nan), where=count > 0)


def _positive(adjusted: np.ndarray, market: np.ndarray) -> np.ndarray:
    """A mis-keyed price can give a store an offset that would swallow the whole price."""
    return np.maximum(adjusted, market / 2)
