"""What an engine offers for a Bayesian model: one sweep of a Markov chain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from scanpanel.engines.kernel import EngineName
from scanpanel.lazy_jax import jax

TUNING = 0.1


class Pace(NamedTuple):
    """The settings of a sweep that change during the warm-up."""

    tuning: jax.Array
    """The rate at which proposals adapt. A sweep leaves the posterior invariant once it is 0."""

    relaxation: jax.Array
    """How much overrelaxation a sweep uses, from 0 for plain Gibbs draws to 1 for all of it.

    An overrelaxed draw tends to fall on the other side of its conditional distribution from the
    last one, so that a chain travels onward instead of in a random walk.
    """

    @classmethod
    def at(cls, sweep: jax.Array, warmup: int) -> Pace:
        """The pace of the sweep with this number.

        The mirror image of a far start is further still. So the first quarter of the warm-up takes
        plain steps, and the second eases into overrelaxation.
        """
        return cls(TUNING * (sweep < warmup), (4 * sweep / max(warmup, 1) - 1).clip(0, 1))


class Sampler(ABC):
    """A Markov chain on one model's posterior, as pure functions of the chain's state."""

    engine: EngineName
    """The name that a fit's summary records."""

    data: Any
    """A tree of arrays, as a state is. The methods take it as an argument, so that it is not
    compiled into them."""

    @abstractmethod
    def start(self, key: jax.Array, data: Any) -> Any:
        """A random first state, dispersed more widely than the posterior."""

    @abstractmethod
    def sweep(self, state: Any, key: jax.Array, data: Any, pace: Pace) -> Any:
        """The next state, in which every unknown has been drawn again."""

    @abstractmethod
    def parameters(self, state: Any, data: Any) -> jax.Array:
        """The state's parameters, in the order of `Heterogeneity.names`."""

    @abstractmethod
    def households(self, state: Any, data: Any) -> jax.Array:
        """Each household's random coefficients, [households, random]."""
