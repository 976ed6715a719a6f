"""A file of choices as a typed table, under our names for the columns that the study maps."""

from contextlib import suppress
from dataclasses import dataclass, replace

import polars as pl

from scanpanel.config.choices import ChoiceSource, RowRule
from scanpanel.errors import ConfigError, DataError, suggest
from scanpanel.ingest.cells.conversion import Kind
from scanpanel.ingest.choices.rows import literally, refuse
from scanpanel.ingest.formats.grid import ROW, Dialect, folded
from scanpanel.ingest.formats.scan import file_headers
from scanpanel.ingest.own_names import MARK, plain_name
from scanpanel.ingest.parsing.parse_cache import ParseCache
from scanpanel.ingest.parsing.reader import FILE, read_table
from scanpanel.ingest.parsing.schema import Schema
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import ColumnUse, Tally

_SHARED: dict[str, Kind] = {"household": "label", "occasion": "label", "weight": "number"}
KEY_COLUMNS: dict[str, dict[str, Kind]] = {
    "wide": _SHARED | {"choice": "label"},
    "long": _SHARED | {"brand": "label", "chosen": "flag", "available": "flag"},
}
"""The columns of each layout that are not covariates. A file may lack any of them."""


@dataclass
class ChoiceFile:
    """The files of choices: their settings, their columns, and what each of those is read as."""

    files: TableFiles
    source: ChoiceSource
    tally: Tally
    keys: list[str]
    """The `KEY_COLUMNS` that the files have."""

    names: dict[str, str]
    """The table's name for each of the files' headers."""

    stems: dict[str, str]
    """The entries under `columns` that may be a stem or a pattern, and not a header."""

    @property
    def has_brand_labels(self) -> bool:
        """Whether a brand means the same on every occasion, unlike an alternative's number."""
        return self.source.layout == "wide" or "brand" in self.keys or bool(self.source.brands)

    def header(self, name: str) -> str:
        """Return the file's own header of one of the table's columns."""
        return next((header for header, ours in self.names.items() if ours == name), name)

    def covariates(self, table: pl.DataFrame) -> list[str]:
        """Return the table's columns that are the user's own."""
        ours = (*KEY_COLUMNS[self.source.layout], FILE, ROW)
        return [name for name in table.columns if name not in ours]

    def ignores(self, name: str) -> bool:
        """Return whether the study says that a column needs no warning."""
        return folded(self.header(name)) in map(folded, self.tally.ignored_columns)

    def record(self, name: str, use: ColumnUse | None) -> None:
        """Record what one of the table's columns is read as."""
        for header in (header for header, ours in self.names.items() if ours == name):
            self.tally.columns["choices"][header] = use

    def lacking(self, name: str, remark: str = "") -> DataError:
        """Return the error for a column that is needed and not there."""
        return DataError(
            f"{self.files}: there is no column '{name}'. {suggest(name, self.names)} Name it under "
            f"`data.choices.columns: {{{name}: ...}}`.{remark}"
        )

    def rules(self, table: pl.DataFrame) -> dict[str, RowRule]:
        """Return the rules of `where` by column. The study may give a header, or our name."""
        known = {folded(name): name for name in self.names.values()}
        known |= {folded(header): name for header, name in self.names.items()}
        known |= {folded(name): name for name in self.source.columns if name in table.columns}
        rules = {}
        for name, rule in self.source.where.items():
            if (column := known.get(folded(name))) is None:
                raise DataError(
                    f"{self.files}: there is no column '{name}', which `data.choices.where` names. "
                    f"{suggest(name, self.names)}"
                )
            if column in rules:
                raise ConfigError(f"data.choices.where: '{name}' has two rules. Join them.")
            rules[column] = rule
        return rules

    def refuse_empty_keys(self, table: pl.DataFrame) -> None:
        """Raise a `DataError` at the first empty cell of a column that is not a covariate."""
        for name in (name for name in self.keys if name in table.columns):
            header = literally(self.header(name))
            refuse(
                table.filter(pl.col(name).is_null()),
                self.files,
                f"the cell in column {header} is empty. Fill it, or leave such rows out with "
                + literally(f'`data.choices.where: {{{self.header(name)}: {{exclude: ""}}}}`'),
            )


def read_file(
    files: TableFiles, cache: ParseCache, tally: Tally
) -> tuple[ChoiceFile, pl.DataFrame]:
    """Return what is known of the files, and their rows with FILE and ROW."""
    source = files.source
    assert isinstance(source, ChoiceSource)
    kinds = dict(KEY_COLUMNS[source.layout])
    mapped = {
        n.lower() if n.lower() in {*kinds, "available"} else n: h for n, h in source.columns.items()
    }
    headers = _headers(files, [*kinds, *mapped.values()]) if mapped else []
    present = {folded(header) for each in headers for header in each}
    covariates = {name: text for name, text in mapped.items() if name not in kinds}
    stems = covariates if source.layout == "wide" else {}
    for name, text in covariates.items():
        if folded(text) in kinds and folded(text) not in mapped:
            if folded(text) not in present:
                raise ConfigError(
                    f"data.choices.columns: scanpanel's name comes first. Write `{text}: {name}`."
                )
            del kinds[folded(text)]  # The study says that this column is something else.
    renames = {n: text for n, text in mapped.items() if n not in stems or folded(text) in present}
    for name in kinds.keys() & renames.keys():
        if name not in map(folded, renames.values()) and all(name in each for each in headers):
            renames[MARK + name] = name  # It has lost its name to another column.
    settings = {"columns": dict(sorted(renames.items())), "where": {}, "brands": None}
    to_read = replace(files, source=source.model_copy(update=settings))
    table = read_table(to_read, Schema({}, kinds, others="any"), cache, tally).collect()
    if table.is_empty():
        raise DataError(f"{files}: there are no rows below the header. Export it again.")
    if source.layout == "wide" and "chosen" in table.columns:
        table = table.rename({"chosen": MARK + "chosen"})
    by_plain_name = {plain_name(name): name for name in table.columns}
    names = {
        header: name if name in table.columns else by_plain_name[name]
        for header, use in tally.columns["choices"].items()
        if use and (name := use.if_named or use.meaning)
    }
    keys = [name for name in kinds if name in table.columns]
    return ChoiceFile(files, source, tally, keys, names, stems), table


def _headers(files: TableFiles, expected: list[str]) -> list[list[str]]:
    """Return the headers of each file."""
    found = []
    for path in files.paths:
        with suppress(DataError):  # Reading the table reports it.
            found.append(file_headers(path, files.source, Dialect(), expected))
    return found
