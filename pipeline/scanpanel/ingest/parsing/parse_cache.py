"""Where parsed files are kept: in memory while they are few, and as Parquet in a folder.

A cache has a subfolder for each parsed file, named by all that its parsing depends on.
"""

import hashlib
import io
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import polars as pl

from scanpanel.ingest import row_blocks
from scanpanel.ingest.table_files import changed_while_read, content_hash
from scanpanel.runtime.locks import holding
from scanpanel.runtime.stopping import finishing

_OURS = re.compile(r"[0-9a-f]{64}|scratch-\w+")


@dataclass(frozen=True)
class ParsedFile:
    """The result of parsing one file, before it is compared with any other."""

    rows: row_blocks.RowBlocks
    """The typed rows, with the column ROW."""

    skipped: pl.DataFrame
    """The reason, row and cells of each row that was not data."""

    warnings: list[str]
    """Each is a sentence without the file's name."""

    has_line_end: bool | None = None
    """Whether the last row has one; None if the file is not text."""

    unusable: Sequence[str] = ()
    """The dispensable columns that have a fault."""

    headers: Mapping[str, str | None] = field(default_factory=dict)
    """Each of the file's headers, with the name that it is read under, or None."""


Keep = Callable[[pl.DataFrame], pl.LazyFrame]
"""A function that puts a typed block away, and returns the means to load it again."""


class ParseCache:
    """Keeps the parsed files in `folder` for later runs or, without one, for this reading."""

    def __init__(self, folder: Path | None, cleanup: ExitStack, hashes: Mapping[Path, str]) -> None:
        self.folder, self._cleanup, self._hashes = folder, cleanup, hashes
        self._used: set[str] = set()
        self._rows_seen = 0

    def scratch(self) -> Path:
        """Return a new folder, which lasts until the data are read."""
        folder = Path(tempfile.mkdtemp(prefix="scratch-", dir=self.folder))
        self._cleanup.enter_context(finishing(lambda: shutil.rmtree(folder, ignore_errors=True)))
        return folder

    def parsed(self, path: Path, settings: str, parse: Callable[[Keep], ParsedFile]) -> ParsedFile:
        """Return the file from the cache, or else `parse` it and keep the result.

        An entry is keyed by the file's content, the `settings` that it is read with, and the code.
        """
        if self.folder is None:
            return parse(self._held_or_spilled)
        content = self._hashes.get(path) or content_hash(path)
        entry = self.folder / _digest(f"{content} {_code_version()} {settings}".encode())
        self._used.add(entry.name)
        if found := _load(entry):
            return found
        draft, digests = self.scratch(), dict[str, str]()

        def keep(block: pl.DataFrame) -> pl.LazyFrame:
            name = f"{len(digests)}.parquet"
            digests[name] = _write(block, draft / name)
            return block.lazy() if self._has_room(block) else _scan(entry / name)

        parsed = parse(keep)
        # Else one content would be kept under the name of another.
        if content_hash(path) != content:
            raise changed_while_read(path)
        index = {
            "parts": digests,
            "skipped": _write(parsed.skipped, draft / "skipped.parquet"),
            "height": parsed.rows.height,
            "warnings": parsed.warnings,
            "has_line_end": parsed.has_line_end,
            "unusable": parsed.unusable,
            "headers": parsed.headers,
        }
        text = json.dumps(index).encode()
        (draft / f"{_digest(text)}.json").write_bytes(text)
        _remove(entry)
        draft.rename(entry)
        return parsed

    def prune(self) -> None:
        """Remove the entries that this reading did not use."""
        for entry in self.folder.iterdir() if self.folder else ():
            if _OURS.fullmatch(entry.name) and entry.name not in self._used:
                _remove(entry)

    def _has_room(self, block: pl.DataFrame) -> bool:
        self._rows_seen += block.height
        return self._rows_seen <= row_blocks.BLOCK_ROWS

    def _held_or_spilled(self, block: pl.DataFrame) -> pl.LazyFrame:
        if self._has_room(block):
            return block.lazy()
        _write(block, path := self.scratch() / "block.parquet")
        return _scan(path)


@contextmanager
def open_cache(
    folder: Path | None, hashes: Mapping[Path, str] | None = None
) -> Iterator[ParseCache]:
    """Lock the cache in `folder`, and remove its unused entries if the block succeeds.

    A reading that fails removes nothing, so a bad file costs none of the earlier work.
    """
    with ExitStack() as cleanup:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            cleanup.enter_context(holding(folder / "lock", wait=True))
            for abandoned in folder.glob("scratch-*"):
                _remove(abandoned)
        parse_cache = ParseCache(folder, cleanup, hashes or {})
        yield parse_cache
        parse_cache.prune()


def _load(entry: Path) -> ParsedFile | None:
    """Return a cached file, or None if it is missing or damaged.

    Its index is named by its digest.
    """
    try:
        [path] = entry.glob("*.json")
        if _digest(text := path.read_bytes()) != path.stem:
            return None
        index = json.loads(text)
        expected = index["parts"] | {"skipped.parquet": index["skipped"]}
        if any(_digest((entry / name).read_bytes()) != digest for name, digest in expected.items()):
            return None
    except (OSError, ValueError):
        return None
    rows = row_blocks.RowBlocks([_scan(entry / name) for name in index["parts"]], index["height"])
    skipped = _scan(entry / "skipped.parquet").collect()
    facts = {name: index[name] for name in ("warnings", "has_line_end", "unusable", "headers")}
    return ParsedFile(rows, skipped, **facts)


def _write(table: pl.DataFrame, path: Path) -> str:
    """Write the table and return its digest.

    Python does the writing, so a full disk is an `OSError`.
    """
    table.write_parquet(packed := io.BytesIO(), compression="lz4", statistics=False)
    path.write_bytes(content := packed.getvalue())
    return _digest(content)


def _scan(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@cache
def _code_version() -> str:
    """Return a digest of the readers' source, since a version number stays while code is edited."""
    ingest = Path(__file__).parent.parent
    sources = [*sorted(ingest.rglob("*.py")), ingest.parent / "encodings.py"]
    return _digest(b"".join([pl.__version__.encode(), *(path.read_bytes() for path in sources)]))
