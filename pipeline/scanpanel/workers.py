"""Other processes that a computation may hand its parts to. Without any, it does them itself."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

Result = TypeVar("Result")


class Shared(Protocol):
    def map(self, task: Callable[[Any, Any], Result], items: Iterable[Any]) -> list[Result]:
        """`task(shared, item)` for each item, in order. A task may be run more than once."""


class Workers(Protocol):
    @property
    def count(self) -> int: ...

    def share(self, build: Callable[[], Any]) -> Shared:
        """`build` is sent once, and each worker calls it once."""


_workers: ContextVar[Workers | None] = ContextVar("workers", default=None)


def current_workers() -> Workers | None:
    return _workers.get()


@contextmanager
def using_workers(workers: Workers | None) -> Iterator[None]:
    token = _workers.set(workers)
    try:
        yield
    finally:
        _workers.reset(token)
