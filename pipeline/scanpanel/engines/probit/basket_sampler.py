"""A Gibbs sampler for the multivariate probit (Chib, Seetharaman and Strijnev 2002, 2–5).

A sweep draws each category's latent utilities and correlations, then β and the household
effects as one block, and the effects' covariances. The latent of a category with no brand on the
shelf is drawn without truncation, which integrates it out.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from scanpanel.engines.blocks import BLOCK, one_shard
from scanpanel.engines.probit import updates
from scanpanel.engines.probit.error_covariance import covariance_step, in_turn
from scanpanel.engines.sampler import Pace, Sampler
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.probit.normal import relaxed_excess, relaxed_normal, uniforms

if TYPE_CHECKING:
    from scanpanel.models.multivariate_probit import BasketProbit


SPLIT_TURNS = 12


class Data(NamedTuple):
    """Terms are centred, for float32's sake. Padding is 0."""

    design: Any
    """[categories, terms, rows]"""

    signs: Any
    """[categories, rows]: 1 for a purchase, −1 for none."""

    owner: Any
    squares: Any
    """The terms' cross-products."""

    sums: Any
    """[households, categories, terms]; the intercept's is the household's number of occasions."""

    uncentre: Any
    """From the centred terms' coefficients to β."""

    is_free: Any
    """[categories, rows]: where the category is not on the shelf. None if it always is."""


class Chain(NamedTuple):
    latents: jax.Array
    """Each times its sign: its distance from 0, unless it is free."""

    beta: jax.Array
    effects: jax.Array
    """[households, effects]: c_h, then b_h, as far as the model has them."""

    covariance: jax.Array
    """Of the effects: C and d on its diagonal."""

    correlations: jax.Array
    angle: jax.Array


