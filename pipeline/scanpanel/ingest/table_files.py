"""Which files make each table. Nothing here reads a table, so it is quick to import."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from scanpanel.config.data import TABLES, Data, Preset
from scanpanel.config.source import Source
from scanpanel.digests import file_sha256
from scanpanel.errors import DataError, first_of, suggest
from scanpanel.ingest.file_names import (
    DATA_ENDINGS,
    DOCUMENTATION,
    ERIM_NUMBERS,
    NEW_NIELSEN_YEAR,
    NOT_NEEDED,
    TELLING_WORDS,
    USUAL_NAMES,
    USUAL_PATTERNS,
    is_iri_size_file,
    is_new_nielsen_name,
    is_supercategory_file,
    nielsen_year,
    stem_of,
    vendors_files,
)
from scanpanel.ingest.parsing.synonyms import header_words

SUFFIXES = [f".{kind}{zipped}" for kind in ("parquet", "csv", "tsv") for zipped in ("", ".gz")]
OTHER_SUFFIXES = [".xlsx", ".xls", ".dta"]
"""These are looked for only where there is no file with one of `SUFFIXES`."""

MAY_BE_UNRELATED = ("stores", "calendar")
"""A file of such a name in `data.folder` may be about something else, so it must do no harm."""

Stamp = tuple[int, ...] | None
"""A file's inode, size and times, which change if it is written to.

It is None if the file is gone.
"""


@dataclass(frozen=True)
class TableFiles:
    """The files of one table, and the study's settings for reading them."""

    table: str
    source: Source
    paths: tuple[Path, ...]
    """They are in order of file name, in which later files replace earlier ones."""

    stamps: tuple[Stamp, ...]
    """Each file's stamp at the time when it was found."""

    is_named: bool = True
    """Whether the study names the files. If not, they were found in `data.folder`."""

    def __str__(self) -> str:
        return first_of(self.paths)


def input_files(data: Data, folder: Path) -> dict[str, TableFiles]:
    """Return the files of each table that the study has. Its paths are relative to `folder`."""
    found: dict[str, TableFiles] = {}
    problems: list[str] = []
    for table in (*TABLES, "rms_versions", "choices"):
        if table == "rms_versions" and "store_weeks" not in found:
            continue
        try:
            named = getattr(data, table)
            if source := named or _in_folder(data, table, folder):
                paths = {path for text in source.path for path in _expand(table, text, folder)}
                if table in MAY_BE_UNRELATED and not named:
                    paths = _spare(paths, found)
                if data.preset == "iri" and table == "products":
                    paths = {path for path in paths if not is_iri_size_file(path)} or paths
                if data.preset == "nielsen" and data.purchases and not named:
                    paths = _of_the_purchases_layout(paths, found)
                if ordered := tuple(sorted(paths, key=lambda path: _order(path, data.preset))):
                    stamps = tuple(map(_stamp, ordered))
                    found[table] = TableFiles(table, source, ordered, stamps, bool(named))
        except DataError as error:
            problems += error.problems
    if problems:
        raise DataError(*problems)
    return found


def _spare(paths: set[Path], found: Mapping[str, TableFiles]) -> set[Path]:
    """Return those of the paths that the user may read, and that no other table has."""
    taken = {path.resolve() for files in found.values() for path in files.paths}
    return {path for path in paths if path.resolve() not in taken and os.access(path, os.R_OK)}


def _of_the_purchases_layout(paths: set[Path], found: Mapping[str, TableFiles]) -> set[Path]:
    """Return NielsenIQ's files without those from 2021, unless the purchases are of such years.

    Else the trips of those years would seem to buy nothing.
    """
    purchases = found["purchases"].paths if "purchases" in found else ()
    if any(is_new_nielsen_name(p) or (nielsen_year(p) or 0) >= NEW_NIELSEN_YEAR for p in purchases):
        return paths
    return {path for path in paths if not is_new_nielsen_name(path)} or paths


def _order(path: Path, preset: Preset) -> tuple[str, ...]:
    """Return a key that sorts by name without its ending, then by folder, and 10 after 9."""
    name = stem_of(path)
    if preset == "nielsen" and "_" not in name and (year := nielsen_year(path)):
        name = f"{name.removesuffix('s')}s_{year}"  # From 2021, only the folder has the year.
    parts = (name, str(path))
    return *(re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in parts), str(path)


def content_hash(path: Path) -> str:
    """Return the SHA-256 of an input file, or raise a `DataError` if it can't be read."""
    try:
        return file_sha256(path)
    except OSError as error:
        raise DataError(f"{path}: it can't be read ({error.strerror}). Check the file.") from None


@contextmanager
def unchanged(files: Mapping[str, TableFiles]) -> Iterator[None]:
    """Refuse the files that have changed since they were found, whatever else was wrong.

    Otherwise results would be stored under the hash of other content.
    """
    before = [
        pair for table in files.values() for pair in zip(table.paths, table.stamps, strict=True)
    ]

    def refuse_changed() -> None:
        if changed := [path for path, stamp in before if _stamp(path) != stamp]:
            raise changed_while_read(*changed) from None

    try:
        yield
    except DataError:
        refuse_changed()
        raise
    refuse_changed()


