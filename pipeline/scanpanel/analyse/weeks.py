"""The numbers of weeks. Week 1 is the first of the data, whatever the sample."""

from collections.abc import Mapping
from datetime import date

import numpy as np
import polars as pl

from scanpanel.modelling.data.observations import Observations
from scanpanel.prepare.panel import Panel


def first_day(panels: Mapping[str, Panel]) -> date | None:
    """The first day of week 1, or None for prepared choice data, which have no dates."""
    day = next(iter(panels.values())).rules.first_week
    return date.fromisoformat(day) if day else None


def week_number(week: int | date, first: date) -> int:
    """The number of a week that the study gives by its number, or by any of its days."""
    return int(_weeks_of(pl.Series([week]), first)[0]) if isinstance(week, date) else week


def weeks_of_rows(data: Observations, first: date | None) -> np.ndarray:
    """Each row's week, [rows]. Without dates it is the occasion's number within its household."""
    if first is None:
        return np.arange(len(data)) - data.offsets[data.household_of_row] + 1
    return _weeks_of(data.keys["week"], first)


def week_start(first: date | None) -> pl.Expr:
    """The first day of the week whose number is in the column `week`."""
    return pl.lit(first, pl.Date) + pl.duration(weeks=pl.col("week") - 1)


def _weeks_of(days: pl.Series, first: date) -> np.ndarray:
    return (days - first).dt.total_days().to_numpy() // 7 + 1
