"""A lock between processes, also on a file system that has no `flock`.

There the lock is a marker file, `NAME.soft`, that only one process can create. One machine may have
`flock` on a folder where another has not. So the holder of a `flock` leaves a marker too,
`NAME.held`, and each kind of holder makes its own marker before it looks for the other's.
"""

import errno
import logging
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from scanpanel.errors import LockedError
from scanpanel.runtime.stopping import finishing

SECONDS_BETWEEN_TRIES = 0.1
MARKERS = (".soft", ".held")
_KERNELS_ENOTSUPP = 524  # Some network file systems let it through, and `errno` has no name for it.
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, _KERNELS_ENOTSUPP}

log = logging.getLogger("scanpanel")


@contextmanager
def holding(path: Path, wait: bool) -> Iterator[list[int]]:
    """Hold the lock `path` of its folder, and yield any descriptor by which a child can share it.

    If another process holds it, `wait` or else raise `LockedError`.
    """
    has_warned = False
    while True:
        with finishing((held := ExitStack()).close):
            try:
                descriptors = _take(path, held)
            except Timeout as busy:
                doubt = _doubt(Path(busy.lock_file))
            else:
                yield descriptors
                return
        text = f"another run holds {path.parent}."
        if not wait:
            raise LockedError(f"{text} Give `--wait`, or use another `--output`.{doubt}")
        if doubt and not has_warned:
            log.warning("%s This one waits.%s", text, doubt)
            has_warned = True
        time.sleep(SECONDS_BETWEEN_TRIES)


def has_flock(path: Path) -> bool:
    """Return whether the file system can lock the file `path`, which is created."""
    with suppress(Timeout), ExitStack() as held:
        return bool(_flock(path, held))
    return True


def _take(path: Path, held: ExitStack) -> list[int]:
    """Take the lock until `held` is closed and return its descriptors, or raise `Timeout`."""
    soft, sign = (path.with_name(path.name + ending) for ending in MARKERS)
    if descriptors := _flock(path, held):
        _leave_sign(sign, held)
    if not descriptors or soft.exists():
        # It clears a marker whose process, on this machine, has died.
        held.enter_context(SoftFileLock(soft, timeout=0, thread_local=False))
    if not descriptors and sign.exists():
        raise Timeout(str(sign))
    return descriptors


def _flock(path: Path, held: ExitStack) -> list[int]:
    """Take the system's lock and return its descriptor, or none if the file system has no locks."""
    descriptors: list[int] = []
    try:
        held.enter_context(
            FileLock(path, timeout=0, thread_local=False, on_acquired=descriptors.append)
        )
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    return descriptors


def _leave_sign(sign: Path, held: ExitStack) -> None:
    """Write this machine's name in `sign`, and warn if another's is there."""
    here = socket.gethostname()
    with suppress(OSError):
        if (there := sign.read_text("utf-8", "replace")) not in ("", here):
            log.warning(
                "a run on %s was killed, or is still writing to %s. It may be, if the file "
                "system's locking holds only within each machine: then stop one of the two runs.",
                there,
                sign.parent,
            )
    held.callback(sign.unlink, missing_ok=True)
    with suppress(OSError):  # A full disk is reported by whatever needs the space.
        sign.unlink(missing_ok=True)  # It may be another user's.
        sign.write_text(here, encoding="utf-8")


def _doubt(obstacle: Path) -> str:
    """Return what to do about a marker, which may have outlived its process."""
    if obstacle.suffix not in MARKERS:
        return ""
    return (
        " File locking (flock) is missing here or on that run's machine, so a run that was killed "
        f"may have left its lock behind. If no run is going on any machine, delete {obstacle}."
    )
