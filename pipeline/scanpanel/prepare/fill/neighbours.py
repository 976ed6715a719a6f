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
_WEEKS, _STORES = 2**20, 2**20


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

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Sums(NamedTuple):
    """The number of known values and their total, each [visits, windows, variables]."""

    lines: np.ndarray
    total: np.ndarray

    def mean(self, prior_lines: float = 0.0) -> np.ndarray:
        """Return the mean, shrunk as if there were `prior_lines` more at 0; 0 if there are none."""
        return self.total / np.maximum(self.lines + prior_lines, 1.0) * (self.lines > 0)

    def this_week(self) -> "Sums":
        return Sums(self.lines[:, :1], self.total[:, :1])

    def without(self, other: "Sums") -> "Sums":
        return Sums(self.lines - other.lines, self.total - other.total)


class Neighbours:
    """The sums of some values within a scope, over windows of weeks around a visit.

    `values` is [lines, variables], with NaN where unknown. `reaches` ends each window: with
    (0, 1, 4) they are the same week, 1 week away, and 2 to 4 weeks away. None is the whole study.
    """

    def __init__(
        self, scope: Scope, reaches: tuple[int, ...] | None, lines: Visits, values: np.ndarray
    ) -> None:
        self._scope, self._reaches = scope, reaches
        counted = lines.store != UNVISITED if scope == "store" else slice(None)
        self._everyone = _WindowTable(self._keys(lines)[counted], values[counted], reaches or (0,))
        self._lines, self._values = lines, values

    def others(self, visits: Visits) -> Sums:
        """Return the sums around each visit, less its own household's lines."""
        keys = self._keys(visits)
        sums = self._everyone.sums.take(self._everyone.rows(keys), axis=0)
        if len(keys) and visits.shopper[-1] != NOBODY:
            ends = [max(visits.shopper[0], NOBODY + 1), visits.shopper[-1] + 1]
            span = slice(*np.searchsorted(self._lines.shopper, ends))
            lines = self._lines.take(span)
            own_keys = _of_shopper(lines.shopper, self._keys(lines))
            own = _WindowTable(own_keys, self._values[span], self._reaches or (0,))
            rows = own.rows(_of_shopper(visits.shopper, keys))
            near = np.flatnonzero(rows >= 0)
            sums[near] -= own.sums.take(rows[near], axis=0)
        return Sums(sums[:, 0], sums[:, 1])

    def _keys(self, visits: Visits) -> np.ndarray:
        unit = (
            np.zeros_like(visits.week) if self._scope == "market" else getattr(visits, self._scope)
        )
        return unit.astype(np.int64) * _WEEKS + (visits.week if self._reaches else 0)


def _of_shopper(shopper: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return shopper.astype(np.int64) * (_STORES * _WEEKS) + keys


class _WindowTable:
    """For every key within reach of a line, the count and total in each window around it.

    Neighbouring weeks have neighbouring keys. `sums` is [keys + 1, 2, windows, variables], and its
    last row is the zeros of all other keys.
    """

    def __init__(self, keys: np.ndarray, values: np.ndarray, reaches: tuple[int, ...]) -> None:
        distinct, groups = np.unique(keys, return_inverse=True)
        known = ~np.isnan(values)
        columns = [*known.T, *np.where(known, values, 0.0).T]
        added = np.column_stack([np.bincount(groups, own, len(distinct)) for own in columns])
        totals = added.astype(np.float32).reshape(len(distinct), 2, values.shape[1])
        offsets = np.arange(-reaches[-1], reaches[-1] + 1)
        reached = np.sort((offsets[:, None] + distinct).ravel(), kind="stable")
        self._keys = reached[np.diff(reached, prepend=reached[:1] - 1) > 0]
        shape = (len(self._keys) + 1, 2, len(reaches), values.shape[1])
        self.sums = np.zeros(shape, np.float32)
        middles = np.searchsorted(self._keys, distinct)
        for offset, window in zip(offsets, np.searchsorted(reaches, abs(offsets)), strict=True):
            self.sums[middles + offset, :, window] += totals

    def rows(self, keys: np.ndarray) -> np.ndarray:
        """Return each key's row of `sums`, which is −1 for a key out of every line's reach."""
        if not len(self._keys):
            return np.full(len(keys), -1)
        rows = np.searchsorted(self._keys, keys)
        return np.where(self._keys.take(rows, mode="clip") == keys, rows, -1)
