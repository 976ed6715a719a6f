"""What the two probits share: an outcome is a region in which some normal utilities lie.

The *latents* are those utilities. A probit states their means, the covariance of their errors and
the rule that turns them into choices. Its likelihood, its simulation and the reference sampler
all follow from these.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import polars as pl

from scanpanel.config.models.probit import SampledSpec
from scanpanel.errors import ConfigError, EstimationError, listing
from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.coefficients import Coefficient, Theta
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.interface import Occasion, Outcome, SampledModel, State
from scanpanel.modelling.probit.ghk import cholesky, log_orthant
from scanpanel.modelling.probit.priors import (
    HouseholdPrior,
    ProbitPrior,
    changed_keys,
    coefficient_prior,
    error_prior,
    links_across_blocks,
)
from scanpanel.seeds import label_keys

AnySampledSpec = TypeVar("AnySampledSpec", bound=SampledSpec)
GHK_POINTS = 512
# In standard errors, how far a prior may move an estimate without a warning.
MOST_SWAY = 0.5
# A normal with this mean is certain to be positive, so that an orthant leaves it free.
CERTAIN = 1e3


class Region(NamedTuple):
    """The latents z that give one outcome: those with contrasts · z > 0 in each binding row."""

    contrasts: jax.Array
    """An invertible matrix, [latents, latents], with a row for each inequality."""

    is_binding: jax.Array
    """Whether each inequality must hold, [latents]."""

    def contrast_means(self, latent_means: jax.Array) -> jax.Array:
        """The mean of each contrast, [latents], or `CERTAIN` where it doesn't bind."""
        return jnp.where(self.is_binding, self.contrasts @ latent_means, CERTAIN)

    def contrast_root(self, error_covariance: jax.Array) -> jax.Array:
        """The Cholesky factor of the contrasts' covariance, [latents, latents]."""
        return cholesky(self.contrasts @ error_covariance @ self.contrasts.T)


