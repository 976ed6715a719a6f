"""Moving each household's proposal to its posterior, by weighted moments or by Newton's method.

Adaptation uses separate draws, so a proposal is independent of the draws that it later places.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from scanpanel.engines.kernel import draw_weights
from scanpanel.estimate.integral.contributions import log_terms
from scanpanel.estimate.integral.integrand import Integrand
from scanpanel.estimate.integral.proposals import Proposal
from scanpanel.estimate.integral.shards import ShardRunner
from scanpanel.modelling.population import Population

# A proposal's variance over the posterior's. The excess keeps the weights even in the tails.
INFLATION = 1.5
# With more random coefficients, too few draws reach a posterior to give its moments.
MOST_FOR_MOMENTS = 5
# The limits of a Newton step, where the prior's precision and standard deviation are 1.
LEAST_PRECISION = 0.7
LONGEST_STEP = 2.5

Method = Callable[[Integrand, int, Proposal, Population, int], Proposal]
"""A function that adapts one shard's proposal to a population, in so many iterations."""


def adapt(
    runner: ShardRunner,
    proposal: Proposal,
    population: Population,
    iterations: int,
    method: Method | None = None,
) -> Proposal:
    """A new proposal that is nearer to each household's posterior under this population.

    Unless a `method` is given, it is the one that suits the number of random coefficients.
    """
    if method is None:
        are_many = MOST_FOR_MOMENTS < len(runner.integrand.random) < runner.integrand.draws
        method = newtons_method if are_many else moment_matching
    task = partial(_adapt_shard, method=method, population=population, iterations=iterations)
    return Proposal(*runner.run(task, proposal))


def _adapt_shard(
    integrand: Integrand,
    shard: int,
    proposal: Proposal,
    method: Method,
    population: Population,
    iterations: int,
) -> tuple[np.ndarray, np.ndarray]:
    adapted = method(integrand, shard, proposal, population, iterations)
    return adapted.mean, adapted.root


def moment_matching(
    integrand: Integrand, shard: int, proposal: Proposal, population: Population, iterations: int
) -> Proposal:
    """The proposal after it has moved, so many times, towards its weighted draws' moments."""
    for iteration in range(iterations):
        draws = integrand.shard_draws[shard].placed(proposal, -1 - iteration)
        with np.errstate(all="ignore"):
            weights = draw_weights(log_terms(integrand.kernel, shard, population, draws))[1]
        proposal = _towards_moments(
            proposal, draws.z, np.nan_to_num(weights, nan=1 / integrand.draws)
        )
    return proposal


def _towards_moments(proposal: Proposal, z: np.ndarray, weights: np.ndarray) -> Proposal:
    """The proposal moved towards the draws' weighted mean m and covariance S.

        μ ← μ + n / (n + 1) · (m − μ)
        Σ ← t · INFLATION · S + (1 − t) Σ,  where t = n / (n + 2K)

    n = 1 / Σ_r w_r² is the effective number of draws, and K that of the random coefficients.
    """
    effective = 1 / (weights**2).sum(axis=1)[:, None, None]
    mean = z @ weights[..., None]
    centred = z - mean
    sampled = (centred * weights[:, None]) @ centred.swapaxes(1, 2)
    trust, root = effective / (effective + 2 * z.shape[1]), proposal.root
    covariance = trust * INFLATION * sampled + (1 - trust) * root @ root.swapaxes(1, 2)
    shift = effective / (effective + 1) * (mean - proposal.mean)
    return Proposal(proposal.mean + shift, np.linalg.cholesky(covariance))


def newtons_method(
    integrand: Integrand, shard: int, proposal: Proposal, population: Population, iterations: int
) -> Proposal:
    """The best of so many Newton steps on the evidence lower bound, widened a little.

        ELBO = E_q [ln L(θ(z)) + ln φ(z) − ln q(z)]

    The steps use the log-likelihood's gradients at the draws (Opper and Archambeau 2009). Unlike
    weighted moments, those need no draw to land in a narrow posterior, so they work in many
    dimensions. Where a posterior is far from normal a step may lower the bound, and is then halved.
    """
    kernel, size = integrand.kernel, len(integrand.random)
    count = kernel.draws_for_gradients(size, integrand.draws)
    normals = integrand.shard_draws[shard].normals(-1, count)
    normals = normals - normals.mean(axis=-1, keepdims=True)
    pseudoinverse = np.linalg.pinv(normals)
    widening = np.sqrt(min(INFLATION, 1 + 2 / size))
    best = trial = Proposal(proposal.mean, proposal.root / widening)
    best_elbo = np.full(len(normals), -np.inf)
    for _ in range(iterations + 1):
        z, log_weights = trial.place(normals)
        with np.errstate(all="ignore"):
            values, d_deviations = kernel.gradients(
                shard, population.means[0], population.deviations(z)
            )
            d_z = np.nan_to_num(population.gradient_in_z(z, d_deviations), posinf=0, neginf=0)
        elbo = (values + log_weights).mean(axis=1)
        is_better = elbo > best_elbo
        best, best_elbo = trial.where(is_better, best), np.where(is_better, elbo, best_elbo)
        halfway = Proposal((best.mean + trial.mean) / 2, (best.root + trial.root) / 2)
        trial = _newton_step(trial, d_z, pseudoinverse).where(is_better, halfway)
    return Proposal(best.mean, best.root * widening)


def _newton_step(proposal: Proposal, d_z: np.ndarray, pseudoinverse: np.ndarray) -> Proposal:
    """The normal that the log-likelihood's gradients `d_z` at the proposal's draws suggest.

        Σ ← (I + A)⁻¹
        μ ← μ + Σ (g − μ)

    g is their mean, and −A their regression on the draws, which estimates the mean Hessian.
    `pseudoinverse` is that of the centred normals from which the draws were placed.
    """
    curvature = -d_z @ pseudoinverse @ np.linalg.inv(proposal.root)
    values, vectors = np.linalg.eigh((curvature + curvature.swapaxes(1, 2)) / 2)
    precisions = (1 + values).clip(min=LEAST_PRECISION)
    covariance = vectors / precisions[:, None] @ vectors.swapaxes(1, 2)
    step = covariance @ (d_z.mean(axis=-1, keepdims=True) - proposal.mean)
    step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / LONGEST_STEP, 1)
    return Proposal(proposal.mean + step, np.linalg.cholesky(covariance))
