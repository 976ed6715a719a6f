"""The logit models in their plain form. Equation numbers are Ching, Erdem and Keane's (2007)."""

import itertools
from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, logsumexp

from scanpanel.config.models.logit import LogitSpec, PriceConsiderationSpec
from scanpanel.errors import ConfigError
from scanpanel.models.interface import (
    Calibration,
    Coefficient,
    Demand,
    LikelihoodModel,
    Occasion,
    Outcome,
    State,
)
from scanpanel.models.layout import Layout
from scanpanel.models.loyalty import CARRYOVER, LoyaltyRule
from scanpanel.models.observations import NO_PURCHASE, Observations
from scanpanel.models.terms import base_brand, brand_terms, occasion_terms

RHO = Coefficient("nest.rho", lower=0.001, upper=1.0, strict=False)
# Finite, so that no gradient meets ∞ − ∞, and too low to leave any probability.
UNAVAILABLE = -1e30


class Logit(LikelihoodModel[LogitSpec]):
    noise_size = 2

    def __init__(self, spec: LogitSpec, layout: Layout) -> None:
        super().__init__(spec, layout)
        [(self.category, shape)] = layout.items()
        self.has_outside = spec.no_purchase is not None
        self.is_nested = spec.type == "nmnl"
        outside = spec.no_purchase or []
        needs_base = not self.has_outside or "intercept" in outside
        if spec.base is not None and not needs_base:
            raise ConfigError(
                "base: not buying is the base here, so every brand has an intercept. Remove "
                "`base`, or add `intercept` to `no_purchase`."
            )
        base = base_brand(spec.base, shape) if needs_base else None
        considered = spec.consideration if isinstance(spec, PriceConsiderationSpec) else []
        self.utility = brand_terms("utility", spec.utility, self.category, shape, base)
        self.no_purchase = occasion_terms("no_purchase", outside, self.category, shape)
        self.consideration = occasion_terms("consideration", considered, self.category, shape)
        self.terms = [self.utility, self.no_purchase, self.consideration]
        ends = itertools.accumulate((len(terms) for terms in self.terms), initial=0)
        self.parts = [slice(*pair) for pair in itertools.pairwise(ends)]

        coefficients = [Coefficient(name) for terms in self.terms for name in terms.names]
        self.loyalty = None
        if self.utility.uses_loyalty:
            updates = spec.loyalty.updates or ("occasion" if self.has_outside else "purchase")
            self.loyalty = LoyaltyRule(len(shape.brands), on_purchase=updates == "purchase")
            self.carryover_at = len(coefficients)
            coefficients.append(CARRYOVER)
        self.coefficients = [*coefficients, RHO] if self.is_nested else coefficients
        self.margins = frozenset(["incidence", "brand"] if self.has_outside else ["brand"])
        self.outcome = "incidence and brand" if self.has_outside else "brand, given a purchase"

    def select(self, data: Observations) -> Observations:
        if self.has_outside:
            return data
        return data.counting(data.columns[self.category]["choice"] != NO_PURCHASE)

    def start(self, theta: jax.Array, first: Occasion) -> State:
        return self.loyalty.start() if self.loyalty else ()

    def arrive(self, theta: jax.Array, state: State, occasion: Occasion) -> State:
        return self.loyalty.arrive(state, occasion[self.category]) if self.loyalty else ()

    def leave(self, theta: jax.Array, state: State, occasion: Occasion) -> State:
        if self.loyalty is None:
            return ()
        return self.loyalty.leave(theta[self.carryover_at], state, occasion[self.category])

    def _log_probabilities(
        self, theta: jax.Array, state: State, occasion: Occasion
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Of each brand given a purchase, of a purchase, and of none."""
        columns = {**occasion[self.category], **(state._asdict() if self.loyalty else {})}
        utility, outside, consideration = (
            terms.index(theta[part], columns)  # 24, 26, 23
            for terms, part in zip(self.terms, self.parts, strict=True)
        )
        utility = jnp.where(columns["available"], utility, UNAVAILABLE)
        inclusive_value = logsumexp(utility)  # 28
        brands = utility - inclusive_value  # 27
        if not self.has_outside:
            return brands, jnp.zeros(()), jnp.full((), UNAVAILABLE)
        log_odds = (theta[-1] if self.is_nested else 1.0) * inclusive_value - outside  # 29
        buy, none = log_sigmoid(log_odds), log_sigmoid(-log_odds)
        if self.consideration:
            considers = log_sigmoid(consideration)
            buy = considers + buy  # 3
            none = jnp.logaddexp(considers + none, log_sigmoid(-consideration))  # 4
        return brands, buy, none

    def log_probability(self, theta: jax.Array, state: State, occasion: Occasion) -> jax.Array:
        brands, buy, none = self._log_probabilities(theta, state, occasion)
        choice = occasion[self.category]["choice"]
        chosen = jnp.where(jnp.arange(len(brands)) == choice, brands, 0.0).sum()
        return jnp.where(choice == NO_PURCHASE, none, buy + chosen)

    def demand(self, theta: jax.Array, state: State, occasion: Occasion) -> dict[str, Demand]:
        brands, buy, _ = self._log_probabilities(theta, state, occasion)
        probability = jnp.exp(brands + buy)
        return {self.category: Demand(probability, probability)}

    def draw(
        self, theta: jax.Array, state: State, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        brands, buy, _ = self._log_probabilities(theta, state, occasion)
        below = jnp.cumsum(jnp.exp(brands))
        brand = (below < noise[1] * below[-1]).sum()
        choice = jnp.where(noise[0] < jnp.exp(buy), brand, NO_PURCHASE)
        return {self.category: Outcome(choice, jnp.ones(()))}

    def calibrate(self, data: Observations) -> Calibration:
        raise NotImplementedError

    def check(self, data: Observations, free: Collection[str]) -> None:
        raise NotImplementedError
