"""Any of the three logits' log-probability and its derivatives, written out for XLA.

A cell is one row at one draw. Brands are a Python sequence of arrays of cells, so that XLA fuses
each formula into one vectorised loop.
"""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax.nn import sigmoid

from scanpanel.engines.logit.arrays import Form, Indices, RowScores
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.special import log, softplus


def cell_log_probability(
    form: Form,
    utilities: Sequence[jax.Array],
    outside: jax.Array,
    consideration: jax.Array,
    rho: jax.Array,
    choice: jax.Array,
    weight: jax.Array,
) -> tuple[jax.Array, RowScores]:
    """Each cell's log-probability and scores, times its weight. Brands lead in `d_utility`.

    With the inclusive value I and the log odds of buying x = ρ I − V_0, the log-probability is
    V_j − I − softplus(−x) for brand j, and −softplus(x) for no purchase. Consideration, with the
    log odds c, adds −softplus(−c) to both, and softplus(softplus(x) − c) to the second.
    """
    best = reduce(jnp.maximum, utilities)
    # The barrier keeps XLA from computing each exponential again in every loop that reads it.
    exps = jax.lax.optimization_barrier([jnp.exp(utility - best) for utility in utilities])
    total = reduce(jnp.add, exps)
    inclusive_value = best + log(total)
    bought = choice != NO_PURCHASE
    chosen = sum(jnp.where(choice == j, utility, 0.0) for j, utility in enumerate(utilities))
    value = chosen - bought * inclusive_value
    d_log_odds = d_consideration = jnp.zeros(())
    if form.has_no_purchase:
        log_odds = rho * inclusive_value - outside
        value += bought * log_odds - softplus(log_odds)
        d_log_odds = bought - sigmoid(log_odds)
    if form.considers:
        # Given no purchase, these are the log odds and the probability of not having looked.
        unaware_log_odds = softplus(log_odds) - consideration
        unaware = jnp.where(bought, 0.0, sigmoid(unaware_log_odds))
        value += jnp.where(bought, 0.0, softplus(unaware_log_odds)) - softplus(-consideration)
        d_log_odds += unaware * sigmoid(log_odds)
        d_consideration = sigmoid(-consideration) - unaware
    d_total = jax.lax.optimization_barrier(weight * (rho * d_log_odds - bought) / total)
    return weight * value, RowScores(
        d_utility=jnp.stack([weight * (choice == j) + d_total * e for j, e in enumerate(exps)]),
        d_outside=-weight * d_log_odds,
        d_consideration=weight * d_consideration,
        d_rho=weight * d_log_odds * inclusive_value,
    )


@partial(jax.jit, static_argnums=0)
def without_draws(form: Form, rows: Indices, rho: jax.Array) -> tuple[jax.Array, RowScores]:
    """`cell_log_probability` on a shard's rows, where no coefficient is random."""
    utilities = [rows.utility[..., j] for j in range(rows.utility.shape[-1])]
    return cell_log_probability(
        form, utilities, rows.outside, rows.consideration, rho, rows.choice, rows.scored
    )
