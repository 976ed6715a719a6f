"""The MCMC driver: it starts a chain and sweeps it on, keeping nothing but the thinned draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from scanpanel.engines.sampler import Pace, Sampler
from scanpanel.lazy_jax import jax, jnp
from scanpanel.seeds import label_keys


@dataclass(frozen=True)
class MarkovChain:
    """Everything that a chain needs to go on. A sweep's noise follows from its number."""

    key: np.ndarray
    state: Any
    """The sampler's tree of arrays."""

    household_sums: np.ndarray
    """Each household's random coefficients, summed over the kept draws."""

    sweeps: int = 0
    """The sweeps so far, with those of the warm-up."""

    draws: tuple[np.ndarray, ...] = ()
    """The parameters at each kept sweep."""

    def saved(self, number: int) -> dict[str, Any]:
        """The chain's arrays for a checkpoint, under names that begin with its `number`."""
        parts = [self.household_sums, self.sweeps, self.draws, *jax.tree.leaves(self.state)]
        return {f"{number}.{k}": part for k, part in enumerate(parts)}

    def restored(self, saved: dict[str, Any], number: int) -> MarkovChain:
        """This chain as it stood when it was `saved`."""
        first, shape = jax.tree.flatten(self.state)
        sums, sweeps, draws, *leaves = (saved[f"{number}.{k}"] for k in range(3 + len(first)))
        state = jax.tree.unflatten(shape, leaves)
        return MarkovChain(self.key, state, sums, int(sweeps), tuple(draws))


class Driver:
    """A sampler, compiled. After `warmup` sweeps, a chain keeps one draw in every `thin`."""

    def __init__(self, sampler: Sampler, warmup: int, thin: int) -> None:
        self.sampler, self.warmup, self.thin = sampler, warmup, thin
        self._data = jax.device_put(sampler.data)
        self._start, self._sweeps = jax.jit(self._started), jax.jit(self._swept)

    def _started(self, key: jax.Array, data: Any) -> tuple[Any, jax.Array]:
        state = self.sampler.start(jax.random.wrap_key_data(key), data)
        return state, jnp.zeros_like(self.sampler.households(state, data))

    def _swept(self, key: jax.Array, state: Any, first: int, last: int, data: Any) -> Any:
        """The state after these sweeps, its parameters, and its households' coefficients."""

        def sweep(number: jax.Array, state: Any) -> Any:
            sweep_key = jax.random.fold_in(jax.random.wrap_key_data(key), number + 1)
            return self.sampler.sweep(state, sweep_key, data, Pace.at(number, self.warmup))

        state = jax.lax.fori_loop(first, last, sweep, state)
        return state, self.sampler.parameters(state, data), self.sampler.households(state, data)

    def start(self, seed: int, number: int) -> MarkovChain:
        """The chain with this number, at its dispersed start."""
        key = label_keys([str(number)], seed, "chains").view(np.uint32)
        state, sums = self._start(key, self._data)
        return MarkovChain(key, state, np.array(sums))

    def advance(self, chain: MarkovChain, until: int) -> MarkovChain:
        """Return the chain after `until` sweeps."""
        state, sweeps = chain.state, chain.sweeps
        sums, draws = chain.household_sums.copy(), list(chain.draws)
        while sweeps < until:
            next_kept = self.warmup + (len(draws) + 1) * self.thin
            last = min(until, next_kept)
            state, draw, households = self._sweeps(chain.key, state, sweeps, last, self._data)
            sweeps = last
            if sweeps == next_kept:
                draws.append(np.array(draw))
                sums += np.asarray(households)
        return MarkovChain(chain.key, state, sums, sweeps, tuple(draws))
