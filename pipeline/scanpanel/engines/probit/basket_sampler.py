"""The tuned Gibbs sampler of the multivariate probit (Chib, Seetharaman and Strijnev 2002).

A sweep draws each category's latent utilities and its row of Σ, then β and the households' effects
as one block, and then the effects' covariances. The symbols are those of
`models/multivariate_probit.py`, and the steps are numbered as in the paper's section 4. Latents and
their sums over occasions are float32, and parameters are float64.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy.special import ndtri

from scanpanel.engines.blocks import BLOCK, one_shard
from scanpanel.engines.probit.error_covariance import (
    CovariancePattern,
    covariance_step,
    interleave,
)
from scanpanel.engines.probit.overrelaxation import (
    normal_step,
    relaxed,
    relaxed_excess,
    relaxed_normal,
)
from scanpanel.engines.probit.updates import (
    effect_covariance,
    household_sums,
    sds_and_correlations,
    wishart_noise,
)
from scanpanel.engines.sampler import Pace, Sampler
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.identification import term_scales
from scanpanel.modelling.probit.uniforms import uniforms
from scanpanel.models.multivariate_probit import MultivariateProbit

SPLIT_TURNS = 12


class BasketChainData(NamedTuple):
    """The scored rows, in blocks. The terms are centred for float32's sake, and padding is 0."""

    design: Any
    """X, [categories, terms, rows]."""

    signs: Any
    """1 for a purchase and −1 for none, [categories, rows]."""

    owner: Any
    """Each block's household, [blocks]."""

    cross_products: Any
    """Those of all the categories' terms, [coefficients, coefficients]."""

    term_sums: Any
    """[households, categories, terms]. The intercept's is the household's number of occasions."""

    uncentre: Any
    """The matrix that turns the centred terms' coefficients into β."""

    is_free: Any
    """Where a category is not on the shelf, [categories, rows], or None if that is nowhere."""


class BasketChainState(NamedTuple):
    """The unknowns that a sweep draws."""

    latents: jax.Array
    """Z times its sign, [categories, rows]. Unless Z is free, that is its distance from 0."""

    beta: jax.Array
    """The coefficients of the centred terms."""

    effects: jax.Array
    """c_h and then b_h, as far as the model has them, [households, effects]."""

    covariance: jax.Array
    """The effects' covariance, with C and d as its diagonal blocks."""

    correlations: jax.Array
    """Σ, [categories, categories]."""

    angle: jax.Array
    """The tuned angle of `covariance_step`."""


