"""Our own threads, which work on several households or chains at once."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from scanpanel.runtime.cpus import available_cpus
from scanpanel.runtime.stopping import stop_if_asked

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`task` for each item, in order, on all the CPUs. JAX and NumPy release the GIL."""
    items = list(items)

    def heeding(item: Item) -> Result:
        stop_if_asked()
        return task(item)

    threads = min(available_cpus(), len(items))
    if threads <= 1:
        return list(map(heeding, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(heeding, items))
