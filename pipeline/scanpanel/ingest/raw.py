"""The raw tables, read and checked against each other."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

import polars as pl

from scanpanel.config.data import Data
from scanpanel.config.prepare import Category
from scanpanel.errors import DataError, ScanpanelError
from scanpanel.ingest.cells.sizes import parse_sizes
from scanpanel.ingest.checks.keys import (
    from_latest_file,
    in_one_spelling,
    one_row_each,
    refuse_disagreement,
    respelled,
    warn_of_lost_zeros,
    warn_of_two_spellings,
    without_places,
)
from scanpanel.ingest.checks.retail_chains import stores_with_chains, warn_of_unused_chains
from scanpanel.ingest.checks.shopping import read_shopping
from scanpanel.ingest.checks.trip_facts import MONDAY, ONE_STORE, TripFacts, first_weekday
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.further_columns import (
    calendar_rows,
    columns_to_read,
    further_tables,
    store_columns,
)
from scanpanel.ingest.parsing.parse_cache import ParseCache
from scanpanel.ingest.parsing.reader import FILE, with_origins
from scanpanel.ingest.parsing.schema import FURTHER_COLUMNS
from scanpanel.ingest.parsing.synonyms import likely_column
from scanpanel.ingest.presets import PRESETS
from scanpanel.ingest.presets.canonical import Canonical
from scanpanel.ingest.products import products_of
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import RawTables, Tally

T = TypeVar("T")


def read_raw(
    data: Data,
    files: Mapping[str, TableFiles],
    categories: Mapping[str, Category],
    cache: ParseCache,
    named: Mapping[str, Sequence[str]],
) -> RawTables:
    """Read and check the raw tables, and keep the purchase lines of the `categories`.

    `named` has each table's further columns that a model names. The faults of all the tables are
    raised together, as one `DataError`.
    """
    tally = Tally()
    reader = PRESETS[data.preset](files, cache, tally)
    reader.timestamps = data.timestamps
    problems: list[str] = []

    def attempt(read: Callable[[], T]) -> T | None:
        """Carry on past a bad table, so that one run reports them all."""
        try:
            return read()
        except DataError as error:
            problems.extend(error.problems)
            return None

    lines = attempt(lambda: _lines(reader, tally))
    products = attempt(lambda: _products(reader, tally))
    households = attempt(lambda: read_households(reader, tally))
    stores = attempt(lambda: _stores(reader, tally)) if "stores" in files else None
    reader.further = attempt(lambda: columns_to_read(named, households, files, tally)) or {}
    has_calendar = "calendar" in files and (
        files["calendar"].is_named or reader.further.get("calendar")
    )
    days = attempt(reader.calendar) if has_calendar else None
    wanted = _wanted(products, categories)
    listed = attempt(reader.trips) if "trips" in files else None
    stated = attempt(lambda: reader.store_weeks(wanted)) if "store_weeks" in files else None
    shopping = None
    if lines and products is not None and (listed is not None or "trips" not in files):
        kept = wanted if categories else products["product"]
        shopping = attempt(
            lambda: read_shopping(lines, listed, products, kept, reader, data.replace)
        )
    if shopping is None or products is None:
        raise DataError(*problems, *tally.conflicts())

    purchases, trips, facts, mentions = shopping
    for column in ("household", "store"):
        warn_of_two_spellings(trips[column], tally)
    if len(files["purchases"].paths) > 1:
        for column in ("household", "trip", "store"):
            warn_of_lost_zeros(trips[column], tally)
    if households is not None:
        households = respelled(households, "household", trips["household"], "households", tally)
    store_weeks, coverage, week_start = None, None, facts.week_start
    if stated is not None:
        source = files["store_weeks"]
        rows = respelled(stated, "product", products["product"], "store_weeks", tally)
        week_start = attempt(lambda: _week_start(rows, facts, source))
        store_weeks = attempt(lambda: _store_weeks(rows, wanted, trips, facts, source, tally))
        if (coverage := reader.flag_coverage(rows)) is not None:
            coverage = respelled(coverage, "store", trips["store"], "store_weeks", Tally())
    calendar = None
    if days is not None:
        start = week_start or MONDAY
        calendar = attempt(lambda: calendar_rows(days, start, files["calendar"], tally))
    if problems := problems + tally.conflicts():
        raise DataError(*problems)
    if facts.has_stores:
        visited = trips["store"].unique()
        stores = stores_with_chains(stores, mentions, visited, store_weeks, files, tally)
    else:
        warn_of_unused_chains(stores, mentions, files, tally)
        stores = None
    if "trips" not in files and categories:
        buying = purchases.select("household", "trip").n_unique()
        if buying > 0.9 * trips.height:
            tally.warnings.append(
                "nearly every trip buys one of the study's categories, so trips without a purchase "
                "seem to be missing. A model of whether to buy needs them: add `data.trips`."
            )
    tally.counts |= {"trips": trips.height, "households": trips["household"].n_unique()}
    described = None if stores is None else store_columns(stores, reader.further.get("stores", ()))
    further = further_tables(
        {"trips": trips, "stores": described, "store_weeks": store_weeks, "calendar": calendar},
        files,
    )
    return RawTables(
        purchases=purchases,
        products=products,
        trips=trips.drop(FURTHER_COLUMNS),
        store_weeks=None if store_weeks is None else store_weeks.drop(FURTHER_COLUMNS),
        flag_coverage=coverage,
        households=households,
        week_start=week_start or MONDAY,
        summary=tally.summary(),
        set_aside=tally.set_aside,
        has_days=facts.week_start is None,
        has_stores=facts.has_stores,
        stores=stores,
        further=further,
        columns=tally.columns,
    )


def _lines(reader: Canonical, tally: Tally) -> RowBlocks:
    lines = reader.purchases()
    if not lines.height:
        raise DataError(
            f"{reader.files['purchases']}: there are no rows below the header. Export it again."
        )
    tally.note("lines_read", lines.height)
    return lines


def _keyed(table: pl.DataFrame, key: str, files: TableFiles, tally: Tally) -> pl.DataFrame:
    """Return one row for each key, with its file and row, and count the rows that repeat it."""
    table = from_latest_file(table, [key], files, tally)
    distinct = one_row_each(table, key, without_places(table).drop(key).columns, files, tally)
    tally.note(f"{files.table}_repeated", table.height - distinct.height)
    return distinct


def _products(reader: Canonical, tally: Tally) -> pl.DataFrame:
    products = reader.products()
    for column in ("category", "brand"):
        products = in_one_spelling(products, column, "products", tally)
    products = without_places(_keyed(products, "product", reader.files["products"], tally))
    sizes = products.get_column("size", default=products["brand"].clear(products.height))
    sizes = _with_units(sizes.cast(pl.String), products)
    return products.with_columns(parse_sizes(sizes))


def _with_units(sizes: pl.Series, products: pl.DataFrame) -> pl.Series:
    """Return the sizes, with each bare number given its unit from a column of units, if there is
    one.

    A number that gets none, in a category where others do, is no size.
    """
    if (column := likely_column("size_unit", products.columns)) is None:
        return sizes
    alone = parse_sizes(sizes)
    joined = alone["size"].cast(pl.String) + " " + products[column].cast(pl.String)
    is_bare = alone["size_unit"].is_null()
    takes_unit = is_bare & parse_sizes(joined)["size_unit"].is_not_null()
    is_lost = is_bare & products["category"].is_in(
        products["category"].filter(takes_unit).implode()
    )
    return joined.zip_with(takes_unit, sizes.set(is_lost.fill_null(False), None))


def read_households(reader: Canonical, tally: Tally) -> pl.DataFrame | None:
    """Return the households table with one row for each household, or None if there is none."""
    if "households" not in reader.files:
        return None
    households = _keyed(reader.households(), "household", reader.files["households"], tally)
    return without_places(households)


def _stores(reader: Canonical, tally: Tally) -> pl.DataFrame | None:
    """Return the `stores` table, with one row for each store.

    One that was only found in `data.folder` may be about something else. A fault in it is therefore
    a warning, and None is returned.
    """
    files = reader.files["stores"]
    if files.is_named:
        return _keyed(reader.stores(), "store", files, tally)
    trial = Tally()
    try:
        stores = type(reader)(reader.files, reader.cache, trial).stores()
        stores = _keyed(stores, "store", files, trial)
        if conflicts := trial.conflicts():
            raise DataError(*conflicts)
    except DataError as error:
        tally.warnings.append(
            f"the stores table in `data.folder` is not used. {error.problems[0]} To use other "
            "files or settings, give `data.stores`."
        )
        return None
    tally.absorb(trial)
    return stores


def _wanted(products: pl.DataFrame | None, categories: Mapping[str, Category]) -> pl.Series:
    """Return the products of the study's categories."""
    wanted = pl.Series("product", [], pl.String)
    if products is not None:
        for name, category in categories.items():
            with suppress(ScanpanelError):  # Preparation reports it, beside the other categories.
                wanted.append(products_of(name, category, products)["product"])
    return wanted


