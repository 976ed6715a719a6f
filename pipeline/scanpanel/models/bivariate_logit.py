"""The bivariate logit, `type: bivariate_logit`, of Niraj, Padmanabhan and Seetharaman (2008).

On each trip a household picks a *bundle* of two categories: neither, one of them, or both. Both
together may be worth more than their sum, as complements are. It then picks how much of each it
buys, in a second logit of the same kind. A category's price and promotions may move the other too.

    The paper                    Here
    X_1 β_11 + X_2 β_21          a_1, `indices.incidence[0]`: incidence[bacon].price[eggs], ...
    X_1 β_12 + X_2 β_22          a_2, `indices.incidence[1]`: incidence[eggs].price[eggs], ...
    γ_11                         incidence.joint[bacon,eggs]
    IV, η                        `inclusive_value`, incidence.inclusive_value
    Z_1 δ_11 + Z_2 δ_21          b_1(2), `indices.quantity[0][2]`: quantity[bacon].price[eggs], ...
    Z_1 δ_12 + Z_2 δ_22          b_2(2), `indices.quantity[1][2]`: quantity[eggs].price[eggs], ...
    τ_22, τ_33                   quantity.joint[bacon,eggs], quantity.joint[bacon,eggs,3]
    Z_1 θ_11 + Z_2 θ_21          c_1(2), `indices.quantity_alone[0][2]`: quantity_alone[bacon]. ...
    Z_1 θ_12 + Z_2 θ_22          c_2(2), `indices.quantity_alone[1][2]`: quantity_alone[eggs]. ...
    U_10 − ε_10, u_21 − ζ_21     `utilities[1, 0]` of the bundles, `utilities[2, 1]` of the levels
    π_s                          class[s].share, with the study's `classes`

Utilities and probabilities are dicts, keyed by the paper's subscripts. In the code
`theta` is always a household's coefficients by name, and never the paper's θ. With more than two
categories the model is the multivariate logit of incidence, whose functions follow the paper's.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from scanpanel.config.models.basket import BivariateLogitSpec
from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.basket.basket_model import ETA, BasketIndices, BasketModel
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.interface import Demand, Occasion, Outcome, State, draw_position
from scanpanel.modelling.probability import Probability

Key = TypeVar("Key")
ByLevel = dict[int, Any]
"""An entry for each of one category's levels of quantity, from 1."""
ByPair = dict[tuple[int, int], Any]
"""An entry for each bundle, such as (1, 0), or for each pair of levels, such as (2, 1)."""


class StageProbabilities(NamedTuple):
    """Each `Probability` that the paper's Table 1 multiplies."""

    bundles: ByPair
    """P_00 to P_11."""

    together: ByPair
    """p_11 to p_22, given that both categories are bought."""

    alone: list[ByLevel]
    """p_10 and p_20, then p_01 and p_02, given that just that category is bought."""


def bundle_utilities(
    indices: Sequence[jax.Array], gamma: jax.Array, eta: jax.Array, inclusive_value: jax.Array
) -> ByPair:
    """The utility of each bundle, without its error (equations 1 to 4).

        U_10 = a_1,    U_01 = a_2,    U_11 = a_1 + a_2 + γ + η IV,    U_00 = 0

    `indices` holds a_1 and a_2. With γ = η = 0 the two categories are bought independently.
    """
    a_1, a_2 = indices
    both = a_1 + a_2 + gamma + eta * inclusive_value
    return {(0, 0): 0.0, (0, 1): a_2, (1, 0): a_1, (1, 1): both}


def bundle_probabilities(utilities: ByPair) -> ByPair:
    """The `Probability` of each bundle (equation 5).

        P_ab = exp(U_ab) / (exp(U_00) + exp(U_10) + exp(U_01) + exp(U_11))

    `utilities` are those of equations 1 to 4.
    """
    return _logit(utilities)


