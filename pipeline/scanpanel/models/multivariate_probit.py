"""The multivariate probit of a basket. Equation numbers are Chib et al.'s (2002)."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from scipy.special import ndtri as quantile

from scanpanel.config.models.probit import MultivariateProbitSpec
from scanpanel.engines.probit.error_covariance import ErrorShape
from scanpanel.errors import EstimationError
from scanpanel.modelling.brands.checks import index_problems
from scanpanel.modelling.coefficients import Coefficient, Theta
from scanpanel.modelling.data.layout import Layout
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.data.reading import refuse_unshared
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.heterogeneity import Heterogeneity
from scanpanel.modelling.identification import term_scales
from scanpanel.modelling.interface import Demand, Occasion, Outcome
from scanpanel.modelling.population import Population
from scanpanel.modelling.probit.priors import Prior
from scanpanel.modelling.probit.probit_model import CERTAIN, Probit
from scanpanel.modelling.terms import Term, category_terms, check_alike


@dataclass(frozen=True)
class HouseholdEffects(Heterogeneity):
    """The random intercepts, under the names of the identified covariance C + d·11'."""

    categories: tuple[str, ...] = ()
    is_common: bool = False

    @property
    def sd_names(self) -> list[str]:
        return [f"sd.household[{category}]" for category in self.categories if self.random]

    @property
    def pairs(self) -> dict[str, tuple[int, int]]:
        pairs = itertools.combinations(enumerate(self.categories if self.correlated else ()), 2)
        return {f"corr.household[{a},{b}]": (k, j) for (j, a), (k, b) in pairs}

    def population(self, values: Mapping[str, float]) -> Population:
        population = super().population(values)
        if not self.is_common:
            return population
        size = len(self.categories)
        return replace(population, mixing=np.outer(np.ones(size), np.arange(size) == 0))


class BasketProbit(Probit[MultivariateProbitSpec]):
    explains = frozenset(["incidence"])
    spec_class = MultivariateProbitSpec
    outcome = "incidence"
    is_separable = True

    def __init__(self, spec: MultivariateProbitSpec, layout: Layout) -> None:
        super().__init__(spec, layout)
        self.noise_size = size = len(layout)
        self.terms = [
            replace(own, part=f"incidence[{c}]", terms=(Term("intercept"), *own.terms))
            for c in layout
            for own in [category_terms("terms", spec.terms, c, layout[c])]
        ]
        check_alike(self.terms)
        rows, columns = np.triu_indices(size * spec.correlated, 1)
        self.errors = ErrorShape(np.eye(size), rows, columns)  # 3
        pairs = itertools.combinations(layout if spec.correlated else (), 2)
        errors = {f"corr.error[{a},{b}]": 0.5 for a, b in pairs}
        names = [name for terms in self.terms for name in terms.names]
        self.coefficients = [*map(Coefficient, names), *(Coefficient(e, -1, 1) for e in errors)]
        self.prior = Prior.of(spec.priors, names, errors, self.categories, 3.0)

    @cached_property
    def heterogeneity(self) -> Heterogeneity:
        kind = self.spec.heterogeneity
        random = tuple(terms.names[0] for terms in self.terms if kind != "none")
        return HouseholdEffects(
            tuple(self.coefficient_names),
            random=dict.fromkeys(random, "normal"),
            correlated=random if kind == "category" and self.spec.correlated else (),
            categories=tuple(self.layout),
            is_common=kind == "common",
        )

    @property
    def parameter_count(self) -> int:
        repeats = (len(self.layout) - 1) * (self.spec.heterogeneity == "common")
        return super().parameter_count - repeats

    def select(self, data: Observations) -> Observations:
        refuse_unshared(data, self.terms)
        return super().select(data)

    def design(self, columns: Mapping[str, Any]) -> np.ndarray:
        """[rows, categories, terms]"""
        return np.stack([terms.matrix(columns[terms.category]) for terms in self.terms], axis=1)

    def _means(self, theta: Theta, occasion: Occasion) -> jax.Array:
        beta = theta[: len(self.prior.mean)].reshape(len(self.terms), -1)
        design = [[t.value(term, occasion[t.category]) for term in t] for t in self.terms]
        return (beta * jnp.array(design)).sum(axis=1)  # 2

    def _stocked(self, occasion: Occasion) -> jax.Array:
        """Whether each category has a brand on the shelf, [categories]."""
        return jnp.stack([is_stocked(occasion[category]) for category in self.layout])

    def orthant(self, theta: Theta, state: Any, occasion: Occasion) -> tuple[jax.Array, jax.Array]:
        """A category that is not on the shelf is unbought whatever its latent, which is free."""
        signs = 2.0 * (jnp.stack([occasion[c]["choice"] for c in self.layout]) != NO_PURCHASE) - 1
        means = jnp.where(self._stocked(occasion), signs * self._means(theta, occasion), CERTAIN)
        return means, jnp.outer(signs, signs) * state

    def demand(self, theta: Theta, state: Any, occasion: Occasion) -> dict[str, Demand]:
        buys = jnp.where(self._stocked(occasion), ndtr(self._means(theta, occasion)), 0.0)[:, None]
        return {category: Demand(buys[j], buys[j]) for j, category in enumerate(self.layout)}

    def draw(
        self, theta: Theta, state: Any, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        latents = self._means(theta, occasion) + state @ ndtri(noise)
        choices = jnp.where((latents > 0) & self._stocked(occasion), 0, NO_PURCHASE)  # 5
        return {c: Outcome(choices[j], jnp.ones(())) for j, c in enumerate(self.layout)}

    def starting_point(self, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        """β at the purchase rates, and a change in each that moves its index by about 1."""
        rows = data.scored > 0
        design = self.design(data.columns)[rows]
        start = np.zeros(design.shape[1:])
        purchases = [(data.columns[c]["choice"][rows] != NO_PURCHASE).sum() for c in self.layout]
        chances = [is_stocked(data.columns[c])[rows].sum() for c in self.layout]
        start[:, 0] = quantile((np.array(purchases) + 0.5) / (np.array(chances) + 1))
        return start.ravel(), term_scales(design.reshape(len(design), -1))

    def check(self, data: Observations, free: Collection[str]) -> None:
        self.check_incidence(data)
        problems = []
        for terms in self.terms:
            stocked = data.counting(is_stocked(data.columns[terms.category]))
            problems += index_problems(stocked, terms, free)
        if problems:
            raise EstimationError(*problems)
