"""A drop's trips, purchases and prices by day, against those of the days before it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Self

import polars as pl

from scanpanel.config.prepare import Category
from scanpanel.errors import ScanpanelError
from scanpanel.ingest.tables import ChoiceTables, RawTables
from scanpanel.runner.cache.fingerprint import digest
from scanpanel.runner.drops.breaks import Difference
from scanpanel.runner.drops.contents import USUAL_DAYS

FEWEST_PRICES = 10
FEWEST_EXPECTED = 40
"""Where this many trips or purchases are usual, finding far fewer is no accident."""

UNDATED = date.min
"""The one day of prepared choice data."""

RARE_CHANCE = 0.001
"""A run of weeks without a flag is a break if it is less likely than this."""

DAY = pl.col("date")
_FLAGS = pl.selectors.by_name("feature", "display", require_all=False)


@dataclass(frozen=True)
class Days:
    """The input's trips and prices by day."""

    trips: pl.DataFrame
    """The columns are date and count."""

    prices: pl.DataFrame
    """The columns are series, products (a hash of how they were chosen), date, count and level
    (the mean log price)."""

    purchases: pl.DataFrame | None = None
    """The columns are category, date and count. They are not stored."""

    flags: pl.DataFrame | None = None
    """The columns are series, date, and whether the flag `is_on` anywhere. They are not stored."""

    @classmethod
    def of(cls, tables: RawTables | ChoiceTables, categories: Mapping[str, Category]) -> Self:
        if isinstance(tables, ChoiceTables):
            trips, brands = tables.occasions.with_columns(date=UNDATED), tables.brands
            price = pl.col("price") if "price" in brands.columns else pl.lit(None)
            rows = brands.with_columns(date=UNDATED, price=price.cast(pl.Float64, strict=False))
            return cls(_counts(trips), _prices("choices", "", rows))
        from scanpanel.ingest.products import products_of  # An idle run does without the readers.

        none = pl.DataFrame(schema={"date": pl.Date, "price": pl.Float64})
        prices, purchases = (
            [_prices("", "", none)],
            [_counts(none).with_columns(category=pl.lit(""))],
        )
        flags = [pl.DataFrame(schema={"series": pl.String, "date": pl.Date, "is_on": pl.Boolean})]
        for name, category in categories.items():
            with suppress(ScanpanelError):  # Preparation reports it, beside the other categories.
                products = products_of(name, category, tables.products)["product"]
                in_category = pl.col("product").is_in(products.implode())
                chosen = digest(category.where)
                lines = tables.purchases.filter(in_category)
                lines = lines.select("trip", _FLAGS, price=pl.col("spend") / pl.col("units"))
                lines = lines.join(tables.trips.select("trip", "date"), on="trip")
                purchases.append(_counts(lines).with_columns(category=pl.lit(name)))
                prices.append(_prices(f"{name} in purchases", chosen, lines))
                flags += _flags(f"{name} in purchases", lines)
                if tables.store_weeks is not None:
                    stated = tables.store_weeks.filter(in_category).rename({"week": "date"})
                    flags += _flags(f"{name} in store_weeks", stated)
                    if "price" in stated.columns:
                        prices.append(_prices(f"{name} in store_weeks", chosen, stated))
        return cls(_counts(tables.trips), pl.concat(prices), pl.concat(purchases), pl.concat(flags))

    @property
    def last(self) -> date:
        return self.trips["date"][-1]

    def where(self, condition: pl.Expr) -> Self:
        tables = {name: rows for name, rows in vars(self).items() if rows is not None}
        return type(self)(**{name: rows.filter(condition) for name, rows in tables.items()})


