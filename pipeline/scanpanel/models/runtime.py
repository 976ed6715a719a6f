"""How JAX runs here: in float64, one thread a call, with our own threads across households."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from scanpanel.cpus import available_cpus

# XLA's own threads would only contend with ours.
_FLAGS = "--xla_cpu_multi_thread_eigen=false --xla_disable_hlo_passes=cpu-parallel-task-assigner"
if jax.__version__.startswith("0.10."):
    # The older code generator is quicker here. XLA aborts on a flag that it no longer knows.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
# They are read at the first computation; a flag that the user sets comes later and wins.
os.environ["XLA_FLAGS"] = f"{_FLAGS} {os.environ.get('XLA_FLAGS', '')}"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`task` for each item, in order, on all the CPUs. JAX and NumPy release the GIL."""
    items = list(items)
    threads = min(available_cpus(), len(items))
    if threads <= 1:
        return [task(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))
