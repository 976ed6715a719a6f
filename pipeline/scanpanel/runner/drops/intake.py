"""The stage `ingest`: what was read, and how it differs from the data that were last accepted."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import date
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
from scanpanel.runner.drops.breaks import Difference, break_warnings
from scanpanel.runner.drops.contents import SERIES, Contents
from scanpanel.runner.drops.days import (
    UNDATED,
    Days,
    changed_days,
    days_of_file,
    prices_of_store_files,
)
from scanpanel.runner.drops.files import Accepted, earlier_parts, file_differences
from scanpanel.runner.drops.other_tables import choice_file_differences, store_file_differences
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

    cuts: list[date] = field(default_factory=list)
    """The last day before each drop that had a break. They end the periods of the `counts`."""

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
        # Without the old files' names, only later days are known to be new.
        new = [
            path for path, name in names.items() if name not in known and (known or not accepted)
        ]
        counts, cuts = None, list[date]()
        if isinstance(tables, RawTables):
            cuts = accepted.cuts if accepted else []
            with_latest = sorted({*cuts, accepted.days.last}) if accepted else []
            contents = Contents.of(tables, with_latest)
            differences = list(_between_files(contents, days, accepted, names, changed, new))
            if break_warnings([d for d in differences if d.can_refuse], study.thresholds):
                cuts = with_latest
            counts = _kept_counts(contents, len(cuts), names)
            differences += store_file_differences(tables.known_in_store_files, new)
            if tables.store_weeks is not None:
                found = prices_of_store_files(days, tables.store_weeks)
                differences += (replace(d, can_refuse=d.files[0] in new) for d in found)
        else:
            differences = list(choice_file_differences(tables.by_file, new))
        if accepted:
            differences += _since(accepted, days, tables.summary, changed)
        by_name = {names[str(path)]: digest for path, digest in hashes.items()}
        changed = changed if known else []
        return cls(
            tables.summary, days, tables.columns, by_name, counts, cuts, changed, differences
        )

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
            "cuts": [cut.isoformat() for cut in self.cuts],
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
                [date.fromisoformat(cut) for cut in index.get("cuts", ())],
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
    changed: Collection[str],
    new: Collection[str],
) -> Iterator[Difference]:
    """Yield how each file of purchases or trips differs from the data before it.

    `names` has each file's path from the study's folder. The files that have `changed` since the
    `accepted` data include the `new` ones.
    """
    before = None
    if accepted and accepted.counts:
        paths = pl.col("file").replace({name: path for path, name in names.items()})
        before = Accepted(
            accepted.counts.parts.with_columns(paths).with_columns(series=SERIES),
            accepted.counts.labels,
        )
    for part in contents.parts.iter_rows(named=True):
        file, first = part["file"], part["first"]
        is_later = bool(accepted and first and first > accepted.days.last)
        is_new = is_later or file in new
        yield from file_differences(
            part, contents, is_new, None if is_later else before, file in changed
        )
        if earlier_parts(part, contents.parts).height:
            for found in days_of_file(days, first, part["last"], file):
                yield replace(found, can_refuse=found.can_refuse and is_new)


def _kept_counts(contents: Contents, last_period: int, names: Mapping[str, str]) -> Accepted:
    """Return the counts for the next drop to be held against, with no period after the last."""
    period = pl.col("period").clip(upper_bound=last_period)
    labels = contents.labels.group_by("table", "column", "label").agg(pl.sum("trips"))
    parts = contents.parts.with_columns(pl.col("file").replace(names), period).drop("series")
    return Accepted(parts, labels.sort("table", "column", "label"))
