"""Other processes that a computation may hand its parts to. Without any, it does them itself."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

Result = TypeVar("Result")


class Shared(Protocol):
    """A value of which every worker has built its own copy."""

    def map(self, task: Callable[[Any, Any], Result], items: Iterable[Any]) -> list[Result]:
        """Return `task(value, item)` for each item, in order. A task may be run more than once."""


class Workers(Protocol):
    """Processes that take tasks, on this machine or on a cluster."""

    @property
    def count(self) -> int:
        """The number of workers, which is at least 1."""

    def share(self, build: Callable[[], Any]) -> Shared:
        """Return the value that `build` makes. It is sent once, and each worker calls it once."""


_workers: ContextVar[Workers | None] = ContextVar("workers", default=None)


def current_workers() -> Workers | None:
    """Return the workers of the enclosing `using_workers`, or None if there are none."""
    return _workers.get()


@contextmanager
def using_workers(workers: Workers | None) -> Iterator[None]:
    """Let the computations within the block hand their parts to these workers."""
    token = _workers.set(workers)
    try:
        yield
    finally:
        _workers.reset(token)
