"""What the two probits share: an outcome is an orthant of normal latents."""

from abc import abstractmethod
from typing import Any, TypeVar

import jax
import numpy as np
import polars as pl

from scanpanel.config.models.probit import SampledSpec
from scanpanel.engines.probit.error_covariance import ErrorShape
from scanpanel.engines.probit.updates import cholesky
from scanpanel.errors import EstimationError, listing
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.interface import Occasion, SampledModel
from scanpanel.modelling.probit.ghk import log_orthant
from scanpanel.modelling.probit.priors import Prior
from scanpanel.seeds import label_keys

Spec = TypeVar("Spec", bound=SampledSpec)
POINTS = 512
# The mean of a normal that is certain to be positive, so that an orthant leaves it free.
CERTAIN = 1e3


class Probit(SampledModel[Spec]):
    """`theta` is the terms' coefficients, then the free values of the errors' covariance."""

    errors: ErrorShape
    prior: Prior
    reads_absent_goods = True

    @abstractmethod
    def orthant(self, theta: Theta, state: Any, occasion: Occasion) -> tuple[jax.Array, jax.Array]:
        """The means and Cholesky factor of normals that are all positive just when the occasion's
        outcome happens. The means are linear in the terms' coefficients."""

    def initial_state(self, theta: Theta, first: Occasion) -> Any:
        """The errors' Cholesky factor, which need not be made again on each occasion."""
        return cholesky(self.errors.matrix(theta[len(self.prior.mean) :]))

    def select(self, data: Observations) -> Observations:
        own = label_keys(data.households, 0, "orthants")[data.household_of_row]
        keys = own + data.keys["occasion"].cast(pl.UInt64).to_numpy() * np.uint64(0x9E3779B9)
        return data.with_columns(self.categories[0], noise_key=keys.astype(np.uint32))

    def log_probability(self, theta: Theta, state: Any, occasion: Occasion) -> jax.Array:
        key = occasion[self.categories[0]]["noise_key"]
        return log_orthant(*self.orthant(theta, state, occasion), key, POINTS)

    def prior_warnings(self, estimates: pl.DataFrame) -> list[str]:
        own, variance = estimates.head(len(self.prior.mean)), self.prior.variance
        # Under a normal posterior, this is how far the prior moved the mean, in standard errors.
        pull = (own["estimate"] - self.prior.mean).abs() * own["std_error"] / variance
        swayed = own.filter((pull > 0.5) | (own["std_error"] ** 2 > variance / 4))["parameter"]
        text = (
            f"the prior has a large say in {listing(swayed)}. If you didn't intend that, rescale "
            "the terms or raise `priors.coefficient_variance`."
        )
        return [text] if len(swayed) else []

    def check_incidence(self, data: Observations) -> None:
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
