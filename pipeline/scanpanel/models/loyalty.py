"""Guadagni and Little's (1983) brand loyalty, whose carry-over is estimated."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from scanpanel.models.interface import Coefficient
from scanpanel.models.observations import NO_PURCHASE
from scanpanel.models.terms import Columns

# At exactly 1 loyalty never moves, and its coefficient could be anything.
CARRYOVER = Coefficient("loyalty.carryover", lower=0.0, upper=0.9999)
CARRYOVER_START = 0.8
CARRYOVER_SCALE = 0.2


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
