"""The bivariate logit of incidence and quantity, and the multivariate logit of incidence.

Equation numbers are Niraj, Padmanabhan and Seetharaman's (2008). Below, a list's entries and an
array's first axis are alternatives; any further axes are occasions and draws.
"""

import functools
import itertools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.config.models.basket import BivariateLogitSpec
from scanpanel.modelling.basket.bundles import Bundles
from scanpanel.modelling.basket.cells import (
    NOT_STOCKED,
    cell_problems,
    cell_table,
    cell_warnings,
    rows_and_outcome,
)
from scanpanel.modelling.basket.indices import Equations, Stage, equation
from scanpanel.modelling.basket.packs import Levels
from scanpanel.modelling.coefficients import Coefficient, StartingPoint, Theta
from scanpanel.modelling.data.layout import Layout
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.data.reading import refuse_unshared
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.identification import term_scales
from scanpanel.modelling.interface import (
    Demand,
    LikelihoodModel,
    Occasion,
    Outcome,
    State,
    draw_position,
)
from scanpanel.modelling.terms import (
    CATEGORY_COLUMNS,
    UNAVAILABLE,
    Factor,
    array_module,
    category_terms,
    check_alike,
)

INCLUSIVE_VALUE = "incidence.inclusive_value"


def _log_share(utilities: Sequence[Any], position: jax.Array) -> jax.Array:
    """The logit's log-probability of one alternative, without a reduction over a short axis."""
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, utilities))
    chosen = sum(jnp.where(position == k, utility, 0.0) for k, utility in enumerate(utilities))
    return chosen - top - jnp.log(sum(jnp.exp(utility - top) for utility in utilities))


