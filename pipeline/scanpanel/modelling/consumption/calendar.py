"""Households' purchases laid out by day, for the daily recursion of their stock."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from scanpanel.modelling.data.observations import Observations, trip_starts


def days_between(data: Observations, continues: np.ndarray) -> np.ndarray:
    """The days of consumption before each row: 1 on a household's first, 0 within a trip."""
    dates = data.keys["date"].cast(pl.Int32).to_numpy()[trip_starts(continues)]
    days = np.diff(dates, prepend=0)
    days[data.offsets[:-1]] = 1
    return days


class Calendar(NamedTuple):
    """Days count from each household's first occasion."""

    arrivals: Any
    """[days, households]: the day before's purchases; on the first day, the starting stock."""

    rates: Any
    day: Any
    household: Any
    earlier: Any
    """For each row asked for: its place in `arrivals`, and what that day's earlier trips bought."""

    @classmethod
    def of_shards(cls, data: Observations, category: str, rows: Sequence[np.ndarray]) -> list[Self]:
        """A calendar for each set of rows, all of one shape."""
        columns, owner = data.columns[category], data.household_of_row
        quantity, clock = columns["quantity"], np.cumsum(columns["days"])
        day = clock - clock[data.offsets[owner]]
        before = np.cumsum(quantity) - quantity
        earlier = before[trip_starts(columns["continues"])]
        earlier = earlier - before[trip_starts(columns["days"] == 0)]
        members = [np.unique(owner[own]) for own in rows]
        shape = (day.max() + 2, max(map(len, members)))
        calendars = []
        for own, households in zip(rows, members, strict=True):
            place = np.full(len(data.households), -1)
            place[households] = np.arange(len(households))
            bought = np.flatnonzero((place[owner] >= 0) & (quantity > 0))
            cells = (day[bought] + 1) * shape[1] + place[owner[bought]]
            arrivals = np.bincount(cells, quantity[bought], np.prod(shape)).reshape(shape)
            arrivals[0, : len(households)] = columns["mean_quantity"][data.offsets[households]]
            rates = np.resize(columns["planned_rate"][data.offsets[households]], shape[1])
            calendars.append(cls(arrivals, rates, day[own], place[owner[own]], earlier[own]))
        return calendars

    def seen(self, daily: Any) -> Any:
        """The stock on each row, from the stock after each day's consumption."""
        return daily[self.day, self.household] + self.earlier

    def table(self, data: Observations, left: np.ndarray) -> pl.DataFrame:
        """Every day from a household's first occasion to its last, for a calendar of all rows."""
        household, day = np.nonzero(np.arange(len(left)) <= self.day[data.offsets[1:] - 1, None])
        stock = np.vstack([np.zeros_like(left[:1]), left[:-1]]) + self.arrivals
        first = data.keys[data.offsets[:-1]][household]
        return first.select(
            "household",
            date=(pl.col("date").cast(pl.Int32) + day).cast(pl.Date),
            stock=stock[day, household],
            consumption=(stock - left)[day, household],
            purchased=self.arrivals[day + 1, household],
        )
