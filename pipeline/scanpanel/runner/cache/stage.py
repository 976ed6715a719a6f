"""The declaration of one cached step of a study, and the record of its having been made."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import BaseModel

from scanpanel.runner.cache.fingerprint import digest, file_digest

Value = TypeVar("Value")


@dataclass(frozen=True)
class Stage(Generic[Value]):
    """One cached result. It is made again when the code, `uses` or the files it `reads` change."""

    name: str
    folder: str
    """Where its files go, within the output folder. Stages may share one, which is replaced
    whole. With "" the files lie in the output folder itself, and can't have subfolders."""

    uses: Mapping[str, Any]
    """Its parts of the config, and its inputs' hashes, under labels that `status` shows."""

    make: Callable[..., Value]
    """Computes the stage's value from that of each stage in `needs`."""

    save: Callable[[Value, Path], None]
    """Writes the value into an empty folder."""

    load: Callable[[Path], Value]
    """Reads the value from what `save` wrote, without importing JAX."""

    needs: tuple[str, ...] = ()
    reads: tuple[str, ...] = ("*",)
    """Patterns for the files of `needs` that its result depends on."""

    withdrawn_with: tuple[str, ...] = ()
    """The needs that it must not outlast. A run that replaces one of them without making this
    stage withdraws this stage's files, unless they are still up to date."""


class Record(BaseModel, frozen=True):
    """What the manifest keeps of a stage that has been made."""

    folder: str
    key: dict[str, str]
    """A hash for the code, for each label of `Stage.uses`, and for each stage that it needs."""

    files: dict[str, str]
    """The hash of each file, by its path within the folder."""

    def digest_of(self, patterns: tuple[str, ...]) -> str:
        """Return one hash of the files whose paths match any of the patterns."""
        files = sorted(self.files.items())
        return digest([file for file in files if any(fnmatchcase(file[0], p) for p in patterns)])

    def damage(self, folder: Path) -> list[str]:
        """Return the files that are missing from `folder`, or not as they were written."""
        return [name for name, known in self.files.items() if not _is_whole(folder / name, known)]


def _is_whole(path: Path, known: str) -> bool:
    try:
        return file_digest(path) == known
    except OSError:
        return False
