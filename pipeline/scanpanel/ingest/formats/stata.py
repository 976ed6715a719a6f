"""Stata files as grids. Their library is imported only when needed."""

import io
import re
from collections.abc import Collection
from datetime import datetime, timedelta
from pathlib import Path

import polars as pl

from scanpanel.config.source import Source
from scanpanel.ingest.formats.grid import ROW, CellGrid, folded

# Stata stores a date as a count from 1960, and only the display format says what it counts.
_EPOCH = datetime(1960, 1, 1)
_UNIT = re.compile(r"%-?(?:t([dcCwmqhyb])|(d))")
_PERIODS = {
    "w": ("Stata's weeks, which start anew on each 1 January", "dofw"),
    "m": ("months", "dofm"),
    "q": ("quarters", "dofq"),
    "h": ("half-years", "dofh"),
    "y": ("years", "dofy"),
    "b": ("the days of a business calendar", "dofb"),
}
_COUNTS_PERIODS = (
    "its format {} counts {}. Save it as a date with the format %td, for example by Stata's {}(), "
    "with weeks that all begin on one weekday."
)
_COUNTS_DAYS = (
    "its format {} does not say which day it counts from. If it is a Stata date, give it the "
    "format %td; if it is a spreadsheet's day number, give the table `date_format: excel`."
)
_DAY = 86_400_000
_FIRST_DAY, _LAST_DAY = ((datetime(year, 1, 1) - _EPOCH).days for year in (100, 9999))
_AFTER_LEAP_SECONDS = sorted(
    [datetime(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999)]
    + [datetime(year, 1, 1) for year in (2006, 2009, 2017)]
    + [datetime(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997)]
    + [datetime(year, 7, 1) for year in (2012, 2015)]
)


def stata_headers(path: Path, encoding: str | None) -> list[str]:
    """Return the names of a Stata file's variables, without reading its rows."""
    import pyreadstat

    try:
        _, about = pyreadstat.read_dta(
            path, encoding=encoding, metadataonly=True, output_format="dict"
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(error) from None
    return list(about.column_names)


def stata_grid(content: bytes, source: Source, numeric: Collection[str]) -> CellGrid:
    """Return a Stata file's cells.

    A column whose values all have labels becomes those labels, unless it is among the `numeric`.
    """
    import pyreadstat

    try:
        table, about = pyreadstat.read_dta(
            io.BytesIO(content),
            encoding=source.encoding,
            output_format="polars",
            disable_datetime_conversion=True,
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(error) from None
    table, as_numbers = pl.DataFrame(table), set(map(folded, numeric))
    not_dates = {}
    for name, form in about.original_variable_types.items():
        if table[name].dtype.is_numeric():
            unit = match[1] or match[2] if (match := _UNIT.match(form or "")) else None
            if unit in ("d", "c", "C"):
                table = table.with_columns(_dated(table[name], unit))
            elif unit:
                not_dates[name] = _COUNTS_PERIODS.format(form, *_PERIODS[unit])
            elif (
                folded(name) in as_numbers
                and not source.date_format
                and _are_day_numbers(table[name])
            ):
                not_dates[name] = _COUNTS_DAYS.format(form)
    for name, storage in about.readstat_variable_types.items():
        if storage == "float" and table[name].dtype.is_float():
            table = table.with_columns(pl.col(name).cast(pl.Float32))
    for name, labels in about.variable_value_labels.items():
        codes = table[name]
        is_labelled = set(codes.drop_nulls().unique()) <= set(labels)
        if is_labelled and folded(name) not in as_numbers and codes.dtype.is_numeric():
            texts = {
                float(code): text for code, text in labels.items() if not isinstance(code, str)
            }
            # Two households may share a name, and would become one.
            if len(set(texts.values())) == len(texts):
                table = table.with_columns(
                    codes.cast(pl.Float64).replace_strict(texts, default=None)
                )
    return CellGrid(table.with_row_index(ROW, 1).lazy(), not_dates=not_dates)


def _dated(counts: pl.Series, unit: str) -> pl.Series:
    """Return the days of `%td` as dates, and the milliseconds of `%tc` and `%tC` as timestamps.

    Milliseconds that all fall on the first day are times of day. Numbers beyond Stata's calendar,
    such as 20210301 under `%td`, stay numbers.
    """
    days = (counts.cast(pl.Float64).fill_nan(None) / (1 if unit == "d" else _DAY)).floor()
    if not days.is_between(_FIRST_DAY, _LAST_DAY).all():
        return counts
    if unit == "d":
        return (days.cast(pl.Int32) + (_EPOCH - datetime(1970, 1, 1)).days).cast(pl.Date)
    elapsed = counts.cast(pl.Float64).fill_nan(None).round().cast(pl.Int64)
    if unit == "C":
        # This count includes leap seconds, each of which is folded into the second before it.
        starts = pl.Series(
            [
                (day - _EPOCH) // timedelta(milliseconds=1) + 1000 * k
                for k, day in enumerate(_AFTER_LEAP_SECONDS)
            ]
        )
        elapsed -= 1000 * starts.search_sorted(elapsed.fill_null(0), "right").cast(pl.Int64)
    times = pl.select(
        (_EPOCH + pl.duration(milliseconds=pl.lit(elapsed))).alias(counts.name)
    ).to_series()
    return times.dt.time() if days.count() and (days == 0).all() else times


def _are_day_numbers(counts: pl.Series) -> bool:
    return counts.count() > 0 and counts.is_between(10_000, 99_999).all()
