"""The state of long loops, kept on disk now and then so that a stopped run can go on from it."""

import hashlib
import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from scanpanel.progress import note
from scanpanel.stopping import stop_if_asked

CHECKPOINT_FORMAT = 1
LEAST_SECONDS_BETWEEN = 1.0
SHARE_OF_TIME = 0.02

State = dict[str, Any]
"""Arrays and numbers, which the loop must not change afterwards."""

log = logging.getLogger("scanpanel")


class _Keeper:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.unwritten: dict[str, State] = {}
        self.due = time.monotonic() + LEAST_SECONDS_BETWEEN

    def write(self) -> None:
        started, partial = time.monotonic(), self.folder / f"{uuid.uuid4().hex}.partial"
        try:
            for name, state in self.unwritten.items():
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


_keeper: ContextVar[_Keeper | None] = ContextVar("checkpoints", default=None)


def folder_in_use() -> Path | None:
    keeper = _keeper.get()
    return keeper.folder if keeper else None


@contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """The folder must be that of one computation. A worker that can't see it keeps nothing."""
    keeper = _Keeper(folder) if folder and folder.is_dir() else None
    token = _keeper.set(keeper)
    try:
        yield
    except BaseException:
        if keeper:
            keeper.write()
        raise
    finally:
        _keeper.reset(token)


class Checkpoint:
    """Of one loop, which `identity` tells apart from the computation's others."""

    def __init__(self, task: str, *identity: Any) -> None:
        content = b"\0".join(np.asarray(part).tobytes() for part in (task, *identity))
        self._name = f"{hashlib.sha256(content).hexdigest()[:24]}.v{CHECKPOINT_FORMAT}.npz"
        self._task, self._keeper = task, _keeper.get()

    def load(self) -> State | None:
        if self._keeper is None:
            return None
        try:
            with (self._keeper.folder / self._name).open("rb") as file, np.load(file) as archive:
                if archive.zip.testzip():
                    return None
                state = dict(archive)
        except Exception:  # Damage takes many forms, and the loop can always start again.
            return None
        note("resumed", task=self._task)
        return state

    def offer(self, **state: Any) -> None:
        """It is written when one is due, or when the run is stopped."""
        if self._keeper:
            self._keeper.unwritten[self._name] = state
            if time.monotonic() >= self._keeper.due:
                self._keeper.write()
        stop_if_asked()
