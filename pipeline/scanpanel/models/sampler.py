"""What a Bayesian model adds to the model interface: one sweep of a Markov chain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import polars as pl

from scanpanel.models.interface import Model, Spec
from scanpanel.models.observations import Observations
from scanpanel.models.runtime import jax


class Sampler(ABC):
    """Pure functions of a chain's state. The state and `data` are trees of arrays."""

    data: Any

    @abstractmethod
    def start(self, key: jax.Array, data: Any) -> Any:
        """A state that is dispersed more widely than the posterior."""

    @abstractmethod
    def sweep(self, state: Any, key: jax.Array, data: Any, tuning: jax.Array) -> Any:
        """Leaves the posterior invariant once `tuning`, a step size for adaptation, is 0."""

    @abstractmethod
    def parameters(self, state: Any, data: Any) -> jax.Array:
        """In the order of `Heterogeneity.names`."""

    @abstractmethod
    def households(self, state: Any, data: Any) -> jax.Array:
        """Each household's random coefficients."""


class SampledModel(Model[Spec]):
    @abstractmethod
    def sampler(self, data: Observations) -> Sampler: ...

    @abstractmethod
    def prior_warnings(self, estimates: pl.DataFrame) -> list[str]:
        """Where the prior, and not the data, may have decided an estimate."""

    @property
    def parameter_count(self) -> int:
        return len(self.heterogeneity.names)