class Probit(SampledModel[AnySampledSpec]):
    """A model in which normal latents decide the outcome. It has `noise_size` latents."""

    reads_absent_goods = True
    prior: ProbitPrior

    household_correlation_key: ClassVar[str] = "correlated"
    """The key of the entry that, when false, splits the households' effects into blocks."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        missing = [name for name in ("choices", "region", "demand") if name not in vars(cls)]
        if missing and {"choices", "region"} & vars(cls).keys():
            raise ConfigError(
                f"{cls.__name__} changes the rule that turns utilities into choices, which "
                f"`choices`, `region` and `demand` each state. Define {listing(missing)} too."
            )

    # The equations that each probit states.

    @abstractmethod
    def latent_means(self, theta: Theta, occasion: Occasion) -> jax.Array:
        """The latents without their errors, [latents]. It reads the `mean_coefficients`."""

    @abstractmethod
    def error_covariance(self, theta: Theta) -> jax.Array:
        """The errors' covariance, [latents, latents]. It reads the `error_coefficients`."""

    @abstractmethod
    def choices(self, latents: jax.Array, occasion: Occasion) -> jax.Array:
        """The `Outcome.choice` that these latents lead to in each category, [categories]."""

    @abstractmethod
    def region(self, choices: jax.Array, occasion: Occasion) -> Region:
        """The latents that lead to these choices, which are [categories]."""

    # What follows from them.

    def observed_region(self, occasion: Occasion) -> Region:
        """The region of the choices that the household made."""
        return self.region(jnp.stack([occasion[c]["choice"] for c in self.layout]), occasion)

    def orthant(self, theta: Theta, occasion: Occasion) -> tuple[jax.Array, jax.Array]:
        """The means and Cholesky factor of normals that are all positive just when the household
        makes the choices that it made."""
        region = self.observed_region(occasion)
        return (
            region.contrast_means(self.latent_means(theta, occasion)),
            region.contrast_root(self.error_covariance(theta)),
        )

    def log_probability(self, theta: Theta, state: State, occasion: Occasion) -> jax.Array:
        """The log of the normal probability of the observed region, simulated by GHK."""
        return log_orthant(*self.orthant(theta, occasion), self.noise_key(occasion), GHK_POINTS)

    @property
    def has_probit_likelihood(self) -> bool:
        """Whether the likelihood still follows from the four equations above."""
        return all(
            getattr(type(self), method) is getattr(Probit, method)
            for method in ("log_probability", "orthant")
        )

    def initial_state(self, theta: Theta, first: Occasion) -> State:
        """The errors' standard deviations and a square root of their covariance.

        They never change, and as a state they are computed once for each household.
        """
        covariance = self.error_covariance(theta)
        return {"error_sds": jnp.sqrt(covariance.diagonal()), "error_root": cholesky(covariance)}

    def draw(
        self, theta: Theta, state: State, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        errors = state["error_root"] @ jax.scipy.special.ndtri(noise)
        choices = self.choices(self.latent_means(theta, occasion) + errors, occasion)
        return {c: Outcome(choices[j], jnp.ones(())) for j, c in enumerate(self.layout)}

    # The coefficients and their prior.

    @property
    def mean_coefficients(self) -> list[Coefficient]:
        """β: the coefficients of the terms, then the `extra_coefficients`."""
        of_terms = [Coefficient(name) for terms in self.terms for name in terms.names]
        return self.with_extra_coefficients(of_terms)

    @property
    @abstractmethod
    def error_coefficients(self) -> list[Coefficient]:
        """ω: the parameters of the errors' covariance. A `start` is the default prior mean."""

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        """The `mean_coefficients`, then the `error_coefficients`."""
        return [*self.mean_coefficients, *self.error_coefficients]

    def prior_with(self, households: HouseholdPrior) -> ProbitPrior:
        """The study's priors on the coefficients, beside this one on the households' effects."""
        priors = self.spec.priors
        return ProbitPrior(
            coefficient_prior(priors, [c.name for c in self.mean_coefficients]),
            error_prior(priors, {c.name: c.start for c in self.error_coefficients}),
            households,
        )

    def unused_priors(self) -> dict[str, str]:
        """For each key of `priors` that this entry has no use for, why not, and the fix."""
        if self.error_coefficients:
            return {}
        reason = f"the errors have no parameters {self.why_errors_are_known}"
        return dict.fromkeys(["error_mean", "error_variance"], reason)

    @property
    def why_errors_are_known(self) -> str:
        """The end of a message on errors without parameters: the settings, and the fix."""
        return "in this model. Remove it."

    def check_priors(self) -> None:
        changed, unused = changed_keys(self.spec.priors), self.unused_priors()
        problems = [
            f"priors: {key} has no effect, since {unused[key]}" for key in changed if key in unused
        ]
        names = list(self.heterogeneity.random)
        links = links_across_blocks(self.spec.priors, self.prior.households, names)
        if links and "household_scale" not in unused:
            key = self.household_correlation_key
            problems.append(
                f"priors: household_scale links {listing(links)}, but `{key}: false` makes those "
                f"independent, so no prior can correlate them. Make these entries 0, or set "
                f"`{key}: true`."
            )
        if problems:
            raise ConfigError(*problems)

    def prior_warnings(self, estimates: pl.DataFrame) -> list[str]:
        return self._swayed_coefficients(estimates) + self._swayed_spreads(estimates)

    def _swayed_spreads(self, estimates: pl.DataFrame) -> list[str]:
        """A warning for the standard deviations over households that their prior holds up.

        The prior moved ln σ² by about its own slope there times the posterior's variance.
        """
        sds = estimates.filter(pl.col("parameter").is_in(self.heterogeneity.sd_names))
        if sds.is_empty():
            return []
        slopes = self.prior.households.log_variance_slopes(sds["estimate"].to_numpy() ** 2)
        swayed = sds.filter(2 * sds["std_error"] / sds["estimate"] * slopes > MOST_SWAY)
        if swayed.is_empty():
            return []
        return [
            f"the prior keeps {listing(swayed['parameter'])} from being smaller, which can show "
            "differences between households, and effects of history, that aren't there. Raise "
            "`priors.household_scale` or, for a common effect, `common_scale`, and compare."
        ]

    def _swayed_coefficients(self, estimates: pl.DataFrame) -> list[str]:
        mean, variance = self.prior.coefficients
        beta = estimates.head(len(mean))
        # Under a normal posterior, this is how far the prior moved the mean, in standard errors.
        shrinkage = (beta["estimate"] - mean).abs() * beta["std_error"] / variance
        swayed = beta.filter((shrinkage > MOST_SWAY) | (beta["std_error"] ** 2 > variance / 4))
        if swayed.is_empty():
            return []
        return [
            f"the prior has a large say in {listing(swayed['parameter'])}. If you didn't intend "
            "that, rescale the terms or raise `priors.coefficient_variance`."
        ]

    # The data.

    def select(self, data: Observations) -> Observations:
        """The data, with a `noise_key` for each row that depends on no other row."""
        of_household = label_keys(data.households, 0, "orthants")[data.household_of_row]
        occasions = data.keys["occasion"].cast(pl.UInt64).to_numpy()
        keys = of_household + occasions * np.uint64(0x9E3779B9)
        return data.with_columns(self.categories[0], noise_key=keys.astype(np.uint32))

    def noise_key(self, occasion: Occasion) -> jax.Array:
        """The uint32 that seeds GHK on this occasion."""
        return occasion[self.categories[0]]["noise_key"]

    def check_incidence(self, data: Observations) -> None:
        """Raise `EstimationError` for a category that is always bought, or never."""
        problems = []
        for category, columns in data.columns.items():
            bought = columns["choice"][(data.scored > 0) & is_stocked(columns)] != NO_PURCHASE
            if bought.all() or not bought.any():
                problems.append(
                    f"{category} is bought on {'every' if bought.any() else 'no'} occasion of the "
                    "estimation sample, so only the prior would speak. Leave it out, or give all "
                    "the households' trips under `data.trips`."
                )
        if problems:
            raise EstimationError(*problems)
