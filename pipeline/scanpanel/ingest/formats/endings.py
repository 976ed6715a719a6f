"""Signs that a text file was cut short. Unlike the other formats, it does not mark its end."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from scanpanel.errors import DataError

OPEN_END = "its last row has no line end. If the file was cut short, copy it again."
_IF_WHOLE = " If it is whole, add a line end after its last row."
# With fewer rows than this, a last cell may well be the only one of its form.
LEAST_ROWS_COMPARED = 30


def cut_short(path: Path, sign: str, otherwise: str = "") -> DataError:
    """Return the error for a file that looks cut short. `sign` says what shows it."""
    return DataError(f"{path}: it looks cut short: {sign}. Copy or export it again.{otherwise}")


def refuse_cut_last_cell(cells: pl.Series, path: Path) -> None:
    """Refuse a file with no final line end if the last cell of its last column looks cut short.

    It does if its form is the start of another cell's and the whole of none, as that of `2.4` is
    under `1.99` and `12.50`.
    """
    forms = cells.fill_null("").str.replace_all(r"\d", "9")
    if len(forms) <= LEAST_ROWS_COMPARED:
        return
    above, last = forms.head(-1).unique(), forms[-1]
    if not (above == last).any() and above.str.starts_with(last).any():
        sign = f"it ends in '{cells[-1] or ''}', which is shorter than the rows above have there"
        raise cut_short(path, sign, _IF_WHOLE)


def refuse_odd_ends(has_line_end: Mapping[Path, bool | None]) -> None:
    """Refuse the files that lack a final line end if another of their table has one.

    One program writes all of a table's text files, so they should end alike.
    """
    ended = [path for path, has in has_line_end.items() if has]
    problems = [
        problem
        for path, has in has_line_end.items()
        if has is False and ended
        for problem in cut_short(
            path, f"its last row has no line end, though that of {ended[0].name} has", _IF_WHOLE
        ).problems
    ]
    if problems:
        raise DataError(*problems)
