"""The study's priors as arrays of the model's sizes.

β ~ N(β₀, B₀)               the coefficients of the latents' means
ω ~ N(g₀, G₀)               the errors' parameters, wherever they make a covariance matrix
D⁻¹ ~ Wishart(ρ₀, R₀)       the precision of the households' effects

These are section 4 of Chib et al. (2002), and equations A11 to A13 of Chib et al. (2004).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from scanpanel.config.models.probit import Priors
from scanpanel.errors import ConfigError, listing
from scanpanel.modelling.heterogeneity import Heterogeneity


class NormalPrior(NamedTuple):
    """Independent normals. Each field is [parameters]."""

    mean: np.ndarray
    variance: np.ndarray


class HouseholdPrior(NamedTuple):
    """How the random coefficients vary over households, and the prior on that.

    A household's random coefficients are their means plus `loadings` times its *effects*. The
    effects are normal with a block-diagonal covariance, and each block is inverse Wishart.
    """

    loadings: np.ndarray
    """[random coefficients, effects]"""

    same_block: np.ndarray
    """1 for two effects of one block, and otherwise 0, [effects, effects]."""

    df: np.ndarray
    """The degrees of freedom of each effect's block, [effects]."""

    scale: np.ndarray
    """The blocks of R₀⁻¹, [effects, effects]."""

    @classmethod
    def of(cls, heterogeneity: Heterogeneity, df: float, scale: np.ndarray) -> Self:
        """One effect for each random coefficient, in the blocks that the correlations form.

        Each block keeps the marginal that it has under one inverse Wishart prior on them all.
        """
        size = len(heterogeneity.random)
        same_block, (rows, columns) = np.eye(size), heterogeneity.pair_places.T
        same_block[rows, columns] = same_block[columns, rows] = 1.0
        are_blocks = np.array_equal(same_block @ same_block > 0, same_block)
        if not are_blocks or set(heterogeneity.random.values()) - {"normal"}:
            raise ConfigError(
                "a probit's random coefficients must be normal, and correlated in whole blocks. "
                "Change the model's `heterogeneity`."
            )
        return cls(np.eye(size), same_block, df - size + same_block.sum(axis=1), scale * same_block)

    @classmethod
    def without_effects(cls, random: int) -> Self:
        """The prior under which no household differs in any of so many coefficients."""
        return cls(np.zeros((random, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)))

    def log_variance_slopes(self, variances: np.ndarray) -> np.ndarray:
        """The slope of the log prior in each random coefficient's ln σ², at these σ².

            (s / σ² − ν) / 2

        An effect's variance is inverse χ² with the scale s and ν degrees of freedom. A sum of
        effects is taken to be so too, with the sums of their s and ν.
        """
        degrees = self.df - self.same_block.sum(axis=1) + 1
        return (self.loadings @ self.scale.diagonal() / variances - self.loadings @ degrees) / 2

    def with_common_effect(self, gamma_shape: float, gamma_scale: float) -> Self:
        """This prior with a last effect that adds to every random coefficient alike.

        Its precision has a gamma prior, which is a Wishart of one dimension.
        """

        def extended(matrix: np.ndarray, corner: float) -> np.ndarray:
            larger = np.pad(matrix, (0, 1))
            larger[-1, -1] = corner
            return larger

        return type(self)(
            np.column_stack([self.loadings, np.ones(len(self.loadings))]),
            extended(self.same_block, 1.0),
            np.append(self.df, 2 * gamma_shape),
            extended(self.scale, 2 / gamma_scale),
        )


class ProbitPrior(NamedTuple):
    """The prior of every parameter of a probit."""

    coefficients: NormalPrior
    errors: NormalPrior
    households: HouseholdPrior


def coefficient_prior(priors: Priors, names: Sequence[str]) -> NormalPrior:
    """β₀ and the diagonal of B₀, for the named coefficients."""
    return NormalPrior(
        _each(priors, "coefficient_mean", names), _each(priors, "coefficient_variance", names)
    )


def error_prior(priors: Priors, default_means: Mapping[str, float]) -> NormalPrior:
    """g₀ and the diagonal of G₀, for the errors' parameters that `default_means` names."""
    names = list(default_means)
    if not names:
        return NormalPrior(np.zeros(0), np.zeros(0))
    return NormalPrior(
        _each(priors, "error_mean", names, list(default_means.values())),
        _each(priors, "error_variance", names),
    )


def wishart_prior(
    priors: Priors, effects: Sequence[str], default_scale: float
) -> tuple[float, np.ndarray]:
    """ρ₀ and R₀⁻¹, for the named effects. By default R₀ is `default_scale` times the identity."""
    df, given = priors.household_df or len(effects) + 4.0, priors.household_scale
    if df <= len(effects) - 1:
        raise ConfigError(f"priors: household_df must be above {len(effects) - 1}. Raise it.")
    if isinstance(given, list) and given and isinstance(given[0], list):
        matrix = _positive_definite(given, effects)
    else:
        matrix = np.diag(_each(priors, "household_scale", effects, default_scale))
    return df, np.linalg.inv(matrix)


def changed_keys(priors: Priors) -> list[str]:
    """The keys that are not at their defaults. A stored entry has every default written out."""
    return [key for key, value in priors if value != type(priors).model_fields[key].default]


def links_across_blocks(priors: Priors, prior: HouseholdPrior, names: Sequence[str]) -> list[str]:
    """The pairs of the named effects that are in different blocks, though R₀ is not 0 for them."""
    size = len(names)
    given, same_block = np.array(priors.household_scale, object), prior.same_block[:size, :size]
    if given.shape != same_block.shape:
        return []
    pairs = np.argwhere(np.triu((given != 0) & (same_block == 0)))
    return [f"{names[j]} with {names[k]}" for j, k in pairs]


def _each(priors: Priors, key: str, names: Sequence[str], default: Any = None) -> np.ndarray:
    """The value of a key for each name, from one number or a list."""
    given = getattr(priors, key)
    if isinstance(given, list) and len(given) != len(names):
        raise ConfigError(
            f"priors: {key} has {len(given)} entries, but needs one number, or "
            f"{len(names)}: for {listing(names)}."
        )
    return np.ones(len(names)) * (default if given is None else given)


def _positive_definite(rows: list[Any], names: Sequence[str]) -> np.ndarray:
    if {len(rows), *map(len, rows)} != {len(names)}:
        raise ConfigError(
            f"priors: household_scale must be {len(names)} by {len(names)}, for {listing(names)}."
        )
    matrix = np.array(rows)
    if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ConfigError("priors: household_scale must be symmetric and positive definite.")
    return matrix
