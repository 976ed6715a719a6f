"""A study's data, whichever kind they are."""

from collections.abc import Mapping

from scanpanel.config.data import Data
from scanpanel.config.prepare import Category
from scanpanel.ingest.choices import read_choices
from scanpanel.ingest.files import TableFiles
from scanpanel.ingest.raw import read_raw
from scanpanel.ingest.tables import ChoiceTables, RawTables


def read_data(
    data: Data, files: Mapping[str, TableFiles], categories: Mapping[str, Category]
) -> RawTables | ChoiceTables:
    if data.choices:
        return read_choices(files, data.choices.layout)
    return read_raw(data.preset, files, categories)
