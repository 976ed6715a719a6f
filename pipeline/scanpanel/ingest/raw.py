"""The raw tables, read and checked against each other."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import polars as pl

from scanpanel.config.prepare import Category
from scanpanel.errors import DataError, ScanpanelError
from scanpanel.ingest.canonical import Canonical
from scanpanel.ingest.complete_journey import CompleteJourney
from scanpanel.ingest.files import TableFiles
from scanpanel.ingest.keys import from_latest_file, one_row_each, respelled, without_places
from scanpanel.ingest.products import products_of
from scanpanel.ingest.reader import place_of
from scanpanel.ingest.sizes import parse_sizes
from scanpanel.ingest.tables import RawTables, Tally

PRESETS = {"canonical": Canonical, "complete_journey": CompleteJourney}
MONDAY = 1
_TRIP_FACTS = ["household", "date", "store"]


def read_raw(
    preset: str, files: Mapping[str, TableFiles], categories: Mapping[str, Category]
) -> RawTables:
    reader, tally = PRESETS[preset](files), Tally()
    problems: list[str] = []

    def attempt(read: Callable[[], pl.DataFrame | None]) -> pl.DataFrame | None:
        """Carry on past a bad table, so that one run reports them all."""
        try:
            return read()
        except DataError as error:
            problems.extend(error.problems)
            return None

    purchases = attempt(lambda: _purchases(reader, tally))
    products = attempt(lambda: _products(reader, tally))
    households = attempt(lambda: read_households(reader, tally))
    listed = None
    if purchases is not None or "trips" in files:
        listed = attempt(lambda: reader.trips(pl.DataFrame() if purchases is None else purchases))
    if purchases is None or products is None or problems:
        raise DataError(*problems)

    purchases = respelled(purchases, "product", products["product"], "purchases", tally)
    purchases, trips = _trips(purchases, listed, files, tally)
    if households is not None:
        households = respelled(households, "household", trips["household"], "households", tally)
    store_weeks, coverage, week_start = None, None, MONDAY
    if "store_weeks" in files:
        store_weeks, week_start = _store_weeks(reader, products, trips, categories, tally)
        coverage = reader.flag_coverage()
    purchases = _usable_lines(purchases, products, files["purchases"], tally)
    tally.counts |= {"trips": trips.height, "households": trips["household"].n_unique()}
    return RawTables(
        purchases, products, trips, store_weeks, coverage, households, week_start, tally.summary()
    )


def _purchases(reader: Canonical, tally: Tally) -> pl.DataFrame:
    files, purchases = reader.files["purchases"], reader.purchases()
    if purchases.is_empty():
        raise DataError(f"{files}: there are no rows below the header. Export it again.")
    tally.note("lines_read", purchases.height)
    if len(files.paths) > 1:
        one_row_each(purchases, "trip", ["household"], files)
    return from_latest_file(purchases, ["trip", "product"], files, tally)


def _keyed(table: pl.DataFrame, key: str, files: TableFiles, tally: Tally) -> pl.DataFrame:
    table = from_latest_file(table, [key], files, tally)
    distinct = one_row_each(table, key, without_places(table).drop(key).columns, files)
    tally.note(f"{files.table}_repeated", table.height - distinct.height)
    return without_places(distinct)


def _products(reader: Canonical, tally: Tally) -> pl.DataFrame:
    products = _keyed(reader.products(), "product", reader.files["products"], tally)
    sizes = products.get_column("size", default=products["brand"].clear(products.height))
    return products.with_columns(parse_sizes(sizes))


def read_households(reader: Canonical, tally: Tally) -> pl.DataFrame | None:
    if "households" not in reader.files:
        return None
    return _keyed(reader.households(), "household", reader.files["households"], tally)


def _trips(
    purchases: pl.DataFrame,
    listed: pl.DataFrame | None,
    files: Mapping[str, TableFiles],
    tally: Tally,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The purchases, with their labels as in trips, and every trip of either table."""
    split = {"date": pl.col("date").dt.date(), "time": pl.col("date").dt.time()}
    if listed is not None and "trips" in files:
        for column in ("trip", "household", "store"):
            purchases = respelled(purchases, column, listed[column], "purchases", tally)
        listed = from_latest_file(listed, ["trip"], files["trips"], tally)
    in_order = purchases.drop("product", "units", "spend").sort("date", maintain_order=True)
    seen = one_row_each(in_order.with_columns(**split), "trip", _TRIP_FACTS, files["purchases"])
    columns = ["trip", *_TRIP_FACTS, "time"]
    if listed is None:
        return purchases, seen.select(*columns, spend=pl.lit(None, pl.Float64))

    if "spend" not in listed.columns:
        listed = listed.with_columns(spend=pl.lit(None, pl.Float64))
    source = files.get("trips", files["purchases"])
    listed = one_row_each(listed.with_columns(**split), "trip", [*_TRIP_FACTS, "spend"], source)
    both = seen.join(listed, on="trip", maintain_order="left")
    for fact in _TRIP_FACTS:
        clashing = both.filter(pl.col(fact) != pl.col(f"{fact}_right"))
        if clashing.height:
            row = clashing.row(0, named=True)
            raise DataError(
                f"{place_of(row, files['purchases'])}: trip {row['trip']} has the {fact} "
                f"{row[fact]} here, but {row[f'{fact}_right']} in {source}. Correct one, or give "
                f"each trip a label of its own. Trips like this: {clashing.height:,}."
            )
    unlisted = seen.join(listed, on="trip", how="anti").select(columns)
    tally.note(
        "trips_only_in_purchases",
        unlisted.height,
        f"trips are in purchases but not in {source}; they are kept, with no basket spend.",
    )
    return purchases, pl.concat([listed.select(*columns, "spend"), unlisted], how="diagonal")


