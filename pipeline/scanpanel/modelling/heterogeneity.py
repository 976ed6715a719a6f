"""The names of the parameters that say how a model's coefficients vary over households."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from scanpanel.config.models.base import Distribution, LikelihoodSpec
from scanpanel.errors import ConfigError, listing
from scanpanel.limits import MAX_RANDOM_COEFFICIENTS
from scanpanel.modelling.names import matching, resolve
from scanpanel.modelling.population import Population, cholesky


@dataclass(frozen=True)
class Heterogeneity:
    """The parameters of a `Population` by name, and the conversion between the two."""

    coefficients: tuple[str, ...]
    classes: int = 1
    random: Mapping[str, Distribution] = field(default_factory=dict)
    correlated: tuple[str, ...] = ()

    @classmethod
    def of(cls, spec: LikelihoodSpec, coefficients: Sequence[str]) -> Self:
        """The heterogeneity that an entry's `random`, `correlated` and `classes` ask for."""
        random = resolve(spec.random, coefficients, "random")
        if len(random) > MAX_RANDOM_COEFFICIENTS:
            raise ConfigError(
                f"random: {len(random)} random coefficients are above the limit of "
                f"{MAX_RANDOM_COEFFICIENTS}. List fewer."
            )
        patterns = spec.correlated if isinstance(spec.correlated, list) else []
        named = set(random) if spec.correlated is True else set()
        for pattern in patterns:
            found = matching(pattern, coefficients, "correlated")
            if not set(found) & set(random):
                raise ConfigError(f"correlated: '{pattern}' is not random. List it under `random`.")
            named |= set(found)
        correlated = tuple(name for name in random if name in named)
        return cls(tuple(coefficients), spec.class_counts[-1], random, correlated)

    @property
    def prefixes(self) -> list[str]:
        """What stands before a coefficient's name in each class."""
        return [f"class[{s + 1}]." for s in range(self.classes)] if self.classes > 1 else [""]

    @property
    def mean_names(self) -> list[str]:
        return [prefix + name for prefix in self.prefixes for name in self.coefficients]

    @property
    def share_names(self) -> list[str]:
        return [f"{prefix}share" for prefix in self.prefixes if prefix]

    @property
    def sd_names(self) -> list[str]:
        return [f"sd.{name}" for name in self.random]

    @property
    def pairs(self) -> dict[str, tuple[int, int]]:
        """Each correlation's place below the diagonal, among the random coefficients."""
        place = {name: k for k, name in enumerate(self.random)}
        pairs = itertools.combinations(self.correlated, 2)
        return {f"corr.{a}~{b}": (place[b], place[a]) for a, b in pairs}

    @property
    def pair_places(self) -> np.ndarray:
        """The row and column of each of the `pairs`, [pairs, 2]."""
        return np.array(list(self.pairs.values()), int).reshape(-1, 2)

    @property
    def factor_places(self) -> np.ndarray:
        """The entries of the covariance's Cholesky factor that can vary, [random + pairs, 2]."""
        diagonal = np.arange(len(self.random)).repeat(2).reshape(-1, 2)
        return np.vstack([diagonal, self.pair_places])

    @property
    def names(self) -> list[str]:
        """Every parameter, in the order of `estimates.csv`."""
        return [*self.mean_names, *self.share_names, *self.sd_names, *self.pairs]

    @property
    def positions(self) -> tuple[int, ...]:
        """The positions of the random coefficients among all of them."""
        return tuple(self.coefficients.index(name) for name in self.random)

    def population(self, values: Mapping[str, float]) -> Population:
        """The population at these values of the parameters."""
        correlations = np.eye(len(self.random))
        for name, (row, column) in self.pairs.items():
            correlations[row, column] = correlations[column, row] = values[name]
        mixing = cholesky(correlations)
        if np.isnan(mixing).any():
            raise ConfigError(
                f"No correlation matrix has the values given for {listing(self.pairs)}. Move "
                "some of them towards 0."
            )
        return Population(
            means=np.reshape([values[name] for name in self.mean_names], (self.classes, -1)),
            shares=np.array([values[name] for name in self.share_names] or [1.0]),
            random=self.positions,
            distributions=tuple(self.random.values()),
            sds=np.array([values[name] for name in self.sd_names]),
            mixing=mixing,
        )

    def values(self, population: Population) -> np.ndarray:
        """The parameters, in the order of `names`."""
        correlations = population.mixing @ population.mixing.T
        return np.concatenate(
            [
                population.means.ravel(),
                population.shares[: len(self.share_names)],
                population.sds,
                [correlations[place] for place in self.pairs.values()],
            ]
        )
