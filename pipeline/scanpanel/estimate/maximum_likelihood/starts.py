"""Where searches begin: richer models from simpler ones, and seeded starts around them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scanpanel.estimate.constraints import LOGNORMAL_RANGES, Constraints
from scanpanel.estimate.integral.integrand import Integrand
from scanpanel.estimate.integral.shards import ShardRunner
from scanpanel.estimate.maximum_likelihood.coordinates import Coordinates
from scanpanel.estimate.maximum_likelihood.hessian import information_matrix
from scanpanel.estimate.maximum_likelihood.likelihood import Likelihood
from scanpanel.estimate.maximum_likelihood.optimiser import Box, maximise
from scanpanel.modelling.interface import LikelihoodModel
from scanpanel.seeds import generator

# These two are in units of scale.
FIRST_SD = 0.5
LARGEST_CLASS_SHIFT = 1.5
CLASS_STARTS = 5
WARM_UP_TOLERANCE = 0.05
WARM_UP_ITERATIONS = 60


class OneClassFit(NamedTuple):
    """A rough fit with all the households in one class. Derivatives are in units of scale."""

    coordinates: Coordinates
    x: np.ndarray
    scores: np.ndarray
    information: np.ndarray


class KnownStart(NamedTuple):
    """The usual start, or one of those that the model declares."""

    x: np.ndarray
    changes: dict[str, float]
    """The values of the parameters in which it differs from the usual start."""


class Starts:
    """The starting points of one likelihood's search. A *warm-up* is a rough, simpler fit."""

    def __init__(self, task: str, likelihood: Likelihood) -> None:
        self.task, self.likelihood = task, likelihood
        self.model, self.coordinates = likelihood.model, likelihood.coordinates

    def known(self, previous: Mapping[str, float]) -> list[KnownStart]:
        """The usual start, at any `previous` fit's values, and then the model's `further_starts`.

        These change no parameter that the study or the previous fit gives a value.
        """
        constraints, heterogeneity = self.coordinates.constraints, self.model.heterogeneity
        warm = self._warm_start(previous) if previous else None
        starts = [KnownStart(self._cold_start() if warm is None else warm, {})]
        given = {*constraints.start, *constraints.fixed, *(() if warm is None else previous)}
        for values in self.model.further_starts():
            changes = {
                prefix + name: value
                for name, value in values.items()
                for prefix in heterogeneity.prefixes
                if name in heterogeneity.coefficients and prefix + name not in given
            }
            x = self._changed(starts[0].x, changes)
            if not any(np.allclose(x, start.x) for start in starts):
                starts.append(KnownStart(x, changes))
        return starts

    def seeded(self, first: KnownStart) -> list[np.ndarray]:
        """The starts that `multistart` adds to the `first`.

        They split the households into classes at random, or else lie around the first.
        """
        has_classes = self.model.heterogeneity.classes > 1
        count = self.model.spec.multistart or (CLASS_STARTS if has_classes else 1)
        rng = generator(self.likelihood.integrand.seed, "starts")
        if has_classes:
            splits = (self._locate(*self._split(rng), {}) for _ in range(count - 1))
            return [self._changed(x, first.changes) for x in splits]
        return [jittered(first.x, self.coordinates, rng) for _ in range(count - 1)]

    def _changed(self, x: np.ndarray, changes: Mapping[str, float]) -> np.ndarray:
        """The point x with these values of some parameters, as far as their bounds allow."""
        if not changes:
            return x
        return self.coordinates.locate(self.coordinates.values(x) | dict(changes))

    def _warm_start(self, previous: Mapping[str, float]) -> np.ndarray | None:
        """The `previous` values, if the likelihood is finite there. The cold start fills gaps."""
        coordinates = self.coordinates
        is_whole = {*self.model.heterogeneity.names} <= {*previous, *coordinates.constraints.fixed}
        usual = {} if is_whole else coordinates.values(self._cold_start())
        with np.errstate(all="ignore"):
            x = coordinates.locate(usual | dict(previous))
        is_usable = np.isfinite(x).all() and np.isfinite(self.likelihood(x).value)
        return x if is_usable else None

    def _cold_start(self) -> np.ndarray:
        """The study's `start` and `fixed` values, with the rest from a warm-up or the model."""
        heterogeneity, constraints = self.model.heterogeneity, self.coordinates.constraints
        given = constraints.start | constraints.fixed
        means, shares = self.likelihood.starting_point.values, np.ones(heterogeneity.classes)
        if {*heterogeneity.mean_names} <= {*given}:
            means = np.array([given[name] for name in heterogeneity.mean_names])
        elif heterogeneity.classes > 1:
            means, shares = self._split(None)
        elif (simpler := self.model.simpler_model()) or heterogeneity.random:
            likelihood, x = self._warm_up(simpler or self.model)
            found = likelihood.coordinates.values(x)
            pairs = zip(self.model.coefficient_names, means, strict=True)
            means = np.array([found.get(name, value) for name, value in pairs])
        return self._locate(means, shares / shares.sum(), given)

    def _locate(
        self, means: np.ndarray, shares: np.ndarray, given: Mapping[str, float]
    ) -> np.ndarray:
        """The point with these classes' means and shares, except where values are `given`."""
        scales = self.likelihood.starting_point.scales
        values = with_heterogeneity(self.coordinates, means, shares, scales)
        return self.coordinates.locate(values | dict(given))

    @cached_property
    def _one_class(self) -> OneClassFit:
        likelihood, x = self._warm_up(self.model)
        scores = likelihood(x).scores * likelihood.coordinates.scale
        information = information_matrix(likelihood, x, f"{self.task}, warm-up")
        return OneClassFit(likelihood.coordinates, x, scores, information)

    def _split(self, rng: np.random.Generator | None) -> tuple[np.ndarray, np.ndarray]:
        """Each class's coefficients and share, from groups of households in the one-class fit."""
        coordinates, x, scores, information = self._one_class
        classes = self.model.heterogeneity.classes
        shifts, shares = np.zeros((classes, 0)), np.ones(classes) / classes
        if len(coordinates):
            shifts, shares = split_households(scores, information, classes, rng)
        points = _moved(x, shifts * coordinates.scale, coordinates)
        return np.vstack([coordinates.population(point).means for point in points]), shares

    def _warm_up(self, simpler: LikelihoodModel) -> tuple[Likelihood, np.ndarray]:
        """The likelihood of a model without its heterogeneity, and a point near its optimum."""
        model = simpler.with_keys(
            random={}, correlated=False, classes=1, fixed={}, start={}, bounds={}
        )
        runner = self.likelihood.runner  # One class has the same kernel as several.
        if self.model.heterogeneity.classes == 1:
            runner = ShardRunner(Integrand(model, runner.integrand.data, runner.integrand.seed))
        likelihood = Likelihood.of(model, runner, self._warm_up_constraints(model))
        x = Starts(self.task, likelihood)._cold_start()
        if len(x):
            limits = (WARM_UP_TOLERANCE, WARM_UP_ITERATIONS)
            x = maximise(likelihood, likelihood.coordinates, x, *limits, f"{self.task}, warm-up").x
        return likelihood, x

    def _warm_up_constraints(self, simpler: LikelihoodModel) -> Constraints:
        """This model's constraints on the coefficients of a `simpler` one, clear of the bounds."""
        heterogeneity, study = self.model.heterogeneity, self.coordinates.constraints
        declared, first = Constraints.of(simpler), heterogeneity.prefixes[0]
        starting_point = simpler.starting_point(self.likelihood.data)
        fixed, ranges = {}, {}
        for name, start, scale in zip(simpler.coefficient_names, *starting_point, strict=True):
            if all(prefix + name in study.fixed for prefix in heterogeneity.prefixes):
                fixed[name] = study.fixed[first + name]
            is_random = name in heterogeneity.random
            lower, upper = declared.ranges[name] if is_random else study.ranges[first + name]
            start = float(np.clip(start, lower, upper))
            ranges[name] = (min(lower + scale / 4, start), max(upper - scale / 4, start))
        return replace(study, fixed=fixed, ranges=ranges)


