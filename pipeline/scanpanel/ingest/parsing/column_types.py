"""A file's cells as typed columns, block by block, with the place of every fault."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from scanpanel.config.source import Source
from scanpanel.errors import DataError, counted, listing
from scanpanel.ingest.cells.conversion import (
    DOUBTFUL_LABELS,
    WHOLE,
    Kind,
    Notation,
    convert,
    is_among,
)
from scanpanel.ingest.cells.faults import CellError, require
from scanpanel.ingest.cells.numbers import decimal_mark
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.schema import FURTHER, Schema

EXAMPLES = 3
IN_UTC = (
    "its times are in UTC and are taken as they stand, so a trip may fall on another day than in "
    "the store. Give local times."
)


@dataclass
class _Fault:
    reason: str
    examples: list[tuple[int, object]]
    count: int = 0


class ColumnTyper:
    """Types the blocks of one file, and collects their faults for `finish` to raise together."""

    def __init__(self, path: Path, source: Source, schema: Schema, points: str) -> None:
        self.path, self.source, self.schema, self.points = path, source, schema, points
        self._faults: dict[str, _Fault] = {}
        self._unasked = schema.unasked([*source.columns, *source.none])
        self._failed = self._is_in_utc = False
        self._mended: dict[str, str] = {}
        self._doubtful: Counter[str] = Counter()
        self._first_doubtful: dict[str, str] = {}
        self._has_none: dict[str, bool] = {}
        self._flagged: dict[str, set[str]] = {}

    @property
    def unusable(self) -> list[str]:
        """The columns with a fault that the table can do without."""
        return [name for name in self._faults if name in self._unasked]

    def kinds(self, table: pl.DataFrame) -> dict[str, Kind]:
        kinds = self.schema.kinds | {FURTHER + n: kind for n, kind in self.schema.further.items()}
        return {name: kinds.get(name) or self.schema.others or "any" for name in table.columns[1:]}

    def typed(self, block: pl.DataFrame, examples: pl.DataFrame) -> pl.DataFrame | None:
        """Return the block with typed columns, or None once the file has a fault.

        `examples` are the file's `example_rows`, which are read with the block to settle its
        notation.
        """
        table = pl.concat([examples, block]) if examples.height else block
        notation, columns = self._notation(table), [block[ROW]]
        for name, kind in self.kinds(table).items():
            try:
                # Polars would take some headers for patterns.
                cells = self._with_nones(table[name].alias(""), name, kind)
                values = convert(cells, kind, notation)
                if name in self.schema.never_empty:
                    require(values.is_not_null(), "is empty. Fill it, or remove the row")
                if codes := self.schema.codes.get(name):
                    known = values.is_in(pl.Series(codes).cast(values.dtype).implode())
                    require(known, f"is not one of {listing(codes)}. Correct it")
            except CellError as error:
                rows = error.rows.filter(error.rows >= examples.height)
                self._note(name, error.reason, table[ROW].gather(rows), table[name].gather(rows))
                if name in self._unasked:
                    columns.append(pl.repeat(None, block.height, eager=True).alias(name))
                else:
                    self._failed = True
                continue
            self._is_in_utc |= name == "date" and kind == "time" and _is_in_utc(table[name])
            if kind == "label" and table.schema[name] == pl.String:
                values = self._mended_labels(values.alias(name), examples.height)
            columns.append(values.slice(examples.height).alias(name))
        return None if self._failed else pl.DataFrame(columns)

    def finish(self) -> list[str]:
        """Raise a `DataError` with the faults of all the blocks, or else return the warnings."""
        if self._failed:
            fatal = (name for name in self._faults if name not in self._unasked)
            raise DataError(*(f"{self.path}, {self._message(name)}" for name in fatal))
        warnings = [
            f"{self._message(name)} Until then, '{name}' is not read." for name in self.unusable
        ]
        if self._is_in_utc:
            warnings.append(IN_UTC)
        warnings += (
            f"no `{name}` is {listing(self.source.none[name])}, so all count as 1. Check the "
            "spelling under `none`."
            for name, has_none in self._has_none.items()
            if not has_none
        )
        for name, texts in self._flagged.items():
            if doubtful := _like_none(texts, self.source.none[name]):
                warnings.append(
                    f"a `{name}` of {listing(map(repr, doubtful))} counts as 1. If it means none, "
                    "list it under `none` too."
                )
        return [
            *warnings,
            *(
                f"every {name} ends in .0, so {label} is read as {label[:-2]}."
                for name, label in self._mended.items()
            ),
            *(
                f"{counted(count, '[row has|rows have]')} the {name} "
                f"'{self._first_doubtful[name]}', which is read as a label. If it means none, "
                "empty those cells."
                for name, count in self._doubtful.items()
            ),
        ]

    def _with_nones(self, cells: pl.Series, name: str, kind: Kind) -> pl.Series:
        """Return the cells with the study's texts for none as 0 in a flag, and null in a label."""
        if (texts := self.source.none.get(name)) is None:
            return cells
        is_none = is_among(cells, texts)
        if kind != "flag":
            return cells.set(is_none.fill_null(False), None)
        self._has_none[name] = self._has_none.get(name) or is_none.any()
        self._flagged.setdefault(name, set()).update(
            cells.filter(~is_none).unique().cast(pl.String)
        )
        return (~is_none).cast(pl.Float64)

    def _notation(self, table: pl.DataFrame) -> Notation:
        kinds = {n: kind for n, kind in self.kinds(table).items() if n not in self._unasked}
        numeric = [
            table[name].alias("")
            for name, kind in kinds.items()
            if kind in ("number", "flag", "any", "measure")
        ]
        written = [cells for cells in numeric if cells.dtype == pl.String]
        sizes = (table[name].cast(pl.String) for name, kind in kinds.items() if kind == "size")
        written += [cells.str.extract(r"^\s*([\d.,]+)") for cells in sizes]
        mark = decimal_mark(written, self.source.decimal, self.points)
        return Notation(mark, self.source.date_format)

    def _mended_labels(self, labels: pl.Series, example_count: int) -> pl.Series:
        """Return the labels without `.0` if all end in it, as after a program's floating point.

        Labels such as `NA` are counted for a warning, except among the first `example_count`.
        """
        known = labels.drop_nulls()
        if len(known) and known.head(1).str.contains(WHOLE)[0] and known.str.contains(WHOLE).all():
            self._mended.setdefault(labels.name, known[0])
            return labels.str.head(-2)
        in_block = labels.slice(example_count)
        if len(doubtful := in_block.filter(in_block.is_in(DOUBTFUL_LABELS))):
            self._doubtful[labels.name] += len(doubtful)
            self._first_doubtful.setdefault(labels.name, doubtful[0])
        return labels

    def _note(self, name: str, reason: str, rows: pl.Series, cells: pl.Series) -> None:
        """Record a column's faulty cells.

        One among the example rows is noted with its own block.
        """
        if len(rows):
            fault = self._faults.setdefault(name, _Fault(reason, []))
            if fault.reason == reason:
                fault.count += len(rows)
                room = 1 + EXAMPLES - len(fault.examples)
                fault.examples += zip(rows.head(room), cells.head(room).to_list(), strict=True)

    def _message(self, name: str) -> str:
        fault = self._faults[name]
        (row, value), *others = fault.examples
        shown = "the cell" if value in (None, "") else f"'{value}'"
        examples = ", ".join(f"row {k}" + (f" ('{cell}')" if cell else "") for k, cell in others)
        subject = counted(fault.count - 1, "more [row is|rows are]")
        more = f" {subject} like it, such as {examples}." if others else ""
        name = name.removeprefix(FURTHER)
        column = self.source.columns.get(name, name)
        return f"row {row}, column {column}: {shown} {fault.reason}.{more}"


def _like_none(texts: Iterable[str], nones: Iterable[str]) -> list[str]:
    """Return the texts that seem to mean none, as the `nones` do."""

    def bare(text: str) -> str:
        return re.sub(r"[\W_]", "", text.lower())

    known = set(map(bare, nones))
    is_reversed = known & {"1", "yes", "y", "true"}  # As in a flag for being out of stock.
    pattern = r"(?i)\W*(0(\.0)?|false|none|(no|not)([\W_].*)?)\W*"
    return sorted(
        t for t in texts if bare(t) in known or (re.fullmatch(pattern, t) and not is_reversed)
    )


def _is_in_utc(cells: pl.Series) -> bool:
    """Return whether the cells are times in UTC. Times that are all midnight are only dates."""
    if isinstance(cells.dtype, pl.Datetime) and cells.dtype.time_zone != "UTC":
        return False
    text = cells.head(100).cast(pl.String)
    return text.str.contains(r"(Z|UTC|\+00:?00)$").any() and not text.str.contains("00:00:00").all()
