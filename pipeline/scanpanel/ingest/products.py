"""Which products a category holds."""

import polars as pl

from scanpanel.config.prepare import Category
from scanpanel.errors import ConfigError, DataError, counted, listing, suggest
from scanpanel.ingest.checks.labels import folded_labels, near_misses
from scanpanel.ingest.formats.grid import folded


def products_of(name: str, category: Category, products: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of `products` that belong to the category.

    Every value under `where` must match some product, so that a typing error drops nothing unseen.
    """
    place = f"categories.{name}"
    is_chosen = pl.repeat(True, products.height, eager=True)
    for column, values in _conditions(name, category, products).items():
        if column not in products.columns:
            raise ConfigError(
                f"{place}.where: products have no column '{column}'. "
                f"{suggest(column, products.columns)}"
            )
        written = cells = products[column].unique()
        wanted = pl.Series(values).cast(cells.dtype, strict=False)
        if cells.dtype == pl.String:
            cells, wanted = (
                pl.select(folded_labels(pl.lit(text))).to_series() for text in (cells, wanted)
            )
        for value, found in zip(values, wanted.is_in(cells.implode()), strict=True):
            if not found:
                known = products[column].drop_nulls().unique().cast(pl.String)
                raise DataError(
                    f"{place}: no product has the {column} '{value}'. {suggest(value, known)} "
                    f"Set it under `where`."
                )
        is_chosen &= products[column].is_in(written.filter(cells.is_in(wanted.implode())).implode())
    chosen = products.filter(is_chosen)
    if chosen.is_empty():
        raise DataError(f"{place}: no product meets all of `where` at once. Loosen it.")
    return chosen


def selection_warnings(name: str, category: Category, products: pl.DataFrame) -> list[str]:
    """Return warnings of spellings and gaps that would split a brand, or leave products out."""
    chosen, conditions = (
        products_of(name, category, products),
        _conditions(name, category, products),
    )
    brands = chosen["brand"].drop_nulls()
    uses = [(products[column], values) for column, values in conditions.items()]
    kin = products.filter(pl.col("category").is_in(chosen["category"].unique().implode()))
    gaps = [
        counted(len(lacking), "[product has|products have]")
        + f" no {column}, so `where` leaves out {listing(lacking)}, though of the same category. "
        f"Fill in their {column}, or select by another column."
        for column in conditions
        if len(lacking := kin.filter(kin[column].is_null())["product"].sort())
    ]
    return gaps + [
        " and ".join(f"'{label}'" for label in group)
        + f" are different values of {labels.name} in products. If they are one, spell them alike."
        for labels, used in [*uses, (brands, brands.unique().to_list())]
        if labels.dtype == pl.String
        for group in near_misses(labels)
        if {*map(folded, group)} & {*map(folded, used)} and len({*map(folded, group)}) > 1
    ]


def _conditions(name: str, category: Category, products: pl.DataFrame) -> dict[str, list[str]]:
    """Return the values that `where` asks of each column, named as the products table spells it."""
    spelled = {folded(column): column for column in products.columns}
    return {
        column if column in products else spelled.get(folded(column), column): values
        for column, values in (category.where or {"category": [name]}).items()
    }
