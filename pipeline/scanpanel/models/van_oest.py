"""Van Oest, Paap and Franses's (2002) model, whose equation numbers are used here."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from scanpanel.config.models.consumption import VanOestSpec
from scanpanel.engines.consumption.kernel import Urges
from scanpanel.errors import DataError
from scanpanel.modelling.coefficients import Coefficient, StartingPoint, Theta
from scanpanel.modelling.consumption.calendar import Calendar, days_between
from scanpanel.modelling.consumption.purchase_model import (
    Home,
    QuantityModel,
    log_one_less_exp,
    one_less_exp,
)
from scanpanel.modelling.consumption.stock_model import Plan, daily_stock, stock_after
from scanpanel.modelling.data.layout import Layout
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.interface import Occasion
from scanpanel.modelling.terms import Columns, Factor

CURVE_POINTS = 101


class VanOest(QuantityModel[VanOestSpec]):
    """The urge is V(q) − V(q − 1) at q = 1, the quantity bought, one more, and the cap plus one."""

    spec_class = VanOestSpec
    extra_coefficients = (
        Coefficient(
            "consumption.discount_rate", lower=1e-6, upper=100.0, follows="consumption.curvature"
        ),
        Coefficient("consumption.curvature", lower=1e-3, upper=0.99),
        Coefficient("consumption.horizon", lower=-10.0, upper=10.0),
    )

    def __init__(self, spec: VanOestSpec, layout: Layout) -> None:
        super().__init__(spec, layout)
        self.outcome = f"incidence, brand and quantity up to {spec.max_quantity}"

    @property
    def demand_cost(self) -> float:
        return super().demand_cost * (2 + self.spec.max_quantity / 3)

    def needs(self) -> dict[str, list[Factor]]:
        return {self.category: [*super().needs()[self.category], Factor("consumption_rate")]}

    def select(self, data: Observations) -> Observations:
        columns = data.columns[self.category]
        consumes = columns["consumption_rate"] > 0
        if not consumes.any():
            raise DataError(
                f"{self.category}: no household buys in the window of its consumption rate. Raise "
                "`prepare.initial_weeks`, or use `inventory.window: study`."
            )
        # Kept apart, since a rate of 0 is overwritten where a term takes its logarithm.
        data = data.with_columns(self.category, consumes=consumes)
        days = days_between(data, columns["continues"])
        rate = np.where(consumes, columns["consumption_rate"], 1.0)
        return data.with_columns(self.category, days=days, planned_rate=rate).counting(consumes)

    def before_occasion(self, theta: Theta, state: Home, occasion: Occasion) -> Home:
        columns, plan = occasion[self.category], self._plan(theta[self.own_part])
        stock = stock_after(plan, state["stock"], columns["planned_rate"], columns["days"])
        return super().before_occasion(theta, state, occasion) | {"stock": stock}

    def _plan(self, own: jax.Array) -> Plan:
        """Only a random coefficient can leave its range; it is censored there."""
        lower, upper = np.transpose([(c.lower, c.upper) for c in self.own])
        return Plan.of(jnp.where(own < lower, lower, jnp.where(own > upper, upper, own)))

    def _packs(self, quantity: Any) -> Any:
        return ((quantity + 0.5 + 1e-9) // 1).clip(1, self.spec.max_quantity)

    def _levels(self, quantity: Any) -> list[Any]:
        """The packs whose gains make the urge."""
        packs = self._packs(quantity)
        return [0 * packs + 1, packs, packs + 1, 0 * packs + self.spec.max_quantity + 1]

    def urge(self, own: jax.Array, stock: jax.Array, columns: Columns) -> jax.Array:
        held = stock + (jnp.stack(self._levels(columns["quantity"])) - jnp.array([[0.0], [1.0]]))
        with_it, without = self._plan(own).utility(held, columns["planned_rate"])
        return with_it - without

    def urges(self, data: Observations, rows: Sequence[np.ndarray]) -> Callable[..., Urges]:
        calendars = Calendar.of_shards(data, self.category, rows)
        quantity = data.columns[self.category]["quantity"]

        def at(shard: int, own: np.ndarray, count: int) -> Urges:
            levels = np.stack(self._levels(quantity[rows[shard][count:]])[1:])
            reservation, more = map(np.asarray, _gains(own, calendars[shard], levels))
            first = reservation[:, None, count:]
            return Urges(reservation[:, :count], np.concatenate([first, more], axis=1))

        return at

    def log_quantity(self, urge: jax.Array, chosen: jax.Array, value: jax.Array) -> jax.Array:
        first, last, unbought, beyond = urge
        worth = jnp.exp(value if self.spec.quantity_rule == "exact" else chosen)
        within = log_one_less_exp((last - unbought) * worth) - (unbought - beyond) * worth
        return within - log_one_less_exp((first - beyond) * worth)  # 28

    def _at_least(
        self, own: jax.Array, stock: jax.Array, columns: Columns, mu: jax.Array
    ) -> jax.Array:
        """[brands, packs]: the probability of so many or more, in which (28) telescopes."""
        gains = self._plan(own).gains(stock, columns["planned_rate"], self.spec.max_quantity + 1)
        worth = jnp.exp(mu)
        is_own = columns["available"] & (self.spec.quantity_rule != "exact")
        worth = jnp.where(is_own, worth, worth.sum())[:, None]
        reached = one_less_exp((gains[:-1] - gains[-1]) * worth)
        return reached / reached[:, :1]

    def expected_packs(
        self, own: jax.Array, stock: jax.Array, columns: Columns, mu: jax.Array
    ) -> jax.Array:
        return self._at_least(own, stock, columns, mu).sum(axis=1)

    def drawn_packs(
        self, own: jax.Array, stock: jax.Array, columns: Columns, mu: jax.Array, noise: jax.Array
    ) -> jax.Array:
        return 1.0 + (self._at_least(own, stock, columns, mu)[:, 1:] > 1 - noise).sum(axis=1)

    def calibrate_own(self, data: Observations) -> StartingPoint:
        return StartingPoint(np.array([0.03, 0.15, 0.0]), np.array([0.03, 0.1, 1.0]))

    def derived(self, theta: Mapping[str, float]) -> dict[str, float]:
        rho, curvature, _ = (theta[coefficient.name] for coefficient in self.own)
        return {"consumption.dampening": (1 + rho) ** (-1 / curvature)}

    def tables(self, theta: Mapping[str, float], data: Observations) -> dict[str, pl.DataFrame]:
        data = data.only(data.sum_by_household(data.counted) > 0)
        own = np.array([theta[coefficient.name] for coefficient in self.own])
        [calendar] = Calendar.of_shards(data, self.category, [np.arange(len(data))])
        rate = calendar.rates.mean()
        quantity = data.columns[self.category]["quantity"]
        levels = np.linspace(0, max(5.0, np.quantile(quantity[quantity > 0], 0.95)), CURVE_POINTS)
        left, prices = map(np.asarray, _outputs(own, calendar, levels, rate))
        curve = {"stock": levels, "reservation_price": prices, "consumption_rate": rate}
        return {"reservation_price": pl.DataFrame(curve), "stock_paths": calendar.table(data, left)}

    def remarks(self, data: Observations) -> tuple[dict[str, Any], list[str]]:
        columns, cap = data.columns[self.category], self.spec.max_quantity
        idle = int((~columns["consumes"][data.offsets[:-1]]).sum())
        scored = data.counted & data.in_sample("estimation") & (columns["choice"] != NO_PURCHASE)
        capped = int((columns["quantity"][scored] + 1e-9 >= cap + 0.5).sum())
        notes = {
            f"households with a consumption rate of 0 are left out: {idle:,}.": idle,
            f"purchases above max_quantity count as {cap} packs: {capped:,}.": capped,
        }
        counts = {"households_without_consumption": idle, "quantities_capped": capped}
        return counts, [note for note, count in notes.items() if count]


@jax.jit
def _gains(own: jax.Array, calendar: Calendar, levels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first pack's gain on every row, and the `levels`' on the last rows, with derivatives."""

    def gains(own: jax.Array) -> tuple[jax.Array, jax.Array]:
        plan, rate = Plan.of(own), calendar.rates[calendar.household]
        stock = calendar.seen(daily_stock(plan, calendar.arrivals, calendar.rates))
        last = slice(-levels.shape[1], None)
        utility = partial(plan.utility, rate=rate[last])
        more = utility(stock[last] + levels) - utility(stock[last] + (levels - 1))
        return plan.utility(stock + 1, rate) - plan.utility(stock, rate), more

    along = jax.vmap(lambda direction: jax.jvp(gains, (own,), (direction,)), out_axes=(None, 0))
    return jax.tree.map(lambda v, d: jnp.concatenate([v[None], d]), *along(jnp.eye(len(own))))


@jax.jit
def _outputs(
    own: jax.Array, calendar: Calendar, stocks: jax.Array, rate: float
) -> tuple[jax.Array, jax.Array]:
    plan = Plan.of(own)
    prices = jax.vmap(lambda stock: plan.gains(stock, jnp.asarray(rate), 1)[0])(stocks)
    return daily_stock(plan, calendar.arrivals, calendar.rates), prices
