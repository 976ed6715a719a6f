"""Which products a category holds."""

import polars as pl

from scanpanel.config.prepare import Category
from scanpanel.errors import ConfigError, DataError, suggest


def products_of(name: str, category: Category, products: pl.DataFrame) -> pl.DataFrame:
    """Every value under `where` must match some product, so that a slip drops nothing unseen."""
    place = f"categories.{name}"
    chosen = products
    for column, values in (category.where or {"category": [name]}).items():
        if column not in products.columns:
            raise ConfigError(
                f"{place}.where: products have no column '{column}'. "
                f"{suggest(column, products.columns)}"
            )
        wanted = pl.Series(values).cast(products[column].dtype, strict=False)
        for value, found in zip(values, wanted.is_in(products[column].implode()), strict=True):
            if not found:
                known = products[column].drop_nulls().unique().cast(pl.String)
                raise DataError(
                    f"{place}: no product has the {column} '{value}'. {suggest(value, known)} "
                    f"Set it under `where`."
                )
        chosen = chosen.filter(chosen[column].is_in(wanted.implode()))
    if chosen.is_empty():
        raise DataError(f"{place}: no product meets all of `where` at once. Loosen it.")
    return chosen
