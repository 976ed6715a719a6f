"""Groups of households, by the values of a household column."""

from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.analyse.fitted import Fitted

MOST_NUMBERS_APART = 8


class Grouping(NamedTuple):
    """A division of the households by one column."""

    column: str
    labels: list[str]
    of_household: np.ndarray
    """Each household's position among the `labels`, [households]."""


def groupings(fitted: Fitted, columns: list[str]) -> list[Grouping]:
    """The grouping `all`, which has everyone in one group, and then one for each column."""
    table = fitted.panels[fitted.model.categories[0]].households
    in_order = pl.DataFrame({"household": fitted.data.households})
    table = in_order.join(table, on="household", how="left", maintain_order="left")
    everyone = Grouping("all", ["all"], np.zeros(in_order.height, int))
    return [everyone, *(_grouping(table[column]) for column in columns)]


def _grouping(values: pl.Series) -> Grouping:
    """A group for each value. A number with many values is cut at its quartiles."""
    known = values.drop_nulls()
    if values.dtype.is_numeric() and known.n_unique() > MOST_NUMBERS_APART:
        cuts = np.unique(np.quantile(known.to_numpy(), [0.25, 0.5, 0.75], method="lower"))
        labels = [f"up to {cut:.10g}" for cut in cuts] + [f"above {cuts[-1]:.10g}"]
        codes = np.searchsorted(cuts, values.fill_null(0).to_numpy())
    else:
        levels = known.unique().sort()
        labels = [f"{level:.10g}" if isinstance(level, float) else str(level) for level in levels]
        codes = values.rank("dense").fill_null(1).to_numpy().astype(int) - 1
    codes = np.where(values.is_null(), len(labels), codes)
    return Grouping(values.name, [*labels, "(missing)"], codes)