class BasketSampler(Sampler):
    def __init__(self, model: "BasketProbit", data: Observations) -> None:
        self.model, spec, size = model, model.spec, len(model.categories)
        self._own = size * (spec.heterogeneity == "category")
        self._common = spec.heterogeneity == "common" or bool(self._own and spec.correlated)
        self._loadings = np.hstack([np.eye(size, self._own), np.ones((size, int(self._common)))])
        self._calibration = model.starting_point(data)

        blocks = one_shard(data)
        self._longest = int(np.bincount(blocks.owner).max())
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
        is_free = ~np.stack([is_stocked(data.columns[c])[rows] for c in model.layout])

        self.data = Data(
            np.moveaxis(design, 0, -1).copy(),
            signs.T.copy(),
            blocks.owner,
            flat.T @ flat,
            blocks.sum_by_household(flat.reshape(-1, BLOCK, *design.shape[1:]).sum(axis=1)),
            np.einsum("jab,jk->jakb", uncentre, np.eye(size)).reshape(flat.shape[1], -1),
            is_free if is_free.any() else None,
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
            self.model.errors.matrix(correlations),
            jnp.array(0.5, float),
        )

    def sweep(self, state: Chain, key: jax.Array, data: Data, pace: Pace) -> Chain:
        keys, size = jax.random.split(key, 3), len(state.correlations)
        beta = jnp.float32(state.beta.reshape(size, -1))
        effects = jnp.float32(self._loadings @ state.effects.T + beta[:, :1])[:, data.owner]
        means = jnp.repeat(effects, BLOCK, axis=1)
        means += sum(beta[:, k, None] * data.design[:, k] for k in range(1, beta.shape[1]))
        errors, (correlations, angle) = self._errors(keys[0], state, means, data, pace)

        precision = jnp.linalg.inv(correlations)
        pulls = jnp.float32(precision) @ errors
        slope = jax.lax.map(lambda own: own[0] @ own[1], (data.design, pulls)).ravel().astype(float)
        sums = errors.reshape(-1, BLOCK) @ jnp.ones(BLOCK, "float32")
        sums = sums.reshape(size, -1).T.astype(float)
        sums = updates.household_sums(sums, data.owner, len(data.sums), self._longest)
        beta, effects = self._coefficients(keys[1], state, precision, slope, sums, data, pace)
        effects, covariance = self._variances(keys[2], effects, state.covariance)
        latents = jnp.abs(errors + means)
        if data.is_free is not None:
            latents = jnp.where(data.is_free, data.signs * (errors + means), latents)
        return Chain(latents, beta, effects, covariance, correlations, angle)

    def _errors(
        self, key: jax.Array, state: Chain, means: jax.Array, data: Data, pace: Pace
    ) -> tuple[jax.Array, Any]:
        size, shape, (first, second) = len(means), self.model.errors, jax.random.split(key)
        seeds, keys = jax.random.bits(first, (size, 2), "uint32"), jax.random.split(second, size)
        prior_mean, prior_variance = map(shape.matrix, self.model.prior.errors)
        counters = jnp.arange(means.shape[1], dtype="uint32")

        def correlations_of_last(turn: jax.Array, squares: jax.Array, carry: Any) -> Any:
            if not len(shape.rows):
                return carry
            (matrix, angle), j = carry, (turn - 1) % size
            others, unit = (j + jnp.arange(1, size)) % size, jnp.eye(size)
            basis = unit[others, :, None] * unit[j] + unit[others, None] * unit[j, :, None]

            def moved(move: jax.Array) -> tuple[jax.Array, jax.Array]:
                distance = (matrix - prior_mean)[j, others] + move
                log_prior = -(distance**2 / prior_variance[j, others]).sum() / 2
                return matrix + jnp.tensordot(move, basis, 1), log_prior

            count = data.sums[:, 0, 0].sum()
            move, angle = covariance_step(
                keys[j], moved, size - 1, squares, count, angle, pace.tuning
            )
            return moved(move)[0], angle

        def category(j: jax.Array, errors: jax.Array, carry: Any) -> jax.Array:
            row = jnp.float32(jnp.linalg.inv(carry[0])[j])
            weights, sharpness = (jnp.arange(size) == j) - row / row[j], jnp.sqrt(row[j])
            signs, noise = data.signs[j], uniforms(counters, seeds[j])
            bound = -signs * (means[j] + weights @ errors) * sharpness
            excess = state.latents[j] * sharpness
            drawn = relaxed_excess(bound, excess, noise, pace.boldness)
            if data.is_free is not None:
                untruncated = relaxed_normal(bound + excess, noise, pace) - bound
                drawn = jnp.where(data.is_free[j], untruncated, drawn)
            return signs * (drawn / sharpness - signs * means[j])

        errors = data.signs * (state.latents - data.signs * means)
        return in_turn(
            correlations_of_last, category, errors, size, (state.correlations, state.angle)
        )

    def _coefficients(
        self,
        key: jax.Array,
        state: Chain,
        precision: jax.Array,
        slope: jax.Array,
        sums: jax.Array,
        data: Data,
        pace: Pace,
    ) -> tuple[jax.Array, jax.Array]:
        """β with the effects integrated out, then the effects given β."""
        prior, (first, second) = self.model.prior, jax.random.split(key)
        of = np.repeat(np.arange(len(precision)), data.sums.shape[-1])
        weighted = data.uncentre.T / prior.variance
        information = data.squares * precision[of][:, of] + weighted @ data.uncentre
        slope += weighted @ (prior.mean - data.uncentre @ state.beta)
        if not self._loadings.size:
            return state.beta + updates.normal_step(first, information, slope, pace), state.effects

        # In this basis a household's effects are independent, before and after its data.
        root = jnp.linalg.cholesky(state.covariance)
        loadings = self._loadings @ root
        gains, turn = jnp.linalg.eigh(loadings.T @ precision @ loadings)
        seen = precision @ loadings @ turn
        variances = 1 / (1 + data.sums[:, 0, :1] * gains)
        old = solve_triangular(root, state.effects.T, lower=True).T @ turn
        to_mean = variances * (sums @ seen - old)
        terms = data.sums.reshape(len(sums), -1)
        by_effect = (variances.T[:, None] * terms.T).reshape(-1, len(terms)) @ terms
        shared = (
            by_effect.reshape(-1, len(of), len(of)) * seen[of].T[:, None] * seen[of].T[..., None]
        )
        slope -= (terms * (to_mean @ seen.T)[:, of]).sum(axis=0)
        step = updates.normal_step(first, information - shared.sum(axis=0), slope, pace)
        moved = (data.sums * step.reshape(len(precision), -1)).sum(axis=-1) @ seen
        noise = jnp.sqrt(variances) * jax.random.normal(second, old.shape)
        new = old + to_mean - variances * moved + updates.relaxed(-to_mean, noise, pace)
        return state.beta + step, new @ (root @ turn).T

    def _variances(self, key: jax.Array, effects: jax.Array, covariance: jax.Array) -> Any:
        """The data see only c_h + b_h, so the split between them, and C and d, take more turns."""
        if not effects.size:
            return effects, covariance
        if not (self._own and self._common):
            return effects, self._covariance(self._covariance_noise(key, len(effects)), effects)
        total, (first, second) = effects @ self._loadings.T, jax.random.split(key)

        def turn(carry: Any, noise: Any) -> tuple[Any, None]:
            covariance = carry[1]
            pull = jnp.linalg.solve(covariance[:-1, :-1], jnp.ones(self._own))
            variance = 1 / (pull.sum() + 1 / covariance[-1, -1])
            common = variance * total @ pull + jnp.sqrt(variance) * noise[0]
            effects = jnp.column_stack([total - common[:, None], common])
            return (effects, self._covariance(noise[1], effects)), None

        # A call of the generator costs more than a turn, so all the turns' noise is drawn at once.
        keys, count = jax.random.split(second, SPLIT_TURNS), len(total)
        noise = jax.vmap(lambda key: self._covariance_noise(key, count))(keys)
        normals = jax.random.normal(first, (SPLIT_TURNS, count))
        return jax.lax.scan(turn, (effects, covariance), (normals, noise))[0]

    def _covariance_noise(self, key: jax.Array, households: int) -> jax.Array:
        """A Bartlett factor, of which C and d each read their own block."""
        df, own = self.model.prior.df + households, np.arange(self._own)
        # Without correlations, each variance keeps its marginal under the Wishart prior.
        lost = own if self.model.spec.correlated else np.full(self._own, self._own - 1)
        common = [2 * self.model.spec.priors.common_shape + households] * self._common
        return updates.bartlett(key, np.append(df - lost, common))

    def _covariance(self, noise: jax.Array, effects: jax.Array) -> jax.Array:
        spec, own = self.model.spec, self._own
        blocks = block_diag(np.ones((own, own)) if spec.correlated else np.eye(own), 1.0)
        squares = block_diag(self.model.prior.squares[:own, :own], 2 / spec.priors.common_scale)
        kept = slice(effects.shape[1])
        mask, squares = blocks[kept, kept], squares[kept, kept] + effects.T @ effects
        return updates.inverse_wishart(noise * mask, squares * mask)

    def parameters(self, state: Chain, data: Data) -> jax.Array:
        parts = [data.uncentre @ state.beta, state.correlations[self.model.errors[1:]]]
        if self._loadings.size:
            pairs = self.model.heterogeneity.pair_places
            total = self._loadings @ state.covariance @ self._loadings.T
            parts.append(updates.spread_of(jnp.asarray(total), pairs))
        return jnp.concatenate(parts)

    def households(self, state: Chain, data: Data) -> jax.Array:
        intercepts = (data.uncentre @ state.beta).reshape(len(self._loadings), -1)[:, 0]
        return (intercepts + state.effects @ self._loadings.T)[
            :, : len(self.model.heterogeneity.random)
        ]
