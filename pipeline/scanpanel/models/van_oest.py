"""The consumption model, `type: van_oest`, of van Oest, Paap and Franses (2002).

A household gets utility from consuming, not from buying. Each day it plans how to spread its stock
over the days ahead, and consumes that day's part. In the shop it takes the brand with the most
quality for a dollar, and adds packs while the next one is worth its price. The fuller the pantry,
the less a pack is worth, so one error for each brand decides whether, what and how much it buys.

    The paper            Here
    S, C, Q              `stock`, `consumed`, `purchased`, in reference packs
    S − C                `left`; in the shop, `columns[STOCK]`
    C̄                    `rate`, `columns[RATE]`: the panel's consumption_rate, in packs a day
    ρ, θ, δ              consumption.discount_rate, consumption.curvature, consumption.horizon
    ν                    consumption.dampening; `log_nu` is its logarithm
    T                    `horizon`, in days
    U(S), V(q)           `stock_utility`, `utility_after_purchase`
    V(q) − V(q − 1)      g_q, the *gain* from the q-th pack
    V(1) − V(0)          R, the `reservation_price`
    M'β                  `quality`: the index of utility.intercept[brand], utility.loyalty, ...
    μ_j                  `mu`, [brands]
    Σ_k exp(μ_k)         `category_value`
    q, q_max             `packs`, the study's max_quantity

In the code `theta` is always a household's coefficients by name, and never the paper's θ. Arrays
are scalars unless a shape is given. `modelling/consumption/` runs these equations day by day.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scanpanel.config.models.consumption import VanOestSpec
from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.coefficients import Coefficient, Theta
from scanpanel.modelling.consumption.purchase_model import of_brand, on_shelf
from scanpanel.modelling.consumption.stock_model import (
    RATE,
    STOCK,
    Consumption,
    StockModel,
    StockTheta,
)
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.interface import Occasion, State
from scanpanel.modelling.probability import Probability
from scanpanel.modelling.terms import Columns, array_module

CURVATURE = Coefficient(
    "consumption.curvature", lower=1e-3, upper=0.99, start=0.15, scale=0.1, null=None
)
# As θ nears 0 the data fix ν alone, so θ's bound decides ρ.
DISCOUNT_RATE = Coefficient(
    "consumption.discount_rate",
    lower=1e-6,
    upper=100.0,
    start=0.03,
    scale=0.03,
    null=None,
    follows=CURVATURE.name,
)
# At δ = 0 a household plans for just as long as its stock would last at its average rate.
HORIZON = Coefficient("consumption.horizon", lower=-10.0, upper=10.0, start=0.0, null=0.0)


class Gains(NamedTuple):
    """The four gains on which the probability of buying from `fewest` to `most` packs depends.

    The likelihood asks for one quantity q, which is then both ends of the range.
    """

    first: jax.Array
    """g_1"""

    last_bought: jax.Array
    """g_q at q = `fewest`"""

    first_refused: jax.Array
    """g_(q+1) at q = `most`"""

    beyond_max: jax.Array
    """g_(q_max+1)"""

    fewest: Any = None
    most: Any = None
    """Equation 28 doesn't read the range itself, but a distribution that replaces it may."""


def next_stock(left: jax.Array, purchased: jax.Array) -> jax.Array:
    """The stock at the start of a day (equation 1).

        S_t = S_(t−1) − C_(t−1) + Q_(t−1)

    `left` is the day before's S − C, and `purchased` is its Q.
    """
    return left + purchased


def log_dampening(discount_rate: Any, curvature: Any) -> Any:
    """The log of the factor by which planned consumption falls each day (below equation 6).

        ν = (1 + ρ)^(−1/θ)

    ν itself underflows where θ is small.
    """
    return -array_module(discount_rate).log1p(discount_rate) / curvature


