"""A Gibbs sampler for the multivariate probit (Chib, Seetharaman and Strijnev 2002, 2–5).

A sweep draws the latent utilities, the correlations, then β and the household effects as one
block, and the effects' covariances. Only the first step touches the occasions.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from scanpanel.models.blocks import BLOCK, one_shard
from scanpanel.models.observations import NO_PURCHASE, Observations
from scanpanel.models.probit import updates
from scanpanel.models.probit.normal import relaxed_excess, uniforms
from scanpanel.models.probit.updates import Errors
from scanpanel.models.sampler import Sampler

if TYPE_CHECKING:
    from scanpanel.models.probit.basket import BasketProbit

# Sums over a chunk are float32, and their totals float64.
BLOCKS_IN_CACHE = 96


class Data(NamedTuple):
    """Terms are centred, for float32's sake. Padding is 0."""

    design: Any
    """[chunks, categories, terms, rows]"""

    signs: Any
    """[chunks, categories, rows]: 1 for a purchase, −1 for none."""

    owner: Any
    squares: Any
    """The terms' cross-products."""

    sums: Any
    """[households, categories, terms]; the intercept's is the household's number of occasions."""

    uncentre: Any
    """From the centred terms' coefficients to β."""


class Chain(NamedTuple):
    latents: jax.Array
    """Their distance from 0."""

    beta: jax.Array
    effects: jax.Array
    """[households, effects]: c_h, then b_h, as far as the model has them."""

    covariance: jax.Array
    """Of the effects: C and d on its diagonal."""

    errors: Errors


