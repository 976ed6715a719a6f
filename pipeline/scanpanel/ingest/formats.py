"""One file as a grid of cells, whatever its format. The format is told by the first bytes."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import polars as pl

from scanpanel.config.data import Source
from scanpanel.encodings import decode_unicode
from scanpanel.errors import DataError
from scanpanel.ingest.delimited import text_grid
from scanpanel.ingest.grid import ROW, Dialect, Grid
from scanpanel.ingest.workbooks import excel_grid, stata_grid

_EXCEL = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Before version 13, a Stata file begins with its release, its byte order and 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")


def scan_file(
    path: Path,
    source: Source,
    dialect: Dialect,
    expected: Collection[str],
    numeric: Collection[str] = (),
) -> Grid:
    """Parquet and Stata keep their types; every other cell is text. The `expected` names find the
    header, and the `numeric` columns of a Stata file keep their codes."""
    try:
        with path.open("rb") as file:
            if file.read(4) == b"PAR1":
                return _parquet(pl.scan_parquet(path, glob=False))
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if content.startswith(b"PAR1"):
            return _parquet(pl.scan_parquet(io.BytesIO(content)))
        if content.startswith(_EXCEL):
            return excel_grid(content, path, source.sheet, expected)
        if _STATA.match(content):
            return stata_grid(content, source.encoding, numeric)
        dialect = replace(
            dialect,
            quotes=dialect.quotes if source.quotes is None else source.quotes,
            widths=source.widths or dialect.widths,
        )
        return text_grid(_utf8(content, path, source, dialect), path, dialect, expected)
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
    reason = str(error).strip().partition("\n")[0][:200]
    return DataError(
        f"{place}: it can't be read as text, Parquet, Excel or Stata ({reason}). It may be "
        "damaged, cut short or in an archive: export or unpack it again."
    )


def _parquet(table: pl.LazyFrame) -> Grid:
    table.collect_schema()
    return Grid(table.with_row_index(ROW, 1))


def _utf8(content: bytes, path: Path, source: Source, dialect: Dialect) -> bytes:
    if source.encoding or not content.isascii() or b"\0" in content[:2]:
        content = _decoded(content, path, source, dialect).removeprefix("\ufeff").encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a")


def _decoded(content: bytes, path: Path, source: Source, dialect: Dialect) -> str:
    try:
        return content.decode(source.encoding) if source.encoding else decode_unicode(content)
    except UnicodeDecodeError as error:
        if dialect.encoding and not source.encoding:
            return content.decode(dialect.encoding)
        row = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{path}, row {row}: the text is not {source.encoding or 'UTF-8'}. Give the table "
            "its `encoding`, such as cp1252."
        ) from None
