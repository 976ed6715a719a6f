"""The reference sampler: the papers' plain Gibbs sampler, in float64, for any probit.

It knows a model only by its equations and its declared prior, so it samples a subclass's changed
model. On occasion t, household h has the latents

    z_ht = offset_ht + X_ht (β + W e_h) + ε_ht,    ε_ht ~ N(0, Ω(ω)),    e_h ~ N(0, G)

and they lie in the region of its choices. The effects e_h load on the coefficients through W. A
sweep draws z, then β and the e_h, then G, and then ω (Chib et al. 2002, section 4; 2004, appendix).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from scanpanel.engines.probit.linear_design import WITHOUT_SAMPLING, LinearDesign
from scanpanel.engines.probit.updates import (
    effect_covariance,
    household_sums,
    inverse_root,
    sds_and_correlations,
    wishart_noise,
)
from scanpanel.engines.sampler import Pace, Sampler
from scanpanel.errors import ConfigError
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import SampledModel
from scanpanel.modelling.probit.probit_model import Probit

METROPOLIS_ROUNDS = 3
TARGET_ACCEPTANCE = 0.44


class GibbsData(NamedTuple):
    """The scored rows."""

    design: LinearDesign
    household: Any
    """Each row's household, [rows]."""

    cross_products: Any
    """Each household's cross-products of the design's values, [households, cells, cells]."""

    contrasts: Any
    """The `Region` of each row, [rows, latents, latents], with 0 for what doesn't bind."""

    inside: Any
    """A point inside each row's region, [rows, latents]."""


class GibbsState(NamedTuple):
    """The unknowns z, β, e, G and ω, and the width of the proposal for each element of ω."""

    latents: jax.Array
    beta: jax.Array
    effects: jax.Array
    covariance: jax.Array
    omega: jax.Array
    widths: jax.Array


def reference_sampler(model: SampledModel, data: Observations) -> Sampler:
    """The sampler of a model without a tuned one. It raises `ConfigError` if there can be none."""
    name = type(model).__name__
    if not isinstance(model, Probit):
        raise ConfigError(
            f"{name} is no probit, and scanpanel samples only probits. Derive it from "
            "MultivariateProbit or IncidenceBrandProbit, or from LikelihoodModel to fit it by "
            f"maximum likelihood. {WITHOUT_SAMPLING}"
        )
    if not model.has_probit_likelihood:
        raise ConfigError(
            f"{name} replaces `log_probability` or `orthant`, which a Gibbs sampler never calls. "
            f"Make the change in `latent_means`, `error_covariance` or `region`. {WITHOUT_SAMPLING}"
        )
    return ReferenceSampler(model, data)