def changed_while_read(*paths: Path) -> DataError:
    fix = "Run again when it is whole; deliver it under another name, and rename it then."
    return DataError(*(f"{path}: it changed while it was read. {fix}" for path in paths))


def _stamp(path: Path) -> Stamp:
    """Return the file's stamp. A program can set its date back, but not its time of last status
    change.
    """
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def files_under(folder: Path) -> list[Path]:
    """Return the relative paths below a folder, without hidden files or Excel's lock files."""
    found = glob.glob("**", root_dir=folder, recursive=True)  # noqa: PTH207  It follows links.
    paths = (Path(name) for name in sorted(found))
    return [path for path in paths if (folder / path).is_file() and path.name[:2] != "~$"]


def path_from(folder: Path, path: Path) -> Path:
    """Return the path as seen from a folder, or the absolute one if it is on another drive."""
    try:
        return Path(os.path.relpath(path, folder))
    except ValueError:
        return path.absolute()


def likely_table(path: Path, preset: Preset) -> str | None:
    """Return the table that a file's name suggests, however loosely, or None if it suggests none.

    Documents, programs and those of a vendor's files that no study needs suggest none.
    """
    stem = re.sub(f"(?i){DATA_ENDINGS}$", "", path.name)
    if re.search(r"\.[A-Za-z]\w{0,4}$", stem):
        return None
    if preset in NOT_NEEDED and re.fullmatch(NOT_NEEDED[preset], stem, re.IGNORECASE):
        return None
    words = "_".join(header_words(stem))
    if preset == "nielsen" and is_supercategory_file(path):
        return "store_weeks"
    for numbered, number in ERIM_NUMBERS.items() if preset == "erim" else ():
        if re.search(rf"(?i)_f({number})\b", stem):
            return numbered
    vendors = USUAL_PATTERNS.get(preset) or USUAL_NAMES[preset]
    for table, pattern in [(None, DOCUMENTATION), *vendors.items(), *TELLING_WORDS.items()]:
        if re.search(rf"(^|_)({pattern})(_|$)", words) or re.fullmatch(pattern, stem, re.I):
            return table
    return None


def _in_folder(data: Data, table: str, folder: Path) -> Source | None:
    """Return the table's file in `data.folder`, under the preset's usual name, or None."""
    if data.folder is None or data.choices:
        return None
    home = Path(data.folder).expanduser()
    if data.preset in USUAL_PATTERNS:
        return _in_tree(data.preset, table, home, folder)
    if (name := USUAL_NAMES[data.preset].get(table)) is None:
        return None
    usual, other = (
        [home / (name + end) for end in ends if (folder / home / (name + end)).is_file()]
        for ends in (SUFFIXES, OTHER_SUFFIXES)
    )
    present = usual or other
    if len(present) > 1 and table not in MAY_BE_UNRELATED:  # The reader takes up those.
        raise DataError(
            f"data.folder: {folder / home} has both {present[0].name} and {present[1].name}. "
            f"Name the one to read under `data.{table}`."
        )
    if not present and table in ("purchases", "products"):
        raise DataError(
            f"data.folder: there is no {name}.parquet, .csv or .tsv in {folder / home}. Correct "
            f"the folder, or name the file under `data.{table}`."
        )
    return Source(path=[str(path) for path in present]) if present else None


def _in_tree(preset: str, table: str, home: Path, folder: Path) -> Source | None:
    """Return the files anywhere below `home` that are named like the vendor's table, or None."""
    if table not in USUAL_PATTERNS[preset]:
        return None
    below = {folder / home / path: str(home / path) for path in files_under(folder / home)}
    paths = [below[path] for path in vendors_files(preset, table, list(below))]
    # Nielsen's purchases have no household or date of their own.
    if not paths and (
        table in ("purchases", "products") or (preset, table) == ("nielsen", "trips")
    ):
        raise DataError(
            f"data.folder: no file under {folder / home} is named like {preset}'s {table}. Correct "
            f"the folder, or name the files under `data.{table}`."
        )
    return Source(path=paths) if paths else None


def _expand(table: str, pattern: str, folder: Path) -> list[Path]:
    """Return the files that a path or a glob stands for. It is an error if there are none."""
    pattern = str(Path(pattern).expanduser())
    path = folder / pattern
    if path.is_file():
        return [path]
    if path.is_dir():
        raise DataError(f"data.{table}: {path} is a folder. Use a glob, such as {pattern}/*.csv.")
    matches = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207  May be absolute.
    if files := [folder / match for match in matches if (folder / match).is_file()]:
        return files
    beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggest(path.name, beside) if beside else "Paths are relative to the study file."
    raise DataError(f"data.{table}: no file matches {path}. {hint}")
