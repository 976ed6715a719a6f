"""One file as a table of untyped cells, whatever its format."""

import csv
import gzip
import io
import zlib
from collections import Counter
from pathlib import Path

import polars as pl

from scanpanel.config.data import Source
from scanpanel.encodings import decode_unicode
from scanpanel.errors import DataError

ROW = "__row__"
"""The row's number as its owner would count it: in a text file, the header is row 1."""

SEPARATORS = ",\t;|"


def scan_file(path: Path, source: Source) -> pl.LazyFrame:
    """Parquet keeps its types and stays lazy; every cell of a text file is text."""
    try:
        with path.open("rb") as file:
            if file.read(4) == b"PAR1":
                return _parquet(pl.scan_parquet(path, glob=False))
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if content.startswith(b"PAR1"):
            return _parquet(pl.scan_parquet(io.BytesIO(content)))
        return _delimited(_text(content, path, source), path)
    except (OSError, EOFError, zlib.error, csv.Error, pl.exceptions.PolarsError) as error:
        raise unreadable(path, error) from None


def unreadable(place: object, error: Exception) -> DataError:
    reason = str(error).strip().partition("\n")[0][:200]
    return DataError(
        f"{place}: it can't be read as CSV, TSV or Parquet ({reason}). It may be damaged or cut "
        "short: export it again."
    )


def _parquet(table: pl.LazyFrame) -> pl.LazyFrame:
    table.collect_schema()
    return table.with_row_index(ROW, 1)


def _text(content: bytes, path: Path, source: Source) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"<stata_dta>")):
        raise DataError(f"{path}: it is not CSV, TSV or Parquet. Save it as one of those.")
    try:
        text = content.decode(source.encoding) if source.encoding else decode_unicode(content)
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{path}, row {row}: the text is not {source.encoding or 'UTF-8'}. Give the table "
            "its `encoding`, such as cp1252."
        ) from None
    text = text.removeprefix("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _delimited(text: str, path: Path) -> pl.LazyFrame:
    body = text.lstrip("\n")
    header_row = len(text) - len(body) + 1
    header = body[: body.find("\n") + 1] or body
    if not header.strip():
        raise DataError(f"{path}: the file is empty. Export it again, or leave it out.")
    separator = max(SEPARATORS, key=header.count)
    names = [name.strip() for name in next(csv.reader([header], delimiter=separator))]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(f"{path}: two columns are called '{repeated[0]}'. Rename or remove one.")
    try:
        table = pl.read_csv(body.encode(), separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        _refuse_ragged_rows(body, separator, path, header_row)
        raise
    if table[:, -1].has_nulls():
        _refuse_ragged_rows(body, separator, path, header_row)
    renamed = {old: new for old, new in zip(table.columns, names, strict=True) if new}
    blank = pl.all_horizontal(pl.exclude(ROW).str.strip_chars().fill_null("") == "")
    table = table.select(pl.col(old).alias(new) for old, new in renamed.items())
    return table.with_row_index(ROW, header_row + 1).filter(~blank).lazy()


def _refuse_ragged_rows(text: str, separator: str, path: Path, header_row: int) -> None:
    """Polars would fill a short row with nulls, and doesn't say where a long one is."""
    rows = pl.Series([text]).str.replace_all(r'"[^"]*"', "").str.split("\n").explode()
    cells = rows.str.count_matches(separator, literal=True) + 1
    ragged = ((cells != cells[0]) & (rows.str.strip_chars(f" \t{separator}") != "")).arg_true()
    if len(ragged):
        raise DataError(
            f"{path}, row {ragged[0] + header_row}: it has {cells[ragged[0]]} cells, but the "
            f"header has {cells[0]}. Look for a stray separator or quotation mark, a title above "
            "the header, or a file cut short."
        )
