"""What van Oest's model and its benchmark share: brand quality, incidence and brand choice.

Equation numbers are van Oest, Paap and Franses's (2002).
"""

from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from scanpanel.config.models.consumption import QuantitySpec
from scanpanel.engines.brand_design import full_design
from scanpanel.engines.consumption.kernel import QuantityKernel, Urges
from scanpanel.engines.kernel import Kernel
from scanpanel.errors import ConfigError, EstimationError
from scanpanel.modelling.choice_design import choice_problems, spread_rows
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
    pick,
)
from scanpanel.modelling.loyalty import (
    CARRYOVER,
    CARRYOVER_SCALE,
    CARRYOVER_START,
    Loyalty,
    LoyaltyRule,
    coefficients_of,
)
from scanpanel.modelling.terms import UNAVAILABLE, Columns, Factor, Terms, brand_terms

Spec = TypeVar("Spec", bound=QuantitySpec)


class Home(NamedTuple):
    loyalty: Loyalty
    stock: jax.Array


def one_less_exp(x: jax.Array) -> jax.Array:
    """1 − e^(−x), positive even where rounding has made x zero or negative."""
    return -jnp.expm1(-jnp.maximum(x, 1e-300))


def log_one_less_exp(x: jax.Array) -> jax.Array:
    return jnp.log(one_less_exp(x))


