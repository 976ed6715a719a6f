"""Our own threads across households, and a JAX that is imported only when it is used."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from scanpanel.cpus import available_cpus
from scanpanel.stopping import stop_if_asked


class _OnFirstUse:
    """A multinomial logit's fit needs no JAX, and takes less time than importing it."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        import_module("scanpanel.models.jax_setup")
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
else:
    jax, jnp = _OnFirstUse("jax"), _OnFirstUse("jax.numpy")
__all__ = ["in_threads", "jax", "jnp"]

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
