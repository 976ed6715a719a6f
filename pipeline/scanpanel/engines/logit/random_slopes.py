"""The general path: any coefficient may be random. One pass gives every draw's scores."""

from functools import partial

import jax
import jax.numpy as jnp

from scanpanel.engines.logit.arrays import Form, Indices, Jacobians, Positions
from scanpanel.engines.logit.cells import cell


@partial(jax.jit, static_argnums=(0, 1))
def with_draws(
    form: Form,
    random: tuple[Positions, Positions, Positions, Positions],
    rows: Indices,
    rho: jax.Array,
    jacobians: Jacobians,
    owner: jax.Array,
    deviations: jax.Array,
) -> jax.Array:
    """[households, 1 + scores, draws]: the log-likelihood, then the scores of each part in turn."""

    def add_block(totals: jax.Array, block: tuple[Indices, Jacobians, jax.Array]) -> tuple:
        own, slopes, household = block
        drawn = deviations[household]

        def shifted(index: jax.Array, by_term: jax.Array, positions: Positions) -> jax.Array:
            return sum((by_term[k][:, None] * drawn[d] for k, d in positions), index[:, None])

        brands = range(own.utility.shape[-1])
        result = cell(
            form,
            [shifted(own.utility[:, j], slopes.utility[:, j], random[0]) for j in brands],
            shifted(own.outside, slopes.outside, random[1]),
            shifted(own.consideration, slopes.consideration, random[2]),
            sum((drawn[d] for _, d in random[3]), rho),
            own.choice[:, None],
            own.scored[:, None],
        )

        def weighted(weights: jax.Array, values: jax.Array) -> jax.Array:
            return weights @ jnp.broadcast_to(values, (weights.shape[1], drawn.shape[1]))

        ones = jnp.ones((1, len(own.choice)))
        by_utility = result.by_utility.reshape(-1, result.by_utility.shape[-1])
        parts = [
            weighted(ones, result.log_probability),
            weighted(slopes.utility.reshape(len(slopes.utility), -1), by_utility),
            weighted(slopes.outside, result.by_outside),
            weighted(slopes.consideration, result.by_consideration),
            *([weighted(ones, result.by_rho)] if form.is_nested else []),
        ]
        return totals.at[household].add(jnp.concatenate(parts)), None

    width = 1 + sum(part.shape[1] for part in jacobians) + form.is_nested
    totals = jnp.zeros((len(deviations), width, deviations.shape[-1]))
    return jax.lax.scan(add_block, totals, (rows, jacobians, owner))[0]
