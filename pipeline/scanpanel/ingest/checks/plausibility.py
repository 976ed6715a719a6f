"""Signs that tables which agree row by row still don't describe the shopping as it was."""

import re

import polars as pl

from scanpanel.errors import DataError, listing
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import UNMATCHED_DAYS, Tally

# Where this many trips or purchases are expected, finding none is no accident.
FEWEST_MISSED = 20
SHORTEST_BREAK_IN_DAYS = 7
MOST_SHARE_OF_SECOND_TRIPS = 0.1
NO_CARD = r"(?i)0+|-\d+|9{4,}|na|n/a|null|none|unknown|guest|anonymous|cash|no[ _]?card"
TIMES_THE_NEXT, TIMES_THE_NEXT_IF_SO_NAMED = 10, 1.5


def check_lines(purchases: pl.DataFrame, tally: Tally) -> None:
    """Count the lines that repeat another exactly. `purchases` must hold whole trips."""
    tally.note(
        "lines_repeated",
        purchases.height - purchases.n_unique(),
        "purchase [line repeats|lines repeat] another of [its|their] trip exactly, and [is|are] "
        "counted again. If that comes from overlapping exports, keep those as separate files.",
        is_routine=True,
    )


def check_cards(trips: pl.DataFrame, files: TableFiles, tally: Tally) -> None:
    """Refuse trips that all lack a household, and warn of a label that seems to stand for none."""
    counts = trips["household"].drop_nulls().value_counts(name="trips")
    if counts.is_empty():
        raise DataError(
            f"{files}: no row has a household. Check which column is named under "
            f"`data.{files.table}.columns: {{household: ...}}`."
        )
    tally.note("trips_without_household", trips["household"].null_count())
    (label, most), *others = counts.sort("trips", "household", descending=True).head(2).rows()
    times = TIMES_THE_NEXT_IF_SO_NAMED if re.fullmatch(NO_CARD, label) else TIMES_THE_NEXT
    if counts.height >= FEWEST_MISSED and most > max(FEWEST_MISSED, times * others[0][1]):
        tally.warnings.append(
            f"household '{label}' has {most:,} trips, and no other over {others[0][1]:,}. If it "
            f"stands for shoppers without a card, add `none: {{household: ['{label}']}}` to "
            f"`data.{files.table}`."
        )


def check_trips(trips: pl.DataFrame, lines: int, tally: Tally) -> None:
    """Warn of gaps in the trips, of trips whose lines seem missing, and of labels for single lines.

    `trips` has the column `in_purchases`, and `lines` is the number of lines of all products.
    """
    days = _trip_counts(trips, "date")
    _check_breaks(days, tally)
    if not trips["in_purchases"].all():
        _check_unmatched(days, _trip_counts(trips, "store"), tally)
    elif lines - tally.counts.get("receipts_of_returns", 0) == trips.height:
        trips = trips.drop_nulls("household")
        further = trips.height - trips.n_unique(["household", "store", "date"])
        if further > max(FEWEST_MISSED, MOST_SHARE_OF_SECOND_TRIPS * trips.height):
            tally.warnings.append(
                f"no trip has two lines, but {further:,} share a household, store and date with "
                "another. If `trip` labels each line, leave that column out."
            )


def _trip_counts(trips: pl.DataFrame, key: str) -> pl.DataFrame:
    return trips.group_by(key).agg(trips=pl.len(), bought=pl.col("in_purchases").sum()).sort(key)


def _check_breaks(days: pl.DataFrame, tally: Tally) -> None:
    """Warn of a week or more without any trip, where many would be usual."""
    step = pl.col("date").diff().dt.total_days()
    usual = pl.col("trips").mean() / step.median()
    breaks = days.with_columns(since=pl.col("date").shift(), lost=step - step.min()).filter(
        pl.col("lost") >= SHORTEST_BREAK_IN_DAYS, pl.col("lost") * usual >= FEWEST_MISSED
    )
    if breaks.height:
        spans = (f"between {since} and {date}" for since, date in breaks["since", "date"].rows())
        tally.warnings.append(
            f"there is no trip {listing(spans)}, which lengthens purchase gaps and runs down "
            "stocks. Check for a missing file, a wrong date, or week numbers that restart."
        )


def _check_unmatched(days: pl.DataFrame, stores: pl.DataFrame, tally: Tally) -> None:
    """Warn of days and stores that have trips but no lines, which would count as buying nothing."""
    is_empty, trips = pl.col("bought") == 0, pl.col("trips")
    runs = days.group_by(is_empty.rle_id().alias("run"), maintain_order=True).agg(
        trips.sum(), pl.col("bought").sum(), first=pl.col("date").min(), last=pl.col("date").max()
    )
    # Against all the other trips, so that the gap itself doesn't thin the usual rate.
    expected = pl.col("bought").sum() / (trips.sum() - trips) * trips
    runs, stores = (
        table.filter(is_empty & (expected >= FEWEST_MISSED)) for table in (runs, stores)
    )
    spans = listing(f"from {first} to {last}" for first, last in runs["first", "last"].rows())
    tally.note(
        UNMATCHED_DAYS,
        int(runs["trips"].sum()),
        f"trips, {spans}, are on days for which purchases has no line at all, so they count as "
        "buying nothing. Add those purchases, or leave the trips out.",
    )
    tally.note(
        "trips_to_stores_without_purchases",
        int(stores["trips"].sum()),
        f"trips are to stores for which purchases has no line at all ({listing(stores['store'])}), "
        "so they count as buying nothing. Add those purchases, or use `sample.stores`.",
    )
