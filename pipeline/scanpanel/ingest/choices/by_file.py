"""The counts by which the files of prepared choices are held against each other."""

import polars as pl

from scanpanel.ingest.choices.file_columns import ChoiceFile
from scanpanel.ingest.choices.parts import ChoiceParts
from scanpanel.ingest.choices.rows import KEY
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE

RUN_OF_ROWS = 3
"""One row may equal another by chance, but hardly so many of a household's in a row."""


def rows_by_file(table: pl.DataFrame, file: ChoiceFile) -> pl.DataFrame:
    """Return FILE, file, and the counts of `rows` and of their `repeats` from an earlier file."""
    repeats = pl.lit(False)
    if len(file.files.paths) > 1 and "occasion" not in table.columns:
        row = table.drop(FILE, ROW).hash_rows()
        table = table.select(FILE, pl.selectors.by_name("household", require_all=False), row=row)
        run = (pl.col("row").shift(k).alias(str(k)) for k in range(RUN_OF_ROWS))
        table = table.with_columns(run=pl.struct(run).hash().over(table.columns[:-1]))
        repeats = pl.col(FILE) > pl.col(FILE).min().over("run")
    marked = table.select(FILE, repeats=repeats)
    counts = marked.group_by(FILE).agg(pl.sum("repeats"), rows=pl.len()).sort(FILE)
    paths = pl.Series([str(path) for path in file.files.paths])
    return counts.with_columns(file=paths.gather(counts[FILE]))


def prices_by_file(parts: ChoiceParts) -> pl.DataFrame:
    """Return FILE, the count of its `prices`, and their mean logarithm as `level`."""
    has_prices = "price" in parts.brands.columns and parts.occasions[FILE].n_unique() > 1
    price = pl.col("price") if has_prices else pl.lit(None)
    rows = parts.brands.select(*KEY, price=price.cast(pl.Float64, strict=False))
    rows = rows.filter(pl.col("price") > 0).join(parts.occasions.select(*KEY, FILE), on=KEY)
    return rows.group_by(FILE).agg(prices=pl.len(), level=pl.col("price").log().mean())
