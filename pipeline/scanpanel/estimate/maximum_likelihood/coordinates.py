"""The optimiser's coordinates x, and their map to the parameters that are reported.

    The parameter                             Its coordinate
    a coefficient β, or its mean              β
    one that is `smoothed_by` a carry-over δ  β (1 − δ)
    a class's share                           its log odds against the last free class
    standard deviations and correlations      the entries of their covariance's Cholesky factor,
                                              or themselves if the study fixes a correlated one

Every parameter has a *slot*, its position in `Heterogeneity.names`. The free slots make up x.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scanpanel.estimate.constraints import Constraints
from scanpanel.modelling.interface import LikelihoodModel
from scanpanel.modelling.population import Population, cholesky

LARGEST_LOG_ODDS = 15.0
# In units of the coefficient's scale. At exactly 0 its correlations would be 0 / 0.
SMALLEST_SD = 1e-6
# A least eigenvalue that a step of the Hessian could take below 0.
NEAR_SINGULAR = 1e-4


class CholeskyCoordinates(NamedTuple):
    """The coordinates that are entries of the Cholesky factor. Each field has a value for each."""

    entries: np.ndarray
    """The entry's place in `Heterogeneity.factor_places`."""

    means: np.ndarray
    """The coordinate of the mean of the entry's row."""

    columns: np.ndarray
    """The entry's column."""


class Coordinates:
    """The free coordinates, with their `names`, `lower` and `upper` bounds, and `scale`."""

    def __init__(self, model: LikelihoodModel, constraints: Constraints, scale: np.ndarray) -> None:
        self.heterogeneity = heterogeneity = model.heterogeneity
        self.constraints = constraints
        names, fixed = heterogeneity.names, constraints.fixed
        sizes = [len(heterogeneity.mean_names), len(heterogeneity.share_names)]
        ends = np.cumsum([*sizes, len(heterogeneity.random)])
        self._means, self._shares, self._sds, self._pairs = np.split(np.arange(len(names)), ends)
        self._below = tuple(heterogeneity.pair_places.T)
        sd_names = dict(zip(heterogeneity.random, heterogeneity.sd_names, strict=True))
        spread = [*(sd_names[name] for name in heterogeneity.correlated), *heterogeneity.pairs]
        self._uses_cholesky = not any(name in fixed for name in spread)

        self._held = np.array([fixed.get(name, 0.0) for name in names])
        is_free = np.array([name not in fixed for name in names], dtype=bool)
        self._free_shares = self._shares[is_free[self._shares]]
        is_free[self._free_shares[-1:]] = False  # The other shares decide the last.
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
        starts = np.tile([c.start for c in model.coefficients], heterogeneity.classes)
        scales[self._smoothed] *= 1 - starts[self._carryovers]
        scales[self._sds], lower[self._sds] = random_scale, SMALLEST_SD * random_scale
        lower[self._shares], upper[self._shares] = -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS
        if self._uses_cholesky:
            scales[self._pairs] = random_scale[self._below[0]]
            lower[self._pairs], upper[self._pairs] = -np.inf, np.inf
        self.lower, self.upper, self.scale = (v[self._free] for v in (lower, upper, scales))

    def __len__(self) -> int:
        return len(self._free)

    @cached_property
    def mixing_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the entries of `Population.mixing` that can move."""
        diagonal = np.unique(self._below[0])
        return np.append(diagonal, self._below[0]), np.append(diagonal, self._below[1])

    @cached_property
    def cholesky(self) -> CholeskyCoordinates | None:
        """The coordinates of the spread, if all are Cholesky entries of normals with free means."""
        entries = np.flatnonzero(np.isin([*self._sds, *self._pairs], self._free))
        rows, columns = self.heterogeneity.factor_places[entries].T
        slots = np.array(self.heterogeneity.positions, int)[rows]
        is_linear = self._uses_cholesky and {*self.heterogeneity.random.values()} == {"normal"}
        if not (is_linear and len(entries) and np.isin(slots, self._free).all()):
            return None
        return CholeskyCoordinates(entries, np.searchsorted(self._free, slots), columns)

    def is_near_singular(self, x: np.ndarray) -> bool:
        """Whether free correlations are at an edge of their range that is no coordinate's bound."""
        if (
            self._uses_cholesky
            or len(self._pairs) < 3
            or not np.isin(self._pairs, self._free).any()
        ):
            return False
        return bool(np.linalg.svd(self.population(x).mixing)[1][-1] ** 2 < NEAR_SINGULAR)

    def population(self, x: np.ndarray) -> Population:
        """The population that x stands for. x may be complex, for the Jacobians."""
        slots = self._held.astype(x.dtype)
        slots[self._free] = x
        slots[self._smoothed] /= 1 - slots[self._carryovers]
        if len(self._free_shares):
            odds = np.exp(slots[self._free_shares])
            slots[self._free_shares] = (1 - self._held[self._shares].sum()) * odds / odds.sum()
        sds = slots[self._sds]
        lower = np.zeros((len(sds), len(sds)), x.dtype)
        lower[self._below] = slots[self._pairs]
        if self._uses_cholesky:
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
        """The parameters at x, by name, as they are reported."""
        values = self.heterogeneity.values(self.population(x)).tolist()
        return dict(zip(self.heterogeneity.names, values, strict=True)) | self.constraints.fixed

    def locate(self, values: Mapping[str, float]) -> np.ndarray:
        """The coordinates within bounds that are nearest to these values of the parameters."""
        values = {**values, **self.constraints.fixed}
        population = self.heterogeneity.population(values)
        slots = np.array([values[name] for name in self.heterogeneity.names])
        slots[self._smoothed] *= 1 - slots[self._carryovers]
        slots[self._free_shares] = np.log(slots[self._free_shares] / slots[self._free_shares[-1:]])
        if self._uses_cholesky:
            lower = population.sds[:, None] * population.mixing
            slots[self._sds], slots[self._pairs] = np.diag(lower), lower[self._below]
        return np.clip(slots[self._free], self.lower, self.upper)

    def population_jacobian(self, x: np.ndarray) -> np.ndarray:
        """The derivatives in x of all that has `Contributions.scores`, [those, coordinates]."""

        def flat(p: Population) -> np.ndarray:
            parts = [p.means.ravel(), np.log(p.shares), p.sds, p.mixing[self.mixing_entries]]
            return np.concatenate(parts)

        return self._jacobian(flat, x)

    def values_jacobian(self, x: np.ndarray) -> np.ndarray:
        """The derivatives in x of the reported parameters, [parameters, coordinates]."""
        jacobian = self._jacobian(self.heterogeneity.values, x)
        jacobian[[name in self.constraints.fixed for name in self.heterogeneity.names]] = 0.0
        return jacobian

    def _jacobian(self, flat: Callable[[Population], np.ndarray], x: np.ndarray) -> np.ndarray:
        """The derivatives of a vector that begins with the means, as Im f(x + ih) / h.

        Complex steps are exact to rounding, and spare a plain logit the import of JAX.
        """
        jacobian = np.zeros((len(flat(self.population(x))), len(x)))
        for k, slot in enumerate(self._free):
            if slot < len(self._means) and slot not in (*self._smoothed, *self._carryovers):
                jacobian[slot, k] = 1.0
            else:
                step = 1e-30j * (np.arange(len(x)) == k)
                jacobian[:, k] = flat(self.population(x + step)).imag * 1e30
        return jacobian
