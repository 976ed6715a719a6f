"""What stored panels and fits have in common: an index with a format version, and a summary."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from scanpanel.errors import DataError


def write_json(path: Path, document: Any) -> None:
    text = json.dumps(document, indent=2, allow_nan=False, ensure_ascii=False)
    path.write_text(text + "\n", encoding="utf-8")


@dataclass(frozen=True)
class Stored:
    """The folder of a stored panel or fit, with the contents of its `store/index.json`."""

    folder: Path
    index: dict[str, Any]

    def frame(self, name: str) -> pl.DataFrame:
        return pl.read_parquet(self.folder / f"{name}.parquet", glob=False)

    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "summary.json").read_bytes())


@contextmanager
def opening(folder: Path, kind: str, newest_format: int) -> Iterator[Stored]:
    """Open the folder of a stored `kind`, which is "panel" or "fit".

    Any file that turns out to be missing or damaged within the block becomes one `DataError`.
    """
    if not folder.exists():
        raise DataError(f"there is no {kind} at {folder}. Check the path, or run its study first.")
    if (folder / "manifest.json").exists():
        inside = folder / ("models" if kind == "fit" else "panels") / "NAME"
        raise DataError(f"{folder} is a whole output folder. Name one {kind}, as {inside}.")
    try:
        index = json.loads((folder / "store" / "index.json").read_bytes())
        if index["format"] > newest_format:
            raise DataError(
                f"{folder} holds a {kind} in format {index['format']}, newer than this release's "
                f"{newest_format}. Upgrade scanpanel."
            )
        yield Stored(folder, index)
    except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError) as error:
        raise DataError(
            f"{folder} does not hold a whole {kind} ({error}). Run the study again."
        ) from error
