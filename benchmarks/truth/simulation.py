"""One seeded realisation of a market."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from benchmarks.truth.markets import Market
from benchmarks.truth.shelves import Shelves, Stores, draw_shelves, draw_stores
from benchmarks.truth.shoppers import Baskets
from benchmarks.truth.trips import Trips, draw_trips


@dataclass(frozen=True)
class Simulation:
    """All that happened in a market, of which the files show a part.

    `shelves` and `baskets` have an entry for each category. `truth` has every parameter of the
    fitted model. `covered` says which store-weeks the market's store file has, [stores, weeks], and
    `spend_factor` is what each purchase line's recorded spend is multiplied by, [lines].
    """

    market: Market
    stores: Stores
    shelves: list[Shelves]
    trips: Trips
    baskets: list[Baskets]
    truth: dict[str, float]
    covered: NDArray
    spend_factor: NDArray


def simulate(market: Market, seed: int, trips_seed: int | None = None) -> Simulation:
    """Simulate a market.

    Each step has its own random numbers, so markets that differ only in their shoppers have the
    same shelves and trips. Those with the same `trips_seed` shop on the same days.
    """
    for_shelves, for_trips, for_choices, for_records = np.random.default_rng(seed).spawn(4)
    if trips_seed is not None:
        for_trips = np.random.default_rng(trips_seed)
    stores = draw_stores(for_shelves, market.stores, market.chains or market.stores)
    shelves = [
        draw_shelves(for_shelves, c, stores, market.weeks, market.peak_cut)
        for c in market.categories
    ]
    trips = draw_trips(for_trips, stores, market.households, market.weeks)
    baskets, truth = market.shoppers.shop(for_choices, shelves, trips, market.purchase_rate)

    covered = np.outer(
        for_records.permutation(market.stores) < round(market.covered_stores * market.stores),
        np.arange(market.weeks) < round(market.covered_weeks * market.weeks),
    )
    spend_factor = np.ones(sum(np.count_nonzero(basket.units) for basket in baskets))
    slipped = for_records.choice(len(spend_factor), market.slipped_lines, replace=False)
    spend_factor[slipped] = np.resize([10, 0.1], market.slipped_lines)
    return Simulation(market, stores, shelves, trips, baskets, truth, covered, spend_factor)