def with_heterogeneity(
    coordinates: Coordinates, means: np.ndarray, shares: np.ndarray, scale: np.ndarray
) -> dict[str, float]:
    """A start for every parameter, from each class's coefficients and share.

    Random coefficients start uncorrelated, with a spread that keeps them within their bounds.
    """
    heterogeneity = coordinates.heterogeneity
    values = dict(zip(heterogeneity.mean_names, means.ravel().tolist(), strict=True))
    values |= dict(zip(heterogeneity.share_names, shares.tolist(), strict=False))
    random = zip(heterogeneity.random, heterogeneity.sd_names, heterogeneity.positions, strict=True)
    for name, sd_name, position in random:
        lower, upper = coordinates.constraints.ranges[name]
        sd = FIRST_SD * scale[position]
        if heterogeneity.random[name] in LOGNORMAL_RANGES:
            # Near 0 a lognormal has no slope, so a mean of the wrong sign moves well inside.
            inside = min(0.1 * scale[position], (upper - lower) / 2)
            values[name] = float(np.clip(values[name], lower + inside, upper - inside))
            sd = FIRST_SD * abs(values[name])
        elif np.isfinite(lower) or np.isfinite(upper):
            sd = min(sd, max(min(values[name] - lower, upper - values[name]) / 5, sd / 100))
        values[sd_name] = sd
    return values | dict.fromkeys(heterogeneity.pairs, 0.0)


def jittered(x: np.ndarray, box: Box, rng: np.random.Generator) -> np.ndarray:
    """A random point about half a unit of scale away from x in each coordinate."""
    return _moved(x, 0.5 * box.scale * rng.standard_normal(len(x)), box)


def _moved(x: np.ndarray, step: np.ndarray, box: Box) -> np.ndarray:
    """x plus the step, but never more than halfway to a bound."""
    return x + np.clip(step, (box.lower - x) / 2, (box.upper - x) / 2)


def split_households(
    scores: np.ndarray, information: np.ndarray, classes: int, rng: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each class's shift from the one-class fit, in units of scale, and its share π.

    The households are ranked by their scores s_h along one direction, and cut into classes.
    Without `rng` that is the direction in which the scores differ most, and the shares are equal.
    A class's shift is a damped Newton step for its households alone, with the information I:

        0.7 · (π I)⁻¹ Σ_h s_h
    """
    values, vectors = np.linalg.eigh(information)
    whitening = vectors / np.sqrt(np.maximum(np.abs(values), 1e-6 * np.abs(values).max() + 1e-12))
    whitened = scores @ whitening
    variances, directions = np.linalg.eigh(whitened.T @ whitened)
    if rng is None:
        direction, shares = directions[:, -1], np.ones(classes) / classes
    else:
        direction = directions @ (variances * rng.standard_normal(len(variances)))
        shares = rng.dirichlet(np.full(classes, 5.0))
    order = np.argsort(whitened @ direction, kind="stable")
    groups = np.split(order, np.round(np.cumsum(shares)[:-1] * len(order)).astype(int))
    steps = np.array([whitening @ whitened[group].sum(axis=0) for group in groups])
    shifts = 0.7 * (steps / shares[:, None])
    return np.clip(shifts, -LARGEST_CLASS_SHIFT, LARGEST_CLASS_SHIFT), shares
