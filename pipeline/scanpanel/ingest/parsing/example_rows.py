"""The few rows that show how a large file is written.

A decimal mark, a date form and the like are judged from a whole column. Read together with these
rows, each block is judged as the whole file would be.
"""

from collections.abc import Mapping

import polars as pl

from scanpanel.ingest.cells.conversion import (
    DOUBTFUL_LABELS,
    NEVER_LABELS,
    NUMBERED,
    WHOLE,
    Kind,
    trimmed,
)
from scanpanel.ingest.cells.dates import without_clock

# A column with more forms than there are days in three centuries is refused in any case.
MOST_FORMS = 120_000


def example_rows(table: pl.DataFrame, kinds: Mapping[str, Kind], has_format: bool) -> pl.DataFrame:
    """Return the first row with each form of cell, in any column.

    `has_format` says that the study gives the form of dates, so that they need no examples.
    """
    rows = pl.Series([0][: table.height], dtype=pl.UInt32)
    for name, kind in kinds.items():
        cells, is_dated = table[name], kind in ("time", "week")
        is_text = cells.dtype in (pl.String, pl.Categorical, pl.Enum)
        if is_dated and (has_format or not (is_text or cells.dtype.is_numeric())):
            continue
        if is_text or is_dated or (kind == "label" and cells.dtype.is_float()):
            firsts = cells.arg_unique().sort()
            forms = _forms(cells.gather(firsts), kind)
            rows.append(firsts.gather(forms.arg_unique().sort().head(MOST_FORMS)))
    return table[rows.unique().sort()]


def _forms(cells: pl.Series, kind: Kind) -> pl.Series:
    """Return each cell's form: a value that is the same for cells that show the same notation."""
    if kind == "label" and cells.dtype.is_float():
        return cells.fill_nan(None) == cells.round()
    text = trimmed(cells.cast(pl.String))
    if kind in ("time", "week"):
        return without_clock(text)
    if kind != "label":
        # Only a leading zero tells anything: 0.123 can't be a thousand or so.
        return text.str.replace_all(r"\B0|[2-9]", "1")
    label = pl.first()
    form = pl.struct(
        doubtful=pl.when(label.is_in([*NEVER_LABELS, *DOUBTFUL_LABELS])).then(label),
        numbered=label.str.contains(NUMBERED),
        whole=label.str.contains(WHOLE),
    )
    return text.to_frame().select(form.rank("dense")).to_series()