def _counts(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.group_by("date").agg(count=pl.len()).sort("date")


def _prices(series: str, products: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Return one series of `Days.prices`, from rows of date and price."""
    price = pl.col("price")
    groups = rows.filter(price > 0).group_by("date")
    days = groups.agg(count=pl.len(), level=price.log().sort().mean().round(9)).sort("date")
    return days.with_columns(series=pl.lit(series), products=pl.lit(products))


def _flags(series: str, rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Yield the rows of `Days.flags` for each flag that these rows have."""
    for flag in rows.select(_FLAGS).columns:
        days = rows.drop_nulls(flag).group_by("date").agg(is_on=(pl.col(flag) > 0).any())
        yield days.select(pl.lit(f"{flag} of {series}").alias("series"), "date", "is_on")


def changed_days(before: Days, now: Days, files: list[str]) -> Iterator[Difference]:
    """Yield how the days that these `files` have added or restated differ from those `before`."""
    yield from _added_trips(before.trips, now.trips, files)
    yield from _restated_trips(before.trips, now.trips, files)
    yield from _price_ratios(before.prices, now.prices, files)


def days_of_file(days: Days, first: date, last: date, file: str) -> Iterator[Difference]:
    """Yield how a file's days differ from the earlier ones, where that can be no accident.

    A lull that is over, such as a holiday or a category's off-season, refuses nothing.
    """
    before, within = days.where(first > DAY), days.where(DAY.is_between(first, last))
    if before.trips.is_empty():
        return
    recent = before.where(first - DAY <= timedelta(USUAL_DAYS))
    lulls = [
        *_added_trips(before.trips, within.trips, [file]),
        *_missing_categories(recent, within, file),
    ]
    found = [
        *(replace(lull, can_refuse=(days.last - last).days < 7) for lull in lulls),
        *_price_ratios(before.prices, within.prices, [file]),
        *_missing_flags(recent, within, file),
    ]
    yield from (difference for difference in found if difference.is_sure)


def prices_of_store_files(days: Days, store_weeks: pl.DataFrame) -> Iterator[Difference]:
    """Yield how the prices of each file of store_weeks differ from those of the earlier weeks."""
    stated = days.prices.filter(pl.col("series").str.ends_with("in store_weeks"))
    spans = store_weeks.group_by("file").agg(first=pl.min("week"), last=pl.max("week"))
    for file, first, last in spans.sort("file").iter_rows():
        within = stated.filter(DAY.is_between(first, last))
        found = _price_ratios(stated.filter(first > DAY), within, [file])
        yield from (difference for difference in found if difference.is_sure)


def _span(days: pl.DataFrame) -> str:
    """Return the first and last of the days as words for a message, or nothing if undated."""
    dates = days["date"].sort()
    return "" if dates[0] == UNDATED else f" from {dates[0]} to {dates[-1]}"


def _usual_trips(before: pl.DataFrame) -> float:
    """Return the mean trips of a day, over the last `USUAL_DAYS`."""
    first, last = before["date"][0], before["date"][-1]
    recent = before.filter(last - DAY < timedelta(USUAL_DAYS))
    # Data without days have one date in seven.
    step = 7 if before.height > 1 and before["date"].dt.weekday().n_unique() == 1 else 1
    return int(recent["count"].sum()) / min(USUAL_DAYS, (last - first).days + step)


def _fewer_trips(days: pl.DataFrame, ratio: float, files: list[str], is_sure: bool) -> Difference:
    text = (
        f"the data{_span(days)} have {ratio:.2f} times the usual trips. Check that they are whole."
    )
    return Difference("min_trips_ratio", ratio, files, text, is_sure=is_sure)


def _added_trips(before: pl.DataFrame, now: pl.DataFrame, files: list[str]) -> Iterator[Difference]:
    """Yield the trips of the days after those `before`, over the usual."""
    first, last = before["date"][0], before["date"][-1]
    if (added := now.filter(last < DAY)).height:
        span = (added["date"][-1] - last).days
        expected = span * _usual_trips(before)
        # Less than a week may be only a quiet day or a busy one.
        is_sure = expected >= FEWEST_EXPECTED and span >= 7 and (last - first).days >= 6
        yield _fewer_trips(added, int(added["count"].sum()) / expected, files, is_sure)


def _restated_trips(
    before: pl.DataFrame, now: pl.DataFrame, files: list[str]
) -> Iterator[Difference]:
    """Yield the share of their trips that the restated days keep."""
    both = before.join(now, on="date", how="full", coalesce=True).fill_null(0)
    both = both.filter(before["date"][-1] >= DAY)
    if (restated := both.filter(pl.col("count") != pl.col("count_right"))).height:
        span = both.filter(DAY.is_between(restated["date"].min(), restated["date"].max()))
        had, has = int(span["count"].sum()), int(span["count_right"].sum())
        # Against a week at least, so that correcting one quiet day is no alarm.
        week = min(7 * _usual_trips(before), int(before["count"].sum()))
        yield _fewer_trips(span, 1 + (has - had) / max(had, week), files, had >= FEWEST_EXPECTED)


def _price_ratios(
    before: pl.DataFrame, now: pl.DataFrame, files: list[str]
) -> Iterator[Difference]:
    """Yield how many times higher or lower than before the prices of each changed series are.

    The span is all that is new, or one week of it, whichever is furthest from the old level.
    """

    def level(days: pl.DataFrame) -> float:
        return float((days["level"] * days["count"]).sum()) / int(days["count"].sum())

    changed = now.join(before, on=now.columns, how="anti", maintain_order="left")
    for (series, products), days in changed.group_by("series", "products", maintain_order=True):
        if (old := before.filter(series=series, products=products)).height:
            weeks = days.group_by(DAY.cast(pl.Int32) // 7, maintain_order=True)
            parts = [week for _, week in weeks if int(week["count"].sum()) >= FEWEST_PRICES]
            usual = level(old)
            shift, span = max(
                ((level(part) - usual, _span(part)) for part in [days, *parts]),
                key=lambda pair: abs(pair[0]),
            )
            text = (
                f"the prices of {series}{span} are {math.exp(shift):.3g} times the usual ones. "
                "Check their unit."
            )
            is_sure = min(int(days["count"].sum()), int(old["count"].sum())) >= FEWEST_PRICES
            yield Difference("max_price_ratio", math.exp(abs(shift)), files, text, is_sure=is_sure)


def _missing_categories(before: Days, within: Days, file: str) -> Iterator[Difference]:
    """Yield each category that was bought often `before`, and never `within` a file's days."""
    assert before.purchases is not None and within.purchases is not None
    missing = before.purchases.join(within.purchases, on="category", how="anti")
    for name, count in (
        missing.group_by("category").agg(pl.col("count").sum()).sort("category").rows()
    ):
        expected = count * int(within.trips["count"].sum()) / int(before.trips["count"].sum())
        text = (
            f"nobody buys {name}{_span(within.trips)}, where about {expected:,.0f} lines are "
            "usual. Check that its products still have their labels and their category."
        )
        is_sure = min(count, expected) >= FEWEST_EXPECTED
        yield Difference("max_lost_share", 1.0, [file], text, is_sure=is_sure)


def _missing_flags(before: Days, within: Days, file: str) -> Iterator[Difference]:
    """Yield each flag that is off `within` a file's weeks for longer than it was likely to be."""

    def weeks_on(flags: pl.DataFrame | None) -> pl.DataFrame:
        assert flags is not None
        weeks = flags.group_by("series", DAY.dt.truncate("1w")).agg(pl.col("is_on").any())
        return weeks.group_by("series").agg(pl.col("is_on").sum(), weeks=pl.len())

    off_share = 1 - pl.col("is_on") / (pl.col("weeks") + 2)  # Few weeks prove little.
    usual = weeks_on(before.flags).select("series", off_share=off_share)
    lost = weeks_on(within.flags).filter(is_on=0).join(usual, on="series")
    lost = lost.filter(pl.col("off_share") ** pl.col("weeks") < RARE_CHANCE)
    for series in lost["series"].sort():
        text = (
            f"the {series} is never on{_span(within.trips)}, though it often was before. "
            "If it is unknown there, leave its cells empty."
        )
        yield Difference("max_lost_share", 1.0, [file], text, can_refuse=False)
