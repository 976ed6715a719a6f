"""The search for a model's optimum: every start is climbed, and the best is put to the test."""

from dataclasses import dataclass, replace

import numpy as np

from scanpanel.errors import EstimationError
from scanpanel.estimate.curvature import Curvature, examine, information_matrix, newton_step
from scanpanel.estimate.likelihood import Integrator, Likelihood
from scanpanel.estimate.optimiser import Climb, Evaluation, maximise
from scanpanel.estimate.starts import Starts

# Each is a gain in log-likelihood. A gain of g is √(2g) standard errors.
TOLERANCE = 1e-5
NEWTON_GAIN_ALLOWED = 1e-3
ROUGH_TOLERANCES = (2.0, 0.02)
ROUGH_DRAWS = 128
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


def search(task: str, likelihood: Likelihood) -> Optimum:
    box, limit = likelihood.coordinates, likelihood.model.spec.max_iterations
    if not len(box):
        _adapt(likelihood, np.zeros(0))
        return Optimum(np.zeros(0), likelihood(np.zeros(0)), None, True, 0, [])
    rough, climbs, proposals = _rough(likelihood), [], []
    for k, x in enumerate(Starts(task, likelihood).all()):
        climbs.append(_climb(likelihood, rough, x, task + (f", start {k + 1}" if k else "")))
        proposals.append(likelihood.integrator.proposal)
    winner = max(range(len(climbs)), key=lambda k: (round(climbs[k].value, 3), climbs[k].converged))
    best = climbs[winner]
    if winner < len(climbs) - 1:
        likelihood.integrator.centre_on(proposals[winner])
    if not np.isfinite(best.value):
        raise EstimationError(
            "the likelihood can't be computed at the starting values, so the optimiser did not "
            "move. Give other values under `start` or `fixed`."
        )

    # A climb is accepted only when the true Hessian agrees that it has ended.
    iterations = best.iterations
    for _ in range(MOST_ROUNDS):
        if iterations >= limit and not best.converged:
            break
        x = _largest_class_first(likelihood, best.x)
        here = likelihood(x)
        information = information_matrix(likelihood, box, x, here, f"{task}, standard errors")
        x, there = newton_step(likelihood, box, x, here, information)
        if there.value - here.value < NEWTON_GAIN_ALLOWED:
            if there.value - here.value > TOLERANCE:
                x, there = newton_step(likelihood, box, x, there, information)
            curvature = examine(likelihood, box, x, there, information)
            return Optimum(x, there, curvature, True, iterations, climbs)
        best = maximise(likelihood, box, x, TOLERANCE / 100, limit - iterations, task)
        iterations += best.iterations + 1
    x = _largest_class_first(likelihood, best.x)
    return Optimum(x, likelihood(x), None, False, iterations, climbs)


def _adapt(likelihood: Likelihood, x: np.ndarray) -> None:
    """Centre the draws on each household's posterior at x, if the model's draws are adaptive."""
    if likelihood.integrator.random and likelihood.model.spec.adaptive:
        likelihood.integrator.adapt(likelihood.coordinates.population(x))


def _rough(likelihood: Likelihood) -> Likelihood:
    """The likelihood for the early steps, with fewer draws where that repays a compilation."""
    model, full = likelihood.model, likelihood.integrator
    few = full
    if full.draws >= 3 * ROUGH_DRAWS:
        few = Integrator(model, full.data, full.seed, ROUGH_DRAWS)
    if full.random:
        for integrator in dict.fromkeys([few, full]):
            integrator.compile_ahead(likelihood.calibration.start)
    return likelihood if few is full else Likelihood(model, few, likelihood.coordinates.constraints)


def _climb(likelihood: Likelihood, rough: Likelihood, x: np.ndarray, task: str) -> Climb:
    """Rough climbs find where the posteriors lie; the last climb holds the draws still."""
    box, limit, done = likelihood.coordinates, likelihood.model.spec.max_iterations, 0
    if likelihood.integrator.random:
        rough.integrator.centre_on(None)
        for tolerance in ROUGH_TOLERANCES:
            _adapt(rough, x)
            early = maximise(rough, box, x, tolerance, limit - done, task)
            x, done = early.x, done + early.iterations
        _adapt(rough, x)
        likelihood.integrator.centre_on(rough.integrator.proposal)
    climb = maximise(likelihood, box, x, TOLERANCE, limit - done, task)
    return replace(climb, iterations=done + climb.iterations)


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
