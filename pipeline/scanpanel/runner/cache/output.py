"""The output folder: its lock, the results that wait in its cache, and their publication."""

import json
import logging
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl

from scanpanel.errors import ConfigError
from scanpanel.runner.cache.atomic import link, swap_each, swap_together, sync
from scanpanel.runner.cache.fingerprint import digest, file_digest, versions
from scanpanel.runner.cache.stage import Record, Stage, Value
from scanpanel.runtime.locks import MARKERS, holding
from scanpanel.runtime.stopping import no_forced_exit, uninterrupted
from scanpanel.stored import write_json

MANIFEST_FORMAT = 1
MANIFEST = "manifest.json"
RETIRED = "retired"

log = logging.getLogger("scanpanel")


class OutputFolder:
    """A study's published results, and the cache beside them."""

    def __init__(self, root: Path) -> None:
        self.root, self.cache = root, root / ".cache"
        self._staging = self.cache / "staging"
        self._lock: list[int] = []

    @contextmanager
    def locked(self, wait: bool = False) -> Iterator[None]:
        """Hold the folder's lock. If another run has it, `wait` or else raise `LockedError`."""
        self.root.mkdir(parents=True, exist_ok=True)
        with holding(self.root / ".lock", wait) as self._lock:
            for ending in MARKERS:  # Only a killed run can have left one in the cache.
                for marker in self.cache.glob(f"*/lock{ending}"):
                    marker.unlink()
            try:
                yield
            finally:
                self._lock.clear()
                shutil.rmtree(self._staging, ignore_errors=True)

    def manifest(self) -> dict[str, Any]:
        """Return the manifest, with its `stages` as records. A damaged one counts as empty."""
        try:
            manifest = json.loads((self.root / MANIFEST).read_bytes())
            if manifest["format_version"] > MANIFEST_FORMAT:
                raise ConfigError(
                    f"{self.root} was written by a later release. Upgrade scanpanel, or use "
                    "another `--output`."
                )
            stages = {name: Record(**record) for name, record in manifest["stages"].items()}
            return manifest | {"results": dict(manifest["results"]), "stages": stages}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return {"results": {}, "stages": {}}

    def pending_files(self, name: str) -> Path:
        """Return the folder where a stage's files wait until they are published."""
        return self.cache / "pending" / digest(name) / "files"

    def pending(self, name: str, key: dict[str, str]) -> Record | None:
        """Return the record of an unpublished result, if it has this key and is whole."""
        try:
            record = Record.model_validate_json(self._pending_record(name).read_bytes())
        except (OSError, ValueError):
            return None
        return record if record.key == key and not record.damage(self.pending_files(name)) else None

    def _pending_record(self, name: str) -> Path:
        return self.pending_files(name).with_name("record.json")

    def checkpoints(self, name: str, key: dict[str, str], afresh: bool) -> Path:
        """Return a folder for a stage's checkpoints. Those made under another key are dropped."""
        folder = self.pending_files(name).with_name("checkpoints") / digest(key)
        if afresh or not folder.is_dir():
            _emptied(folder.parent)
            folder.mkdir()
        return folder

    def store(self, stage: Stage[Value], key: dict[str, str], value: Value) -> Record:
        """Write a stage's value among the pending results, and return its record."""
        folder = self.pending_files(stage.name)
        try:
            self._pending_record(stage.name).unlink(missing_ok=True)
            _emptied(folder)
            stage.save(value, folder)
            files = {}
            for path in sorted(path for path in folder.rglob("*") if path.is_file()):
                sync(path)
                files[path.relative_to(folder).as_posix()] = file_digest(path)
            record = Record(folder=stage.folder, key=key, files=files)
            write_json(self._pending_record(stage.name), record.model_dump())
        except (OSError, pl.exceptions.ComputeError) as error:
            shutil.rmtree(folder, ignore_errors=True)
            reason = str(error).rpartition("IO error: ")[2]  # Polars blames the format first.
            raise OSError(f"{stage.name} could not be written to {self.root}: {reason}") from error
        shutil.rmtree(folder.with_name("checkpoints"), ignore_errors=True)
        return record

    def publish(
        self,
        current: Mapping[str, Record],
        pending: Collection[str],
        outdated: Collection[str],
        known: Mapping[str, str],
        run: dict[str, Any],
    ) -> None:
        """Replace results by the `pending` ones of `current`, and withdraw the `outdated` ones.

        `known` gives the folder of each stage in the study, and the results of any other stage
        are withdrawn too. `run` holds the manifest's seed, config and inputs. All that needs space
        is done first, and then come nothing but renames.
        """
        before = self.manifest()
        old: dict[str, Record] = before["stages"]
        kept = {name: old[name] for name in old if name in known and name not in outdated}
        records = kept | dict(current)
        folders = {records[name].folder for name in pending}
        folders |= {record.folder for name, record in old.items() if name not in kept}
        folders &= {*known.values()} - {""}
        for name, record in kept.items():
            is_carried_over = name not in current and record.folder in folders
            if is_carried_over and record.damage(self.root / record.folder):
                del records[name]
        source = digest(run)
        results = before["results"] | dict.fromkeys(current, source)
        manifest = {
            "format_version": MANIFEST_FORMAT,
            "versions": versions(),
            **run,
            "source": source,
            "results": {name: results.get(name) for name in records},
            "stages": records,
        }
        departed = self._departed({*known.values()})
        if manifest == before and not pending and not departed:
            return

        moves = self._assemble(records, pending, folders)
        plain = {name: record.model_dump() for name, record in records.items()}
        write_json(self._staging / MANIFEST, manifest | {"stages": plain})
        sync(self._staging / MANIFEST)
        vacated = folders - {record.folder for record in records.values()}
        for name in sorted(vacated | (_loose_files(old) - _loose_files(records))):
            if (self.root / name).exists():
                moves[self.root / name] = self._staging / f"{digest(name)}.withdrawn"
        for path in departed:
            moves[path] = self.root / RETIRED / path.relative_to(self.root)
            _emptied(moves[path]).rmdir()
        with uninterrupted(), no_forced_exit:
            self._swap(moves)
            for path in departed:
                log.warning("%s is no longer in the study, and has moved to %s/.", path, RETIRED)
        unfinished = {self.pending_files(name).parent for name in known if name not in current}
        for folder in {*self.cache.glob("pending/*")} - unfinished:
            shutil.rmtree(folder, ignore_errors=True)

    def _swap(self, moves: Mapping[Path, Path]) -> None:
        """Make the renames, and last that of the staged manifest."""
        pairs = [*moves.items(), (self._staging / MANIFEST, self.root / MANIFEST)]
        # Results that are only added can't be mistaken for old ones, and need no second process.
        if all(self._staging in new.parents and not old.exists() for new, old in moves.items()):
            swap_each(pairs)
        else:
            swap_together(pairs, self._staging / "moves.json", self._lock)

    def _assemble(
        self, records: Mapping[str, Record], pending: Collection[str], folders: Collection[str]
    ) -> dict[Path, Path]:
        """Stage each new folder or loose file whole, and return the place where each belongs."""
        _emptied(self._staging)
        moves = {}
        for name, record in records.items():
            home = self.root / record.folder
            source = self.pending_files(name) if name in pending else home
            new = self._staging / digest(record.folder)
            if record.folder in folders:
                new.mkdir(exist_ok=True)
                home.parent.mkdir(exist_ok=True)
                moves[new] = home
            elif name in pending:
                moves |= {new / file: home / file for file in record.files}
            else:
                continue
            for file in record.files:
                link(source / file, new / file)
        return moves

    def _departed(self, folders: Collection[str]) -> list[Path]:
        """Return the published models and panels that are not among the study's `folders`."""
        found = []
        for kind, mark in (("panels", "funnel"), ("models", "converged")):
            for summary in sorted(self.root.glob(f"{kind}/*/summary.json")):
                if f"{kind}/{summary.parent.name}" not in folders:
                    with suppress(OSError, ValueError, TypeError):
                        if mark in json.loads(summary.read_bytes()):  # Else it is the user's.
                            found.append(summary.parent)
        return found


def _loose_files(records: Mapping[str, Record]) -> set[str]:
    """Return the names of the records' files that lie in the output folder itself."""
    loose = (record for record in records.values() if not record.folder)
    return {Path(file).name for record in loose for file in record.files}


def _emptied(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder
