"""What other households paid and saw near a visit: in its store, its chain and the market.

A visit's own household never counts, so what a household bought can't touch its own covariates.
"""

from typing import Literal, NamedTuple, Self

import numpy as np
import polars as pl

NOBODY = -1
"""The shopper of a store file's row, or of a visit from which no line need be left out."""

UNVISITED = -1
"""The store of a store file's row, if no trip is to it."""

Scope = Literal["store", "chain", "market"]
# A key holds a shopper, a store or chain, and a week, each in a range of its own.
_WEEKS, _STORES = 2**19, 2**20


class Visits(NamedTuple):
    """Households in stores in weeks, each as a whole number. They are sorted by `shopper`."""

    shopper: np.ndarray
    store: np.ndarray
    chain: np.ndarray
    week: np.ndarray

    def by(self, shoppers: pl.Series) -> Self:
        """Return the same stores and weeks as these households' visits."""
        return self._replace(shopper=shoppers.cast(pl.Int32).to_numpy())

    def take(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(column[rows] for column in self))

    def span_of(self, other: "Visits") -> slice:
        """Return the rows of the households from the other's first to its last, if it has any."""
        if not len(other.shopper):
            return slice(0, 0)
        ends = [max(other.shopper[0], NOBODY + 1), other.shopper[-1] + 1]
        return slice(*np.searchsorted(self.shopper, np.array(ends, self.shopper.dtype)))

    def keys(self, scope: Scope, by_week: bool = True) -> np.ndarray:
        """Return a number for each unit of the scope and week. Neighbouring weeks differ by 1."""
        unit = np.zeros_like(self.week) if scope == "market" else getattr(self, scope)
        return unit.astype(np.int64) * _WEEKS + self.week * by_week

    def own_keys(self, scope: Scope, by_week: bool = True) -> np.ndarray:
        """Return `keys` that also tell the households apart."""
        return self.shopper.astype(np.int64) * (_STORES * _WEEKS) + self.keys(scope, by_week)

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Sums(NamedTuple):
    """The number of known values and their total, each [windows, variables, visits]."""

    lines: np.ndarray
    total: np.ndarray

    def mean(self, prior_lines: float = 0.0) -> np.ndarray:
        """Return the mean, shrunk as if there were `prior_lines` more at 0; 0 if there are none."""
        return self.total / (self.lines + prior_lines if prior_lines else self.lines.clip(min=1))

    def this_week(self) -> "Sums":
        return Sums(self.lines[:1], self.total[:1])

    def without(self, other: "Sums") -> "Sums":
        return Sums(self.lines - other.lines, self.total - other.total)


class Neighbours:
    """The sums of some values within a scope, over windows of weeks around a visit.

    `values` is [variables, lines], with NaN where unknown. `reaches` ends each window: with
    (0, 1, 4) they are the same week, 1 week away, and 2 to 4 weeks away. None is the whole study.
    """

    def __init__(
        self, scope: Scope, reaches: tuple[int, ...] | None, lines: Visits, values: np.ndarray
    ) -> None:
        self._by, self._reaches = (scope, reaches is not None), reaches or (0,)
        self._lines, self._values = lines, values
        counted = lines.store != UNVISITED if scope == "store" else slice(None)
        self._everyone = _Windows(lines.keys(*self._by)[counted], values[:, counted], self._reaches)

    def others(self, visits: Visits) -> Sums:
        """Return the sums around each visit, less its own household's lines."""
        sums, span = self._everyone.at(visits.keys(*self._by)), self._lines.span_of(visits)
        if span.stop > span.start:
            keys = self._lines.take(span).own_keys(*self._by)
            own = _Windows(keys, self._values[:, span], self._reaches)
            sums -= own.at(visits.own_keys(*self._by))
        return Sums(*sums)


class _Windows:
    """For every key within reach of a line, the count and the total in each window around it."""

    def __init__(self, keys: np.ndarray, values: np.ndarray, reaches: tuple[int, ...]) -> None:
        distinct, groups = np.unique(keys, return_inverse=True)
        reach, known = reaches[-1], ~np.isnan(values)
        # The keys within reach of a line get consecutive cells. Cell 0 stands for all other keys.
        steps = np.diff(distinct, prepend=distinct[:1] - reach - 1).clip(max=2 * reach + 1)
        cells = steps.cumsum()
        self._reach, self._distinct, self._cells = reach, distinct, cells
        size = cells.max(initial=0) + reach + 1
        weekly = np.zeros((2, len(values), size + 2 * reach), np.float32)
        for kind, columns in enumerate((known, np.where(known, values, 0.0))):
            for variable, column in enumerate(columns):
                weekly[kind, variable, cells + reach] = np.bincount(groups, column, len(distinct))
        self._sums = np.zeros((2, len(reaches), len(values), size), np.float32)
        for offset in range(-reach, reach + 1):
            window = np.searchsorted(reaches, abs(offset))
            self._sums[:, window] += weekly[..., reach + offset : reach + offset + size]

    def at(self, keys: np.ndarray) -> np.ndarray:
        """Return the counts and the totals, [2, windows, variables, keys]."""
        cells = np.zeros(len(keys), np.intp)
        if len(self._distinct):
            nearest = np.searchsorted(self._distinct, keys - self._reach)
            distance = keys - self._distinct.take(nearest, mode="clip")
            cells = (self._cells.take(nearest, mode="clip") + distance) * (
                abs(distance) <= self._reach
            )
        return self._sums.take(cells, axis=-1, mode="clip")
