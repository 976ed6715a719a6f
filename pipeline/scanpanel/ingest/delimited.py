"""Text files as grids: cells between separators, or in fields of fixed width."""

import csv
import re
from collections.abc import Collection, Mapping
from itertools import accumulate, islice
from pathlib import Path

import numpy as np
import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest.grid import (
    ROW,
    ROWS_SEARCHED,
    Dialect,
    EmptyFileError,
    Grid,
    below_header,
    folded,
    header_among,
)

SEPARATORS = ",\t;|"
_QUOTED = r'"[^"]*"'


def text_grid(content: bytes, path: Path, dialect: Dialect, expected: Collection[str]) -> Grid:
    """`content` is UTF-8, with a line feed at the end of each row."""
    top = [line[0] for line in islice(re.finditer(rb".*\n?", content), ROWS_SEARCHED)]
    lines = [line.decode().rstrip("\n") for line in top]
    if not any(line.strip(f" {SEPARATORS}") for line in lines):
        raise EmptyFileError(path)
    separators = SEPARATORS + " " * dialect.spaces
    readings = [(s, _cells(line, s, dialect)) for line in lines for s in separators]
    best = header_among([cells for _, cells in readings], expected)
    (separator, header), position = readings[best], best // len(separators)
    if dialect.widths and not {folded(name) for name in expected} & set(map(folded, header)):
        return _fixed_width(content, path, dialect.widths)
    body = content[sum(map(len, top[:position])) :]
    if separator == " ":
        body = (
            _lines(body).str.strip_chars().str.replace_all(r"\s+", " ").str.join("\n")[0].encode()
        )
    rows = _Rows(body, separator, dialect.quotes, path, position + 1)
    cells = rows.cells(len(header))
    above = [_cells(line, separator, dialect) for line in lines[:position]]
    table, skipped = below_header(cells, above, header, path)
    if cells[:, -1].has_nulls():
        rows.refuse_ragged(skipped["row"])
    return Grid(table.lazy(), skipped, "doubtful" if separator == ";" else "likely")


def _cells(line: str, separator: str, dialect: Dialect) -> list[str]:
    if separator == " ":
        return line.split()
    if not dialect.quotes:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _lines(content: bytes) -> pl.Series:
    return pl.Series([content.decode()]).str.split("\n").explode()


class _Rows:
    """The header and all below it."""

    def __init__(self, body: bytes, separator: str, quotes: bool, path: Path, first: int) -> None:
        self.body, self.separator, self.path, self.first = body, separator, path, first
        self.quoted = quotes and b'"' in body

    def cells(self, width: int) -> pl.DataFrame:
        if self.quoted and not self._quotes_are_sound():
            self._mend_quotes()
        try:
            return pl.read_csv(
                self.body,
                separator=self.separator,
                has_header=False,
                schema={str(k): pl.String for k in range(width)},
                quote_char='"' if self.quoted else None,
            ).slice(1)
        except pl.exceptions.PolarsError:
            self.refuse_ragged(pl.Series(dtype=pl.Int64))
            raise

    def _quotes_are_sound(self) -> bool:
        """Whether each mark opens a cell, closes one, or is doubled inside one."""
        codes = np.frombuffer(b"\n" + self.body + b"\n", np.uint8)
        marks = np.flatnonzero(codes == ord('"'))
        is_edge = np.isin(np.arange(256), list(f'{self.separator}\n"'.encode()))
        outside = (codes[marks[::2] - 1], codes[marks[1::2] + 1])
        return len(marks) % 2 == 0 and all(is_edge[side].all() for side in outside)

    def _mend_quotes(self) -> None:
        """A mark inside a bare cell (`12" pizza`) is text; polars would let it swallow rows."""
        text, edge = pl.Series([self.body.decode()]), rf"[{self.separator}\n]"
        cells = text.str.extract_all(
            rf' *"(?:[^"]|"")*" *(?:{edge}|\z)|[^{self.separator}\n]*(?:{edge}|\z)'
        ).explode()
        is_quoted = cells.str.contains(rf'\A *"(?:[^"]|"")*" *{edge}?\z')
        if len(unclosed := (cells.str.contains('^ *"') & ~is_quoted).arg_true()):
            row = self.first + int(cells.head(unclosed[0]).str.ends_with("\n").sum())
            raise DataError(
                f"{self.path}, row {row}: a quotation mark opens a cell and does not close it. "
                "Remove it, or give the table `quotes: false` if such marks are plain text."
            )
        bare = cells.str.replace_all('"', '""').str.replace(
            rf'\A([^\n]*"[^{self.separator}\n]*)', '"${1}"'
        )
        trimmed = cells.str.replace(r'(?s)\A *(".*") *', "${1}")
        self.body = trimmed.zip_with(is_quoted, bare).str.join("")[0].encode()

    def refuse_ragged(self, excused: pl.Series) -> None:
        """Polars would fill a short row with nulls, and doesn't say where a long one is."""
        text = pl.Series([self.body.decode()])
        text = text.str.replace_all(_QUOTED, "q") if self.quoted else text
        rows = text.str.split("\n").explode()
        cells = rows.str.count_matches(self.separator, literal=True) + 1
        is_ragged = (cells != cells[0]) & (rows.str.strip_chars(f" \t{self.separator}") != "")
        ragged = is_ragged.arg_true().cast(pl.Int64) + self.first
        if len(ragged := ragged.filter(~ragged.is_in(excused.implode()))):
            raise DataError(
                f"{self.path}, row {ragged[0]}: it has {cells[ragged[0] - self.first]} cells, but "
                f"the header has {cells[0]}. Look for a stray separator or a file cut short."
                + (f" {len(ragged) - 1:,} more rows are like it." if len(ragged) > 1 else "")
            )


def _fixed_width(content: bytes, path: Path, widths: Mapping[str, int]) -> Grid:
    """Trailing spaces may have been trimmed, so the last field may be short or absent."""
    line, ends = pl.col("line"), list(accumulate(widths.values()))
    rows = _lines(content).to_frame("line").with_row_index(ROW, 1)
    rows = rows.filter(line.str.strip_chars() != "")
    too_long = line.str.strip_chars_end().str.len_chars() > ends[-1]
    odd = rows.filter(too_long | (line.str.len_chars() < [0, *ends][-2]))
    if odd.height:
        raise DataError(
            f"{path}, row {odd[ROW][0]}: it has {len(odd['line'][0])} characters, but the fields "
            f"take {ends[-1]}. If the layout differs, give the table its `widths`. Rows like "
            f"this: {odd.height:,}."
        )
    fields = (
        line.str.slice(end - width, width).alias(name)
        for (name, width), end in zip(widths.items(), ends, strict=True)
    )
    return Grid(rows.select(ROW, *fields).lazy())
