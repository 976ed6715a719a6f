"""The probit of incidence and brand choice. Equation numbers are Chib et al.'s (2004).

The latents are the category's utility, then each other brand's less the base brand's (4). A brand
that is not on the shelf keeps its latent, but is no rival: it has no bound, and sets none.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from scanpanel.config.models.probit import IncidenceBrandProbitSpec
from scanpanel.engines.probit.error_covariance import ErrorShape
from scanpanel.engines.probit.updates import cholesky
from scanpanel.errors import ConfigError, EstimationError
from scanpanel.limits import MAX_PROBIT_CATEGORIES, MAX_RANDOM_COEFFICIENTS
from scanpanel.modelling.brands.checks import choice_problems, index_problems
from scanpanel.modelling.coefficients import Coefficient, Theta
from scanpanel.modelling.data.layout import CategoryLayout, Column, Layout
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.heterogeneity import Heterogeneity
from scanpanel.modelling.interface import Demand, Occasion, Outcome
from scanpanel.modelling.probit.ghk import log_orthant
from scanpanel.modelling.probit.priors import Prior
from scanpanel.modelling.probit.probit_model import CERTAIN, Probit
from scanpanel.modelling.terms import (
    UNAVAILABLE,
    Term,
    Terms,
    base_brand,
    brand_terms,
    occasion_terms,
)

POINTS_FOR_SHARES = 16


@dataclass(frozen=True)
class IndependentParts(Heterogeneity):
    """D₁₂ = 0"""

    @property
    def pairs(self) -> dict[str, tuple[int, int]]:
        part = [name.partition(".")[0] for name in self.random]
        return {name: (j, k) for name, (j, k) in super().pairs.items() if part[j] == part[k]}


def incidence_terms(texts: Sequence[str], category: str, shape: CategoryLayout) -> Terms:
    """The terms w of equation 1, in which a brand's column enters once for each brand.

    `available` enters only for the brands that are sometimes missing, if there are any.
    """
    known = shape.model_copy(
        update={"columns": shape.columns | {"available": Column(by_brand=True)}}
    )
    terms = occasion_terms("incidence", texts, category, known, each_brand=True)
    shares = shape.usual.get("available", ())
    sometimes_missing = [j for j, share in enumerate(shares) if share < 1]
    if not sometimes_missing:
        return terms

    def varies(term: Term) -> bool:
        return all(f.brand in sometimes_missing for f in term.factors if f.column == "available")

    return replace(terms, terms=tuple(filter(varies, terms)))


class BrandProbit(Probit[IncidenceBrandProbitSpec]):
    explains = frozenset(["incidence", "brand"])
    spec_class = IncidenceBrandProbitSpec
    outcome = "incidence and brand"

    def __init__(self, spec: IncidenceBrandProbitSpec, layout: Layout) -> None:
        super().__init__(spec, layout)
        [(self.category, shape)] = layout.items()
        base, self.noise_size = base_brand(spec.base, shape), len(shape.brands)
        self.incidence = incidence_terms(spec.incidence, self.category, shape)
        self.utility = brand_terms("utility", spec.utility, self.category, shape, base)
        self.terms = [self.incidence, self.utility]
        names, size = self.incidence.names + self.utility.names, len(shape.brands)
        if self.utility.uses_loyalty:
            raise ConfigError("utility: this model has no loyalty term. Remove it, or use a logit.")
        if not 2 <= size <= MAX_PROBIT_CATEGORIES or len(names) > MAX_RANDOM_COEFFICIENTS:
            raise ConfigError(
                f"the model takes 2 to {MAX_PROBIT_CATEGORIES} brands and at most "
                f"{MAX_RANDOM_COEFFICIENTS} coefficients, but has {size} and {len(names)}. Change "
                "the category's `brands`, or the terms."
            )
        others = [brand for brand in shape.brands if brand != base]
        self.spread = np.array(
            [[1.0 * (brand == other) for other in others] for brand in shape.brands]
        )
        """[brands, others]: from the brands' latents to their utilities, the base's being 0."""
        self.differences = self.spread.T - (np.array(shape.brands) == base)

        constant = np.eye(size)
        constant[1:, 1:] = 2.0 if size == 2 else 1.0  # With two brands, σ₂₂ = 1 sets the scale.
        places = {
            f"error.covariance[{b}]": (0, j)
            for j, b in enumerate(others, 1)
            if spec.correlated_errors
        }
        places |= {f"error.variance[{b}]": (j, j) for j, b in enumerate(others, 1) if size > 2}
        self.errors = ErrorShape(
            constant, *np.array(list(places.values()), int).reshape(-1, 2).T
        )  # 8
        means = {name: 1.0 * (j == k) for name, (j, k) in places.items()}
        self.coefficients = [
            *map(Coefficient, names),
            *(Coefficient(name, 0.0 if mean else -np.inf) for name, mean in means.items()),
        ]
        self.prior = Prior.of(spec.priors, names, means, names, 1.0)

    @cached_property
    def heterogeneity(self) -> Heterogeneity:
        random = (*self.incidence.names, *self.utility.names)
        kind = Heterogeneity if self.spec.correlated_parts else IndependentParts
        return kind(tuple(self.coefficient_names), 1, dict.fromkeys(random, "normal"), random)  # 9

    @cached_property
    def _leads(self) -> np.ndarray:
        """[brands + 1, latents, latents]: for each brand, the category's utility and the brand's
        lead over each rival (6). The last is for no purchase."""
        leads = np.tile(np.eye(len(self.spread)), (len(self.spread) + 1, 1, 1))
        for j, own in enumerate(self.spread):
            leads[j, 1:, 1:] = own - np.delete(self.spread, j, axis=0)
        leads[NO_PURCHASE, 0, 0] = -1.0
        return leads

    @property
    def demand_cost(self) -> float:
        return len(self.spread) ** 2 / 2

    def _binds(self, occasion: Occasion) -> jax.Array:
        """[brands + 1, latents]: which of each outcome's `_leads` must be positive.

        The category's utility always must, and a brand's lead over each rival that is on the shelf.
        Without a purchase the brands' utilities are not seen.
        """
        available, size = jnp.asarray(occasion[self.category]["available"]), len(self.spread)
        rivals = np.array([np.delete(np.arange(size), j) for j in range(size)])
        of_brands = jnp.pad(available[rivals], [(0, 1), (0, 0)], constant_values=False)
        return jnp.pad(of_brands, [(0, 0), (1, 0)], constant_values=True)

    def _means(self, theta: Theta, occasion: Occasion) -> jax.Array:
        columns = occasion[self.category]
        utility = self.utility.index(theta, columns)  # 3
        return jnp.append(self.incidence.index(theta, columns), self.differences @ utility)  # 1

    def initial_state(self, theta: Theta, first: Occasion) -> Any:
        """The Cholesky factor of each outcome's leads."""
        errors = self.errors.matrix(theta[len(self.prior.mean) :])
        return jax.vmap(cholesky)(self._leads @ errors @ self._leads.swapaxes(1, 2))

    def orthant(self, theta: Theta, state: Any, occasion: Occasion) -> tuple[jax.Array, jax.Array]:
        choice = occasion[self.category]["choice"]
        means = jnp.asarray(self._leads)[choice] @ self._means(theta, occasion)
        return jnp.where(self._binds(occasion)[choice], means, CERTAIN), state[choice]

    def demand(self, theta: Theta, state: Any, occasion: Occasion) -> dict[str, Demand]:
        means, columns = self._means(theta, occasion), occasion[self.category]
        leads = jnp.where(self._binds(occasion)[:-1], self._leads[:-1] @ means, CERTAIN)
        leads, roots, key = jnp.float32(leads), jnp.float32(state[:-1]), columns["noise_key"]
        orthants = jax.vmap(log_orthant, (0, 0, None, None))(leads, roots, key, POINTS_FOR_SHARES)
        shares = jax.nn.softmax(
            jnp.where(columns["available"], orthants.astype(float), UNAVAILABLE)
        )
        probability = jnp.where(is_stocked(columns), ndtr(means[0]), 0.0) * shares
        return {self.category: Demand(probability, probability)}

    def draw(
        self, theta: Theta, state: Any, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        root = self._leads[NO_PURCHASE] @ state[NO_PURCHASE]
        latents = self._means(theta, occasion) + root @ ndtri(noise)
        columns = occasion[self.category]
        best = jnp.where(columns["available"], self.spread @ latents[1:], UNAVAILABLE).argmax()  # 6
        choice = jnp.where((latents[0] > 0) & is_stocked(columns), best, NO_PURCHASE)  # 2
        return {self.category: Outcome(choice, jnp.ones(()))}

    def check(self, data: Observations, free: Collection[str]) -> None:
        self.check_incidence(data)
        purchases = data.counting(data.columns[self.category]["choice"] != NO_PURCHASE)
        problems = index_problems(data, self.incidence, free)
        brands = self.layout[self.category].brands
        problems += choice_problems(purchases, self.utility, None, None, free, brands)
        if problems:
            raise EstimationError(*problems)