def truncated_normal(key: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Standard normals between these bounds, by inverting Φ.

    An interval is mirrored into the lower tail, where Φ keeps its digits. `jax.random`'s own
    version loses them beyond 8 standard deviations.
    """
    is_mirrored = lower > -upper
    low, high = jnp.where(is_mirrored, -upper, lower), jnp.where(is_mirrored, -lower, upper)
    p = jax.random.uniform(key, lower.shape, minval=ndtr(low), maxval=ndtr(high))
    value = ndtri(p.clip(1e-300, 1 - 1e-16)).clip(low, high)
    return jnp.where(is_mirrored, -value, value)


class ReferenceSampler(Sampler):
    """The Gibbs sampler of a probit whose means are linear in β."""

    engine = "reference"

    def __init__(self, model: Probit, data: Observations) -> None:
        self.model, self.prior = model, model.prior
        self._random = np.array(model.heterogeneity.positions, int)
        size, loadings = len(model.mean_coefficients), self.prior.households.loadings
        if len(loadings) != len(self._random) or (self._random >= size).any():
            raise ConfigError(
                f"{type(model).__name__}.household_prior must have loadings for each random "
                "coefficient, and only a coefficient of the means can be random. Change it, or "
                "`heterogeneity`."
            )
        self._loadings = np.eye(size)[:, self._random] @ loadings  # W

        scored = data.scored > 0
        occasions = jax.device_put(jax.tree.map(lambda column: column[scored], data.columns))
        design, household = LinearDesign.of(model, occasions), data.household_of_row[scored]
        firsts = np.searchsorted(household, np.arange(1, len(data.households)))
        cross_products = np.stack([x.T @ x for x in np.split(design.values, firsts)])
        contrasts, is_binding = map(np.asarray, jax.jit(jax.vmap(model.observed_region))(occasions))
        inside = np.linalg.solve(contrasts, np.ones((*is_binding.shape, 1)))[..., 0]
        binding = contrasts * is_binding[..., None]
        self.data = GibbsData(design, household, cross_products, binding, inside)

    def start(self, key: jax.Array, data: GibbsData) -> GibbsState:
        keys, design = jax.random.split(key, 3), data.design
        # A change of this size in a coefficient moves no mean by much more than 1.
        scales = ((design.values**2).mean(axis=0) @ design.coefficient_of_cell).clip(1.0) ** -0.5
        effect_scales = (scales[:, None] * (self._loadings != 0)).max(axis=0)
        sds = effect_scales * jax.random.uniform(keys[0], effect_scales.shape, minval=0.2)
        start = np.array([coefficient.start for coefficient in self.model.error_coefficients])
        omega = start + 0.2 * jax.random.normal(keys[1], start.shape)
        is_possible = jnp.isfinite(self._log_density(omega, jnp.eye(self.model.noise_size), 1))
        return GibbsState(
            latents=data.inside,
            beta=0.3 * scales * jax.random.normal(keys[2], scales.shape),
            effects=jnp.zeros((len(data.cross_products), len(sds))),
            covariance=jnp.diag(sds**2),
            omega=jnp.where(is_possible, omega, start),
            widths=jnp.full(start.shape, 2 / len(data.household) ** 0.5, float),
        )

    def sweep(self, state: GibbsState, key: jax.Array, data: GibbsData, pace: Pace) -> GibbsState:
        keys, prior = jax.random.split(key, 4), self.prior.households
        precision = jnp.linalg.inv(self._error_covariance(state.omega))
        means = self._means(state.beta, state.effects, data)
        latents = self._draw_latents(keys[0], state.latents, means, precision, data)
        beta, effects = self._draw_coefficients(keys[1], latents, precision, state.covariance, data)
        covariance = effect_covariance(wishart_noise(keys[2], prior, len(effects)), prior, effects)
        errors = latents - self._means(beta, effects, data)
        omega, widths = self._draw_omega(keys[3], state, errors, pace)
        return GibbsState(latents, beta, effects, covariance, omega, widths)

    def _means(self, beta: jax.Array, effects: jax.Array, data: GibbsData) -> jax.Array:
        """offset_ht + X_ht (β + W e_h), [rows, latents]."""
        return data.design.means((beta + effects @ self._loadings.T)[data.household])

    def _error_covariance(self, omega: jax.Array) -> jax.Array:
        """Ω(ω), by the model's equation, which reads no β."""
        vector = jnp.append(jnp.zeros(len(self._loadings)), omega)
        return self.model.error_covariance(self.model.named(vector))

    def _draw_latents(
        self,
        key: jax.Array,
        latents: jax.Array,
        means: jax.Array,
        precision: jax.Array,
        data: GibbsData,
    ) -> jax.Array:
        """Each latent in turn given the others, truncated to the row's region, [rows, latents].

        z_j ~ N(mean_j − Σ_(k≠j) P_jk (z_k − mean_k) / P_jj, 1 / P_jj),    P = Ω⁻¹
        """

        def draw(j: jax.Array, latents: jax.Array) -> jax.Array:
            mean = latents[:, j] - (latents - means) @ precision[j] / precision[j, j]
            sd = precision[j, j] ** -0.5
            # Each inequality is weight · z_j + rest > 0, which bounds z_j on one side.
            weights = data.contrasts[:, :, j]
            rest = (data.contrasts * latents[:, None]).sum(axis=-1) - weights * latents[:, j, None]
            lower = jnp.where(weights > 0, -rest / weights, -jnp.inf).max(axis=1)
            upper = jnp.where(weights < 0, -rest / weights, jnp.inf).min(axis=1)
            bounds = (lower - mean) / sd, (upper - mean) / sd
            drawn = mean + sd * truncated_normal(jax.random.fold_in(key, j), *bounds)
            return latents.at[:, j].set(drawn)

        return jax.lax.fori_loop(0, len(precision), draw, latents)

    def _draw_coefficients(
        self,
        key: jax.Array,
        latents: jax.Array,
        precision: jax.Array,
        covariance: jax.Array,
        data: GibbsData,
    ) -> tuple[jax.Array, jax.Array]:
        """β with the effects integrated out, and then the effects given β.

        With A_h = Σ_t X_ht' P X_ht, s_h = Σ_t X_ht' P (z_ht − offset_ht) and
        V_h = (G⁻¹ + W' A_h W)⁻¹,

            β ~ N(B (B₀⁻¹ β₀ + Σ_h (s_h − A_h W V_h W' s_h)), B)
            B⁻¹ = B₀⁻¹ + Σ_h (A_h − A_h W V_h W' A_h)
            e_h ~ N(V_h W' (s_h − A_h β), V_h)
        """
        (first, second), prior, w = jax.random.split(key), self.prior.coefficients, self._loadings
        offsets, values, to_latent, to_beta = data.design
        a = to_beta.T @ (data.cross_products * (to_latent @ precision @ to_latent.T)) @ to_beta
        scores = values * ((latents - offsets) @ (precision @ to_latent.T))
        s = household_sums(scores, data.household, len(a)) @ to_beta

        roots = jax.lax.map(inverse_root, jnp.linalg.inv(covariance) + w.T @ a @ w)  # V_h = R'R
        rwa, rws = roots @ w.T @ a, jnp.einsum("hef,hf->he", roots, s @ w)
        information = jnp.diag(1 / prior.variance) + a.sum(0) - jnp.einsum("hek,hel->kl", rwa, rwa)
        linear = prior.mean / prior.variance + s.sum(0) - jnp.einsum("hek,he->k", rwa, rws)
        root = inverse_root(information)
        beta = root.T @ (root @ linear + jax.random.normal(first, linear.shape))
        whitened = rws - rwa @ beta + jax.random.normal(second, rws.shape)
        return beta, jnp.einsum("hef,he->hf", roots, whitened)

    def _log_density(self, omega: jax.Array, cross_products: jax.Array, rows: int) -> jax.Array:
        """ln p(ω | ε) up to a constant, from the errors' cross-products S on n rows.

            p(ω | ε) ∝ N(ω; g₀, G₀) · |Ω|^(−n/2) · exp(−tr(Ω⁻¹ S) / 2)

        It is −∞ outside the coefficients' bounds, and where Ω is not positive definite.
        """
        prior, root = self.prior.errors, inverse_root(self._error_covariance(omega))
        density = rows * jnp.log(root.diagonal()).sum() - (root @ cross_products * root).sum() / 2
        density -= ((omega - prior.mean) ** 2 / prior.variance).sum() / 2
        bounds = np.reshape([(c.lower, c.upper) for c in self.model.error_coefficients], (-1, 2))
        is_within = ((omega >= bounds[:, 0]) & (omega <= bounds[:, 1])).all()
        return jnp.where(is_within & jnp.isfinite(density), density, -jnp.inf)

    def _draw_omega(
        self, key: jax.Array, state: GibbsState, errors: jax.Array, pace: Pace
    ) -> tuple[jax.Array, jax.Array]:
        """ω after random-walk Metropolis steps on each element in turn, and the tuned widths."""
        size, cross_products, rows = len(state.omega), errors.T @ errors, len(errors)
        if not size:
            return state.omega, state.widths
        steps = METROPOLIS_ROUNDS * size
        normals = jax.random.normal(key, (steps, 2))

        def step(number: jax.Array, carry: Any) -> Any:
            (omega, density, widths), k = carry, number % size
            proposed = omega.at[k].add(widths[k] * normals[number, 0])
            new_density = self._log_density(proposed, cross_products, rows)
            acceptance = jnp.exp(jnp.minimum(new_density - density, 0.0))
            is_accepted = ndtr(normals[number, 1]) < acceptance
            return (
                jnp.where(is_accepted, proposed, omega),
                jnp.where(is_accepted, new_density, density),
                widths.at[k].multiply(jnp.exp(pace.tuning * (acceptance - TARGET_ACCEPTANCE))),
            )

        start = (state.omega, self._log_density(state.omega, cross_products, rows), state.widths)
        omega, _, widths = jax.lax.fori_loop(0, steps, step, start)
        return omega, widths

    def parameters(self, state: GibbsState, data: GibbsData) -> jax.Array:
        loadings, pairs = self.prior.households.loadings, self.model.heterogeneity.pair_places
        spread = sds_and_correlations(jnp.asarray(loadings @ state.covariance @ loadings.T), pairs)
        return jnp.concatenate([state.beta, state.omega, spread])

    def households(self, state: GibbsState, data: GibbsData) -> jax.Array:
        return (state.beta + state.effects @ self._loadings.T)[:, self._random]
