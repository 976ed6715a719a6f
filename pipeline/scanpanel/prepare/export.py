"""A panel as one flat table, for other programs."""

import re
from pathlib import Path
from typing import Literal

import polars as pl

from scanpanel.errors import DataError
from scanpanel.prepare.panel import Panel

KEY = ["household", "occasion"]
STATA_NAME_LENGTH = 32
STATA_WORDS = (
    r"_(all|b|coef|cons|n|N|pi|pred|rc|se|skip)|byte|double|float|if|in|int|long|str(\d+|L)"
    r"|using|with"
)


def flat_table(panel: Panel, layout: Literal["long", "wide"]) -> pl.DataFrame:
    """Return the panel's occasions, brands and households as one table.

    `long` has a row for each occasion and brand, with `chosen`. `wide` has a row for each occasion,
    with columns such as `price.Heinz`, and `none` as the choice of not buying.
    """
    occasions = panel.occasions.join(panel.households, on="household", maintain_order="left")
    if layout == "long":
        rows = panel.brands.join(occasions, on=KEY, maintain_order="left")
        chosen = pl.col("brand").eq_missing(pl.col("choice")).cast(pl.Int8)
        return rows.select(*KEY, "brand", chosen.alias("chosen"), pl.exclude(*KEY, "brand"))
    if "none" in panel.brand_names:
        raise DataError(
            f"{panel.category}: a brand is named 'none', which in the wide layout means no "
            "purchase. Use the long layout, or rename the brand."
        )
    covariates, count = panel.brands.drop(*KEY, "brand"), len(panel.brand_names)
    return occasions.with_columns(
        pl.col("choice").fill_null("none"),
        *(
            column.gather_every(count, j).alias(f"{column.name}.{brand}")
            for column in covariates.iter_columns()
            for j, brand in enumerate(panel.brand_names)
        ),
    )


def for_stata(table: pl.DataFrame) -> pl.DataFrame:
    """Return the table with distinct names that Stata accepts, and 0 or 1 for truth values."""
    names: list[str] = []
    for column in table.columns:
        legal = re.sub(r"^(?=\d)|[^A-Za-z0-9_]", "_", column)[:STATA_NAME_LENGTH]
        suffix = f"_{len(names)}" if legal in names or re.fullmatch(STATA_WORDS, legal) else ""
        names.append(legal[: STATA_NAME_LENGTH - len(suffix)] + suffix)
    renamed = table.rename(dict(zip(table.columns, names, strict=True)))
    return renamed.with_columns(pl.col(pl.Boolean).cast(pl.Int8))


def write_dta(table: pl.DataFrame, path: Path) -> None:
    """Write a Stata file, in which each variable is labelled with its name in the panel."""
    import pyreadstat

    legal = for_stata(table).with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    pyreadstat.write_dta(legal, path, column_labels=[name[:80] for name in table.columns])
