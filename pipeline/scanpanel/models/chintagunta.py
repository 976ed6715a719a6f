"""Chintagunta's (1993) model, `type: chintagunta`, as van Oest, Paap and Franses (2002) state it.

A household buys when some brand's price for a unit of quality is below a fixed reservation price,
and takes the brand for which it is lowest. What it spends is a regression on the size of its basket
and on how attractive the category is. It keeps no stock, so a purchase doesn't delay the next.

    Van Oest et al.      Here
    R                    `RESERVATION_PRICE`
    μ_j                  `mu`, [brands], from utility.intercept[brand], utility.loyalty, ...
    Σ_k exp(μ_k)         `category_value`
    P_j Q                `spend`, on the category
    EXP                  the column trip_spend, on the whole basket
    φ_1, φ_2, φ_3        spend.intercept, spend.trip_spend, spend.inverse_value
    λ                    the `error` of spend
    (always 1)           s, the error's scale: spend.scale

Equations 18 (μ) and 29 (the likelihood) are those of `van_oest.py`. Arrays are scalars unless a
shape is given.
"""

from __future__ import annotations

import numpy as np

from scanpanel.config.models.consumption import ChintaguntaSpec
from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.consumption.purchase_model import of_brand, on_shelf
from scanpanel.modelling.consumption.spend_model import (
    INTERCEPT,
    INVERSE_VALUE,
    SCALE,
    TRIP_SPEND,
    SpendModel,
)
from scanpanel.modelling.data.money import expected_price, price_paid
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.interface import Occasion, State
from scanpanel.modelling.terms import Columns
from scanpanel.models import van_oest

# Only R times exp(intercept) is identified, and every brand has an intercept.
RESERVATION_PRICE = 1.0
# The regression allows a negative spend, which no simulated or expected purchase can have.
LEAST_PACKS = 0.01


def log_incidence_probabilities(
    reservation_price: jax.Array, category_value: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The log-probabilities of buying and of not buying (equation 30).

        P(Y = 1) = 1 − exp(−R Σ_k exp(μ_k))

    These are van Oest's equations 19 and 17, with a constant R in place of V(1) − V(0).
    """
    return (
        van_oest.log_purchase_probability(reservation_price, category_value),
        van_oest.log_no_purchase_probability(reservation_price, category_value),
    )


def log_brand_probability(mu: jax.Array, category_value: jax.Array) -> jax.Array:
    """The log-probability of each brand given a purchase (equation 33).

        P(B = j | Y = 1) = exp(μ_j) / Σ_k exp(μ_k)

    `mu` and the result are [brands]. This is van Oest's equation 21.
    """
    return van_oest.log_brand_probability(mu, category_value)


def mean_spend(
    phi: tuple[jax.Array, ...], trip_spend: jax.Array, category_value: jax.Array
) -> jax.Array:
    """The expected spend on the category, given a purchase (equation 34, without its error).

        P_j Q = φ_1 + φ_2 EXP + φ_3 / Σ_k exp(μ_k) + λ

    It can be negative at prices far above the data's.
    """
    phi_1, phi_2, phi_3 = phi
    return phi_1 + phi_2 * trip_spend + phi_3 / category_value


def log_error_density(error: jax.Array, scale: jax.Array) -> jax.Array:
    """The log density of λ in equation 34: an extreme value, shifted to have a mean of 0.

        f(λ) = exp(−z − exp(−z)) / s,    z = λ / s + γ

    γ is Euler's constant, the mean of the extreme value distribution of equation 12.
    """
    z = error / scale + np.euler_gamma
    return -z - jnp.exp(-z) - jnp.log(scale)


def error_quantile(probability: jax.Array, scale: jax.Array) -> jax.Array:
    """The λ that the error of equation 34 stays below with this probability.

        λ = −s (ln(−ln p) + γ)

    At a uniform p it is a draw from the density above.
    """
    return -scale * (jnp.log(-jnp.log(probability)) + np.euler_gamma)


class Chintagunta(SpendModel):
    """Chintagunta's model. A subclass that replaces one of the methods above `log_probability`
    changes the likelihood, demand and simulations together."""

    spec_class = ChintaguntaSpec
    extra_coefficients = (INTERCEPT, TRIP_SPEND, INVERSE_VALUE, SCALE)

    def brand_values(self, theta: Theta, columns: Columns) -> jax.Array:
        """μ, the log of each brand's quality for a dollar, [brands] (18)."""
        quality = self.utility_terms.index(theta, columns)
        return on_shelf(van_oest.log_quality_per_dollar(quality, columns["price"]), columns)

    def reservation_price(self, theta: Theta, columns: Columns) -> jax.Array:
        """R, the most that a household pays for a unit of quality (31)."""
        return jnp.asarray(RESERVATION_PRICE)

    def log_incidence(
        self, theta: Theta, columns: Columns, mu: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The log-probabilities of buying and of not buying (30)."""
        price = self.reservation_price(theta, columns)
        return log_incidence_probabilities(price, jnp.exp(mu).sum())

    def log_brand_choice(self, theta: Theta, columns: Columns, mu: jax.Array) -> jax.Array:
        """The log-probability of each brand given a purchase, [brands] (33)."""
        return log_brand_probability(mu, jnp.exp(mu).sum())

    def mean_spend(self, theta: Theta, columns: Columns, mu: jax.Array) -> jax.Array:
        """The expected spend on the category, given a purchase (34)."""
        phi = (theta[INTERCEPT.name], theta[TRIP_SPEND.name], theta[INVERSE_VALUE.name])
        return mean_spend(phi, columns["trip_spend"], jnp.exp(mu).sum())

    def log_error_density(self, theta: Theta, error: jax.Array) -> jax.Array:
        """The log density of λ (34). Replace it together with `error_quantile`."""
        return log_error_density(error, theta[SCALE.name])

    def error_quantile(self, theta: Theta, probability: jax.Array) -> jax.Array:
        """The inverse of λ's distribution function, from which simulations draw."""
        return error_quantile(probability, theta[SCALE.name])

    # What follows from the equations.

    def log_probability(self, theta: Theta, state: State, occasion: Occasion) -> jax.Array:
        columns = self.columns(state, occasion)
        mu, brand = self.brand_values(theta, columns), columns["choice"]
        bought = brand != NO_PURCHASE
        spend = of_brand(price_paid(columns), brand) * columns["quantity"]
        # Without a purchase the density is not used, but its gradient must stay finite.
        error = jnp.where(bought, spend - self.mean_spend(theta, columns, mu), 0.0)
        return van_oest.occasion_log_likelihood(
            bought,
            self.log_incidence(theta, columns, mu),
            of_brand(self.log_brand_choice(theta, columns, mu), brand),
            self.log_error_density(theta, error),
        )

    def expected_packs(
        self, theta: Theta, columns: Columns, mu: jax.Array, brand: jax.Array
    ) -> jax.Array:
        return _packs_for(self.mean_spend(theta, columns, mu), columns, brand)

    def drawn_packs(
        self, theta: Theta, columns: Columns, mu: jax.Array, brand: jax.Array, uniform: jax.Array
    ) -> jax.Array:
        spend = self.mean_spend(theta, columns, mu) + self.error_quantile(theta, uniform)
        return _packs_for(spend, columns, brand)


def _packs_for(spend: jax.Array, columns: Columns, brand: jax.Array) -> jax.Array:
    """The reference packs of this brand that a spend buys."""
    return jnp.maximum(spend / jnp.asarray(expected_price(columns))[brand], LEAST_PACKS)
