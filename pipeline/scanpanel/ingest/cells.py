"""Cells as labels, numbers, flags and dates. One that can't be read is an error, not a null."""

from collections.abc import Callable
from typing import Literal

import polars as pl

from scanpanel.config.data import Source

Kind = Literal["label", "number", "flag", "time", "clock", "any"]

MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "."]
_FLAG_WORDS = {"true": "1", "yes": "1", "y": "1", "t": "1"} | dict.fromkeys(
    ("false", "no", "n", "f"), "0"
)
_CLOCK = (
    r"[T ]\s*(\d{1,2}):(\d{2})(?::(\d{2})(?:\.\d+)?)?\s*([AaPp][Mm])?\s*(?:Z|[+-]\d{2}:?\d{2})?$"
)
_BAND = r"^[<>]|\+$|\d\s*(-|to)\s*\d|or more"
_DECORATED_NUMBER = r"^[$€£]\s?[\d.,]+$|^[\d.,]*\d[.,]\d+\s?\D{1,4}$"
_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y"),
    *("%m-%d-%Y", "%d-%b-%Y", "%d%b%Y", "%d %B %Y", "%B %d, %Y"),
)


class CellError(Exception):
    """The cells at `rows` can't be read, for the reason given."""

    def __init__(self, rows: pl.Series, reason: str) -> None:
        self.rows, self.reason = rows, reason


def convert(cells: pl.Series, kind: Kind, source: Source) -> pl.Series:
    if cells.dtype.is_nested() or cells.dtype == pl.Binary:
        _require(cells.is_null() | (kind == "any"), "is not a single value. Flatten the column")
        return cells.clear(len(cells)).cast(pl.Null, strict=False)
    if cells.dtype in (pl.Categorical, pl.Enum, pl.Null):
        cells = cells.cast(pl.String)
    if cells.dtype == pl.String:
        cells = cells.str.strip_chars()
        if cells.str.len_bytes().sum() != cells.str.len_chars().sum():
            cells = cells.str.normalize("NFC")
    return _CONVERTERS[kind](cells, source)


def _require(good: pl.Series, reason: str) -> None:
    if not good.all():
        raise CellError((~good).arg_true(), reason)


def _without_missing(text: pl.Series) -> pl.Series:
    return text.set(text.str.to_lowercase().is_in(MISSING).fill_null(False), None)


def _labels(cells: pl.Series, source: Source) -> pl.Series:
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
        if (cells == cells.round()).all() and (cells.abs() < 2**53).all():
            cells = cells.cast(pl.Int64)
    elif cells.dtype == pl.String:
        _require(
            ~cells.str.contains(r"^\d[.,]\d+[Ee]\+[1-9]\d$"),
            "is a label that a spreadsheet has rounded. Export the column again as text",
        )
        return cells.replace("", None)
    return cells.cast(pl.String)


def _numbers(cells: pl.Series, source: Source) -> pl.Series:
    _require(cells.is_null() | (not cells.dtype.is_temporal()), "is not a number. Correct it")
    if cells.dtype == pl.String:
        text = cells
        if source.decimal == ",":
            text = text.str.replace_many([",", "."], [".", ","]).replace(",", None)
        cells = text.cast(pl.Float64, strict=False)
        if cells.null_count() > text.null_count():
            bad = cells.is_null() & _without_missing(text).is_not_null()
            mark = "." if source.decimal == "," else ","
            has_mark = text.filter(bad).str.contains(r"^-?\d*,\d+$").any()
            fix = f"If '{mark}' is the decimal mark, give the table `decimal: \"{mark}\"`"
            _require(~bad, f"is not a number. {fix if has_mark else 'Correct it, or empty it'}")
    numbers = cells.cast(pl.Float64).fill_nan(None)
    _require(numbers.is_finite(), "is not a finite number. Correct it, or empty it")
    return numbers