class BasketLogit(LikelihoodModel[BivariateLogitSpec]):
    spec_class = BivariateLogitSpec
    noise_size = 2
    reads_absent_goods = True

    def __init__(self, spec: BivariateLogitSpec, layout: Layout) -> None:
        super().__init__(spec, layout)
        names, self.count = self.categories, spec.levels
        self.levels = {c: Levels.of(self.count, layout[c].rules.pack_sizes) for c in names}
        self.bundles = Bundles(len(names))
        later = spec.terms if spec.quantity_terms is None else spec.quantity_terms
        whether = {c: category_terms("terms", spec.terms, c, layout[c]) for c in names}
        how_much = {c: category_terms("quantity_terms", later, c, layout[c]) for c in names}
        check_alike(whether.values())
        check_alike(how_much.values())
        self.terms = [*whether.values(), *how_much.values()]
        stages: list[tuple[Stage, Any, Sequence[int]]] = [
            ("incidence", whether, [0]),
            ("quantity", how_much, range(1, self.count)),
            ("quantity_alone", how_much, range(1, self.count)),
        ]
        crossed = spec.cross_effects and spec.cross_terms
        self.equations = Equations(
            [
                equation(
                    stage, c, level, [terms[k] for k in names if crossed or k == c], self.levels[c]
                )
                for stage, terms, levels in stages
                for c in names
                for level in levels
            ],
            self.levels,
        )
        pairs = [",".join(pair) for pair in itertools.combinations(names, 2)]
        links = [f"incidence.joint[{pair}]" for pair in pairs]
        if self.count > 1:
            above = ["", *(f",{level}" for level in range(3, self.count + 1))]
            links += [INCLUSIVE_VALUE, *(f"quantity.joint[{pairs[0]}{level}]" for level in above)]
        self.links = links if spec.cross_effects else []
        self._link_count = len(links)
        self.coefficients = [Coefficient(name) for name in self.equations.names + self.links]
        self.explains = frozenset(["incidence", "quantity"] if self.count > 1 else ["incidence"])
        self.outcome = "incidence" + f" and {self.count} levels of quantity" * (self.count > 1)

    def needs(self) -> dict[str, list[Factor]]:
        needs = super().needs()
        for category, factors in needs.items():
            sized = {"category_price"} | {f.column for f in factors} & {*CATEGORY_COLUMNS.values()}
            sizes = self.levels[category].sizes if self.count > 1 else ()
            factors += [Factor(f"{name}_{size}") for name in sorted(sized) for size in sizes]
        return needs

    @property
    def demand_cost(self) -> float:
        return 2 + len(self.bundles.members) / 8

    def select(self, data: Observations) -> Observations:
        refuse_unshared(data, self.terms)
        return data

    def complementarity(self, data: Observations) -> dict[str, np.ndarray]:
        """A cross-category term is held at its mean; at 0 it would move the level of sales."""
        rows, place = data.explained, self.coefficient_names.index
        design = self.equations.design(data.columns)[rows]
        means = np.average(design, axis=0, weights=data.weights[rows])[self.equations.column_of]
        held = np.eye(len(self.coefficients))
        for own in self.equations.all:
            intercept = place(next(iter(own.features)))
            for name, feature in own.features.items():
                if feature.term.of_category and feature.category != own.category:
                    held[place(name), [place(name), intercept]] = 0.0, means[place(name)]
        unlinked = np.diag(1.0 * ~np.isin(self.coefficient_names, self.links))
        return {"marketing_mix": held, "intrinsic": unlinked}

    def outcomes(self, occasion: Occasion) -> Any:
        """[..., categories]: the quantity's level, from 1; 0 is no purchase."""
        levels = [
            (occasion[c]["choice"] != NO_PURCHASE) * (1 + own.level(occasion[c]["quantity"]))
            for c, own in self.levels.items()
        ]
        return array_module(levels[0]).stack(levels, axis=-1)

    def is_open(self, occasion: Occasion) -> Any:
        """[..., equations]: false for the incidence of a category with no brand on the shelf.

        Its index is then −∞, which leaves the logit over the bundles of the other categories.
        """
        stocked = [is_stocked(occasion[category]) for category in self.layout]
        xp, later = array_module(occasion[self.categories[0]]["quantity"]), len(self.equations.all)
        return xp.stack(stocked + [xp.ones_like(stocked[0])] * (later - len(stocked)), axis=-1)

    def _utilities(self, indices: jax.Array, links: jax.Array) -> tuple[list[Any], ...]:
        """For two categories: of the bundles, of the pairs of levels, and of each one's alone."""
        gamma, eta, *taus = [*links, *[0.0] * 2] if self.links else [0.0] * (self.count + 2)
        zero, above = jnp.zeros_like(indices[0]), self.count - 1
        first, second, *alone = ([zero, *indices[2 + k * above :][:above]] for k in range(4))
        pairs = [
            first[a] + second[b] + sum(taus[: min(a, b)])  # 6–9, 13–21
            for a, b in itertools.product(range(self.count), repeat=2)
        ]
        inclusive_value = pairs[self.count + 1] if above else 0.0
        both = indices[0] + indices[1] + gamma + eta * inclusive_value  # 3
        return [zero, indices[1], indices[0], both], pairs, *alone

    def _gammas(self, links: jax.Array) -> jax.Array:
        return links if self.links else jnp.zeros((self._link_count, *links.shape[1:]))

    def log_cells(self, indices: jax.Array, links: jax.Array, outcomes: jax.Array) -> jax.Array:
        if len(outcomes) > 2:
            each = jnp.vectorize(self.bundles.log_probability, signature="(c),(p),(c)->()")
            arguments = (indices, self._gammas(links), 1.0 * outcomes)
            return each(*(jnp.moveaxis(argument, 0, -1) for argument in arguments))
        (a, b), (bundles, pairs, first, second) = outcomes, self._utilities(indices, links)
        return (
            _log_share(bundles, 2 * (a > 0) + (b > 0))  # 5
            + (a > 0) * (b > 0) * _log_share(pairs, self.count * (a - 1) + b - 1)  # 10
            + (a > 0) * (b == 0) * _log_share(first, a - 1)  # 11
            + (a == 0) * (b > 0) * _log_share(second, b - 1)  # 12
        )

    def _indices(self, theta: Theta, occasion: Occasion) -> tuple[jax.Array, jax.Array]:
        indices = self.equations.design(occasion) @ self.equations.weights(theta[:])
        indices = jnp.where(self.is_open(occasion), indices, UNAVAILABLE)
        return indices, theta[len(self.equations.names) :]

    def log_probability(self, theta: Theta, state: State, occasion: Occasion) -> jax.Array:
        return self.log_cells(*self._indices(theta, occasion), self.outcomes(occasion))

    def _stages(self, theta: Theta, occasion: Occasion) -> tuple[jax.Array, jax.Array]:
        """The probability of each bundle and, given it, of each pair of levels."""
        indices, links = self._indices(theta, occasion)
        if self.count == 1:
            bundles = jax.nn.softmax(self.bundles.utilities(indices, self._gammas(links)))
            return bundles, jnp.ones((len(bundles), 1))
        bundles, pairs, first, second = (
            jax.nn.softmax(jnp.stack(utilities)) for utilities in self._utilities(indices, links)
        )
        apart = jnp.outer(first, second).ravel()
        return bundles, jnp.stack([apart, apart, apart, pairs])

    @functools.cached_property
    def _amounts(self) -> np.ndarray:
        """[pairs of levels, categories]"""
        amounts = (own.amounts if self.count > 1 else [1.0] for own in self.levels.values())
        return np.array(list(itertools.product(*amounts)))

    def demand(self, theta: Theta, state: State, occasion: Occasion) -> dict[str, Demand]:
        bundles, levels = self._stages(theta, occasion)
        buys = bundles @ self.bundles.members
        packs = bundles @ (self.bundles.members * (levels @ self._amounts))
        return {c: Demand(buys[k, None], packs[k, None]) for k, c in enumerate(self.layout)}

    def draw(
        self, theta: Theta, state: State, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        bundles, levels = self._stages(theta, occasion)
        bundle = draw_position(bundles, noise[0])
        choices = jnp.where(jnp.asarray(self.bundles.members)[bundle] > 0, 0, NO_PURCHASE)
        packs = jnp.asarray(self._amounts)[draw_position(levels[bundle], noise[1])]
        return {c: Outcome(choices[k], packs[k]) for k, c in enumerate(self.layout)}

    def _scored(self, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        rows = data.scored > 0
        return self.equations.design(data.columns)[rows], self._decisions(data)[rows]

    def _decisions(self, data: Observations) -> np.ndarray:
        """The `outcomes`, [rows, categories], with NOT_STOCKED where there was nothing to buy."""
        stocked = np.column_stack([is_stocked(data.columns[c]) for c in self.layout])
        return np.where(stocked, self.outcomes(data.columns), NOT_STOCKED)

    def starting_point(self, data: Observations) -> StartingPoint:
        (design, outcomes), names = self._scored(data), self.coefficient_names
        start, scale = np.zeros(len(names)), np.ones(len(names))
        scale[: len(self.equations.names)] = term_scales(design)[self.equations.column_of]
        for own in self.equations.all:
            _, happened = rows_and_outcome(own, self.categories, outcomes)
            odds = (happened.sum() + 0.5) / ((~happened).sum() + 0.5)
            start[names.index(next(iter(own.features)))] = np.log(odds)
        return StartingPoint(start, scale)

    def check(self, data: Observations, free: Collection[str]) -> None:
        cell_problems(self, *self._scored(data), free)

    def remarks(self, data: Observations) -> tuple[dict[str, Any], list[str]]:
        rows = data.counted & data.in_sample("estimation")
        cells = cell_table(self, self._decisions(data)[rows])
        return {"outcome_counts": cells}, cell_warnings(cells)
