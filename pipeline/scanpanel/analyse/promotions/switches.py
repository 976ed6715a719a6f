"""A fit's coefficients without its links between categories, at the same level of sales.

To drop a link, such as the utility of buying two categories together, also lowers all sales, and a
promotion's effect shrinks with them. So the intercepts move until the model's *levels*, such as
each category's purchase rate, are what they were. Each *cell*, which is one class under one set
of parameters, has its own move.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.promotions.levels import SalesLevels
from scanpanel.simulation.walk import Paths

# These three are in the levels' units, which are log odds.
TOLERANCE = 1e-3
MOST_MISS = 0.05
LARGEST_STEP = 2.0
MOST_STEPS = 30


class Switch(NamedTuple):
    """A map of coefficients θ to θ · matrix + shift, where the shift moves the intercepts.

    It takes paths in the order [draws of the parameters, households, classes, copies].
    """

    matrix: np.ndarray
    shifts: np.ndarray
    """At the estimates and then at each draw, [1 + draws, classes, coefficients]."""

    def at_estimates(self, paths: Paths) -> Paths:
        """The switched paths, of those that `paths_at_estimates` gave."""
        return self._switched(paths, self.shifts[:1])

    def at_parameter_draws(self, paths: Paths) -> Paths:
        """The switched paths, of those that `paths_at_parameter_draws` gave."""
        return self._switched(paths, self.shifts[1:])

    def _switched(self, paths: Paths, shifts: np.ndarray) -> Paths:
        draws, classes, size = shifts.shape
        households = len(np.unique(paths.household))
        theta = (paths.theta @ self.matrix).reshape(draws, households, classes, -1, size)
        return paths._replace(theta=(theta + shifts[:, None, :, None]).reshape(-1, size))


def level_keeping_switches(fitted: Fitted) -> dict[str, Switch | None]:
    """For each kind of link, the switch of it and of the earlier kinds, or None if it is absent."""
    links = fitted.model.complementarity(fitted.data)
    if links is None:
        return {}
    matrix = np.eye(len(fitted.model.coefficients))
    present = {kind: m for kind, m in links.switches.items() if not np.array_equal(m, matrix)}
    switches: dict[str, Switch | None] = dict.fromkeys(links.switches)
    if not present:
        return switches

    levels = SalesLevels(fitted, links.levels)
    every_cell = np.arange(len(levels.cells))
    targets = levels(matrix, np.zeros((len(every_cell), len(matrix))), every_cell)

    def gaps(matrix: np.ndarray, moves: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A level that is undefined, as in a class that never buys, has no gap."""
        with np.errstate(invalid="ignore"):
            found = levels(matrix, moves @ links.intercepts, cells) - targets[cells]
        return np.where(np.isfinite(found), found, 0.0)

    for kind, switch in present.items():
        matrix = matrix @ switch
        shifts = _broyden_roots(partial(gaps, matrix), targets.shape) @ links.intercepts
        classes = len(fitted.population.shares)
        switches[kind] = Switch(matrix, shifts.reshape(-1, classes, len(matrix)))
    return switches


def _broyden_roots(
    gaps_at: Callable[[np.ndarray, np.ndarray], np.ndarray], shape: tuple[int, ...]
) -> np.ndarray:
    """The x at which each cell's gaps f(x) are 0, [cells, levels], by Broyden's method.

        s = −J⁻¹ f,    J ← J + (Δf − J s) s' / s's

    It starts from x = 0 and J = I. `gaps_at` takes all of x and the cells that are still open. A
    cell that doesn't reach the TOLERANCE keeps the x that came nearest, unless that misses by
    `MOST_MISS`. Its x is then NaN, which leaves the answers empty.
    """
    count, size = shape
    x, jacobians, cells = np.zeros(shape), np.tile(np.eye(size), (count, 1, 1)), np.arange(count)
    gaps = gaps_at(x, cells)
    best, least = x.copy(), np.abs(gaps).max(axis=1)
    for _ in range(MOST_STEPS):
        cells = np.flatnonzero(least > TOLERANCE)
        if not len(cells):
            break
        step = -np.linalg.pinv(jacobians[cells]) @ gaps[cells, :, None]
        step /= np.maximum(1.0, np.abs(step).max(axis=1, keepdims=True) / LARGEST_STEP)
        x[cells] += step[..., 0]
        before, gaps[cells] = gaps[cells], gaps_at(x, cells)
        surprise = (gaps[cells] - before)[..., None] - jacobians[cells] @ step
        jacobians[cells] += surprise @ np.linalg.pinv(step)
        largest = np.abs(gaps).max(axis=1)
        best[largest < least], least = x[largest < least], np.minimum(least, largest)
    return np.where(least[:, None] < MOST_MISS, best, np.nan)
