"""A table among the other things that people keep in a sheet: titles, repeated headers, totals."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import polars as pl

from scanpanel.errors import DataError

ROW = "__row__"
"""The row's number as its owner would count it, from 1 at the top of the file."""

SKIPPED = {"reason": pl.String, "row": pl.Int64, "cells": pl.String}
ROWS_SEARCHED = 50
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totaal|totale)\b.{0,20}", re.I)


@dataclass(frozen=True)
class Dialect:
    """How a vendor writes its files. A table's settings in the study come first."""

    encoding: str | None = None
    """The encoding of files that are not Unicode."""

    quotes: bool = True
    spaces: bool = False
    """Whether runs of spaces may separate the cells."""

    widths: Mapping[str, int] = field(default_factory=dict)
    """Each field's name and width, if the file is of fixed width."""

    may_be_empty: bool = False
    sheet: str | None = None
    """The sheet that holds the table, in a workbook where several have its columns."""


@dataclass(frozen=True)
class CellGrid:
    """A block of one file's cells, with the column ROW, and the rows that were `skipped` as not
    data.
    """

    table: pl.LazyFrame
    skipped: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=SKIPPED))
    points: Literal["decimal", "likely", "doubtful"] = "decimal"
    """Whether the format makes the point in `1.234` a decimal mark: surely, likely or doubtfully.
    """

    warnings: tuple[str, ...] = ()
    has_line_end: bool | None = None
    """Whether the file's last row has a line end.

    It is None but in the last block of a text file.
    """

    headers: Mapping[str, str | None] = field(default_factory=dict)
    """Once the columns are matched, each of the file's headers with the name that it is read
    under, or None if it is not read.
    """

    not_dates: Mapping[str, str] = field(default_factory=dict)
    """The headers of numbers that must not be read as dates or weeks, each with the reason."""


class EmptyFileError(DataError):
    def __init__(self, path: Path) -> None:
        super().__init__(f"{path}: the file is empty. Export it again, or leave it out.")


def folded(name: str) -> str:
    """Return a header without its letter case and stray spaces, and with `_` between its words."""
    return "_".join(name.replace("\ufeff", "").split()).strip('"').casefold()


def header_among(rows: Sequence[Sequence[str]], expected: Collection[str]) -> int:
    """Return the position of the header among the rows.

    It is the first of those that hold most of the expected names and are not a narrow title.
    """
    wanted = {folded(name) for name in expected}
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    scores = [
        (len(wanted & {folded(cell) for cell in row}), 2 * count > max(filled))
        for row, count in zip(rows, filled, strict=True)
    ]
    return scores.index(max(scores))


def below_header(
    body: pl.DataFrame,
    above: Sequence[Sequence[str]],
    header: Sequence[str],
    path: Path,
    rows_before: int = 0,
    is_last: bool = True,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the body, all of whose cells are text, under the header's names, and the rows skipped.

    `above` are the rows above the header. `rows_before` rows lie between the header and this block
    of the body.
    """
    names = [" ".join(name.split()) for name in header]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(f"{path}: two columns are called '{repeated[0]}'. Rename or remove one.")
    named = zip(body.iter_columns(), names, strict=False)
    table = pl.DataFrame([cells.alias(name) for cells, name in named if name])
    table, headers = _without_gaps(table.with_row_index(ROW, len(above) + 2 + rows_before))
    ending = _ending(table) if is_last else []
    titles = [("title_row", k, _shown(row)) for k, row in enumerate(above, 1) if _shown(row)]
    skipped = pl.DataFrame(ending if rows_before else [*titles, *ending], SKIPPED, orient="row")
    return table.head(table.height - len(ending)), pl.concat([skipped, headers]).sort("row")


def _shown(cells: Sequence[str | None]) -> str:
    return ", ".join(cell.strip() for cell in cells if cell and cell.strip())


def _without_gaps(table: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the table without empty rows and repeated headers, and a list of those headers."""
    names = table.columns[1:]
    cells = [pl.nth(k).str.strip_chars(' \t\xa0\ufeff"').fill_null("") for k in range(table.width)]
    starts = ["", names[0], names[0].lower(), names[0].upper(), names[0].title()]
    suspects = table.filter(cells[1].is_in(starts))  # This rules out most rows cheaply.
    is_header = pl.all_horizontal(
        cell.str.to_lowercase() == name.lower() for cell, name in zip(cells[1:], names, strict=True)
    )
    gaps = suspects.filter(is_header | pl.all_horizontal(cell == "" for cell in cells[1:]))
    headers = gaps.filter(is_header).select(
        reason=pl.lit("repeated_header"), row=pl.col(ROW).cast(pl.Int64), cells=pl.nth(1)
    )
    return table.filter(~pl.col(ROW).is_in(gaps[ROW].implode())) if gaps.height else table, headers


def _ending(table: pl.DataFrame) -> list[tuple[str, int, str]]:
    """Return the reason, row and cells of each total or note under the last row of data."""
    found = []
    for number, *row in table.tail(min(ROWS_SEARCHED, max(table.height - 1, 0))).rows()[::-1]:
        column, word = next((k, cell) for k, cell in enumerate(row, 1) if cell and cell.strip())
        rest = _shown(row[column:])
        # A brand or a store may be called Total, but then other rows or the header name it too.
        if (
            _TOTAL.fullmatch(word.strip())
            and not re.search(r"[^\W\d_eE]|\d[-/]\d", rest)
            and (table[:, column] == word).sum() == 1
            and not any(name.endswith((f".{word}", f"_{word}")) for name in table.columns)
        ):
            found.append(("totals_line", number, _shown(row)))
        elif not rest and column == 1 and len(row) > 2 and re.search(r"\S \S*[^\W\d]", word):
            found.append(("footnote", number, word))
        else:
            break
    return found
