"""Probabilities for new data from a stored fit."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from scanpanel.analyse.fitted import Fitted
from scanpanel.estimate.result import Fit
from scanpanel.prepare.panel import Panel


def predictions(
    fit: Fit, panels: Mapping[str, Panel], seed: int, conditional: bool
) -> pl.DataFrame:
    """A row for each explained occasion and brand, or category where brands are not modelled."""
    fitted = Fitted(fit, panels, seed)
    data, count = fitted.data, len(fitted.goods)
    demand = fitted.probabilities(fitted.explained, conditional)
    keys = data.keys.filter(pl.Series(fitted.explained)).drop("week", "visit", strict=False)
    stored = fit.tables.get("household_means", pl.DataFrame(schema={"household": pl.String}))
    return keys[np.repeat(np.arange(keys.height), count)].with_columns(
        *fitted.goods_table[np.tile(np.arange(count), keys.height)],
        probability=demand[:, 0].ravel(),
        expected_quantity=demand[:, 1].ravel() if "quantity" in fitted.model.explains else None,
        conditional=pl.col("household").is_in(stored["household"].implode()) & conditional,
    )
