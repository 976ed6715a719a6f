"""A clean stop on a signal: the stack unwinds, so that checkpoints and logs are written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_asked: list[int] = []
_held = threading.Event()


class Stopped(BaseException):
    """Not an `Exception`, so that nothing takes it for a failure to recover from."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def is_stopping() -> bool:
    return bool(_asked)


def stop_if_asked() -> None:
    """For long loops: a signal interrupts only the main thread, and a library may swallow it."""
    if _asked:
        raise Stopped(_asked[0])


def _on_signal(number: int, frame: FrameType | None) -> None:
    _asked.append(number)
    if len(_asked) == 1 and not _held.is_set():
        stop_if_asked()


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Within it, SIGTERM and SIGINT raise `Stopped`. For the main thread of a command."""
    heeded = (n for n in (signal.SIGTERM, signal.SIGINT) if signal.getsignal(n) != signal.SIG_IGN)
    before = {number: signal.signal(number, _on_signal) for number in heeded}
    try:
        yield
    except Exception:
        stop_if_asked()  # Compiled code that is interrupted may raise an error of its own.
        raise
    finally:
        _asked.clear()
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal within the block takes effect at its end."""
    _held.set()
    try:
        yield
    finally:
        _held.clear()
    stop_if_asked()
