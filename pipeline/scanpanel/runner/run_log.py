"""What each run did: a log of its own, and a line in the history. Both are JSON lines."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from scanpanel.errors import ScanpanelError
from scanpanel.runner.cache.fingerprint import versions
from scanpanel.runtime import progress
from scanpanel.runtime.cpus import available_cpus
from scanpanel.runtime.stopping import finishing, is_stopping

HISTORY_FORMAT = 1
HISTORY = "history.jsonl"
LOGS_KEPT = 1_000
SECONDS_BETWEEN_PROGRESS = 10.0

log = logging.getLogger("scanpanel")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _append(path: Path, entry: dict[str, Any]) -> None:
    """Add a line if it fits. A full disk must not hide the run's outcome, nor leave half a line."""
    with suppress(OSError), path.open("ab", buffering=0) as file:
        line, end = f"{json.dumps(entry)}\n".encode(), file.tell()
        if file.write(line) < len(line):
            file.truncate(end)


class _Log(logging.Handler):
    """A handler that writes a run's events, its warnings and some of its progress to a file."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path, self._shown_at = path, -SECONDS_BETWEEN_PROGRESS

    def emit(self, record: logging.LogRecord) -> None:
        level, text = record.levelname.lower(), record.getMessage()
        event, facts = (text, record.facts) if hasattr(record, "facts") else (level, {"text": text})
        _append(self.path, {"time": _now(), "level": level, "event": event, **facts})

    def show(self, step: progress.Progress) -> None:
        if time.monotonic() - self._shown_at > SECONDS_BETWEEN_PROGRESS:
            self._shown_at = time.monotonic()
            progress.note("progress", **vars(step))


@contextmanager
def recording(output: Path) -> Iterator[dict[str, Any]]:
    """Log a run, and yield its entry in the history to add to. The caller must hold the lock."""
    logs, running = output / "logs", output / ".running"
    logs.mkdir(exist_ok=True)
    for old in sorted(logs.glob("run-*.jsonl"))[:-LOGS_KEPT]:
        old.unlink()
    handler = _Log(logs / f"run-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}-{os.getpid()}.jsonl")
    entry: dict[str, Any] = {
        "format_version": HISTORY_FORMAT,
        "started": _now(),
        "log": f"logs/{handler.path.name}",
        "outcome": "killed",
    }
    # A run that is killed can't write its own line, so the next one does.
    for killed in _entries(running):
        _append(output / HISTORY, killed)
    running.unlink(missing_ok=True)
    _append(running, entry)
    started = time.monotonic()
    for logger in (log, progress.events):
        logger.addHandler(handler)
    progress.listeners.append(handler.show)

    def end() -> None:
        entry["seconds"] = round(time.monotonic() - started, 3)
        progress.note("ended", **entry)
        progress.listeners.remove(handler.show)
        for logger in (log, progress.events):
            logger.removeHandler(handler)
        running.unlink(missing_ok=True)
        _append(output / HISTORY, entry)

    entry["outcome"] = "stopped"  # It stands unless the block ends or fails.
    with finishing(end):
        try:
            progress.note("started", versions=versions(), cpus=available_cpus())
            yield entry
        except Exception as error:
            if not is_stopping():
                problems = error.problems if isinstance(error, ScanpanelError) else [str(error)]
                entry |= {"outcome": "error", "error": type(error).__name__, "problems": problems}
            raise
        if entry["outcome"] == "stopped":
            entry["outcome"] = "done"


def read_history(output: Path) -> list[dict[str, Any]]:
    """Return the entry of each run, oldest first."""
    return _entries(output / HISTORY)


def last_warnings(output: Path) -> set[str]:
    """Return the warnings that the last run gave, if it reached its end."""
    last: dict[str, Any] = next(reversed(read_history(output)), {})
    if last.get("outcome") != "done":
        return set()
    events = _entries(output / "logs" / Path(str(last.get("log"))).name, "text")
    return {event["text"] for event in events if event.get("event") == "warning"}


def _entries(path: Path, key: str = "outcome") -> list[dict[str, Any]]:
    """Return the lines of a file that have this key, without any that is damaged."""
    entries = []
    with suppress(OSError):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError):
                entries.append(json.loads(line))
    return [entry for entry in entries if isinstance(entry, dict) and key in entry]