def quantity_utilities(indices: Sequence[ByLevel], taus: ByLevel) -> ByPair:
    """The utility of each pair of levels when both categories are bought (equations 6 to 9).

        u_21 = b_1(2),    u_12 = b_2(2),    u_22 = b_1(2) + b_2(2) + τ_22,    u_11 = 0

    `indices` holds b_1 and b_2, which are 0 at level 1. For any number of levels this is

        u_gh = b_1(g) + b_2(h) + Σ τ_ll, over the levels l from 2 that both g and h reach

    which stands for equations 13 to 21. As printed, they give each pair an index of its own, whose
    intercept would absorb the τs.
    """
    b_1, b_2 = indices
    return {
        (g, h): b_1[g] + b_2[h] + sum(tau for level, tau in taus.items() if level <= min(g, h))
        for g, h in itertools.product(b_1, b_2)
    }


def joint_quantity_probabilities(utilities: ByPair) -> ByPair:
    """The `Probability` of each pair of levels, given that both are bought (equation 10).

        p_gh = exp(u_gh) / (1 + exp(u_21) + exp(u_12) + exp(u_22))

    The 1 is exp(u_11). The paper's denominator lacks it.
    """
    return _logit(utilities)


def inclusive_value(utilities: ByPair) -> jax.Array:
    """The attraction of buying much of both categories (defined below equation 10).

        IV = b_1(2) + b_2(2) + τ_22 = u_22

    `utilities` are those of equations 6 to 9. Unlike a nested logit's, this IV is no log-sum.
    """
    return utilities[2, 2]


def single_quantity_probabilities(index: ByLevel) -> ByLevel:
    """The `Probability` of each level of a category that is bought alone (equations 11 and 12).

        p_20 = exp(c_1(2)) / (1 + exp(c_1(2))),    p_10 = 1 / (1 + exp(c_1(2)))

    `index` is c_1 for these, and c_2 for p_02 and p_01. With more levels the logit is over all.
    """
    return _logit(index)


def occasion_log_likelihood(stages: StageProbabilities, g: jax.Array, h: jax.Array) -> jax.Array:
    """The log of one trip's factor in the likelihood (the braces of equation 22, and Table 1).

        P_00,    P_10 p_g0,    P_01 p_0h,    or    P_11 p_gh

    `g` and `h` are the two categories' observed levels, with 0 for no purchase. Estimation takes
    the product over a household's trips, and the sum over its possible classes.
    """
    first, second = g > 0, h > 0
    factors = [
        *(((first == a) & (second == b), p) for (a, b), p in stages.bundles.items()),
        *(((g == a) & (h == b), p) for (a, b), p in stages.together.items()),
        *(((g == a) & ~second, p) for a, p in stages.alone[0].items()),
        *((~first & (h == b), p) for b, p in stages.alone[1].items()),
    ]
    return reduce(jnp.add, (jnp.where(happened, p.log, 0.0) for happened, p in factors))


def _logit(utilities: Mapping[Key, Any]) -> dict[Key, Probability]:
    """exp(u) / Σ exp(u) for each alternative. The largest u is taken out, so none overflows."""
    top = jax.lax.stop_gradient(reduce(jnp.maximum, utilities.values()))
    shifted = {key: utility - top for key, utility in utilities.items()}
    weights = {key: jnp.exp(utility) for key, utility in shifted.items()}
    total = reduce(jnp.add, weights.values())
    log_total = jnp.log(total)
    return {key: Probability(weights[key] / total, shifted[key] - log_total) for key in utilities}


# More than two categories.


class SplitUtilities(NamedTuple):
    """The utility of every bundle of many categories, in three parts.

    A bundle is a subset m of the first half of the categories with a subset n of the second. Its
    utility is `first[m] + joint[m, n] + second[n]`.
    """

    first: jax.Array
    joint: jax.Array
    second: jax.Array


def all_bundles(categories: int) -> np.ndarray:
    """Every subset of so many categories as 0s and 1s, in binary order: [bundles, categories]."""
    return np.array(list(itertools.product([0.0, 1.0], repeat=categories)))


