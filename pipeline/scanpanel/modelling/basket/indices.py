"""The linear indices of the logit of several categories, over one shared list of regressors.

There is an index for buying each category. With quantities there are two more for each category and
each level above the first: one for when both categories are bought, and one for when it is alone.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.basket.packs import QuantityLevels
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.interface import Occasion
from scanpanel.modelling.terms import Term, Terms, array_module

IndexKind = Literal["incidence", "quantity", "quantity_alone"]


@dataclass(frozen=True)
class Regressor:
    """One term, at one category's columns."""

    category: str
    term: Term
    level: int | None = None
    """Where a category has pack sizes, the quantity level whose packs give the value."""


@dataclass(frozen=True)
class LinearIndex:
    """The utility of buying a category, or of buying it at one level of quantity."""

    decision: IndexKind
    category: str
    level: int | None
    """The level of quantity, which is at least 2. An index of incidence has none."""

    regressors: dict[str, Regressor]
    """By the coefficient's name. The intercept is first."""

    @property
    def intercept(self) -> str:
        return next(iter(self.regressors))


def linear_index(
    decision: IndexKind, category: str, level: int | None, terms: Sequence[Terms], has_sizes: bool
) -> LinearIndex:
    """An intercept, then each term at each of the categories that `terms` are of.

    A term of the household or of the trip is the same in every category, and enters once.
    """
    label = category if level in (None, 2) else f"{category},{level}"
    part, first = f"{decision}[{label}]", terms[0]
    regressors = {f"{part}.intercept": Regressor(first.category, Term("intercept"))}
    for k, term in enumerate(first):
        if not term.of_category:
            regressors[f"{part}.{term.name}"] = Regressor(first.category, term)
            continue
        for source in terms:
            is_of_packs = has_sizes and source.category == category
            regressor = Regressor(source.category, source.terms[k], level if is_of_packs else None)
            regressors[f"{part}.{term.name}[{source.category}]"] = regressor
    return LinearIndex(decision, category, level, regressors)


class IndexDesign:
    """All the indices as one product, of a vector of regressors and a matrix of coefficients."""

    def __init__(
        self, indices: Sequence[LinearIndex], levels: Mapping[str, QuantityLevels]
    ) -> None:
        self.indices, self._levels = indices, levels
        named = {name: value for index in indices for name, value in index.regressors.items()}
        self.names = list(named)
        """The coefficients, index after index."""
        self.regressors = list(dict.fromkeys(named.values()))
        self.regressor_of = np.array([self.regressors.index(value) for value in named.values()])
        """The position of each coefficient's regressor, [coefficients]."""
        self.index_of = np.repeat(range(len(indices)), [len(i.regressors) for i in indices])
        """The position of each coefficient's index, [coefficients]."""

    def matrix(self, occasion: Occasion) -> Any:
        """The regressors' values on one occasion or on many, [..., regressors]."""
        values = []
        for regressor in self.regressors:
            columns = occasion[regressor.category]
            if regressor.level is not None:
                columns = self._levels[regressor.category].columns_at(regressor.level, columns)
            value = array_module(columns["quantity"]).ones_like(columns["quantity"], dtype=float)
            for factor in regressor.term.factors:
                value = value * factor.value(columns)
            values.append(value)
        return array_module(values[0]).stack(values, axis=-1)

    def coefficient_matrix(self, values: Any, positions: Sequence[int]) -> Any:
        """The `values` of the coefficients at these positions, as [regressors, indices]."""
        place = np.full((len(self.regressors), len(self.indices)), -1)
        place[self.regressor_of[positions], self.index_of[positions]] = range(len(positions))
        return values[place] * (place >= 0)

    def values(self, theta: Theta, occasion: Occasion) -> list[jax.Array]:
        """The value of each index on one occasion."""
        regressors = self.matrix(occasion)
        # With the random coefficients added last, all the draws share the product of the others.
        shared = [k for k, name in enumerate(self.names) if not theta.is_random(name)]
        values = list(jnp.zeros(len(self.indices)))
        if shared:
            coefficients = theta.vector([self.names[k] for k in shared])
            values = list(jnp.unstack(regressors @ self.coefficient_matrix(coefficients, shared)))
        for name, index, regressor in zip(
            self.names, self.index_of, self.regressor_of, strict=True
        ):
            if theta.is_random(name):
                values[index] = values[index] + theta[name] * regressors[regressor]
        return values
