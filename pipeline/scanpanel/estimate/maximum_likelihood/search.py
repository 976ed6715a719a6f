"""The search for a model's optimum.

1. The optimiser runs from every start. With random coefficients, its runs alternate with moves of
   the draws to the posteriors, first on a *rough* likelihood with fewer draws, then on the full.
   If the model knows several starts, the one that ends highest counts as the first start.
2. The best end is accepted once a Newton step with the true Hessian gains next to nothing.
3. Coordinates that then look unidentified go back to their starts for a second chance.
"""

from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scanpanel.errors import EstimationError
from scanpanel.estimate.integral.compiling import once_compiled
from scanpanel.estimate.integral.proposals import Proposal
from scanpanel.estimate.maximum_likelihood.curvature import (
    Curvature,
    check_identification,
    newton_step,
)
from scanpanel.estimate.maximum_likelihood.hessian import information_matrix
from scanpanel.estimate.maximum_likelihood.likelihood import Likelihood
from scanpanel.estimate.maximum_likelihood.optimiser import (
    Evaluation,
    OptimiserRun,
    SecantPairs,
    maximise,
)
from scanpanel.estimate.maximum_likelihood.starts import KnownStart, Starts
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import LikelihoodModel
from scanpanel.runtime.workers import current_workers

# These four are gains in log-likelihood. A gain of g is a move of √(2g) standard errors.
TOLERANCE = 1e-5
NEWTON_GAIN_ALLOWED = 1e-3
ROUGH_TOLERANCE = 0.05
GAIN_THAT_MOVES_POSTERIORS = 1.0

# These two are gaps in log-likelihood between rough climbs, which end up to about 1 short.
GAP_IN_CONTENTION = 2.0
GAP_WITHIN_ONE_OPTIMUM = 1.0

MOST_ADAPTATIONS = 10
STEPS_BETWEEN_ADAPTATIONS = 20
EARLY_ADAPTATION_ITERATIONS, LATE_ADAPTATION_ITERATIONS = 3, 1
LEAST_ROUGH_DRAWS, MOST_ROUGH_DRAWS = 64, 128
ROUGH_DRAWS_FOR_EACH = 12
MOST_NEWTON_TESTS = 4


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    likelihood: Likelihood
    """The likelihood that x maximises, with the proposal that the search ended with."""

    x: np.ndarray
    evaluation: Evaluation
    curvature: Curvature | None
    """It is None when the search did not converge, or nothing is free."""

    converged: bool
    iterations: int
    runs: list[OptimiserRun]
    """Where the optimiser ended from each start."""


class SearchStages(NamedTuple):
    """The likelihoods of the early and of the late steps, each ready once it is compiled."""

    rough: Future[Likelihood] | None
    """It is None where the early steps take the full likelihood too."""

    full: Future[Likelihood]


def search(task: str, likelihood: Likelihood, previous: Mapping[str, float]) -> Optimum:
    """The best optimum that the starts lead to. The first start is at the `previous` values."""
    if not len(likelihood.coordinates):
        x = np.zeros(0)
        likelihood = likelihood.adapted(x, EARLY_ADAPTATION_ITERATIONS)
        return Optimum(likelihood, x, likelihood(x), None, True, 0, [])
    stages = _stages(likelihood)
    # Only a start from previous values is tried on the full likelihood, and so must wait for it.
    starts = Starts(task, stages.full.result() if previous else likelihood)
    known, ends = starts.known(previous), []
    first = known[0]
    if len(known) > 1:
        first, end = _best_known_start(stages, known, task)
        ends.append(end)
    points = [first.x, *starts.seeded(first)]
    named = [(x, f"{task}, start {k + 1}" if k else task) for k, x in enumerate(points)]
    waiting = named[len(ends) :]
    if len(waiting) > 1 and (workers := current_workers()):
        build = partial(_stages_on, likelihood.model, likelihood.data, likelihood.integrand.seed)
        ends += workers.share(build).map(_maximise_from, waiting)
    else:
        ends += [_maximise_from(stages, start) for start in waiting]
    runs = [run for run, _ in ends]
    best, proposal = max(ends, key=lambda end: _merit(end[0]))
    if not np.isfinite(best.value):
        raise EstimationError(
            "the likelihood can't be computed at the starting values, so the optimiser did not "
            "move. Give other values under `start` or `fixed`."
        )
    likelihood = stages.full.result().with_proposal(proposal)
    return _with_second_chance(_confirmed(likelihood, best, runs, task), first.x, task)


def _merit(run: OptimiserRun) -> tuple[float, bool]:
    """What ranks the runs' ends: the log-likelihood, and among equals whether a run converged."""
    return round(run.value, 3), run.converged


