"""Progress of long steps. The library announces it; whoever has a terminal may draw it."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Progress:
    """How far a task has come: `done` steps of `total`, which is None if it is not known."""

    task: str
    done: int
    total: int | None = None
    detail: str = ""


listeners: list[Callable[[Progress], None]] = []
# For a run's log alone: a notebook's handlers need not show every event.
events = logging.getLogger("scanpanel.events")
events.setLevel(logging.INFO)
events.propagate = False


def note(event: str, **facts: Any) -> None:
    """Add a line to the log of the run, if there is one."""
    events.info(event, extra={"facts": facts})


def announce(task: str, done: int, total: int | None = None, detail: str = "") -> None:
    """Tell the listeners how far `task` has come. It has ended when `done` reaches `total`."""
    for listener in listeners:
        listener(Progress(task, done, total, detail))
