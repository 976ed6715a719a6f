"""Cells as labels, numbers, flags and dates. One that can't be read is an error, not a null."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from scanpanel.ingest.cells.dates import parse_clocks, parse_times, parse_weeks
from scanpanel.ingest.cells.faults import require
from scanpanel.ingest.cells.numbers import MISSING, currency_signs, is_ambiguous, parse_numbers

Kind = Literal["label", "text", "size", "number", "flag", "time", "week", "clock", "any", "measure"]
"""How a column is read. A `label` identifies something, a `time` is a date with or without a time
of day, a `clock` is a time of day alone, and `any` is numbers if the cells are, else text. A
`measure` is a user's column that will be averaged: numbers, or yes and no.
"""

NEVER_LABELS = ["", ".", "#N/A", "<NA>", "\\N"]
DOUBTFUL_LABELS = ["NA", "N/A", "n/a", "NaN", "nan", "NULL", "null"]
"""These mean "missing" among labels that are numbers. Among words, they may be somebody's name."""

NUMBERED, WHOLE = r"^[\d.]+$", r"^\d+[.,]0$"
_FLAG_WORDS = dict.fromkeys(("true", "yes", "y", "t"), "1") | dict.fromkeys(
    ("false", "no", "n", "f"), "0"
)
_NOT_A_FLAG = (
    "is not a flag. Use 0 or 1, or a share between them, or list the texts that mean 0 under the "
    "table's `none`, as in `none: {feature: [Not on Feature]}`"
)
_BAND = r"^[<>]|\+$|\d\s*(-|to)\s*\p{Sc}?\d|or more"
_DECORATED_NUMBER = r"^[\d.,]*\d[.,]\d+\s?\D{1,4}$"


@dataclass(frozen=True)
class Notation:
    """How one file writes its numbers and dates."""

    decimal: str | None
    """The decimal mark, or None if the file doesn't show it."""

    date_format: str | None


def convert(cells: pl.Series, kind: Kind, notation: Notation) -> pl.Series:
    """Return the cells as values of this kind, or raise `CellError` for those that are not."""
    if cells.dtype.is_nested() or cells.dtype == pl.Binary:
        require(cells.is_null() | (kind == "any"), "is not a single value. Flatten the column")
        return cells.clear(len(cells)).cast(pl.Null, strict=False)
    if cells.dtype in (pl.Categorical, pl.Enum, pl.Null):
        cells = cells.cast(pl.String)
    return _CONVERTERS[kind](trimmed(cells) if cells.dtype == pl.String else cells, notation)


def trimmed(text: pl.Series) -> pl.Series:
    """Return the text without spaces, visible or not, at either end, and in one Unicode form."""
    text = text.str.strip_chars(" \t\n\r\0")
    if text.str.len_bytes().sum() != text.str.len_chars().sum():
        text = text.str.normalize("NFC").str.replace_all("\xa0", " ", literal=True)
        text = text.str.strip_chars().str.strip_chars(" \u200b\ufeff")
    return text


def _without_missing(text: pl.Series) -> pl.Series:
    words = text.unique()
    missing = words.filter(words.str.to_lowercase().is_in(MISSING))
    return text.replace(missing, None) if len(missing) else text


def _text(cells: pl.Series, notation: Notation) -> pl.Series:
    return _without_missing(cells.cast(pl.String))


def _sizes(cells: pl.Series, notation: Notation) -> pl.Series:
    """Return sizes as text, with a leading number such as that of `1.000 G` written plainly."""
    text = _text(cells, notation)
    if cells.dtype != pl.String:
        return text
    grouped = text.str.extract(r"^([1-9]\d{0,2}[.,]\d{3})(?:$|[^\d.,/])")
    amounts = _written_numbers(grouped, notation.decimal).cast(pl.String)
    return (amounts + text.str.replace(r"^[\d.,]+", "")).fill_null(text)


def _labels(cells: pl.Series, notation: Notation) -> pl.Series:
    """Return labels as text, and refuse those that a program has rounded or can't hold exactly."""
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
        exact = 2**24 if cells.dtype == pl.Float32 else 2**53
        require(cells.abs() < exact, "is a label too long for its type. Store the column as text")
        if (cells == cells.round()).all():
            cells = cells.cast(pl.Int64)
    if cells.dtype == pl.Duration:
        require(cells.is_null(), "is a length of time, not a label. Store the column as text")
        return cells.cast(pl.Int64).cast(pl.String)
    if cells.dtype != pl.String:
        return cells.cast(pl.String)
    if cells.str.contains("+", literal=True).any():
        require(
            ~cells.str.contains(r"^\d([.,]\d+)?[Ee]\+[1-9]\d$"),
            "is a label that a spreadsheet has rounded. Export the column again as text",
        )
    if cells.is_in([*NEVER_LABELS, *DOUBTFUL_LABELS]).any():
        cells = cells.replace(NEVER_LABELS, None)
        certain = cells.replace(DOUBTFUL_LABELS, None)
        cells = certain if certain.str.contains(NUMBERED).all() else cells
    return cells


def _numbers(cells: pl.Series, notation: Notation) -> pl.Series:
    require(cells.is_null() | (not cells.dtype.is_temporal()), "is not a number. Correct it")
    if cells.dtype == pl.String:
        plain = cells.cast(pl.Float64, strict=False)
        is_plain = notation.decimal == "." and plain.null_count() == cells.null_count()
        cells = plain if is_plain else _written_numbers(_without_missing(cells), notation.decimal)
    elif cells.dtype == pl.Float32:
        cells = cells.cast(pl.String)  # Else 2.49 would become 2.490000009536743.
    numbers = cells.cast(pl.Float64).fill_nan(None)
    require(numbers.is_finite(), "is not a finite number. Correct it, or empty it")
    return numbers


