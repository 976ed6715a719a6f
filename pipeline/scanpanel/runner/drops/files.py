"""Each file's lines, households, stores and trips, against those of the data before it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import polars as pl

from scanpanel.errors import counted
from scanpanel.runner.drops.breaks import Difference
from scanpanel.runner.drops.contents import LABELS, PART, USUAL_DAYS, Contents

Part = Mapping[str, Any]
"""A row of `Contents.parts`."""

FEWEST_ROWS = 10
"""A difference of fewer lines or trips than this is not worth a word."""

FEWEST_STANDARD_ERRORS = 4
LEAST_EXPECTED_SHARE = 0.5
"""If under this share of trips would be by known households anyway, new ones prove nothing."""

LEAST_SHARE_GOING_ON = 0.8

SHARES = {
    "unknown_products": (
        "lines",
        "are of products that the products table lacks",
        "Their trips count as buying nothing. `scanpanel check` lists the lines.",
    ),
    "other_set_aside": (
        "lines",
        "are set aside for their units, their spend or their trip",
        "`scanpanel check` lists them.",
    ),
    "unpriced": ("lines", "reveal no price", "Check the column of spend."),
    "cardless": ("trips", "have no household", "Check the column of households."),
    "uncovered": (
        "trips",
        "are in a store and week for which `store_weeks` has no price",
        "Check that it is up to date, and writes the stores alike.",
    ),
}
"""Each count that should keep its share: what it is a share of, what it counts, and the fix."""

CONSEQUENCES = {"household": "every history starts again", "store": "their prices are kept apart"}


class Accepted(NamedTuple):
    """The parts and labels of the last accepted data, with the files' paths as they are now."""

    parts: pl.DataFrame
    labels: pl.DataFrame


def earlier_parts(part: Part, parts: pl.DataFrame) -> pl.DataFrame:
    """Return the last half year of the table's parts that lie mostly before this one.

    Files that run side by side, such as those of two regions, are not before each other.
    """
    if part["first"] is None:
        return parts.clear()
    is_before = (pl.col("middle") < part["first"]) & (pl.col("last") < part["middle"])
    earlier = parts.filter(is_before, table=part["table"])
    earlier = earlier.filter(pl.col("last").max() - pl.col("last") < timedelta(USUAL_DAYS))
    return _of_its_series(part, earlier)


def _of_its_series(part: Part, parts: pl.DataFrame) -> pl.DataFrame:
    """Return those of the parts that are of this one's series, or all if none is."""
    of_series = parts.filter(series=part["series"])
    return of_series if of_series.height else parts


def _beside(part: Part, parts: pl.DataFrame) -> pl.DataFrame:
    """Return the table's other files' parts that are under way in the middle of this one."""
    covers = pl.lit(part["middle"], pl.Date).is_between("first", "last")
    return parts.filter(covers, pl.col("file") != part["file"], table=part["table"])


def file_differences(
    part: Part, now: Contents, is_new: bool, accepted: Accepted | None, has_changed: bool
) -> list[Difference]:
    """Return how a part differs from the earlier ones, and from the `accepted` data if it is old.

    A part that `is_new` was not among the accepted data. Its file `has_changed` since then.
    """
    beside, labels = _beside(part, now.parts), now.labels_of([part])
    if (earlier := earlier_parts(part, now.parts)).height:
        found, before = _rises(part, earlier, "earlier"), now.labels_of(earlier.to_dicts())
        for column, difference in _unknown_labels(part, labels, before).items():
            # A region that joins has new labels, while the old ones go on in other files.
            if not _go_on(before.filter(column=column), now.labels_of(beside.to_dicts())):
                found[column] = difference
    else:
        others = now.parts.filter(pl.col("file") != part["file"], table=part["table"])
        found = _rises(part, _of_its_series(part, others), "other")
    # A file beside others may be of another kind, such as one of returns.
    is_alone = beside.is_empty() or part["series"] in earlier["series"]
    found = {
        n: replace(d, can_refuse=d.can_refuse and is_new and is_alone) for n, d in found.items()
    }
    found |= {n: replace(d, can_refuse=is_new) for n, d in _repeats(part, now.repeats).items()}
    if accepted:
        found |= _restated(part, labels, now, accepted, has_changed)
    return [*found.values()]


def _go_on(before: pl.DataFrame, beside: pl.DataFrame) -> bool:
    """Return whether nearly all the trips `before` have labels that the files `beside` have too."""
    kept = before.join(beside, on=["column", "label"], how="semi")
    return int(kept["trips"].sum()) >= LEAST_SHARE_GOING_ON * int(before["trips"].sum())


