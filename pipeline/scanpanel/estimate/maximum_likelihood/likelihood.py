"""The sample's log-likelihood and each household's score, with heterogeneity integrated out.

Random coefficients and latent classes are handled here once, on top of any model's kernel.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from scanpanel.engines.choose import score_kernel_for
from scanpanel.engines.kernel import ShardResult, draw_weights
from scanpanel.estimate.constraints import Constraints
from scanpanel.estimate.integral.draws import household_normals
from scanpanel.estimate.integral.proposals import Proposal, newton_turns, resampled
from scanpanel.estimate.maximum_likelihood.coordinates import Coordinates
from scanpanel.estimate.maximum_likelihood.optimiser import Evaluation
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.distributions import deviation
from scanpanel.modelling.interface import LikelihoodModel
from scanpanel.modelling.population import Population
from scanpanel.threads import Result, in_threads
from scanpanel.workers import Shared, current_workers

# Past this many numbers, draws are made again for each evaluation, so that memory stays bounded.
MOST_DRAWS_KEPT = 30_000_000
# Up to this many, each set's normals are kept too, for when the proposals move.
MOST_UNPLACED_KEPT = 2_000_000
# With more random coefficients, too few draws reach a posterior to give its moments.
MOST_FOR_MOMENTS = 5
# In rows times draws. Below it, an evaluation takes less time than a message to a worker.
FEWEST_TO_SPLIT = 10_000_000


def is_large(data: Observations, draws: int) -> bool:
    return len(data.weights) * draws >= FEWEST_TO_SPLIT


class Entries(NamedTuple):
    """Rows and columns of the random coefficients' Cholesky factor."""

    mixing: tuple[np.ndarray, np.ndarray]
    """Those of `Population.mixing` that have scores."""

    moments: np.ndarray
    """[2, entries]: those that have `Households.moments`."""


class Households(NamedTuple):
    log_likelihoods: np.ndarray
    scores: np.ndarray
    """In the order of `Coordinates.population_jacobian`."""

    posterior: np.ndarray
    """Each class's probability, or each random coefficient's mean deviation."""

    moments: np.ndarray
    """[households, `factor_places`, random]: each entry's score, with every draw's part in it
    multiplied by each of its normals. Empty without a `Likelihood.factor`."""

    draws: np.ndarray
    """As `Fit.posterior`. Empty for draw set 0, which the search evaluates again and again."""


