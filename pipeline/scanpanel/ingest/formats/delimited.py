"""Text files as grids: cells between separators, or in fields of fixed width."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import accumulate, chain, islice
from pathlib import Path

import numpy as np
import polars as pl

from scanpanel.errors import DataError, counted
from scanpanel.ingest.formats.endings import cut_short, refuse_cut_last_cell
from scanpanel.ingest.formats.grid import (
    ROW,
    ROWS_SEARCHED,
    CellGrid,
    Dialect,
    EmptyFileError,
    below_header,
    folded,
    header_among,
)

SEPARATORS = ",\t;|"
_QUOTED = r'"[^"]*"'


class _OpenQuoteError(DataError):
    pass


def text_grids(
    blocks: Iterator[tuple[bytes, bool]], path: Path, dialect: Dialect, expected: Collection[str]
) -> Iterator[CellGrid]:
    """Yield a grid for each of the blocks of `line_blocks`.

    The header and the separator are those that show most of the `expected` names.
    """
    content, is_last = next(blocks)
    top = [line[0] for line in islice(re.finditer(rb".*\n?", content), ROWS_SEARCHED)]
    lines = [line.decode().rstrip("\n") for line in top]
    header, separator, position = text_header(lines, path, dialect, expected)
    if separator is None:
        yield from _fixed_width(chain([(content, is_last)], blocks), path, dialect.widths)
        return
    above = [_cells(line, separator, dialect) for line in lines[:position]]
    below_titles = chain([(content[sum(map(len, top[:position])) :], is_last)], blocks)
    carried, rows_before, open_quote = b"", 0, None
    for block, is_last in below_titles:
        body, has_line_end = carried + block, _has_line_end(block, path) if is_last else None
        if separator == " ":
            spaced = _lines(body).str.strip_chars().str.replace_all(r"\s+", " ")
            body = spaced.str.join("\n")[0].encode()
        rows = _TextRows(body, separator, dialect.quotes, path, position + 1 + rows_before)
        try:
            cells = rows.cells(len(header))
        except _OpenQuoteError as error:
            # A block may end inside a quoted cell, but no cell is as long as the next block.
            if is_last or error.problems == open_quote:
                raise
            carried, open_quote = body, error.problems
            continue
        table, skipped = below_header(cells, above, header, path, rows_before, is_last)
        if cells[:, -1].has_nulls():
            rows.refuse_ragged(skipped["row"])
        if has_line_end is False and not body.endswith(b'"'):
            refuse_cut_last_cell(cells[:, -1], path)
        yield CellGrid(
            table.lazy(), skipped, "doubtful" if separator == ";" else "likely", (), has_line_end
        )
        # A stand-in for the header sets the width that the next block's rows must have.
        carried = separator.join("h" * len(header)).encode() + b"\n"
        rows_before += cells.height


def text_header(
    lines: list[str], path: Path, dialect: Dialect, expected: Collection[str]
) -> tuple[list[str], str | None, int]:
    """Return the header among a file's first lines, its separator and its position.

    A file of fixed width has no separator, and the names of its fields stand for its header.
    """
    if not any(line.strip(f" {SEPARATORS}") for line in lines):
        raise EmptyFileError(path)
    separators = SEPARATORS + " " if dialect.spaces else SEPARATORS
    readings = [(s, _cells(line, s, dialect)) for line in lines for s in separators]
    best = header_among([cells for _, cells in readings], expected)
    separator, header = readings[best]
    if dialect.widths and not {folded(name) for name in expected} & set(map(folded, header)):
        return list(dialect.widths), None, 0
    return header, separator, best // len(separators)


def _has_line_end(last_block: bytes, path: Path) -> bool:
    if last_block.endswith(b"\0" * 4):
        raise cut_short(path, "it ends in zero bytes, as a copy does before it is filled in")
    return last_block.rstrip(b" \t").endswith(b"\n")


def _cells(line: str, separator: str, dialect: Dialect) -> list[str]:
    if separator == " ":
        return line.split()
    if not dialect.quotes:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _lines(content: bytes) -> pl.Series:
    return pl.Series([content.decode()]).str.split("\n").explode()


class _TextRows:
    """A header and the rows below it, as bytes. `first` is the header's row number in the file."""

    def __init__(self, body: bytes, separator: str, quotes: bool, path: Path, first: int) -> None:
        self.body, self.separator, self.path, self.first = body, separator, path, first
        self.quoted = quotes and b'"' in body

    def cells(self, width: int) -> pl.DataFrame:
        """Return the rows below the header as `width` columns of text."""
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
        """Return whether each quotation mark opens a cell, closes one, or is doubled inside one."""
        codes = np.frombuffer(b"\n" + self.body + b"\n", np.uint8)
        marks = np.flatnonzero(codes == ord('"'))
        is_edge = np.isin(np.arange(256), list(f'{self.separator}\n"'.encode()))
        outside = (codes[marks[::2] - 1], codes[marks[1::2] + 1])
        return len(marks) % 2 == 0 and all(is_edge[side].all() for side in outside)

    def _mend_quotes(self) -> None:
        """Quote the bare cells that hold a mark (`12" pizza`), which would else swallow rows."""
        text, edge = pl.Series([self.body.decode()]), rf"[{self.separator}\n]"
        cells = text.str.extract_all(
            rf' *"(?:[^"]|"")*" *(?:{edge}|\z)|[^{self.separator}\n]*(?:{edge}|\z)'
        ).explode()
        is_quoted = cells.str.contains(rf'\A *"(?:[^"]|"")*" *{edge}?\z')
        if len(unclosed := (cells.str.contains('^ *"') & ~is_quoted).arg_true()):
            row = self.first + int(cells.head(unclosed[0]).str.ends_with("\n").sum())
            raise _OpenQuoteError(
                f"{self.path}, row {row}: a quotation mark opens a cell and does not close it. "
                "Remove it, or give the table `quotes: false` if such marks are plain text. In "
                "the last row, it may mean that the file was cut short."
            )
        bare = cells.str.replace_all('"', '""').str.replace(
            rf'\A([^\n]*"[^{self.separator}\n]*)', '"${1}"'
        )
        trimmed = cells.str.replace(r'(?s)\A *(".*") *', "${1}")
        self.body = trimmed.zip_with(is_quoted, bare).str.join("")[0].encode()

    def refuse_ragged(self, excused: pl.Series) -> None:
        """Refuse any row with too few or too many cells, unless its number is `excused`.

        Polars would fill a short row with nulls, and doesn't say where a long one is.
        """
        text = pl.Series([self.body.decode()])
        text = text.str.replace_all(_QUOTED, "q") if self.quoted else text
        rows = text.str.split("\n").explode()
        cells = rows.str.count_matches(self.separator, literal=True) + 1
        is_ragged = (cells != cells[0]) & (rows.str.strip_chars(f" \t{self.separator}") != "")
        ragged = is_ragged.arg_true().cast(pl.Int64) + self.first
        if len(ragged := ragged.filter(~ragged.is_in(excused.implode()))):
            found = counted(cells[ragged[0] - self.first], "cell[|s]")
            more = counted(len(ragged) - 1, "more [row is|rows are] like it.")
            raise DataError(
                f"{self.path}, row {ragged[0]}: it has {found}, but "
                f"the header has {cells[0]}. Look for a stray separator or a file cut short."
                + (f" {more}" if len(ragged) > 1 else "")
            )


