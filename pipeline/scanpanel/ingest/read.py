"""A study's data, whichever kind they are."""

from collections.abc import Mapping
from pathlib import Path

from scanpanel.config.data import Data
from scanpanel.config.prepare import Category
from scanpanel.ingest.choices import read_choices
from scanpanel.ingest.parsing.parse_cache import open_store
from scanpanel.ingest.raw import read_raw
from scanpanel.ingest.table_files import TableFiles, unchanged
from scanpanel.ingest.tables import ChoiceTables, RawTables


def read_data(
    data: Data,
    files: Mapping[str, TableFiles],
    categories: Mapping[str, Category],
    cache: Path | None = None,
    hashes: Mapping[Path, str] | None = None,
) -> RawTables | ChoiceTables:
    """`cache` is a folder in which to keep each parsed file for the next time.

    `hashes` are those of the files, if the caller has them already.
    """
    with open_store(cache, hashes) as store, unchanged(files):
        if data.choices:
            return read_choices(files, data.choices.layout, store)
        return read_raw(data, files, categories, store)
