"""One file as grids of cells, whatever its format. The format is told by the first bytes."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path

import polars as pl

from scanpanel.config.source import Source
from scanpanel.errors import DataError
from scanpanel.ingest import row_blocks
from scanpanel.ingest.formats.delimited import text_grids, text_header
from scanpanel.ingest.formats.grid import ROW, ROWS_SEARCHED, CellGrid, Dialect
from scanpanel.ingest.formats.stata import stata_grid, stata_headers
from scanpanel.ingest.formats.text import encoding_of, line_blocks, top_lines
from scanpanel.ingest.formats.workbooks import excel_grid

_EXCEL = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Before version 13, a Stata file begins with its release, its byte order and 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")


def scan_file(
    path: Path,
    source: Source,
    dialect: Dialect,
    expected: Collection[str],
    numeric: Collection[str] = (),
) -> Iterator[CellGrid]:
    """Yield the file as one or more grids. Parquet and Stata keep their types; other cells are
    text.

    The `expected` names find the header. The `numeric` columns of a Stata file keep their codes, in
    place of their value labels.
    """
    with _opened(path) as (file, start, is_zipped):
        if start.startswith(b"PAR1"):
            yield from _parquet(io.BytesIO(file.read()) if is_zipped else path)
        elif start.startswith(_EXCEL):
            yield excel_grid(file.read(), path, source.sheet, expected, dialect.sheet)
        elif _STATA.match(start):
            yield stata_grid(file.read(), source, numeric)
        else:
            yield from _text(file, path, source, dialect, expected)


def file_headers(
    path: Path, source: Source, dialect: Dialect, expected: Collection[str]
) -> list[str]:
    """Return the headers that `scan_file` would find, reading as little as the format allows."""
    with _opened(path) as (file, start, is_zipped):
        if _STATA.match(start) and not is_zipped:
            return stata_headers(path, source.encoding)
        if not (start.startswith((b"PAR1", *_EXCEL)) or _STATA.match(start)):
            lines = top_lines(file, source.encoding, dialect.encoding)[:ROWS_SEARCHED]
            dialect = _dialect_of(source, dialect, lines[0].startswith('"'))
            return [name.strip() for name in text_header(lines, path, dialect, expected)[0]]
        grid = next(scan_file(path, source, dialect, expected))
        return [name for name in grid.table.collect_schema() if name != ROW]


@contextmanager
def _opened(path: Path) -> Iterator[tuple[io.BufferedIOBase, bytes, bool]]:
    """Yield the unpacked file, its first bytes, and whether it is gzipped.

    Whatever goes wrong in reading it becomes a `DataError`.
    """
    try:
        with path.open("rb") as stored:
            is_zipped = stored.peek(2).startswith(b"\x1f\x8b")
            file = gzip.GzipFile(fileobj=stored) if is_zipped else stored
            start = file.read(16)
            file.seek(0)
            yield file, start, is_zipped
    except (
        OSError,
        EOFError,
        ValueError,
        zlib.error,
        csv.Error,
        pl.exceptions.PolarsError,
    ) as error:
        raise unreadable(path, error) from None


def unreadable(place: object, error: Exception) -> DataError:
    """Return the error for a file that its format's library could not read."""
    reason = str(error).strip().partition("\n")[0][:200]
    return DataError(
        f"{place}: it can't be read as text, Parquet, Excel or Stata ({reason}). It may be "
        "damaged, cut short or in an archive: export or unpack it again."
    )


def _parquet(file: Path | io.BytesIO) -> Iterator[CellGrid]:
    table = pl.scan_parquet(file, glob=False)
    for start in range(0, table.select(pl.len()).collect().item() or 1, row_blocks.BLOCK_ROWS):
        yield CellGrid(table.slice(start, row_blocks.BLOCK_ROWS).with_row_index(ROW, start + 1))


def _dialect_of(source: Source, usual: Dialect, starts_quoted: bool) -> Dialect:
    """Return a text file's dialect: the study's settings, or else the vendor's `usual` ones."""
    # A vendor's file with a quoted header has been saved again by some other program.
    quotes = usual.quotes or starts_quoted if source.quotes is None else source.quotes
    return replace(usual, quotes=quotes, widths=source.widths or usual.widths)


def _text(
    file: io.BufferedIOBase, path: Path, source: Source, dialect: Dialect, expected: Collection[str]
) -> Iterator[CellGrid]:
    encoding, warnings = encoding_of(file, path, source.encoding, dialect.encoding)
    lines = line_blocks(file, encoding)
    first, is_last = next(lines)
    dialect = _dialect_of(source, dialect, first.startswith(b'"'))
    for grid in text_grids(chain([(first, is_last)], lines), path, dialect, expected):
        yield replace(grid, warnings=warnings)
