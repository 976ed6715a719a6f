"""Running a function over every shard of households, on this process's threads or on workers.

The shards are the same everywhere and the functions are pure, so where they run changes no result.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from scanpanel.estimate.integral.integrand import Integrand
from scanpanel.estimate.integral.proposals import Proposal
from scanpanel.modelling.data.observations import Observations
from scanpanel.runtime.threads import in_threads
from scanpanel.runtime.workers import Shared, current_workers

# In rows times draws. Below it, an evaluation takes less time than a message to a worker.
FEWEST_TO_SPLIT = 10_000_000

ShardTask = Callable[[Integrand, int, Proposal], Sequence[np.ndarray]]
"""A function of a shard and its households' proposal. It returns arrays, each [households, ...]."""


def is_large(data: Observations, draws: int) -> bool:
    """Whether one evaluation is worth dividing among workers."""
    return len(data.weights) * draws >= FEWEST_TO_SPLIT


class ShardRunner:
    """Runs tasks over an integrand's shards. Each worker builds its copy of the integrand once."""

    def __init__(self, integrand: Integrand) -> None:
        self.integrand = integrand
        self._shared: Shared | None = None

    def run(self, task: ShardTask, proposal: Proposal) -> list[np.ndarray]:
        """Each of the task's arrays for all the households, in the order of the data."""
        results = self._results(task, proposal)
        return [self.integrand.kernel.in_order(parts) for parts in zip(*results, strict=True)]

    def _results(self, task: ShardTask, proposal: Proposal) -> list[Sequence[np.ndarray]]:
        integrand, workers = self.integrand, current_workers()
        shards = [(k, proposal[households]) for k, households in enumerate(integrand.kernel.shards)]
        if not (workers and len(shards) > 1 and is_large(integrand.data, integrand.draws)):
            return _on_some_shards(integrand, shards, task)
        if self._shared is None:
            recipe = (integrand.model, integrand.data, integrand.seed, integrand.draws)
            self._shared = workers.share(partial(Integrand, *recipe))
        groups = np.array_split(np.arange(len(shards)), min(workers.count, len(shards)))
        done = self._shared.map(
            partial(_on_some_shards, task=task), [[shards[k] for k in group] for group in groups]
        )
        return [result for results in done for result in results]


def _on_some_shards(
    integrand: Integrand, shards: list[tuple[int, Proposal]], task: ShardTask
) -> list[Sequence[np.ndarray]]:
    each = in_threads if integrand.kernel.repays_threads else map
    return list(each(lambda shard: task(integrand, *shard), shards))
