"""A clean stop on a signal: the stack unwinds, so that checkpoints and logs are written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_signals_received: list[int] = []
_is_deferred = threading.Event()


class Stopped(BaseException):
    """Raised when the signal of this `number` asks the run to stop.

    It is not an `Exception`, so that nothing takes it for a failure to recover from.
    """

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def is_stopping() -> bool:
    """Return whether a signal has asked the run to stop."""
    return bool(_signals_received)


def stop_if_asked() -> None:
    """Raise `Stopped` if a signal has come.

    Long loops call this, since a signal interrupts only the main thread, and a library may swallow
    it.
    """
    if _signals_received:
        raise Stopped(_signals_received[0])


def _on_signal(number: int, frame: FrameType | None) -> None:
    _signals_received.append(number)
    if len(_signals_received) == 1 and not _is_deferred.is_set():
        stop_if_asked()


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Make SIGTERM and SIGINT raise `Stopped` within the block. Only the main thread may use it."""
    heeded = (n for n in (signal.SIGTERM, signal.SIGINT) if signal.getsignal(n) != signal.SIG_IGN)
    before = {number: signal.signal(number, _on_signal) for number in heeded}
    try:
        yield
    except Exception:
        stop_if_asked()  # Compiled code that is interrupted may raise an error of its own.
        raise
    finally:
        _signals_received.clear()
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off the effect of a signal until the end of the block."""
    _is_deferred.set()
    try:
        yield
    finally:
        _is_deferred.clear()
    stop_if_asked()