class QuantityModel(LikelihoodModel[Spec]):
    """A subclass gives the *urge*: a few numbers that its `own` coefficients make of an occasion,
    the first being the reservation price. With μ they decide every probability."""

    margins = frozenset(["incidence", "brand", "quantity"])
    noise_size = 3
    own: Sequence[Coefficient]

    def __init__(self, spec: Spec, layout: Layout) -> None:
        super().__init__(spec, layout)
        [(self.category, shape)] = layout.items()
        if not shape.rules.from_raw:
            raise ConfigError(
                f"type: {spec.type} needs quantities and dates, which prepared choice data lack. "
                "Give raw purchases under `data`, or use a logit model."
            )
        if shape.rules.settings.get("each_unit") == "true":
            raise ConfigError(
                f"type: {spec.type} explains how many packs are bought, but `each_unit` makes each "
                "a purchase of its own. Remove that under `prepare`."
            )
        self.utility = brand_terms("utility", spec.utility, self.category, shape, None)
        self.terms = [self.utility]
        self.loyalty = LoyaltyRule(len(shape.brands), spec.loyalty.updates != "occasion")
        self.coefficients = [
            *coefficients_of(self.utility),
            *[CARRYOVER] * self.utility.uses_loyalty,
            *self.own,
        ]
        self.own_part = slice(-len(self.own), None)

    @abstractmethod
    def urge(self, own: jax.Array, stock: jax.Array, columns: Columns) -> jax.Array: ...

    @abstractmethod
    def urges(self, data: Observations, rows: Sequence[np.ndarray]) -> Callable[..., Urges]:
        """The same for whole shards; see `QuantityKernel`."""

    @abstractmethod
    def log_quantity(self, urge: jax.Array, chosen: jax.Array, value: jax.Array) -> jax.Array:
        """Of the quantity bought, given the chosen brand's μ and ln Σ exp μ."""

    @abstractmethod
    def expected_packs(
        self, own: jax.Array, stock: jax.Array, columns: Columns, mu: jax.Array
    ) -> jax.Array:
        """For each brand, given that it is bought."""

    @abstractmethod
    def drawn_packs(
        self, own: jax.Array, stock: jax.Array, columns: Columns, mu: jax.Array, noise: jax.Array
    ) -> jax.Array:
        """For each brand, given that it is bought."""

    @abstractmethod
    def calibrate_own(self, data: Observations) -> Calibration: ...

    def needs(self) -> dict[str, list[Factor]]:
        return {self.category: [*super().needs()[self.category], Factor("price", True, log=True)]}

    def start(self, theta: jax.Array, first: Occasion) -> Home:
        return Home(self.loyalty.start(), first[self.category]["mean_quantity"])

    def arrive(self, theta: jax.Array, state: Home, occasion: Occasion) -> Home:
        return state._replace(loyalty=self.loyalty.arrive(state.loyalty, occasion[self.category]))

    def leave(self, theta: jax.Array, state: Home, occasion: Occasion) -> Home:
        columns, loyalty = occasion[self.category], state.loyalty
        if self.utility.uses_loyalty:
            loyalty = self.loyalty.leave(theta[len(self.utility)], loyalty, columns)
        return Home(loyalty, state.stock + columns["quantity"])

    def _mu(self, theta: jax.Array, state: Home, columns: Columns) -> jax.Array:
        """μ_j = M_j'β − ln price_j (18), [brands]; an unavailable brand's exp μ is 0.

        An occasion with no brand at all is never scored, but 1 / Σ exp μ must stay finite on it.
        """
        quality = self.utility.index(theta, {**columns, **state.loyalty._asdict()})
        is_kept = columns["available"] | ~is_stocked(columns)
        return jnp.where(is_kept, quality - jnp.log(columns["price"]), UNAVAILABLE)

    def log_purchase(self, urge: jax.Array, chosen: jax.Array, value: jax.Array) -> jax.Array:
        """Of buying (19, 30), the brand (21, 33) and the quantity."""
        buys = log_one_less_exp(urge[0] * jnp.exp(value))
        return buys + chosen - value + self.log_quantity(urge, chosen, value)

    def log_probability(self, theta: jax.Array, state: Home, occasion: Occasion) -> jax.Array:
        columns = occasion[self.category]
        mu, choice = self._mu(theta, state, columns), columns["choice"]
        urge, value = self.urge(theta[self.own_part], state.stock, columns), logsumexp(mu)
        chosen = jnp.where(choice == NO_PURCHASE, value, mu[choice])
        none = -urge[0] * jnp.exp(value)  # 17
        return jnp.where(choice == NO_PURCHASE, none, self.log_purchase(urge, chosen, value))

    def _choices(self, theta: jax.Array, state: Home, columns: Columns) -> tuple[Any, ...]:
        """μ, the probability of a purchase, and each brand's given one."""
        mu = self._mu(theta, state, columns)
        reservation = self.urge(theta[self.own_part], state.stock, columns)[0]
        buys = jnp.where(is_stocked(columns), -jnp.expm1(-reservation * jnp.exp(mu).sum()), 0.0)
        return mu, buys, jax.nn.softmax(mu)

    def demand(self, theta: jax.Array, state: Home, occasion: Occasion) -> dict[str, Demand]:
        columns = occasion[self.category]
        mu, buys, shares = self._choices(theta, state, columns)
        packs = self.expected_packs(theta[self.own_part], state.stock, columns, mu)
        return {self.category: Demand(buys * shares, buys * shares * packs)}

    def draw(
        self, theta: jax.Array, state: Home, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        columns = occasion[self.category]
        mu, buys, shares = self._choices(theta, state, columns)
        brand = pick(shares, noise[1])
        packs = self.drawn_packs(theta[self.own_part], state.stock, columns, mu, noise[2])
        choice = jnp.where(noise[0] < buys, brand, NO_PURCHASE)
        return {self.category: Outcome(choice, packs[brand])}

    def kernel(self, data: Observations, random: Sequence[int] = (), draws: int = 1) -> Kernel:
        intercepts = {k for k, term in enumerate(self.utility) if not term.factors}
        if set(random) <= intercepts:
            return QuantityKernel(self, data, random, draws)
        return super().kernel(data, random, draws)

    def calibrate(self, data: Observations) -> Calibration:
        rows, columns = spread_rows(data), data.columns[self.category]
        design = full_design(data, self.utility, self.loyalty, CARRYOVER_START, rows)
        start, scale = np.zeros(len(self.utility)), term_scales(design[columns["available"][rows]])
        counts = np.bincount(columns["choice"][data.scored > 0] + 1, minlength=design.shape[1] + 1)
        exposure = (columns["available"][rows] / columns["price"][rows]).mean(axis=0)
        exposure[exposure == 0] = exposure.max() / len(rows)  # These rows can miss a rare brand.
        hazards = (counts[1:] + 0.5) / counts.sum() / exposure
        for k, term in enumerate(self.utility):
            if not term.factors:
                start[k], scale[k] = np.log(hazards[term.brand]), 1.0
        own, has_carryover = self.calibrate_own(data), self.utility.uses_loyalty
        return Calibration(
            np.concatenate([start, [CARRYOVER_START] * has_carryover, own.start]),
            np.concatenate([scale, [CARRYOVER_SCALE] * has_carryover, own.scale]),
        )

    def check(self, data: Observations, free: Collection[str]) -> None:
        bought = data.columns[self.category]["choice"][data.scored > 0] != NO_PURCHASE
        if bought.all() or not bought.any():
            raise EstimationError(
                f"{'every' if bought.all() else 'no'} occasion is a purchase, so nothing tells "
                "when households buy. Give all their trips under `data.trips`, or loosen the "
                "sample rules."
            )
        outside = Terms("no_purchase", self.category, (), None)
        brands = self.layout[self.category].brands
        if problems := choice_problems(data, self.utility, outside, self.loyalty, free, brands):
            raise EstimationError(*problems)
