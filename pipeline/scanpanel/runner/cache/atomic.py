"""Changes to files that a reader, or a crash, sees whole or not at all.

It also runs as a script, so it imports the standard library alone.
"""

import ctypes
import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_AT_FDCWD = -2 if sys.platform == "darwin" else -100
_RENAME_EXCHANGE = 2
_IS_POSIX = os.name == "posix"


def sync(path: Path) -> None:
    """Flush a file to the disk. Some file systems report that they are full only then."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a file to write, which takes the place of `path` once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def link(source: Path, target: Path) -> None:
    """Give a file a second name, which takes no space and keeps its date, or else copy it."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copy2(source, target)
        sync(target)


def swap_together(moves: Sequence[tuple[Path, Path]], plan: Path, lock: Sequence[int]) -> None:
    """Call `swap_in` for each pair, all or none even if this process is killed.

    A separate process makes the renames, from the file `plan`, and holds the file descriptors in
    `lock` until they end. On Windows this process makes them, so a kill can come between two.
    """
    if not _IS_POSIX:
        _swap_or_undo(moves)
        return
    plan.write_text(json.dumps([[str(path) for path in move] for move in moves]))
    script = [sys.executable, "-I", "-S", __file__, str(plan)]
    done = subprocess.run(script, capture_output=True, pass_fds=lock, start_new_session=True)
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(f"the new results could not be moved into place: {reason}")


def _swap_or_undo(moves: Sequence[tuple[Path, Path]]) -> None:
    """Put each new path in its target's place, or none if a rename fails.

    Windows renames no file that a program has open, nor a folder that holds one.
    """
    with ExitStack() as undo:
        for new, target in moves:
            aside = [(target, new.with_name(f"{new.name}.old"))] if target.exists() else []
            for source, place in [*aside, (new, target)]:
                try:
                    source.rename(place)
                except PermissionError as error:
                    raise OSError(
                        f"{source} can't be replaced while a program, such as Excel, has it or a "
                        "file in it open. Close that, and run again"
                    ) from error
                undo.callback(place.rename, source)
        undo.pop_all()


def swap_each(moves: Sequence[Sequence[Path | str]]) -> None:
    """Call `swap_in` for each pair of a new path and its target, in this process."""
    for new, target in moves:
        swap_in(Path(new), Path(target))


def swap_in(new: Path, target: Path) -> None:
    """Put a file or folder in the target's place. What was there may be left beside `new`."""
    if new.is_file() and not target.is_dir():
        new.replace(target)
    elif not _exchange(new, target):
        with suppress(FileNotFoundError):
            target.rename(new.with_name(f"{new.name}.old"))
        new.rename(target)


def _exchange(first: Path, second: Path) -> bool:
    """Exchange two paths in one step, and return whether the system could.

    Python's `os` has no call for it.
    """
    if not _IS_POSIX:
        return False
    system = ctypes.CDLL(None)
    call = getattr(system, "renameat2", None) or getattr(system, "renameatx_np", None)
    paths = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second))
    return call is not None and call(*paths, _RENAME_EXCHANGE) == 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A scheduler sends it to every process of a job.
    swap_each(json.loads(Path(sys.argv[1]).read_bytes()))
