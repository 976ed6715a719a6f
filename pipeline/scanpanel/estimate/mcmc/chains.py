"""The MCMC driver: chains side by side, in chunks, keeping nothing but the thinned draws."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scanpanel.engines.sampler import Pace, Sampler
from scanpanel.lazy_jax import jax, jnp
from scanpanel.seeds import label_keys


@dataclass
class Chain:
    """Everything that a chain needs to go on. A sweep's noise follows from its number."""

    key: np.ndarray
    state: Any
    household_sums: np.ndarray
    sweeps: int = 0
    draws: list[np.ndarray] = field(default_factory=list)

    def saved(self, number: int) -> dict[str, Any]:
        """For a checkpoint, under names that are this chain's alone."""
        parts = [self.household_sums.copy(), self.sweeps, self.draws.copy()]
        return {f"{number}.{k}": v for k, v in enumerate(parts + jax.tree.leaves(self.state))}

    def restored(self, saved: dict[str, Any], number: int) -> Chain:
        first, shape = jax.tree.flatten(self.state)
        sums, sweeps, draws, *leaves = (saved[f"{number}.{k}"] for k in range(3 + len(first)))
        return Chain(self.key, jax.tree.unflatten(shape, leaves), sums, int(sweeps), list(draws))


class Driver:
    def __init__(self, sampler: Sampler, warmup: int, thin: int) -> None:
        self.sampler, self.warmup, self.thin = sampler, warmup, thin
        self._data = jax.device_put(sampler.data)
        self._start, self._sweeps = jax.jit(self._started), jax.jit(self._swept)

    def _started(self, key: jax.Array, data: Any) -> tuple[Any, jax.Array]:
        state = self.sampler.start(jax.random.wrap_key_data(key), data)
        return state, jnp.zeros_like(self.sampler.households(state, data))

    def _swept(self, key: jax.Array, state: Any, first: int, last: int, data: Any) -> Any:
        def sweep(number: jax.Array, state: Any) -> Any:
            own = jax.random.fold_in(jax.random.wrap_key_data(key), number + 1)
            return self.sampler.sweep(state, own, data, Pace.at(number, self.warmup))

        state = jax.lax.fori_loop(first, last, sweep, state)
        return state, self.sampler.parameters(state, data), self.sampler.households(state, data)

    def start(self, seed: int, number: int) -> Chain:
        key = label_keys([str(number)], seed, "chains").view(np.uint32)
        state, sums = self._start(key, self._data)
        return Chain(key, state, np.array(sums))

    def advance(self, chain: Chain, until: int) -> Chain:
        """Sweep on to the first kept draw, or the warm-up's end, at or after `until`."""
        while chain.sweeps < until:
            is_warm = chain.sweeps >= self.warmup
            last = chain.sweeps + self.thin if is_warm else min(until, self.warmup)
            chain.state, draw, households = self._sweeps(
                chain.key, chain.state, chain.sweeps, last, self._data
            )
            chain.sweeps = last
            if is_warm:
                chain.draws.append(np.array(draw))
                chain.household_sums += np.asarray(households)
        return chain
