"""One occasion's log-probability and its derivatives, for any values of the indices.

Brands are a Python sequence of arrays, so that XLA fuses each formula into one vectorised loop.
"""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax.nn import sigmoid

from scanpanel.engines.fast_math import log, softplus
from scanpanel.engines.logit.arrays import Cell, Form, Indices
from scanpanel.modelling.data.observations import NO_PURCHASE


def cell(
    form: Form,
    utilities: Sequence[jax.Array],
    outside: jax.Array,
    consideration: jax.Array,
    rho: jax.Array,
    choice: jax.Array,
    weight: jax.Array,
) -> Cell:
    best = reduce(jnp.maximum, utilities)
    # The barrier keeps XLA from computing each exponential again in every loop that reads it.
    exps = jax.lax.optimization_barrier([jnp.exp(utility - best) for utility in utilities])
    total = reduce(jnp.add, exps)
    inclusive_value = best + log(total)
    bought = choice != NO_PURCHASE
    chosen = sum(jnp.where(choice == j, utility, 0.0) for j, utility in enumerate(utilities))
    value = chosen - bought * inclusive_value
    by_odds = by_consideration = jnp.zeros(())
    if form.has_outside:
        odds = rho * inclusive_value - outside
        value += bought * odds - softplus(odds)
        by_odds = bought - sigmoid(odds)
    if form.considers:
        # Not buying, over considering and then not buying: 1 + e^(−index)·(1 + e^odds).
        unaware = softplus(odds) - consideration
        value += jnp.where(bought, 0.0, softplus(unaware)) - softplus(-consideration)
        share_unaware = jnp.where(bought, 0.0, sigmoid(unaware))
        by_odds += share_unaware * sigmoid(odds)
        by_consideration = sigmoid(-consideration) - share_unaware
    by_share = jax.lax.optimization_barrier(weight * (rho * by_odds - bought) / total)
    return Cell(
        weight * value,
        jnp.stack([weight * (choice == j) + by_share * exp for j, exp in enumerate(exps)]),
        -weight * by_odds,
        weight * by_consideration,
        weight * by_odds * inclusive_value,
    )


@partial(jax.jit, static_argnums=0)
def without_draws(form: Form, rows: Indices, rho: jax.Array) -> Cell:
    utilities = [rows.utility[..., j] for j in range(rows.utility.shape[-1])]
    return cell(form, utilities, rows.outside, rows.consideration, rho, rows.choice, rows.scored)
