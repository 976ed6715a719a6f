"""Excel workbooks as grids. Their library is imported only when needed."""

import io
import re
import zipfile
from collections.abc import Collection
from pathlib import Path

import polars as pl

from scanpanel.errors import DataError, listing, suggest
from scanpanel.ingest.formats.grid import (
    ROWS_SEARCHED,
    CellGrid,
    EmptyFileError,
    below_header,
    folded,
    header_among,
)


def excel_grid(
    content: bytes,
    path: Path,
    sheet: str | None,
    expected: Collection[str],
    usual_sheet: str | None,
) -> CellGrid:
    """Return the cells of the named sheet, or of the only one with most of the expected columns.

    If several have as many, the vendor's `usual_sheet` is taken.
    """
    import fastexcel

    try:
        book = fastexcel.read_excel(content)
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(
                f"{path}: it has no sheet '{sheet}'. {suggest(sheet, book.sheet_names)}"
            )
        sheets = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for name in (book.sheet_names if sheet is None else [sheet])
        }
        tops = {n: s.head(ROWS_SEARCHED).fill_null("").rows() for n, s in sheets.items() if len(s)}
        name = _sheet_among(tops, path, expected, usual_sheet)
        numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    except fastexcel.FastExcelError as error:
        raise ValueError(error) from None
    cells = pl.DataFrame(list(map(_in_full, sheets[name].iter_columns(), numbers.iter_columns())))
    top, position = tops[name], header_among(tops[name], expected)
    table, skipped = below_header(cells.slice(position + 1), top[:position], top[position], path)
    return CellGrid(table.lazy(), skipped, warnings=_error_cells(content))


def sheet_names(path: Path) -> list[str]:
    """Return the names of a workbook's sheets, or none if it can't be read."""
    import fastexcel

    try:
        return fastexcel.read_excel(path).sheet_names
    except fastexcel.FastExcelError:
        return []


def _error_cells(content: bytes) -> tuple[str, ...]:
    """Return a warning of cells such as #DIV/0!, which the library silently reads as empty."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return ()
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        sheets = (book.read(name) for name in book.namelist() if "worksheets/" in name)
        cells = [
            cell.decode()
            for sheet in sheets
            if b't="e"' in sheet
            for cell in re.findall(rb'<c r="(\w+)"[^>]* t="e"', sheet)
        ]
    warning = f"the cells {listing(cells)} hold errors such as #DIV/0!, and are read as empty."
    return (warning,) if cells else ()


def _sheet_among(
    tops: dict[str, list[tuple[str, ...]]], path: Path, expected: Collection[str], usual: str | None
) -> str:
    if not tops:
        raise EmptyFileError(path)
    wanted = set(map(folded, expected))
    scores = {
        name: max(len(wanted & set(map(folded, row))) for row in top) for name, top in tops.items()
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if usual in best:
        return usual
    if len(best) > 1:
        raise DataError(
            f"{path}: the sheets {listing(best)} fit alike. Give the table its `sheet`."
        )
    return best[0]


def _in_full(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """Return the cells as text with numbers in full, where the library rounds to nine decimals."""
    is_rounded = (text.cast(pl.Float64, strict=False) != numbers).fill_null(False)
    return numbers.cast(pl.String).zip_with(is_rounded, text).alias(text.name)