def _starting_point(model: MultivariateProbit, data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """β at the purchase rates, and a change in each coefficient that moves a utility by about 1."""
    rows = data.scored > 0
    design = model.design(data.columns)[rows]
    start = np.zeros(design.shape[1:])
    purchases = [(data.columns[c]["choice"][rows] != NO_PURCHASE).sum() for c in model.layout]
    occasions = [is_stocked(data.columns[c])[rows].sum() for c in model.layout]
    start[:, 0] = ndtri((np.array(purchases) + 0.5) / (np.array(occasions) + 1))
    return start.ravel(), term_scales(design.reshape(len(design), -1))


class BasketSampler(Sampler):
    """The tuned chain of `MultivariateProbit`."""

    engine = "jax"

    def __init__(self, model: MultivariateProbit, data: Observations) -> None:
        self.model, size = model, len(model.categories)
        loadings = model.prior.households.loadings
        self._loadings = loadings if loadings.size else np.zeros((size, 0))
        """From a household's effects to its intercepts, [categories, effects]."""
        pairs = np.triu_indices(size if model.spec.correlated else 0, 1)
        self._pattern = CovariancePattern(np.eye(size), *pairs)
        self._start, self._scale = _starting_point(model, data)

        blocks = one_shard(data)
        rows, real = blocks.rows.ravel(), blocks.scored.ravel()
        design = model.design(data.columns)[rows]
        centre = np.tensordot(real, design, 1) / real.sum()
        centre[:, 0] = 0.0  # The intercept stays 1.
        design = ((design - centre) * real[:, None, None]).astype(np.float32)
        choices = np.stack([data.columns[c]["choice"][rows] for c in model.layout], axis=1)
        signs = (np.where(choices != NO_PURCHASE, 1, -1) * real[:, None]).astype(np.float32)
        flat = design.reshape(len(rows), -1).astype(float)
        uncentre = np.tile(np.eye(design.shape[-1]), (size, 1, 1))
        uncentre[:, 0] -= centre
        is_free = ~np.stack([is_stocked(data.columns[c])[rows] for c in model.layout])

        self.data = BasketChainData(
            design=np.moveaxis(design, 0, -1).copy(),
            signs=signs.T.copy(),
            owner=blocks.owner,
            cross_products=flat.T @ flat,
            term_sums=blocks.sum_by_household(flat.reshape(-1, BLOCK, *design.shape[1:]).sum(1)),
            uncentre=np.einsum("jab,jk->jakb", uncentre, np.eye(size)).reshape(flat.shape[1], -1),
            is_free=is_free if is_free.any() else None,
        )

    def start(self, key: jax.Array, data: BasketChainData) -> BasketChainState:
        keys, effects = jax.random.split(key, 3), self._loadings.shape[1]
        beta = jnp.linalg.solve(data.uncentre, self._start)
        beta += 0.2 * self._scale * jax.random.normal(keys[0], beta.shape)
        variances = jax.random.uniform(keys[1], (effects,), minval=0.02, maxval=0.4)
        correlations = jnp.full(len(self._pattern.rows), jax.random.uniform(keys[2]) / 2)
        return BasketChainState(
            latents=jnp.full(data.signs.shape, 0.7, jnp.float32),
            beta=beta,
            effects=jnp.zeros((len(data.term_sums), effects)),
            covariance=jnp.diag(variances),
            correlations=self._pattern.matrix(correlations),
            angle=jnp.array(0.5, float),
        )

    def sweep(
        self, state: BasketChainState, key: jax.Array, data: BasketChainData, pace: Pace
    ) -> BasketChainState:
        keys, size = jax.random.split(key, 3), len(state.correlations)
        beta = jnp.float32(state.beta.reshape(size, -1))
        intercepts = jnp.float32(self._loadings @ state.effects.T + beta[:, :1])[:, data.owner]
        means = jnp.repeat(intercepts, BLOCK, axis=1)
        means += sum(beta[:, k, None] * data.design[:, k] for k in range(1, beta.shape[1]))

        errors, (correlations, angle) = self._draw_errors(keys[0], state, means, data, pace)
        precision = jnp.linalg.inv(correlations)
        beta, effects = self._draw_coefficients(keys[1], state, precision, errors, data, pace)
        effects, covariance = self._draw_covariance(keys[2], effects, state.covariance)

        latents = jnp.abs(errors + means)
        if data.is_free is not None:
            latents = jnp.where(data.is_free, data.signs * (errors + means), latents)
        return BasketChainState(latents, beta, effects, covariance, correlations, angle)

    def _draw_errors(
        self,
        key: jax.Array,
        state: BasketChainState,
        means: jax.Array,
        data: BasketChainData,
        pace: Pace,
    ) -> tuple[jax.Array, Any]:
        """New errors ε = Z − means, [categories, rows], with new Σ and angle (steps 1 and 5).

        A row of Σ is drawn after each category's errors, so that it gains from their
        overrelaxation too.
        """
        size, pattern, (first, second) = len(means), self._pattern, jax.random.split(key)
        seeds, keys = jax.random.bits(first, (size, 2), "uint32"), jax.random.split(second, size)
        prior_mean, prior_variance = map(pattern.matrix, self.model.prior.errors)
        counters = jnp.arange(means.shape[1], dtype="uint32")

        def draw_correlations(turn: jax.Array, cross_products: jax.Array, parameters: Any) -> Any:
            """The row of Σ of the category drawn last, from p(σ_j· | ε, the rest of Σ)."""
            if not len(pattern.rows):
                return parameters
            (matrix, angle), j = parameters, (turn - 1) % size
            others, unit = (j + jnp.arange(1, size)) % size, jnp.eye(size)
            basis = unit[others, :, None] * unit[j] + unit[others, None] * unit[j, :, None]

            def after_move(move: jax.Array) -> tuple[jax.Array, jax.Array]:
                distance = (matrix - prior_mean)[j, others] + move
                log_prior = -(distance**2 / prior_variance[j, others]).sum() / 2
                return matrix + jnp.tensordot(move, basis, 1), log_prior

            occasions = data.term_sums[:, 0, 0].sum()
            move, angle = covariance_step(
                keys[j], after_move, size - 1, cross_products, occasions, angle, pace.tuning
            )
            return after_move(move)[0], angle

        def draw_category(j: jax.Array, errors: jax.Array, parameters: Any) -> jax.Array:
            """Category j's errors given the others', truncated so that Z has the observed sign.

                ε_j ~ N(−Σ_(k≠j) P_jk ε_k / P_jj, 1 / P_jj),    P = Σ⁻¹

            Off the shelf there is no truncation, which integrates the latent out.
            """
            row = jnp.float32(jnp.linalg.inv(parameters[0])[j])
            weights, inverse_sd = (jnp.arange(size) == j) - row / row[j], jnp.sqrt(row[j])
            signs, noise = data.signs[j], uniforms(counters, seeds[j])
            bound = -signs * (means[j] + weights @ errors) * inverse_sd
            excess = state.latents[j] * inverse_sd
            drawn = relaxed_excess(bound, excess, noise, pace.relaxation)
            if data.is_free is not None:
                untruncated = relaxed_normal(bound + excess, noise, pace) - bound
                drawn = jnp.where(data.is_free[j], untruncated, drawn)
            return signs * (drawn / inverse_sd - signs * means[j])

        errors = data.signs * (state.latents - data.signs * means)
        parameters = (state.correlations, state.angle)
        return interleave(draw_correlations, draw_category, errors, size, parameters)

    def _draw_coefficients(
        self,
        key: jax.Array,
        state: BasketChainState,
        precision: jax.Array,
        errors: jax.Array,
        data: BasketChainData,
        pace: Pace,
    ) -> tuple[jax.Array, jax.Array]:
        """New β from p(β | Z, Σ, C, d), and new effects from p(b, c | β, Z, Σ, C, d).

        These are steps 2 to 4, and both are normal. With P = Σ⁻¹, the effects' loadings W and
        covariance G, a household's n_h occasions and the sum S_h of its X_ht, their precisions are

            effects:    V_h⁻¹ = G⁻¹ + n_h W' P W
            β:          B₀⁻¹ + Σ_ht X_ht' P X_ht − Σ_h S_h' P W V_h W' P S_h

        With the effects integrated out, β need not crawl along with their mean.
        """
        size, households = len(precision), len(data.term_sums)
        scores = jnp.float32(precision) @ errors
        gradient = jax.lax.map(lambda pair: pair[0] @ pair[1], (data.design, scores))
        gradient = gradient.ravel().astype(float)
        block_sums = errors.reshape(-1, BLOCK) @ jnp.ones(BLOCK, "float32")
        block_sums = block_sums.reshape(size, -1).T.astype(float)
        error_sums = household_sums(block_sums, data.owner, households)

        prior, (first, second) = self.model.prior.coefficients, jax.random.split(key)
        category = np.repeat(np.arange(size), data.term_sums.shape[-1])  # Of each coefficient.
        weighted = data.uncentre.T / prior.variance
        information = data.cross_products * precision[category][:, category]
        information += weighted @ data.uncentre
        gradient += weighted @ (prior.mean - data.uncentre @ state.beta)
        if not self._loadings.size:
            return state.beta + normal_step(first, information, gradient, pace), state.effects

        # In the basis root · rotation, G is the identity and every V_h is diagonal.
        root = jnp.linalg.cholesky(state.covariance)
        loadings = self._loadings @ root
        eigenvalues, rotation = jnp.linalg.eigh(loadings.T @ precision @ loadings)
        projection = precision @ loadings @ rotation  # P W
        variances = 1 / (1 + data.term_sums[:, 0, :1] * eigenvalues)  # V_h
        old = solve_triangular(root, state.effects.T, lower=True).T @ rotation
        to_mean = variances * (error_sums @ projection - old)

        sums, of_terms = data.term_sums.reshape(households, -1), projection[category].T
        products = (variances.T[:, None] * sums.T).reshape(-1, households) @ sums
        products = products.reshape(-1, len(category), len(category))
        absorbed = (products * of_terms[:, None] * of_terms[..., None]).sum(axis=0)
        gradient -= (sums * (to_mean @ projection.T)[:, category]).sum(axis=0)
        step = normal_step(first, information - absorbed, gradient, pace)

        explained = (data.term_sums * step.reshape(size, -1)).sum(axis=-1) @ projection
        noise = jnp.sqrt(variances) * jax.random.normal(second, old.shape)
        new = old + to_mean - variances * explained + relaxed(-to_mean, noise, pace)
        return state.beta + step, new @ (root @ rotation).T

    def _draw_covariance(
        self, key: jax.Array, effects: jax.Array, covariance: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The effects, and new C and d from p(C, d | b, c) (steps 6 and 7).

        The data see only the totals t_h = c_h + b_h. So where the model has both, C and d
        alternate `SPLIT_TURNS` times with a new split of the totals:

            b_h ~ N(v · 1' C⁻¹ t_h, v),    v = 1 / (1' C⁻¹ 1 + 1 / d)
        """
        prior, households = self.model.prior.households, len(effects)
        size, effect_count = self._loadings.shape
        if not effect_count:
            return effects, covariance
        if effect_count <= size:
            return effects, effect_covariance(wishart_noise(key, prior, households), prior, effects)
        totals, (first, second) = effects @ self._loadings.T, jax.random.split(key)

        def split_again(carry: Any, noise: Any) -> tuple[Any, None]:
            covariance, (normals, of_wishart) = carry[1], noise
            weights = jnp.linalg.solve(covariance[:-1, :-1], jnp.ones(size))
            variance = 1 / (weights.sum() + 1 / covariance[-1, -1])
            common = variance * totals @ weights + jnp.sqrt(variance) * normals
            effects = jnp.column_stack([totals - common[:, None], common])
            return (effects, effect_covariance(of_wishart, prior, effects)), None

        # A call of the generator costs more than a turn, so all the turns' noise is drawn at once.
        keys = jax.random.split(second, SPLIT_TURNS)
        of_wishart = jax.vmap(lambda key: wishart_noise(key, prior, households))(keys)
        normals = jax.random.normal(first, (SPLIT_TURNS, households))
        return jax.lax.scan(split_again, (effects, covariance), (normals, of_wishart))[0]

    def parameters(self, state: BasketChainState, data: BasketChainData) -> jax.Array:
        correlations = state.correlations[self._pattern.rows, self._pattern.columns]
        parts = [data.uncentre @ state.beta, correlations]
        if self._loadings.size:
            identified = jnp.asarray(self._loadings @ state.covariance @ self._loadings.T)
            parts.append(sds_and_correlations(identified, self.model.heterogeneity.pair_places))
        return jnp.concatenate(parts)

    def households(self, state: BasketChainState, data: BasketChainData) -> jax.Array:
        if not self._loadings.size:
            return state.effects
        intercepts = (data.uncentre @ state.beta).reshape(len(self._loadings), -1)[:, 0]
        return intercepts + state.effects @ self._loadings.T
