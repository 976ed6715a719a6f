"""A user's file as it is looked at before any study names it, and what is proposed for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from scanpanel.config.source import Source
from scanpanel.ingest.cells.conversion import Kind, Notation, convert
from scanpanel.ingest.cells.faults import CellError
from scanpanel.ingest.cells.numbers import MISSING, parse_numbers
from scanpanel.ingest.formats.grid import ROW, CellGrid, Dialect, folded
from scanpanel.ingest.formats.scan import scan_file
from scanpanel.ingest.parsing.synonyms import SYNONYMS

MOST_ROWS = 2_000_000
"""Of a longer file, only the blocks that hold this many rows are looked at."""


@dataclass(frozen=True)
class UserFile:
    """One file, or one sheet of a workbook that has several."""

    folder: Path
    path: Path
    """It is relative to the folder."""

    sheet: str | None

    def __str__(self) -> str:
        return self.path.as_posix() + (f", sheet {self.sheet}" if self.sheet else "")

    def _grids(self) -> Iterator[CellGrid]:
        source = Source(path=[str(self.path)], sheet=self.sheet)
        return scan_file(self.folder / self.path, source, Dialect(), SYNONYMS)

    @cached_property
    def headers(self) -> list[str]:
        return [name for name in next(self._grids()).table.collect_schema() if name != ROW]

    def cells(self, headers: list[str] | None = None) -> dict[str, pl.Series]:
        """Return these columns, or else all, as text in which missing cells are null."""
        blocks: list[pl.DataFrame] = []
        for grid in self._grids():
            block = grid.table.collect()
            blocks.append(pl.DataFrame([_text(block[name]) for name in headers or self.headers]))
            if sum(map(len, blocks)) >= MOST_ROWS:
                break
        return {column.name: column.alias("") for column in pl.concat(blocks).iter_columns()}


@dataclass
class TableProposal:
    """The table that a file is taken for, with the keys that read it."""

    table: str
    columns: dict[str, str]
    """The file's header or stem for each of our names."""

    keys: dict[str, Any] = field(default_factory=dict)
    """The entry's other keys, such as `layout`."""

    remarks: list[str] = field(default_factory=list)
    """What was assumed, for the user to check."""

    doubts: list[str] = field(default_factory=list)
    """What the file does not tell, each with the key that settles it."""

    attributes: list[str] = field(default_factory=list)
    """Of choice data, the terms that may describe the brands, in the file's order."""

    @property
    def renamed(self) -> Mapping[str, str]:
        """The `columns` that the study must give, since they don't have our names."""
        return {name: header for name, header in self.columns.items() if folded(header) != name}


def as_numbers(cells: pl.Series) -> pl.Series | None:
    """Return text as numbers under either decimal mark, or None if some of it is no number."""
    distinct = cells.drop_nulls().unique()
    for mark in ".,":
        if len(distinct) and not (numbers := parse_numbers(distinct, mark)).has_nulls():
            return cells.replace_strict(distinct, numbers, default=None)
    return None


def as_kind(cells: pl.Series, kind: Kind) -> pl.Series | None:
    """Return text as the readers would convert it, or None if they would refuse it."""
    try:
        return convert(cells, kind, Notation(".", None))
    except CellError:
        return None


def as_indicator(cells: pl.Series) -> pl.Series | None:
    """Return text such as 0 and 1, or yes and no, as truth values, or None if it is other text."""
    flags = as_kind(cells, "flag") if cells.drop_nulls().n_unique() in (1, 2) else None
    return flags == 1 if flags is not None and flags.drop_nulls().is_in([0.0, 1.0]).all() else None


def _text(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration):
        return pl.Series(column.name, [], pl.String).clear(len(column))
    text = column.alias("").cast(pl.String).str.strip_chars().str.replace(r"^(-?\d+)\.0$", "${1}")
    return text.set(text.str.to_lowercase().is_in(MISSING), None).alias(column.name)
