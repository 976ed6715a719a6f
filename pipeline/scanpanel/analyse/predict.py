"""Probabilities for new data from a stored fit."""


import numpy as np
import polars as pl

from scanpanel.analyse.fitted import Fitted


def predictions(fitted: Fitted, conditional: bool) -> pl.DataFrame:
    """A row for each explained occasion and brand, or category where brands are not modelled."""
    data, count = fitted.data, len(fitted.goods)
    demand = fitted.probabilities(fitted.explained, conditional)
    keys = data.keys.filter(pl.Series(fitted.explained)).drop("week", "visit", strict=False)
    goods = pl.DataFrame(fitted.goods, {"category": pl.String, "brand": pl.String}, orient="row")
    stored = fitted.fit.tables.get("household_means", pl.DataFrame(schema={"household": pl.String}))
    return keys[np.repeat(np.arange(keys.height), count)].with_columns(
        *goods[np.tile(np.arange(count), keys.height)],
        probability=demand[:, 0].ravel(),
        expected_quantity=demand[:, 1].ravel() if "quantity" in fitted.model.margins else None,
        conditional=pl.col("household").is_in(stored["household"].implode()) & conditional,
    )
