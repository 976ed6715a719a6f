"""The tuned Gibbs sampler of the probit of incidence and brand (Chib et al. 2004, appendix).

A sweep draws the latents and the errors' parameters ω, then β and the households' β_h as one
block, and then D, which is also moved together with the β_h. The brands' utilities are integrated
out where nothing is bought. The symbols are those of `models/incidence_brand_probit.py`. Latents
are float32, and parameters are float64.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.engines.probit.brand_data import BrandChainData, IncidenceBlocks, brand_loadings
from scanpanel.engines.probit.error_covariance import (
    CovariancePattern,
    covariance_step,
    interleave,
)
from scanpanel.engines.probit.group_moves import shear_and_stretch
from scanpanel.engines.probit.overrelaxation import (
    normal_step,
    relaxed,
    relaxed_excess,
    relaxed_normal,
)
from scanpanel.engines.probit.updates import (
    effect_covariance,
    household_sums,
    inverse_root,
    sds_and_correlations,
    wishart_noise,
)
from scanpanel.engines.sampler import Pace, Sampler
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.probit.uniforms import uniforms
from scanpanel.models.incidence_brand_probit import IncidenceBrandProbit

# The errors' covariance is the slowest part, and needs only the purchases, which are few.
PURCHASE_ROUNDS = 5


class BrandChainState(NamedTuple):
    """The unknowns that a sweep draws."""

    shortfalls: jax.Array
    """−z, how far below 0 the category's utility is on each row without a purchase."""

    latents: jax.Array
    """(z, u†) on the purchases, [latents, rows]."""

    beta: jax.Array
    deviations: jax.Array
    """β_h − β, [households, coefficients]."""

    covariance: jax.Array
    """D, [coefficients, coefficients]."""

    omega: jax.Array
    """ω, the parameters of Ω†: the ρ_1j and then the σ_jj, as far as the model has them."""

    angle: jax.Array
    """The tuned angle of `covariance_step`."""


def _covariance_pattern(model: IncidenceBrandProbit) -> CovariancePattern:
    """Where each element of ω stands in Ω† (equation 8)."""
    constant = np.eye(len(model.brands))
    constant[1:, 1:] = 1.0 if model.variance_names else 2.0
    places = [(0, j) for j, _ in enumerate(model.covariance_names, 1)]
    places += [(j, j) for j, _ in enumerate(model.variance_names, 1)]
    return CovariancePattern(constant, *np.array(places, int).reshape(-1, 2).T)


