"""What every model offers, so that estimation and every analysis are written once.

A model is a rule for one household on one occasion, given that household's coefficient vector
`theta`: JAX functions of single values, which callers map over households and draws. How `theta`
varies over households is a `Population`. A family adds a tuned `Kernel` beside this plain form.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
import polars as pl

from scanpanel.config.models.base import LikelihoodSpec, ModelSpec
from scanpanel.engines.kernel import Kernel, Simulator
from scanpanel.lazy_jax import jax
from scanpanel.modelling.data.layout import Layout
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.data.reading import read_panels, refuse_varying_weights, with_usable_values
from scanpanel.modelling.data.shelf import with_usual_values
from scanpanel.modelling.population import Heterogeneity
from scanpanel.modelling.terms import Columns, Factor, Terms
from scanpanel.prepare.panel import Panel

Occasion = Mapping[str, Columns]
"""One row of `Observations.columns`: by category, then by name."""

State = Any
"""What a model carries from one occasion to the next, such as loyalty: any JAX tree."""

Margin = Literal["incidence", "brand", "quantity"]
Spec = TypeVar("Spec", bound=ModelSpec)
ByLikelihood = TypeVar("ByLikelihood", bound=LikelihoodSpec)


@dataclass(frozen=True)
class Coefficient:
    """One element of `theta`."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    strict: bool = True
    """The model is undefined outside the bounds, so a random one is censored there. If not,
    `bounds`, `fixed` and `random` may pass them."""

    fixed: float | None = None
    """Held at this value unless the study gives it another, a start or bounds."""

    smoothed_by: str | None = None
    """The carry-over δ of a term that shrinks with 1 − δ. The optimiser then moves the
    coefficient times 1 − δ, since the two lie on a long, curved ridge as δ nears 1."""

    follows: str | None = None
    """A coefficient that, on its bound, leaves this one with no meaning of its own."""


class Demand(NamedTuple):
    """A category's expected outcome: an entry for each brand, or one where brands are not
    modelled."""

    probability: jax.Array
    """Of buying. The entries sum to the probability of a purchase in the category, and that of
    a good which is not on the shelf is exactly 0."""

    quantity: jax.Array
    """Expected reference packs, counting no purchase as 0; the probability again where quantity
    is not modelled."""


class Outcome(NamedTuple):
    choice: jax.Array
    """The brand's position (0 where brands are not modelled), or NO_PURCHASE."""

    quantity: jax.Array
    """Reference packs; ignored where quantity is not modelled."""


def pick(probabilities: jax.Array, uniform: jax.Array) -> jax.Array:
    """The position along the last axis that a uniform falls on."""
    below = probabilities.cumsum(axis=-1)
    return (below < uniform * below[..., -1:]).sum(axis=-1)


class Calibration(NamedTuple):
    start: np.ndarray
    scale: np.ndarray
    """A change in each coefficient that moves its index by about 1, so that units don't matter."""


