"""What other households paid and saw near a visit: in its store, its chain and the market.

A visit's own household never counts, so what a household bought can't touch its own covariates.
"""

from bisect import bisect_left
from typing import Literal, NamedTuple, Self

import numpy as np
import polars as pl

NOBODY = -1
"""The shopper of a store file's row, or of a visit from which no line need be left out."""

UNVISITED = -1
"""The store of a store file's row, if no trip is to it."""

ScopeName = Literal["store", "chain", "market"]
"""The stores over which lines are pooled.

One store, one chain or the market is a "unit" of its scope.
"""
# A key holds a shopper, a store or chain, and a week, each in a range of its own.
_WEEKS, _STORES = 2**19, 2**20


class Visits(NamedTuple):
    """Households in stores in weeks, sorted by `shopper`. Each field is whole numbers, [visits]."""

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

    def keys(self, scope: ScopeName, by_week: bool = True) -> np.ndarray:
        """Return a number for each unit of the scope and week. Neighbouring weeks differ by 1."""
        unit = np.zeros_like(self.week) if scope == "market" else getattr(self, scope)
        return unit * np.int64(_WEEKS) + (self.week if by_week else 0)

    def household_keys(self, scope: ScopeName, by_week: bool = True) -> np.ndarray:
        """Return `keys` that also tell the households apart."""
        return self.shopper * np.int64(_STORES * _WEEKS) + self.keys(scope, by_week)

    def of_shoppers(self, other: "Visits") -> np.ndarray:
        """Return the rows of the households that have one of the other visits."""
        shoppers = other.shopper[other.span_of(self)]
        return np.flatnonzero(np.isin(self.shopper, shoppers, kind="table"))

    def are_near(self, other: "Visits", reach: int) -> np.ndarray:
        """Return whether each visit's household has one of the others within `reach` weeks."""
        keys = self.household_keys("market")
        others = np.sort(other.take(other.span_of(self)).household_keys("market"))
        with_end = np.append(others, np.iinfo(others.dtype).max)
        earliest_in_reach = with_end[np.searchsorted(others, keys - reach)]
        return earliest_in_reach <= keys + reach

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Sums(NamedTuple):
    """The number of known values and their total, each [windows, variables, visits].

    The numbers have one row for all the variables, if those are known on the same lines.
    """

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
        self, scope: ScopeName, reaches: tuple[int, ...] | None, lines: Visits, values: np.ndarray
    ) -> None:
        self._by, self._reaches = (scope, reaches is not None), reaches or (0,)
        known = ~np.isnan(values)
        # Variables that are known on the same lines share one count.
        self._counts = 1 if (known == known[0]).all() else len(values)
        self._lines, self._values = lines, values
        counted = lines.store != UNVISITED if scope == "store" else slice(None)
        keys = lines.keys(*self._by)[counted]
        self._everyone = _Windows(keys, self._summands(counted), self._reaches)

    def _summands(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return what is summed over lines: whether each value is known, and then the values."""
        values = self._values[:, rows]
        known = ~np.isnan(values)
        return np.concatenate([known[: self._counts], np.where(known, values, 0)])

    def others(self, visits: Visits) -> Sums:
        """Return the sums around each visit, less its own household's lines."""
        sums, span = self._everyone.at(visits.keys(*self._by)), self._lines.span_of(visits)
        if span.stop > span.start:
            keys = self._lines.take(span).household_keys(*self._by)
            of_households = _Windows(keys, self._summands(span), self._reaches)
            sums -= of_households.at(visits.household_keys(*self._by))
        return Sums(sums[:, : self._counts], sums[:, self._counts :])


class _Windows:
    """For every key within reach of a line, the sums of some columns in each window around it."""

    def __init__(self, keys: np.ndarray, columns: np.ndarray, reaches: tuple[int, ...]) -> None:
        self._keys, groups = np.unique(keys, return_inverse=True)
        self._reach = reach = reaches[-1]
        # The keys within reach of a line get consecutive cells. Cell 0 stands for all other keys.
        self._cells = np.full(len(self._keys), reach + 1)
        self._cells[1:] += np.minimum(np.diff(self._keys), 2 * reach + 1).cumsum()
        size = self._cells.max(initial=0) + reach + 1
        weekly = np.zeros((len(columns), size + 2 * reach), np.float32)
        for row, column in zip(weekly, columns, strict=True):
            row[self._cells + reach] = np.bincount(groups, column, len(self._keys))
        self._sums = np.zeros((len(reaches), len(columns), size), np.float32)
        for offset in range(-reach, reach + 1):
            self._sums[bisect_left(reaches, abs(offset))] += weekly[:, reach + offset :][:, :size]

    def at(self, keys: np.ndarray) -> np.ndarray:
        """Return the sums, [windows, columns, keys]."""
        cells = np.zeros(len(keys), np.intp)
        if len(self._keys):
            nearest = np.searchsorted(self._keys[:-1], keys - self._reach)
            distance = keys - self._keys.take(nearest)
            cells = (self._cells.take(nearest) + distance) * (abs(distance) <= self._reach)
        return self._sums.take(cells, axis=-1, mode="clip")
