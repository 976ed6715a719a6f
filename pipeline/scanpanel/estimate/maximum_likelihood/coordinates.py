"""The optimiser's coordinates, and their map to the parameters that are reported.

A coefficient is its own coordinate, but see `Coefficient.smoothed_by`. Class shares are log odds
against one class. Correlated random coefficients use their covariance's Cholesky factor, unless the
study fixes a part of it.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scanpanel.estimate.constraints import Constraints
from scanpanel.modelling.brands.loyalty import CARRYOVER
from scanpanel.modelling.interface import LikelihoodModel
from scanpanel.modelling.population import Population, cholesky

LARGEST_LOG_ODDS = 15.0
# In units of the coefficient's scale. At exactly 0 its correlations would be 0 / 0.
SMALLEST_SD = 1e-6
# A least eigenvalue that a step of the Hessian could take below 0.
NEAR_SINGULAR = 1e-4


class Factor(NamedTuple):
    """For each coordinate that is an entry of the random coefficients' Cholesky factor."""

    entries: np.ndarray
    """Its place in `Heterogeneity.factor_places`."""

    means: np.ndarray
    """The coordinate of its row's mean."""

    columns: np.ndarray


class Coordinates:
    def __init__(self, model: LikelihoodModel, constraints: Constraints, scale: np.ndarray) -> None:
        self.heterogeneity = heterogeneity = model.heterogeneity
        self.constraints = constraints
        names, fixed = heterogeneity.names, constraints.fixed
        sizes = [len(heterogeneity.mean_names), len(heterogeneity.share_names)]
        ends = np.cumsum([*sizes, len(heterogeneity.random)])
        self._means, self._shares, self._sds, self._pairs = np.split(np.arange(len(names)), ends)
        self._below = tuple(heterogeneity.pair_places.T)
        spread = [*(f"sd.{name}" for name in heterogeneity.correlated), *heterogeneity.pairs]
        self._by_cholesky = not any(name in fixed for name in spread)

        self._held = np.array([fixed.get(name, 0.0) for name in names])
        is_free = np.array([name not in fixed for name in names], dtype=bool)
        self._open_shares = self._shares[is_free[self._shares]]
        is_free[self._open_shares[-1:]] = False
        self._free = np.flatnonzero(is_free)
        self.names = [names[slot] for slot in self._free]

        random_scale = scale[list(heterogeneity.positions)]
        lower, upper = np.reshape([constraints.ranges[name] for name in names], (-1, 2)).T
        scales = np.ones(len(names))
        scales[self._means] = np.tile(scale, heterogeneity.classes)
        smoothed = [
            (names.index(prefix + c.name), names.index(prefix + c.smoothed_by))
            for prefix in heterogeneity.prefixes
            for c in model.coefficients
            if c.smoothed_by
            and {prefix + c.name, prefix + c.smoothed_by} <= {*self.names} - {*heterogeneity.random}
            and constraints.ranges[prefix + c.name] == (-np.inf, np.inf)
        ]
        self._smoothed, self._carryovers = np.reshape(smoothed, (-1, 2)).astype(int).T
        scales[self._smoothed] *= 1 - CARRYOVER.start
        scales[self._sds], lower[self._sds] = random_scale, SMALLEST_SD * random_scale
        lower[self._shares], upper[self._shares] = -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS
        if self._by_cholesky:
            scales[self._pairs] = random_scale[self._below[0]]
            lower[self._pairs], upper[self._pairs] = -np.inf, np.inf
        self.lower, self.upper, self.scale = (v[self._free] for v in (lower, upper, scales))

    def __len__(self) -> int:
        return len(self._free)

    @cached_property
    def mixing_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of `Population.mixing` that can move."""
        diagonal = np.unique(self._below[0])
        return np.append(diagonal, self._below[0]), np.append(diagonal, self._below[1])

    @cached_property
    def factor(self) -> Factor | None:
        """None unless the spread's coordinates are all such entries, of normals with free means."""
        entries = np.flatnonzero(np.isin([*self._sds, *self._pairs], self._free))
        rows, columns = self.heterogeneity.factor_places[entries].T
        slots = np.array(self.heterogeneity.positions, int)[rows]
        is_linear = self._by_cholesky and {*self.heterogeneity.random.values()} == {"normal"}
        if not (is_linear and len(entries) and np.isin(slots, self._free).all()):
            return None
        return Factor(entries, np.searchsorted(self._free, slots), columns)

    def is_cornered(self, x: np.ndarray) -> bool:
        """Whether free correlations are at an edge of their range that is no coordinate's bound."""
        if self._by_cholesky or len(self._pairs) < 3 or not np.isin(self._pairs, self._free).any():
            return False
        return bool(np.linalg.svd(self.population(x).mixing)[1][-1] ** 2 < NEAR_SINGULAR)

    def population(self, x: np.ndarray) -> Population:
        slots = self._held.astype(x.dtype)
        slots[self._free] = x
        slots[self._smoothed] /= 1 - slots[self._carryovers]
        if len(self._open_shares):
            odds = np.exp(slots[self._open_shares])
            slots[self._open_shares] = (1 - self._held[self._shares].sum()) * odds / odds.sum()
        sds = slots[self._sds]
        lower = np.zeros((len(sds), len(sds)), x.dtype)
        lower[self._below] = slots[self._pairs]
        if self._by_cholesky:
            lower += np.diag(sds)
            sds = np.sqrt((lower**2).sum(axis=1))
            mixing = lower / np.where(sds == 0, 1.0, sds)[:, None]
        else:
            mixing = cholesky(lower + lower.T + np.eye(len(sds)))
        return Population(
            means=slots[self._means].reshape(self.heterogeneity.classes, -1),
            shares=slots[self._shares] if len(self._shares) else np.ones(1),
            random=self.heterogeneity.positions,
            distributions=tuple(self.heterogeneity.random.values()),
            sds=sds,
            mixing=mixing,
        )

    def values(self, x: np.ndarray) -> dict[str, float]:
        """The parameters as they are reported."""
        values = self.heterogeneity.values(self.population(x)).tolist()
        return dict(zip(self.heterogeneity.names, values, strict=True)) | self.constraints.fixed

    def locate(self, values: Mapping[str, float]) -> np.ndarray:
        """The coordinates within bounds that are nearest to these values of the parameters."""
        values = {**values, **self.constraints.fixed}
        population = self.heterogeneity.population(values)
        slots = np.array([values[name] for name in self.heterogeneity.names])
        slots[self._smoothed] *= 1 - slots[self._carryovers]
        slots[self._open_shares] = np.log(slots[self._open_shares] / slots[self._open_shares[-1:]])
        if self._by_cholesky:
            lower = population.sds[:, None] * population.mixing
            slots[self._sds], slots[self._pairs] = np.diag(lower), lower[self._below]
        return np.clip(slots[self._free], self.lower, self.upper)

    def population_jacobian(self, x: np.ndarray) -> np.ndarray:
        """Of the means, log shares, standard deviations and `mixing_entries`, in that order."""

        def flat(p: Population) -> np.ndarray:
            parts = [p.means.ravel(), np.log(p.shares), p.sds, p.mixing[self.mixing_entries]]
            return np.concatenate(parts)

        return self._jacobian(flat, x)

    def values_jacobian(self, x: np.ndarray) -> np.ndarray:
        jacobian = self._jacobian(self.heterogeneity.values, x)
        jacobian[[name in self.constraints.fixed for name in self.heterogeneity.names]] = 0.0
        return jacobian

    def _jacobian(self, flat: Callable[[Population], np.ndarray], x: np.ndarray) -> np.ndarray:
        """By complex steps: exact to rounding, with nothing to compile."""
        jacobian = np.zeros((len(flat(self.population(x))), len(x)))
        for k, slot in enumerate(self._free):
            if slot < len(self._means) and slot not in (*self._smoothed, *self._carryovers):
                jacobian[slot, k] = 1.0
            else:
                step = 1e-30j * (np.arange(len(x)) == k)
                jacobian[:, k] = flat(self.population(x + step)).imag * 1e30
        return jacobian