def _flags(cells: pl.Series, source: Source) -> pl.Series:
    if cells.dtype == pl.String:
        cells = cells.str.to_lowercase().replace(_FLAG_WORDS)
    flags = _numbers(cells, source)
    _require(flags.is_between(0, 1), "is not a flag. Use 0 or 1, or a share between them")
    return flags


def _times(cells: pl.Series, source: Source) -> pl.Series:
    """Dates, with the time of day where there is one. A time zone, if any, is kept."""
    if cells.dtype == pl.Datetime:
        return cells.dt.cast_time_unit("us")
    if cells.dtype == pl.Date:
        return cells.cast(pl.Datetime("us"))
    text = _without_missing(_labels(cells, source))
    distinct = text.drop_nulls().unique().sort()
    times = _dates(distinct, text, source).cast(pl.Datetime("us")) + _clock_times(distinct)
    return text.replace_strict(distinct, times, default=None, return_dtype=pl.Datetime("us"))


def _dates(distinct: pl.Series, text: pl.Series, source: Source) -> pl.Series:
    days = distinct.str.replace(_CLOCK, "").str.strip_chars()
    formats = [source.date_format.partition(" %H")[0]] if source.date_format else _DATE_FORMATS
    readings = {}
    for pattern in formats:
        dates = days.str.to_date(pattern, strict=False)
        # %Y accepts two digits, which would put the panel in the first century.
        readings[pattern] = dates.set((dates.dt.year() < 1900).fill_null(False), None)
    best = min(readings, key=lambda pattern: readings[pattern].null_count())
    _require(
        ~text.is_in(distinct.filter(readings[best].is_null()).to_list()),
        "is not a date. Write dates as 2024-12-31, or give the table its `date_format`",
    )
    for pattern, dates in readings.items():
        if not dates.has_nulls():
            _require(
                ~text.is_in(distinct.filter(dates != readings[best]).to_list()),
                f'could have the day or the month first. Give the table `date_format: "{best}"` '
                f'or "{pattern}"',
            )
    return readings[best]


def _clocks(cells: pl.Series, source: Source) -> pl.Series:
    """Times of day, written 9:05, 09:05:30 or 905."""
    text = _without_missing(_labels(cells, source))
    digits_only = text.str.contains(r"^\d{1,4}$").fill_null(False)
    text = " " + text.str.zfill(4).str.replace(r"(\d\d)$", ":${1}").zip_with(digits_only, text)
    _require(text.str.contains(_CLOCK), "is not a time of day. Write it as 09:05")
    return _clock_times(text).set(text.is_null(), None)


def _clock_times(text: pl.Series) -> pl.Series:
    parts = text.str.extract_groups(_CLOCK).struct.unnest()
    hour, minute, second = (pl.nth(k).cast(pl.Int64).fill_null(0) for k in range(3))
    half = pl.nth(3).str.to_lowercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    return parts.select(pl.duration(hours=hour, minutes=minute, seconds=second)).to_series()


def _numbers_or_text(cells: pl.Series, source: Source) -> pl.Series:
    """Numbers if every cell is one. A few words among many numbers are typing errors."""
    if cells.dtype != pl.String:
        return _numbers(cells, source) if not cells.dtype.is_temporal() else cells
    text = _without_missing(cells)
    words = text.drop_nulls().str.to_lowercase()
    if words.is_in(["true", "false"]).all():
        return _flags(text, source)
    if words.str.contains(r"^0\d+$").any():
        return text
    is_number = words.str.replace(",", ".").cast(pl.Float64, strict=False).is_not_null()
    if words.filter(~is_number).str.contains(_BAND).all() and not is_number.all():
        return text
    meant_as_number = is_number | words.str.contains(_DECORATED_NUMBER)
    return _numbers(text, source) if meant_as_number.sum() >= 0.75 * len(words) else text


_CONVERTERS: dict[Kind, Callable[[pl.Series, Source], pl.Series]] = {
    "label": _labels,
    "number": _numbers,
    "flag": _flags,
    "time": _times,
    "clock": _clocks,
    "any": _numbers_or_text,
}
