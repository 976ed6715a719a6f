"""The files that lie with a study's data, and are not read. No file is opened here."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatch
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from scanpanel.config.data import Data
from scanpanel.errors import listing
from scanpanel.ingest.file_names import DATA_ENDINGS
from scanpanel.ingest.table_files import TableFiles, likely_table, path_from

MOST_FILES = 20_000
"""No more files than this are looked at in one folder, which may be a whole home."""

MISSED_IN_SILENCE = ("trips", "store_weeks", "stores")
"""A study that lacks one of these tables still runs, but gives other results."""

_WILDCARD = r"[*?\[]"
_MONTH = (
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)(?![a-z])"
)


class UnreadFile(NamedTuple):
    path: Path
    is_data: bool
    """Whether its name ends as that of a table does."""

    table: str | None
    """The table that it may belong to, if that deserves a warning."""


def unread_files(
    data: Data, files: Mapping[str, TableFiles], folder: Path, output: Path
) -> list[UnreadFile]:
    """Return the unread files under `data.folder`, and the data files beside the named ones.

    The study's paths are relative to `folder`. Nothing under its `output` is listed.
    """
    read = {path.resolve(): table for table, found in files.items() for path in found.paths}
    # The same table in another format, as in a CSV file beside its Parquet, is no further data.
    twins = {(path.parent, _stem(path)) for path in read}
    families = {_family(path): table for path, table in read.items()}
    found = {path.resolve(): path for path in _files_nearby(data, files, folder, output)}
    unread = []
    for resolved, path in sorted(found.items()):
        if resolved in read:
            continue
        is_data = _is_data(path)
        of_family = families.get(_family(path)) if is_data else None
        table = of_family or likely_table(path, data.preset)
        matters = table in files or (table in MISSED_IN_SILENCE and not data.choices)
        if data.preset != "canonical" and table and table in files and files[table].is_named:
            matters = _family(path) in families  # The user's table stands in for the vendor's.
        if (resolved.parent, _stem(path)) in twins or _is_ignored(path, data, folder):
            matters = False
        unread.append(UnreadFile(path, is_data, table if matters else None))
    return unread


def unread_warnings(unread: Iterable[UnreadFile]) -> Iterator[str]:
    """Yield a warning for each table that some unread files may belong to."""
    paths: dict[str, list[Path]] = {}
    for file in unread:
        if file.table:
            paths.setdefault(file.table, []).append(file.path)
    for table, found in paths.items():
        is_one = len(found) == 1
        yield (
            f"{listing(found)} {'looks' if is_one else 'look'} like {table}, but "
            f"{'is' if is_one else 'are'} not read. List {'it' if is_one else 'them'} under "
            f"`data.{table}` with any other files of that table, or under `data.ignore_files`."
        )


def _files_nearby(
    data: Data, files: Mapping[str, TableFiles], folder: Path, output: Path
) -> Iterator[Path]:
    """Yield the files under `data.folder`, and the data files beside those that the study names.

    A glob's series may also go on one folder further down.
    """
    if data.folder is not None:
        yield from walk(folder / Path(data.folder).expanduser(), output)
    for home, is_tree in _homes(files, folder):
        yield from filter(_is_data, walk(home, output, is_tree))
    globbed = [path for found in files.values() if _has_glob(found) for path in found.paths]
    families = set(map(_family, globbed))
    for inner in (
        path for home in {path.parent for path in globbed} for path in home.glob("[!.]*/")
    ):
        if inner.resolve() != output.resolve():
            yield from (p for p in walk(inner, output, is_tree=False) if _family(p) in families)


def _has_glob(files: TableFiles) -> bool:
    return files.is_named and any(re.search(_WILDCARD, text) for text in files.source.path)


def _homes(files: Mapping[str, TableFiles], folder: Path) -> set[tuple[Path, bool]]:
    """Return the folder of each path that the study names, and whether its glob goes below it."""
    homes = set()
    for text in (text for found in files.values() if found.is_named for text in found.source.path):
        parts = Path(text).expanduser().parent.parts
        fixed = [*takewhile(lambda part: not re.search(_WILDCARD, part), parts)]
        homes.add((folder.joinpath(*fixed), len(fixed) < len(parts)))
    return homes


def walk(home: Path, output: Path, is_tree: bool = True) -> Iterator[Path]:
    """Yield a folder's files, without hidden ones, Excel's lock files or any study's results."""

    def paths() -> Iterator[Path]:
        seen = {output.resolve()} - {home.resolve()}
        for parent, folders, names in os.walk(home, followlinks=True):
            place = Path(parent)
            if place.resolve() in seen or (place != home and ".ingest" in folders):
                folders.clear()
                continue
            seen.add(place.resolve())
            folders[:] = sorted(name for name in folders if is_tree and name[0] != ".")
            yield from (place / n for n in sorted(names) if not n.startswith((".", "~$")))

    return islice(paths(), MOST_FILES)


def _is_data(path: Path) -> bool:
    return _stem(path) != path.name.lower()


def _stem(path: Path) -> str:
    return re.sub(f"(?i){DATA_ENDINGS}$", "", path.name).lower()


def _family(path: Path) -> str:
    """Return what the files of one series have in common, such as `p_1.csv` and `P-may.CSV`."""
    return re.sub(rf"{_MONTH}|[\W\d_]", "", _stem(path))


def _is_ignored(path: Path, data: Data, folder: Path) -> bool:
    """Return whether `ignore_files` matches the file's name, or its path from the study."""
    names = (path.name, path_from(folder, path).as_posix(), path.absolute().as_posix())
    return any(fnmatch(name, pattern) for pattern in data.ignore_files for name in names)