def multivariate_utilities(indices: jax.Array, gammas: jax.Array) -> SplitUtilities:
    """The utility of each bundle of many categories (equations 1 to 4, extended, with no IV).

        U_I = Σ_c I_c a_c + Σ_(c<d) I_c I_d γ_cd

    I_c is 1 if the bundle holds category c. `indices` is a, [categories], and `gammas` has a γ for
    each pair, in the order (1, 2), (1, 3), ... The next function says why the result is split.
    """
    count, half = len(indices), len(indices) // 2
    first, second = all_bundles(half), all_bundles(count - half)
    gamma = jnp.zeros((count, count)).at[np.triu_indices(count, 1)].set(gammas)
    within_first = (first @ gamma[:half, :half] * first).sum(axis=1)
    within_second = (second @ gamma[half:, half:] * second).sum(axis=1)
    joint = within_first[:, None] + first @ gamma[:half, half:] @ second.T + within_second
    return SplitUtilities(first @ indices[:half], joint, second @ indices[half:])


def multivariate_log_probability(utilities: SplitUtilities, bought: jax.Array) -> jax.Array:
    """The log-probability of the bundle `bought`, [categories] (equation 5, extended).

        P_I = exp(U_I) / Σ_J exp(U_J),    Σ_J exp(U_J) = exp(first)' exp(joint) exp(second)

    `joint` is the same on all of a household's trips. So twelve categories take 128 exponentials
    on a trip, where the plain sum would take 4,096.
    """
    first, joint, second = (part - jax.lax.stop_gradient(part.max()) for part in utilities)
    m, n = jnp.divmod((bought * 2 ** np.arange(len(bought))[::-1]).sum(), len(second))
    is_m, is_n = jnp.arange(len(first)) == m, jnp.arange(len(second)) == n
    observed = (first * is_m).sum() + joint[m, n] + (second * is_n).sum()
    return observed - jnp.log(jnp.exp(first) @ jnp.exp(joint) @ jnp.exp(second))


