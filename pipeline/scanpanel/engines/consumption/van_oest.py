"""The tuned kernel of van Oest's model. `kernel.py` has the method and the notation.

A purchase's inputs are the four gains of equation 28, the first of which is R. Their derivatives
in ψ = (ρ, θ, δ) are carried forward through the days, for all of a shard's households at once:

    dL_t/dψ = ∂L/∂S · dL_(t−1)/dψ + ∂L/∂ψ,    where L = S − C

A trip without a purchase then needs V at two points, where the reference engine takes nine.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.engines.consumption.kernel import PurchaseInputs, PurchaseKernel
from scanpanel.modelling.consumption.calendar import Calendar
from scanpanel.modelling.consumption.stock_model import DAYS, RATE
from scanpanel.modelling.data.observations import Observations, trip_starts
from scanpanel.models.van_oest import (
    Gains,
    VanOest,
    log_brand_probability,
    log_purchase_probability,
    quantity_probability,
    utility_after_purchase,
)


class ShardDays(NamedTuple):
    """A shard's part of the calendar, with its households padded to one number in every shard."""

    arrivals: Any
    """The packs bought on the day before, [days, households]."""

    rates: Any
    """C̄, [households]."""

    day: Any
    """Each row's day, [rows]."""

    household: Any
    """Each row's position among the households, [rows]."""

    bought_earlier: Any
    """The packs that the day's earlier trips bought, [rows]."""

    purchases: Any
    """Each purchase's position among the rows, [purchases]."""

    packs: Any
    """The q, q + 1 and q_max + 1 of each purchase, [3, purchases]."""


class VanOestKernel(PurchaseKernel):
    """The kernel that runs the stock over a calendar of days, and not from trip to trip."""

    def __init__(
        self, model: VanOest, data: Observations, random: Sequence[int], draws: int
    ) -> None:
        super().__init__(model, data, random, draws)
        self._is_exact = model.spec.quantity_rule == "exact"
        self._gains = jax.jit(partial(_gains_with_derivatives, model))
        columns, calendar = data.columns[model.category], Calendar.of(data, model.category)
        so_far = np.cumsum(columns["quantity"]) - columns["quantity"]
        earlier = (
            so_far[trip_starts(columns["continues"])] - so_far[trip_starts(columns[DAYS] == 0)]
        )
        self._days = []
        for part in self.purchase_shards:
            blocks, rows = part.blocks, part.blocks.rows.ravel()
            households = np.resize(blocks.households, blocks.most_households)
            packs = model.whole_packs(columns["quantity"][part.purchase_rows])
            beyond_max = np.full_like(packs, model.spec.max_quantity + 1)
            days = ShardDays(
                arrivals=calendar.arrivals[:, households],
                rates=columns[RATE][data.offsets[households]],
                day=calendar.day[rows],
                household=np.repeat(blocks.owner, blocks.rows.shape[1]),
                bought_earlier=earlier[rows],
                purchases=part.cells,
                packs=np.stack([packs, packs + 1, beyond_max]),
            )
            self._days.append(jax.device_put(days))

    def log_purchase(self, inputs: jax.Array, mu: jax.Array, value: jax.Array) -> jax.Array:
        gains = Gains(*inputs)
        return (
            log_purchase_probability(gains.first, value)
            + log_brand_probability(mu, value)
            + quantity_probability(gains, value if self._is_exact else jnp.exp(mu)).log
        )

    def inputs(self, shard: int, extra: np.ndarray) -> PurchaseInputs:
        part = self.purchase_shards[shard]
        first, later = map(np.asarray, self._gains(extra, self._days[shard]))
        return PurchaseInputs(
            first.reshape(-1, *part.blocks.rows.shape),
            np.concatenate([first[:, None, part.cells], later], axis=1),
        )


def _gains(model: VanOest, days: ShardDays, extra: jax.Array) -> tuple[jax.Array, jax.Array]:
    """g_1 on every row, [rows], and the gains from each purchase's `packs`, [3, purchases]."""
    theta = {c.name: value for c, value in zip(model.extra_coefficients, extra, strict=True)}

    def one_day(left: jax.Array, arrived: jax.Array) -> tuple[jax.Array, jax.Array]:
        _, left = model.one_day(theta, {RATE: days.rates}, left, arrived)
        return left, left

    def gain(stock: jax.Array, rate: jax.Array, packs: jax.Array) -> jax.Array:
        utility = partial(model.stock_utility, theta, {RATE: rate})
        after = partial(utility_after_purchase, utility, stock)
        return after(packs) - after(packs - 1)

    left = jax.lax.scan(one_day, jnp.zeros(len(days.rates)), days.arrivals)[1]
    stock, rate = left[days.day, days.household] + days.bought_earlier, days.rates[days.household]
    later = gain(stock[days.purchases], rate[days.purchases], days.packs)
    return gain(stock, rate, jnp.ones(())), later


def _gains_with_derivatives(
    model: VanOest, extra: jax.Array, days: ShardDays
) -> tuple[jax.Array, jax.Array]:
    """The `_gains`, each with a first axis for the value and its derivative in each of ψ."""

    def along(direction: jax.Array) -> tuple:
        return jax.jvp(partial(_gains, model, days), (extra,), (direction,))

    values, derivatives = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(extra)))
    return jax.tree.map(lambda v, d: jnp.concatenate([v[None], d]), values, derivatives)


def van_oest_kernel(
    model: VanOest, data: Observations, random: Sequence[int], draws: int
) -> VanOestKernel | None:
    """The tuned kernel, or None where a coefficient other than an intercept is random."""
    if not PurchaseKernel.can_do(model, random):
        return None
    return VanOestKernel(model, data, random, draws)
