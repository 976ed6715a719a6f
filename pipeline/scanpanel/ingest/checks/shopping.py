"""Purchase lines and trips, checked against each other one bucket of trips at a time.

Of the lines, only those that the study uses are kept, so memory does not grow with the others.
"""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from scanpanel.config.data import Replace
from scanpanel.errors import DataError
from scanpanel.ingest.checks.keys import from_latest_file, one_row_each
from scanpanel.ingest.checks.labels import respelling_by_file
from scanpanel.ingest.checks.plausibility import check_cards, check_lines, check_trips
from scanpanel.ingest.checks.retail_chains import chain_mentions
from scanpanel.ingest.checks.trip_facts import (
    FACTS,
    TripFacts,
    completed,
    merged_trips,
    trip_facts,
    trip_key,
    with_taken_facts,
)
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE, place_of, set_aside, with_origins
from scanpanel.ingest.parsing.schema import FURTHER_COLUMNS
from scanpanel.ingest.presets.canonical import Canonical
from scanpanel.ingest.row_blocks import RowBlocks, split
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally

MOST_ROUTINE_RETURNS = 0.1
IS_RETURN = (pl.col("units") < 0) | (pl.col("spend") < 0).fill_null(False)
IS_BOUGHT = (pl.col("units") > 0) & ~IS_RETURN


class Shopping(NamedTuple):
    """The checked purchase lines and trips, and what they say of the stores' chains."""

    purchases: pl.DataFrame
    trips: pl.DataFrame
    facts: TripFacts
    chain_mentions: pl.DataFrame
    receipts: pl.DataFrame
    """See `RawTables.receipts`."""


def read_shopping(
    lines: RowBlocks,
    listed: pl.DataFrame | None,
    products: pl.DataFrame,
    kept: pl.Series,
    reader: Canonical,
    replace: Replace,
) -> Shopping:
    """Check the purchase `lines` against the `listed` trips and the products, and return both.

    `listed` is None if there is no trips table. Only the lines of the `kept` products are returned,
    but all the trips are. `replace` says what a later file replaces.
    """
    files, tally, known = reader.files, reader.tally, products["product"]
    unclassified = known.filter(products["category"].is_null()).implode()
    references, receipts = [known], []
    if listed is not None:
        if "trip" in listed and len(files["trips"].paths) > 1:
            one_row_each(listed, "trip", ["household"], files["trips"], tally)
        listed = from_latest_file(listed, trip_key(listed.columns), files["trips"], tally)
        references += [listed[n] for n in ("trip", "household", "store") if n in listed]
    spelled = [
        respelling_by_file(
            lines.distinct_rows(FILE, labels.name), labels, "purchases", tally
        ).alias(labels.name)
        for labels in references
        if labels.name in lines
    ]
    lines = lines.map(lambda part: part.with_columns(spelled))
    facts = trip_facts(lines, listed, reader)
    key = "trip" if facts.has_labels else "household"
    listings = [] if listed is None else split(listed, key, lines.bucket_count)
    purchases, trips, mentions = [], [], []
    lines_with_trips = usable_lines = unclassified_lines = 0
    for bucket in lines.buckets(key, reader.cache.scratch):
        bucket = _latest(bucket, replace, files["purchases"], tally)
        if listed is None:
            bucket = completed(bucket, facts)
            bucket_trips = reader.baskets(bucket)
        else:
            bucket_trips = listings.pop(0)
            if facts.taken:
                bucket, lost = with_taken_facts(bucket, bucket_trips, facts.taken, files, tally)
                counts = _receipts(lost, _is_known(lost, known), files["purchases"])
                receipts.append(counts.with_columns(set_aside="lines"))
            bucket, bucket_trips = completed(bucket, facts), completed(bucket_trips, facts)
            mentions.append(chain_mentions(bucket_trips, "trips"))
            bucket_trips = bucket_trips if facts.has_labels else merged_trips(bucket_trips, tally)
            receipts.append(_in_files(bucket_trips.select("trip", FILE).unique(), files["trips"]))
        mentions.append(chain_mentions(bucket, "purchases"))
        is_known = _is_known(bucket, known)
        receipts.append(_receipts(bucket, is_known, files["purchases"]))
        found = _trips(bucket, bucket_trips, files, tally)
        trips.append(found if listed is not None else _without_returns(found, bucket, tally))
        lines_with_trips += bucket.height
        bucket = _usable(bucket, is_known, files["purchases"], tally)
        usable_lines += bucket.height
        unclassified_lines += int(bucket["product"].is_in(unclassified).sum())
        bucket = bucket.filter(pl.col("product").is_in(kept.implode()))
        check_lines(bucket.drop(FILE, ROW).drop_nulls("household"), tally)
        purchases.append(with_origins(bucket, files["purchases"]))
    if not usable_lines:
        raise _nothing_usable(lines, known, [] if lines_with_trips else facts.taken, files)
    tally.note(
        "lines_without_category",
        unclassified_lines,
        "purchase [line is of a product that has|lines are of products that have] no category.",
        is_routine=True,
    )
    all_trips, all_purchases = pl.concat(trips), pl.concat(purchases)
    tally.warn_if_many("lines_repeated", all_purchases.height)
    for key in ("lines_of_unknown_products", "lines_without_category"):
        tally.warn_if_many(key, usable_lines)
    for key in ("lines_without_units", "lines_with_negative_spend"):
        tally.warn_if_many(key, lines_with_trips, MOST_ROUTINE_RETURNS)
    check_cards(all_trips, files.get("trips", files["purchases"]), tally)
    check_trips(all_trips, lines_with_trips, tally)
    return Shopping(
        all_purchases,
        all_trips.drop("in_purchases"),
        facts,
        pl.concat(mentions),
        pl.concat(receipts, how="diagonal"),
    )


