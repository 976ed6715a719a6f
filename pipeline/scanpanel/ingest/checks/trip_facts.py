"""Each trip's label, household, date and store, from data that lack some of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest.checks.keys import typical
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE, place_of, set_aside
from scanpanel.ingest.presets.canonical import Canonical
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally, first_day_of_week

FACTS = ["household", "date", "store"]
ONE_STORE = "all"
NO_CARD = "(no household)"
MONDAY = 1


@dataclass(frozen=True)
class TripFacts:
    """Which of a trip's label and facts (household, date, store) the data have, and from where.

    Purchases take what they lack from trips. What is still missing, neither table uses.
    """

    taken: list[str]
    """The columns that purchases take from trips."""

    week_start: int | None
    """The weekday on which weeks begin, if the data have only weeks."""

    has_stores: bool
    has_labels: bool


def trip_key(columns: Collection[str]) -> list[str]:
    """Return those of the columns that tell one trip from another."""
    return ["trip"] if "trip" in columns else [n for n in (*FACTS, "week") if n in columns]


def first_weekday(table: pl.DataFrame, files: TableFiles) -> int:
    """Return the ISO weekday on which the table's weeks begin, which must be the same for all."""
    weekdays = table["week"].dt.weekday()
    if weekdays.n_unique() > 1:
        odd = table.filter(weekdays != weekdays.mode().min()).row(0, named=True)
        raise DataError(
            f"{place_of(odd, files)}: the week {odd['week']:%Y-%m-%d} begins on another weekday "
            "than the rest. Give every week as the date of its first day."
        )
    return weekdays[0] if len(weekdays) else MONDAY


def trip_facts(lines: RowBlocks, listed: pl.DataFrame | None, reader: Canonical) -> TripFacts:
    """Return what the purchase `lines` and the `listed` trips have, and say what they lack.

    It is a warning if the user could mend it: one table has the column, in no vendor's layout.
    """
    files, tally = reader.files, reader.tally
    taken, columns = [], {"purchases": lines.columns}
    if listed is not None:
        if "trip" in lines and "trip" in listed:
            offered = FACTS if "date" in lines else [*FACTS, "week"]
            taken = [name for name in offered if name in listed and name not in lines]
        columns = {"purchases": lines.columns + taken, "trips": listed.columns}
    _refuse_unplaced(columns, files)
    lacking = {
        column: " and ".join(name for name, names in columns.items() if column not in names)
        for column in ("date", "store", "trip")
    }
    for column, outcome in (
        ("date", "only weeks are used: each trip is dated to its week's first day"),
        ("store", "all trips count as being to one store"),
        ("trip", "a trip is all that a household bought in one store on one date"),
    ):
        if lacking[column]:
            is_wasted = any(column in names for names in columns.values())
            said = tally.warnings if is_wasted and type(reader) is Canonical else tally.notes
            said.append(f"there is no {column} in {lacking[column]}, so {outcome}.")
    weekly = {}
    if "date" not in columns["purchases"] and "week" in lines:
        weeks = pl.col("week").is_first_distinct()
        weekly["purchases"] = lines.collect(
            lambda part: part.select(FILE, ROW, "week").filter(weeks)
        )
    if listed is not None and "date" not in listed:
        weekly["trips"] = listed
    return TripFacts(taken, _week_start(weekly, files), not lacking["store"], not lacking["trip"])


def with_taken_facts(
    lines: pl.DataFrame,
    listed: pl.DataFrame,
    taken: list[str],
    files: Mapping[str, TableFiles],
    tally: Tally,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the lines with the `taken` columns of their trips, and the lines of unknown trips.

    The latter are set aside.
    """
    facts = listed.select("trip", *taken).unique("trip", keep="first")
    found = lines.join(facts, on="trip", maintain_order="left")
    unknown = lines.clear() if found.height == lines.height else lines.join(facts, "trip", "anti")
    set_aside(
        unknown,
        "lines_of_unknown_trips",
        "purchase [line is of a trip that is|lines are of trips that are] not in trips, so "
        f"[has|have] no {taken[0]}, and [is|are] set aside.",
        files["purchases"],
        tally,
    )
    return found, unknown


def completed(table: pl.DataFrame, facts: TripFacts) -> pl.DataFrame:
    """Return the table with trip, household, date and store, making up those that the data lack."""
    if facts.week_start is not None:
        day = pl.col("date" if "date" in table else "week").dt.replace_time_zone(None)
        table = table.with_columns(date=first_day_of_week(day.dt.truncate("1d"), facts.week_start))
    if not facts.has_stores:
        table = table.with_columns(store=pl.lit(ONE_STORE))
    if not facts.has_labels:
        household = pl.col("household").fill_null(NO_CARD)
        label = pl.concat_str(household, pl.col("date").dt.date(), "store", separator=" ")
        table = table.with_columns(trip=label)
    return table.drop("week", strict=False)


def _refuse_unplaced(tables: Mapping[str, list[str]], files: Mapping[str, TableFiles]) -> None:
    """Refuse a table that has no household, or neither a date nor a week."""
    problems = [
        f"{files[name]}: there is no column '{columns[0]}'{other}. Name it under "
        f"`data.{name}.columns: {{{columns[0]}: ...}}`"
        + (", or give `trips` with the same trip labels." if name == "purchases" else ".")
        for name, present in tables.items()
        for columns, other in ((["household"], ""), (["date", "week"], " or 'week'"))
        if not set(columns) & set(present)
    ]
    if problems:
        raise DataError(*problems)


def _week_start(tables: Mapping[str, pl.DataFrame], files: Mapping[str, TableFiles]) -> int | None:
    starts = {first_weekday(t, files[name]) for name, t in tables.items()}
    if len(starts) > 1:
        raise DataError(
            f"{files['trips']}: its weeks begin on another weekday than those of purchases. Give "
            "every week as the date of its first day."
        )
    return next(iter(starts), None)


def merged_trips(trips: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    """Return one row for each made-up trip label, with the baskets' spend added up."""
    spend = pl.when(pl.col("spend").count() > 0).then(pl.col("spend").sort().sum().round(8))
    merged = trips.group_by("trip", maintain_order=True).agg(
        pl.col("household", "store", FILE, ROW).first(),
        pl.col("date").min(),
        *([spend] if "spend" in trips else []),
        *typical(trips),
    )
    tally.note(
        "trips_merged",
        trips.height - merged.height,
        "row[|s] of trips [shares|share] a household, store and date with another, and [is|are] "
        "added to it.",
        is_routine=True,
    )
    return merged
