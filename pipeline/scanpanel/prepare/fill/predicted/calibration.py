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

from typing import NamedTuple

import numpy as np

from scanpanel.prepare.fill.predicted.evidence import GROUPS, Predictors

PENALTIES = np.logspace(0, 4, 9)
# The intercept's column is this large so that the ridge penalty hardly touches it.
CONSTANT = 30.0
# The fewest lines with which to fit a group's intercept, its slopes, and an item's level and slope.
FEWEST_FOR_A_LEVEL, FEWEST_FOR_SLOPES, FEWEST_FOR_AN_ITEM = 3, 15, 30
REWEIGHTINGS = 2
# The limit on |u|, so that no single line gets the weight of hundreds.
LARGEST_UTILITY_ERROR = 4.0


class FillCoefficients(NamedTuple):
    """The regression's coefficients for each item, variable and group of evidence."""

    slopes: np.ndarray
    """[items, variables, groups, predictors]"""

    intercepts: np.ndarray
    """[items, variables, groups]"""

    def predict(self, item: int, predictors: Predictors) -> np.ndarray:
        """Return the item's standardised values, [variables, visits]."""
        intercepts = np.take_along_axis(self.intercepts[item], predictors.groups, axis=1)
        return intercepts + self.response(item, predictors)

    def response(self, item: int, predictors: Predictors) -> np.ndarray:
        """Return slopes × predictors, [variables, visits].

        The predictors may be only the last few.
        """
        design, groups = predictors
        variables, visits = groups.shape
        under_each_group = self.slopes[item, ..., -len(design) :].reshape(-1, len(design)) @ design
        rows = groups + len(GROUPS) * np.arange(variables)[:, None]
        return under_each_group.take(rows * visits + np.arange(visits))

    def with_price_of(self, other: "FillCoefficients") -> "FillCoefficients":
        """Return these coefficients, with the other's for the price as one more variable."""
        return FillCoefficients(
            *(np.concatenate([a, b[:, :1]], axis=1) for a, b in zip(self, other, strict=True))
        )


class FillRegression:
    """A ridge regression for each variable and group of evidence, pooled over the items.

    It is shrunk towards the plain mean of the best evidence, which is all that remains where
    lines are few. An item with many lines then gets a level and a slope of its own. `values` is
    [variables, lines], standardised by `scales`, [items, variables]; a NaN value is not used.
    """

    def __init__(
        self, predictors: Predictors, values: np.ndarray, items: np.ndarray, scales: np.ndarray
    ) -> None:
        design = np.vstack([predictors.design, np.full(len(items), CONSTANT, np.float32)])
        self._design = np.ascontiguousarray(design.T)
        self._values, self._items, self._scales = values, items, scales
        self._subsets = [
            (variable, group, np.flatnonzero(~np.isnan(values[variable]) & (groups == group)))
            for variable, groups in enumerate(predictors.groups)
            for group in GROUPS
        ]
        self._penalties: dict[tuple[int, ...], float] = {}
        self._leverage = np.zeros(values.shape)
        self.among_purchases, self._residuals = self._fit(np.ones(len(items)))
        """The coefficients that predict each variable's mean among purchases."""

        self.errors = self._residuals / (1 - self._leverage)
        """Their standardised error on each line, had it been left out, [variables, lines]."""

    def certainty_equivalents(self, effects: np.ndarray) -> FillCoefficients:
        """Return the coefficients that predict x̃, given the logit's `effects` b, [variables].

        Each call goes on from the last one's weights.
        """
        for _ in range(REWEIGHTINGS):
            utility_error = effects @ np.nan_to_num(self._residuals * self._scales[self._items].T)
            u = utility_error.clip(-LARGEST_UTILITY_ERROR, LARGEST_UTILITY_ERROR)
            weights = np.divide(-np.expm1(-u), u, out=np.ones(len(u)), where=u != 0)
            coefficients, self._residuals = self._fit(weights)
        return coefficients

    def _fit(self, weights: np.ndarray) -> tuple[FillCoefficients, np.ndarray]:
        """Return the coefficients of weighted least squares, and the residuals."""
        width = self._design.shape[1]
        coefficients = np.zeros((*self._scales.shape, len(GROUPS), width))
        residuals = np.full(self._values.shape, np.nan)
        for variable, group, rows in self._subsets:
            design, values = self._design[rows].astype(float), self._values[variable, rows]
            key = (variable, group)
            pooled = np.eye(width)[variable]  # Before any fit: the best evidence's plain mean.
            unexplained = values - design[:, variable]
            if len(rows) >= FEWEST_FOR_SLOPES:
                pooled += self._ridge(key, rows, design, unexplained, weights)
            elif len(rows) >= FEWEST_FOR_A_LEVEL:
                [level] = self._ridge(key, rows, np.ones((len(rows), 1)), unexplained, weights)
                pooled[-1] = level / CONSTANT
            coefficients[:, variable, group], fitted = pooled, design @ pooled
            items = self._items[rows]
            for item in np.flatnonzero(np.bincount(items) >= FEWEST_FOR_AN_ITEM).tolist():
                of_item = np.flatnonzero(items == item)
                line = np.column_stack([np.ones(len(of_item)), fitted[of_item]])
                unexplained = values[of_item] - fitted[of_item]
                level, slope = self._ridge((*key, item), rows[of_item], line, unexplained, weights)
                coefficients[item, variable, group] *= 1 + slope
                coefficients[item, variable, group, -1] += level / CONSTANT
                fitted[of_item] += line @ [level, slope]
            residuals[variable, rows] = values - fitted
        return FillCoefficients(coefficients[..., :-1], coefficients[..., -1] * CONSTANT), residuals

    def _ridge(
        self,
        key: tuple[int, ...],
        rows: np.ndarray,
        design: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        """Return (X'WX + λI)⁻¹ X'Wy, for the `design` X and the `values` y of these rows.

        The penalty λ of the regression named by `key` is chosen once, without weights.
        """
        if key not in self._penalties:
            self._penalties[key], leverage = best_penalty(design, values)
            self._leverage[key[0], rows] = np.maximum(self._leverage[key[0], rows], leverage)
        roots = np.sqrt(weights[rows])
        weighted = design * roots[:, None]
        gram = weighted.T @ weighted + self._penalties[key] * np.eye(design.shape[1])
        return np.linalg.solve(gram, (roots * values) @ weighted)


def best_penalty(design: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the ridge penalty with the least leave-one-out error, and each line's leverage."""
    eigenvalues, vectors = np.linalg.eigh(design.T @ design)
    rotated, inverses = design @ vectors, 1 / (eigenvalues[:, None] + PENALTIES)
    leverages = rotated**2 @ inverses
    fitted = rotated @ (inverses * (values @ rotated)[:, None])
    errors = (((values[:, None] - fitted) / (1 - leverages)) ** 2).mean(axis=0)
    best = errors.round(10).argmin()
    return float(PENALTIES[best]), leverages[:, best]
