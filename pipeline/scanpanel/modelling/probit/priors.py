"""The study's priors as arrays of the model's sizes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from scanpanel.config.models.probit import Priors
from scanpanel.errors import ConfigError, listing


class Prior(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    errors: tuple[Any, Any]
    """Their means and variances."""

    df: float
    squares: np.ndarray
    """R₀⁻¹: the scale of the inverse Wishart prior on the households' covariance."""

    @classmethod
    def of(
        cls,
        priors: Priors,
        coefficients: Sequence[str],
        error_means: dict[str, float],
        random: Sequence[str],
        scale: float,
    ) -> Self:
        """`error_means` and `scale` are the model's defaults."""

        def each(key: str, names: Sequence[str], default: Any = None) -> np.ndarray:
            given = getattr(priors, key)
            if isinstance(given, list) and len(given) != len(names):
                raise ConfigError(
                    f"priors: {key} has {len(given)} entries, but needs one number, or "
                    f"{len(names)}: for {listing(names) or 'nothing'}."
                )
            return np.ones(len(names)) * (default if given is None else given)

        df, given = priors.household_df or len(random) + 4.0, priors.household_scale
        if df <= len(random) - 1:
            raise ConfigError(f"priors: household_df must be above {len(random) - 1}. Raise it.")
        if isinstance(given, list) and given and isinstance(given[0], list):
            matrix = _positive_definite(given, random)
        else:
            matrix = np.diag(each("household_scale", random, scale))
        errors = list(error_means)
        return cls(
            each("coefficient_mean", coefficients),
            each("coefficient_variance", coefficients),
            (
                each("error_mean", errors, list(error_means.values())),
                each("error_variance", errors),
            ),
            df,
            np.linalg.inv(matrix),
        )


def _positive_definite(rows: list[Any], names: Sequence[str]) -> np.ndarray:
    if {len(rows), *map(len, rows)} != {len(names)}:
        raise ConfigError(
            f"priors: household_scale must be {len(names)} by {len(names)}, for {listing(names)}."
        )
    matrix = np.array(rows)
    if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ConfigError("priors: household_scale must be symmetric and positive definite.")
    return matrix
