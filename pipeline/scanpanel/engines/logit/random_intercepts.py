"""The factorised path, where only intercepts are random.

exp(α_r + v_t) = exp(α_r)·exp(v_t), so no exponential is needed for each occasion and draw, and a
block's probabilities are multiplied before one logarithm is taken. A first pass gives each draw's
likelihood; a second, weighted by them, gives the scores.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import sigmoid

from scanpanel.engines.logit.arrays import Form, Indices, RowScores
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.special import log, softplus


class _Rows(NamedTuple):
    """The parts of each row's probabilities that all the draws share. Padding adds nothing."""

    exps: jax.Array
    """exp(V_j − best), [..., brands]. Each draw multiplies these by its exp(deviation)."""

    outside: jax.Array
    """exp(V_0 − best). For the nested logit it is ρ · best − V_0 instead."""

    best: jax.Array
    """The row's highest utility, by which its exponentials are scaled."""

    bought: jax.Array
    scored: jax.Array
    aware: jax.Array
    unaware: jax.Array
    """`aware` is the probability of considering the category, and this is its complement."""

    none_unaware: jax.Array
    none_aware: jax.Array
    """On a row with no purchase, these are the two ways of not buying, as shares of their sum."""


def _shared(form: Form, rows: Indices, rho: jax.Array) -> tuple[_Rows, jax.Array]:
    """The `_Rows` at the mean intercepts, and each row's log-likelihood term that no draw moves."""
    utilities = [rows.utility[..., j] for j in range(rows.utility.shape[-1])]
    real, bought = rows.scored > 0, (rows.choice != NO_PURCHASE) * rows.scored
    one_level = form.has_no_purchase and not form.is_nested
    best = reduce(jnp.maximum, [*utilities, rows.outside] if one_level else utilities)
    chosen = sum(jnp.where(rows.choice == j, v - best, 0.0) for j, v in enumerate(utilities))
    none, index = rows.outside - best, rows.consideration
    outside = jnp.exp(none) if one_level else 0.0
    if form.considers:
        none = softplus(index + none) - softplus(index)
        chosen -= softplus(-index)
    constant = jnp.where(bought > 0, chosen, none if one_level else 0.0) * rows.scored
    idle, none_odds = rows.scored - bought, index + rows.outside - best
    exps = jnp.exp(rows.utility - best[..., None])
    return _Rows(
        exps=exps if form.is_nested else exps * rows.scored[..., None],
        outside=rho * best - rows.outside if form.is_nested else jnp.where(real, outside, 1.0),
        best=best,
        bought=bought,
        scored=rows.scored,
        aware=sigmoid(index) * rows.scored,
        unaware=jnp.where(real, sigmoid(-index), 1.0),
        none_unaware=idle * sigmoid(-none_odds),
        none_aware=idle * sigmoid(none_odds),
    ), constant


