"""The entry to ingest: a study's files as raw tables, or as choices that are already prepared."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from scanpanel.config.data import Data
from scanpanel.config.prepare import Category
from scanpanel.ingest.choices import read_choices
from scanpanel.ingest.parsing.parse_cache import open_cache
from scanpanel.ingest.raw import read_raw
from scanpanel.ingest.table_files import TableFiles, unchanged
from scanpanel.ingest.tables import ChoiceTables, RawTables


def read_data(
    data: Data,
    files: Mapping[str, TableFiles],
    categories: Mapping[str, Category],
    cache: Path | None = None,
    hashes: Mapping[Path, str] | None = None,
    named: Mapping[str, Sequence[str]] | None = None,
) -> RawTables | ChoiceTables:
    """Read and check the study's files.

    `cache` is a folder in which to keep each parsed file for the next time. `hashes` are those of
    the files' contents, if the caller has them already. `named` has, by table, those of the
    `offered_columns` that a model names.
    """
    with open_cache(cache, hashes) as parse_cache, unchanged(files):
        if data.choices:
            return read_choices(files, data.ignore_columns, parse_cache)
        return read_raw(data, files, categories, parse_cache, named or {})
