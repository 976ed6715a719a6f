"""What is on the shelf, and what stands in for the covariates of what is not.

In a logit of brands an unavailable brand drops out, and its covariates with it. But a brand's price
can also be a term of incidence, and a category's price a term of another category. There the price
of an absent good is held at its *usual value*: its mean over the estimation occasions on which it
was on the shelf. At 0 it would pass for a deep cut, and the absence would decide its coefficient;
at its mean it is uncorrelated with the absence.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from scanpanel.ingest.own_names import plain_name, stored_name
from scanpanel.modelling.data.layout import CategoryLayout
from scanpanel.modelling.data.observations import Observations
from scanpanel.prepare.lines import FLAGS
from scanpanel.prepare.panel import Panel

CATEGORY_COVARIATE = re.compile(r"(?:any|category)_(price|feature|display)(_[\d.]+)?")
"""The name of a covariate that is made from a brands' column: that column, then any pack size."""


def is_stocked(columns: Mapping[str, Any]) -> Any:
    """Whether any brand of the category is available, on one occasion or on each of many."""
    return columns["available"].any(axis=-1)


def availability(panel: Panel, sizes: Iterable[str]) -> dict[str, np.ndarray]:
    """The column `available`, [occasions, brands], for all the panel's occasions.

    If any brand is ever missing, each of the pack `sizes` also gets `available_<size>`,
    [occasions], which is true where an available brand sells that size.
    """
    available = _by_brand(panel, "available") > 0
    found = {"available": available}
    if not available.all():
        for size in sizes:
            if panel.table_with(weight := f"category_weight_{size}"):
                sells_it = _by_brand(panel, weight).max(axis=0) > 0
                found[f"available_{size}"] = available @ sells_it
    return found


def usual_values(panel: Panel, shape: CategoryLayout) -> dict[str, tuple[float, ...]]:
    """The usual value of each brand's covariates and of the category's, by column.

    An absent good is never promoted, so a flag's is 0, and text takes its base level. A brand that
    is never on the shelf takes the mean of the others. The entry `available` is the share of the
    occasions with any brand that have each one.
    """
    shelf = availability(panel, shape.rules.pack_sizes)
    estimated = (panel.columns("occasions", "sample").to_series() == "estimation").to_numpy()
    rows = is_stocked(shelf) & (estimated | ~estimated.any())
    usual = {"available": shelf["available"][rows].sum(axis=0) / max(rows.sum(), 1)}
    for name, column in shape.columns.items():
        made_from = CATEGORY_COVARIATE.fullmatch(name)
        table = "brands" if column.by_brand else "occasions"
        stored = stored_name(plain_name(name))
        if not (column.by_brand or made_from) or panel.table_with(stored) != table:
            continue
        width = len(shape.brands) if column.by_brand else 1
        if column.levels or (made_from[1] if made_from else name) in (*FLAGS, "promotion"):
            usual[name] = np.zeros(width)
            continue
        values = panel.columns(table, stored).to_series().cast(pl.Float64).to_numpy()
        values = values.reshape(-1, width)[rows]
        is_known = _on_shelf(shelf, name, column.by_brand).reshape(-1, width)[rows]
        is_known &= np.isfinite(values)
        if is_known.any():
            totals, counts = np.where(is_known, values, 0.0).sum(axis=0), is_known.sum(axis=0)
            overall = np.full(width, totals.sum() / counts.sum())
            usual[name] = np.divide(totals, counts, out=overall, where=counts > 0)
    return {name: tuple(values.tolist()) for name, values in usual.items()}


def with_usual_values(data: Observations, panel: Panel, shape: CategoryLayout) -> Observations:
    """The data with the covariates of a category's absent goods at their usual values.

    A fit that has stored none takes those of this panel.
    """
    columns = data.columns[panel.category]
    if columns["available"].all():
        return data
    held = {}
    for name, usual in (shape.usual or usual_values(panel, shape)).items():
        if name in columns and name != "available":
            on_shelf = _on_shelf(columns, name, columns[name].ndim == 2)
            held[name] = np.where(on_shelf, columns[name], usual)
    return data.with_columns(panel.category, **held)


def _on_shelf(shelf: Mapping[str, np.ndarray], name: str, by_brand: bool) -> np.ndarray:
    """Where the brand, pack size or category that a covariate describes is on the shelf."""
    if by_brand:
        return shelf["available"]
    made_from = CATEGORY_COVARIATE.fullmatch(name)
    if made_from and made_from[2]:
        return shelf.get(f"available{made_from[2]}", is_stocked(shelf))
    return is_stocked(shelf)


def _by_brand(panel: Panel, name: str) -> np.ndarray:
    values = panel.columns("brands", name).to_series().to_numpy()
    return values.reshape(-1, len(panel.brand_names))
