"""Progress of long steps. The library announces it; whoever has a terminal may draw it."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    task: str
    done: int
    total: int | None = None
    detail: str = ""


listeners: list[Callable[[Progress], None]] = []


def announce(task: str, done: int, total: int | None = None, detail: str = "") -> None:
    """Tell the listeners how far `task` has come. It has ended when `done` reaches `total`."""
    for listener in listeners:
        listener(Progress(task, done, total, detail))
