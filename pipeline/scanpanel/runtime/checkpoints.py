"""The state of long loops, kept on disk now and then so that a stopped run can go on from it."""

import hashlib
import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from scanpanel.runtime.progress import note
from scanpanel.runtime.stopping import finishing, no_forced_exit, stop_if_asked

CHECKPOINT_FORMAT = 1
LEAST_SECONDS_BETWEEN = 1.0
SHARE_OF_TIME = 0.02

LoopState = dict[str, Any]
"""A loop's arrays and numbers by name. The loop must not change them once it has offered them."""

log = logging.getLogger("scanpanel")


class _Writer:
    """Holds each loop's latest state, and writes them all when a checkpoint is due."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.unwritten: dict[str, LoopState] = {}
        self.due = time.monotonic() + LEAST_SECONDS_BETWEEN

    def write(self) -> None:
        """Write the states, and time the next write to keep writing within `SHARE_OF_TIME`."""
        started, partial = time.monotonic(), self.folder / f"{uuid.uuid4().hex}.partial"
        try:
            for name, state in list(self.unwritten.items()):
                with partial.open("wb") as file:
                    np.savez(file, allow_pickle=False, **state)
                partial.replace(self.folder / name)
        except OSError as error:
            log.warning("no checkpoint can be kept in %s: %s.", self.folder, error.strerror)
            partial.unlink(missing_ok=True)
            self.due = np.inf
        else:
            now = time.monotonic()
            self.due = now + max(LEAST_SECONDS_BETWEEN, (now - started) / SHARE_OF_TIME)
        self.unwritten = {}


_writer: ContextVar[_Writer | None] = ContextVar("checkpoints", default=None)


def folder_in_use() -> Path | None:
    """Return the folder that `kept_in` has set for checkpoints, or None if none are kept."""
    writer = _writer.get()
    return writer.folder if writer else None


@contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Keep the block's checkpoints in `folder`, and write the latest if the block is interrupted.

    The folder must belong to one computation. A worker that can't see it keeps nothing.
    """
    writer = _Writer(folder) if folder and folder.is_dir() else None
    token = _writer.set(writer)
    try:
        with finishing(writer.write) if writer else nullcontext():
            yield
            if writer:
                writer.unwritten = {}  # A computation that has ended needs no checkpoint.
    finally:
        _writer.reset(token)


class Checkpoint:
    """The saved state of one loop.

    `task` and the arrays or numbers in `identity` tell it from the computation's other loops.
    """

    def __init__(self, task: str, *identity: Any) -> None:
        content = b"\0".join(np.asarray(part).tobytes() for part in (task, *identity))
        self._name = f"{hashlib.sha256(content).hexdigest()[:24]}.v{CHECKPOINT_FORMAT}.npz"
        self._task, self._writer = task, _writer.get()

    def load(self) -> LoopState | None:
        """Return the state that an earlier run saved, or None if it is missing or damaged."""
        if self._writer is None:
            return None
        try:
            with (self._writer.folder / self._name).open("rb") as file, np.load(file) as archive:
                if archive.zip.testzip():
                    return None
                state = dict(archive)
        except Exception:  # Damage takes many forms, and the loop can always start again.
            return None
        note("resumed", task=self._task)
        return state

    def offer(self, **state: Any) -> None:
        """Hand over the loop's state, which is written when one is due or the run is stopped."""
        if self._writer:
            self._writer.unwritten[self._name] = state
            if time.monotonic() >= self._writer.due:
                with no_forced_exit:
                    self._writer.write()
        stop_if_asked()
