"""Groups of households, by the values of a household column."""

from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.analyse.fitted import Fitted

MOST_NUMBERS_APART = 8


class Grouping(NamedTuple):
    column: str
    labels: list[str]
    of_household: np.ndarray


def groupings(fitted: Fitted, columns: list[str]) -> list[Grouping]:
    """Everyone, then each column. A number with many values is cut at its quartiles."""
    people = fitted.panels[fitted.model.categories[0]].households
    own = pl.DataFrame({"household": fitted.data.households})
    people = own.join(people, on="household", how="left", maintain_order="left").drop("household")
    found = [Grouping("all", ["all"], np.zeros(own.height, int))]
    for name in columns:
        values = people[name]
        if values.dtype.is_numeric() and values.drop_nulls().n_unique() > MOST_NUMBERS_APART:
            cuts = np.unique(
                np.quantile(values.drop_nulls().to_numpy(), [0.25, 0.5, 0.75], method="lower")
            )
            texts = [f"up to {cut:.10g}" for cut in cuts] + [f"above {cuts[-1]:.10g}"]
            codes = np.searchsorted(cuts, values.fill_null(0).to_numpy())
        else:
            levels = values.drop_nulls().unique().sort()
            texts = [f"{v:.10g}" if isinstance(v, float) else str(v) for v in levels]
            codes = values.rank("dense").fill_null(1).to_numpy().astype(int) - 1
        found.append(
            Grouping(name, [*texts, "(missing)"], np.where(values.is_null(), len(texts), codes))
        )
    return found
