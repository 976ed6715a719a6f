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
        content, warnings = _utf8(content, path, source, dialect)
        # A vendor's file with a quoted header has been saved again by some other program.
        quotes = dialect.quotes or content.startswith(b'"')
        dialect = replace(
            dialect,
            quotes=quotes if source.quotes is None else source.quotes,
            widths=source.widths or dialect.widths,
        )
        return replace(text_grid(content, path, dialect, expected), warnings=warnings)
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


def _utf8(
    content: bytes, path: Path, source: Source, dialect: Dialect
) -> tuple[bytes, tuple[str, ...]]:
    """With line feeds between the rows, and a warning if the encoding had to be judged."""
    warnings: tuple[str, ...] = ()
    if source.encoding or not content.isascii() or b"\0" in content[:2]:
        try:
            text = content.decode(source.encoding) if source.encoding else decode_unicode(content)
        except UnicodeDecodeError as error:
            row = content.count(b"\n", 0, error.start) + 1
            if source.encoding or not (dialect.encoding or _is_western(content)):
                raise DataError(
                    f"{path}, row {row}: the text is not {source.encoding or 'UTF-8'}. Give the "
                    "table its `encoding`, such as cp1252, cp1251 or cp932."
                ) from None
            text = content.decode(dialect.encoding or "cp1252")
            if not dialect.encoding:
                sample = " ".join(text[max(error.start - 10, 0) : error.start + 10].split())
                warnings = (
                    f"it is not UTF-8, and is read as Windows-1252: row {row} has '{sample}'. If "
                    "that is garbled, give the table its `encoding`.",
                )
        content = text.removeprefix("\ufeff").encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a"), warnings


def _is_western(content: bytes) -> bool:
    """Accents come one or two at a time, unlike other scripts' letters, and none is in UTF-8."""
    foreign = re.search(rb"[\x80-\xff]{3}|[\x00\x81\x8d\x8f\x90\x9d]", content)
    return not foreign and content.decode(errors="ignore").isascii()
