"""The raw tables, read and checked against each other."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import polars as pl

from scanpanel.config.data import Preset
from scanpanel.config.prepare import Category
from scanpanel.errors import DataError, ScanpanelError
from scanpanel.ingest.files import TableFiles
from scanpanel.ingest.grid import ROW
from scanpanel.ingest.keys import (
    from_latest_file,
    in_one_spelling,
    one_row_each,
    respelled,
    warn_of_two_spellings,
    without_places,
)
from scanpanel.ingest.presets import PRESETS
from scanpanel.ingest.presets.canonical import Canonical
from scanpanel.ingest.products import products_of
from scanpanel.ingest.reader import FILE, place_of, set_aside
from scanpanel.ingest.sizes import parse_sizes
from scanpanel.ingest.tables import RawTables, Tally
from scanpanel.ingest.trip_facts import (
    FACTS,
    MONDAY,
    ONE_STORE,
    TripFacts,
    first_weekday,
    trip_key,
    with_trip_facts,
)


def read_raw(
    preset: Preset, files: Mapping[str, TableFiles], categories: Mapping[str, Category]
) -> RawTables:
    tally = Tally()
    reader = PRESETS[preset](files, tally)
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
    stated = None
    if "store_weeks" in files:
        wanted = _wanted(products, categories)
        stated = attempt(lambda: reader.store_weeks(wanted))
    if purchases is None or products is None or problems:
        raise DataError(*problems)

    purchases = respelled(purchases, "product", products["product"], "purchases", tally)
    facts = with_trip_facts(purchases, listed if "trips" in files else None, files, tally)
    trips = _trips(facts.purchases, facts.listed if "trips" in files else listed, files, tally)
    for column in ("household", "store"):
        warn_of_two_spellings(trips[column], tally)
    if households is not None:
        households = respelled(households, "household", trips["household"], "households", tally)
    store_weeks, coverage, week_start = None, None, facts.week_start or MONDAY
    if stated is not None:
        stated = respelled(stated, "product", products["product"], "store_weeks", tally)
        week_start = _week_start(stated, facts, files["store_weeks"])
        store_weeks = _store_weeks(stated, wanted, trips, facts, files["store_weeks"], tally)
        if (coverage := reader.flag_coverage()) is not None:
            coverage = respelled(coverage, "store", trips["store"], "store_weeks", Tally())
    purchases = _usable_lines(facts.purchases, products, files["purchases"], tally)
    tally.counts |= {"trips": trips.height, "households": trips["household"].n_unique()}
    return RawTables(
        *(purchases, products, trips, store_weeks, coverage, households, week_start),
        summary=tally.summary(),
        set_aside=tally.set_aside,
        has_days=facts.week_start is None,
        has_stores=facts.has_stores,
    )


def _purchases(reader: Canonical, tally: Tally) -> pl.DataFrame:
    files, purchases = reader.files["purchases"], reader.purchases()
    if purchases.is_empty():
        raise DataError(f"{files}: there are no rows below the header. Export it again.")
    tally.note("lines_read", purchases.height)
    if len(files.paths) > 1 and {"trip", "household"} <= set(purchases.columns):
        one_row_each(purchases, "trip", ["household"], files)
    return from_latest_file(purchases, [*trip_key(purchases), "product"], files, tally)


def _keyed(table: pl.DataFrame, key: str, files: TableFiles, tally: Tally) -> pl.DataFrame:
    table = from_latest_file(table, [key], files, tally)
    distinct = one_row_each(table, key, without_places(table).drop(key).columns, files)
    tally.note(f"{files.table}_repeated", table.height - distinct.height)
    return without_places(distinct)


def _products(reader: Canonical, tally: Tally) -> pl.DataFrame:
    products = reader.products()
    for column in ("category", "brand"):
        products = in_one_spelling(products, column, "products", tally)
    products = _keyed(products, "product", reader.files["products"], tally)
    sizes = products.get_column("size", default=products["brand"].clear(products.height))
    distinct = sizes.cast(pl.String).unique()
    parsed = parse_sizes(distinct).with_columns(written=distinct)
    each = (
        sizes.cast(pl.String)
        .to_frame("written")
        .join(parsed, "written", "left", maintain_order="left")
    )
    return products.with_columns(each.drop("written"))


def read_households(reader: Canonical, tally: Tally) -> pl.DataFrame | None:
    if "households" not in reader.files:
        return None
    return _keyed(reader.households(), "household", reader.files["households"], tally)


def _trips(
    purchases: pl.DataFrame,
    listed: pl.DataFrame | None,
    files: Mapping[str, TableFiles],
    tally: Tally,
) -> pl.DataFrame:
    """Every trip of either table."""
    split = {"date": pl.col("date").dt.date(), "time": pl.col("date").dt.time()}
    in_order = purchases.drop("product", "units", "spend").sort("date", maintain_order=True)
    seen = one_row_each(in_order.with_columns(**split), "trip", FACTS, files["purchases"])
    columns = ["trip", *FACTS, "time"]
    if listed is None:
        return seen.select(*columns, spend=pl.lit(None, pl.Float64))

    if "spend" not in listed.columns:
        listed = listed.with_columns(spend=pl.lit(None, pl.Float64))
    source = files.get("trips", files["purchases"])
    listed = one_row_each(listed.with_columns(**split), "trip", [*FACTS, "spend"], source)
    both = seen.join(listed, on="trip", maintain_order="left")
    for fact in FACTS:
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
    return pl.concat([listed.select(*columns, "spend"), unlisted], how="diagonal")


def _usable_lines(
    purchases: pl.DataFrame, products: pl.DataFrame, files: TableFiles, tally: Tally
) -> pl.DataFrame:
    bought = purchases.filter(pl.col("units") > 0)
    shown = [FILE, ROW, "household", "trip", "product", "units", "spend"]
    set_aside(
        purchases.filter(pl.col("units") <= 0).select(shown),
        "lines_without_units",
        "purchase lines have zero or negative units, and are set aside.",
        files,
        tally,
    )
    is_known = bought["product"].is_in(products["product"].implode()).fill_null(False)
    known = bought.filter(is_known)
    if known.is_empty():
        raise DataError(
            f"{files}: no line has positive units of a product in the products table. Check that "
            f"both spell products alike: {purchases['product'][0]} against "
            f"{products['product'].first()!s}."
        )
    set_aside(
        bought.filter(~is_known).select(shown),
        "lines_of_unknown_products",
        "purchase lines are of products that are not in the products table, and are set aside.",
        files,
        tally,
    )
    known = known.with_columns(spend=pl.when(pl.col("spend") > 0).then("spend"))
    tally.note("lines_without_price", known["spend"].null_count())
    return without_places(known).drop("date", "store")


def _wanted(products: pl.DataFrame | None, categories: Mapping[str, Category]) -> pl.Series:
    """The products of the study's categories."""
    wanted = pl.Series("product", [], pl.String)
    if products is not None:
        for name, category in categories.items():
            with suppress(ScanpanelError):  # Preparation reports it, beside the other categories.
                wanted.append(products_of(name, category, products)["product"])
    return wanted


def _week_start(store_weeks: pl.DataFrame, facts: TripFacts, files: TableFiles) -> int:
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
    """One row for each store, week and wanted product."""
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
    merged = table.group_by("store", "week", "product").agg(
        pl.selectors.by_name("feature", "display", require_all=False).max(),
        *([pl.col("price").filter(pl.col("price") > 0).mean()] if "price" in table else []),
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
    return merged
