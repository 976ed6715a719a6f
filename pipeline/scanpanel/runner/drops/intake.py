"""The stage `ingest`: what was read, and how it differs from the data that were last accepted."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import polars as pl

from scanpanel.config.study import Study
from scanpanel.errors import DataError, counted
from scanpanel.ingest.tables import (
    UNMATCHED_DAYS,
    ChoiceTables,
    ColumnUse,
    ColumnUses,
    RawTables,
)
from scanpanel.runner.drops.breaks import Difference
from scanpanel.runner.drops.contents import Contents
from scanpanel.runner.drops.days import UNDATED, Days, changed_days, days_of_file
from scanpanel.runner.drops.files import Accepted, earlier_parts, file_differences
from scanpanel.stored import opening, write_json

INTAKE_FOLDER = ".ingest"
INTAKE_FORMAT = 1


@dataclass(frozen=True)
class Intake:
    """The record of the input. One from release 0.1.0 has only its `summary` and its `days`."""

    summary: dict[str, Any]
    days: Days
    columns: ColumnUses = field(default_factory=dict)
    hashes: dict[str, str] = field(default_factory=dict)
    """Each file's hash, by its path from the study's folder."""

    counts: Accepted | None = None
    """The counts of raw data, with each file's path from the study's folder."""

    changed_files: list[str] = field(default_factory=list)
    """The files that are new or changed since the last accepted data, if there were any."""

    differences: list[Difference] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        tables: RawTables | ChoiceTables,
        study: Study,
        hashes: Mapping[Path, str],
        accepted: "Intake | None",
    ) -> Self:
        """Return the record of these tables, whose files have these `hashes`."""
        days = Days.of(tables, study.categories)
        if accepted and (accepted.days.last == UNDATED) != (days.last == UNDATED):
            accepted = None
        names = {str(path): study.relative_path(path) for path in hashes}
        known = accepted.hashes if accepted else {}
        changed = [str(p) for p, digest in hashes.items() if known.get(names[str(p)]) != digest]
        differences = list(_since(accepted, days, tables.summary, changed)) if accepted else []
        counts = None
        if isinstance(tables, RawTables):
            contents = Contents.of(tables, accepted.days.last if accepted else None)
            differences[:0] = _between_files(contents, days, accepted, names, changed)
            labels = contents.labels.group_by("table", "column", "label").agg(pl.sum("trips"))
            parts = contents.parts.with_columns(pl.col("file").replace(names))
            counts = Accepted(parts, labels.sort("table", "column", "label"))
        by_name = {names[str(path)]: digest for path, digest in hashes.items()}
        changed = changed if known else []
        return cls(tables.summary, days, tables.columns, by_name, counts, changed, differences)

    def save(self, folder: Path) -> None:
        (store := folder / "store").mkdir()
        frames = {"trips": self.days.trips, "prices": self.days.prices}
        for name, frame in (frames | (self.counts._asdict() if self.counts else {})).items():
            frame.write_parquet(store / f"{name}.parquet")
        index = {
            "format": INTAKE_FORMAT,
            "columns": {
                table: {header: use and asdict(use) for header, use in uses.items()}
                for table, uses in self.columns.items()
            },
            "hashes": self.hashes,
            "has_counts": self.counts is not None,
            "changed_files": self.changed_files,
            "differences": [asdict(difference) for difference in self.differences],
        }
        write_json(store / "index.json", index)
        write_json(folder / "summary.json", self.summary)

    @classmethod
    def load(cls, folder: Path) -> Self:
        with opening(folder, "summary of the data", INTAKE_FORMAT) as stored:
            index, counts = stored.index, None
            if index.get("has_counts"):
                counts = Accepted(stored.frame("store/parts"), stored.frame("store/labels"))
            columns = {
                table: {header: ColumnUse(**use) if use else None for header, use in uses.items()}
                for table, uses in index.get("columns", {}).items()
            }
            return cls(
                stored.summary(),
                Days(stored.frame("store/trips"), stored.frame("store/prices")),
                columns,
                index.get("hashes", {}),
                counts,
                index.get("changed_files", []),
                [Difference(**difference) for difference in index.get("differences", ())],
            )


def last_accepted(output: Path) -> Intake | None:
    """Return the record that lies with the results in this folder, or None if none is whole."""
    with suppress(DataError):
        return Intake.load(output / INTAKE_FOLDER)
    return None


def _since(
    accepted: Intake, days: Days, summary: Mapping[str, Any], changed: list[str]
) -> Iterator[Difference]:
    """Yield how the days that the `changed` files add or restate differ from the accepted ones."""
    yield from changed_days(accepted.days, days, changed)
    if (more := summary.get(UNMATCHED_DAYS, 0) - accepted.summary.get(UNMATCHED_DAYS, 0)) > 0:
        text = counted(more, "more [trip is|trips are] on days without purchases.")
        # The data's own warning says it already.
        yield Difference("min_trips_ratio", 0.0, changed, text, is_sure=False)


def _between_files(
    contents: Contents,
    days: Days,
    accepted: Intake | None,
    names: Mapping[str, str],
    changed: list[str],
) -> Iterator[Difference]:
    """Yield how each file of purchases or trips differs from the data before it.

    `names` has each file's path from the study's folder.
    """
    new, before = set(contents.parts["file"]), None
    if accepted:
        # Without the old files' names, only later days are known to be new.
        new = {path for path in new if accepted.hashes and names[path] not in accepted.hashes}
    if accepted and accepted.counts:
        paths = pl.col("file").replace({name: path for path, name in names.items()})
        before = Accepted(accepted.counts.parts.with_columns(paths), accepted.counts.labels)
    yield from file_differences(contents, before, changed, new)
    for part in contents.parts.iter_rows(named=True):
        if earlier_parts(part, contents.parts).height:
            is_new = part["is_later"] or part["file"] in new
            found = days_of_file(days, part["first"], part["last"], part["file"])
            yield from (replace(difference, is_new=is_new) for difference in found)