class Integrator:
    """Integrates a kernel over any population with the given random coefficients."""

    def __init__(
        self, model: LikelihoodModel, data: Observations, seed: int, draws: int = 0
    ) -> None:
        self.model, self.data, self.seed = model, data, seed
        self.random = model.heterogeneity.positions
        self.draws = (draws or model.spec.draws) if self.random else 1
        self.kernel = score_kernel_for(model, data, self.random, self.draws)
        self._size = len(data.households) * len(self.random) * self.draws
        self._unplaced: dict[tuple[int, int], np.ndarray] = {}
        self.centre_on(None)
        self._compiled: Future[object] | None = None
        self._shared: Shared | None = None
        self._by_class: dict[int, dict[bytes, ShardResult]] = {}

    def integrate(self, population: Population, entries: Entries, draw_set: int) -> Households:
        """Every household's part. Each `draw_set` is an independent set of draws."""
        task = partial(
            Integrator._integrated, population=population, entries=entries, draw_set=draw_set
        )
        results = self._on_every_shard(task)
        return Households(*map(self.kernel.in_order, zip(*results, strict=True)))

    def adapt(self, population: Population, turns: int) -> None:
        """Move each household's draws to its posterior. The likelihood is smooth between calls."""
        moved = self._on_every_shard(
            partial(Integrator._adapted, population=population, turns=turns)
        )
        for own, proposal in zip(self.kernel.shards, moved, strict=True):
            self.proposal[own] = proposal
        self._kept.clear()

    def _integrated(
        self, shard: int, population: Population, entries: Entries, draw_set: int
    ) -> Households:
        # A trial step may overflow; the optimiser sees the non-finite value and steps back.
        with np.errstate(all="ignore"):
            if self.random:
                return self._over_draws(shard, population, entries, draw_set)
            return self._over_classes(shard, population)

    def _adapted(self, shard: int, population: Population, turns: int) -> Proposal:
        proposal = self.proposal[self.kernel.shards[shard]]
        if MOST_FOR_MOMENTS < len(self.random) < self.draws:
            normals = self._normals(shard, -1)
            return newton_turns(proposal, self.kernel, shard, population, normals, turns)
        for turn in range(turns):
            # Draws of their own keep the proposal independent of the draws that it places.
            normals, log_weights = proposal.place(self._normals(shard, -1 - turn))
            deviations = population.deviations(normals)
            result = self.kernel.evaluate(shard, population.means[0], deviations, log_weights)
            with np.errstate(all="ignore"):
                weights = np.nan_to_num(draw_weights(result.log_likelihoods)[1], nan=1 / self.draws)
            proposal = proposal.moved(normals, weights)
        return proposal

    def compile_ahead(self, theta: np.ndarray) -> None:
        """Compile the kernel on another core, while a simpler model finds the start."""
        zeros = np.zeros((len(self.kernel.shards[0]), len(self.random), self.draws))
        pool = ThreadPoolExecutor(1)
        self._compiled = pool.submit(self.kernel.evaluate, 0, theta, zeros, zeros.sum(axis=1))
        pool.shutdown(wait=False)

    def _on_every_shard(self, task: Callable[["Integrator", int], Result]) -> list[Result]:
        if self._compiled:
            self._compiled.result()
        shards, workers = self.kernel.shards, current_workers()
        if not (workers and len(shards) > 1 and is_large(self.data, self.draws)):
            each = in_threads if self.kernel.repays_threads else map
            return list(each(partial(task, self), range(len(shards))))
        # Shards are the same everywhere, so the number of workers changes no result.
        if self._shared is None:
            build = partial(Integrator, self.model, self.data, self.seed, self.draws)
            self._shared = workers.share(build)
        groups = np.array_split(np.arange(len(shards)), min(workers.count, len(shards)))
        parts = [{shard: self.proposal[shards[shard]] for shard in own.tolist()} for own in groups]
        done = self._shared.map(partial(Integrator._on_some_shards, task=task), parts)
        return [result for part in done for result in part]

    def _on_some_shards(
        self, proposals: dict[int, Proposal], task: Callable[["Integrator", int], Result]
    ) -> list[Result]:
        """On a worker, which is sent the shards' proposals each time, since it may be new."""
        for shard, new in proposals.items():
            old = self.proposal[self.kernel.shards[shard]]
            if not (np.array_equal(old.mean, new.mean) and np.array_equal(old.root, new.root)):
                self.proposal[self.kernel.shards[shard]] = new
                self._kept.pop(shard, None)
        return in_threads(partial(task, self), proposals)

    def centre_on(self, proposal: Proposal | None) -> None:
        """Draw from this proposal or, given none, from the prior."""
        self.proposal = proposal or Proposal.prior(len(self.data.households), len(self.random))
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _normals(self, shard: int, draw_set: int) -> np.ndarray:
        if (shard, draw_set) in self._unplaced:
            return self._unplaced[shard, draw_set]
        labels = [self.data.households[h] for h in self.kernel.shards[shard]]
        shape = (len(self.random), self.draws)
        normals = household_normals(labels, self.seed, draw_set, shape, self.model.spec.draw_type)
        if self._size <= MOST_UNPLACED_KEPT:
            self._unplaced[shard, draw_set] = normals
        return normals

    def _draws(self, shard: int, draw_set: int) -> tuple[np.ndarray, np.ndarray]:
        if draw_set == 0 and shard in self._kept:
            return self._kept[shard]
        draws = self.proposal[self.kernel.shards[shard]].place(self._normals(shard, draw_set))
        if draw_set == 0 and self._size <= MOST_DRAWS_KEPT:
            self._kept[shard] = draws
        return draws

    def _over_classes(self, shard: int, population: Population) -> Households:
        none = np.zeros((len(self.kernel.shards[shard]), 0, 1))
        # A step of the Hessian moves one class; the others' results are still those of last time.
        known, keys = self._by_class.get(shard, {}), [theta.tobytes() for theta in population.means]
        results = [
            known.get(key) or self.kernel.evaluate(shard, theta, none, none.sum(axis=1))
            for key, theta in zip(keys, population.means, strict=True)
        ]
        self._by_class[shard] = dict(zip(keys, results, strict=True))
        by_class = np.hstack([result.log_likelihoods for result in results])
        log_likelihoods, posterior = draw_weights(by_class + np.log(population.shares))
        scores = [posterior[:, [s]] * result.scores for s, result in enumerate(results)]
        return Households(log_likelihoods, np.hstack([*scores, posterior]), posterior, none, none)

    def _over_draws(
        self, shard: int, population: Population, entries: Entries, draw_set: int
    ) -> Households:
        theta = population.means[0]
        normals, log_weights = self._draws(shard, draw_set)
        rows, columns = entries.mixing
        correlated = population.mixing @ normals if len(rows) else normals
        shapes = [
            deviation(kind, theta[position], population.sds[k], correlated[:, k])
            for k, (position, kind) in enumerate(
                zip(self.random, population.distributions, strict=True)
            )
        ]
        deviations = np.stack([shape.value for shape in shapes], axis=1)
        result = self.kernel.evaluate(shard, theta, deviations, log_weights)
        total, weights = draw_weights(result.log_likelihoods)

        by_mean, by_sd = result.scores.copy(), np.empty(deviations.shape[:2])
        by_mixing = np.empty((len(total), len(rows)))
        for k, (position, shape) in enumerate(zip(self.random, shapes, strict=True)):
            pull = result.deviation_scores[:, k]
            by_sd[:, k] = np.vecdot(pull, shape.by_sd)
            if np.ndim(shape.by_mean):
                by_mean[:, position] += np.vecdot(pull, shape.by_mean)
            if (own := rows == k).any():
                by_normal = np.vecdot((pull * shape.by_score)[:, None], normals[:, : k + 1])
                by_mixing[:, own] = by_normal[:, columns[own]]
            limits, mean = self.model.coefficients[position], theta[position]
            if limits.strict and (limits.lower, limits.upper) != (-np.inf, np.inf):
                deviations[:, k] = (mean + deviations[:, k]).clip(limits.lower, limits.upper) - mean
        scores = np.hstack([by_mean, np.ones((len(total), 1)), by_sd, by_mixing])
        posterior = np.vecdot(weights[:, None], deviations)
        rows, columns = entries.moments
        moments = (result.deviation_scores[:, rows] * normals[:, columns]) @ normals.swapaxes(1, 2)
        draws = resampled(normals, result.log_likelihoods) if draw_set else normals[:, :0]
        return Households(total - np.log(self.draws), scores, posterior, moments, draws)


