"""A prompt and clean stop on a signal.

A signal raises `Stopped`, and the stack unwinds. But Python handles a signal only between calls of
compiled code, and a library may swallow the exception. So if the command is still going a moment
later, another thread does what `finishing` has listed, and ends the process: a *forced exit*.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

SECONDS_TO_UNWIND = 0.75

no_forced_exit = threading.RLock()
"""A forced exit waits for whoever holds this, and then keeps it from every other thread."""

_signals_received: list[int] = []
_is_deferred = threading.Event()
_last_steps: list[Callable[[], object]] = []


class Stopped(BaseException):
    """Raised when the signal of this `number` asks the run to stop.

    It is not an `Exception`, so that nothing takes it for a failure to recover from.
    """

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    @property
    def exit_code(self) -> int:
        return 128 + self.number


def is_stopping() -> bool:
    """Return whether a signal has asked the run to stop."""
    return bool(_signals_received)


def stop_if_asked() -> None:
    """Raise `Stopped` if a signal has come. A signal itself interrupts only the main thread."""
    if _signals_received:
        raise Stopped(_signals_received[0])


def _on_signal(number: int, frame: FrameType | None) -> None:
    _signals_received.append(number)
    if len(_signals_received) == 1 and not _is_deferred.is_set():
        stop_if_asked()


@contextmanager
def stopping_on_signals(farewell: Callable[[], object] | None = None) -> Iterator[None]:
    """Make SIGTERM and SIGINT raise `Stopped` within the block. Only the main thread may use it.

    With a `farewell`, a block that is slow to end gets a forced exit, which calls that last.
    """
    heeded = [n for n in (signal.SIGTERM, signal.SIGINT) if signal.getsignal(n) != signal.SIG_IGN]
    with ExitStack() as restore:
        restore.callback(_signals_received.clear)
        show = sys.unraisablehook
        restore.callback(setattr, sys, "unraisablehook", show)
        # Python would print a `Stopped` that is raised during a garbage collection.
        sys.unraisablehook = lambda lost: None if lost.exc_type is Stopped else show(lost)
        if farewell:
            restore.enter_context(_watching(heeded, farewell))
        for number in heeded:
            restore.callback(signal.signal, number, signal.signal(number, _on_signal))
        try:
            yield
        except Exception:
            stop_if_asked()  # Compiled code that is interrupted may raise an error of its own.
            raise


@contextmanager
def _watching(numbers: Collection[int], farewell: Callable[[], object]) -> Iterator[None]:
    """Force an exit if the block outlasts one of these signals by `SECONDS_TO_UNWIND`."""
    # Python writes a signal's number here at once, whatever the main thread is doing.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    has_ended = threading.Event()

    def watch() -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] in numbers and not has_ended.wait(SECONDS_TO_UNWIND):
                    with no_forced_exit:
                        if not has_ended.is_set():
                            _force_exit(Stopped(received[0]), farewell)

    threading.Thread(target=watch, name="scanpanel-stop", daemon=True).start()
    before = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        with no_forced_exit:
            has_ended.set()
        signal.set_wakeup_fd(before)
        writer.close()


def _force_exit(stop: Stopped, farewell: Callable[[], object]) -> None:
    for step in [*reversed(_last_steps), farewell]:
        with suppress(Exception):  # Whatever fails, the process must end.
            step()
    os._exit(stop.exit_code)


@contextmanager
def finishing(step: Callable[[], object]) -> Iterator[None]:
    """Call `step` when the block ends, or else from the thread that forces an exit during it."""
    with no_forced_exit:
        _last_steps.append(step)
    try:
        yield
    finally:
        with no_forced_exit:
            _last_steps.remove(step)
            step()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off `Stopped` until the end of the block. A forced exit may still come."""
    _is_deferred.set()
    try:
        yield
    finally:
        _is_deferred.clear()
    stop_if_asked()