class BivariateLogit(BasketModel):
    """The logit of several categories. A subclass that replaces `indices`, or one of the methods
    above `log_probability`, changes the likelihood, demand and simulations together.

    `cross_effects: false` leaves out γ, η and τ, which are then 0.
    """

    spec_class = BivariateLogitSpec

    def quantity_utilities(
        self, theta: Theta, occasion: Occasion, indices: BasketIndices
    ) -> ByPair:
        """u, the utility of each pair of levels when both categories are bought (6 to 9)."""
        taus = {level: theta.get(name, 0.0) for level, name in self.tau_names.items()}
        return quantity_utilities(indices.quantity, taus)

    def inclusive_value(
        self, theta: Theta, occasion: Occasion, indices: BasketIndices
    ) -> jax.Array:
        """IV, through which the quantities' attraction moves the purchase of both categories."""
        return inclusive_value(self.quantity_utilities(theta, occasion, indices))

    def bundle_utilities(self, theta: Theta, occasion: Occasion, indices: BasketIndices) -> ByPair:
        """U, the utility of each bundle of two categories (1 to 4)."""
        gamma, eta = (theta.get(name, jnp.zeros(())) for name in [*self.gamma_names.values(), ETA])
        iv = self.inclusive_value(theta, occasion, indices) if self.has_quantity else jnp.zeros(())
        return bundle_utilities(indices.incidence, gamma, eta, iv)

    def probabilities(
        self, theta: Theta, occasion: Occasion, indices: BasketIndices
    ) -> StageProbabilities:
        """The probabilities of two categories' bundles (5) and quantities (10 to 12)."""
        return StageProbabilities(
            bundle_probabilities(self.bundle_utilities(theta, occasion, indices)),
            joint_quantity_probabilities(self.quantity_utilities(theta, occasion, indices)),
            [single_quantity_probabilities(index) for index in indices.quantity_alone],
        )

    def multivariate_utilities(
        self, theta: Theta, occasion: Occasion, indices: BasketIndices
    ) -> SplitUtilities:
        """U, the utility of each bundle of more than two categories."""
        names = list(self.gamma_names.values())
        gammas = theta.vector(names) if self.links else jnp.zeros(len(names))
        return multivariate_utilities(jnp.stack(indices.incidence), gammas)

    # What follows from the equations.

    def log_probability(self, theta: Theta, state: State, occasion: Occasion) -> jax.Array:
        indices, levels = self.indices(theta, occasion), self.observed_levels(occasion)
        return self.log_probability_of(theta, occasion, indices, levels)

    def log_probability_of(
        self, theta: Theta, occasion: Occasion, indices: BasketIndices, levels: Sequence[jax.Array]
    ) -> jax.Array:
        """The log-probability of these levels of quantity, with 0 for no purchase (22)."""
        if len(self.categories) > 2:
            utilities = self.multivariate_utilities(theta, occasion, indices)
            return multivariate_log_probability(utilities, jnp.stack(levels))
        return occasion_log_likelihood(self.probabilities(theta, occasion, indices), *levels)

    def demand(self, theta: Theta, state: State, occasion: Occasion) -> dict[str, Demand]:
        indices = self.indices(theta, occasion)
        if len(self.categories) > 2:
            buys = self._many_bundles(theta, occasion, indices) @ all_bundles(len(self.categories))
            return {c: Demand(buys[k, None], buys[k, None]) for k, c in enumerate(self.categories)}
        bundles, together, alone = self.probabilities(theta, occasion, indices)
        demand, both = {}, bundles[1, 1].value
        for k, only in enumerate([bundles[1, 0].value, bundles[0, 1].value]):
            amounts = self._amounts(k)
            if_alone = sum(p.value * amounts[level - 1] for level, p in alone[k].items())
            if_both = sum(p.value * amounts[pair[k] - 1] for pair, p in together.items())
            buys, packs = only + both, only * if_alone + both * if_both
            demand[self.categories[k]] = Demand(buys[None], packs[None])
        return demand

    def draw(
        self, theta: Theta, state: State, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        indices, count = self.indices(theta, occasion), len(self.categories)
        if count > 2:
            bundle = draw_position(self._many_bundles(theta, occasion, indices), noise[0])
            packs = jnp.ones(count)
        else:
            stages = self.probabilities(theta, occasion, indices)
            bundle = draw_position(_as_vector(stages.bundles), noise[0])
            # Where just one category is bought, the other's level is drawn too, and is not used.
            first, second = map(_as_vector, stages.alone)
            apart = jnp.outer(first, second).ravel()
            is_both = bundle == len(stages.bundles) - 1
            pair = draw_position(jnp.where(is_both, _as_vector(stages.together), apart), noise[1])
            packs = jnp.array(list(itertools.product(self._amounts(0), self._amounts(1))))[pair]
        choices = jnp.where(jnp.asarray(all_bundles(count))[bundle] > 0, 0, NO_PURCHASE)
        return {c: Outcome(choices[k], packs[k]) for k, c in enumerate(self.categories)}

    def _many_bundles(self, theta: Theta, occasion: Occasion, indices: BasketIndices) -> jax.Array:
        """The probability of each of `all_bundles` of more than two categories, [bundles]."""
        first, joint, second = self.multivariate_utilities(theta, occasion, indices)
        return jax.nn.softmax((first[:, None] + joint + second).ravel())

    def _amounts(self, category: int) -> np.ndarray:
        """The packs at each level of the category at this position. Incidence alone counts 1."""
        return self.levels[self.categories[category]].amounts if self.has_quantity else np.ones(1)


def _as_vector(probabilities: Mapping[Any, Probability]) -> jax.Array:
    """The probabilities as a vector, in the order of their keys."""
    return jnp.stack([probabilities[key].value for key in sorted(probabilities)])