def _best_known_start(
    stages: SearchStages, known: list[KnownStart], task: str
) -> tuple[KnownStart, tuple[OptimiserRun, Proposal]]:
    """The known start that ends highest, with its end. Only climbs in contention are finished."""
    tasks = [f"{task}, known start {k + 1}" if k else task for k in range(len(known))]
    climbs = [_early_climb(stages, s.x, name) for s, name in zip(known, tasks, strict=True)]
    ends = {k: _late_climb(stages, *climbs[k], tasks[k]) for k in _in_contention(climbs)}
    best = max(ends, key=lambda k: _merit(ends[k][0]))
    return known[best], ends[best]


def _in_contention(climbs: list[tuple[OptimiserRun, Likelihood]]) -> list[int]:
    """The positions of the early climbs that may yet end highest, one for each optimum.

    Two ends that are d apart are near one optimum if Σ_h (s_h'd)² / 2 is small, where s_h are the
    households' scores. A climb that is still rising stays in contention.
    """
    ends = [full(run.x) for run, full in climbs]
    best = max(end.value for end in ends)
    kept: list[int] = []
    for k, (run, _) in enumerate(climbs):
        is_behind = run.converged and ends[k].value < best - GAP_IN_CONTENTION
        is_repeat = any(
            climbs[j][0].converged
            and ends[k].value < ends[j].value + GAP_WITHIN_ONE_OPTIMUM
            and ((ends[j].scores @ (run.x - climbs[j][0].x)) ** 2).sum() / 2
            < GAP_WITHIN_ONE_OPTIMUM
            for j in kept
        )
        if not (is_behind or is_repeat):
            kept.append(k)
    return kept


