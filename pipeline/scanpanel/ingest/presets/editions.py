"""Tables whose files differ between a vendor's years, in their columns or in their names."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from scanpanel.ingest.formats.grid import folded
from scanpanel.ingest.formats.scan import file_headers
from scanpanel.ingest.parsing.reader import FILE, read_table
from scanpanel.ingest.parsing.schema import RowFilter, Schema
from scanpanel.ingest.presets.canonical import Canonical
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally


def files_with_column(
    files: TableFiles, schema: Schema, name: str, positions: Sequence[int]
) -> list[int]:
    """Return those of the files at these positions that have one of the schema's columns."""
    mapped = {column.lower(): header for column, header in files.source.columns.items()}
    expected = [mapped.get(column, column) for column in schema.kinds]
    return [
        position
        for position in positions
        if folded(mapped.get(name, name))
        in map(folded, file_headers(files.paths[position], files.source, schema.dialect, expected))
    ]


def read_some(
    reader: Canonical,
    table: str,
    positions: Sequence[int],
    schema: Schema,
    other: Schema | None = None,
    row_filter: RowFilter | None = None,
) -> RowBlocks:
    """Return the rows of some of a table's files, with FILE as their position among all of them.

    The study's `columns` that only the table's `other` layout has are not asked of these files.
    """
    files = reader.files[table]
    foreign = set(other.kinds) - set(schema.kinds) if other else set()
    columns = {n: header for n, header in files.source.columns.items() if n.lower() not in foreign}
    some = replace(
        files,
        source=files.source.model_copy(update={"columns": columns}),
        paths=tuple(files.paths[position] for position in positions),
        stamps=tuple(files.stamps[position] for position in positions),
    )
    rows = read_table(some, schema, reader.cache, reader.tally, row_filter)
    if len(positions) == len(files.paths):
        return rows
    position = pl.col(FILE).replace_strict(dict(enumerate(positions)), return_dtype=pl.Int32)
    return rows.map(lambda part: part.with_columns(position))


def of_each_file(values: Sequence[object], dtype: type[pl.DataType]) -> pl.Expr:
    """Return an expression for the value of each row's file, from one value for each file."""
    return pl.col(FILE).replace_strict(dict(enumerate(values)), return_dtype=dtype)


def renamed_like(
    rows: pl.DataFrame, reference: pl.DataFrame, code: str, column: str, tally: Tally
) -> pl.DataFrame:
    """Return one edition's products, with the `reference` edition's names in a column.

    A name that the reference lacks is replaced by the one that most of its products have there,
    as told by their `code`. Otherwise a brand that the vendor renamed would count as two.
    """
    if column not in rows or column not in reference:
        return rows
    known = reference.select(code, usual=column).drop_nulls().unique()
    strange = rows.select(code, name=column).filter(~pl.col("name").is_in(known["usual"].implode()))
    pairs = (
        strange.unique()
        .join(known, on=code)
        .group_by("name", "usual")
        .len()
        .filter(2 * pl.col("len") > pl.col("len").sum().over("name"))
        .sort("name")
    )
    if pairs.is_empty():
        return rows
    tally.note(
        f"products_{column}_renamed",
        pairs.height,
        f"[name|names] in the column {column} of products [differs|differ] between the vendor's "
        f"years for the same UPCs, so '{pairs['name'][0]}' is taken for '{pairs['usual'][0]}'. If "
        "that is wrong, correct the names in the files.",
    )
    return rows.with_columns(pl.col(column).replace(pairs["name"], pairs["usual"]))
