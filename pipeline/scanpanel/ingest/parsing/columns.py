"""Finds scanpanel's columns among a file's headers."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

import polars as pl

from scanpanel.errors import ConfigError, DataError, listing, suggest
from scanpanel.ingest.formats.grid import ROW, CellGrid, folded
from scanpanel.ingest.formats.scan import scan_file
from scanpanel.ingest.parsing.schema import FURTHER, Schema
from scanpanel.ingest.parsing.synonyms import likely_column
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import TERM_TABLES, qualified


def scan_columns(path: Path, files: TableFiles, schema: Schema) -> Iterator[CellGrid]:
    """Yield the file's grids with their columns under scanpanel's names.

    Headers match whatever their letter case.
    """
    kinds = schema.kinds
    renames = mapped_headers(files, schema)
    for name, header in renames.items():
        if name not in kinds and header.lower() in (schema.required if schema.others else kinds):
            raise ConfigError(
                f"data.{files.table}.columns: scanpanel's name comes first. Write `{header}: "
                f"{name}`."
            )
        if name not in kinds and schema.others is None and not _may_be_a_term(name, files, schema):
            raise ConfigError(
                f"data.{files.table}.columns: {files.table} has no column '{name}'. "
                f"{suggest(name, kinds)}"
            )
    flags = [name for name, kind in kinds.items() if kind == "flag"]
    if "household" in kinds and "household" not in schema.never_empty:
        flags.append("household")
    for name in (name for name in files.source.none if name not in flags):
        raise ConfigError(
            f"data.{files.table}.none: '{name}' is not a column that it applies to. "
            f"{suggest(name, flags)}"
        )
    of_terms = {} if schema.others else {n: renames.pop(n) for n in [*renames] if n not in kinds}
    expected = {name: renames.get(name, name) for name in [*kinds, *renames]}
    numeric = [
        expected[name] for name, kind in kinds.items() if kind not in ("label", "text", "size")
    ]
    unasked = schema.unasked([*renames, *files.source.none])
    # A column that merely happens to be there has no say in which sheet or row is the header.
    expected = {name: header for name, header in expected.items() if name not in unasked}
    for grid in scan_file(path, files.source, schema.dialect, expected.values(), numeric):
        present = [name for name in grid.table.collect_schema().names() if name != ROW]
        found = _matched_columns(present, expected, renames, path, files, schema)
        extra, doubts = _unasked_columns(sorted(unasked), present, found, files)
        found |= extra | _further_columns(present, of_terms, path, files.table, schema)
        for name, header in found.items():
            if kinds.get(name) in ("time", "week") and header in grid.not_dates:
                raise DataError(f"{path}, column {header}: {grid.not_dates[header]}")
        columns = (_column(header).alias(name) for name, header in found.items())
        warnings = (*grid.warnings, *doubts)
        table = grid.table.select(ROW, *columns)
        year = likely_column("year", present)
        if "week" in found and year and _may_restart(grid.table, found["week"], year, files):
            warnings += (
                f"'{found['week']}' is read as a count that runs on across years, and '{year}' is "
                "not read. If it starts again each year, write the weeks as 2024-W05.",
            )
        headers = dict.fromkeys(present) | {header: name for name, header in found.items()}
        yield replace(grid, table=table, warnings=warnings, headers=headers)


def mapped_headers(files: TableFiles, schema: Schema) -> dict[str, str]:
    """Return the header that the study gives for each name under the table's `columns`."""
    return {
        name.lower() if name.lower() in schema.kinds else name: header
        for name, header in files.source.columns.items()
    }


def _may_be_a_term(name: str, files: TableFiles, schema: Schema) -> bool:
    """Return whether a name under `columns` is one for a further column, and not a slip."""
    is_near_ours = get_close_matches(name.lower(), schema.kinds, cutoff=0.8)
    is_named = folded(name) in map(folded, schema.further)
    return files.table in TERM_TABLES and (is_named or not is_near_ours)


def _further_columns(
    present: list[str], renames: Mapping[str, str], path: Path, table: str, schema: Schema
) -> dict[str, str]:
    """Return the header of each of the schema's `further` columns that the file has."""
    found, mapped = {}, {folded(name): header for name, header in renames.items()}
    for name in schema.further:
        header = mapped.get(folded(name), name)
        matches = [header] if header in present else [n for n in present if _alike(n, header)]
        matches = matches or [n for n in present if _alike(qualified(table, n), name)]
        if len(matches) > 1:
            raise DataError(f"{path}: {listing(matches)} could each be '{header}'. Rename one.")
        if matches:
            found[FURTHER + name] = matches[0]
        elif folded(name) in mapped:
            raise DataError(f"{path}: there is no column '{header}'. {suggest(header, present)}")
    return found


def _unasked_columns(
    names: list[str], present: list[str], found: Mapping[str, str], files: TableFiles
) -> tuple[dict[str, str], list[str]]:
    """Return the header of each of these optional columns that the file has, and any warnings.

    The study does not name them, so a header that is already `found` for another is not taken.
    """
    headers, warnings = {}, []
    for name in names:
        matches = [
            header for header in present if _alike(header, name) and header not in found.values()
        ]
        if name in matches or len(matches) == 1:
            headers[name] = name if name in matches else matches[0]
        elif matches:
            warnings.append(
                f"{listing(matches)} could each be '{name}', so none is read. Name one under "
                f"`data.{files.table}.columns: {{{name}: ...}}`."
            )
    return headers, warnings


def _may_restart(table: pl.LazyFrame, week: str, year: str, files: TableFiles) -> bool:
    """Return whether the weeks may restart each year: none is over 53, in several years."""
    counts = _column(week).cast(pl.String).cast(pl.Float64, strict=False)
    has_years = (_column(year).n_unique() > 1) | (len(files.paths) > 1)
    return bool(table.select((counts.max() <= 53) & has_years).collect().item())


def _matched_columns(
    present: list[str],
    expected: Mapping[str, str],
    named: Collection[str],
    path: Path,
    files: TableFiles,
    schema: Schema,
) -> dict[str, str]:
    """Return the file's header for each of scanpanel's columns that it has.

    `present` are the file's headers, `expected` has the header to look for under each of
    scanpanel's names, and `named` are the columns that the study maps, which the file must have.
    """
    found, problems, required = {}, [], [*schema.required, *named]
    if not any(_alike(expected[name], header) for name in schema.one_of for header in present):
        required += schema.one_of[:1]
    for name, header in expected.items():
        matches = [header] if header in present else [n for n in present if _alike(n, header)]
        fix = f"Name it under `data.{files.table}.columns: {{{name}: ...}}`."
        if len(matches) > 1:
            problems.append(f"{path}: {listing(matches)} could each be '{header}'. {fix}")
        elif matches:
            found[name] = matches[0]
        elif name in required:
            problems.append(
                f"{path}: there is no column '{header}'. {suggest(header, present)} {fix}"
            )
    if problems:
        raise DataError(*problems)
    for worse, better in schema.unless.items():
        if worse in found and better in found:  # What the study names beats what is merely there.
            del found[better if worse in named and better not in named else worse]
    if schema.others:
        others = [header for header in present if header not in found.values()]
        names = {h: qualified(files.table, h) if h in found else h for h in others}
        found |= {name: h for h, name in names.items() if name == h or name not in present}
    return found


def _alike(one: str, other: str) -> bool:
    return folded(one) == folded(other)


def _column(name: str) -> pl.Expr:
    """Select a column by its exact name. `pl.col` would take some headers for patterns."""
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$") if is_pattern else pl.col(name)
