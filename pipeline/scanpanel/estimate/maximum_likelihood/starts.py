"""Where searches begin: richer models from simpler ones, and seeded starts around them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from scanpanel.estimate.constraints import Constraints
from scanpanel.estimate.maximum_likelihood.coordinates import Coordinates
from scanpanel.estimate.maximum_likelihood.hessian import information_matrix
from scanpanel.estimate.maximum_likelihood.likelihood import Integrator, Likelihood
from scanpanel.estimate.maximum_likelihood.optimiser import Box, maximise
from scanpanel.modelling.interface import LikelihoodModel
from scanpanel.seeds import generator

FIRST_SD = 0.5
LARGEST_CLASS_SHIFT = 1.5
CLASS_STARTS = 5
WARM_UP_TOLERANCE = 0.05
WARM_UP_ITERATIONS = 60


class Starts:
    def __init__(self, task: str, likelihood: Likelihood) -> None:
        self.task, self.likelihood = task, likelihood
        self.model, self.box = likelihood.model, likelihood.coordinates

    def all(self, previous: Mapping[str, float]) -> list[np.ndarray]:
        """The first is at the `previous` fit's values, if there are any."""
        has_classes = self.model.heterogeneity.classes > 1
        count = self.model.spec.multistart or (CLASS_STARTS if has_classes else 1)
        rng, first = generator(self.likelihood.integrator.seed, "starts"), self._from(previous)
        if has_classes:
            return [first] + [self._locate(*self._split(rng), {}) for _ in range(count - 1)]
        return [first] + [jittered(first, self.box, rng) for _ in range(count - 1)]

    def _from(self, previous: Mapping[str, float]) -> np.ndarray:
        if not previous:
            return self._first()
        is_whole = {*self.model.heterogeneity.names} <= {*previous, *self.box.constraints.fixed}
        usual = {} if is_whole else self.box.values(self._first())
        with np.errstate(all="ignore"):
            x = self.box.locate(usual | dict(previous))
        is_usable = np.isfinite(x).all() and np.isfinite(self.likelihood(x).value)
        return x if is_usable else self._first()

    def _first(self) -> np.ndarray:
        heterogeneity = self.model.heterogeneity
        given = self.box.constraints.start | self.box.constraints.fixed
        means, shares = self.likelihood.starting_point.values, np.ones(heterogeneity.classes)
        if {*heterogeneity.mean_names} <= {*given}:
            means = np.array([given[name] for name in heterogeneity.mean_names])
        elif heterogeneity.classes > 1:
            means, shares = self._split(None)
        elif simpler := self.model.simpler_model() or (
            self.model if heterogeneity.random else None
        ):
            likelihood, x = self._warm_up(simpler)
            found = likelihood.coordinates.values(x)
            pairs = zip(self.model.coefficient_names, means, strict=True)
            means = np.array([found.get(name, value) for name, value in pairs])
        return self._locate(means, shares / shares.sum(), given)

    def _locate(
        self, means: np.ndarray, shares: np.ndarray, given: Mapping[str, float]
    ) -> np.ndarray:
        values = with_heterogeneity(self.box, means, shares, self.likelihood.starting_point.scales)
        return self.box.locate(values | dict(given))

    @cached_property
    def _pooled(self) -> tuple[Coordinates, np.ndarray, np.ndarray, np.ndarray]:
        """The one-class fit's coordinates, optimum, scores and information."""
        likelihood, x = self._warm_up(self.model)
        box, here = likelihood.coordinates, likelihood(x)
        information = information_matrix(likelihood, x, f"{self.task}, warm-up")
        return box, x, here.scores * box.scale, information

    def _split(self, rng: np.random.Generator | None) -> tuple[np.ndarray, np.ndarray]:
        """Each class's coefficients and share, from groups of households in the pooled fit."""
        (box, x, scores, information), classes = self._pooled, self.model.heterogeneity.classes
        shifts, shares = np.zeros((classes, 0)), np.ones(classes) / classes
        if len(box):
            shifts, shares = split_households(scores, information, classes, rng)
        points = x + np.clip(shifts * box.scale, (box.lower - x) / 2, (box.upper - x) / 2)
        return np.vstack([box.population(point).means for point in points]), shares

    def _warm_up(self, simpler: LikelihoodModel) -> tuple[Likelihood, np.ndarray]:
        """A rough fit without heterogeneity, under this model's constraints, away from bounds."""
        plain = {"random": {}, "correlated": False, "classes": 1, "fixed": {}, "start": {}}
        model = simpler.with_keys(**plain, bounds={})
        integrator, heterogeneity = self.likelihood.integrator, self.model.heterogeneity
        if heterogeneity.classes == 1:
            integrator = Integrator(model, integrator.data, integrator.seed)
        own, simple = self.box.constraints, Constraints.of(model)
        fixed, ranges, first = {}, {}, heterogeneity.prefixes[0]
        calibration = model.starting_point(integrator.data)
        for name, start, scale in zip(model.coefficient_names, *calibration, strict=True):
            if all(prefix + name in own.fixed for prefix in heterogeneity.prefixes):
                fixed[name] = own.fixed[first + name]
            is_random = name in heterogeneity.random
            lower, upper = simple.ranges[name] if is_random else own.ranges[first + name]
            start = float(np.clip(start, lower, upper))
            ranges[name] = (min(lower + scale / 4, start), max(upper - scale / 4, start))
        likelihood = Likelihood(model, integrator, replace(own, fixed=fixed, ranges=ranges))
        x = Starts(self.task, likelihood)._first()
        if len(x):
            limits = (WARM_UP_TOLERANCE, WARM_UP_ITERATIONS)
            x = maximise(likelihood, likelihood.coordinates, x, *limits, f"{self.task}, warm-up").x
        return likelihood, x


