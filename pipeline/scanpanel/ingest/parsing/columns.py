"""A file's columns under our names."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import polars as pl

from scanpanel.errors import ConfigError, DataError, listing, suggest
from scanpanel.ingest.formats.grid import ROW, Grid, folded
from scanpanel.ingest.formats.scan import scan_file
from scanpanel.ingest.parsing.schema import Schema
from scanpanel.ingest.parsing.synonyms import likely_column
from scanpanel.ingest.table_files import TableFiles

WORTH_MAPPING = ("store", "chain", "price", "feature", "display", "available", "size")


def scan_columns(path: Path, files: TableFiles, schema: Schema) -> Iterator[Grid]:
    """Headers match whatever their letter case."""
    kinds = schema.kinds
    renames = {
        n.lower() if n.lower() in kinds else n: own for n, own in files.source.columns.items()
    }
    for name, own in renames.items():
        if name not in kinds and own.lower() in (schema.required if schema.others else kinds):
            raise ConfigError(
                f"data.{files.table}.columns: scanpanel's name comes first. Write `{own}: {name}`."
            )
        if name not in kinds and schema.others is None:
            raise ConfigError(
                f"data.{files.table}.columns: {files.table} has no column '{name}'. "
                f"{suggest(name, kinds)}"
            )
    expected = {name: renames.get(name, name) for name in [*kinds, *renames]}
    numeric = [
        expected[name] for name, kind in kinds.items() if kind not in ("label", "text", "size")
    ]
    unasked = schema.unasked(renames)
    # A column that merely happens to be there has no say in which sheet or row is the header.
    expected = {name: theirs for name, theirs in expected.items() if name not in unasked}
    for grid in scan_file(path, files.source, schema.dialect, expected.values(), numeric):
        present = [name for name in grid.table.collect_schema().names() if name != ROW]
        found = _found(present, expected, renames, path, files, schema)
        volunteered, doubts = _volunteered(sorted(unasked), present, found, files)
        found |= volunteered
        columns = (_column(theirs).alias(name) for name, theirs in found.items())
        warnings = (*grid.warnings, *doubts, *_overlooked(present, found, files, schema))
        table = grid.table.select(ROW, *columns)
        year = likely_column("year", present)
        if "week" in found and year and _may_restart(grid.table, found["week"], year, files):
            warnings += (
                f"'{found['week']}' is read as a count that runs on across years, and '{year}' is "
                "not read. If it starts again each year, write the weeks as 2024-W05.",
            )
        yield replace(grid, table=table, warnings=warnings)


def _volunteered(
    names: list[str], present: list[str], found: Mapping[str, str], files: TableFiles
) -> tuple[dict[str, str], list[str]]:
    """The file's name for each of these columns that it has to spare, and any warnings."""
    volunteered, warnings = {}, []
    for name in names:
        matches = [own for own in present if _alike(own, name) and own not in found.values()]
        if name in matches or len(matches) == 1:
            volunteered[name] = name if name in matches else matches[0]
        elif matches:
            warnings.append(
                f"{listing(matches)} could each be '{name}', so none is read. Name one under "
                f"`data.{files.table}.columns: {{{name}: ...}}`."
            )
    return volunteered, warnings


def _may_restart(table: pl.LazyFrame, week: str, year: str, files: TableFiles) -> bool:
    counts = _column(week).cast(pl.String).cast(pl.Float64, strict=False)
    has_years = (_column(year).n_unique() > 1) | (len(files.paths) > 1)
    return bool(table.select((counts.max() <= 53) & has_years).collect().item())


def _overlooked(
    present: list[str], found: Mapping[str, str], files: TableFiles, schema: Schema
) -> Iterator[str]:
    """Columns that the user probably meant to map, or has mapped to the wrong name."""
    unused = [own for own in present if own not in (found.get(name) for name in schema.kinds)]
    key = f"`data.{files.table}.columns`"
    for name in (name for name in WORTH_MAPPING if name in schema.optional and name not in found):
        if own := likely_column(name, unused):
            unused.remove(own)
            meaning = "availability" if name == "available" else name
            yield (
                f"'{own}' is not read as the {meaning}. If it is that, add `{name}: {own}` to "
                f"{key}."
            )
    if "week_ending" in schema.optional and likely_column("week_ending", [found.get("week", "")]):
        yield f"'{found['week']}' is read as each week's first day. Map it as `week_ending`."


def _found(
    present: list[str],
    expected: Mapping[str, str],
    named: Collection[str],
    path: Path,
    files: TableFiles,
    schema: Schema,
) -> dict[str, str]:
    """The file's name for each of our columns that it has."""
    found, problems, required = {}, [], [*schema.required, *named]
    if not any(_alike(expected[name], own) for name in schema.one_of for own in present):
        required += schema.one_of[:1]
    for name, theirs in expected.items():
        matches = [theirs] if theirs in present else [n for n in present if _alike(n, theirs)]
        fix = f"Name it under `data.{files.table}.columns: {{{name}: ...}}`."
        if len(matches) > 1:
            problems.append(f"{path}: {listing(matches)} could each be '{theirs}'. {fix}")
        elif matches:
            found[name] = matches[0]
        elif name in required:
            problems.append(
                f"{path}: there is no column '{theirs}'. {suggest(theirs, present)} {fix}"
            )
    if problems:
        raise DataError(*problems)
    for worse, better in schema.unless.items():
        if worse in found and better in found:  # What the study names beats what is merely there.
            del found[better if worse in named and better not in named else worse]
    if schema.others:
        found |= {name: name for name in present if name not in [*found, *found.values()]}
    return found


def _alike(one: str, other: str) -> bool:
    return folded(one) == folded(other)


def _column(name: str) -> pl.Expr:
    """`pl.col` would take some headers for patterns."""
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$") if is_pattern else pl.col(name)
