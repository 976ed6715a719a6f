"""A stored fit together with data, from which every answer starts."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.analyse.marketing_variables import (
    Changes,
    marketing_columns,
    marketing_variables,
    no_changes,
)
from scanpanel.analyse.weeks import first_day, weeks_of_rows
from scanpanel.estimate.result import Fit
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.models.registry import stored_model
from scanpanel.prepare.panel import Panel
from scanpanel.simulation.walk import PathWalker


class Good(NamedTuple):
    """What demand is counted of: a brand, or a whole category where brands are not modelled."""

    category: str
    brand: str | None


class Fitted:
    """A fit's model, its rows of some panels, and what several answers must know of the two."""

    def __init__(self, fit: Fit, panels: Mapping[str, Panel], seed: int) -> None:
        self.fit, self.panels, self.seed = fit, panels, seed
        self.model = model = stored_model(fit.spec, fit.layout)
        for category, shape in model.layout.items():
            shape.check_meaning(panels[category])
        self.data = model.read(panels, marketing_columns(model, panels))
        self.explained = self.data.explained
        self.population = model.heterogeneity.population(fit.values)
        self.marketing_variables = marketing_variables(model)
        self.has_brands = "brand" in model.explains
        self.goods = [
            Good(category, brand)
            for category, shape in model.layout.items()
            for brand in (shape.brands if self.has_brands else [None])
        ]

    @cached_property
    def walker(self) -> PathWalker:
        """The walker of these data, which keeps its compiled steps from one answer to the next."""
        return PathWalker(self.model, self.data)

    @cached_property
    def unchanged(self) -> Changes:
        """The changes that leave every marketing variable as observed."""
        return no_changes(self.model, self.data)

    @cached_property
    def weeks(self) -> np.ndarray:
        """Each row's week, from 1, [rows]."""
        return weeks_of_rows(self.data, first_day(self.panels))

    @cached_property
    def decisions(self) -> dict[str, np.ndarray]:
        """For each category, a mask of the explained rows on which it has a brand on the shelf."""
        return {
            category: self.explained & is_stocked(columns)
            for category, columns in self.data.columns.items()
        }

    @cached_property
    def unexplained_purchases(self) -> np.ndarray:
        """A mask of the later purchases that are history only, as under `several_brands: drop`."""
        data = self.data
        by_category = [columns["choice"] != NO_PURCHASE for columns in data.columns.values()]
        return np.any(by_category, axis=0) & ~data.counted & ~data.in_sample("initial")

    @property
    def goods_table(self) -> pl.DataFrame:
        """A row for each good, with its category and brand."""
        return pl.DataFrame(self.goods, dict.fromkeys(Good._fields, pl.String), orient="row")

    def goods_mask(self, category: str, brand: str | None = None) -> np.ndarray:
        """A mask of the category's goods, or of the good that holds one of its brands, [goods]."""
        is_whole = brand is None or not self.has_brands
        return np.array(
            [good.category == category and (is_whole or good.brand == brand) for good in self.goods]
        )

    def brands_mask(self, category: str, brand: str | None) -> np.ndarray:
        """A mask of one of the category's brands, or with None of them all, [brands]."""
        return np.array([brand in (None, name) for name in self.model.layout[category].brands])

    def households_with(self, rows: np.ndarray) -> np.ndarray:
        """The positions of the households that have any row of the mask."""
        return np.flatnonzero(self.data.sum_by_household(rows))
