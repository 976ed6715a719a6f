"""How coefficients vary over households: latent classes, or random coefficients."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from scanpanel.config.models.base import Distribution, LikelihoodSpec
from scanpanel.errors import ConfigError, listing
from scanpanel.limits import MAX_RANDOM_COEFFICIENTS
from scanpanel.modelling.distributions import deviation
from scanpanel.modelling.names import matching, resolve

ROUNDING_OF_GIVEN = 1e-9
LEAST_EIGENVALUE = 1e-13


@dataclass(frozen=True)
class Population:
    """The distribution of the model's coefficient vector over households.

    A household belongs to a class, and its random coefficients deviate from the class's mean by
    a function of standard normals `z`.
    """

    means: np.ndarray
    """[classes, coefficients]"""

    shares: np.ndarray = field(default_factory=lambda: np.ones(1))
    random: tuple[int, ...] = ()
    """The positions of the random coefficients. There are none with more than one class."""

    distributions: tuple[Distribution, ...] = ()
    sds: np.ndarray = field(default_factory=lambda: np.zeros(0))
    mixing: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """The lower Cholesky factor of the correlations."""

    def deviations(self, z: np.ndarray) -> np.ndarray:
        """The random coefficients less their means, for z of shape [..., random, draws]."""
        scores = self.mixing @ z
        for k, (position, kind) in enumerate(zip(self.random, self.distributions, strict=True)):
            mean = self.means[0, position]
            scores[..., k, :] = deviation(kind, mean, self.sds[k], scores[..., k, :]).value
        return scores

    def slopes_in_z(self, z: np.ndarray, by_deviation: np.ndarray) -> np.ndarray:
        """A function's slopes in z, from those in the deviations."""
        scores, by_score = self.mixing @ z, by_deviation.copy()
        for k, (position, kind) in enumerate(zip(self.random, self.distributions, strict=True)):
            shape = deviation(kind, self.means[0, position], self.sds[k], scores[..., k, :])
            by_score[..., k, :] *= shape.by_score
        return self.mixing.T @ by_score

    def sample(self, households: int, rng: np.random.Generator) -> np.ndarray:
        """A vector for each of so many households."""
        classes = rng.choice(len(self.shares), (households, 1), p=self.shares / self.shares.sum())
        normals = rng.standard_normal((households, len(self.random), 1))
        return self.coefficients(normals, classes)[:, 0]

    def coefficients(self, z: np.ndarray, classes: np.ndarray | int = 0) -> np.ndarray:
        """Whole vectors [..., draws, coefficients], in the given class or classes [..., draws]."""
        shape = (*z.shape[:-2], z.shape[-1], self.means.shape[1])
        vectors = np.broadcast_to(self.means[classes], shape).copy()
        vectors[..., list(self.random)] += np.swapaxes(self.deviations(z), -1, -2)
        return vectors


def cholesky(correlations: np.ndarray) -> np.ndarray:
    """A Cholesky factor that allows singular matrices and complex-step derivatives.

    It holds NaN if the matrix is not positive semi-definite.
    """
    least = np.linalg.eigvalsh(correlations.real).min(initial=1.0)
    if least < -ROUNDING_OF_GIVEN:
        return np.full_like(correlations, np.nan)
    # Near a singular matrix a pivot is all rounding, so the matrix is moved just inside.
    ridge = max(0.0, LEAST_EIGENVALUE - least)
    inside = (correlations + ridge * np.eye(len(correlations))) / (1 + ridge)
    factor = np.zeros_like(correlations)
    for k in range(len(inside)):
        column = inside[k:, k] - factor[k:, :k] @ factor[k, :k]
        factor[k:, k] = column / np.sqrt(column[0])
    return factor


@dataclass(frozen=True)
class Heterogeneity:
    """Names the parameters of a population, and converts between the two."""

    coefficients: tuple[str, ...]
    classes: int = 1
    random: Mapping[str, Distribution] = field(default_factory=dict)
    correlated: tuple[str, ...] = ()

    @classmethod
    def of(cls, spec: LikelihoodSpec, coefficients: Sequence[str]) -> Self:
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
        """[pairs, 2]"""
        return np.array(list(self.pairs.values()), int).reshape(-1, 2)

    @property
    def factor_places(self) -> np.ndarray:
        """[standard deviations + pairs, 2]: in the Cholesky factor of the covariance."""
        diagonal = np.arange(len(self.random)).repeat(2).reshape(-1, 2)
        return np.vstack([diagonal, self.pair_places])

    @property
    def names(self) -> list[str]:
        return [*self.mean_names, *self.share_names, *self.sd_names, *self.pairs]

    @property
    def positions(self) -> tuple[int, ...]:
        return tuple(self.coefficients.index(name) for name in self.random)

    def population(self, values: Mapping[str, float]) -> Population:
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