def _is_known(lines: pl.DataFrame, known: pl.Series) -> pl.Series:
    return lines["product"].is_in(known.implode()).fill_null(False)


def _receipts(lines: pl.DataFrame, is_known: pl.Series, files: TableFiles) -> pl.DataFrame:
    """Return the rows of `RawTables.receipts` for lines of which some products are known."""
    is_usable = IS_BOUGHT & is_known
    counts = lines.select(
        lines=pl.repeat(1, pl.len()),
        unknown_products=~is_known,
        set_aside=~is_usable,
        unpriced=is_usable & (pl.col("spend") <= 0).fill_null(True),
        contents=pl.col("product").hash() * (pl.col("units").hash() | 1) // 2**32,
    )
    # A trip's lines come together, so running sums leave few rows to group.
    is_last = pl.any_horizontal(pl.col("trip", FILE).ne_missing(pl.col("trip", FILE).shift(-1)))
    ends = lines.select(is_last).to_series()
    totals = counts.select(pl.all().cast(pl.Int64).cum_sum().filter(ends))
    runs = totals.select(pl.all() - pl.all().shift(fill_value=0))
    runs = lines.select("trip", FILE).filter(ends).hstack(runs)
    return _in_files(runs.group_by("trip", FILE).sum(), files)


def _in_files(rows: pl.DataFrame, files: TableFiles) -> pl.DataFrame:
    """Return the rows with the name of their `table` and the path of their `file`, for FILE."""
    paths = pl.Series([str(path) for path in files.paths]).cast(pl.Categorical)
    table = pl.lit(files.table).cast(pl.Categorical)
    return rows.drop(FILE).with_columns(table=table, file=paths.gather(rows[FILE]))


