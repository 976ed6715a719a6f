"""What a Bayesian model adds to the model interface: one sweep of a Markov chain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from scanpanel.engines.kernel import EngineName
from scanpanel.lazy_jax import jax

TUNING = 0.1


class Pace(NamedTuple):
    tuning: jax.Array
    """A step size for adaptation. A sweep leaves the posterior invariant once it is 0."""

    boldness: jax.Array
    """How much of its overrelaxation a sweep uses, from 0 to 1."""

    @classmethod
    def at(cls, sweep: jax.Array, warmup: int) -> Pace:
        """A far start's mirror image is further still, so the warm-up begins with plain steps."""
        return cls(TUNING * (sweep < warmup), (4 * sweep / max(warmup, 1) - 1).clip(0, 1))


class Sampler(ABC):
    """Pure functions of a chain's state. The state and `data` are trees of arrays."""

    engine: EngineName = "jax"
    data: Any

    @abstractmethod
    def start(self, key: jax.Array, data: Any) -> Any:
        """A state that is dispersed more widely than the posterior."""

    @abstractmethod
    def sweep(self, state: Any, key: jax.Array, data: Any, pace: Pace) -> Any: ...

    @abstractmethod
    def parameters(self, state: Any, data: Any) -> jax.Array:
        """In the order of `Heterogeneity.names`."""

    @abstractmethod
    def households(self, state: Any, data: Any) -> jax.Array:
        """Each household's random coefficients."""
