"""A table from its files: parsed and typed, with the place of every fault."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from pathlib import Path

import polars as pl

from scanpanel.errors import DataError, by_text, first_of
from scanpanel.ingest import row_blocks
from scanpanel.ingest.formats.endings import OPEN_END, refuse_odd_ends
from scanpanel.ingest.formats.grid import ROW, CellGrid, EmptyFileError
from scanpanel.ingest.formats.scan import unreadable
from scanpanel.ingest.parsing.column_types import ColumnTyper
from scanpanel.ingest.parsing.columns import scan_columns
from scanpanel.ingest.parsing.example_rows import example_rows
from scanpanel.ingest.parsing.overlooked import overlooked_columns
from scanpanel.ingest.parsing.parse_cache import Keep, ParseCache, ParsedFile
from scanpanel.ingest.parsing.schema import FURTHER, FURTHER_COLUMNS, RowFilter, Schema
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import ColumnUse, Tally

FILE = "__file__"
"""The position of the row's file among the table's files."""

EMPTY = "the file is empty."
"""This is said only of a vendor whose deliveries have such files, and is a note."""


def read_table(
    files: TableFiles,
    schema: Schema,
    cache: ParseCache,
    tally: Tally,
    row_filter: RowFilter | None = None,
) -> RowBlocks:
    """Return the files as one typed table, in which FILE and ROW say where each row was read."""
    codes = row_filter.codes.unique().sort().to_list() if row_filter else None
    settings = repr((files.source.model_dump(exclude={"path"}), schema, codes))
    found: dict[Path, ParsedFile] = {}
    problems: list[str] = []
    for path in files.paths:
        try:
            parsed = cache.parsed(
                path, settings, partial(parse_file, path, files, schema, row_filter)
            )
        except DataError as error:
            problems += error.problems
            continue
        tally.skip(files.table, path, parsed.skipped)
        found[path] = parsed
    if problems:
        raise DataError(*problems)
    _warn_once(found, tally)
    refuse_odd_ends({path: parsed.has_line_end for path, parsed in found.items()})
    unusable = {name for parsed in found.values() for name in parsed.unusable}
    _account(found, unusable, files, schema, tally)
    parts = {
        path: parsed.rows.map(lambda part: part.drop(unusable, strict=False))
        for path, parsed in found.items()
    }
    filled = {path: part for path, part in parts.items() if part.height} or parts
    _refuse_numbers_and_text(filled, schema)
    _check_lost_columns(filled, schema, tally)
    placed = [
        block.with_columns(pl.lit(position, pl.Int32).alias(FILE))
        for position, path in enumerate(files.paths)
        if path in filled
        for block in filled[path].parts
    ]
    shared = pl.concat([block.clear() for block in placed], how="diagonal_relaxed").collect().lazy()
    return RowBlocks(
        [pl.concat([shared, block], how="diagonal_relaxed") for block in placed],
        sum(part.height for part in filled.values()),
    )


def _warn_once(found: Mapping[Path, ParsedFile], tally: Tally) -> None:
    """Give each of the files' warnings once, however many of the files have it."""
    for text, having in by_text({str(p): parsed.warnings for p, parsed in found.items()}).items():
        (tally.notes if text == EMPTY else tally.warnings).append(f"{first_of(having)}: {text}")


def _account(
    found: Mapping[Path, ParsedFile],
    unusable: Collection[str],
    files: TableFiles,
    schema: Schema,
    tally: Tally,
) -> None:
    """Record the use of each of the files' columns, and warn of those that seem overlooked."""
    names: dict[str, str | None] = {}
    for parsed in found.values():
        names |= {header: name for header, name in parsed.headers.items() if not names.get(header)}
    uses = tally.columns.setdefault(files.table, {})
    for header, name in names.items():
        if not uses.get(header):
            uses[header] = None if name is None or name in unusable else _use(name, schema)
    overlooked = overlooked_columns(names, files.table, schema, tally.ignored_columns)
    tally.warnings += (f"{files}: {text}" for text in overlooked)


def _use(name: str, schema: Schema) -> ColumnUse:
    """Return what a column is for, from the name that it is read under."""
    if name in schema.kinds:
        return ColumnUse(schema.meanings.get(name, name))
    name = name.removeprefix(FURTHER)
    return ColumnUse(name, if_named=name, derived=schema.derived.get(name))


