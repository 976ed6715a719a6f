"""Changes to files that a reader, or a crash, sees whole or not at all."""

import ctypes
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_AT_FDCWD = -2 if sys.platform == "darwin" else -100
_RENAME_EXCHANGE = 2


def sync(path: Path) -> None:
    """To the disk. Some file systems report that they are full only now."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def link(source: Path, target: Path) -> None:
    """The same file under a second name: it takes no space, and keeps its date."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copy2(source, target)
        sync(target)


def swap_in(new: Path, target: Path) -> None:
    """Put a file or folder in the target's place. What was there may be left beside `new`."""
    if new.is_file() and not target.is_dir():
        new.replace(target)
    elif not _exchange(new, target):
        with suppress(FileNotFoundError):
            target.rename(new.with_name(f"{new.name}.old"))
        new.rename(target)


def _exchange(first: Path, second: Path) -> bool:
    """In one step, where the system can. Python's `os` has no call for it."""
    if os.name != "posix":
        return False
    system = ctypes.CDLL(None)
    call = getattr(system, "renameat2", None) or getattr(system, "renameatx_np", None)
    paths = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second))
    return call is not None and call(*paths, _RENAME_EXCHANGE) == 0