def optimal_consumption(stock: jax.Array, log_nu: jax.Array, horizon: jax.Array) -> Consumption:
    """Today's consumption, and what it leaves (equation 5; with equation 8 for T, equation 9).

        C = S (1 − ν) / (1 − ν^(T+1))

    The code has the same in terms of k, all later days' planned consumption over today's:

        k = ν (1 − ν^T) / (1 − ν),    C = S / (1 + k),    S − C = S k / (1 + k)

    Subtracting C from S would lose every digit when a small stock is nearly all consumed.
    """
    later = jnp.expm1(horizon * log_nu) * (jnp.exp(log_nu) / jnp.expm1(log_nu))
    return Consumption(consumed=stock / (1 + later), left=stock * later / (1 + later))


def stock_utility(stock: jax.Array, consumed: jax.Array, curvature: jax.Array) -> jax.Array:
    """The discounted utility of consuming a positive stock as planned (equation 7).

        U(S) = C^(−θ) S / (1 − θ)

    `consumed` is the C of equation 5. The power is taken as exp(−θ ln C), which is quicker.
    """
    return jnp.exp(-curvature * jnp.log(consumed)) * stock / (1 - curvature)


def planning_horizon(stock: jax.Array, rate: jax.Array, delta: jax.Array) -> jax.Array:
    """The days over which a household spreads its stock (equation 8).

        T = exp(δ) S / C̄

    S / C̄ is how long the stock would last at the household's average `rate`.
    """
    return jnp.exp(delta) / rate * stock


def utility_after_purchase(
    utility: Callable[[jax.Array], jax.Array], left: jax.Array, packs: jax.Array
) -> jax.Array:
    """The utility of the stock once q packs are added to it (equation 14).

        V(q) = U(S − C + q)

    `utility` is the function U, and `left` is S − C. U(0) is its limit, 0, since equation 7 is
    0 · ∞ there.
    """
    stock = left + packs
    return jnp.where(stock > 0, utility(jnp.where(stock > 0, stock, 1.0)), 0.0)


def log_no_purchase_probability(
    reservation_price: jax.Array, category_value: jax.Array
) -> jax.Array:
    """The log-probability that no brand's first pack is worth its price (equation 17).

        P(Y = 0) = exp(−[V(1) − V(0)] Σ_k exp(μ_k))

    The bracket is the `reservation_price` of equation 32, and the sum is the `category_value`.
    """
    return -reservation_price * category_value


def log_quality_per_dollar(quality: jax.Array, price: jax.Array) -> jax.Array:
    """μ, the log of each brand's quality for a dollar, without its error (equation 18).

        μ_j = M_j'β − ln P_j

    `quality` is M'β and `price` is P. They and the result are [brands].
    """
    return quality - jnp.log(price)


def log_purchase_probability(reservation_price: jax.Array, category_value: jax.Array) -> jax.Array:
    """The log-probability of buying some brand (equation 19).

        P(Y = 1) = 1 − exp(−[V(1) − V(0)] Σ_k exp(μ_k))

    It is the complement of equation 17, and takes the same arguments.
    """
    log_no_purchase = log_no_purchase_probability(reservation_price, category_value)
    return jnp.log(_one_minus_exp(-log_no_purchase))


def log_brand_probability(mu: jax.Array, category_value: jax.Array) -> jax.Array:
    """The log-probability of each brand given a purchase (equation 21).

        P(B = j | Y = 1) = exp(μ_j) / Σ_k exp(μ_k)

    `mu` and the result are [brands]. The stock plays no part.
    """
    return mu - jnp.log(category_value)


