"""Observed purchases less those that a fit expects, on the estimation occasions of a raw panel."""

from functools import cached_property

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from scanpanel.analyse.demand.copies import paths_at_estimates
from scanpanel.analyse.demand.expected import total_demand
from scanpanel.analyse.demand.totals import slot_for_each
from scanpanel.analyse.fitted import Fitted
from scanpanel.modelling.data.observations import NO_PURCHASE

DRAWS = 4


class Residuals:
    """The weighted `expected` purchases and the residuals, `values`, both [rows, goods].

    Each household is at its posterior, and each good's expected total is scaled to the observed.
    """

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, data = fitted, fitted.data
        self.rows = rows = fitted.explained & data.in_sample("estimation") & (data.weights > 0)
        self.weeks, self.week = np.unique(fitted.weeks[rows], return_inverse=True)
        self.household = data.household_of_row[rows]
        paths = paths_at_estimates(fitted, fitted.households_with(rows), DRAWS, conditional=True)
        demand = total_demand(fitted, paths, [fitted.unchanged], slot_for_each(rows, data.weights))
        observed = data.weights[rows, None] * np.hstack([*map(self._bought, fitted.model.layout)])
        expected = demand.purchases[0, 0]
        self.expected = expected * observed.sum(axis=0) / expected.sum(axis=0).clip(1e-300)
        self.values = observed - self.expected

    def _bought(self, category: str) -> np.ndarray:
        choice = self.fitted.data.columns[category]["choice"][self.rows, None]
        if self.fitted.has_brands:
            return choice == np.arange(len(self.fitted.model.layout[category].brands))
        return choice != NO_PURCHASE

    def of_goods(self, category: str, column: str) -> np.ndarray | None:
        """A column of the brands on these rows, [rows, the category's goods], if the data have it.

        Where the category is the good, it is the brands' weighted mean.
        """
        columns = self.fitted.data.columns[category]
        if column not in columns or columns[column].ndim != 2:
            return None
        if self.fitted.has_brands:
            return columns[column][self.rows]
        weights = columns.get("category_weight", columns["available"])[self.rows]
        total = (weights * columns[column][self.rows]).sum(axis=1, keepdims=True)
        return total / weights.sum(axis=1, keepdims=True).clip(1e-300)

    def stores(self, category: str) -> np.ndarray | None:
        """A number for each row's store, [rows], or None if the panel has no stores."""
        keys = ["household", "occasion"]
        known = self.fitted.panels[category].columns("occasions", *keys, "store")
        if "store" not in known:
            return None
        ours = self.fitted.data.keys.select(keys).filter(pl.Series(self.rows))
        stores = ours.join(known, on=keys, how="left", maintain_order="left")["store"]
        return stores.rank("dense").fill_null(0).to_numpy().astype(int)

    @cached_property
    def cell(self) -> np.ndarray:
        """A number for each row's household and week together, [rows]."""
        return np.cumsum(np.diff(self.household * len(self.weeks) + self.week, prepend=-1) != 0) - 1


def sums_by(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums of `values`, [rows, ...], over the rows of each of the numbered `groups`."""
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ values
