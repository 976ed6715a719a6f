"""The built-in terms that are made from an occasion's date, as a model reads its panel.

    month, quarter, weekday    indicators, in the order of the calendar
    trend                      the years since the first week of the data that the model was fit to
    season                     sin 2πkt and cos 2πkt for k = 1, 2, with t the part of the year gone

An occasion that is a week has the date of the trip on which its brand was bought. That would give
the purchase away, so its terms come from the week: `trend` from its first day, and the others from
its middle day.
"""

from contextlib import suppress
from datetime import date

import numpy as np
import polars as pl

from scanpanel.errors import DataError, listing
from scanpanel.ingest.cells.dates import parse_times
from scanpanel.ingest.cells.faults import CellError
from scanpanel.prepare.panel import Panel, PanelRules

LEVELS = {
    "month": ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"),
    "quarter": ("Q1", "Q2", "Q3", "Q4"),
    "weekday": ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"),
}
DATE_TERMS = (*LEVELS, "trend", "season")
HARMONICS = {"sin1": (np.sin, 1), "cos1": (np.cos, 1), "sin2": (np.sin, 2), "cos2": (np.cos, 2)}
"""The columns of `season`, each with its wave and its number of cycles in a year."""

DAYS_IN_A_YEAR = 365.25


def why_unknown(term: str, rules: PanelRules) -> str:
    """The reason that a panel with these rules can't give one of the `DATE_TERMS`, with a fix."""
    if not rules.from_raw:
        return (
            f"'{term}' needs each occasion's date. Give the choices a column `date`, written as "
            f"2024-12-31, or a column '{term}' of their own."
        )
    if not rules.has_days:
        return f"'{term}' needs each trip's date, and the data have only weeks. Remove the term."
    return f"'{term}' has no meaning where an occasion is a week. Remove it, or use `period: trip`."


def is_weekly(rules: PanelRules) -> bool:
    """Whether an occasion has a week but no day of its own."""
    return rules.period == "week" or not rules.has_days


def occasion_days(occasions: pl.LazyFrame, rules: PanelRules) -> pl.Series | None:
    """Each occasion's date, or its week's middle day. It is None if the data have no dates."""
    column = "week" if is_weekly(rules) else "date"
    if column not in occasions.collect_schema():
        return None
    days = occasions.select(column).collect().to_series()
    if days.dtype == pl.String:
        with suppress(CellError):
            days = parse_times(days, None)
    if days.dtype not in (pl.Date, pl.Datetime):
        return None
    return days.dt.date().dt.offset_by("3d") if is_weekly(rules) else days.dt.date()


def levels_among(term: str, days: pl.Series) -> tuple[str, ...]:
    """The levels of `month`, `quarter` or `weekday` that these days have, in calendar order."""
    return tuple(LEVELS[term][k - 1] for k in _numbers(term, days).drop_nulls().unique().sort())


def date_column(
    panel: Panel, name: str, levels: tuple[str, ...] | None, origin: str | None, rows: np.ndarray
) -> np.ndarray:
    """One of the `DATE_TERMS`, or a column of `season` such as `season[sin1]`, on these rows.

    `levels` and `origin` are the fit's, so that the column means the same in any data.
    """
    term, _, harmonic = name.removesuffix("]").partition("[")
    days = occasion_days(panel.scan("occasions"), panel.rules)
    if days is None or (term == "weekday" and is_weekly(panel.rules)):
        raise DataError(f"{panel.category}: {why_unknown(term, panel.rules)}")
    days = days.gather(rows)
    if levels is not None:
        return _level_positions(panel, term, levels, days, rows)
    if origin is not None:
        elapsed = (days - date.fromisoformat(origin)).dt.total_days().cast(pl.Float64).to_numpy()
        return (elapsed - (3 if is_weekly(panel.rules) else 0)) / DAYS_IN_A_YEAR
    if harmonic not in HARMONICS:
        columns = listing(f"season[{each}]" for each in HARMONICS)
        raise DataError(f"{panel.category}: '{name}' is not one column. Name any of {columns}.")
    wave, cycles = HARMONICS[harmonic]
    part_of_year = (days.dt.ordinal_day() - 1) / (365 + days.dt.is_leap_year().cast(pl.Int32))
    return wave(2 * np.pi * cycles * part_of_year.to_numpy())


def _numbers(term: str, days: pl.Series) -> pl.Series:
    """Each day's month, quarter or weekday, counted from 1."""
    return getattr(days.dt, term)()


def _level_positions(
    panel: Panel, term: str, levels: tuple[str, ...], days: pl.Series, rows: np.ndarray
) -> np.ndarray:
    """Each day's position among the `levels`. In the initial weeks another level is NaN."""
    is_later = panel.columns("occasions", "sample").to_series().gather(rows) != "initial"
    if unseen := [name for name in levels_among(term, days.filter(is_later)) if name not in levels]:
        fix = "Remove the term" if term == "weekday" else "Use the smooth `season` in its place"
        raise DataError(
            f"{panel.category}: '{term}' has no coefficient for {listing(unseen)}, which the "
            f"estimation sample lacks (it has {listing(levels)}). {fix}, or fit the model to data "
            f"with every {term}."
        )
    positions = {LEVELS[term].index(level) + 1: k for k, level in enumerate(levels)}
    codes = _numbers(term, days).replace_strict(positions, default=None, return_dtype=pl.Float64)
    return codes.to_numpy(writable=True)
