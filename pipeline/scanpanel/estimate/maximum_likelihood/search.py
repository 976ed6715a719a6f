"""The search for a model's optimum: every start is climbed, and the best is put to the test."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scanpanel.errors import EstimationError
from scanpanel.estimate.constraints import Constraints
from scanpanel.estimate.integral.proposals import Proposal
from scanpanel.estimate.maximum_likelihood.curvature import Curvature, examine, newton_step
from scanpanel.estimate.maximum_likelihood.hessian import information_matrix
from scanpanel.estimate.maximum_likelihood.likelihood import Integrator, Likelihood
from scanpanel.estimate.maximum_likelihood.optimiser import Climb, Evaluation, maximise
from scanpanel.estimate.maximum_likelihood.starts import Starts
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import LikelihoodModel
from scanpanel.workers import current_workers

# Each is a gain in log-likelihood. A gain of g is √(2g) standard errors.
TOLERANCE = 1e-5
NEWTON_GAIN_ALLOWED = 1e-3
ROUGH_TOLERANCE = 0.05
MOST_ADAPTATIONS = 10
STEPS_BETWEEN_ADAPTATIONS = 20
GAIN_THAT_MOVES_POSTERIORS = 1.0
LEAST_ROUGH_DRAWS, MOST_ROUGH_DRAWS = 64, 128
ROUGH_DRAWS_FOR_EACH = 12
MOST_ROUNDS = 4


@dataclass(frozen=True)
class Optimum:
    x: np.ndarray
    here: Evaluation
    curvature: Curvature | None
    """None when the search did not converge, or nothing is free."""

    converged: bool
    iterations: int
    climbs: list[Climb]


def search(task: str, likelihood: Likelihood, previous: Mapping[str, float]) -> Optimum:
    box, limit = likelihood.coordinates, likelihood.model.spec.max_iterations
    if not len(box):
        _adapt(likelihood, np.zeros(0))
        return Optimum(np.zeros(0), likelihood(np.zeros(0)), None, True, 0, [])
    rough = _rough(likelihood)
    starts = Starts(task, likelihood).all(previous)
    named = [(x, task + (f", start {k + 1}" if k else "")) for k, x in enumerate(starts)]
    if len(starts) > 1 and (workers := current_workers()):
        build = partial(_rebuilt, likelihood.model, likelihood.data, likelihood.integrator.seed)
        ends = workers.share(build).map(_climb_from, named)
    else:
        ends = [_climb_from((likelihood, rough), start) for start in named]
    climbs, proposals = map(list, zip(*ends, strict=True))
    winner = max(range(len(climbs)), key=lambda k: (round(climbs[k].value, 3), climbs[k].converged))
    best = climbs[winner]
    if proposals[winner] is not likelihood.integrator.proposal:
        likelihood.integrator.centre_on(proposals[winner])
    if not np.isfinite(best.value):
        raise EstimationError(
            "the likelihood can't be computed at the starting values, so the optimiser did not "
            "move. Give other values under `start` or `fixed`."
        )

    optimum = _settled(likelihood, best, climbs, task)
    if optimum.curvature is None or not optimum.curvature.flat:
        return optimum
    # A step may have overshot onto a plateau, so what looks flat gets a second chance.
    flat, x = np.concatenate(optimum.curvature.flat), optimum.x.copy()
    x[flat] = starts[0][flat]
    again = maximise(likelihood, box, x, TOLERANCE, limit, task)
    is_better = again.value > optimum.here.value + NEWTON_GAIN_ALLOWED
    return _settled(likelihood, again, climbs, task) if is_better else optimum


def _settled(likelihood: Likelihood, best: Climb, climbs: list[Climb], task: str) -> Optimum:
    """A climb is accepted only when the true Hessian agrees that it has ended."""
    box, limit = likelihood.coordinates, likelihood.model.spec.max_iterations
    iterations = best.iterations
    for _ in range(MOST_ROUNDS):
        if best.iterations >= limit and not best.converged:
            break
        x = _largest_class_first(likelihood, best.x)
        here = likelihood(x)
        information = information_matrix(likelihood, x, f"{task}, standard errors")
        x, there = newton_step(likelihood, box, x, here, information)
        if there.value - here.value < NEWTON_GAIN_ALLOWED:
            if there.value - here.value > TOLERANCE:
                x, there = newton_step(likelihood, box, x, there, information)
            curvature = examine(likelihood, box, x, there, information)
            return Optimum(x, there, curvature, True, iterations, climbs)
        best = maximise(likelihood, box, x, TOLERANCE / 100, limit, task)
        iterations += best.iterations + 1
    x = _largest_class_first(likelihood, best.x)
    return Optimum(x, likelihood(x), None, False, iterations, climbs)


def _adapt(likelihood: Likelihood, x: np.ndarray, turns: int = 3) -> None:
    """Centre the draws on each household's posterior at x, if the model's draws are adaptive."""
    if likelihood.integrator.random and likelihood.model.spec.adaptive:
        likelihood.integrator.adapt(likelihood.coordinates.population(x), turns)


def _rough(likelihood: Likelihood) -> Likelihood:
    """The likelihood for the early steps, with fewer draws where that repays a compilation."""
    model, full = likelihood.model, likelihood.integrator
    few = full
    draws = min(full.draws // 3, MOST_ROUGH_DRAWS)
    if draws >= max(LEAST_ROUGH_DRAWS, ROUGH_DRAWS_FOR_EACH * len(full.random)):
        few = Integrator(model, full.data, full.seed, draws)
    if full.random:
        for integrator in dict.fromkeys([few, full]):
            integrator.compile_ahead(likelihood.starting_point.values)
    return likelihood if few is full else Likelihood(model, few, likelihood.coordinates.constraints)


def _rebuilt(
    model: LikelihoodModel, data: Observations, seed: int
) -> tuple[Likelihood, Likelihood]:
    """The full and the rough likelihood, on a worker."""
    likelihood = Likelihood(model, Integrator(model, data, seed), Constraints.of(model))
    return likelihood, _rough(likelihood)


def _climb_from(
    both: tuple[Likelihood, Likelihood], start: tuple[np.ndarray, str]
) -> tuple[Climb, Proposal]:
    return _climb(*both, *start), both[0].integrator.proposal


def _climb(likelihood: Likelihood, rough: Likelihood, x: np.ndarray, task: str) -> Climb:
    """Draws stay still within a climb, and follow the posteriors between climbs."""
    box, limit = likelihood.coordinates, likelihood.model.spec.max_iterations
    if not likelihood.integrator.random:
        return maximise(likelihood, box, x, TOLERANCE, limit, task)
    climb, done = None, 0
    rough.integrator.centre_on(None)
    for objective, is_early in [(rough, True), (likelihood, False)]:
        objective.integrator.centre_on(rough.integrator.proposal)
        for turn in range(MOST_ADAPTATIONS):
            last_value = climb.value if climb else -np.inf
            _adapt(objective, x, 3 if is_early else 1)
            if climb and not turn and objective is not rough:
                climb = _with_hessian(likelihood, rough, climb, task)
            steps = min(limit, STEPS_BETWEEN_ADAPTATIONS) if is_early else limit
            climb = maximise(objective, box, x, ROUGH_TOLERANCE, steps, task, climb)
            x, done = climb.x, done + climb.iterations
            # A small gain that ends no higher than the last one is the new draws' own noise.
            is_noise = climb.value < last_value + climb.gain / 2 and climb.gain < len(x) / 2
            is_stuck = not climb.converged and (climb.iterations < steps or steps == limit)
            if is_stuck or is_noise or climb.gain < GAIN_THAT_MOVES_POSTERIORS:
                break
    assert climb is not None
    if climb.converged:  # Only the last draws are worth a close search.
        climb = maximise(likelihood, box, x, NEWTON_GAIN_ALLOWED / 3, limit, task, climb)
        done += climb.iterations
    return replace(climb, iterations=done)


def _with_hessian(full: Likelihood, rough: Likelihood, climb: Climb, task: str) -> Climb:
    """A memory of steps that amounts to the Hessian, which is cheap with few draws."""
    if maximise(full, full.coordinates, climb.x, ROUGH_TOLERANCE, 0, task, climb).converged:
        return climb  # Too few steps are left to repay it.
    rough.integrator.centre_on(full.integrator.proposal)
    information = information_matrix(rough, climb.x, task)
    if not np.isfinite(information).all():
        return climb
    values, vectors = np.linalg.eigh(information)
    return replace(climb, steps=vectors.T, turns=(vectors * np.abs(values)).T)


def _largest_class_first(likelihood: Likelihood, x: np.ndarray) -> np.ndarray:
    spec, heterogeneity = likelihood.model.spec, likelihood.model.heterogeneity
    labelled = any(name.startswith("class[") for name in [*spec.fixed, *spec.bounds])
    if heterogeneity.classes == 1 or labelled:
        return x
    population = likelihood.coordinates.population(x)
    order = np.argsort(-population.shares, kind="stable")
    ordered = replace(population, means=population.means[order], shares=population.shares[order])
    values = dict(zip(heterogeneity.names, heterogeneity.values(ordered), strict=True))
    return likelihood.coordinates.locate(values)
