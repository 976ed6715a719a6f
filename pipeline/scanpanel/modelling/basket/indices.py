"""The linear indices of the logit of several categories, over one shared list of columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from scanpanel.modelling.basket.packs import Levels
from scanpanel.modelling.interface import Occasion
from scanpanel.modelling.terms import Term, Terms, array_module

Stage = Literal["incidence", "quantity", "quantity_alone"]


@dataclass(frozen=True)
class Feature:
    category: str
    term: Term
    level: int | None = None
    """Where a category has pack sizes: the quantity level whose packs give the value."""


@dataclass(frozen=True)
class Equation:
    stage: Stage
    category: str
    level: int
    """Counted from 0, which no quantity equation has."""

    features: dict[str, Feature]
    """By parameter name."""


def equation(
    stage: Stage, category: str, level: int, terms: Sequence[Terms], levels: Levels
) -> Equation:
    """An intercept, and each term for each of the categories of `terms`."""
    part = f"{stage}[{category}{f',{level + 1}' if level > 1 else ''}]"
    first = terms[0].category
    features = {f"{part}.intercept": Feature(first, Term("intercept"))}
    for k, shared in enumerate(terms[0]):
        if not shared.of_category:
            features[f"{part}.{shared.name}"] = Feature(first, shared)
            continue
        for own in terms:
            by_packs = level and levels.sizes and own.category == category
            feature = Feature(own.category, own.terms[k], level if by_packs else None)
            features[f"{part}.{shared.name}[{own.category}]"] = feature
    return Equation(stage, category, level, features)


class Equations:
    def __init__(self, equations: Sequence[Equation], levels: Mapping[str, Levels]) -> None:
        self.all, self._levels = equations, levels
        self.names = [name for own in equations for name in own.features]
        self.features = list(dict.fromkeys(f for own in equations for f in own.features.values()))
        self.column_of = np.array(
            [self.features.index(f) for own in equations for f in own.features.values()]
        )
        self.equation_of = np.repeat(range(len(equations)), [len(e.features) for e in equations])

    def design(self, occasion: Occasion) -> Any:
        """[..., features], for one occasion or many."""
        values = []
        for feature in self.features:
            columns = occasion[feature.category]
            if feature.level is not None:
                columns = self._levels[feature.category].columns_at(feature.level, columns)
            value = 1.0 + 0.0 * columns["quantity"]
            for factor in feature.term.factors:
                value = value * factor.value(columns)
            values.append(value)
        return array_module(values[0]).stack(values, axis=-1)

    def weights(self, theta: Any) -> Any:
        """[features, equations], from the coefficients, which lead `theta`."""
        place = np.full((len(self.features), len(self.all)), -1)
        place[self.column_of, self.equation_of] = np.arange(len(self.names))
        return theta[place] * (place >= 0)
