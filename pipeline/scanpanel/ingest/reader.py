"""A table from its files: columns found, renamed and typed, with the place of every fault."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from scanpanel.errors import ConfigError, DataError, suggest
from scanpanel.ingest.cells import CellError, Kind, convert
from scanpanel.ingest.files import TableFiles
from scanpanel.ingest.formats import ROW, scan_file, unreadable

FILE = "__file__"
"""The position of the row's file among the table's files."""


@dataclass(frozen=True)
class Schema:
    required: Mapping[str, Kind]
    optional: Mapping[str, Kind] = field(default_factory=dict)
    never_empty: tuple[str, ...] = ()
    others: Kind | None = None
    """How to read any further columns; None leaves them out."""


def read_table(
    files: TableFiles,
    schema: Schema,
    narrow: Callable[[pl.LazyFrame], pl.LazyFrame] = lambda table: table,
) -> pl.DataFrame:
    """The typed table, with FILE and ROW. `narrow` drops rows before they are read and typed."""
    kinds = {**schema.required, **schema.optional}
    parts = []
    problems: list[str] = []
    for position, path in enumerate(files.paths):
        try:
            table = narrow(scan_columns(path, files, schema)).collect()
            typed = _typed(table, path, files, schema, kinds)
            parts.append(typed.with_columns(pl.lit(position, pl.Int32).alias(FILE)))
        except DataError as error:
            problems += error.problems
        except (OSError, pl.exceptions.PolarsError) as error:
            problems += unreadable(path, error).problems
    if problems:
        raise DataError(*problems)
    return pl.concat(parts, how="diagonal_relaxed")


def place_of(row: Mapping[str, object], files: TableFiles) -> str:
    return f"{files.paths[int(str(row[FILE]))]}, row {row[ROW]}"


def scan_columns(path: Path, files: TableFiles, schema: Schema) -> pl.LazyFrame:
    """One file's columns under our names. Headers match whatever their letter case."""
    table = scan_file(path, files.source)
    present = [name for name in table.collect_schema().names() if name != ROW]
    known, renames = [*schema.required, *schema.optional], files.source.columns
    for name in renames:
        if name not in known and schema.others is None:
            raise ConfigError(
                f"data.{files.table}.columns: {files.table} has no column '{name}'. "
                f"{suggest(name, known)}"
            )
    by_lower_case = {name.strip().lower(): name for name in present}
    found, problems = {}, []
    for name in dict.fromkeys([*known, *renames]):
        theirs = renames.get(name, name)
        if match := theirs if theirs in present else by_lower_case.get(theirs.strip().lower()):
            found[name] = match
        elif name in schema.required or name in renames:
            problems.append(
                f"{path}: there is no column '{theirs}'. {suggest(theirs, present)} Name it under "
                f"`data.{files.table}.columns: {{{name}: ...}}`."
            )
    if problems:
        raise DataError(*problems)
    if schema.others:
        found |= {name: name for name in present if name not in [*found, *found.values()]}
    return table.select(ROW, *(_column(theirs).alias(name) for name, theirs in found.items()))


def _column(name: str) -> pl.Expr:
    """`pl.col` would take some headers for patterns."""
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$") if is_pattern else pl.col(name)


def _typed(
    table: pl.DataFrame, path: Path, files: TableFiles, schema: Schema, kinds: Mapping[str, Kind]
) -> pl.DataFrame:
    columns, problems = [table[ROW]], []
    for cells in table.drop(ROW).iter_columns():
        name = cells.name
        try:
            values = convert(cells, kinds.get(name) or schema.others or "any", files.source)
            if name in schema.never_empty and values.has_nulls():
                raise CellError(values.is_null().arg_true(), "is empty. Fill it, or remove the row")
            columns.append(values.alias(name))
        except CellError as error:
            first, more = error.rows[0], len(error.rows) - 1
            value = "the cell" if cells[first] in (None, "") else f"'{cells[first]}'"
            problems.append(
                f"{path}, row {table[ROW][first]}, column {files.source.columns.get(name, name)}: "
                f"{value} {error.reason}." + (f" {more:,} more rows are like it." if more else "")
            )
    if problems:
        raise DataError(*problems)
    return pl.DataFrame(columns)