class BrandSampler(Sampler):
    """The tuned chain of `IncidenceBrandProbit`."""

    engine = "jax"
    data: BrandChainData

    def __init__(self, model: IncidenceBrandProbit, data: Observations) -> None:
        self.model, self.data = model, BrandChainData.of(model, data)
        self._pattern = _covariance_pattern(model)

        size = len(model.mean_coefficients)
        self._is_utility = np.arange(size) >= len(model.incidence_terms)
        """Which coefficients are of the brands' utility, and not of incidence."""
        self._intercept_design = np.zeros((len(model.brands), size))
        """How the brands' intercepts move the latents, [latents, coefficients]."""
        for name, brand in model.utility_terms.intercepts.items():
            self._intercept_design[1:, model.positions[name]] = brand_loadings(model)[brand]
        self._is_intercept = self._intercept_design.any(axis=0)

    def start(self, key: jax.Array, data: BrandChainData) -> BrandChainState:
        keys, pattern = jax.random.split(key, 3), self._pattern
        sds = jax.random.uniform(keys[1], data.scale.shape, minval=0.2, maxval=1.0) * data.scale
        variances = jax.random.uniform(keys[2], pattern.rows.shape, minval=0.3, maxval=2.0)
        return BrandChainState(
            shortfalls=jnp.ones(data.no_purchases.real.size, "float32"),
            latents=data.signs,
            beta=0.3 * data.scale * jax.random.normal(keys[0], data.scale.shape),
            deviations=jnp.zeros((len(data.purchases.cross_products), len(sds))),
            covariance=jnp.diag(sds**2),
            omega=jnp.where(pattern.rows == pattern.columns, variances, 0.0),
            angle=jnp.array(0.5, float),
        )

    def sweep(
        self, state: BrandChainState, key: jax.Array, data: BrandChainData, pace: Pace
    ) -> BrandChainState:
        keys, prior = jax.random.split(key, 5), self.model.prior.households
        no_purchase_means, means = self._means(state, data)
        shortfalls = self._draw_shortfalls(keys[0], state, no_purchase_means, pace)
        errors, (expanded, angle) = self._draw_errors(keys[1], state, means, data, pace)
        state, errors = self._rescaled(state, expanded, errors, means)

        no_purchase_errors = -shortfalls - no_purchase_means
        information, gradients = self._likelihoods(no_purchase_errors, errors, state.omega, data)
        beta, deviations = self._draw_coefficients(keys[2], state, information, gradients, pace)
        change = beta + deviations - state.beta - state.deviations
        gradients -= (information * change[:, None]).sum(axis=-1)

        noise = wishart_noise(keys[3], prior, len(deviations))
        covariance = effect_covariance(noise, prior, deviations)
        deviations, covariance = shear_and_stretch(
            keys[4], deviations, covariance, information, gradients, prior
        )
        return BrandChainState(
            shortfalls, state.latents, beta, deviations, covariance, state.omega, angle
        )

    def _means(self, state: BrandChainState, data: BrandChainData) -> tuple[jax.Array, jax.Array]:
        """The means of z without a purchase, [rows], and of (z, u†) with one, [latents, rows]."""
        beta_h, split = state.beta + state.deviations, len(self.model.incidence_terms)
        without_purchase, with_purchase = (
            (beta_h[blocks.owner, :split, None] * blocks.design).sum(axis=1)
            for blocks in (data.no_purchases, data.purchases)
        )
        brands = (beta_h[data.purchases.owner, split:, None, None] * data.brand_design).sum(axis=1)
        means = jnp.float32(jnp.concatenate([with_purchase[None], brands.swapaxes(0, 1)]))
        return jnp.float32(without_purchase).ravel(), means.reshape(data.signs.shape)

    def _draw_shortfalls(
        self, key: jax.Array, state: BrandChainState, means: jax.Array, pace: Pace
    ) -> jax.Array:
        """New −z on the rows without a purchase, where z ~ N(mean, 1) truncated to z < 0."""
        counters = jnp.arange(len(means), dtype="uint32")
        noise = uniforms(counters, jax.random.bits(key, (2,), "uint32"))
        return relaxed_excess(means, state.shortfalls, noise, pace.relaxation)

    def _draw_errors(
        self,
        key: jax.Array,
        state: BrandChainState,
        means: jax.Array,
        data: BrandChainData,
        pace: Pace,
    ) -> tuple[jax.Array, Any]:
        """New errors on the purchases, [latents, rows], with new expanded parameters and angle.

        The *expanded* parameters are ω, then the base brand's variance σ₁₁, then a shift in each
        brand's intercept. Setting σ₁₁ free moves the whole scale of utility in one step, and
        `_rescaled` brings it back to 1. The intercepts move with ω because among purchases they
        are nearly confounded with ρ. They enter as covariances with a first error that is always 1.
        """
        size, pattern, prior = len(means) + 1, self._pattern, self.model.prior
        intercept_design, count = self._intercept_design[:, self._is_intercept], len(pattern.rows)
        turns, (first, second) = PURCHASE_ROUNDS * size, jax.random.split(key)
        seeds, keys = jax.random.bits(first, (turns, 2), "uint32"), jax.random.split(second, turns)
        counters, real = jnp.arange(means.shape[1], dtype="uint32"), data.purchases.real.ravel()
        wishart_terms = prior.households.scale * jnp.linalg.inv(state.covariance)
        is_variance = pattern.rows == pattern.columns
        # The Jacobians, the Wishart's determinant, and the Haar measure on σ₁₁.
        power = (1 - prior.households.df)[self._is_utility].sum() + count + is_variance.sum() + 2
        of_base_error = pattern.constant * (np.arange(size - 1) > 0)

        def second_moments(expanded: jax.Array) -> jax.Array:
            """The expected cross-products of the constant and the errors, [size, size]."""
            constant = jnp.append(1.0, intercept_design @ expanded[count + 1 :])
            covariance = pattern.matrix(expanded[:count]) + (expanded[count] - 1) * of_base_error
            return jnp.pad(covariance, (1, 0)) + jnp.outer(constant, constant)

        def log_prior(expanded: jax.Array) -> jax.Array:
            """The log prior of the ω, β and D that the expanded parameters stand for."""
            omega, beta, stretch = self._identified(expanded, state.beta)
            stretches = jnp.where(self._is_utility, stretch, 1.0)
            squares = ((omega - prior.errors.mean) ** 2 / prior.errors.variance).sum()
            squares += ((beta - prior.coefficients.mean) ** 2 / prior.coefficients.variance).sum()
            squares += (wishart_terms / jnp.outer(stretches, stretches)).sum()
            is_possible = ((omega > 0) | ~is_variance).all()
            return jnp.where(is_possible, power * jnp.log(stretch) - squares / 2, -jnp.inf)

        def draw_expanded(turn: jax.Array, products: jax.Array, parameters: Any) -> Any:
            """The expanded parameters given the errors (equation A15), by Metropolis-Hastings."""
            expanded, angle = parameters

            def after_move(move: jax.Array) -> tuple[jax.Array, jax.Array]:
                return second_moments(expanded + move), log_prior(expanded + move)

            rows = products[0, 0]
            move, angle = covariance_step(
                keys[turn], after_move, len(expanded), products, rows, angle, pace.tuning, 2
            )
            return expanded + move, angle

        def draw_latent(turn: jax.Array, errors: jax.Array, parameters: Any) -> jax.Array:
            """Latent j's errors given the others', within the region of equations A4 to A8.

                e_j ~ N(−Σ_(k≠j) P_jk e_k / P_jj, 1 / P_jj),    P = `second_moments`⁻¹

            Here j = 0 is the constant, 1 is z, and the others are u†. A brand that is not on the
            shelf has no bound and sets none.
            """
            j, latents = turn % size, errors + means
            row = jnp.float32(jnp.linalg.inv(second_moments(parameters[0]))[j])
            residual = sum(row[k] / row[j] * errors[k] for k in range(size))
            # The chosen brand lies above the best of its rivals, and any other below the chosen.
            best = chosen = jnp.zeros_like(residual)
            for k in range(2, size):
                rival = latents[k] * jnp.float32((j > 1) & (j != k))
                best, chosen = jnp.maximum(best, rival), chosen + rival * (signs[k] + 1) / 2
            if data.shelf is not None:
                best = jnp.where(j > 1, data.shelf.best_rival(j - 2, latents[2:]), 0)
            sign, inverse_sd = signs[j], jnp.sqrt(row[j])
            bound = jnp.where(sign > 0, best, chosen)
            excess = jnp.maximum(sign * (latents[j] - bound), 0) * inverse_sd
            noise = uniforms(counters, seeds[turn])
            standard_bound = sign * residual * inverse_sd - excess
            excess = relaxed_excess(standard_bound, excess, noise, pace.relaxation)
            drawn = bound + sign * excess / inverse_sd - means[j]
            if data.shelf is not None:
                free = relaxed_normal(residual * inverse_sd, noise, pace) / inverse_sd
                drawn = jnp.where(data.shelf.is_free[j - 1], errors[j] - residual + free, drawn)
            return jnp.where(j > 0, drawn, 1) * real

        errors = jnp.vstack([real, (state.latents - means) * real])
        means, signs = jnp.vstack([real, means]), jnp.vstack([real, data.signs])
        expanded = jnp.concatenate([state.omega, jnp.ones(1), jnp.zeros(intercept_design.shape[1])])
        errors, parameters = interleave(
            draw_expanded, draw_latent, errors, turns, (expanded, state.angle)
        )
        return errors[1:], parameters

    def _identified(self, expanded: jax.Array, beta: jax.Array) -> tuple[jax.Array, ...]:
        """ω and β once utility is stretched so that σ₁₁ is 1, and that stretch, 1 / √σ₁₁."""
        pattern, count = self._pattern, len(self._pattern.rows)
        stretch = expanded[count] ** -0.5
        beta += expanded[count + 1 :] @ np.eye(len(beta))[self._is_intercept]
        omega = expanded[:count] * stretch ** np.where(pattern.rows == pattern.columns, 2, 1)
        return omega, beta * jnp.where(self._is_utility, stretch, 1.0), stretch

    def _rescaled(
        self, state: BrandChainState, expanded: jax.Array, errors: jax.Array, means: jax.Array
    ) -> tuple[BrandChainState, jax.Array]:
        """The state and the purchases' errors, taken from the expanded scale to the model's."""
        omega, beta, stretch = self._identified(expanded, state.beta)
        of_latents = jnp.float32(jnp.where(jnp.arange(len(means)) > 0, stretch, 1.0))[:, None]
        of_terms = jnp.where(self._is_utility, stretch, 1.0)
        shifts = self._intercept_design @ (beta - state.beta * of_terms)
        state = state._replace(
            latents=(errors + means) * of_latents,
            beta=beta,
            deviations=state.deviations * of_terms,
            covariance=state.covariance * jnp.outer(of_terms, of_terms),
            omega=omega,
        )
        return state, errors * of_latents - shifts[:, None]

    def _likelihoods(
        self,
        no_purchase_errors: jax.Array,
        errors: jax.Array,
        omega: jax.Array,
        data: BrandChainData,
    ) -> tuple[jax.Array, jax.Array]:
        """Each household's log-likelihood of its latents, which is quadratic in β_h.

            information A_h = Σ_t X_ht' P X_ht,    gradient g_h = Σ_t X_ht' P e_ht,    P = Ω†⁻¹

        They are [households, coefficients, coefficients] and [households, coefficients]. A row
        without a purchase has z alone, with P = 1.
        """

        def total(blocks: IncidenceBlocks, values: jax.Array) -> jax.Array:
            return household_sums(values, blocks.owner, len(blocks.cross_products))

        no_purchases, purchases, brands = data.no_purchases, data.purchases, data.brand_design
        precision = jnp.linalg.inv(self._pattern.matrix(omega))
        weighted = jnp.einsum("ij,bkjt->bkit", precision[:, 1:], brands)
        across = total(purchases, jnp.einsum("bat,bkt->bak", purchases.design, weighted[:, :, 0]))
        utility = total(purchases, jnp.einsum("bajt,bkjt->bak", brands, weighted[:, :, 1:]))
        incidence = no_purchases.cross_products + precision[0, 0] * purchases.cross_products
        information = jnp.block([[incidence, across], [across.swapaxes(1, 2), utility]])

        no_purchase_scores = no_purchase_errors.reshape(no_purchases.real.shape)
        scores = (precision @ errors).reshape(-1, *purchases.real.shape)
        d_incidence = total(
            no_purchases, (no_purchases.design * no_purchase_scores[:, None]).sum(-1)
        )
        d_incidence += total(purchases, (purchases.design * scores[0][:, None]).sum(-1))
        d_utility = total(purchases, (brands * scores[1:].swapaxes(0, 1)[:, None]).sum(axis=(2, 3)))
        return information, jnp.hstack([d_incidence, d_utility])

    def _draw_coefficients(
        self,
        key: jax.Array,
        state: BrandChainState,
        information: jax.Array,
        gradients: jax.Array,
        pace: Pace,
    ) -> tuple[jax.Array, jax.Array]:
        """New β from p(β | latents, ω, D), and new β_h − β from p(β_h | β, latents, ω, D).

        Both are normal. With the `_likelihoods`' A_h and H households, their precisions are

            β_h:    V_h⁻¹ = A_h + D⁻¹
            β:      B₀⁻¹ + H D⁻¹ − D⁻¹ (Σ_h V_h) D⁻¹

        With the β_h integrated out, β need not crawl along with their mean.
        """
        prior, (first, second) = self.model.prior.coefficients, jax.random.split(key)
        precision, households = jnp.linalg.inv(state.covariance), len(gradients)
        roots = jax.lax.map(inverse_root, information + precision)  # V_h = root' root
        to_mean = (roots * (gradients - state.deviations @ precision)[:, None]).sum(axis=-1)
        flat = roots.reshape(-1, len(precision))
        curvature = households * precision - precision @ (flat.T @ flat) @ precision
        gradient = precision @ (state.deviations.sum(axis=0) + to_mean.ravel() @ flat)
        gradient += (prior.mean - state.beta) / prior.variance
        step = normal_step(first, curvature + jnp.diag(1 / prior.variance), gradient, pace)
        move = to_mean + roots @ (precision @ step)
        move += relaxed(-to_mean, jax.random.normal(second, to_mean.shape), pace)
        return state.beta + step, state.deviations - step + (roots * move[..., None]).sum(axis=1)

    def parameters(self, state: BrandChainState, data: BrandChainData) -> jax.Array:
        spread = sds_and_correlations(state.covariance, self.model.heterogeneity.pair_places)
        return jnp.concatenate([state.beta, state.omega, spread])

    def households(self, state: BrandChainState, data: BrandChainData) -> jax.Array:
        return state.beta + state.deviations
