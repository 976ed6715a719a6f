"""CSV that a spreadsheet opens without running users' text as a formula."""

from pathlib import Path

import polars as pl

_FORMULA = r"^([=+\-@\t\r])"


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Write a table, with a `'` before any text that would be taken for a formula."""

    def inert(text: pl.Series) -> pl.Series:
        is_number = text.cast(pl.Float64, strict=False).is_not_null()
        return text.zip_with(is_number, text.str.replace(_FORMULA, "'${1}"))

    safe = table.with_columns(inert(c) for c in table.iter_columns() if c.dtype == pl.String)
    safe.columns = inert(pl.Series(table.columns)).to_list()
    safe.write_csv(path)
