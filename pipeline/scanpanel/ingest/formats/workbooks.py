"""Excel workbooks and Stata files as grids. Their libraries are imported only when needed."""

import io
import re
import zipfile
from collections.abc import Collection
from pathlib import Path

import polars as pl

from scanpanel.errors import DataError, listing, suggest
from scanpanel.ingest.formats.grid import (
    ROW,
    ROWS_SEARCHED,
    CellGrid,
    EmptyFileError,
    below_header,
    folded,
    header_among,
)


def excel_grid(
    content: bytes, path: Path, sheet: str | None, expected: Collection[str]
) -> CellGrid:
    """Return the cells of the named sheet, or of the only one with most of the expected columns."""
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
        name = _sheet_among(tops, path, expected)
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
    tops: dict[str, list[tuple[str, ...]]], path: Path, expected: Collection[str]
) -> str:
    if not tops:
        raise EmptyFileError(path)
    wanted = set(map(folded, expected))
    scores = {
        name: max(len(wanted & set(map(folded, row))) for row in top) for name, top in tops.items()
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise DataError(
            f"{path}: the sheets {listing(best)} fit alike. Give the table its `sheet`."
        )
    return best[0]


def _in_full(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """Return the cells as text with numbers in full, where the library rounds to nine decimals."""
    is_rounded = (text.cast(pl.Float64, strict=False) != numbers).fill_null(False)
    return numbers.cast(pl.String).zip_with(is_rounded, text).alias(text.name)


def stata_headers(path: Path, encoding: str | None) -> list[str]:
    """Return the names of a Stata file's variables, without reading its rows."""
    import pyreadstat

    try:
        _, about = pyreadstat.read_dta(
            path, encoding=encoding, metadataonly=True, output_format="dict"
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(error) from None
    return list(about.column_names)


def stata_grid(content: bytes, encoding: str | None, numeric: Collection[str]) -> CellGrid:
    """Return a Stata file's cells.

    A column whose values all have labels becomes those labels, unless it is among the `numeric`.
    """
    import pyreadstat

    try:
        table, about = pyreadstat.read_dta(
            io.BytesIO(content), encoding=encoding, output_format="polars"
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(error) from None
    table, as_numbers = pl.DataFrame(table), set(map(folded, numeric))
    for name, storage in about.readstat_variable_types.items():
        if storage == "float" and table[name].dtype.is_float():
            table = table.with_columns(pl.col(name).cast(pl.Float32))
    for name, labels in about.variable_value_labels.items():
        codes = table[name]
        is_labelled = set(codes.drop_nulls().unique()) <= set(labels)
        if is_labelled and folded(name) not in as_numbers and codes.dtype.is_numeric():
            texts = {
                float(code): text for code, text in labels.items() if not isinstance(code, str)
            }
            # Two households may share a name, and would become one.
            if len(set(texts.values())) == len(texts):
                table = table.with_columns(
                    codes.cast(pl.Float64).replace_strict(texts, default=None)
                )
    return CellGrid(table.with_row_index(ROW, 1).lazy())