class Likelihood:
    """The function that the optimiser climbs."""

    def __init__(
        self, model: LikelihoodModel, integrator: Integrator, constraints: Constraints
    ) -> None:
        self.model, self.integrator = model, integrator
        self.data = data = integrator.data
        self.starting_point = model.starting_point(data)
        self.coordinates = Coordinates(model, constraints, self.starting_point.scales)
        self.unit_weight = float(data.weights[data.scored > 0].mean())
        """Values are divided by this, so that tolerances mean the same under any weights."""
        self.weights = data.household_weights / self.unit_weight
        places = model.heterogeneity.factor_places
        is_small = len(data.households) * len(places) * len(integrator.random) <= MOST_DRAWS_KEPT
        self.factor = self.coordinates.factor if is_small else None
        """If there is one, the Hessian takes no steps in its coordinates."""
        moments = places if self.factor else places[:0]
        self._entries = Entries(self.coordinates.mixing_entries, moments.T)
        self._last: tuple[object, Households] | None = None

    def households(self, x: np.ndarray, draw_set: int = 0) -> Households:
        """A search often asks again for the point that it has just accepted."""
        key = (x.tobytes(), draw_set, self.integrator.proposal.mean.tobytes())
        if self._last is None or self._last[0] != key:
            population = self.coordinates.population(x)
            self._last = key, self.integrator.integrate(population, self._entries, draw_set)
        return self._last[1]

    def evaluation(self, x: np.ndarray, households: Households) -> Evaluation:
        with np.errstate(all="ignore"):
            scores = households.scores @ self.coordinates.population_jacobian(x)
            scores *= self.weights[:, None]
            value = float(self.weights @ households.log_likelihoods)
        if not (np.isfinite(value) and np.isfinite(scores).all()):
            return Evaluation(-np.inf, np.zeros_like(scores))
        return Evaluation(value, scores)

    def __call__(self, x: np.ndarray) -> Evaluation:
        return self.evaluation(x, self.households(x))
