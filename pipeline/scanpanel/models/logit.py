"""The logit models in their plain form. Equation numbers are Ching, Erdem and Keane's (2007)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from scanpanel.config.models.logit import LogitSpec, MnlSpec, PriceConsiderationSpec
from scanpanel.engines.brand_design import columns_at, full_design
from scanpanel.engines.kernel import Kernel
from scanpanel.engines.logit.arrays import Form
from scanpanel.engines.logit.kernel import LogitKernel
from scanpanel.errors import ConfigError, EstimationError
from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.choice_design import (
    choice_problems,
    index_problems,
    money_values,
    spread_rows,
)
from scanpanel.modelling.data.layout import Layout
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.identification import term_scales
from scanpanel.modelling.interface import (
    Calibration,
    Coefficient,
    Demand,
    LikelihoodModel,
    Occasion,
    Outcome,
    State,
    pick,
)
from scanpanel.modelling.loyalty import (
    CARRYOVER,
    CARRYOVER_SCALE,
    CARRYOVER_START,
    LoyaltyRule,
    coefficients_of,
)
from scanpanel.modelling.names import resolve
from scanpanel.modelling.terms import UNAVAILABLE, base_brand, brand_terms, occasion_terms

RHO = Coefficient("nest.rho", lower=0.001, upper=1.0, strict=False)
RHO_START, RHO_SCALE = 0.9, 0.3
# From 0, the search can end at a poorer optimum, where the gap stands in for heterogeneity.
ATTENTION_PER_WEEK = 0.4


class Logit(LikelihoodModel[LogitSpec]):
    noise_size = 2

    def __init__(self, spec: LogitSpec, layout: Layout) -> None:
        super().__init__(spec, layout)
        [(self.category, shape)] = layout.items()
        considered = spec.consideration if isinstance(spec, PriceConsiderationSpec) else []
        self.form = Form(spec.no_purchase is not None, spec.type == "nmnl", bool(considered))
        outside = spec.no_purchase or []
        needs_base = not self.form.has_outside or "intercept" in outside
        if spec.base is not None and not needs_base:
            raise ConfigError(
                "base: not buying is the base here, so every brand has an intercept. Remove "
                "`base`, or add `intercept` to `no_purchase`."
            )
        self.base = base = base_brand(spec.base, shape) if needs_base else None
        self.utility = brand_terms("utility", spec.utility, self.category, shape, base)
        self.no_purchase = occasion_terms("no_purchase", outside, self.category, shape)
        self.consideration = occasion_terms("consideration", considered, self.category, shape)
        self.terms = [self.utility, self.no_purchase, self.consideration]
        ends = itertools.accumulate((len(terms) for terms in self.terms), initial=0)
        self.parts = [slice(*pair) for pair in itertools.pairwise(ends)]

        coefficients = [own for terms in self.terms for own in coefficients_of(terms)]
        self.loyalty: LoyaltyRule | None = None
        self.carryover_at: int | None = None
        if self.utility.uses_loyalty:
            updates = spec.loyalty.updates or ("occasion" if self.form.has_outside else "purchase")
            self.loyalty = LoyaltyRule(len(shape.brands), on_purchase=updates == "purchase")
            self.carryover_at = len(coefficients)
            coefficients.append(CARRYOVER)
        self.coefficients = [*coefficients, RHO] if self.form.is_nested else coefficients
        self.margins = frozenset(["incidence", "brand"] if self.form.has_outside else ["brand"])
        self.outcome = "incidence and brand" if self.form.has_outside else "brand, given a purchase"

    def select(self, data: Observations) -> Observations:
        if self.form.has_outside:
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

    def _indices(self, theta: jax.Array, state: State, occasion: Occasion) -> tuple[jax.Array, ...]:
        """Each brand's log share and share of purchases (27), the log odds of buying, and the
        consideration index."""
        columns = {**occasion[self.category], **(state._asdict() if self.loyalty else {})}
        utility, outside, consideration = (
            terms.index(theta[part], columns)  # 24, 26, 23
            for terms, part in zip(self.terms, self.parts, strict=True)
        )
        utility = jnp.where(columns["available"], utility, UNAVAILABLE)
        best = jax.lax.stop_gradient(utility.max())
        worth = jnp.exp(utility - best)
        inclusive_value = best + jnp.log(worth.sum())  # 28
        log_odds = (theta[-1] if self.form.is_nested else 1.0) * inclusive_value - outside  # 29
        return utility - inclusive_value, worth / worth.sum(), log_odds, consideration

    def log_probability(self, theta: jax.Array, state: State, occasion: Occasion) -> jax.Array:
        brands, _, log_odds, consideration = self._indices(theta, state, occasion)
        choice = occasion[self.category]["choice"]
        chosen = jnp.where(jnp.arange(len(brands)) == choice, brands, 0.0).sum()
        if not self.form.has_outside:
            return chosen
        buy, none = jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)
        if self.consideration:
            considers = jax.nn.log_sigmoid(consideration)
            buy = considers + buy  # 3
            none = jnp.logaddexp(considers + none, jax.nn.log_sigmoid(-consideration))  # 4
        return jnp.where(choice == NO_PURCHASE, none, buy + chosen)

    def _chances(self, theta: jax.Array, state: State, occasion: Occasion) -> tuple[Any, jax.Array]:
        """Of a purchase, and of each brand given one. Without logarithms, simulation is quicker."""
        _, shares, log_odds, consideration = self._indices(theta, state, occasion)
        buys = jax.nn.sigmoid(log_odds) if self.form.has_outside else 1.0
        buys = jnp.where(is_stocked(occasion[self.category]), buys, 0.0)
        return buys * (jax.nn.sigmoid(consideration) if self.consideration else 1.0), shares

    def demand(self, theta: jax.Array, state: State, occasion: Occasion) -> dict[str, Demand]:
        buys, shares = self._chances(theta, state, occasion)
        return {self.category: Demand(buys * shares, buys * shares)}

    def draw(
        self, theta: jax.Array, state: State, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        buys, shares = self._chances(theta, state, occasion)
        choice = jnp.where(noise[0] < buys, pick(shares, noise[1]), NO_PURCHASE)
        return {self.category: Outcome(choice, jnp.ones(()))}

    def kernel(self, data: Observations, random: Sequence[int] = (), draws: int = 1) -> Kernel:
        if self.carryover_at in random:
            return super().kernel(data, random, draws)
        return LogitKernel(self, data, random, draws)

    def calibrate(self, data: Observations) -> Calibration:
        rows = spread_rows(data)
        design = full_design(data, self.utility, self.loyalty, CARRYOVER_START, rows)
        designs = [design[data.columns[self.category]["available"][rows]]]
        designs += [terms.matrix(columns_at(data, terms, rows)) for terms in self.terms[1:]]
        extra = [(CARRYOVER_START, CARRYOVER_SCALE)] * bool(self.loyalty)
        extra += [(RHO_START, RHO_SCALE)] * self.form.is_nested
        scale = np.concatenate([*map(term_scales, designs), [scale for _, scale in extra]])
        start = np.append(np.zeros(len(scale) - len(extra)), [start for start, _ in extra])
        # Intercepts start at the log odds that the shares imply.
        choice = data.columns[self.category]["choice"][data.scored > 0]
        counts = np.bincount(choice + 1, minlength=design.shape[1] + 1) + 0.5
        brands = self.layout[self.category].brands
        reference = counts[0 if self.base is None else brands.index(self.base) + 1]
        for k, term in enumerate(self.utility):
            if not term.factors and term.brand is not None:
                start[k], scale[k] = np.log(counts[term.brand + 1] / reference), 1.0
        if "no_purchase.intercept" in self.coefficient_names:
            start[self.coefficient_names.index("no_purchase.intercept")] = np.log(
                counts[0] / reference
            )
        if "consideration.purchase_gap" in self.coefficient_names:
            start[self.coefficient_names.index("consideration.purchase_gap")] = ATTENTION_PER_WEEK
        return Calibration(start, scale)

    def check(self, data: Observations, free: Collection[str]) -> None:
        choice = data.columns[self.category]["choice"][data.scored > 0]
        if self.form.has_outside and (choice != NO_PURCHASE).all():
            raise EstimationError(
                "every occasion is a purchase, so nothing tells when households don't buy. Use "
                "`type: mnl` without `no_purchase`."
            )
        outside = self.no_purchase if self.form.has_outside else None
        brands = self.layout[self.category].brands
        problems = choice_problems(data, self.utility, outside, self.loyalty, free, brands)
        if problems := problems + index_problems(data, self.consideration, free):
            raise EstimationError(*problems)

    def nested(self) -> LogitSpec | None:
        if not (self.form.is_nested or self.form.considers):
            return None
        keys = {key: getattr(self.spec, key) for key in LogitSpec.model_fields}
        return MnlSpec.model_validate(keys | {"type": "mnl"})

    def remarks(self, data: Observations) -> tuple[dict[str, Any], list[str]]:
        fixed = resolve(self.spec.fixed, self.heterogeneity.names, "fixed")
        searches = any(name not in fixed for name in self.consideration.names)
        if not searches or self.spec.multistart or self.heterogeneity.classes > 1:
            return {}, []
        return {}, [
            "price consideration often has several optima, and one start was tried. Confirm this "
            "one with `multistart`, or with other values under `start`."
        ]

    def willingness_to_pay(
        self, data: Observations
    ) -> Callable[[Mapping[str, float]], dict[str, float]] | None:
        return money_values(data, self.utility, self.loyalty)