def parse_file(
    path: Path,
    files: TableFiles,
    schema: Schema,
    row_filter: RowFilter | None = None,
    keep: Keep = pl.DataFrame.lazy,
) -> ParsedFile:
    """Parse one file, and hand each typed block to `keep`.

    A large file is gone through twice: first to collect the `example_rows` that show how it is
    written, and then to type it.
    """
    held: list[pl.DataFrame] = []
    examples, skipped, height, typer = pl.DataFrame(), [], 0, None
    for grid, cells in _cells(path, files, schema, row_filter):
        typer = typer or ColumnTyper(path, files.source, schema, grid.points)
        held.append(cells)
        skipped.append(grid.skipped)
        height += cells.height
        # Columns of the user's own are judged by all their cells, in tables that are small.
        if height > row_blocks.BLOCK_ROWS and not (schema.others or schema.has_untyped_columns):
            kinds, has_format = typer.kinds(cells), bool(files.source.date_format)
            firsts = [example_rows(block, kinds, has_format) for block in held]
            examples, held = example_rows(pl.concat([examples, *firsts]), kinds, has_format), []
    assert typer is not None
    again = (cells for _, cells in _cells(path, files, schema, row_filter))
    typed = (typer.typed(cells, examples) for cells in ([pl.concat(held)] if held else again))
    parts = [keep(block) for block in typed if block is not None]
    warnings = [*grid.warnings, *typer.finish()]
    if not (height or row_filter or grid.warnings):
        warnings.append("there are no rows below the header.")
    if grid.has_line_end is False:
        warnings.append(OPEN_END)
    rows = RowBlocks(parts, height)
    return ParsedFile(
        rows, pl.concat(skipped), warnings, grid.has_line_end, typer.unusable, grid.headers
    )


def _cells(
    path: Path, files: TableFiles, schema: Schema, row_filter: RowFilter | None
) -> Iterator[tuple[CellGrid, pl.DataFrame]]:
    """Yield each grid of the file, with its cells loaded and filtered but not yet typed."""
    try:
        for grid in scan_columns(path, files, schema):
            yield grid, (row_filter.keep(grid.table) if row_filter else grid.table).collect()
    except EmptyFileError:
        if not schema.dialect.may_be_empty:
            raise
        nothing = pl.DataFrame(schema={ROW: pl.UInt32} | dict.fromkeys(schema.required, pl.String))
        yield CellGrid(nothing.lazy(), warnings=(EMPTY,)), nothing
    except (OSError, pl.exceptions.PolarsError) as error:
        raise unreadable(path, error) from None


def place_of(row: Mapping[str, object], files: TableFiles) -> str:
    """Return the file and row number of a row, for a message."""
    return f"{files.paths[int(str(row[FILE]))]}, row {row[ROW]}"


def with_origins(table: pl.DataFrame, files: TableFiles) -> pl.DataFrame:
    """Return the table with `file` (an Enum of the paths) and `row` in place of FILE and ROW."""
    paths = [str(path) for path in files.paths]
    file = pl.Series(paths, dtype=pl.Enum(paths)).gather(table[FILE])
    return table.drop(FILE, ROW).with_columns(file=file, row=table[ROW].cast(pl.UInt32))


def set_aside(
    rows: pl.DataFrame,
    reason: str,
    text: str,
    files: TableFiles,
    tally: Tally,
    *,
    is_routine: bool = False,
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
    tally.put_aside(reason, listed if rows.height else listed.clear(), text, is_routine=is_routine)


def _refuse_numbers_and_text(parts: Mapping[Path, RowBlocks], schema: Schema) -> None:
    """Refuse a column that is numbers in one file and text in another.

    Joined, the numbers would turn into text, and a covariate into indicators.
    """
    if not schema.has_untyped_columns or len(parts) == 1:
        return
    first: dict[str, tuple[Path, bool]] = {}
    for path, part in parts.items():
        table = part.collect(lambda rows: rows if schema.others else rows.select(FURTHER_COLUMNS))
        for cells in (cells for cells in table.iter_columns() if cells.count()):
            is_text = cells.dtype == pl.String
            other, was_text = first.setdefault(cells.name, (path, is_text))
            if is_text != was_text:
                text, numbers = (path, other) if is_text else (other, path)
                name = cells.name.removeprefix(FURTHER)
                raise DataError(
                    f"{text}: {name} is text here, but numbers in {numbers}. Write it alike."
                )


def _check_lost_columns(parts: Mapping[Path, RowBlocks], schema: Schema, tally: Tally) -> None:
    """Warn of a column that only some files have, or refuse it if it may never be empty."""
    columns = {path: part.columns for path, part in parts.items()}
    for name in (name for name in schema.kinds if name not in schema.one_of):
        having = [path for path, names in columns.items() if name in names]
        if having and (lacking := [path for path in parts if path not in having]):
            lost = f"{lacking[0]}: there is no column '{name}', though {having[0]} has one."
            if name in schema.never_empty:
                raise DataError(f"{lost} Give every file of a table the same columns.")
            tally.warnings.append(f"{lost} It is read as empty in {len(lacking):,} of the files.")
