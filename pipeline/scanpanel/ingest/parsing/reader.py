"""A table from its files: parsed and typed, with the place of every fault."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest import row_blocks
from scanpanel.ingest.formats.endings import OPEN_END, refuse_odd_ends
from scanpanel.ingest.formats.grid import ROW, EmptyFileError, Grid
from scanpanel.ingest.formats.scan import unreadable
from scanpanel.ingest.parsing.column_types import Typist
from scanpanel.ingest.parsing.columns import scan_columns
from scanpanel.ingest.parsing.example_rows import witnesses
from scanpanel.ingest.parsing.parse_cache import Keep, ParsedFile, Store
from scanpanel.ingest.parsing.schema import Narrow, Schema
from scanpanel.ingest.row_blocks import Blocks
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally

FILE = "__file__"
"""The position of the row's file among the table's files."""


def read_table(
    files: TableFiles, schema: Schema, store: Store, tally: Tally, narrow: Narrow | None = None
) -> Blocks:
    """The typed table, with FILE and ROW."""
    codes = narrow and narrow.codes.unique().sort().to_list()
    settings = repr((files.source.model_dump(exclude={"path"}), schema, codes))
    found: dict[Path, ParsedFile] = {}
    problems: list[str] = []
    for path in files.paths:
        try:
            parsed = store.parsed(path, settings, partial(parse_file, path, files, schema, narrow))
        except DataError as error:
            problems += error.problems
            continue
        tally.warnings += [f"{path}: {text}" for text in parsed.warnings]
        tally.skip(files.table, path, parsed.skipped)
        found[path] = parsed
    if problems:
        raise DataError(*problems)
    refuse_odd_ends({path: parsed.has_line_end for path, parsed in found.items()})
    unusable = {name for parsed in found.values() for name in parsed.unusable}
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
    return Blocks(
        [pl.concat([shared, block], how="diagonal_relaxed") for block in placed],
        sum(part.height for part in filled.values()),
    )


def parse_file(
    path: Path,
    files: TableFiles,
    schema: Schema,
    narrow: Narrow | None = None,
    keep: Keep = pl.DataFrame.lazy,
) -> ParsedFile:
    """A large file is gone through twice: to see how it is written, and then to type it."""
    held: list[pl.DataFrame] = []
    shown, skipped, height, typist = pl.DataFrame(), [], 0, None
    for grid, cells in _cells(path, files, schema, narrow):
        typist = typist or Typist(path, files.source, schema, grid.points)
        held.append(cells)
        skipped.append(grid.skipped)
        height += cells.height
        # Columns of the user's own are judged by all their cells, in tables that are small.
        if height > row_blocks.BLOCK_ROWS and not schema.others:
            kinds, has_format = typist.kinds(cells), bool(files.source.date_format)
            firsts = [witnesses(block, kinds, has_format) for block in held]
            shown, held = witnesses(pl.concat([shown, *firsts]), kinds, has_format), []
    assert typist is not None
    again = (cells for _, cells in _cells(path, files, schema, narrow))
    typed = (typist.typed(cells, shown) for cells in ([pl.concat(held)] if held else again))
    parts = [keep(block) for block in typed if block is not None]
    warnings = [*grid.warnings, *typist.finish()]
    if not (height or narrow or grid.warnings):
        warnings.append("there are no rows below the header.")
    if grid.has_line_end is False:
        warnings.append(OPEN_END)
    rows = Blocks(parts, height)
    return ParsedFile(rows, pl.concat(skipped), warnings, grid.has_line_end, typist.unusable)


def _cells(
    path: Path, files: TableFiles, schema: Schema, narrow: Narrow | None
) -> Iterator[tuple[Grid, pl.DataFrame]]:
    try:
        for grid in scan_columns(path, files, schema):
            yield grid, (narrow.keep(grid.table) if narrow else grid.table).collect()
    except EmptyFileError:
        if not schema.dialect.may_be_empty:
            raise
        nothing = pl.DataFrame(schema={ROW: pl.UInt32} | dict.fromkeys(schema.required, pl.String))
        yield Grid(nothing.lazy(), warnings=("the file is empty.",)), nothing
    except (OSError, pl.exceptions.PolarsError) as error:
        raise unreadable(path, error) from None


def place_of(row: Mapping[str, object], files: TableFiles) -> str:
    return f"{files.paths[int(str(row[FILE]))]}, row {row[ROW]}"


def with_origins(table: pl.DataFrame, files: TableFiles) -> pl.DataFrame:
    """The table with `file` (an Enum of the paths) and `row` in place of FILE and ROW."""
    paths = [str(path) for path in files.paths]
    file = pl.Series(paths, dtype=pl.Enum(paths)).gather(table[FILE])
    return table.drop(FILE, ROW).with_columns(file=file, row=table[ROW].cast(pl.UInt32))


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


def _refuse_numbers_and_text(parts: Mapping[Path, Blocks], schema: Schema) -> None:
    """Joined, the numbers would turn into text, and a covariate into indicators."""
    if schema.others != "any":
        return
    first: dict[str, tuple[Path, bool]] = {}
    for path, part in parts.items():
        for cells in (cells for cells in part.collect().iter_columns() if cells.count()):
            is_text = cells.dtype == pl.String
            other, was_text = first.setdefault(cells.name, (path, is_text))
            if is_text != was_text:
                text, numbers = (path, other) if is_text else (other, path)
                raise DataError(
                    f"{text}: {cells.name} is text here, but numbers in {numbers}. Write it alike."
                )


def _check_lost_columns(parts: Mapping[Path, Blocks], schema: Schema, tally: Tally) -> None:
    columns = {path: part.columns for path, part in parts.items()}
    for name in (name for name in schema.kinds if name not in schema.one_of):
        having = [path for path, own in columns.items() if name in own]
        if having and (lacking := [path for path in parts if path not in having]):
            lost = f"{lacking[0]}: there is no column '{name}', though {having[0]} has one."
            if name in schema.never_empty:
                raise DataError(f"{lost} Give every file of a table the same columns.")
            tally.warnings.append(f"{lost} It is read as empty in {len(lacking):,} of the files.")
