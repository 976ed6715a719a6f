"""Standard error and the exit code: warnings, progress, and errors without a traceback."""

import logging
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from scanpanel.errors import ConfigError, DataError, EstimationError, LockedError, ScanpanelError
from scanpanel.runtime import progress
from scanpanel.runtime.stopping import Stopped, stopping_on_signals

EXIT_CODES = {ConfigError: 2, DataError: 3, EstimationError: 4, LockedError: 75}
# In a log file, a line of progress now and then; in a terminal, one line that is redrawn.
SECONDS_BETWEEN_LINES = 30.0
SECONDS_BETWEEN_REDRAWS = 0.1
BAR_WIDTH = 24


class _StandardError(logging.Handler):
    """Writes warnings, errors and progress, without any control characters that the data hold."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._shown_at = time.monotonic()
        self._erase = "\r\x1b[K" if sys.stderr.isatty() else ""

    def say(self, text: str, end: str = "\n") -> None:
        inert = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
        print(self._erase + inert, end=end, file=sys.stderr, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        self.say(f"warning: {record.getMessage()}")

    def show(self, step: progress.Progress) -> None:
        pause = SECONDS_BETWEEN_REDRAWS if self._erase else SECONDS_BETWEEN_LINES
        if step.done == step.total:
            self.say("", end="")
        elif time.monotonic() - self._shown_at > pause:
            self._shown_at = time.monotonic()
            count = f"{step.done} of {step.total}" if step.total else f"step {step.done}"
            if step.total and self._erase:
                count = f"[{'#' * (BAR_WIDTH * step.done // step.total):.<{BAR_WIDTH}}] {count}"
            self.say(f"{step.task}: {count} {step.detail}", end="" if self._erase else "\n")


@contextmanager
def reporting(quiet: bool = False) -> Iterator[None]:
    """Show a command's warnings and progress, and turn its failure into a message and an exit code.

    Warnings are shown even when `quiet`, since they are about whether to trust the numbers.
    """
    stream, logger = _StandardError(), logging.getLogger("scanpanel")
    logger.addHandler(stream)
    others = list(progress.listeners)
    if not quiet:
        progress.listeners.append(stream.show)
    try:
        with stopping_on_signals():
            yield
    except Stopped as stop:
        stream.say("stopped. Run the same command to go on from here.")
        raise typer.Exit(128 + stop.number) from None
    except ScanpanelError as error:
        for problem in error.problems:
            stream.say(f"error: {problem}")
        raise typer.Exit(EXIT_CODES[type(error)]) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        stream.say(f"error: {error}. Check the path, its permissions and the free space.")
        raise typer.Exit(EXIT_CODES[ConfigError]) from None
    finally:
        logger.removeHandler(stream)
        progress.listeners[:] = others
