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
    return DataError(f"{path}: it looks cut short: {sign}. Copy or export it again.{otherwise}")


def refuse_stump(cells: pl.Series, path: Path) -> None:
    """Of a file with no line end after `cells`: the last must not be like the start of the others
    and like none in full, as `2.4` is under `1.99` and `12.50`."""
    forms = cells.fill_null("").str.replace_all(r"\d", "9")
    if len(forms) <= LEAST_ROWS_COMPARED:
        return
    above, last = forms.head(-1).unique(), forms[-1]
    if not (above == last).any() and above.str.starts_with(last).any():
        sign = f"it ends in '{cells[-1] or ''}', which is shorter than the rows above have there"
        raise cut_short(path, sign, _IF_WHOLE)


def refuse_odd_ends(has_line_end: Mapping[Path, bool | None]) -> None:
    """One program writes a table's text files, so they end alike."""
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
