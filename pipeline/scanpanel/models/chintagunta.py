"""Chintagunta's (1993) model, as van Oest, Paap and Franses (2002) state it in 30, 33 and 34."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.config.models.consumption import ChintaguntaSpec
from scanpanel.engines.consumption.kernel import Urges
from scanpanel.modelling.coefficients import Coefficient, StartingPoint
from scanpanel.modelling.consumption.purchase_model import QuantityModel
from scanpanel.modelling.data.money import MONEY_COLUMNS, expected_price, price_paid
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.terms import Columns, Factor

# The regression allows a negative spend, which no simulated purchase can have.
LEAST_PACKS = 0.01


class Chintagunta(QuantityModel[ChintaguntaSpec]):
    """The urge is R = 1, the spend less φ₁ + φ₂·EXP, φ₃, and the error's scale."""

    outcome = "incidence, brand and the density of spend"
    spec_class = ChintaguntaSpec
    has_density = True
    extra_coefficients = (
        Coefficient("spend.intercept"),
        Coefficient("spend.trip_spend"),
        Coefficient("spend.inverse_value"),
        Coefficient("spend.scale", lower=1e-6, fixed=1.0),
    )

    def needs(self) -> dict[str, list[Factor]]:
        of_spend = map(Factor, ("trip_spend", *MONEY_COLUMNS))
        return {self.category: [*super().needs()[self.category], *of_spend]}

    def urge(self, own: jax.Array, stock: jax.Array, columns: Columns) -> jax.Array:
        unexplained = price_paid(columns)[columns["choice"]] * columns["quantity"]
        unexplained -= own[0] + own[1] * columns["trip_spend"]
        # Without a purchase the density is not used, but its gradient must stay finite.
        bought = columns["choice"] != NO_PURCHASE
        return jnp.where(bought, jnp.stack([1.0, unexplained, *own[2:]]), np.array([1.0, 0, 0, 1]))

    def urges(self, data: Observations, rows: Sequence[np.ndarray]) -> Callable[..., Urges]:
        spend, basket = self._spend(data), data.columns[self.category]["trip_spend"]

        def at(shard: int, own: np.ndarray, count: int) -> Urges:
            bought = rows[shard][count:]
            urges = np.zeros((1 + len(own), 4, len(bought)))
            urges[1, 1], urges[2, 1], urges[3, 2], urges[4, 3] = -1, -basket[bought], 1, 1
            urges[0] = np.tensordot(own, urges[1:], 1)
            urges[0, 0], urges[0, 1] = 1, urges[0, 1] + spend[bought]
            return Urges(np.repeat(urges[:, 0, :1], count, axis=1), urges)

        return at

    def _spend(self, data: Observations) -> np.ndarray:
        columns = data.columns[self.category]
        return price_paid(columns)[np.arange(len(data)), columns["choice"]] * columns["quantity"]

    def log_quantity(self, urge: jax.Array, chosen: jax.Array, value: jax.Array) -> jax.Array:
        _, unexplained, by_inverse_value, scale = urge
        z = (unexplained - by_inverse_value * jnp.exp(-value)) / scale + np.euler_gamma  # 34
        return -jnp.log(scale) - z - jnp.exp(-z)

    def _mean_packs(self, own: jax.Array, columns: Columns, mu: jax.Array) -> jax.Array:
        """It is negative at prices far above the data's."""
        spend = own[0] + own[1] * columns["trip_spend"] + own[2] / jnp.exp(mu).sum()
        return spend / expected_price(columns)

    def expected_packs(
        self, own: jax.Array, stock: jax.Array, columns: Columns, mu: jax.Array
    ) -> jax.Array:
        return jnp.maximum(self._mean_packs(own, columns, mu), LEAST_PACKS)

    def drawn_packs(
        self, own: jax.Array, stock: jax.Array, columns: Columns, mu: jax.Array, noise: jax.Array
    ) -> jax.Array:
        error = -own[3] * (jnp.log(-jnp.log(noise)) + np.euler_gamma)
        packs = self._mean_packs(own, columns, mu) + error / expected_price(columns)
        return jnp.maximum(packs, LEAST_PACKS)

    def calibrate_own(self, data: Observations) -> StartingPoint:
        columns, scored = data.columns[self.category], data.scored > 0
        bought = scored & (columns["choice"] != NO_PURCHASE)
        spend = np.append(self._spend(data)[bought], 1.0)
        # From above the smallest spends, the density's left tail would overflow.
        start = [np.quantile(spend, 0.1), 0.0, 0.0, max(spend.std(), 0.1)]
        per_basket = 1 / (columns["trip_spend"][scored].std() or 1.0)
        rate = max(bought.sum(), 1) / scored.sum()
        return StartingPoint(np.array(start), np.array([1.0, per_basket, rate, 0.5]))

    def remarks(self, data: Observations) -> tuple[dict[str, Any], list[str]]:
        bought = data.columns[self.category]["choice"] != NO_PURCHASE
        spread = self._spend(data)[bought & data.in_sample("estimation")].std()
        keys = [*self.spec.fixed, *self.spec.start, *self.spec.bounds]
        if "spend.scale" in keys or 0.5 < spread / (np.pi / np.sqrt(6)) < 2:
            return {}, []
        return {}, [
            f"spend.scale is fixed at 1, as in the paper, but spend has a standard deviation of "
            f"{spread:.3g}, so the expected quantities and the standard errors mislead. Give "
            "spend.scale a `start` to free it."
        ]
