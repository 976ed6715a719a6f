"""The keys that tie the tables together: repeated, or in conflict."""

from collections.abc import Sequence

import polars as pl

from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE, place_of, set_aside
from scanpanel.ingest.parsing.schema import FURTHER, FURTHER_COLUMNS
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally


def from_latest_file(
    table: pl.DataFrame, keys: Sequence[str], files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Return each key's rows from the last file that has it, and set the others aside."""
    if len(files.paths) == 1:
        return table
    is_latest = table.select(pl.col(FILE) == pl.col(FILE).max().over(keys)).to_series()
    set_aside(
        table.filter(~is_latest).select(FILE, ROW, *keys),
        f"{files.table}_replaced_by_later_file",
        f"row[|s] of {files.table} [has|have] the same {' and '.join(keys)} in a later file, "
        "which wins.",
        files,
        tally,
        is_routine=True,
    )
    return table.filter(is_latest)


def one_row_each(
    table: pl.DataFrame, key: str, columns: Sequence[str], files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Return the first row of each key. Rows of one key that differ in `columns` are a conflict."""
    if table[key].n_unique() == table.height:
        return table
    distinct = table.unique([key, *columns], keep="first", maintain_order=True)
    clashing = distinct.filter(pl.col(key).is_duplicated())
    if clashing.is_empty():
        return distinct
    first, second = clashing.filter(pl.col(key) == clashing[key][0]).head(2).iter_rows(named=True)
    column = next(name for name in columns if first[name] != second[name])
    tally.conflict(
        f"{files.table} {key} {columns}",
        clashing[key].n_unique(),
        f"{place_of(second, files)}: {key} {first[key]} has the {column.removeprefix(FURTHER)} "
        f"{second[column]} here, but {first[column]} at {place_of(first, files)}. Correct one, or "
        f"give each {key} a label of its own.",
    )
    return distinct.unique(key, keep="first", maintain_order=True)


def refuse_disagreement(
    table: pl.DataFrame, keys: Sequence[str], files: TableFiles, tally: Tally
) -> None:
    """Record a conflict for each further column in which two rows of one key have other values."""
    for column in table.select(FURTHER_COLUMNS).columns:
        distinct = table.drop_nulls(column).unique([*keys, column], keep="first")
        clashing = distinct.filter(pl.struct(keys).is_duplicated()).sort(*keys, FILE, ROW)
        if clashing.height:
            first, second = clashing.head(2).iter_rows(named=True)
            key = ", ".join(f"{name} {first[name]}" for name in keys)
            tally.conflict(
                f"{files.table} {column}",
                clashing.select(keys).n_unique(),
                f"{place_of(second, files)}: {key} has the {column.removeprefix(FURTHER)} "
                f"{second[column]} here, but {first[column]} at {place_of(first, files)}. Correct "
                "one, or remove it.",
            )


def typical(table: pl.DataFrame) -> list[pl.Expr]:
    """Return, for an aggregation, the one value of each further column that stands for a group.

    It is the mean of numbers and the most frequent text, with ties going by the alphabet. It is
    null if any of the group's values is.
    """
    values = []
    for name, dtype in table.select(FURTHER_COLUMNS).schema.items():
        cells = pl.col(name)
        # Sums of floats come out the same only in the same order.
        value = cells.sort().mean() if dtype.is_numeric() else cells.mode().min()
        values.append(pl.when(cells.null_count() == 0).then(value).alias(name))
    return values


def without_places(table: pl.DataFrame) -> pl.DataFrame:
    """Return the table without the columns that say which file and row each row came from."""
    return table.drop(FILE, ROW)
