"""The general compiled path, on which any coefficient may be random."""

from functools import partial

import jax
import jax.numpy as jnp

from scanpanel.engines.logit.arrays import Form, Indices, Jacobians, Positions, RandomPositions
from scanpanel.engines.logit.cells import cell_log_probability


@partial(jax.jit, static_argnums=(0, 1))
def with_draws(
    form: Form,
    random: RandomPositions,
    blocks: tuple[Indices, Jacobians, jax.Array],
    rho: jax.Array,
    deviations: jax.Array,
) -> jax.Array:
    """Each draw's log-likelihood and then its scores, [households, 1 + scores, draws].

    `blocks` ends with each block's household. The scores are those of the Jacobians in turn, and
    then ρ's. One pass over the blocks gives them all.
    """

    def add_block(totals: jax.Array, block: tuple[Indices, Jacobians, jax.Array]) -> tuple:
        rows, jacobians, household = block
        drawn = deviations[household]

        def at_draws(index: jax.Array, jacobian: jax.Array, positions: Positions) -> jax.Array:
            return sum((jacobian[k][:, None] * drawn[d] for k, d in positions), index[:, None])

        brands = range(rows.utility.shape[-1])
        log_probability, scores = cell_log_probability(
            form,
            [at_draws(rows.utility[:, j], jacobians.utility[:, j], random.utility) for j in brands],
            at_draws(rows.outside, jacobians.outside, random.outside),
            at_draws(rows.consideration, jacobians.consideration, random.consideration),
            sum((drawn[d] for _, d in random.rho), rho),
            rows.choice[:, None],
            rows.scored[:, None],
        )

        def summed(weights: jax.Array, cells: jax.Array) -> jax.Array:
            return weights @ jnp.broadcast_to(cells, (weights.shape[1], drawn.shape[1]))

        ones = jnp.ones((1, len(rows.choice)))
        d_utility = scores.d_utility.reshape(-1, scores.d_utility.shape[-1])
        parts = [
            summed(ones, log_probability),
            summed(jacobians.utility.reshape(len(jacobians.utility), -1), d_utility),
            summed(jacobians.outside, scores.d_outside),
            summed(jacobians.consideration, scores.d_consideration),
        ]
        if form.is_nested:
            parts.append(summed(ones, scores.d_rho))
        return totals.at[household].add(jnp.concatenate(parts)), None

    width = 1 + sum(jacobian.shape[1] for jacobian in blocks[1]) + form.is_nested
    totals = jnp.zeros((len(deviations), width, deviations.shape[-1]))
    return jax.lax.scan(add_block, totals, blocks)[0]