def _written_numbers(text: pl.Series, decimal: str | None) -> pl.Series:
    """Return the numbers in text that may have separators of thousands and currency signs."""
    distinct = text.drop_nulls().unique(maintain_order=True)

    def refuse(bad: pl.Series, reason: str) -> None:
        if bad.any():
            require(~text.is_in(distinct.filter(bad).implode()), reason)

    if decimal is None:
        refuse(
            is_ambiguous(distinct),
            'could have a decimal mark or a thousands separator. Give the table `decimal: "."` '
            'or `decimal: ","`',
        )
    numbers = parse_numbers(distinct, decimal or ".")
    other = "." if decimal == "," else ","
    if parse_numbers(distinct.filter(numbers.is_null()), other).is_not_null().all():
        refuse(
            numbers.is_null(),
            f"is not a number where '{decimal}' is the decimal mark. Correct it, or give the table "
            f'`decimal: "{other}"`',
        )
    refuse(numbers.is_null(), "is not a number. Correct it, or empty it")
    signs = currency_signs(distinct)
    if signs.drop_nulls().n_unique() > 1:
        refuse(signs != signs.drop_nulls()[0], "is in another currency than those above. Use one")
    return text.replace_strict(distinct, numbers, default=None, return_dtype=pl.Float64)


def _flags(cells: pl.Series, notation: Notation) -> pl.Series:
    if cells.dtype == pl.String and not cells.is_in(["0", "1"]).all():
        cells = cells.str.to_lowercase().replace(_FLAG_WORDS)
        require(_without_missing(cells).str.contains(r"^\W*\d"), _NOT_A_FLAG)
    flags = _numbers(cells, notation)
    require(flags.is_between(0, 1), _NOT_A_FLAG)
    return flags


def is_among(cells: pl.Series, texts: Sequence[str]) -> pl.Series:
    """Return whether each cell is one of the texts, in any letter case.

    It is null for any other cell that is missing.
    """
    wanted, words = (
        trimmed(text.cast(pl.String)).str.to_lowercase().str.replace_all(r"\s+", " ")
        for text in (pl.Series(texts, dtype=pl.String), cells)
    )
    words = words.str.replace(r"^(-?\d+)\.0$", "${1}")
    is_wanted = words.fill_null("").is_in(wanted.implode())
    return is_wanted.set(~is_wanted & _without_missing(words).is_null(), None)


def _measures(cells: pl.Series, notation: Notation) -> pl.Series:
    if cells.dtype == pl.String:
        cells = _without_missing(cells)
        words = cells.str.to_lowercase()
        cells = words.replace_strict(_FLAG_WORDS, default=None).fill_null(cells)
        require(
            cells.str.contains(r"\d"),
            "is text, which can't be averaged over a brand's products. Give each of its values a "
            "column of 0 and 1",
        )
    return _numbers(cells, notation)


def _dated(parse: Callable[[pl.Series, str | None], pl.Series]) -> "_Converter":
    """Return a converter to timestamps, which uses `parse` for cells not typed as dates."""

    def converter(cells: pl.Series, notation: Notation) -> pl.Series:
        """Return the cells as timestamps. A time zone, if any, is kept."""
        if cells.dtype == pl.Datetime:
            return cells.dt.cast_time_unit("us")
        if cells.dtype == pl.Date:
            return cells.cast(pl.Datetime("us"))
        return parse(_without_missing(_labels(cells, notation)), notation.date_format)

    return converter


def _clocks(cells: pl.Series, notation: Notation) -> pl.Series:
    return parse_clocks(_without_missing(_labels(cells, notation)))


def _numbers_or_text(cells: pl.Series, notation: Notation) -> pl.Series:
    """Return a user's column as flags or numbers if it is meant as such, and else as text.

    A few words among many numbers are typing errors, and are refused. Codes with leading zeros and
    bands such as `35-49` stay text.
    """
    if cells.dtype != pl.String:
        return _numbers(cells, notation) if not cells.dtype.is_temporal() else cells
    text = _without_missing(cells)
    counts = text.drop_nulls().alias("word").value_counts()
    words = counts["word"].str.to_lowercase()
    if words.is_in(["true", "false", "yes", "no"]).all() or set(words) == {"y", "n"}:
        return _flags(text, notation)
    if words.str.contains(r"^0\d+$").any():
        return text
    point, comma = (parse_numbers(counts["word"], mark).is_not_null() for mark in ".,")
    is_number = point | comma
    if words.filter(~is_number).str.contains(_BAND).all() and not is_number.all():
        return text
    meant_as_number = counts["count"].filter(is_number | words.str.contains(_DECORATED_NUMBER))
    return _numbers(text, notation) if meant_as_number.sum() >= 0.75 * text.count() else text


_Converter = Callable[[pl.Series, Notation], pl.Series]
_CONVERTERS: dict[Kind, _Converter] = {
    "label": _labels,
    "text": _text,
    "size": _sizes,
    "number": _numbers,
    "flag": _flags,
    "time": _dated(parse_times),
    "week": _dated(parse_weeks),
    "clock": _clocks,
    "any": _numbers_or_text,
    "measure": _measures,
}
