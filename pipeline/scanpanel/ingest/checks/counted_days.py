"""Days that are only counted, set against the weeks that the same rows give."""

import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest.cells.dates import WEEK_1
from scanpanel.ingest.parsing.reader import place_of
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.table_files import TableFiles


def days_early(rows: RowBlocks, files: TableFiles) -> int:
    """Return how many days to add to each row's `date`, so that it falls in the row's `week`.

    Both are timestamps, with day 1 on `WEEK_1`. It is an error if a week would pass seven days.
    """
    weekday = (pl.col("date") - pl.col("week")).dt.total_days()
    days = rows.collect(lambda part: part.drop_nulls("week").filter(weekday.is_first_distinct()))
    if days.is_empty():
        return 0
    day, week = ((pl.col(name) - WEEK_1).dt.total_days() for name in ("date", "week"))
    days = days.with_columns(weekday=weekday, day=day + 1, week=week // 7 + 1)
    first, last = (days.sort("weekday", maintain_order=True).row(k, named=True) for k in (0, -1))
    if last["weekday"] > first["weekday"] + 6:
        raise DataError(
            f"{place_of(last, files)}: day {last['day']} is in week {last['week']}, but day "
            f"{first['day']} is in week {first['week']} at {place_of(first, files)}. Correct one, "
            "so that weeks have seven days."
        )
    return -first["weekday"]
