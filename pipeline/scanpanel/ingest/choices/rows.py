"""The rows of a file of choices: those that `where` leaves out, and those that are refused."""

from collections.abc import Mapping

import polars as pl

from scanpanel.config.choices import RowRule
from scanpanel.errors import DataError, counted, listing
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE, place_of, set_aside
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally

KEY = ["household", "occasion"]
_TRUTH = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}


def refuse(rows: pl.DataFrame, files: TableFiles, message: str) -> None:
    """Raise a `DataError` at the first of the rows, if there are any.

    Its cells fill in `message`.
    """
    if rows.height:
        first = rows.sort(FILE, ROW).row(0, named=True)
        more = f" {counted(rows.height - 1, 'more [is|are]')} like it." if rows.height > 1 else ""
        raise DataError(f"{place_of(first, files)}: {message.format_map(first)}.{more}")


def literally(text: str) -> str:
    """Return text for a message of `refuse`, in which its braces name no cell."""
    return text.replace("{", "{{").replace("}", "}}")


def wanted_rows(
    table: pl.DataFrame, rules: Mapping[str, RowRule], files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Return the rows that pass the rule of every column, and set the others aside."""
    if not rules:
        return table
    is_kept = pl.repeat(True, table.height, eager=True)
    for column, rule in rules.items():
        if rule.keep:
            is_kept &= _is_among(table[column], rule.keep, tally)
        if rule.exclude:
            is_kept &= ~_is_among(table[column], rule.exclude, tally)
    if not is_kept.any():
        raise DataError(
            f"{files}: `data.choices.where` leaves none of its {counted(table.height, 'row[|s]')}. "
            "Check its values."
        )
    shown = dict.fromkeys([FILE, ROW, *KEY, *rules])
    left_out = table.filter(~is_kept).select(*shown)
    text = "[row is|rows are] left out by `data.choices.where`."
    set_aside(left_out, "choices_left_out", text, files, tally, is_routine=True)
    kept = table.filter(is_kept)
    if "chosen" not in table.columns:
        return kept
    return _with_their_choices(kept, table.filter(~is_kept), files, tally)


def _with_their_choices(
    kept: pl.DataFrame, left_out: pl.DataFrame, files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Return the `kept` rows of a long file, without the occasions that lost their chosen row."""
    lost = left_out.filter(pl.col("chosen") == 1).select(KEY)
    lost = lost.join(kept.filter(pl.col("chosen") == 1), on=KEY, how="anti")
    set_aside(
        kept.join(lost, on=KEY, how="semi").select(FILE, ROW, *KEY),
        "choices_without_their_chosen_row",
        "more [row is|rows are] left out, since `data.choices.where` removed what was chosen on "
        "the occasion.",
        files,
        tally,
        is_routine=True,
    )
    return kept.join(lost, on=KEY, how="anti", maintain_order="left")


def _is_among(cells: pl.Series, values: list[str], tally: Tally) -> pl.Series:
    """Return whether each cell is one of the values, and warn of a value that no cell has.

    Text matches in any letter case, and numbers however they are written.
    """
    wanted = pl.Series(values).str.strip_chars().str.to_lowercase()
    if cells.dtype.is_numeric():
        numbers = wanted.replace(_TRUTH).cast(pl.Float64, strict=False)
        wanted = numbers.cast(pl.String).fill_null(wanted)
        cells = cells.cast(pl.Float64)
    text = cells.cast(pl.String).str.to_lowercase().fill_null("")
    if unmatched := pl.Series(values).filter(~wanted.is_in(text.unique().implode())).to_list():
        tally.warnings.append(
            f"`data.choices.where` names {listing(map(repr, unmatched))}, which no row has as its "
            f"{cells.name}. The values are {listing(text.unique().sort())}."
        )
    return text.is_in(wanted.implode())