def _restated(
    part: Part, labels: pl.DataFrame, now: Contents, accepted: Accepted, has_changed: bool
) -> dict[str, Difference]:
    """Return how a part that has only old days differs from the accepted data."""
    of_table = accepted.parts.filter(table=part["table"])
    itself = of_table.filter(file=part["file"], period=part["period"])
    found = _rises(
        part, itself if itself.height else _of_its_series(part, of_table), "last accepted"
    )
    if has_changed:
        found |= _unknown_labels(part, labels, accepted.labels.filter(table=part["table"]))
        if part["repeats"] >= itself["repeats"].sum() + FEWEST_ROWS:
            found |= _repeats(part, now.repeats)
    return found


def _rises(part: Part, others: pl.DataFrame, which: str) -> dict[str, Difference]:
    """Return each of the `SHARES` that is surely higher in the part than in the `others`."""
    found = {}
    here, there = dict(part), others.select(pl.selectors.integer().sum()).row(0, named=True)
    for counts in (here, there):
        counts["other_set_aside"] = (counts["set_aside"] or 0) - (counts["unknown_products"] or 0)
    for name, (whole, fault, fix) in SHARES.items():
        if not (here[whole] and there[whole]):
            continue
        share, usual = here[name] / here[whole], there[name] / there[whole]
        pooled = (here[name] + there[name]) / (here[whole] + there[whole])
        error = math.sqrt(pooled * (1 - pooled) * (1 / here[whole] + 1 / there[whole]))
        if share - usual > FEWEST_STANDARD_ERRORS * error and here[name] >= FEWEST_ROWS:
            text = (
                f"{share:.0%} of the {whole}{_span(part)} {fault}, against {usual:.0%} in the "
                f"{which} data. {fix}"
            )
            # A price that no store states is filled, as it may well be meant to be.
            is_grave = name != "uncovered"
            found[name] = Difference(
                "max_lost_share", share - usual, [part["file"]], text, is_grave
            )
    return found


def _unknown_labels(
    part: Part, labels: pl.DataFrame, earlier: pl.DataFrame
) -> dict[str, Difference]:
    """Return the share of the part's early trips whose household or store the `earlier` rows know.

    It is taken over the share to expect, which is that of the earlier trips whose label has
    another trip too (Good 1953). So a young panel, which still meets new households, is no break.
    """
    found = {}
    for column in LABELS:
        known = earlier.filter(column=column).group_by("label").agg(pl.col("trips").sum())
        rows = labels.filter(pl.col("early") > 0, column=column)
        unknown = rows.join(known, on="label", how="anti").sort("early", "label")
        if known.is_empty() or unknown.is_empty():
            continue
        trips = int(rows["early"].sum())
        expected = 1 - int((known["trips"] == 1).sum()) / int(known["trips"].sum())
        share = 1 - int(unknown["early"].sum()) / trips
        if expected >= LEAST_EXPECTED_SHARE and (expected - share) * trips >= FEWEST_ROWS:
            text = (
                f"only {share:.0%} of the trips{_span(part)} have a {column} that the earlier data "
                f"know: '{unknown['label'][-1]}' is new, where they have the likes of "
                f"'{known['label'].max()!s}'. If the labels have changed, {CONSEQUENCES[column]}; "
                "write them as before."
            )
            found[column] = Difference("min_known_share", share / expected, [part["file"]], text)
    return found


def _repeats(part: Part, repeats: pl.DataFrame) -> dict[str, Difference]:
    """Return the largest share of a week's trips that are the part's and repeat others."""
    weeks = repeats.filter(**{key: part[key] for key in PART})
    if weeks.is_empty():
        return {}
    # One repeat in a quiet week is no sign of anything.
    share = (pl.col("repeats") - 1) / pl.col("trips").clip(lower_bound=FEWEST_ROWS)
    worst = weeks.with_columns(share=share).sort("share", maintain_order=True).row(-1, named=True)
    if part["repeats"] < FEWEST_ROWS:
        return {}
    text = (
        f"{counted(part['repeats'], '[trip repeats|trips repeat]')} others under new labels, and "
        f"count twice: {worst['trip']} has the household, date, store and lines of "
        f"{worst['original']}. Give a trip that is sent again its old label, or remove it."
    )
    return {"repeats": Difference("max_repeated_share", worst["share"], [part["file"]], text)}


def _span(part: Part) -> str:
    return "" if part["first"] is None else f" from {part['earliest']} to {part['last']}"