def quantity_probability(gains: Gains, w: jax.Array) -> Probability:
    """The probability of q packs, given that brand j is bought (equation 28).

        P(Q = q) = [exp(−g_(q+1) w) − exp(−g_q w)] / [exp(−g_(q_max+1) w) − exp(−g_1 w)]

    with w = exp(μ_j). Each difference loses its digits when w is small, and underflows when w is
    large. So the code takes the first term out of each, and has the product of

        exp(−(g_(q+1) − g_(q_max+1)) w)
        [1 − exp(−(g_q − g_(q+1)) w)] / [1 − exp(−(g_1 − g_(q_max+1)) w)]

    Summed over a range of q, the first form keeps only the outer terms of its numerator. So the
    same formula gives the probability of the range in `gains`, as demand needs for q or more.
    """
    numerator = _one_minus_exp((gains.last_bought - gains.first_refused) * w)
    denominator = _one_minus_exp((gains.first - gains.beyond_max) * w)
    exponent = -(gains.first_refused - gains.beyond_max) * w
    return Probability.from_log(exponent) * Probability.of(numerator / denominator)


def occasion_log_likelihood(
    bought: jax.Array,
    log_incidence: tuple[jax.Array, jax.Array],
    log_brand: jax.Array,
    log_quantity: jax.Array,
) -> jax.Array:
    """The log of one trip's factor in the likelihood (equation 29).

        [P(Y = 1) P(B = j | Y = 1) P(Q = q | Y = 1, B = j)]^y · P(Y = 0)^(1 − y)

    `bought` is y, and `log_incidence` holds the logs of P(Y = 1) and P(Y = 0). The last two
    arguments are those of the brand j and the quantity q that were observed.
    """
    log_purchase, log_no_purchase = log_incidence
    return jnp.where(bought, log_purchase + log_brand + log_quantity, log_no_purchase)


