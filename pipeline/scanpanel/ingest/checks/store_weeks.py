"""The store file, checked against the trips and the products."""

from collections.abc import Sequence

import polars as pl

from scanpanel.errors import DataError, counted, listing
from scanpanel.ingest.checks.keys import from_latest_file, refuse_disagreement
from scanpanel.ingest.checks.labels import respelling_by_file
from scanpanel.ingest.checks.trip_facts import ONE_STORE, TripFacts, first_weekday
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE, with_origins
from scanpanel.ingest.parsing.schema import FURTHER_COLUMNS
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally


def in_spelling_of(table: pl.DataFrame, reference: pl.Series, tally: Tally) -> pl.DataFrame:
    """Return the store file's rows with the column of `reference` spelled as that spells it."""
    labels = table.select(FILE, reference.name).unique()
    spelled = respelling_by_file(labels, reference, "store_weeks", tally)
    return table.with_columns(spelled.alias(reference.name))


def shared_week_start(store_weeks: pl.DataFrame, facts: TripFacts, files: TableFiles) -> int:
    """Return the ISO weekday on which weeks begin, in both the store file and the purchases."""
    start = first_weekday(store_weeks, files)
    if store_weeks.height and facts.week_start not in (None, start):
        raise DataError(
            f"{files}: its weeks begin on another weekday than those of purchases. Give every "
            "week as the date of its first day."
        )
    return facts.week_start or start


def with_stores_of_trips(
    table: pl.DataFrame,
    visited: pl.Series,
    facts: TripFacts,
    may_be_unvisited: pl.Expr,
    files: TableFiles,
    tally: Tally,
) -> pl.DataFrame:
    """Return the store file's rows with `store` spelled as the `visited` stores are.

    `may_be_unvisited` is true of each `store` that needs no warning if no household went there.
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
    table = in_spelling_of(table, visited, tally)
    _name_unvisited(table["store"].unique(), visited, may_be_unvisited, files, tally)
    return table


def known_shares(
    table: pl.DataFrame, references: Sequence[pl.Series], files: TableFiles
) -> pl.DataFrame:
    """Return the `RawTables.known_in_store_files`, for the column of each of the `references`."""
    week, paths = pl.col("week"), pl.Series([str(path) for path in files.paths])
    spans = table.group_by(FILE).agg(first=week.min(), last=week.max())
    spans = spans.with_columns(is_later=pl.col("last").min() < pl.col("first"))
    shares = []
    for reference in references:
        label = pl.col(reference.name)
        is_known = label.is_in(reference.implode()) | (
            pl.col("last").min().over(label) < pl.col("first")
        )
        labels = table.select(FILE, label).unique().join(spans, on=FILE)
        found = (
            labels.with_columns(is_known=is_known)
            .filter("is_later")
            .group_by(FILE)
            .agg(share=pl.mean("is_known"), example=label.filter(~pl.col("is_known")).min())
            .filter(pl.col("share") < 1)
            .sort(FILE)
        )
        column = pl.lit(reference.name).alias("column")
        shares.append(found.with_columns(paths.gather(found[FILE]).alias("file"), column))
    return pl.concat(shares).select("file", "column", "share", "example")


def merged_store_weeks(
    table: pl.DataFrame, wanted: pl.Series, trips: pl.DataFrame, files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Return one row for each store, week and wanted product.

    Repeated rows merge into the mean price and the larger flag. Further columns must agree.
    """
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


def _name_unvisited(
    stated: pl.Series,
    visited: pl.Series,
    may_be_unvisited: pl.Expr,
    files: TableFiles,
    tally: Tally,
) -> None:
    """Name the store file's stores that no trip is to.

    It is a warning if some visited stores have no rows, since they may be the same ones.
    """
    unvisited = stated.filter(~stated.is_in(visited.implode())).sort()
    uncovered = visited.filter(~visited.is_in(stated.implode())).sort()
    is_routine = uncovered.is_empty() or unvisited.to_frame().select(may_be_unvisited.all()).item()
    text = f"[store|stores] of {files} [is|are] in no trip ({listing(unvisited)})"
    if not is_routine:
        text += (
            f", and it has no row for {counted(len(uncovered), 'visited store[|s]')} "
            f"({listing(uncovered)}). If they are the same, spell them alike; if not, list them "
            "all in `data.stores`"
        )
    tally.note("stores_only_in_store_weeks", len(unvisited), f"{text}.", is_routine=is_routine)
    tally.note("stores_not_in_store_weeks", len(uncovered))


def name_unknown_products(
    table: pl.DataFrame, known: pl.Series, wanted: pl.Series, files: TableFiles, tally: Tally
) -> None:
    """Name the store file's products that are not `known`.

    It is a warning if some `wanted` products have no rows, since they may be the same ones.
    """
    stated = table["product"].unique()
    unknown = stated.filter(~stated.is_in(known.implode())).sort()
    tally.note(
        "products_only_in_store_weeks",
        len(unknown),
        f"[product|products] of {files} [is|are] not in the products table ({listing(unknown)}), "
        "so [its|their] prices and flags are not used.",
        is_routine=True,
    )
    if not wanted.is_in(stated.implode()).all():
        tally.warn_if_many("products_only_in_store_weeks", len(stated))
