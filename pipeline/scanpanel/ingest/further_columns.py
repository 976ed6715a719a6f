"""The further columns of trips, stores, store_weeks and calendar that a study's models name."""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest.checks.keys import from_latest_file, refuse_disagreement
from scanpanel.ingest.checks.labels import with_checked_text
from scanpanel.ingest.formats.grid import folded
from scanpanel.ingest.parsing.reader import place_of
from scanpanel.ingest.parsing.schema import FURTHER, FURTHER_COLUMNS
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import FurtherTable, Tally, qualified

PANEL_COLUMN = re.compile(
    r"household|occasion|brand|date|week|time|store|visit|sample|weight|counted|continues|opening"
    r"|choice|chosen|(mean_|row_)?quantity|trip_spend|elapsed_days|bought_last"
    r"|consumption_(rate|days)|inventory(_mean)?|(purchase|initial)_gap|(initial_)?loyalty|available(_[\d.]+)?"
    r"|price(_paid|_sd|_source)?|expected_price|feature|display|promotion|coupon_availability"
    r"|(any|category)_(price|feature|display|weight).*",
    re.IGNORECASE,
)
"""The names that a panel or a model gives to columns of its own."""

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def columns_to_read(
    named: Mapping[str, Sequence[str]],
    households: pl.DataFrame | None,
    files: Mapping[str, TableFiles],
    tally: Tally,
) -> dict[str, list[str]]:
    """Return those of each table's `named` columns whose name means nothing else.

    A column of the panel or of households keeps its meaning, with a warning. A name that two of
    the other tables share is an error.
    """
    described = [] if households is None else households.columns
    of_households = {name.casefold() for name in described}
    of_households |= {f"household_{name}" for name in of_households if PANEL_COLUMN.fullmatch(name)}
    table_of: dict[str, str] = {}
    for table, name in ((table, name) for table, names in named.items() for name in names):
        is_own = PANEL_COLUMN.fullmatch(name)
        if not (is_own or name.casefold() in of_households):
            if (other := table_of.setdefault(name, table)) != table:
                raise DataError(
                    f"the term '{name}' could be a column of {other} or of {table}. Name it "
                    f"`{qualified(other, name)}` or `{qualified(table, name)}`."
                )
        elif table in files:
            owner = "scanpanel's own column" if is_own else "the column of households"
            tally.warnings.append(
                f"{files[table]}: its '{name}' is not used, since that term is {owner}. To use it, "
                f"name the term `{qualified(table, name)}`."
            )
    return {table: [name for name in table_of if table_of[name] == table] for table in named}


def calendar_rows(
    table: pl.DataFrame, week_start: int, files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Return the calendar with one row for each `date`, or for each `week`.

    `week_start` is the ISO weekday on which the data's weeks begin.
    """
    if "date" in table and "week" in table:
        raise DataError(f"{files}: some files have dates and others weeks. Give them all dates.")
    key = "date" if "date" in table else "week"
    table = table.with_columns(pl.col(key).dt.date())
    if key == "week" and (odd := table.filter(pl.col(key).dt.weekday() != week_start)).height:
        row = odd.row(0, named=True)
        raise DataError(
            f"{place_of(row, files)}: the week {row['week']} begins on a {row['week']:%A}, but the "
            f"data's weeks begin on {WEEKDAYS[week_start - 1]}. Give each week as the date of its "
            "first day, or give the calendar a row for each `date`."
        )
    table = from_latest_file(table, [key], files, tally)
    refuse_disagreement(table, [key], files, tally)
    return table.group_by(key).agg(FURTHER_COLUMNS.drop_nulls().first())


def store_columns(stores: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Return each store with those of the named columns that the table has."""
    stores = stores if stores["chain"].count() else stores.drop("chain")
    headers = {folded(qualified("stores", header)): header for header in stores.columns}
    headers |= {folded(header): header for header in stores.columns}
    found = {name: name if name in stores else headers.get(folded(name)) for name in names}
    columns = (stores[header].alias(FURTHER + name) for name, header in found.items() if header)
    return stores.select("store", *columns)


def further_tables(
    tables: Mapping[str, pl.DataFrame | None], files: Mapping[str, TableFiles], tally: Tally
) -> dict[str, FurtherTable]:
    """Return the keys and further columns of each of these tables that has any of the latter."""
    keys = {
        "trips": ["trip"],
        "stores": ["store"],
        "store_weeks": ["store", "week", "product"],
        "calendar": ["date", "week"],
    }
    found = {}
    for name, table in tables.items():
        if table is None or not (columns := table.select(FURTHER_COLUMNS)).width:
            continue
        place = str(files[name]) if name in files else f"`data.{name}`"
        for header in (header for header, dtype in columns.schema.items() if dtype.is_temporal()):
            raise DataError(
                f"{place}: '{header.removeprefix(FURTHER)}' holds dates or times, which can't be a "
                "term. Make it a number, such as a count of days."
            )
        key = [column for column in keys[name] if column in table]
        rows = with_checked_text(table.select(*key, FURTHER_COLUMNS), name, key, tally)
        found[name] = FurtherTable(place, key, rows)
    return found
