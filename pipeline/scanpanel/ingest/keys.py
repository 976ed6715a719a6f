"""The keys that tie the tables together: repeated, in conflict, or spelled two ways."""

from collections.abc import Sequence

import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest.files import TableFiles
from scanpanel.ingest.formats import ROW
from scanpanel.ingest.reader import FILE, place_of
from scanpanel.ingest.tables import Tally


def from_latest_file(
    table: pl.DataFrame, keys: Sequence[str], files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Where several files hold the same key, only the last one by name counts."""
    if len(files.paths) == 1:
        return table
    latest = table.filter(pl.col(FILE) == pl.col(FILE).max().over(keys))
    tally.note(
        f"{files.table}_replaced_by_later_file",
        table.height - latest.height,
        f"rows of {files.table} have the same {' and '.join(keys)} in a later file, which wins.",
    )
    return latest


def one_row_each(
    table: pl.DataFrame, key: str, columns: Sequence[str], files: TableFiles
) -> pl.DataFrame:
    """A row for each key. Rows of one key must agree in `columns`."""
    distinct = table.unique([key, *columns], keep="first", maintain_order=True)
    clashing = distinct.filter(pl.col(key).is_duplicated())
    if clashing.is_empty():
        return distinct
    first, second = clashing.filter(pl.col(key) == clashing[key][0]).head(2).iter_rows(named=True)
    column = next(name for name in columns if first[name] != second[name])
    others = clashing[key].n_unique() - 1
    raise DataError(
        f"{place_of(second, files)}: {key} {first[key]} has the {column} {second[column]} here, "
        f"but {first[column]} at {place_of(first, files)}. Correct one, or give each {key} a "
        "label of its own." + (f" {others:,} more are like it." if others else "")
    )


def respelled(
    table: pl.DataFrame, column: str, reference: pl.Series, name: str, tally: Tally
) -> pl.DataFrame:
    """The table with `column` spelled as `reference` spells it, if one side has lost its zeros.

    `007` is taken for `7` only when one side has no such label at all and the match is one to one.
    """
    sides = [pl.DataFrame({"label": s.unique().drop_nulls()}) for s in (table[column], reference)]
    if sides[0]["label"].is_in(sides[1]["label"].implode()).all():
        return table
    bare = pl.col("label").str.replace(r"^0*(\d+?)(?:\.0+)?$", "${1}").alias("bare")
    own, theirs = (side.with_columns(bare) for side in sides)
    one_to_one = own["bare"].is_unique().all() and theirs["bare"].is_unique().all()
    lost_zeros = any(not side["label"].str.contains(r"^0\d+$").any() for side in (own, theirs))
    pairs = (
        own.join(theirs, on="bare").filter(pl.col("label") != pl.col("label_right")).sort("bare")
    )
    if pairs.is_empty() or not (one_to_one and lost_zeros):
        return table
    tally.note(
        f"{name}_{column}_labels_respelled",
        pairs.height,
        f"{column} labels in {name} match the other tables only without leading zeros or a "
        f"trailing .0, so {pairs['label'][0]} is taken for {pairs['label_right'][0]}.",
    )
    return table.with_columns(pl.col(column).replace(pairs["label"], pairs["label_right"]))


def without_places(table: pl.DataFrame) -> pl.DataFrame:
    return table.drop(FILE, ROW)
