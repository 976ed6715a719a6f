"""Standard error and the exit code: warnings, progress, and errors without a traceback."""

import logging
import os
import re
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, nullcontext

import typer

from scanpanel.errors import ConfigError, DataError, EstimationError, LockedError, ScanpanelError
from scanpanel.runtime import progress
from scanpanel.runtime.stopping import Stopped, stopping_on_signals

EXIT_CODES = {ConfigError: 2, DataError: 3, EstimationError: 4, LockedError: 75}
# In a log file, a line of progress now and then; in a terminal, one line that is redrawn.
SECONDS_BETWEEN_LINES = 30.0
SECONDS_BETWEEN_REDRAWS = 0.1
BAR_WIDTH = 24
STOPPED = "stopped. Run the same command to go on from here."
# Python's warnings in the processes that we start, and the log of JAX's compiler.
QUIET_ENVIRONMENT = {"PYTHONWARNINGS": "ignore", "TF_CPP_MIN_LOG_LEVEL": "3"}


class StandardError(logging.Handler):
    """Writes warnings, errors and progress, without any control characters that the data hold."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._shown_at = time.monotonic()
        self._is_terminal = sys.stderr.isatty()
        self._drawn = 0
        self._old: Collection[str] = ()
        self.held_back: list[str] = []

    @contextmanager
    def holding_back(self, old: Collection[str]) -> Iterator[None]:
        """Put off the `old` warnings until the block ends, and say those still `held_back` then."""
        self._old = old
        try:
            yield
        finally:
            for text in self.held_back:
                self.say(f"warning: {text}")

    def say(self, text: str, end: str = "\n") -> None:
        inert = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
        # Spaces erase the line, since Windows' older console prints an escape code as text.
        erase = f"\r{' ' * self._drawn}\r" if self._drawn else ""
        self._drawn = 0 if end else len(inert)
        print(erase + inert, end=end, file=sys.stderr, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) in self._old:
            self.held_back.append(text)
        else:
            self.say(f"warning: {text}")

    def show(self, step: progress.Progress) -> None:
        pause = SECONDS_BETWEEN_REDRAWS if self._is_terminal else SECONDS_BETWEEN_LINES
        if step.done == step.total:
            self.say("", end="")
        elif time.monotonic() - self._shown_at > pause:
            self._shown_at = time.monotonic()
            count = f"{step.done} of {step.total}" if step.total else f"step {step.done}"
            if step.total and self._is_terminal:
                count = f"[{'#' * (BAR_WIDTH * step.done // step.total):.<{BAR_WIDTH}}] {count}"
            self.say(f"{step.task}: {count} {step.detail}", end="" if self._is_terminal else "\n")


class _LibraryLog(logging.Handler):
    """Writes the libraries' warnings to the run's log."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.name.partition(".")[0] != "scanpanel":
            progress.note("library", source=record.name, text=record.getMessage())


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """Keep the libraries' warnings off standard error within the block."""
    root, handler = logging.getLogger(), _LibraryLog(logging.WARNING)
    with ExitStack() as restore:
        for name in QUIET_ENVIRONMENT.keys() - os.environ.keys():
            os.environ[name] = QUIET_ENVIRONMENT[name]
            restore.callback(os.environ.pop, name, None)
        root.addHandler(handler)
        restore.callback(root.removeHandler, handler)
        logging.captureWarnings(True)
        restore.callback(logging.captureWarnings, False)
        yield


@contextmanager
def reporting(quiet: bool = False) -> Iterator[StandardError]:
    """Show a command's warnings and progress, and turn its failure into a message and an exit code.

    Our warnings are shown even when `quiet`, since they are about whether to trust the numbers.
    """
    stream, logger = StandardError(), logging.getLogger("scanpanel")
    logger.addHandler(stream)
    others = list(progress.listeners)
    if not quiet:
        progress.listeners.append(stream.show)
    try:
        with (
            _quiet_libraries() if quiet else nullcontext(),
            stopping_on_signals(farewell=lambda: stream.say(STOPPED)),
        ):
            yield stream
    except Stopped as stop:
        stream.say(STOPPED)
        raise typer.Exit(stop.exit_code) from None
    except ScanpanelError as error:
        for problem in error.problems:
            stream.say(f"error: {problem}")
        raise typer.Exit(EXIT_CODES[type(error)]) from None
    except MemoryError:
        stream.say("error: the memory ran out. Give fewer `draws`, `histories` or households.")
        raise typer.Exit(EXIT_CODES[ConfigError]) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        stream.say(f"error: {error}. Check the path, its permissions and the free space.")
        raise typer.Exit(EXIT_CODES[ConfigError]) from None
    finally:
        logger.removeHandler(stream)
        progress.listeners[:] = others
