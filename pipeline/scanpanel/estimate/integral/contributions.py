"""Each household's contribution to the log-likelihood, with its heterogeneity integrated out.

Random coefficients and latent classes are handled here once, on top of any model's kernel. Every
function is pure, and works on one shard of households.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scanpanel.engines.kernel import Kernel, ScoreKernel, ShardResult, draw_weights
from scanpanel.estimate.integral.proposals import WeightedDraws
from scanpanel.modelling.distributions import deviation
from scanpanel.modelling.population import Population

POSTERIOR_DRAWS = 64
# It has no factor in common with POSTERIOR_DRAWS, so its multiples visit every stratum.
SHUFFLING_STRIDE = 27


class Contributions(NamedTuple):
    """What each household adds to the log-likelihood, and what its purchases say about it."""

    log_likelihoods: np.ndarray
    """The log of its integrated likelihood, [households]."""

    scores: np.ndarray
    """The derivatives of that in each class's means, the log shares, the standard deviations and
    the `ScoredEntries.mixing`, in this order, [households, all of those]."""

    posterior_means: np.ndarray
    """Each class's posterior probability, or each random coefficient's posterior mean deviation."""

    score_moments: np.ndarray
    """Σ_r w_r (∂l_r/∂deviation_k) z_mr z_r for each of the `ScoredEntries.moments` (k, m),
    [households, entries, random]. The Hessian is made from their differences."""

    posterior_draws: np.ndarray
    """Evenly weighted draws of z from its posterior, [households, random, POSTERIOR_DRAWS]. The
    second axis is empty unless they were asked for."""


class ScoredEntries(NamedTuple):
    """The entries of the random coefficients' Cholesky factor whose derivatives are wanted.

    Each field is their rows and their columns.
    """

    mixing: tuple[np.ndarray, np.ndarray]
    """The entries of `Population.mixing` that have `Contributions.scores`."""

    moments: tuple[np.ndarray, np.ndarray]
    """The entries that have `Contributions.score_moments`."""


def log_terms(
    kernel: Kernel, shard: int, population: Population, draws: WeightedDraws, noise_set: int = 0
) -> np.ndarray:
    """The logs of the terms that sum to each household's likelihood, [households, terms].

        ln [π_s L(θ_s(z_r)) φ(z_r) / q(z_r) / R]

    There is a term for each class s and draw r. Where the kernel simulates L itself, each
    `noise_set` has independent noise.
    """
    deviations, count = population.deviations(draws.z), draws.z.shape[-1]
    return np.hstack(
        [
            kernel.log_likelihoods(shard, theta, deviations, noise_set)
            + draws.log_weights
            + np.log(share / count)
            for theta, share in zip(population.means, population.shares, strict=True)
        ]
    )


def evaluate_class(kernel: ScoreKernel, shard: int, theta: Sequence[float]) -> ShardResult:
    """The households' log-likelihoods and scores, if all had the coefficients `theta`."""
    households = len(kernel.shards[shard])
    no_deviations, log_weights = np.zeros((households, 0, 1)), np.zeros((households, 1))
    return kernel.evaluate(shard, np.array(theta), no_deviations, log_weights)


def sum_over_classes(classes: Sequence[ShardResult], shares: np.ndarray) -> Contributions:
    """The contributions under latent classes with these `shares` π, from each `evaluate_class`.

        ln Σ_s π_s L_s

    With the posterior probability p_s = π_s L_s / Σ π L, the score of class s's coefficients is
    p_s ∂ln L_s/∂θ_s, and that of ln π_s is p_s. A model without heterogeneity has one class.
    """
    given_class = np.hstack([result.log_likelihoods for result in classes])
    log_likelihoods, posterior = draw_weights(given_class + np.log(shares))
    d_means = [posterior[:, [s]] * result.scores for s, result in enumerate(classes)]
    none = np.zeros((len(posterior), 0, 1))
    return Contributions(log_likelihoods, np.hstack([*d_means, posterior]), posterior, none, none)


def mean_over_draws(
    kernel: ScoreKernel,
    shard: int,
    population: Population,
    draws: WeightedDraws,
    entries: ScoredEntries,
    censoring: Mapping[int, tuple[float, float]],
    with_posterior_draws: bool,
) -> Contributions:
    """The contributions under random coefficients.

        ln (1 / R) Σ_r exp(l_r),  where l_r = ln L(θ(z_r)) + ln φ(z_r) − ln q(z_r)

    The score of any parameter is Σ_r w_r ∂l_r, where w_r = exp(l_r) / Σ exp(l). The kernel gives
    it for the means and the deviations, and the chain rule for what the deviations are made of.
    `censoring` holds, by position, the bounds at which the model cuts a coefficient off.
    """
    theta, z = population.means[0], draws.z
    rows, columns = entries.mixing
    correlated = population.mixing @ z if len(rows) else z
    shapes = [
        deviation(population.distributions[k], theta[position], population.sds[k], correlated[:, k])
        for k, position in enumerate(population.random)
    ]
    deviations = np.stack([shape.value for shape in shapes], axis=1)
    result = kernel.evaluate(shard, theta, deviations, draws.log_weights)
    log_sums, weights = draw_weights(result.log_likelihoods)

    d_means, d_log_share = result.scores.copy(), np.ones((len(z), 1))
    d_sds, d_mixing = np.empty(deviations.shape[:2]), np.empty((len(z), len(rows)))
    for k, (position, shape) in enumerate(zip(population.random, shapes, strict=True)):
        d_deviation = result.deviation_scores[:, k]
        d_sds[:, k] = np.vecdot(d_deviation, shape.d_sd)
        if np.ndim(shape.d_mean):  # A lognormal's deviation depends on its mean.
            d_means[:, position] += np.vecdot(d_deviation, shape.d_mean)
        if (in_row := rows == k).any():
            d_row = np.vecdot((d_deviation * shape.d_normal)[:, None], z[:, : k + 1])
            d_mixing[:, in_row] = d_row[:, columns[in_row]]
        if position in censoring:
            mean = theta[position]
            deviations[:, k] = (mean + deviations[:, k]).clip(*censoring[position]) - mean

    rows, columns = entries.moments
    return Contributions(
        log_likelihoods=log_sums - np.log(z.shape[-1]),
        scores=np.hstack([d_means, d_log_share, d_sds, d_mixing]),
        posterior_means=np.vecdot(weights[:, None], deviations),
        score_moments=(result.deviation_scores[:, rows] * z[:, columns]) @ z.swapaxes(1, 2),
        posterior_draws=resampled(z, result.log_likelihoods) if with_posterior_draws else z[:, :0],
    )


def resampled(z: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Evenly weighted draws from weighted ones, [households, random, POSTERIOR_DRAWS].

    Systematic resampling takes the draws on which evenly spaced quantiles of the weights fall.
    The quantiles are shuffled, so that the first few draws already cover the posterior.
    """
    cumulative = draw_weights(log_weights)[1].cumsum(axis=1)
    strata = np.arange(POSTERIOR_DRAWS) * SHUFFLING_STRIDE % POSTERIOR_DRAWS
    quantiles = (strata + 0.5) / POSTERIOR_DRAWS
    picks = (cumulative[:, None, :-1] < quantiles[:, None]).sum(axis=-1)
    return np.take_along_axis(z, picks[:, None], axis=-1).astype(np.float32)
