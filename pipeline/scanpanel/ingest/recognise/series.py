"""A series of drops, such as `purchases_01.csv` and `purchases_02.csv`, as one glob."""

import glob
import re
from pathlib import Path

GROWING = ("purchases", "trips", "store_weeks")
"""One numbered file of these tables is taken for the first of a series."""


def series_of(path: Path) -> str:
    """Return what the paths of one series have in common: all but their digits."""
    return re.sub(r"\d+", "0", path.as_posix())


def as_glob(paths: list[Path], folder: Path, table: str) -> str | None:
    """Return a glob that matches the next drop too, and no other file now, or None."""
    first = paths[0]
    if len(paths) == 1 and not (table in GROWING and re.search(r"[-_ ]\d+\.", first.name)):
        return None
    # Every other piece is a number. One in a folder's name stays, if all the paths share it.
    pieces = [re.split(r"(\d+)", path.as_posix()) for path in paths]
    name_from = len(re.split(r"(\d+)", first.parent.as_posix()))
    for wildcard in ("*", "[0-9]*"):
        pattern = "".join(
            wildcard if k % 2 and (k >= name_from or len({*texts}) > 1) else glob.escape(texts[0])
            for k, texts in enumerate(zip(*pieces, strict=True))
        )
        if {*folder.glob(pattern)} == {folder / path for path in paths}:
            return pattern
    return None