def _parts(form: Form, row: _Rows, factors: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """At each draw: the logit's denominator, consideration's, and the numerator of not buying.

    `factors` is exp(deviation), [..., intercepts, draws], with consideration's last.
    """
    total = reduce(
        jnp.add, (row.exps[..., j, :] * factors[..., j, :] for j in range(row.exps.shape[-2]))
    )
    if not form.is_nested:
        total += row.outside
    attention = factors[..., -1, :]
    none = row.none_unaware * total + row.none_aware * attention + (1 - row.scored + row.bought)
    return total, row.unaware + row.aware * attention, none


def _block_log_likelihoods(form: Form, rows: _Rows, factors: jax.Array) -> jax.Array:
    """The part of each block's log-likelihood that `_parts` make, [blocks, draws]."""
    above = below = jnp.ones(())
    for t in range(rows.scored.shape[1]):
        row = jax.tree.map(lambda values, t=t: values[:, t, ..., None], rows)
        total, attention, none = _parts(form, row, factors)
        if form.considers:
            above, below = above * none, below * (total * attention)
        else:
            below *= total
    return log(above / below)


def _nested_cells(row: _Rows, factors: jax.Array, rho: jax.Array) -> tuple[jax.Array, ...]:
    """At each draw of the nested logit: Σ exp(V − best), its log, and the log odds of buying."""
    total = _parts(Form(True, True, False), row, factors)[0]
    log_total = jax.lax.optimization_barrier(log(total))
    return total, log_total, rho * log_total + row.outside


@partial(jax.jit, static_argnums=(0, 1))
def factorised(
    form: Form,
    group: int,
    rows: Indices,
    rho: jax.Array,
    owner: jax.Array,
    deviations: jax.Array,
    log_weights: jax.Array,
    purchases: jax.Array,
) -> tuple[jax.Array, RowScores, jax.Array]:
    """Each draw's log-likelihood, the rows' scores, and the deviations' scores.

    `deviations` is [households, intercepts, draws]: every brand's, then consideration's.
    `purchases` [households, intercepts] is how often each enters a household's numerators, and
    `owner` is each block's household. `group` blocks fit in the cache.
    """
    shared, constant = _shared(form, rows, rho)
    factors, brands = jnp.exp(deviations), rows.utility.shape[-1]
    groups = jax.tree.map(lambda v: v.reshape(-1, group, *v.shape[1:]), (shared, owner))

    def sum_by_household(grouped: jax.Array) -> jax.Array:
        of_blocks = grouped.reshape(len(owner), *grouped.shape[2:])
        return jax.ops.segment_sum(of_blocks, owner, len(deviations), indices_are_sorted=True)

    def over_draws(block: _Rows) -> _Rows:
        return jax.tree.map(lambda values: values[..., None], block)

    def forward(blocks: tuple[_Rows, jax.Array]) -> jax.Array:
        block, drawn = blocks[0], jax.lax.optimization_barrier(factors[blocks[1]])
        if not form.is_nested:
            return _block_log_likelihoods(form, block, drawn)
        row = over_draws(block)
        _, log_total, odds = _nested_cells(row, drawn[:, None], rho)
        cells = row.bought * (odds - log_total) - row.scored * softplus(odds)
        return jnp.einsum("bt,btr->br", block.scored, cells)

    of_blocks = jax.lax.map(forward, groups) + constant.sum(axis=1).reshape(-1, group, 1)
    log_likelihoods = (
        log_weights + sum_by_household(of_blocks) + jnp.einsum("hj,hjr->hr", purchases, deviations)
    )
    weights = jax.nn.softmax(log_likelihoods, axis=1)

    def backward(blocks: tuple[_Rows, jax.Array]) -> tuple[jax.Array, ...]:
        block, row = blocks[0], over_draws(blocks[0])
        drawn, weight = jax.lax.optimization_barrier((factors[blocks[1]], weights[blocks[1]]))
        mean = partial(jnp.einsum, "br,btr->bt", weight)
        extra: tuple[jax.Array, ...] = ()
        d_attention_factor = drawn[:, :0]
        if form.is_nested:
            total, log_total, odds = _nested_cells(row, drawn[:, None], rho)
            d_log_odds = jax.lax.optimization_barrier(row.bought - row.scored * sigmoid(odds))
            d_total = (rho * d_log_odds - row.bought) / total
            extra = (mean(d_log_odds), mean(d_log_odds * (log_total + row.best)))
        else:
            total, attention, none = _parts(form, row, drawn[:, None])
            d_total = -1 / total
        if form.considers:
            d_total = (row.none_unaware * total - none) / (none * total)
            d_attention = (row.none_aware * attention - row.aware * none) / (none * attention)
            d_attention_factor = jnp.einsum("bjt,btr->bjr", block.scored[:, None], d_attention)
            extra = (jnp.einsum("br,btr->bt", weight * drawn[:, -1], d_attention) + block.bought,)
        d_utility = block.exps * jnp.einsum(
            "btr,bjr->btj", d_total, drawn[:, :brands] * weight[:, None]
        )
        d_factor = jnp.einsum("btj,btr->bjr", block.exps, d_total)
        return d_utility, jnp.concatenate([d_factor, d_attention_factor], axis=1), *extra

    d_utility, d_factor, *extra = jax.lax.map(backward, groups)
    d_deviation = (sum_by_household(d_factor) * factors + purchases[..., None]) * weights[:, None]
    d_utility = d_utility.reshape(rows.utility.shape)
    d_utility += (rows.choice[..., None] == jnp.arange(brands)) * rows.scored[..., None]
    extra = [values.reshape(rows.scored.shape) for values in extra]
    scores = RowScores(d_utility, d_outside=-d_utility.sum(axis=-1))
    if form.is_nested:
        d_log_odds, d_rho = extra
        scores = RowScores(d_utility, d_outside=-d_log_odds, d_rho=d_rho)
    elif form.considers:
        scores = scores._replace(d_consideration=extra[0])
    return log_likelihoods, scores, d_deviation
