"""When and where households shop. Neither depends on what the shelves hold."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks.truth.shelves import Stores

WEEKDAY_SHARES = np.array([0.12, 0.11, 0.12, 0.13, 0.16, 0.2, 0.16])
MEDIAN_SPEND, LOG_SPEND_SD = 25.0, 0.9


@dataclass(frozen=True)
class Trips:
    """Each trip's household, day, store and size, all [trips]. Day 0 is a Monday.

    `size` is a standard normal, which says how much the trip spends outside the categories.
    """

    household: NDArray
    day: NDArray
    store: NDArray
    size: NDArray

    @property
    def other_spend(self) -> NDArray:
        """What each trip spends outside the categories, [trips]."""
        return MEDIAN_SPEND * np.exp(LOG_SPEND_SD * self.size)

    @property
    def week(self) -> NDArray:
        """The week of each trip, [trips]."""
        return self.day // 7

    @property
    def households(self) -> int:
        """The number of households, up to the last that has a trip."""
        return int(self.household.max()) + 1


def draw_trips(rng: Generator, stores: Stores, households: int, weeks: int) -> Trips:
    """Draw about one trip a week for each household, in order of household and day.

    A household has two stores, drawn by their size whatever their chain, and makes 60% to 90% of
    its trips to the main one.
    """
    trips_per_week = rng.gamma(12, 1 / 12, (households, 1))
    daily_chance = trips_per_week * np.tile(WEEKDAY_SHARES, weeks)
    household, day = np.nonzero(rng.random(daily_chance.shape) < daily_chance)
    # Ranking log shares plus Gumbel noise samples the stores without replacement.
    rank = np.log(stores.share) + rng.gumbel(size=(households, len(stores.share)))
    two_stores = np.argsort(-rank, axis=1)[:, :2]
    main_share = rng.uniform(0.6, 0.9, households)
    to_main = rng.random(len(day)) < main_share[household]
    store = np.where(to_main, two_stores[household, 0], two_stores[household, -1])
    return Trips(household, day, store, size=rng.normal(size=len(day)))