def reservation_price(utility_after: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """The most that a household pays for a unit of quality (the right side of equation 32).

        R = V(1) − V(0)

    `utility_after` is the function V of equation 14. R falls as the stock grows.
    """
    without, with_one = utility_after(jnp.arange(2.0))
    return with_one - without


def _one_minus_exp(x: jax.Array) -> jax.Array:
    """1 − exp(−x), kept positive even where rounding has made x zero or negative.

    The floor's square, which the derivative of a quotient takes, must not underflow.
    """
    return -jnp.expm1(-jnp.maximum(x, 1e-150))


class VanOest(StockModel):
    """Van Oest's model. A subclass that replaces one of the methods above `log_probability`
    changes the likelihood, demand, simulations and the fit's tables together."""

    spec_class = VanOestSpec
    extra_coefficients = (DISCOUNT_RATE, CURVATURE, HORIZON)
    defining_keys = ("loyalty", "quantity_rule", "max_quantity")

    # At home.

    def available_stock(
        self, theta: StockTheta, columns: Columns, left: jax.Array, purchased: jax.Array
    ) -> jax.Array:
        """S, the stock at the start of a day (1)."""
        return next_stock(left, purchased)

    def log_dampening(self, theta: StockTheta) -> Any:
        """ln ν, the rate at which planned consumption falls from day to day (6)."""
        return log_dampening(theta[DISCOUNT_RATE.name], theta[CURVATURE.name])

    def planning_horizon(self, theta: StockTheta, columns: Columns, stock: jax.Array) -> jax.Array:
        """T, the days over which this stock is spread (8)."""
        return planning_horizon(stock, columns[RATE], theta[HORIZON.name])

    def consumption(self, theta: StockTheta, columns: Columns, stock: jax.Array) -> Consumption:
        """C and S − C, what a day takes of this stock and what it leaves (5, 9)."""
        horizon = self.planning_horizon(theta, columns, stock)
        return optimal_consumption(stock, self.log_dampening(theta), horizon)

    def stock_utility(self, theta: StockTheta, columns: Columns, stock: jax.Array) -> jax.Array:
        """U(S), the utility of a positive stock (7)."""
        consumed = self.consumption(theta, columns, stock).consumed
        return stock_utility(stock, consumed, theta[CURVATURE.name])

    # In the shop.

    def utility_after(self, theta: StockTheta, columns: Columns, packs: jax.Array) -> jax.Array:
        """V(q), the utility of the stock with each of these numbers of packs added (14)."""
        utility = partial(self.stock_utility, theta, columns)
        return jax.vmap(partial(utility_after_purchase, utility, columns[STOCK]))(packs)

    def reservation_price(self, theta: StockTheta, columns: Columns) -> jax.Array:
        """R, the gain from the first pack (32)."""
        return reservation_price(partial(self.utility_after, theta, columns))

    def brand_values(self, theta: Theta, columns: Columns) -> jax.Array:
        """μ, the log of each brand's quality for a dollar, [brands] (18)."""
        quality = self.utility_terms.index(theta, columns)
        return on_shelf(log_quality_per_dollar(quality, columns["price"]), columns)

    def log_incidence(
        self, theta: Theta, columns: Columns, mu: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The log-probabilities of buying (19) and of not buying (17)."""
        price, value = self.reservation_price(self.stock_theta(theta), columns), jnp.exp(mu).sum()
        return log_purchase_probability(price, value), log_no_purchase_probability(price, value)

    def log_brand_choice(self, theta: Theta, columns: Columns, mu: jax.Array) -> jax.Array:
        """The log-probability of each brand given a purchase, [brands] (21)."""
        return log_brand_probability(mu, jnp.exp(mu).sum())

    def quantity_probability(
        self, theta: Theta, columns: Columns, mu: jax.Array, brand: jax.Array, gains: Gains
    ) -> Probability:
        """The probability of `gains.fewest` to `gains.most` packs of this brand (28).

        `quantity_rule: exact` allows for the brand being the best, which makes w the sum over all.
        """
        is_exact = self.spec.quantity_rule == "exact"
        w = jnp.exp(mu).sum() if is_exact else of_brand(jnp.exp(mu), brand)
        return quantity_probability(gains, w)

    # What follows from the equations.

    def log_probability(self, theta: Theta, state: State, occasion: Occasion) -> jax.Array:
        columns = self.columns(state, occasion)
        mu, brand = self.brand_values(theta, columns), columns["choice"]
        q, most = self.whole_packs(columns["quantity"]), self.spec.max_quantity
        packs = jnp.array([0, 1, q - 1, q, q + 1, most, most + 1])
        v = jnp.unstack(self.utility_after(self.stock_theta(theta), columns, packs))
        gains = Gains(v[1] - v[0], v[3] - v[2], v[4] - v[3], v[6] - v[5], fewest=q, most=q)
        return occasion_log_likelihood(
            brand != NO_PURCHASE,
            self.log_incidence(theta, columns, mu),
            of_brand(self.log_brand_choice(theta, columns, mu), brand),
            self.quantity_probability(theta, columns, mu, brand, gains).log,
        )

    def _at_least(
        self, theta: Theta, columns: Columns, mu: jax.Array, brand: jax.Array
    ) -> jax.Array:
        """The probability of q or more packs of this brand, for q from 1 to q_max."""
        most = self.spec.max_quantity
        packs = jnp.arange(most + 2.0)
        g = jnp.diff(self.utility_after(self.stock_theta(theta), columns, packs))
        gains = Gains(g[0], g[:-1], g[-1], g[-1], fewest=packs[1:-1], most=packs[most])
        return self.quantity_probability(theta, columns, mu, brand, gains).value

    def expected_packs(
        self, theta: Theta, columns: Columns, mu: jax.Array, brand: jax.Array
    ) -> jax.Array:
        return self._at_least(theta, columns, mu, brand).sum()

    def drawn_packs(
        self, theta: Theta, columns: Columns, mu: jax.Array, brand: jax.Array, uniform: jax.Array
    ) -> jax.Array:
        return 1.0 + (self._at_least(theta, columns, mu, brand)[1:] > 1 - uniform).sum()

    def derived(self, values: Mapping[str, float]) -> dict[str, float]:
        return {"consumption.dampening": float(np.exp(self.log_dampening(values)))}
