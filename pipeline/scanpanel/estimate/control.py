"""What the runner lends a fit: workers, checkpoints and a warm start."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
State = dict[str, np.ndarray]


class Workers:
    """Runs independent tasks. This one runs them in turn, in this process."""

    count = 1

    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> list[Result]:
        """`task(shared, item)` for each item, in order.

        A cluster sends `shared` to each worker once and keeps it there between calls, so that
        what it compiles lazily is compiled once.
        """
        return [task(shared, item) for item in items]


class Checkpoints:
    """Keeps the state of a long loop, so that a stopped run resumes. This one keeps nothing."""

    def load(self, key: str) -> State | None:
        return None

    def offer(self, key: str, state: Callable[[], State], *, final: bool = False) -> None:
        """Mark a point from which the loop can resume.

        The state is saved if that is due, or if `final`. When the run has been asked to stop,
        it is saved and `StoppedError` is raised.
        """


@dataclass(frozen=True)
class FitControl:
    seed: int = 0
    workers: Workers = field(default_factory=Workers)
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    warm_start: Mapping[str, float] | None = None
    """The previous fit's estimates, by parameter name."""