def _without_returns(trips: pl.DataFrame, lines: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    """Return the trips without those on which something was returned and nothing bought."""
    kept, trip = trips, pl.col("trip")
    if len(returning := lines.select(trip.filter(IS_RETURN)).to_series()):
        buying = lines.select(trip.filter(trip.is_in(returning.implode()), IS_BOUGHT)).to_series()
        kept = trips.filter(~trip.is_in(returning.implode()) | trip.is_in(buying.implode()))
    tally.note(
        "receipts_of_returns",
        trips.height - kept.height,
        "[receipt has|receipts have] only returns, and [is not a trip|are not trips].",
        is_routine=True,
    )
    return kept


def _first_of_runs(table: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
    """Return the first of each run of rows that are alike in `columns`.

    A trip's lines come together, so this cheaply removes most repeats.
    """
    return table.filter(pl.any_horizontal(pl.col(columns).ne_missing(pl.col(columns).shift())))


def _latest(lines: pl.DataFrame, replace: Replace, files: TableFiles, tally: Tally) -> pl.DataFrame:
    """Return the lines without those that a later file replaces."""
    if len(files.paths) == 1:
        return lines
    trip = trip_key(lines.columns)
    holders = _first_of_runs(lines.select(FILE, *trip), [FILE, *trip]).unique()
    shared = holders.drop(FILE).filter(holders.drop(FILE).is_duplicated()).unique()
    tally.note("trips_in_several_files", shared.height)
    keys = trip if replace == "trips" else [*trip, "product"]
    contested = lines.join(shared, on=trip, how="semi", nulls_equal=True, maintain_order="left")
    if "trip" in lines and "household" in lines:
        # A label that another drop uses for another household must not replace anything.
        one_row_each(contested.drop_nulls("household"), "trip", ["household"], files, tally)
    latest = from_latest_file(contested, keys, files, tally)
    if latest.height == contested.height:
        return lines
    others = lines.join(shared, on=trip, how="anti", nulls_equal=True, maintain_order="left")
    return pl.concat([others, latest])


def _trips(
    lines: pl.DataFrame, listed: pl.DataFrame | None, files: Mapping[str, TableFiles], tally: Tally
) -> pl.DataFrame:
    """Return every trip of either table, with `in_purchases`, and record where the two disagree."""
    apart = {"date": pl.col("date").dt.date(), "time": pl.col("date").dt.time()}
    firsts = _first_of_runs(lines.select(FILE, ROW, "trip", *FACTS), ["trip", *FACTS])
    if firsts["household"].has_nulls():  # A till may print the card on only some of the lines.
        household = pl.col("household")
        firsts = firsts.with_columns(household.fill_null(household.max().over("trip")))
    in_order = firsts.sort("date", maintain_order=True).with_columns(**apart)
    seen = one_row_each(in_order, "trip", FACTS, files["purchases"], tally)
    columns = ["trip", *FACTS, "time"]
    if listed is None:
        return seen.select(*columns, spend=pl.lit(None, pl.Float64), in_purchases=True)

    if "spend" not in listed.columns:
        listed = listed.with_columns(spend=pl.lit(None, pl.Float64))
    source = files.get("trips", files["purchases"])
    rows = listed.height
    given = ["spend", *listed.select(FURTHER_COLUMNS).columns]
    listed = one_row_each(listed.with_columns(**apart), "trip", [*FACTS, *given], source, tally)
    tally.note("trips_repeated", rows - listed.height)
    both = seen.join(listed, on="trip", maintain_order="left")
    for fact in FACTS if "trips" in files else ():
        clashing = both.filter(pl.col(fact) != pl.col(f"{fact}_right"))
        if clashing.height:
            row = clashing.row(0, named=True)
            tally.conflict(
                f"{fact} of trips",
                clashing.height,
                f"{place_of(row, files['purchases'])}: trip {row['trip']} has the {fact} "
                f"{row[fact]} here, but {row[f'{fact}_right']} in {source}. Correct one, or give "
                "each trip a label of its own.",
            )
    unlisted = seen.join(listed, on="trip", how="anti").select(columns)
    tally.note(
        "trips_only_in_purchases",
        unlisted.height,
        f"[trip is|trips are] in purchases but not in {source}; [it is|they are] kept, with no "
        "basket spend.",
    )
    if listed["household"].has_nulls():
        cards = listed.select("trip").join(seen, on="trip", how="left", maintain_order="left")
        listed = listed.with_columns(pl.col("household").fill_null(cards["household"]))
    every = pl.concat([listed.select(*columns, *given), unlisted], how="diagonal")
    return every.with_columns(in_purchases=pl.col("trip").is_in(seen["trip"].implode()))


def _usable(
    lines: pl.DataFrame, is_known: pl.Series, files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Return the lines that buy a known product, and set the others aside.

    A spend of 0 becomes null.
    """
    is_bought = lines["units"] > 0
    shown = lines.select(FILE, ROW, "household", "trip", "product", "units", "spend")
    set_aside(
        shown.filter(~is_bought),
        "lines_without_units",
        "purchase [line has|lines have] zero or negative units, and [is|are] set aside.",
        files,
        tally,
        is_routine=True,
    )
    is_refund = is_bought & (lines["spend"] < 0).fill_null(False)
    set_aside(
        shown.filter(is_refund),
        "lines_with_negative_spend",
        "purchase [line has|lines have] a negative spend, and [is|are] set aside as "
        "[a refund|refunds].",
        files,
        tally,
        is_routine=True,
    )
    is_bought &= ~is_refund
    set_aside(
        shown.filter(is_bought & ~is_known),
        "lines_of_unknown_products",
        "purchase [line is of a product that is|lines are of products that are] not in the "
        "products table, and [is|are] set aside.",
        files,
        tally,
        is_routine=True,
    )
    usable = lines.drop("date", "store", "chain", strict=False).filter(is_bought & is_known)
    usable = usable.with_columns(spend=pl.when(pl.col("spend") > 0).then("spend"))
    tally.note("lines_without_price", usable["spend"].null_count())
    tally.note(
        "lines_without_household",
        usable["household"].null_count(),
        "purchase [line has|lines have] no household. Such lines tell of prices and shelves, but "
        "are not modelled.",
        is_routine=True,
    )
    return usable


def _nothing_usable(
    lines: RowBlocks, known: pl.Series, unfound: list[str], files: Mapping[str, TableFiles]
) -> DataError:
    """Return the error for purchases with no usable line.

    `unfound` are the columns that their trips should have given.
    """
    line = lines.collect(lambda part: part.head(1)).row(0, named=True)
    if unfound:
        return DataError(
            f"{files['purchases']}: none of its trips, such as {line['trip']}, is in "
            f"{files['trips']}, which must give their {unfound[0]}. Do the files go together?"
        )
    return DataError(
        f"{files['purchases']}: no line has positive units of a product in the products table. "
        f"Check that both spell products alike: {line['product']} against {known.first()!s}."
    )
