"""A study's input files as they are at one moment: found once, hashed once and read once."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path

from scanpanel.config.study import Study
from scanpanel.errors import ConfigError
from scanpanel.ingest.table_files import content_hash, input_files
from scanpanel.ingest.tables import ChoiceTables, RawTables
from scanpanel.runtime.cpus import available_cpus


class Inputs:
    def __init__(self, study: Study, cache: Path | None) -> None:
        if study.data is None:
            raise ConfigError(f"{study.locate('data')}: this is required. Name the files.")
        self._data, self._categories, self._cache = study.data, study.categories, cache
        self.files = input_files(study.data, study.folder)

    @cached_property
    def hashes(self) -> dict[Path, str]:
        paths = dict.fromkeys(path for files in self.files.values() for path in files.paths)
        with ThreadPoolExecutor(available_cpus()) as pool:
            return dict(zip(paths, pool.map(content_hash, paths), strict=True))

    def by_label(self) -> dict[str, list[str]]:
        """For a stage's `uses`: the same wherever the study's folder is, and however named."""
        labelled: dict[str, list[str]] = {}
        for table, files in self.files.items():
            for path in files.paths:
                labelled.setdefault(f"{table} file {path.name}", []).append(self.hashes[path])
        return labelled

    @cached_property
    def tables(self) -> RawTables | ChoiceTables:
        from scanpanel.ingest.read import read_data  # An idle run does without the readers.

        hashes = self.hashes if self._cache else None
        return read_data(self._data, self.files, self._categories, self._cache, hashes)