class BasketSampler(Sampler):
    def __init__(self, model: "BasketProbit", data: Observations) -> None:
        self.model, spec, size = model, model.spec, len(model.categories)
        self._own = size * (spec.heterogeneity == "category")
        self._common = spec.heterogeneity == "common" or bool(self._own and spec.correlated)
        self._loadings = np.hstack([np.eye(size, self._own), np.ones((size, int(self._common)))])
        self._calibration = model.starting_point(data)

        count = np.maximum(-(-data.by_household(data.scored) // BLOCK), 1).sum()
        width = math.ceil(count / math.ceil(count / BLOCKS_IN_CACHE))
        blocks = one_shard(data, multiple_of=width)
        rows, real = blocks.rows.ravel(), blocks.scored.ravel()
        design = model.design(data.columns)[rows]
        centre = np.tensordot(real, design, 1) / real.sum() * (np.arange(design.shape[-1]) > 0)
        design = ((design - centre) * real[:, None, None]).astype(np.float32)
        bought = (
            np.stack([data.columns[c]["choice"][rows] for c in model.layout], axis=1) != NO_PURCHASE
        )
        signs = ((2 * bought - 1) * real[:, None]).astype(np.float32)
        flat = design.reshape(len(rows), -1).astype(float)
        uncentre = np.tile(np.eye(design.shape[-1]), (size, 1, 1))
        uncentre[:, 0] -= centre

        def in_chunks(by_row: np.ndarray) -> np.ndarray:
            return np.moveaxis(by_row.reshape(-1, width * BLOCK, *by_row.shape[1:]), 1, -1).copy()

        self.data = Data(
            in_chunks(design),
            in_chunks(signs),
            blocks.owner.reshape(-1, width),
            flat.T @ flat,
            blocks.by_household(flat.reshape(-1, BLOCK, *design.shape[1:]).sum(axis=1)),
            np.einsum("jab,jk->jakb", uncentre, np.eye(size)).reshape(flat.shape[1], -1),
        )

    def start(self, key: jax.Array, data: Data) -> Chain:
        keys, (start, scale) = jax.random.split(key, 3), self._calibration
        size, effects = data.uncentre.shape[0], self._loadings.shape[1]
        beta = jnp.linalg.solve(data.uncentre, start[:size])
        beta += 0.2 * scale[:size] * jax.random.normal(keys[0], (size,))
        variances = jax.random.uniform(keys[1], (effects,), minval=0.02, maxval=0.4)
        correlations = jnp.full(len(self.model.errors.rows), jax.random.uniform(keys[2]) / 2)
        return Chain(
            jnp.full(data.signs.shape, 0.7, jnp.float32),
            beta,
            jnp.zeros((len(data.sums), effects)),
            jnp.diag(variances),
            Errors(correlations, jnp.array(0.5, float)),
        )

    def sweep(self, state: Chain, key: jax.Array, data: Data, tuning: jax.Array) -> Chain:
        keys, shape = jax.random.split(key, 4), self.model.errors
        precision = jnp.linalg.inv(shape.matrix(state.errors.values))
        latents, products, sums = self._latents(keys[0], state, precision, data)
        count, size = data.sums[:, 0, 0].sum(), len(state.beta)
        errors = updates.errors_step(
            keys[1], shape, state.errors, products[size:], count, self.model.prior.errors, tuning
        )
        precision = jnp.linalg.inv(shape.matrix(errors.values))
        beta, effects = self._coefficients(keys[2], state, precision, products[:size], sums, data)
        return Chain(latents, beta, effects, self._covariance(keys[3], effects), errors)

    def _latents(
        self, key: jax.Array, state: Chain, precision: jax.Array, data: Data
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The latents, the products of terms and errors with the errors, and the errors' sums."""
        size, f32 = len(precision), jnp.float32
        beta, seeds = (
            state.beta.reshape(size, -1).astype(f32),
            jax.random.bits(key, (size, 2), "uint32"),
        )
        effects = (self._loadings @ state.effects.T).astype(f32)
        sharpness = jnp.sqrt(precision.diagonal()).astype(f32)
        weights = (jnp.eye(size) - precision / precision.diagonal()[:, None]).astype(f32)

        def chunk(products: jax.Array, rows: Any) -> tuple[jax.Array, Any]:
            number, design, signs, owner, latents = rows
            means = jnp.repeat(effects[:, owner], BLOCK, axis=1)
            means += sum(beta[:, k, None] * design[:, k] for k in range(beta.shape[1]))
            counters = number * signs.shape[1] + jnp.arange(signs.shape[1], dtype="uint32")

            def category(j: jax.Array, errors: jax.Array) -> jax.Array:
                bound = -signs[j] * (means[j] + weights[j] @ errors) * sharpness[j]
                noise = uniforms(counters, seeds[j])
                drawn = relaxed_excess(bound, latents[j] * sharpness[j], noise) / sharpness[j]
                return signs[j] * (drawn - signs[j] * means[j])

            errors = updates.row_by_row(category, signs * (latents - signs * means))
            products += jnp.concatenate([design.reshape(-1, len(counters)), errors]) @ errors.T
            sums = errors.reshape(size, -1, BLOCK) @ jnp.ones(BLOCK, f32)
            return products, (jnp.abs(errors + means), sums.T)

        numbers = jnp.arange(len(data.owner), dtype="uint32")
        products, (latents, sums) = jax.lax.scan(
            chunk,
            jnp.zeros((len(state.beta) + size, size)),
            (numbers, data.design, data.signs, data.owner, state.latents),
        )
        sums = jax.ops.segment_sum(
            sums.reshape(-1, size).astype(float), data.owner.ravel(), len(data.sums)
        )
        return latents, products, sums

    def _coefficients(
        self,
        key: jax.Array,
        state: Chain,
        precision: jax.Array,
        products: jax.Array,
        sums: jax.Array,
        data: Data,
    ) -> tuple[jax.Array, jax.Array]:
        """β with the effects integrated out, then the effects given β."""
        prior, (first, second) = self.model.prior, jax.random.split(key)
        of = np.repeat(np.arange(len(precision)), data.sums.shape[-1])
        weighted = data.uncentre.T / prior.variance
        information = data.squares * precision[of][:, of] + weighted @ data.uncentre
        slope = (products * precision[of]).sum(axis=1)
        slope += weighted @ (prior.mean - data.uncentre @ state.beta)
        if not self._loadings.size:
            return state.beta + updates.normal_step(first, information, slope), state.effects

        # In this basis a household's effects are independent, before and after its data.
        root = jnp.linalg.cholesky(state.covariance)
        loadings = self._loadings @ root
        gains, turn = jnp.linalg.eigh(loadings.T @ precision @ loadings)
        seen = precision @ loadings @ turn
        variances = 1 / (1 + data.sums[:, 0, :1] * gains)
        old = solve_triangular(root, state.effects.T, lower=True).T @ turn
        to_mean = variances * (sums @ seen - old)
        terms = data.sums.reshape(len(sums), -1)
        shared = (jnp.sqrt(variances).T[:, :, None] * terms * seen[of].T[:, None]).reshape(
            -1, len(of)
        )
        slope -= (terms * (to_mean @ seen.T)[:, of]).sum(axis=0)
        step = updates.normal_step(first, information - shared.T @ shared, slope)
        moved = (data.sums * step.reshape(len(precision), -1)).sum(axis=-1) @ seen
        noise = jnp.sqrt(variances) * jax.random.normal(second, old.shape)
        new = old + to_mean - variances * moved + updates.relaxed(-to_mean, noise)
        return state.beta + step, new @ (root @ turn).T

    def _covariance(self, key: jax.Array, effects: jax.Array) -> jax.Array:
        prior, spec, count = self.model.prior, self.model.spec, len(effects)
        own, parts, (first, second) = (
            effects[:, : self._own],
            [jnp.zeros((0, 0))],
            jax.random.split(key),
        )
        if self._own and spec.correlated:
            parts.append(
                updates.inverse_wishart(first, prior.df + count, prior.squares + own.T @ own)
            )
        elif self._own:  # Each variance keeps its marginal under the Wishart prior.
            df = np.full(self._own, prior.df - self._own + 1 + count)
            squares = prior.squares.diagonal() + (own**2).sum(axis=0)
            parts.append(jnp.diag(squares / jax.random.chisquare(first, df)))
        if self._common:
            rate = 1 / spec.priors.common_scale + (effects[:, -1] ** 2).sum() / 2
            parts.append(rate / jax.random.gamma(second, spec.priors.common_shape + count / 2))
        return block_diag(*parts)

    def parameters(self, state: Chain, data: Data) -> jax.Array:
        parts = [data.uncentre @ state.beta, state.errors.values]
        if self._loadings.size:
            pairs = np.array(list(self.model.heterogeneity.pairs.values()), int).reshape(-1, 2)
            total = self._loadings @ state.covariance @ self._loadings.T
            parts.append(updates.spread_of(jnp.asarray(total), pairs))
        return jnp.concatenate(parts)

    def households(self, state: Chain, data: Data) -> jax.Array:
        intercepts = (data.uncentre @ state.beta).reshape(len(self._loadings), -1)[:, 0]
        return (intercepts + state.effects @ self._loadings.T)[
            :, : len(self.model.heterogeneity.random)
        ]
