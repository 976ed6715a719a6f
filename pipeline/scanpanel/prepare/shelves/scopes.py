"""The market, its chains and its stores week by week, and unbroken runs of their weeks."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from scanpanel.prepare.market import Market


class Runs(NamedTuple):
    """The first and last row of each run, in a table sorted by unit (such as store) and week."""

    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, is_inside: np.ndarray, unit: np.ndarray) -> Self:
        """Return the unbroken runs of rows that are inside, none of which spans two units."""
        continues = is_inside[1:] & is_inside[:-1] & (unit[1:] == unit[:-1])
        first = is_inside & ~np.append(False, continues)
        last = is_inside & ~np.append(continues, False)
        return cls(np.flatnonzero(first), np.flatnonzero(last))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the sum over each run of `values`, which has one for each of the table's rows."""
        running = np.append(0, np.cumsum(values))
        return running[self.last + 1] - running[self.first]

    def only(self, is_kept: np.ndarray) -> Self:
        return type(self)(self.first[is_kept], self.last[is_kept])

    def mask(self, rows: int) -> np.ndarray:
        """Return whether each of the table's rows is in a run."""
        starts, ends = (
            np.bincount(edges, minlength=rows + 1) for edges in (self.first, self.last + 1)
        )
        return (starts - ends).cumsum()[:-1] > 0


class Scope:
    """The `market`, the `chain`s or the `store`s, as a table with a row for each unit's week."""

    def __init__(self, name: str, market: Market) -> None:
        self.name, self._market = name, market
        label = pl.lit(None, pl.String) if name == "market" else pl.col(name)
        cells = market.store_weeks.select("week", "trips", name=label)
        self.weeks = cells.group_by("name", "week").agg(pl.col("trips").sum()).sort("name", "week")
        numbered = self.weeks.with_row_index().drop("trips")
        rows = cells.join(
            numbered, ["name", "week"], "left", nulls_equal=True, maintain_order="left"
        )
        self.row = rows["index"].to_numpy()
        """The row of `weeks` that each of the market's store-weeks falls in."""

        self.unit = self.weeks["name"].rle_id().cast(pl.Int64).to_numpy()
        self.is_known = self.weeks["name"].is_not_null().to_numpy() | (name == "market")
        """Whether each row has a unit. Those of the stores of no known chain don't."""

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the sums of the store-weeks' values in each row."""
        return np.bincount(self.row, values, self.weeks.height)

    def unit_at(self, store_weeks: pl.Series | slice = slice(None)) -> np.ndarray:
        """Return the number of the unit that each of these store-weeks belongs to."""
        return self.unit[self.row[store_weeks]]

    @cached_property
    def shoppers(self) -> pl.DataFrame:
        """A row for each unit and shopper, with the shopper's `share` of the unit's trips."""
        trips, places = self._market.trips, self._market.places
        unit = pl.Series(self.unit_at(places["store_week"])).gather(trips["place"])
        counts = trips.select("shopper", unit=unit).group_by("unit", "shopper").len()
        share = pl.col("len") / pl.col("len").sum().over("unit")
        return counts.sort("unit", "shopper").with_columns(share=share)

    def spells(self, runs: Runs) -> pl.DataFrame:
        """Return each run's scope, name, first_week, last_week and trips."""
        return self.weeks[runs.first].select(
            scope=pl.lit(self.name),
            name="name",
            first_week="week",
            last_week=self.weeks["week"].gather(runs.last),
            trips=pl.Series(runs.sums(self.weeks["trips"].to_numpy()), dtype=pl.Int64),
        )
