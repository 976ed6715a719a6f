"""Probabilities for new data from a stored fit."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from scanpanel.analyse.demand.expected import occasion_demand
from scanpanel.analyse.fitted import Fitted
from scanpanel.estimate.result import Fit
from scanpanel.prepare.panel import Panel


def predictions(
    fit: Fit, panels: Mapping[str, Panel], seed: int, conditional: bool
) -> pl.DataFrame:
    """A row for each explained occasion and brand, or category where brands are not modelled.

    If `conditional`, the households of the fit are predicted from their posteriors.
    """
    fitted = Fitted(fit, panels, seed)
    demand, goods = occasion_demand(fitted, fitted.explained, conditional), len(fitted.goods)
    keys = fitted.data.keys.filter(pl.Series(fitted.explained)).drop("week", "visit", strict=False)
    stored = fit.tables.get("household_means", pl.DataFrame(schema={"household": pl.String}))
    return keys[np.repeat(np.arange(keys.height), goods)].with_columns(
        *fitted.goods_table[np.tile(np.arange(goods), keys.height)],
        probability=demand.purchases.ravel(),
        expected_quantity=demand.packs.ravel() if "quantity" in fitted.model.explains else None,
        conditional=pl.col("household").is_in(stored["household"].implode()) & conditional,
    )
