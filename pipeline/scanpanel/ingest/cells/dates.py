"""Dates, weeks and times of day, from text. One form must fit the whole column."""

from datetime import datetime

import polars as pl

from scanpanel.ingest.cells.faults import require

WEEK_1 = datetime(2001, 1, 1)
"""The Monday from which days and weeks are dated when the data only count them."""

SERIAL, COUNT = "excel", "count"
FIRST_YEAR, LAST_YEAR = 1900, 2200
_DAY_0_OF_EXCEL = datetime(1899, 12, 30)
_CLOCK = (
    r"[T ]\s*([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.\d+)?)?\s*([AaPp][Mm])?"
    r"\s*(?:Z|UTC|[+-]\d{2}(?::?\d{2})?)?$"
)
_ISO = "%Y-%m-%d"
_DATE_FORMATS = (
    *(_ISO, "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%B-%Y", "%d%b%Y", "%d %B %Y", "%B %d, %Y", "%B %d %Y"),
    *("%A, %B %d, %Y", "%A, %d %B %Y", "%d-%b-%y", "%d.%m.%y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
)


def parse_times(text: pl.Series, date_format: str | None) -> pl.Series:
    """Return the text as timestamps.

    Without a `date_format`, the one that fits every cell is used.
    """
    distinct = text.drop_nulls().unique().sort()
    if date_format == SERIAL:
        days = text.cast(pl.Float64, strict=False)
        require(days.is_between(1, 1e5).fill_null(text.is_null()), "is not a spreadsheet's date")
        seconds = (days * 86_400).round().cast(pl.Int64)
        return pl.select(_DAY_0_OF_EXCEL + pl.duration(seconds=pl.lit(seconds))).to_series()
    if date_format == COUNT:
        require(text.str.contains(r"^\d{1,5}$"), "is not a count of days. Correct it")
        return pl.select(WEEK_1 + pl.duration(days=pl.lit(text).cast(pl.Int64) - 1)).to_series()
    times = _dates(distinct, text, date_format).cast(pl.Datetime("us")) + _clock_times(distinct)
    return text.replace_strict(distinct, times, default=None, return_dtype=pl.Datetime("us"))


def without_clock(text: pl.Series) -> pl.Series:
    """Return the dates alone, without any time of day or zone after them."""
    return text.str.replace(_CLOCK, "").str.strip_chars().str.replace(r"^(\d{8})\.0$", "${1}")


def _dates(distinct: pl.Series, text: pl.Series, date_format: str | None) -> pl.Series:
    """Return the date of each `distinct` value of `text`, or refuse a bad or ambiguous one."""

    def refuse(days: pl.Series, reason: str) -> None:
        if len(days):
            require(~text.is_in(distinct.filter(written.is_in(days.implode())).implode()), reason)

    written = without_clock(distinct)
    days = written.unique()
    readings = {}
    for pattern in [date_format.partition(" %H")[0]] if date_format else _DATE_FORMATS:
        dates = days.str.to_date(pattern, strict=False)
        # %Y accepts two digits, which would put the panel in the first century, and %Y%m%d fewer
        # than eight.
        is_odd = ~dates.dt.year().is_between(FIRST_YEAR, LAST_YEAR)
        is_odd |= days.str.contains(r"^\d{1,7}$")
        readings[pattern] = dates if "%y" in pattern and date_format else dates.set(is_odd, None)
        if pattern == _ISO and not readings[pattern].has_nulls():
            break  # No other form can fit too.
    best = min(readings, key=lambda pattern: readings[pattern].null_count())
    unread = days.filter(readings[best].is_null())
    if unread.str.contains(r"^\d{5}(\.\d+)?$").all():
        refuse(unread, f"may be a spreadsheet's day number. If so, give `date_format: {SERIAL}`")
    if days.str.contains(r"^\d{1,4}$").all():
        refuse(unread, f"is not a date. If the days are counted, give `date_format: {COUNT}`")
    years = unread.str.to_date(best, strict=False).dt.year()
    refuse(
        unread.filter(years >= 1000),
        f"is in a year outside {FIRST_YEAR} to {LAST_YEAR}. Correct it",
    )
    refuse(unread, "is not a date. Write dates as 2024-12-31, or give the table its `date_format`")
    for pattern, dates in readings.items():
        if not dates.has_nulls():
            refuse(
                days.filter(dates != readings[best]),
                f'could have the day or the month first. Give the table `date_format: "{best}"` '
                f'or "{pattern}"',
            )
    return written.replace_strict(days, readings[best], return_dtype=pl.Date)


def parse_weeks(text: pl.Series, date_format: str | None) -> pl.Series:
    """Return each week's first day, from dates, counted weeks or ISO weeks (2024-W05, 202405)."""
    date_format = None if date_format == COUNT else date_format
    if date_format is None and text.str.contains(r"^\d{1,4}$").all():
        return pl.select(WEEK_1 + pl.duration(weeks=pl.lit(text).cast(pl.Int64) - 1)).to_series()
    if date_format is None and text.str.contains(r"^(19|20)\d\d-?[Ww]?\d\d$").mean() > 0.5:  # type: ignore[operator]
        # `2024-05` could be a month.
        numbered = text.str.replace(r"^(\d{4})(?:-?[Ww])?(\d\d)$", "${1} ${2} 1")
        mondays = numbered.str.to_date("%G %V %u", strict=False)
        require(mondays.is_not_null() | text.is_null(), "is not a week. Write it as 2024-W05")
        return mondays.cast(pl.Datetime("us"))
    return parse_times(text, date_format)


def parse_clocks(text: pl.Series) -> pl.Series:
    """Return times of day, written 9:05, 09:05:30 or 905, as durations since midnight."""
    digits_only = text.str.contains(r"^\d{1,4}$").fill_null(False)
    text = " " + text.str.zfill(4).str.replace(r"(\d\d)$", ":${1}").zip_with(digits_only, text)
    require(text.str.contains(_CLOCK), "is not a time of day. Write it as 09:05")
    return _clock_times(text).set(text.is_null(), None)


def _clock_times(text: pl.Series) -> pl.Series:
    parts = text.str.extract_groups(_CLOCK).struct.unnest()
    hour, minute, second = (pl.nth(k).cast(pl.Int64).fill_null(0) for k in range(3))
    half = pl.nth(3).str.to_lowercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    return parts.select(pl.duration(hours=hour, minutes=minute, seconds=second)).to_series()