def _week_start(store_weeks: pl.DataFrame, facts: TripFacts, files: TableFiles) -> int:
    """Return the ISO weekday on which weeks begin, in both the store file and the purchases."""
    start = first_weekday(store_weeks, files)
    if store_weeks.height and facts.week_start not in (None, start):
        raise DataError(
            f"{files}: its weeks begin on another weekday than those of purchases. Give every "
            "week as the date of its first day."
        )
    return facts.week_start or start


def _store_weeks(
    table: pl.DataFrame,
    wanted: pl.Series,
    trips: pl.DataFrame,
    facts: TripFacts,
    files: TableFiles,
    tally: Tally,
) -> pl.DataFrame:
    """Return one row for each store, week and wanted product.

    Repeated rows merge into the mean price and the larger flag. Further columns must agree.
    """
    if facts.has_stores and "store" not in table:
        raise DataError(
            f"{files}: there is no column 'store'. Name it under "
            "`data.store_weeks.columns: {store: ...}`."
        )
    if not facts.has_stores:
        if "store" in table and table["store"].n_unique() > 1:
            raise DataError(
                f"{files}: it has several stores, but the trips name none. Give the trips their "
                "store, or leave out `data.store_weeks`."
            )
        table = table.with_columns(store=pl.lit(ONE_STORE))
    table = table.with_columns(pl.col("week").dt.date())
    table = respelled(table, "store", trips["store"], "store_weeks", tally)
    table = table.filter(pl.col("product").is_in(wanted.implode()))
    table = from_latest_file(table, ["store", "week", "product"], files, tally)
    refuse_disagreement(table, ["store", "week", "product"], files, tally)
    mean_price = [pl.col("price").filter(pl.col("price") > 0).mean()] if "price" in table else []
    merged = table.group_by("store", "week", "product").agg(
        pl.selectors.by_name("feature", "display", require_all=False).max(),
        *mean_price,
        pl.selectors.by_name("available", require_all=False).max().ceil(),
        FURTHER_COLUMNS.max(),
        pl.col(FILE, ROW).min(),
    )
    tally.note("store_weeks_repeated", table.height - merged.height)
    in_time = pl.col("week").is_between(
        pl.lit(trips["date"].min()) - pl.duration(days=6), pl.lit(trips["date"].max())
    )
    is_visited = pl.col("store").is_in(trips["store"].unique().implode())
    if len(wanted) and merged.filter(in_time, is_visited).is_empty():
        tally.warnings.append(
            f"no row of {files} is of the study's products, in a store and week of the trips, so "
            "it gives no prices or flags. Check that it writes them as the other tables do."
        )
    return with_origins(merged, files)
