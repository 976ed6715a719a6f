"""The occasions of a file of choices in time order, whatever their labels."""

import polars as pl

from scanpanel.ingest.cells.dates import parse_times
from scanpanel.ingest.cells.faults import CellError
from scanpanel.ingest.choices.rows import literally, refuse
from scanpanel.ingest.own_names import OCCASION_LABEL
from scanpanel.ingest.table_files import TableFiles

LIKE_A_DATE = r"^\d{1,2}[./-](\d{1,2}|[A-Za-z]{3,9})[./-](\d{2}|\d{4})($|[T ])"


def in_time_order(table: pl.DataFrame, files: TableFiles) -> pl.DataFrame:
    """Return the table with each household's occasions numbered from 1, and their labels kept."""
    label = pl.col("occasion")
    number = label.rank("dense").over("household").cast(pl.Int64)
    keyed = table.with_columns(label.alias(OCCASION_LABEL), occasion=_sort_key(table, files))
    return keyed.with_columns(number)


def _sort_key(table: pl.DataFrame, files: TableFiles) -> pl.Expr:
    """Return what to sort occasions by: their number, their date, or else their text.

    In text, digits count as numbers, so that `t10` comes after `t9`, and `2020.10` after `2020.9`.
    """
    labels, label = table["occasion"], pl.col("occasion")
    distinct = labels.unique()
    numbers = distinct.cast(pl.Float64, strict=False)
    if numbers.has_nulls():
        try:
            return pl.struct(
                time=pl.lit(parse_times(labels, files.source.date_format)), label=label
            )
        except CellError as error:
            if labels.str.contains(LIKE_A_DATE).all():
                reason = literally(error.reason)
                refuse(table[error.rows], files, f"the occasion '{{occasion}}' {reason}")
    elif not _has_two_counts(distinct):
        number = label.cast(pl.Float64)
        return number if numbers.is_unique().all() else pl.struct(number=number, label=label)
    padded = label.str.replace_all(r"(\d+)", "0" * 20 + "${1}")
    return pl.struct(text=padded.str.replace_all(r"0*(\d{20})", "${1}"), label=label)


def _has_two_counts(labels: pl.Series) -> bool:
    """Return whether the labels are pairs such as a year and a month, and not decimal numbers.

    Decimals have either one length or no zero at the end, so `2020.9` beside `2020.10` tells.
    """
    seconds = labels.str.extract(r"^\d+\.(\d+)$")
    if seconds.has_nulls() or seconds.str.len_chars().n_unique() == 1:
        return False
    return seconds.str.contains(r"\d0$").any()
