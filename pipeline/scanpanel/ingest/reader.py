"""A table from its files: columns found, renamed and typed, with the place of every fault."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from scanpanel.errors import ConfigError, DataError, listing, suggest
from scanpanel.ingest.cells import DOUBTFUL_LABELS, Kind, Notation, convert
from scanpanel.ingest.faults import CellError, require
from scanpanel.ingest.files import TableFiles
from scanpanel.ingest.formats import scan_file, unreadable
from scanpanel.ingest.grid import ROW, SKIPPED, Dialect, EmptyFileError, Grid, folded
from scanpanel.ingest.numbers import decimal_mark
from scanpanel.ingest.tables import Tally

FILE = "__file__"
"""The position of the row's file among the table's files."""

EXAMPLES = 3
Narrow = Callable[[pl.LazyFrame], pl.LazyFrame]


@dataclass(frozen=True)
class Schema:
    required: Mapping[str, Kind]
    optional: Mapping[str, Kind] = field(default_factory=dict)
    never_empty: tuple[str, ...] = ()
    others: Kind | None = None
    """How to read any further columns; None leaves them out."""

    codes: Mapping[str, Sequence[str | float]] = field(default_factory=dict)
    """The only values that some columns may hold."""

    unless: Mapping[str, str] = field(default_factory=dict)
    """Columns that are left out of a file that has a better one."""

    one_of: tuple[str, ...] = ()
    """Optional columns, of which a file must have one."""

    dialect: Dialect = field(default_factory=Dialect)

    @property
    def kinds(self) -> dict[str, Kind]:
        return {**self.required, **self.optional}


@dataclass(frozen=True)
class ParsedFile:
    """What one file gives by itself."""

    table: pl.DataFrame
    """Typed, with ROW."""

    skipped: pl.DataFrame
    """reason, row and cells of the rows that were not data."""

    warnings: list[str]
    """Each is a sentence without the file's name."""


def read_table(
    files: TableFiles, schema: Schema, tally: Tally, narrow: Narrow | None = None
) -> pl.DataFrame:
    """The typed table, with FILE and ROW. `narrow` drops rows before they are read and typed."""
    parts: dict[Path, pl.DataFrame] = {}
    problems: list[str] = []
    for position, path in enumerate(files.paths):
        try:
            parsed = parse_file(path, files, schema, narrow)
        except DataError as error:
            problems += error.problems
            continue
        tally.warnings += [f"{path}: {text}" for text in parsed.warnings]
        tally.skip(files.table, path, parsed.skipped)
        parts[path] = parsed.table.with_columns(pl.lit(position, pl.Int32).alias(FILE))
    if problems:
        raise DataError(*problems)
    if not (narrow or any(part.height for part in parts.values())):
        tally.warnings.append(f"{files}: there are no rows below the header.")
    filled = {path: part for path, part in parts.items() if part.height} or parts
    _refuse_numbers_and_text(filled)
    _refuse_lost_columns(filled, schema.never_empty)
    return pl.concat(filled.values(), how="diagonal_relaxed")


def parse_file(
    path: Path, files: TableFiles, schema: Schema, narrow: Narrow | None = None
) -> ParsedFile:
    try:
        grid = scan_columns(path, files, schema)
        table = (narrow(grid.table) if narrow else grid.table).collect()
    except EmptyFileError:
        if not schema.dialect.may_be_empty:
            raise
        nothing = pl.DataFrame(schema={ROW: pl.UInt32} | dict.fromkeys(schema.required, pl.String))
        typed = _typed(nothing, "decimal", path, files, schema)
        return ParsedFile(typed, pl.DataFrame(schema=SKIPPED), ["the file is empty."])
    except (OSError, pl.exceptions.PolarsError) as error:
        raise unreadable(path, error) from None
    written = [
        n
        for n in table.columns
        if schema.kinds.get(n, schema.others) == "label" and table.schema[n] == pl.String
    ]
    typed, warnings = _with_mended_labels(_typed(table, grid.points, path, files, schema), written)
    return ParsedFile(typed, grid.skipped, [*grid.warnings, *warnings])


def place_of(row: Mapping[str, object], files: TableFiles) -> str:
    return f"{files.paths[int(str(row[FILE]))]}, row {row[ROW]}"


def set_aside(
    rows: pl.DataFrame, reason: str, warning: str, files: TableFiles, tally: Tally
) -> None:
    """Count these rows of `files`, and keep their places and cells for the user to look at."""
    paths = pl.Series([str(path) for path in files.paths])
    shown = [name for name in rows.columns if name not in (FILE, ROW)]
    cells = (pl.lit(f"{name}=") + rows[name].cast(pl.String) for name in shown)
    listed = rows.select(
        reason=pl.lit(reason),
        file=paths.gather(rows[FILE]),
        row=pl.col(ROW).cast(pl.Int64),
        cells=pl.concat_str(cells, separator=", ", ignore_nulls=True),
    )
    tally.put_aside(reason, listed if rows.height else listed.clear(), warning)


