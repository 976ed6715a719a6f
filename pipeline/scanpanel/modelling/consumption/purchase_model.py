"""What van Oest's model and its benchmark share: brand quality, incidence and brand choice.

Equation numbers are van Oest, Paap and Franses's (2002).
"""

from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from scanpanel.config.models.consumption import QuantitySpec
from scanpanel.engines.consumption.kernel import Urges
from scanpanel.errors import ConfigError, EstimationError
from scanpanel.modelling.brands.brand_model import BrandModel
from scanpanel.modelling.brands.checks import choice_problems
from scanpanel.modelling.brands.design import spread_rows
from scanpanel.modelling.coefficients import Coefficient, Start, StartingPoint, Theta
from scanpanel.modelling.data.layout import Layout
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.interface import Demand, Occasion, Outcome, draw_position
from scanpanel.modelling.terms import UNAVAILABLE, Columns, Factor, Terms

Spec = TypeVar("Spec", bound=QuantitySpec)


Home = dict


def one_less_exp(x: jax.Array) -> jax.Array:
    """1 − e^(−x), positive even where rounding has made x zero or negative."""
    return -jnp.expm1(-jnp.maximum(x, 1e-300))


def log_one_less_exp(x: jax.Array) -> jax.Array:
    return jnp.log(one_less_exp(x))


class QuantityModel(BrandModel[Spec]):
    """A subclass gives the *urge*: a few numbers that its `own` coefficients make of an occasion,
    the first being the reservation price. With μ they decide every probability."""

    explains = frozenset(["incidence", "brand", "quantity"])
    noise_size = 3

    @property
    def own(self) -> Sequence[Coefficient]:
        return self.extra_coefficients

    def __init__(self, spec: Spec, layout: Layout) -> None:
        super().__init__(spec, layout)
        shape = layout[self.category]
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
        self.utility = self.utility_terms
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
    def calibrate_own(self, data: Observations) -> StartingPoint: ...

    def needs(self) -> dict[str, list[Factor]]:
        return {self.category: [*super().needs()[self.category], Factor("price", True, log=True)]}

    def initial_state(self, theta: Theta, first: Occasion) -> Home:
        return super().initial_state(theta, first) | {
            "stock": first[self.category]["mean_quantity"]
        }

    def after_occasion(self, theta: Theta, state: Home, occasion: Occasion) -> Home:
        stock = state["stock"] + occasion[self.category]["quantity"]
        return super().after_occasion(theta, state, occasion) | {"stock": stock}

    def _mu(self, theta: Theta, state: Home, columns: Columns) -> jax.Array:
        """μ_j = M_j'β − ln price_j (18), [brands]; an unavailable brand's exp μ is 0.

        An occasion with no brand at all is never scored, but 1 / Σ exp μ must stay finite on it.
        """
        quality = self.utility.index(theta, {**columns, **state})
        is_kept = columns["available"] | ~is_stocked(columns)
        return jnp.where(is_kept, quality - jnp.log(columns["price"]), UNAVAILABLE)

    def log_purchase(self, urge: jax.Array, chosen: jax.Array, value: jax.Array) -> jax.Array:
        """Of buying (19, 30), the brand (21, 33) and the quantity."""
        buys = log_one_less_exp(urge[0] * jnp.exp(value))
        return buys + chosen - value + self.log_quantity(urge, chosen, value)

    def log_probability(self, theta: Theta, state: Home, occasion: Occasion) -> jax.Array:
        columns = occasion[self.category]
        mu, choice = self._mu(theta, state, columns), columns["choice"]
        urge, value = self.urge(theta[self.own_part], state["stock"], columns), logsumexp(mu)
        chosen = jnp.where(choice == NO_PURCHASE, value, mu[choice])
        none = -urge[0] * jnp.exp(value)  # 17
        return jnp.where(choice == NO_PURCHASE, none, self.log_purchase(urge, chosen, value))

    def _choices(self, theta: Theta, state: Home, columns: Columns) -> tuple[Any, ...]:
        """μ, the probability of a purchase, and each brand's given one."""
        mu = self._mu(theta, state, columns)
        reservation = self.urge(theta[self.own_part], state["stock"], columns)[0]
        buys = jnp.where(is_stocked(columns), -jnp.expm1(-reservation * jnp.exp(mu).sum()), 0.0)
        return mu, buys, jax.nn.softmax(mu)

    def demand(self, theta: Theta, state: Home, occasion: Occasion) -> dict[str, Demand]:
        columns = occasion[self.category]
        mu, buys, shares = self._choices(theta, state, columns)
        packs = self.expected_packs(theta[self.own_part], state["stock"], columns, mu)
        return {self.category: Demand(buys * shares, buys * shares * packs)}

    def draw(
        self, theta: Theta, state: Home, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        columns = occasion[self.category]
        mu, buys, shares = self._choices(theta, state, columns)
        brand = draw_position(shares, noise[1])
        packs = self.drawn_packs(theta[self.own_part], state["stock"], columns, mu, noise[2])
        choice = jnp.where(noise[0] < buys, brand, NO_PURCHASE)
        return {self.category: Outcome(choice, packs[brand])}

    def starts_from_data(self, data: Observations) -> dict[str, Start]:
        rows, columns = spread_rows(data), data.columns[self.category]
        counts = self.outcome_counts(data)
        exposure = (columns["available"][rows] / columns["price"][rows]).mean(axis=0)
        exposure[exposure == 0] = exposure.max() / len(rows)  # These rows can miss a rare brand.
        hazards = (counts[1:] + 0.5) / counts.sum() / exposure
        own = zip(self.own, *self.calibrate_own(data), strict=True)
        starts = super().starts_from_data(data) | self.intercept_starts(np.log(hazards))
        return starts | {c.name: Start(value, scale) for c, value, scale in own}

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
