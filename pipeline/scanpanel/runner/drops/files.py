"""Each file's lines, households, stores and trips, against those of the data before it."""

import math
from collections.abc import Collection, Iterator, Mapping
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
    earlier = parts.filter(pl.col("middle") < part["first"], table=part["table"])
    return earlier.filter(pl.col("last").max() - pl.col("last") < timedelta(USUAL_DAYS))


def file_differences(
    now: Contents, accepted: Accepted | None, changed: Collection[str], new: Collection[str]
) -> Iterator[Difference]:
    """Yield how each part differs from the earlier ones, and an old part from the accepted data.

    The files that have `changed` since those were accepted include the `new` ones.
    """
    labels = now.labels.partition_by(PART, as_dict=True)

    def labels_of(parts: list[Part]) -> pl.DataFrame:
        found = (labels.get(tuple(part[key] for key in PART)) for part in parts)
        return pl.concat([now.labels.clear(), *(rows for rows in found if rows is not None)])

    for part in now.parts.iter_rows(named=True):
        found: dict[str, Difference] = {}
        if (earlier := earlier_parts(part, now.parts)).height:
            found |= _rises(part, earlier, "earlier")
            found |= _unknown_labels(part, labels_of([part]), labels_of([*earlier.to_dicts()]))
        else:
            others = now.parts.filter(pl.col("file") != part["file"], table=part["table"])
            found |= _rises(part, others, "other")
        found |= _repeats(part, now.repeats)
        is_new = part["is_later"] or part["file"] in new
        found = {name: replace(difference, is_new=is_new) for name, difference in found.items()}
        if accepted and not part["is_later"]:
            found |= _restated(part, labels_of([part]), now, accepted, part["file"] in changed)
        yield from found.values()


def _restated(
    part: Part, labels: pl.DataFrame, now: Contents, accepted: Accepted, has_changed: bool
) -> dict[str, Difference]:
    """Return how a part that has only old days differs from the accepted data."""
    of_table = accepted.parts.filter(table=part["table"])
    of_file = of_table.filter(file=part["file"])
    found = _rises(part, of_file if of_file.height else of_table, "last accepted")
    if has_changed:
        found |= _unknown_labels(part, labels, accepted.labels.filter(table=part["table"]))
        if part["repeats"] >= of_file["repeats"].sum() + FEWEST_ROWS:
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
            found[name] = Difference("max_lost_share", share - usual, [part["file"]], text)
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
    return "" if part["first"] is None else f" from {part['first']} to {part['last']}"
