"""Guadagni and Little's (1983) brand loyalty, whose carry-over δ is estimated."""

from __future__ import annotations

from dataclasses import dataclass

from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.coefficients import Coefficient, Theta, censored
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.interface import State
from scanpanel.modelling.terms import Columns

# At exactly 1 loyalty never moves, and its coefficient could be anything.
CARRYOVER = Coefficient(
    "loyalty.carryover", lower=0.0, upper=0.9999, start=0.8, scale=0.2, null=None
)


def next_loyalty(loyalty: jax.Array, is_bought: jax.Array, carryover: jax.Array) -> jax.Array:
    """Each brand's loyalty after an occasion (Ching, Erdem and Keane 2007, below equation 24).

        δ · GL_j + (1 − δ) · d_j

    `loyalty` is GL and `is_bought` is d, both [brands].
    """
    return carryover * loyalty + (1 - carryover) * is_bought


@dataclass(frozen=True)
class LoyaltyRule:
    """When loyalty moves. Its state is `loyalty` and `initial_loyalty`, both [brands]."""

    brands: int
    on_purchase: bool
    """If true, loyalty starts at 1/J and moves on purchases only. If false, it starts at 0 and
    decays on every occasion."""

    @property
    def first_level(self) -> float:
        return 1 / self.brands if self.on_purchase else 0.0

    def initial_state(self) -> State:
        level = jnp.full(self.brands, self.first_level)
        return {"loyalty": level, "initial_loyalty": level}

    def before_occasion(self, state: State, columns: Columns) -> State:
        """The state with `initial_loyalty` set to loyalty, if this is an `opening` occasion.

        Those are the initial weeks' occasions and the first one after them.
        """
        initial = jnp.where(columns["opening"], state["loyalty"], state["initial_loyalty"])
        return state | {"initial_loyalty": initial}

    def after_occasion(self, theta: Theta, state: State, columns: Columns) -> State:
        # One household's random carry-over may reach 1, though the search stops short of it.
        choice, carryover = columns["choice"], censored(theta.uncensored(CARRYOVER.name), 0.0, 1.0)
        loyalty = next_loyalty(state["loyalty"], jnp.arange(self.brands) == choice, carryover)
        if self.on_purchase:
            loyalty = jnp.where(choice == NO_PURCHASE, state["loyalty"], loyalty)
        return state | {"loyalty": loyalty}