def with_heterogeneity(
    coordinates: Coordinates, means: np.ndarray, shares: np.ndarray, scale: np.ndarray
) -> dict[str, float]:
    """Values for every parameter, from each class's coefficients."""
    heterogeneity = coordinates.heterogeneity
    values = dict(zip(heterogeneity.mean_names, means.ravel().tolist(), strict=True))
    values |= dict(zip(heterogeneity.share_names, shares.tolist(), strict=False))
    for name, position in zip(heterogeneity.random, heterogeneity.positions, strict=True):
        lower, upper = coordinates.constraints.ranges[name]
        sd = FIRST_SD * scale[position]
        if heterogeneity.random[name].endswith("lognormal"):
            # Near 0 a lognormal has no slope, so a mean of the wrong sign moves well inside.
            inside = min(0.1 * scale[position], (upper - lower) / 2)
            values[name] = float(np.clip(values[name], lower + inside, upper - inside))
            sd = FIRST_SD * abs(values[name])
        elif np.isfinite(lower) or np.isfinite(upper):
            sd = min(sd, max(min(values[name] - lower, upper - values[name]) / 5, sd / 100))
        values[f"sd.{name}"] = sd
    return values | dict.fromkeys(heterogeneity.pairs, 0.0)


def jittered(x: np.ndarray, box: Box, rng: np.random.Generator) -> np.ndarray:
    """A point about half a unit of scale away, never more than halfway to a bound."""
    step = 0.5 * box.scale * rng.standard_normal(len(x))
    return x + np.clip(step, (box.lower - x) / 2, (box.upper - x) / 2)


def split_households(
    scores: np.ndarray, information: np.ndarray, classes: int, rng: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray]:
    """Groups of households that pull the pooled estimates the same way.

    Returns each group's shift of the coordinates, in units of scale, and its share. Without `rng`
    the split follows the direction in which households differ most.
    """
    values, vectors = np.linalg.eigh(information)
    whitening = vectors / np.sqrt(np.maximum(np.abs(values), 1e-6 * np.abs(values).max() + 1e-12))
    pulls = scores @ whitening
    variances, directions = np.linalg.eigh(pulls.T @ pulls)
    if rng is None:
        direction = directions[:, -1]
    else:
        direction = directions @ (variances * rng.standard_normal(len(variances)))
    shares = np.ones(classes) / classes if rng is None else rng.dirichlet(np.full(classes, 5.0))
    order = np.argsort(pulls @ direction, kind="stable")
    groups = np.split(order, np.round(np.cumsum(shares)[:-1] * len(order)).astype(int))
    shifts = np.array([whitening @ pulls[group].sum(axis=0) for group in groups]) / shares[:, None]
    return np.clip(0.7 * shifts, -LARGEST_CLASS_SHIFT, LARGEST_CLASS_SHIFT), shares