def _are_alike(cells: Iterable[str], names: Iterable[str]) -> bool:
    return list(map(folded, cells)) == list(map(folded, names))


def _fixed_width(
    blocks: Iterator[tuple[bytes, bool]], path: Path, widths: Mapping[str, int]
) -> Iterator[CellGrid]:
    """Yield a grid for each block of a file whose fields have these `widths`.

    Trailing spaces may have been trimmed, so the last field may be short or absent. A first line
    that holds the fields' names is a header.
    """
    line, ends, first = pl.col("line"), list(accumulate(widths.values())), 1
    fields = [
        line.str.slice(end - width, width).alias(name)
        for (name, width), end in zip(widths.items(), ends, strict=True)
    ]
    too_long = line.str.strip_chars_end().str.len_chars() > ends[-1]
    for content, is_last in blocks:
        has_line_end = _has_line_end(content, path) if is_last else None
        rows = _lines(content).to_frame("line").with_row_index(ROW, first)
        first += rows.height - 1
        rows = rows.filter(line.str.strip_chars() != "")
        odd = rows.filter(too_long | (line.str.len_chars() < [0, *ends][-2]))
        if odd.height:
            length = counted(len(odd["line"][0]), "character[|s]")
            raise DataError(
                f"{path}, row {odd[ROW][0]}: it has {length}, but the "
                f"fields take {ends[-1]}. If the layout differs, give the table its `widths`; else "
                f"look for a file cut short. Rows like this: at least {odd.height:,}."
            )
        cells = rows.select(ROW, *fields)
        if cells.height and cells[ROW][0] == 1 and _are_alike(cells.row(0)[1:], widths):
            cells = cells.slice(1)
        if has_line_end is False:
            refuse_cut_last_cell(cells[:, -1], path)
        yield CellGrid(cells.lazy(), has_line_end=has_line_end)