def _usable_lines(
    purchases: pl.DataFrame, products: pl.DataFrame, files: TableFiles, tally: Tally
) -> pl.DataFrame:
    bought = purchases.filter(pl.col("units") > 0)
    tally.note(
        "lines_without_units",
        purchases.height - bought.height,
        "purchase lines have zero or negative units, and are set aside.",
    )
    known = bought.filter(pl.col("product").is_in(products["product"].implode()))
    if known.is_empty():
        raise DataError(
            f"{files}: no line has positive units of a product in the products table. Check that "
            f"both spell products alike: {purchases['product'][0]} against "
            f"{products['product'].first()!s}."
        )
    tally.note(
        "lines_of_unknown_products",
        bought.height - known.height,
        "purchase lines are of products that are not in the products table, and are set aside.",
    )
    known = known.with_columns(spend=pl.when(pl.col("spend") > 0).then("spend"))
    tally.note("lines_without_price", known["spend"].null_count())
    return without_places(known).drop("date", "store")


def _store_weeks(
    reader: Canonical,
    products: pl.DataFrame,
    trips: pl.DataFrame,
    categories: Mapping[str, Category],
    tally: Tally,
) -> tuple[pl.DataFrame, int]:
    """The rows of the study's products, and the weekday that the weeks begin on."""
    files, wanted = reader.files["store_weeks"], products["product"].clear()
    for name, category in categories.items():
        with suppress(ScanpanelError):  # Preparation reports it, beside the other categories.
            wanted.append(products_of(name, category, products)["product"])
    table = reader.store_weeks(wanted).with_columns(pl.col("week").dt.date())
    weekdays = table["week"].dt.weekday()
    if weekdays.n_unique() > 1:
        odd = table.filter(weekdays != weekdays.mode().min()).row(0, named=True)
        raise DataError(
            f"{place_of(odd, files)}: the week {odd['week']} begins on another weekday than the "
            "rest. Give every week as the date of its first day."
        )
    table = respelled(table, "product", products["product"], "store_weeks", tally)
    table = respelled(table, "store", trips["store"], "store_weeks", tally)
    table = table.filter(pl.col("product").is_in(wanted.implode()))
    table = from_latest_file(table, ["store", "week", "product"], files, tally)
    merged = table.group_by("store", "week", "product").agg(
        pl.selectors.by_name("feature", "display", require_all=False).max(),
        *([pl.col("price").filter(pl.col("price") > 0).mean()] if "price" in table else []),
    )
    tally.note("store_weeks_repeated", table.height - merged.height)
    return merged, weekdays[0] if len(weekdays) else MONDAY
