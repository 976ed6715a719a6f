"""A logit in which shoppers judge a price against the prices that they remember."""

import jax
import jax.numpy as jnp

from scanpanel import Coefficient, Columns, Logit, Occasion, State, Theta


class ReferencePriceLogit(Logit):
    extra_columns = ("price",)
    extra_coefficients = (
        Coefficient("reference.gain"),
        Coefficient("reference.loss"),
        Coefficient(
            "reference.carryover",
            lower=0.0,
            upper=0.99,
            start=0.5,
            scale=0.2,
            null=None,  # No value of it makes the model a plain logit.
            # Without gains and losses it has no effect, which a test against the logit must know.
            acts_through=("reference.gain", "reference.loss"),
        ),
    )
    nests = (Logit,)

    def utility(self, theta: Theta, columns: Columns) -> jax.Array:
        """V_j + gain · max(R_j − p_j, 0) + loss · max(p_j − R_j, 0), [brands]."""
        is_known = columns["available"] & columns["has_seen"]
        saving = jnp.where(is_known, columns["reference_price"] - columns["price"], 0.0)
        gain, loss = jnp.maximum(saving, 0.0), jnp.maximum(-saving, 0.0)
        shock = theta["reference.gain"] * gain + theta["reference.loss"] * loss
        return super().utility(theta, columns) + shock

    def initial_state(self, theta: Theta, first: Occasion) -> State:
        """A household has no reference price for a brand until it has seen the brand."""
        zeros = jnp.zeros(len(self.brands))
        memory = {"reference_price": zeros, "has_seen": zeros.astype(bool)}
        return super().initial_state(theta, first) | memory

    def after_occasion(self, theta: Theta, state: State, occasion: Occasion) -> State:
        """R_j ← λ R_j + (1 − λ) p_j, for each brand on the shelf."""
        columns = occasion[self.category]
        carryover = jnp.where(state["has_seen"], theta["reference.carryover"], 0.0)
        moved = carryover * state["reference_price"] + (1 - carryover) * columns["price"]
        is_seen = columns["available"] & ~columns["continues"]  # One trip may be several rows.
        memory = {
            "reference_price": jnp.where(is_seen, moved, state["reference_price"]),
            "has_seen": state["has_seen"] | is_seen,
        }
        return super().after_occasion(theta, state, occasion) | memory
