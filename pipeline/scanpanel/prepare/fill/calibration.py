"""The regression of what buyers paid and saw on the other households' evidence.

Buyers favour deals, so the values x on purchase lines are the shelves' values, weighted by
exp(b'x), where b holds the effects of price and flags in a logit. Two predictions follow:

- the mean of x among purchases, which is the money that a buyer would pay;
- the certainty equivalent x̃, the sure values that give the same demand as the uncertain ones:
  exp(b'x̃) is the shelves' mean of exp(b'x). Among purchases, that is E[exp(−b'(x − x̃))] = 1.

Least squares gives the first. It gives the second when each line has the weight

    (1 − exp(−u)) / u,    u = b'(x − x̃),

since the normal equations then add up to that condition. For a normal price, x̃ is the mean
paid less b × variance / 2, but no distribution is assumed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from scanpanel.prepare.fill.evidence import GROUPS, Predictors

PENALTIES = np.logspace(0, 4, 9)
# The intercept's column is this large so that the ridge penalty hardly touches it.
CONSTANT = 30.0
FEWEST_LINES, FEWEST_LINES_OF_AN_ITEM = 8, 30
REWEIGHTINGS = 3
# In utility. No single line may get the weight of hundreds.
LARGEST_SURPRISE = 4.0


class Coefficients(NamedTuple):
    slopes: np.ndarray
    """[items, variables, groups, predictors]"""

    intercepts: np.ndarray
    """[items, variables, groups]"""

    def predict(self, item: int, predictors: Predictors) -> np.ndarray:
        """Return the item's standardised values, [visits, variables]."""
        slopes, (design, groups) = self.slopes[item], predictors
        by_group = design @ slopes.reshape(-1, design.shape[1]).T + self.intercepts[item].ravel()
        return np.take_along_axis(by_group, groups + len(GROUPS) * np.arange(len(slopes)), axis=1)


class Calibration:
    """A ridge regression for each variable and group of evidence, pooled over the items.

    It is shrunk towards the plain mean of the best evidence, which is all that remains where
    lines are few. An item with many lines then gets a level and a slope of its own. `values` and
    their standard deviations `scales` are [lines, variables]; a NaN value is not used.
    """

    def __init__(
        self, predictors: Predictors, values: np.ndarray, scales: np.ndarray, items: np.ndarray
    ) -> None:
        self._design = np.column_stack([predictors.design, np.full(len(values), CONSTANT)])
        self._groups, self._values, self._scales = predictors.groups, values, scales
        self._items = items
        self._penalties: dict[tuple[int, ...], float] = {}
        self._leverage = np.zeros(values.shape)

    def among_purchases(self, item_count: int) -> tuple[Coefficients, np.ndarray]:
        """Return the mean among purchases, and each line's error had it been left out."""
        coefficients, residuals = self._fit(np.ones(len(self._values)), item_count)
        self._residuals = residuals
        return coefficients, residuals / (1 - self._leverage)

    def certainty_equivalents(self, effects: np.ndarray, item_count: int) -> Coefficients:
        """Return x̃ for the logit's `effects`, which are per unit of each variable."""
        for _ in range(REWEIGHTINGS):
            surprise = np.nan_to_num(self._residuals * self._scales) @ effects
            weights = exprel(-surprise.clip(-LARGEST_SURPRISE, LARGEST_SURPRISE))
            coefficients, self._residuals = self._fit(weights, item_count)
        return coefficients

    def _fit(self, weights: np.ndarray, item_count: int) -> tuple[Coefficients, np.ndarray]:
        variables, width = self._values.shape[1], self._design.shape[1]
        found = np.zeros((item_count, variables, len(GROUPS), width))
        residuals = np.full(self._values.shape, np.nan)
        for variable, group, rows in self._subsets():
            design, values = self._design[rows], self._values[rows, variable]
            pooled = np.eye(width)[variable]
            if len(rows) >= FEWEST_LINES:
                left = values - design @ pooled
                pooled = pooled + self._ridge((variable, group), rows, design, left, weights)
            found[:, variable, group], fitted = pooled, design @ pooled
            items = self._items[rows]
            for item in np.flatnonzero(np.bincount(items) >= FEWEST_LINES_OF_AN_ITEM).tolist():
                own = np.flatnonzero(items == item)
                line = np.column_stack([np.ones(len(own)), fitted[own]])
                left = values[own] - fitted[own]
                level, slope = self._ridge((variable, group, item), rows[own], line, left, weights)
                found[item, variable, group] *= 1 + slope
                found[item, variable, group, -1] += level / CONSTANT
                fitted[own] += line @ [level, slope]
            residuals[rows, variable] = values - fitted
        return Coefficients(found[..., :-1], found[..., -1] * CONSTANT), residuals

    def _subsets(self) -> Iterator[tuple[int, int, np.ndarray]]:
        for variable, is_known in enumerate(~np.isnan(self._values.T)):
            for group in GROUPS:
                yield (
                    variable,
                    group,
                    np.flatnonzero(is_known & (self._groups[:, variable] == group)),
                )

    def _ridge(
        self,
        key: tuple[int, ...],
        rows: np.ndarray,
        design: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        """Return the coefficients. A regression's penalty is chosen once, without weights."""
        if key not in self._penalties:
            self._penalties[key], leverage = best_penalty(design, values)
            self._leverage[rows, key[0]] = np.maximum(self._leverage[rows, key[0]], leverage)
        weighted = design.T * weights[rows]
        gram = weighted @ design + self._penalties[key] * np.eye(design.shape[1])
        return np.linalg.solve(gram, weighted @ values)


def best_penalty(design: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the ridge penalty with the least leave-one-out error, and each line's leverage."""
    eigenvalues, vectors = np.linalg.eigh(design.T @ design)
    rotated, inverses = design @ vectors, 1 / (eigenvalues[:, None] + PENALTIES)
    leverages = rotated**2 @ inverses
    fitted = rotated @ (inverses * (values @ rotated)[:, None])
    errors = (((values[:, None] - fitted) / (1 - leverages)) ** 2).mean(axis=0)
    best = errors.round(10).argmin()
    return float(PENALTIES[best]), leverages[:, best]
