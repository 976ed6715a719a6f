"""The function that the optimiser maximises: the sample's log-likelihood, with its scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np

from scanpanel.estimate.constraints import Constraints
from scanpanel.estimate.integral.adaptation import adapt
from scanpanel.estimate.integral.contributions import Contributions, ScoredEntries
from scanpanel.estimate.integral.integrand import SEARCH_DRAWS, Integrand
from scanpanel.estimate.integral.proposals import Proposal
from scanpanel.estimate.integral.shards import ShardRunner
from scanpanel.estimate.maximum_likelihood.coordinates import CholeskyCoordinates, Coordinates
from scanpanel.estimate.maximum_likelihood.optimiser import Evaluation
from scanpanel.modelling.coefficients import StartingPoint
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import LikelihoodModel

# Past this many `Contributions.score_moments`, the Hessian takes more steps instead.
MOST_MOMENTS = 30_000_000


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Σ_h w_h ln L_h as a function of the coordinates x, with the draws placed by one proposal.

    It is a value: the same x always gives the same result, which is smooth in x. Moving the draws
    makes another `Likelihood`.
    """

    model: LikelihoodModel
    runner: ShardRunner
    proposal: Proposal
    coordinates: Coordinates
    starting_point: StartingPoint
    unit_weight: float
    """The mean weight of an occasion. The log-likelihood is divided by it, so that tolerances mean
    the same under any weights."""

    weights: np.ndarray
    """Each household's weight over the `unit_weight`, w_h."""

    cholesky: CholeskyCoordinates | None
    """The coordinates in which the Hessian needs no steps, if there are any."""

    _integrate: Callable[[tuple[float, ...], Proposal, int], Contributions]
    """`_contributions` with its last result remembered, since each stage of a search begins at
    the point where the last one ended. That saves about one evaluation in fourteen."""

    @classmethod
    def of(cls, model: LikelihoodModel, runner: ShardRunner, constraints: Constraints) -> Self:
        """The likelihood with its draws at the prior. The model may have any number of classes."""
        integrand, data = runner.integrand, runner.integrand.data
        starting_point = model.starting_point(data)
        coordinates = Coordinates(model, constraints, starting_point.scales)
        unit_weight = float(data.weights[data.scored > 0].mean())
        places = model.heterogeneity.factor_places
        moments = len(data.households) * len(places) * len(integrand.random)
        cholesky = coordinates.cholesky if moments <= MOST_MOMENTS else None
        rows, columns = (places if cholesky else places[:0]).T
        entries = ScoredEntries(coordinates.mixing_entries, (rows, columns))
        return cls(
            model=model,
            runner=runner,
            proposal=integrand.prior(),
            coordinates=coordinates,
            starting_point=starting_point,
            unit_weight=unit_weight,
            weights=data.household_weights / unit_weight,
            cholesky=cholesky,
            _integrate=lru_cache(1)(partial(_contributions, runner, coordinates, entries)),
        )

    @classmethod
    def on(cls, model: LikelihoodModel, data: Observations, seed: int, draws: int = 0) -> Self:
        """The likelihood of a sample under the study's constraints, on a new kernel."""
        runner = ShardRunner(Integrand(model, data, seed, draws))
        return cls.of(model, runner, Constraints.of(model))

    @property
    def integrand(self) -> Integrand:
        return self.runner.integrand

    @property
    def data(self) -> Observations:
        return self.integrand.data

    def with_proposal(self, proposal: Proposal) -> Self:
        """The same likelihood, with its draws placed by this proposal."""
        return replace(self, proposal=proposal)

    def adapted(self, x: np.ndarray, iterations: int) -> Self:
        """The likelihood with its draws moved towards the posteriors at x, if they are adaptive."""
        if not (self.integrand.random and self.model.spec.adaptive):
            return self
        population = self.coordinates.population(x)
        return self.with_proposal(adapt(self.runner, self.proposal, population, iterations))

    def contributions(self, x: np.ndarray, draw_set: int = SEARCH_DRAWS) -> Contributions:
        """Every household's contribution at x, unweighted."""
        return self._integrate(tuple(x.tolist()), self.proposal, draw_set)

    def total(self, x: np.ndarray, contributions: Contributions) -> Evaluation:
        """The weighted sum of the `contributions` at x, with their scores in the coordinates."""
        with np.errstate(all="ignore"):
            scores = contributions.scores @ self.coordinates.population_jacobian(x)
            scores *= self.weights[:, None]
            value = float(self.weights @ contributions.log_likelihoods)
        if not (np.isfinite(value) and np.isfinite(scores).all()):
            return Evaluation(-np.inf, np.zeros_like(scores))
        return Evaluation(value, scores)

    def __call__(self, x: np.ndarray) -> Evaluation:
        return self.total(x, self.contributions(x))


def _contributions(
    runner: ShardRunner,
    coordinates: Coordinates,
    entries: ScoredEntries,
    x: tuple[float, ...],
    proposal: Proposal,
    draw_set: int,
) -> Contributions:
    population = coordinates.population(np.array(x))
    task = partial(
        Integrand.contributions, population=population, entries=entries, draw_set=draw_set
    )
    return Contributions(*runner.run(task, proposal))