class Model(ABC, Generic[Spec]):
    """Built from its spec and layout alone, so that a stored fit can score new data."""

    coefficients: Sequence[Coefficient]
    terms: Sequence[Terms]
    margins: frozenset[Margin]
    """What the model explains."""

    outcome: str
    """What the likelihood is of, in words. Only fits with the same outcome can be ranked."""

    noise_size: int
    """How many uniforms `draw` takes."""

    is_separable = False
    """Whether each category's `demand` and `draw` depend on that category's columns alone."""

    reads_absent_goods = False
    """Whether an index takes the covariates of a brand or category that is not on the shelf. They
    are then held at their usual values, as `shelf` explains."""

    def __init__(self, spec: Spec, layout: Layout) -> None:
        self.spec = spec
        self.layout = layout

    @property
    def categories(self) -> list[str]:
        return list(self.layout)

    @property
    def coefficient_names(self) -> list[str]:
        return [coefficient.name for coefficient in self.coefficients]

    @property
    @abstractmethod
    def heterogeneity(self) -> Heterogeneity: ...

    def needs(self) -> dict[str, list[Factor]]:
        """The columns that the model reads, by category."""
        needs: dict[str, list[Factor]] = {category: [] for category in self.layout}
        for terms in self.terms:
            needs[terms.category] += [factor for term in terms for factor in term.factors]
        return needs

    @property
    def columns_used(self) -> set[str]:
        return {factor.column for factors in self.needs().values() for factor in factors}

    def read(
        self, panels: Mapping[str, Panel], more: Mapping[str, list[Factor]] | None = None
    ) -> Observations:
        """Every household and sample; `Observations.scoring` picks what a likelihood counts.

        The `more` columns are read too, and may have missing values.
        """
        needs = self.needs()
        wanted = {category: needs[category] + (more or {}).get(category, []) for category in needs}
        data = read_panels(panels, self.layout, wanted)
        if self.reads_absent_goods:
            for category, shape in self.layout.items():
                data = with_usual_values(data, panels[category], shape)
        data = self.select(data)
        if self.heterogeneity.random or self.heterogeneity.classes > 1:
            refuse_varying_weights(data)
        return with_usable_values(data, needs)

    @property
    def effort(self) -> float:
        """What `demand` costs, against a logit of four brands. It sets default numbers of draws."""
        goods = sum(len(s.brands) if "brand" in self.margins else 1 for s in self.layout.values())
        return max(1.0, goods / 4)

    def select(self, data: Observations) -> Observations:
        """Mark the rows that the model can't explain, with `Observations.counting`."""
        return data

    def start(self, theta: jax.Array, first: Occasion) -> State:
        """The state before a household's first occasion."""
        return ()

    def arrive(self, theta: jax.Array, state: State, occasion: Occasion) -> State:
        """Let the time since the previous occasion pass."""
        return state

    @abstractmethod
    def log_probability(self, theta: jax.Array, state: State, occasion: Occasion) -> jax.Array:
        """Of the outcome in the occasion's `choice` and `quantity`; finite on uncounted rows."""

    @abstractmethod
    def demand(self, theta: jax.Array, state: State, occasion: Occasion) -> dict[str, Demand]:
        """The expected outcome in each category. Differentiable in the occasion's covariates."""

    @abstractmethod
    def draw(
        self, theta: jax.Array, state: State, occasion: Occasion, noise: jax.Array
    ) -> dict[str, Outcome]:
        """One simulated outcome in each category, from `noise_size` uniforms."""

    def leave(self, theta: jax.Array, state: State, occasion: Occasion) -> State:
        """Take the occasion's outcome into the state."""
        return state

    @abstractmethod
    def simulator(self, data: Observations, random: Sequence[int], draws: int) -> Simulator:
        """The households' likelihoods, for `draws` values of the `random` coefficients."""

    @abstractmethod
    def check(self, data: Observations, free: Collection[str]) -> None:
        """Raise `EstimationError` if the data can't identify the `free` coefficients."""

    def complementarity(self, data: Observations) -> dict[str, np.ndarray]:
        """For each kind of link between categories, a matrix: `theta` times it has none."""
        return {}


class LikelihoodModel(Model[ByLikelihood]):
    """A model that is fitted by maximum likelihood."""

    @cached_property
    def heterogeneity(self) -> Heterogeneity:
        return Heterogeneity.of(self.spec, self.coefficient_names)

    def simulator(self, data: Observations, random: Sequence[int], draws: int) -> Simulator:
        return self.kernel(data, random, draws)

    def kernel(self, data: Observations, random: Sequence[int] = (), draws: int = 1) -> Kernel:
        from scanpanel.engines.reference import PlainKernel

        return PlainKernel(self, data, random, draws)

    @abstractmethod
    def calibrate(self, data: Observations) -> Calibration: ...

    def nested(self) -> ByLikelihood | None:
        """A simpler model whose estimates, by name, start this one. Heterogeneity is dropped."""
        return None

    def derived(self, theta: Mapping[str, float]) -> dict[str, float]:
        """Functions of the mean coefficients (a class's, with classes), to report with errors."""
        return {}

    def willingness_to_pay(
        self, data: Observations
    ) -> Callable[[Mapping[str, float]], dict[str, float]] | None:
        """The money worth of each term as a function of the mean coefficients, if it has one."""
        return None

    def tables(self, theta: Mapping[str, float], data: Observations) -> dict[str, pl.DataFrame]:
        """Outputs of the family's own, at the mean coefficients (a class's, with classes)."""
        return {}

    def remarks(self, data: Observations) -> tuple[dict[str, Any], list[str]]:
        """Counts for the summary, and warnings, from the data as `read` returned them."""
        return {}, []
