"""Consumption from stock, and the stock's utility. Equation numbers are van Oest et al.'s."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

# A small stock is squared each day. Below this it counts as 0, where U has no finite slope.
EMPTY = 1e-150


class Plan(NamedTuple):
    """How households plan their consumption. `rate` below is C̄, in reference packs a day."""

    decay: jax.Array
    """−ln ν"""

    curvature: jax.Array
    horizon: jax.Array
    """e^δ"""

    @classmethod
    def of(cls, parameters: jax.Array) -> Self:
        """From ρ, θ and δ."""
        rho, theta, delta = parameters
        return cls(jnp.log1p(rho) / theta, theta, jnp.exp(delta))

    def days_ahead(self, stock: jax.Array, rate: jax.Array) -> jax.Array:
        return self.horizon * stock / rate  # 8

    def consumption(self, stock: jax.Array, rate: jax.Array) -> jax.Array:
        planned = -self.decay * (self.days_ahead(stock, rate) + 1)
        return stock * jnp.expm1(-self.decay) / jnp.expm1(planned)  # 9

    def left_over(self, stock: jax.Array, rate: jax.Array) -> jax.Array:
        """S − C, in a form that does not cancel when nearly all is consumed."""
        later = jnp.exp(-self.decay) * jnp.expm1(-self.decay * self.days_ahead(stock, rate))
        left = stock * later / (later + jnp.expm1(-self.decay))
        return jnp.where(left > EMPTY, left, 0.0)

    def utility(self, stock: jax.Array, rate: jax.Array) -> jax.Array:
        some = jnp.where(stock > 0, stock, 1.0)
        per_pack = jnp.exp(-self.curvature * jnp.log(self.consumption(some, rate)))
        return jnp.where(stock > 0, some * per_pack / (1 - self.curvature), 0.0)  # 7

    def gains(self, stock: jax.Array, rate: jax.Array, packs: int) -> jax.Array:
        """V(q) − V(q − 1) for q = 1 to `packs`. The first is the reservation price (32)."""
        return jnp.diff(self.utility(stock + jnp.arange(packs + 1), rate))


def _consume(values: jax.Array, days: jax.Array) -> jax.Array:
    stock, rate, decay, horizon = values
    plan = Plan(decay, jnp.zeros(()), horizon)
    return jax.lax.fori_loop(0, days, lambda _, left: plan.left_over(left, rate), stock)


_consume_either_way = jax.custom_jvp(_consume)


@_consume_either_way.defjvp
def _consume_derivative(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """Reverse mode can't pass through a loop of unknown length, so the slopes go forward."""
    return _consume(*primals), jax.jacfwd(_consume)(*primals) @ tangents[0]


def stock_after(plan: Plan, stock: jax.Array, rate: jax.Array, days: jax.Array) -> jax.Array:
    """What is left after so many days' consumption."""
    return _consume_either_way(jnp.stack([stock, rate, plan.decay, plan.horizon]), days)


def daily_stock(plan: Plan, arrivals: jax.Array, rate: jax.Array) -> jax.Array:
    """The stock after each day's consumption. `arrivals` [days, households] came the day before."""

    def day(stock: jax.Array, arrived: jax.Array) -> tuple[jax.Array, jax.Array]:
        left = plan.left_over(stock + arrived, rate)  # 1
        return left, left

    return jax.lax.scan(day, jnp.zeros(arrivals.shape[1]), arrivals)[1]
