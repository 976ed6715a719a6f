"""The search for a model's optimum: warm-up fits, every start, and the final Newton steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from scanpanel.errors import EstimationError
from scanpanel.estimate.constraints import Constraints
from scanpanel.estimate.control import Checkpoints, FitControl, Workers
from scanpanel.estimate.coordinates import Coordinates
from scanpanel.estimate.curvature import Curvature, examine, information_matrix, newton_step
from scanpanel.estimate.likelihood import Integrator, Likelihood
from scanpanel.estimate.optimiser import Climb, Evaluation, maximise
from scanpanel.estimate.starts import jittered, known, split_households, with_heterogeneity
from scanpanel.models.interface import Calibration, LikelihoodModel
from scanpanel.models.observations import Observations
from scanpanel.models.registry import build_model
from scanpanel.seeds import generator

# Each is a gain in log-likelihood. A gain of g is √(2g) standard errors.
TOLERANCE = 1e-6
WARM_UP_TOLERANCE = 0.05
NEWTON_GAIN_ALLOWED = 1e-4
WARM_UP_ITERATIONS = 60
MOST_ROUNDS = 4
CLASS_STARTS = 5


@dataclass(frozen=True)
class Optimum:
    x: np.ndarray
    here: Evaluation
    curvature: Curvature | None
    """None when the search did not converge, or nothing is free."""

    converged: bool
    iterations: int
    climbs: list[Climb]


class Search:
    def __init__(
        self,
        task: str,
        model: LikelihoodModel,
        data: Observations,
        control: FitControl,
        constraints: Constraints | None = None,
        integrator: Integrator | None = None,
    ) -> None:
        self.task, self.model, self.data, self.control = task, model, data, control
        self.constraints = constraints or Constraints.of(model)
        self.calibration: Calibration = model.calibrate(data)
        self.coordinates = Coordinates(
            model.heterogeneity, self.constraints, self.calibration.scale
        )
        integrator = integrator or Integrator(model, data, control.seed, model.spec.draws)
        self.likelihood = Likelihood(integrator, self.coordinates, control.workers)

    def run(self) -> Optimum:
        if not len(self.coordinates):
            return Optimum(np.zeros(0), self.likelihood(np.zeros(0)), None, True, 0, [])
        climbs = self._climb_all(self._starts())
        best = max(climbs, key=lambda climb: (round(climb.value, 3), climb.converged))
        if not np.isfinite(best.value):
            raise EstimationError(
                "the likelihood can't be computed at the starting values, so the optimiser did "
                "not move. Give other values under `start` or `fixed`."
            )
        return self._settle(best, climbs)

    def _climb_all(self, starts: list[np.ndarray]) -> list[Climb]:
        tasks = [(f"{self.task}, start {k + 1}", x) for k, x in enumerate(starts)]
        limit, store = self.model.spec.max_iterations, self.control.checkpoints
        if len(starts) == 1:
            return [_climb((self.likelihood, limit, store), (self.task, starts[0]))]
        local = Likelihood(self.likelihood.integrator, self.coordinates, Workers())
        return self.control.workers.map(_climb, (local, limit, store), tasks)

    def _settle(self, best: Climb, climbs: list[Climb]) -> Optimum:
        """Accept the best climb only if the true Hessian agrees that it has ended."""
        objective, box, store = self.likelihood, self.coordinates, self.control.checkpoints
        x, iterations, limit = best.x, best.iterations, self.model.spec.max_iterations
        for attempt in range(1, MOST_ROUNDS + 1):
            if iterations >= limit and not best.converged:
                break
            x = self._largest_class_first(x)
            here = objective(x)
            task = f"{self.task}, standard errors" + (f" {attempt}" if attempt > 1 else "")
            information = information_matrix(objective, box, x, here, task, store)
            x, there = newton_step(objective, box, x, here, information)
            if there.value - here.value < NEWTON_GAIN_ALLOWED:
                curvature = examine(objective, box, x, there, information)
                return Optimum(x, there, curvature, True, iterations, climbs)
            task = f"{self.task}, round {attempt + 1}"
            best = _climb((objective, limit - iterations, store), (task, x), TOLERANCE / 100)
            x, iterations = best.x, iterations + best.iterations + 1
        x = self._largest_class_first(x)
        return Optimum(x, objective(x), None, False, iterations, climbs)

    def _largest_class_first(self, x: np.ndarray) -> np.ndarray:
        spec, heterogeneity = self.model.spec, self.model.heterogeneity
        labelled = any(name.startswith("class[") for name in [*spec.fixed, *spec.bounds])
        if heterogeneity.classes == 1 or labelled:
            return x
        population = self.coordinates.population(x)
        order = np.argsort(-population.shares, kind="stable")
        ordered = replace(
            population, means=population.means[order], shares=population.shares[order]
        )
        values = dict(zip(heterogeneity.names, heterogeneity.values(ordered), strict=True))
        return self.coordinates.locate(values)

    def _starts(self) -> list[np.ndarray]:
        heterogeneity = self.model.heterogeneity
        count = self.model.spec.multistart or (CLASS_STARTS if heterogeneity.classes > 1 else 1)
        given = self.constraints.start | known(self.control.warm_start, heterogeneity.names)
        rng = generator(self.control.seed, "starts")
        first = self._first_start(given)
        if heterogeneity.classes == 1:
            return [first] + [jittered(first, self.coordinates, rng) for _ in range(count - 1)]
        return [first] + [self._locate(*self._split(rng), {}) for _ in range(count - 1)]

    def _first_start(self, given: Mapping[str, float]) -> np.ndarray:
        heterogeneity = self.model.heterogeneity
        means, shares = self.calibration.start, np.ones(heterogeneity.classes)
        if {*heterogeneity.mean_names} <= {*given, *self.constraints.fixed}:
            values = {**given, **self.constraints.fixed}
            means = np.array([values[name] for name in heterogeneity.mean_names])
        elif heterogeneity.classes > 1:
            means, shares = self._split(None)
        elif heterogeneity.random:
            means = self._pooled[1]
        elif nested := self.model.nested():
            simpler = self._warm_up(build_model(_homogeneous(nested), self.model.layout))
            found = dict(zip(simpler[0].model.coefficient_names, simpler[1], strict=True))
            means = np.array(
                [found.get(n, v) for n, v in zip(heterogeneity.names, means, strict=True)]
            )
        return self._locate(means, shares / shares.sum(), given)

    def _locate(
        self, means: np.ndarray, shares: np.ndarray, given: Mapping[str, float]
    ) -> np.ndarray:
        values = with_heterogeneity(self.coordinates, means, shares, self.calibration.scale)
        return self.coordinates.locate(values | dict(given))

    @cached_property
    def _pooled(self) -> tuple["Search", np.ndarray]:
        return self._warm_up(build_model(_homogeneous(self.model.spec), self.model.layout))

    @cached_property
    def _pooled_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        search, theta = self._pooled
        box = search.coordinates
        x = box.locate(dict(zip(search.model.coefficient_names, theta, strict=True)))
        here = search.likelihood(x)
        task = f"{search.task}, curvature"
        information = information_matrix(search.likelihood, box, x, here, task, Checkpoints())
        return here.scores * box.scale, information

    def _split(self, rng: np.random.Generator | None) -> tuple[np.ndarray, np.ndarray]:
        """Each class's coefficients and share, from groups of households in the pooled fit."""
        (search, theta), classes = self._pooled, self.model.heterogeneity.classes
        box, means = search.coordinates, np.tile(theta, (classes, 1))
        if not len(box):
            return means, np.ones(classes) / classes
        shifts, shares = split_households(*self._pooled_slopes, classes, rng)
        free = [search.model.coefficient_names.index(name) for name in box.names]
        limits = (box.lower - theta[free]) / 2, (box.upper - theta[free]) / 2
        means[:, free] += np.clip(shifts * box.scale, *limits)
        return means, shares

    def _warm_up(self, model: Any) -> tuple["Search", np.ndarray]:
        """A rough fit of a simpler model, under this model's constraints, away from bounds."""
        own, names = self.constraints, model.coefficient_names
        simple = Constraints.of(model)
        calibration = model.calibrate(self.data)
        ranges = {}
        for name, start, scale in zip(names, *calibration, strict=True):
            lower, upper = own.ranges.get(name, simple.ranges[name])
            if name in self.model.heterogeneity.random:
                lower, upper = simple.ranges[name]
            start = float(np.clip(start, lower, upper))
            ranges[name] = (min(lower + scale / 4, start), max(upper - scale / 4, start))
        prefixes = self.model.heterogeneity.prefixes
        fixed = {
            name: own.fixed[prefixes[0] + name]
            for name in names
            if all(prefix + name in own.fixed for prefix in prefixes)
        }
        same_kernel = len(prefixes) > 1
        search = Search(
            f"{self.task}, warm-up",
            model,
            self.data,
            replace(self.control, warm_start=None),
            Constraints(fixed, known(own.start, names), ranges),
            self.likelihood.integrator if same_kernel else None,
        )
        x = search._first_start(search.constraints.start)
        if len(x):
            shared = (search.likelihood, WARM_UP_ITERATIONS, self.control.checkpoints)
            x = _climb(shared, (search.task, x), WARM_UP_TOLERANCE).x
        return search, search.coordinates.population(x).means[0]


def _homogeneous(spec: Any) -> Any:
    plain = {
        "random": {},
        "correlated": False,
        "classes": 1,
        "fixed": {},
        "start": {},
        "bounds": {},
    }
    return spec.model_copy(update=plain)


def _climb(
    shared: tuple[Likelihood, int, Checkpoints],
    start: tuple[str, np.ndarray],
    tolerance: float = TOLERANCE,
) -> Climb:
    likelihood, max_iterations, checkpoints = shared
    return maximise(
        likelihood,
        likelihood.coordinates,
        start[1],
        tolerance=tolerance,
        max_iterations=max_iterations,
        task=start[0],
        checkpoints=checkpoints,
    )
