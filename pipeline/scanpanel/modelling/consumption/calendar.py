"""Households' purchases laid out by day, for the daily recursion of their stock."""

from typing import NamedTuple, Self

import numpy as np
import polars as pl

from scanpanel.modelling.data.observations import Observations, trip_starts


def days_between(data: Observations, category: str) -> np.ndarray:
    """The days of consumption before each row: 1 on a household's first, 0 within a day."""
    continues = data.columns[category]["continues"]
    dates = data.keys["date"].cast(pl.Int32).to_numpy()[trip_starts(continues)]
    days = np.diff(dates, prepend=0)
    days[data.offsets[:-1]] = 1
    return days


class Calendar(NamedTuple):
    """Each household's days count from 0, which is the day of its first occasion."""

    day: np.ndarray
    """The day of each row, [rows]."""

    arrivals: np.ndarray
    """The packs bought on the day before, [days, households]. Day 0 has the starting stock."""

    @classmethod
    def of(cls, data: Observations, category: str) -> Self:
        columns, household = data.columns[category], data.household_of_row
        clock = np.cumsum(days_between(data, category))
        day = clock - clock[data.offsets[household]]
        shape = (day.max() + 2, len(data.households))
        cells = np.ravel_multi_index((day + 1, household), shape)
        arrivals = np.bincount(cells, columns["quantity"], np.prod(shape)).reshape(shape)
        arrivals[0] = columns["mean_quantity"][data.offsets[:-1]]
        return cls(day, arrivals)

    def next_rows(self, data: Observations) -> np.ndarray:
        """Each household's first row on or after each day, else its last: [days, households]."""
        rows = np.tile(data.offsets[1:] - 1, (len(self.arrivals), 1))
        np.minimum.at(rows, (self.day, data.household_of_row), np.arange(len(data)))
        return np.minimum.accumulate(rows[::-1])[::-1]

    def table(self, data: Observations, stock: np.ndarray, left: np.ndarray) -> pl.DataFrame:
        """A row for each day from a household's first occasion to its last.

        `stock` and `left` are the stock before and after each day's consumption, and have the
        shape of `arrivals`.
        """
        last_day = self.day[data.offsets[1:] - 1]
        household, day = np.nonzero(np.arange(len(stock)) <= last_day[:, None])
        return data.keys[data.offsets[:-1]][household].select(
            "household",
            date=(pl.col("date").cast(pl.Int32) + day).cast(pl.Date),
            stock=stock[day, household],
            consumption=(stock - left)[day, household],
            purchased=self.arrivals[day + 1, household],
        )
