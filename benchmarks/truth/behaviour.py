"""Shoppers with habits, stocks, shocks and seasons, each of which a model may have or lack."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks.truth.shelves import Shelves, peak_season
from benchmarks.truth.shoppers import TERMS, Baskets, BivariateLogit, Logit, solve
from benchmarks.truth.trips import Trips

CUT = 0.1
PROMOTED_WEEK = 26
"""The true gain is that of a `CUT` in the first brand's price in this week, counting from 1."""

SHOCK_DRAWS = 64


@dataclass(frozen=True)
class Behaviour(Logit):
    """Shoppers in one category of single sizes.

        V_j = the V_j of `Shoppers` + habit · loyalty_j + shock_j + peak · season
              + trip_size · size + dear_stores · level
        P(buy) = logistic(rho · ln Σ_j exp V_j − stockpiling · stock)

    Loyalty is Guadagni and Little's, moved by every trip. The stock falls by a constant rate, and
    stops at 0. Each brand has a normal shock for each week, in each store or in the whole market.
    `size` is the trip's, and `level` is the store's mean log price less that of all stores. A buyer
    takes a Poisson number of `extra_packs`, whatever the price, and the stock ignores them.
    """

    price: float = -2.0
    feature: float = 0.0
    display: float = 0.0
    taste_sd: float = 0.0
    habit: float = 0.0
    carryover: float = 0.7
    stockpiling: float = 0.0
    rho: float = 1.0
    shock_sd: float = 0.0
    shock_scope: Literal["store", "market"] = "store"
    peak: float = 0.0
    trip_size: float = 0.0
    dear_stores: float = 0.0
    extra_packs: float = 0.0

    def shop(
        self, rng: Generator, shelves: Sequence[Shelves], trips: Trips, purchase_rate: float
    ) -> tuple[list[Baskets], dict[str, float]]:
        """Return the baskets, and the truth with the first brand's `elasticity` and `gain`."""
        [shelf] = shelves
        stores, weeks, brands = shelf.price.shape
        level = np.log(shelf.price).mean(axis=(1, 2))
        demand = (
            self.peak * peak_season(trips.week)
            + self.trip_size * trips.size
            + self.dear_stores * (level - level.mean())[trips.store]
        )
        utility = self.utility(rng, shelf, trips) + demand[:, None]
        utility += solve(lambda shift: self._chances(utility + shift).sum(1).mean(), purchase_rate)
        places = stores if self.shock_scope == "store" else 1
        shocks = rng.normal(0, self.shock_sd, (places, weeks, brands))
        shocks = shocks[trips.store % places, trips.week]
        choice, loyalty, stock = self._choices(rng, utility + shocks, trips, purchase_rate / 7)
        utility += self.habit * loyalty

        def sales(utility: NDArray, rows: NDArray, cut: float) -> float:
            price = shelf.price[trips.store[rows], trips.week[rows], 0]
            change = self._effect_of_cut(price, cut)[:, None] * (np.arange(brands) == 0)
            return float(self._chances(utility + change, stock[rows])[..., 0].sum())

        everyone, promoted = np.ones(len(choice), bool), trips.week == PROMOTED_WEEK - 1
        # No model knows a week's own shock, so the answers are means over possible ones.
        possible = rng.normal(0, self.shock_sd, (2, *utility.shape))
        dearer, cheaper = (sales(utility + possible, everyone, cut) for cut in (-1e-4, 1e-4))
        possible = rng.normal(0, self.shock_sd, (SHOCK_DRAWS, promoted.sum(), brands))
        before, after = (sales(utility[promoted] + possible, promoted, cut) for cut in (0, CUT))
        truth = {f"utility.{term}": getattr(self, term) for term in TERMS} | {
            "elasticity": float(np.log(dearer / cheaper) / 2e-4),
            "gain": (1 + self.extra_packs) * (after - before) / SHOCK_DRAWS,
        }
        packs = 1 + rng.poisson(self.extra_packs, len(choice))
        return [Baskets(choice.clip(0), units=packs * (choice >= 0))], truth

    def _effect_of_cut(self, price: NDArray, cut: float) -> NDArray:
        """Return the change in utility when the share `cut` is taken off each `price`."""
        return -self.price * cut * price

    def _chances(self, utility: NDArray, stock: NDArray | float = 0.0) -> NDArray:
        """Return the probability of buying each brand, which has the shape of `utility`."""
        total = np.exp(utility).sum(axis=-1)
        buys = 1 / (1 + np.exp(self.stockpiling * stock) / total**self.rho)
        return np.exp(utility) * (buys / total)[..., None]

    def _choices(
        self, rng: Generator, utility: NDArray, trips: Trips, daily_use: float
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Draw each trip's brand, or −1, and return it with the loyalty and stock that it met."""
        brands, count = utility.shape[1], len(trips.day)
        choice, loyalty, stock = np.full(count, -1), np.zeros_like(utility), np.zeros(count)
        number = np.arange(count) - np.searchsorted(trips.household, trips.household)
        for n in range(number.max() + 1):
            now = np.flatnonzero(number == n)
            if n:
                last, days = now - 1, trips.day[now] - trips.day[now - 1]
                bought = choice[last, None] == np.arange(brands)
                loyalty[now] = self.carryover * loyalty[last] + (1 - self.carryover) * bought
                stock[now] = (stock[last] + bought.any(axis=1) - daily_use * days).clip(0)
            chances = self._chances(utility[now] + self.habit * loyalty[now], stock[now])
            drawn = (chances.cumsum(axis=1) < rng.random((len(now), 1))).sum(axis=1)
            choice[now] = np.where(drawn < brands, drawn, -1)
        return choice, loyalty, stock


@dataclass(frozen=True)
class ValueSeekers(Behaviour):
    """Shoppers as van Oest's and Chintagunta's models have them, but with no stock at home.

        V_j = ln share_j + price · ln(p_j / list price_j) + taste_sd · ν_hj
        P(buy) = 1 − exp(−Σ_j exp V_j)

    So `price` is the coefficient of log price, which those models hold at −1 by default.
    """

    def utility(self, rng: Generator, shelves: Shelves, trips: Trips) -> NDArray:
        category = shelves.category
        relative_price = shelves.price[trips.store, trips.week] / category.list_price
        tastes = rng.normal(0, self.taste_sd, (trips.households, len(category.brands)))
        shares = np.array([brand.share for brand in category.brands])
        return np.log(shares) + self.price * np.log(relative_price) + tastes[trips.household]

    def _effect_of_cut(self, price: NDArray, cut: float) -> NDArray:
        return np.full_like(price, self.price * np.log1p(-cut))

    def _chances(self, utility: NDArray, stock: NDArray | float = 0.0) -> NDArray:
        total = np.exp(utility).sum(axis=-1, keepdims=True)
        return np.exp(utility) * -np.expm1(-total) / total


@dataclass(frozen=True)
class Unrelated(BivariateLogit):
    """Shoppers to whom neither category matters for the other, but who have common causes to buy.

    Both indices gain the same normal terms: the household's, with the standard deviation
    `household_sd`; the store-week's, with `shock_sd`; and `trip_size` times the trip's size.
    """

    joint: float = 0.0
    feature: float = 0.0
    display: float = 0.0
    household_sd: float = 0.0
    shock_sd: float = 0.0
    trip_size: float = 0.0

    def draw_incidence(self, rng: Generator, trips: Trips) -> Callable[[NDArray], NDArray]:
        incidence = super().draw_incidence(rng, trips)
        effects = rng.normal(0, self.household_sd, trips.households)
        shocks = rng.normal(0, self.shock_sd, (trips.store.max() + 1, trips.week.max() + 1))
        common = effects[trips.household] + shocks[trips.store, trips.week]
        common += self.trip_size * trips.size
        return lambda index: incidence(index + common[:, None])