def scan_columns(path: Path, files: TableFiles, schema: Schema) -> Grid:
    """One file's columns under our names. Headers match whatever their letter case."""
    kinds = schema.kinds
    renames = {
        n.lower() if n.lower() in kinds else n: own for n, own in files.source.columns.items()
    }
    for name in renames:
        if name not in kinds and schema.others is None:
            raise ConfigError(
                f"data.{files.table}.columns: {files.table} has no column '{name}'. "
                f"{suggest(name, kinds)}"
            )
    expected = {name: renames.get(name, name) for name in [*kinds, *renames]}
    numeric = [
        expected[name] for name, kind in kinds.items() if kind not in ("label", "text", "size")
    ]
    grid = scan_file(path, files.source, schema.dialect, expected.values(), numeric)
    present = [name for name in grid.table.collect_schema().names() if name != ROW]
    required, found, problems = [*schema.required, *renames], {}, []
    if not any(_alike(expected[name], own) for name in schema.one_of for own in present):
        required += schema.one_of[:1]
    for name, theirs in expected.items():
        matches = [theirs] if theirs in present else [n for n in present if _alike(n, theirs)]
        fix = f"Name it under `data.{files.table}.columns: {{{name}: ...}}`."
        if len(matches) > 1:
            problems.append(f"{path}: {listing(matches)} could each be '{theirs}'. {fix}")
        elif matches:
            found[name] = matches[0]
        elif name in required:
            problems.append(
                f"{path}: there is no column '{theirs}'. {suggest(theirs, present)} {fix}"
            )
    if problems:
        raise DataError(*problems)
    found = {name: own for name, own in found.items() if schema.unless.get(name) not in found}
    if schema.others:
        found |= {name: name for name in present if name not in [*found, *found.values()]}
    columns = (_column(theirs).alias(name) for name, theirs in found.items())
    return replace(grid, table=grid.table.select(ROW, *columns))


def _alike(one: str, other: str) -> bool:
    return folded(one) == folded(other)


def _column(name: str) -> pl.Expr:
    """`pl.col` would take some headers for patterns."""
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$") if is_pattern else pl.col(name)


def _typed(
    table: pl.DataFrame, points: str, path: Path, files: TableFiles, schema: Schema
) -> pl.DataFrame:
    source, columns, problems = files.source, [table[ROW]], []
    kinds = {name: schema.kinds.get(name) or schema.others or "any" for name in table.columns[1:]}
    numeric = [table[name] for name, kind in kinds.items() if kind in ("number", "flag", "any")]
    written = [cells for cells in numeric if cells.dtype == pl.String]
    sizes = (table[name].cast(pl.String) for name, kind in kinds.items() if kind == "size")
    written += [cells.str.extract(r"^\s*([\d.,]+)") for cells in sizes]
    notation = Notation(decimal_mark(written, source.decimal, points), source.date_format)
    for name, kind in kinds.items():
        try:
            values = convert(table[name], kind, notation)
            if name in schema.never_empty:
                require(values.is_not_null(), "is empty. Fill it, or remove the row")
            if codes := schema.codes.get(name):
                known = values.is_in(pl.Series(codes).cast(values.dtype).implode())
                require(known, f"is not one of {listing(codes)}. Correct it")
            columns.append(values.alias(name))
        except CellError as error:
            rows = table[error.rows].select(ROW, _column(name))
            problems.append(_fault(path, source.columns.get(name, name), rows, error.reason))
    if problems:
        raise DataError(*problems)
    return pl.DataFrame(columns)


def _fault(path: Path, column: str, rows: pl.DataFrame, reason: str) -> str:
    (row, value), *others = rows.head(1 + EXAMPLES).rows()
    shown = "the cell" if value in (None, "") else f"'{value}'"
    examples = ", ".join(f"row {k}" + (f" ('{cell}')" if cell else "") for k, cell in others)
    more = f" {rows.height - 1:,} more rows are like it, such as {examples}." if others else ""
    return f"{path}, row {row}, column {column}: {shown} {reason}.{more}"


def _with_mended_labels(table: pl.DataFrame, names: list[str]) -> tuple[pl.DataFrame, list[str]]:
    """A column of labels that all end in .0 has been through a program's floating point."""
    warnings, whole = [], r"^\d+[.,]0$"
    for name in names:
        labels = table[name].drop_nulls()
        if (
            len(labels)
            and labels.head(1).str.contains(whole)[0]
            and labels.str.contains(whole).all()
        ):
            table = table.with_columns(table[name].str.head(-2))
            warnings.append(f"every {name} ends in .0, so {labels[0]} is read as {labels[0][:-2]}.")
        elif len(doubtful := labels.filter(labels.is_in(DOUBTFUL_LABELS))):
            warnings.append(
                f"{len(doubtful):,} rows have the {name} '{doubtful[0]}', which is read as a "
                "label. If it means none, empty those cells."
            )
    return table, warnings


def _refuse_numbers_and_text(parts: Mapping[Path, pl.DataFrame]) -> None:
    """Joined, the numbers would turn into text, and a covariate into indicators."""
    first: dict[str, tuple[Path, bool]] = {}
    for path, part in parts.items():
        for cells in (cells for cells in part.iter_columns() if cells.count()):
            is_text = cells.dtype == pl.String
            other, was_text = first.setdefault(cells.name, (path, is_text))
            if is_text != was_text:
                text, numbers = (path, other) if is_text else (other, path)
                raise DataError(
                    f"{text}: {cells.name} is text here, but numbers in {numbers}. Write it alike."
                )


def _refuse_lost_columns(parts: Mapping[Path, pl.DataFrame], names: Sequence[str]) -> None:
    for name in names:
        having = [path for path, part in parts.items() if name in part]
        if having and (lacking := [path for path in parts if path not in having]):
            raise DataError(
                f"{lacking[0]}: there is no column '{name}', though {having[0]} has one. Give "
                "every file of a table the same columns."
            )
