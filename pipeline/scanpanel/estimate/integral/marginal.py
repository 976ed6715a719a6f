"""The log-likelihood of any model at given parameters, with its heterogeneity integrated out."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.engines.kernel import EngineName, draw_weights
from scanpanel.estimate.integral.adaptation import adapt, newtons_method
from scanpanel.estimate.integral.contributions import log_terms, resampled
from scanpanel.estimate.integral.integrand import Integrand
from scanpanel.estimate.integral.proposals import Proposal
from scanpanel.estimate.integral.shards import ShardRunner
from scanpanel.estimate.result import household_table
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model
from scanpanel.modelling.population import Population

NEWTON_ITERATIONS = 5


class MarginalLikelihood(NamedTuple):
    by_household: np.ndarray
    """Each household's log-likelihood times its weight, [households]."""

    log_likelihood: float
    error: float
    """The standard error that simulation gives the log-likelihood."""

    posterior: pl.DataFrame
    """Draws from each household's posterior, in the form of `Fit.posterior`. With classes it holds
    each household's probability of each."""

    engine: EngineName


def marginal_likelihood(
    model: Model, data: Observations, seed: int, population: Population
) -> MarginalLikelihood:
    """The log-likelihood of the scored rows, from two independent sets of draws.

    With a household's two estimates L₁ and L₂, and its weight w:

        log-likelihood = Σ_h w ln((L₁ + L₂) / 2)
        error² = Σ_h w² (ln L₁ − ln L₂)² / 4
    """
    integrand = Integrand(model, data, seed)
    runner, proposal = ShardRunner(integrand), integrand.prior()
    if integrand.random:
        # No search has led the proposal here, and from the prior only gradients find a posterior.
        proposal = adapt(runner, proposal, population, NEWTON_ITERATIONS, newtons_method)
    first, second, posterior = runner.run(partial(_two_estimates, population=population), proposal)
    both, weights = np.logaddexp(first, second) - np.log(2), data.household_weights
    return MarginalLikelihood(
        by_household=both * weights,
        log_likelihood=float(both @ weights),
        error=float(np.linalg.norm((first - second) * weights) / 2),
        posterior=household_table(data.households, posterior)
        if integrand.random or len(population.shares) > 1
        else pl.DataFrame(),
        engine=integrand.kernel.engine,
    )


def _two_estimates(
    integrand: Integrand, shard: int, proposal: Proposal, population: Population
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A shard's log-likelihoods from each set of draws, and its posteriors from both."""

    def weighted(draw_set: int) -> tuple[np.ndarray, np.ndarray]:
        draws = integrand.shard_draws[shard].placed(proposal, draw_set)
        noise_set = draw_set + 3 * integrand.seed
        return draws.z, log_terms(integrand.kernel, shard, population, draws, noise_set)

    is_simulated = integrand.random or not integrand.kernel.is_exact
    z, terms = weighted(1)
    other_z, other_terms = weighted(2) if is_simulated else (z, terms)
    posterior = draw_weights(terms)[1]
    if integrand.random:
        posterior = resampled(np.dstack([z, other_z]), np.hstack([terms, other_terms]))
    return draw_weights(terms)[0], draw_weights(other_terms)[0], posterior
