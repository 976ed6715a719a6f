"""Guadagni and Little's (1983) brand loyalty, whose carry-over is estimated."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations, latest, trip_starts
from scanpanel.modelling.interface import Coefficient
from scanpanel.modelling.terms import Columns, Terms

# At exactly 1 loyalty never moves, and its coefficient could be anything.
CARRYOVER = Coefficient("loyalty.carryover", lower=0.0, upper=0.9999)
CARRYOVER_START = 0.8
CARRYOVER_SCALE = 0.2


def coefficients_of(terms: Terms) -> list[Coefficient]:
    """One for each term. Those of loyalty are marked as smoothed by the carry-over."""
    return [
        Coefficient(name, smoothed_by=CARRYOVER.name if term.loyalty else None)
        for name, term in zip(terms.names, terms, strict=True)
    ]


class Loyalty(NamedTuple):
    """The fields are named after the terms that read them."""

    loyalty: jax.Array
    initial_loyalty: jax.Array


@dataclass(frozen=True)
class LoyaltyRule:
    brands: int
    on_purchase: bool
    """Starts at 1/J and moves on purchases only, or starts at 0 and decays on every occasion."""

    def start(self) -> Loyalty:
        level = jnp.full(self.brands, 1 / self.brands if self.on_purchase else 0.0)
        return Loyalty(level, level)

    def arrive(self, state: Loyalty, columns: Columns) -> Loyalty:
        initial = jnp.where(columns["opening"], state.loyalty, state.initial_loyalty)
        return Loyalty(state.loyalty, initial)

    def leave(self, carryover: jax.Array, state: Loyalty, columns: Columns) -> Loyalty:
        """L ← δL + (1 − δ)·[bought this brand]."""
        choice = columns["choice"]
        # Only a random carry-over can leave its range; it is censored there.
        carryover = jnp.where(carryover < 0, 0.0, jnp.where(carryover > 1, 1.0, carryover))
        moved = carryover * state.loyalty + (1 - carryover) * (jnp.arange(self.brands) == choice)
        if self.on_purchase:
            moved = jnp.where(choice == NO_PURCHASE, state.loyalty, moved)
        return Loyalty(moved, state.initial_loyalty)


class LoyaltyPaths:
    """Loyalty on chosen rows and its derivative in the carry-over, without a loop over occasions.

    Between purchases loyalty only decays, so the recursion runs over purchases alone.
    """

    def __init__(self, rule: LoyaltyRule, data: Observations, category: str, rows: np.ndarray):
        """`rows` has any shape, and may repeat rows."""
        columns = data.columns[category]
        households = np.unique(data.household_of_row[rows])
        own = np.concatenate([np.arange(*data.offsets[h : h + 2]) for h in households])
        choice, household = columns["choice"][own], data.household_of_row[own]
        # The events are each household's beginning, then its purchases.
        is_first, bought = own == data.offsets[household], choice != NO_PURCHASE
        before = np.cumsum(is_first + np.append(0, bought[:-1])) - 1
        event_count = before[-1] + 2
        self._begins = np.zeros(event_count, dtype=bool)
        self._begins[before[is_first]] = True
        self._brand = np.zeros((event_count, rule.brands))
        self._brand[before[bought] + 1, choice[bought]] = 1.0
        self._first_level = 1 / rule.brands if rule.on_purchase else 0.0
        clock = np.full(event_count, 0)
        clock[before[bought] + 1] = own[bought] + 1
        clock[before[is_first]] = own[is_first]
        self._gaps = np.ones_like(clock) if rule.on_purchase else np.diff(clock, prepend=0).clip(0)
        self._most_events = int(np.bincount(np.cumsum(self._begins)).max())

        trip_start, opening = (
            trip_starts(columns["continues"][own]),
            latest(columns["opening"][own]),
        )
        position = np.searchsorted(own, rows)
        ages = (own - clock[before]) * (not rule.on_purchase)
        self._reads = {
            name: (before[source[position]], ages[source[position]])
            for name, source in [("loyalty", trip_start), ("initial_loyalty", opening)]
        }
        self._longest = int(max(ages.max(), self._gaps.max()))

    def __call__(self, carryover: float, names: Iterable[str]) -> dict[str, np.ndarray]:
        """For each named column: [2, *rows, brands], the values and then their derivatives."""
        # A complex step carries the derivative through the same arithmetic, exactly.
        delta = complex(carryover, 1e-30)
        powers = np.cumprod(np.append(1.0, np.full(self._longest, delta)))
        level = np.where(self._begins[:, None], self._first_level, (1 - delta) * self._brand)
        decay = np.where(self._begins, 0.0, powers[self._gaps])
        span = 1
        while span < self._most_events:  # A linear recursion, by doubling.
            level[span:] += decay[span:, None] * level[:-span]
            decay[span:] = decay[span:] * decay[:-span]
            span *= 2
        paths = {}
        for name in names:
            event, age = self._reads[name]
            path = powers[age][..., None] * level.take(event, axis=0)
            paths[name] = np.stack([path.real, path.imag * 1e30])
        return paths