def _stages(likelihood: Likelihood) -> SearchStages:
    """The stages, with a rough likelihood only where fewer draws repay another compilation."""

    def compiling(stage: Likelihood) -> Future[Likelihood]:
        return once_compiled(stage, stage.integrand, stage.starting_point.values)

    full, rough = likelihood.integrand, None
    draws = min(full.draws // 3, MOST_ROUGH_DRAWS)
    if draws >= max(LEAST_ROUGH_DRAWS, ROUGH_DRAWS_FOR_EACH * len(full.random)):
        rough = compiling(Likelihood.on(likelihood.model, full.data, full.seed, draws))
    return SearchStages(rough, compiling(likelihood))


def _stages_on(model: LikelihoodModel, data: Observations, seed: int) -> SearchStages:
    """The stages as a worker builds them."""
    return _stages(Likelihood.on(model, data, seed))


def _maximise_from(
    stages: SearchStages, start: tuple[np.ndarray, str]
) -> tuple[OptimiserRun, Proposal]:
    """The end of the way up from one start and its task's name, and the proposal at that end."""
    x, task = start
    return _late_climb(stages, *_early_climb(stages, x, task), task)


def _early_climb(stages: SearchStages, x: np.ndarray, task: str) -> tuple[OptimiserRun, Likelihood]:
    """A rough climb from x, and the full likelihood with its draws placed for that climb's end.

    Without random coefficients it goes all the way.
    """
    early = (stages.rough or stages.full).result()
    limit = early.model.spec.max_iterations
    if not early.integrand.random:
        return maximise(early, early.coordinates, x, TOLERANCE, limit, task), early

    early = early.adapted(x, EARLY_ADAPTATION_ITERATIONS)
    steps = min(limit, STEPS_BETWEEN_ADAPTATIONS)
    run, early = _alternate(early, x, None, steps, EARLY_ADAPTATION_ITERATIONS, task)
    full = stages.full.result().with_proposal(early.proposal)
    return run, full.adapted(run.x, LATE_ADAPTATION_ITERATIONS)


def _late_climb(
    stages: SearchStages, run: OptimiserRun, full: Likelihood, task: str
) -> tuple[OptimiserRun, Proposal]:
    """The rest of the way up from an early `run`, and the proposal at its end."""
    if not full.integrand.random:
        return run, full.proposal
    limit = full.model.spec.max_iterations
    if stages.rough:
        run = _with_hessian(run, full, stages.rough.result().with_proposal(full.proposal), task)
    run, full = _alternate(full, run.x, run, limit, LATE_ADAPTATION_ITERATIONS, task)
    if run.converged:  # Only the last draws are worth a close search.
        tolerance = NEWTON_GAIN_ALLOWED / 3
        close = maximise(full, full.coordinates, run.x, tolerance, limit, task, run.secants)
        run = replace(close, iterations=run.iterations + close.iterations)
    return run, full.proposal


def _alternate(
    likelihood: Likelihood,
    x: np.ndarray,
    earlier: OptimiserRun | None,
    steps: int,
    adaptation_iterations: int,
    task: str,
) -> tuple[OptimiserRun, Likelihood]:
    """Maximise for at most so many `steps`, move the draws, and repeat while that gains enough.

    The draws stay still within a run, so that its objective is smooth. It returns the last run,
    whose `iterations` include those of the `earlier` one and all between, and its likelihood.
    """
    coordinates, limit = likelihood.coordinates, likelihood.model.spec.max_iterations
    secants, last_value, iterations = None, -np.inf, 0
    if earlier:
        secants, last_value, iterations = earlier.secants, earlier.value, earlier.iterations
    for adaptation in range(MOST_ADAPTATIONS):
        if adaptation:
            likelihood = likelihood.adapted(x, adaptation_iterations)
        run = maximise(likelihood, coordinates, x, ROUGH_TOLERANCE, steps, task, secants)
        iterations += run.iterations
        # A small gain that ends no higher than the last one is the new draws' noise.
        is_noise = run.value < last_value + run.gain / 2 and run.gain < len(x) / 2
        is_stuck = not run.converged and (run.iterations < steps or steps == limit)
        if is_stuck or is_noise or run.gain < GAIN_THAT_MOVES_POSTERIORS:
            break
        x, secants, last_value = run.x, run.secants, run.value
    return replace(run, iterations=iterations), likelihood


def _with_hessian(
    run: OptimiserRun, full: Likelihood, rough: Likelihood, task: str
) -> OptimiserRun:
    """The run with secant pairs that amount to the `rough` Hessian, which few draws make cheap.

    The steps are the information's eigenvectors v, and their gradient changes are |λ| v.
    """
    if maximise(full, full.coordinates, run.x, ROUGH_TOLERANCE, 0, task, run.secants).converged:
        return run  # Too few steps are left to repay it.
    information = information_matrix(rough, run.x, task)
    if not np.isfinite(information).all():
        return run
    values, vectors = np.linalg.eigh(information)
    return replace(run, secants=SecantPairs(vectors.T, (vectors * np.abs(values)).T))


def _confirmed(
    likelihood: Likelihood, best: OptimiserRun, runs: list[OptimiserRun], task: str
) -> Optimum:
    """The optimum near the `best` run's end, converged only if the true Hessian agrees.

    While a Newton step gains NEWTON_GAIN_ALLOWED or more, the optimiser goes on from there.
    """
    coordinates, limit = likelihood.coordinates, likelihood.model.spec.max_iterations
    iterations = best.iterations
    for _ in range(MOST_NEWTON_TESTS):
        if best.iterations >= limit and not best.converged:
            break
        x = _largest_class_first(likelihood, best.x)
        here = likelihood(x)
        information = information_matrix(likelihood, x, f"{task}, standard errors")
        x, there = newton_step(likelihood, coordinates, x, here, information)
        if there.value - here.value < NEWTON_GAIN_ALLOWED:
            if there.value - here.value > TOLERANCE:
                x, there = newton_step(likelihood, coordinates, x, there, information)
            curvature = check_identification(likelihood, coordinates, x, there, information)
            return Optimum(likelihood, x, there, curvature, True, iterations, runs)
        best = maximise(likelihood, coordinates, x, TOLERANCE / 100, limit, task)
        iterations += best.iterations + 1
    x = _largest_class_first(likelihood, best.x)
    return Optimum(likelihood, x, likelihood(x), None, False, iterations, runs)


def _with_second_chance(optimum: Optimum, start: np.ndarray, task: str) -> Optimum:
    """A better optimum, if one is found by restarting the coordinates in which this one is flat.

    A step may have overshot onto a plateau, where a coordinate only seems to be unidentified.
    """
    if optimum.curvature is None or not optimum.curvature.flat:
        return optimum
    likelihood, x = optimum.likelihood, optimum.x.copy()
    flat = np.concatenate(optimum.curvature.flat)
    x[flat] = start[flat]
    limit = likelihood.model.spec.max_iterations
    again = maximise(likelihood, likelihood.coordinates, x, TOLERANCE, limit, task)
    is_better = again.value > optimum.evaluation.value + NEWTON_GAIN_ALLOWED
    return _confirmed(likelihood, again, optimum.runs, task) if is_better else optimum


def _largest_class_first(likelihood: Likelihood, x: np.ndarray) -> np.ndarray:
    """The same point with its classes in order of falling share, unless the study names one."""
    spec, heterogeneity = likelihood.model.spec, likelihood.model.heterogeneity
    prefixes = tuple(heterogeneity.prefixes)
    names_a_class = any(key.startswith(prefixes) for key in [*spec.fixed, *spec.bounds])
    if heterogeneity.classes == 1 or names_a_class:
        return x
    population = likelihood.coordinates.population(x)
    order = np.argsort(-population.shares, kind="stable")
    ordered = replace(population, means=population.means[order], shares=population.shares[order])
    values = dict(zip(heterogeneity.names, heterogeneity.values(ordered), strict=True))
    return likelihood.coordinates.locate(values)
