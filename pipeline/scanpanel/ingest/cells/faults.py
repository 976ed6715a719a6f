"""A column's cells that can't be read. The reader adds the file, the rows and the column."""

import polars as pl


class CellError(Exception):
    """The cells at `rows` can't be read, for the reason given."""

    def __init__(self, rows: pl.Series, reason: str) -> None:
        self.rows, self.reason = rows, reason


def require(good: pl.Series, reason: str) -> None:
    """Raise `CellError` at the rows where `good` is false. A null counts as good."""
    if not good.all():
        raise CellError((~good).arg_true(), reason)
