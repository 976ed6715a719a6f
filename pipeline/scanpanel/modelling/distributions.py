"""The distributions of a random coefficient. Each is set by its mean and standard deviation."""

import math
from typing import NamedTuple

import numpy as np

from scanpanel.config.models.base import Distribution

HALF_WIDTHS = {"uniform": math.sqrt(3), "triangular": math.sqrt(6)}
"""The distance from the mean to either end, in standard deviations."""


class Deviation(NamedTuple):
    """A coefficient less its mean, and its derivatives in the three things that it is made of."""

    value: np.ndarray
    d_mean: np.ndarray | float
    d_sd: np.ndarray | float
    d_normal: np.ndarray | float


def deviation(kind: Distribution, mean: float, sd: float, normal: np.ndarray) -> Deviation:
    """The deviation at the same quantile as each draw z of a standard `normal`.

    normal                   sd · z
    uniform, triangular      sd · F⁻¹(Φ(z)), for the distribution F of variance 1
    lognormal                mean · (exp(σ z − σ² / 2) − 1), where σ is `log_sd`
    """
    if kind == "normal":
        return Deviation(sd * normal, 0.0, normal, sd)
    if kind in HALF_WIDTHS:
        unit, slope = _bounded(kind, normal)
        return Deviation(sd * unit, 0.0, unit, sd * slope)
    sigma = log_sd(mean, sd)
    growth = np.exp(sigma * normal - sigma**2 / 2)
    # σ / (sd / |mean|) tends to 1 as the spread vanishes.
    variation_per_sigma = sd / abs(mean) / sigma if sigma > 0 else 1.0
    d_sd = np.sign(mean) * growth * (normal - sigma) * variation_per_sigma * np.exp(-(sigma**2))
    return Deviation(
        mean * (growth - 1), growth - 1 - d_sd * sd / mean, d_sd, mean * growth * sigma
    )


def log_sd(mean: float, sd: float) -> float:
    """The standard deviation of a lognormal coefficient's logarithm."""
    return math.sqrt(math.log1p((sd / mean) ** 2))


def _bounded(kind: str, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F⁻¹(Φ(z)) for the uniform or triangular F of variance 1, and its derivative in z."""
    from scipy.special import ndtr

    tail = np.maximum(2 * ndtr(-np.abs(normal)), 1e-300)
    density = np.exp(-(normal**2) / 2) / math.sqrt(2 * math.pi)
    if kind == "uniform":
        from_end, slope = tail, 2 * density
    else:
        from_end, slope = np.sqrt(tail), density / np.sqrt(tail)
    return HALF_WIDTHS[kind] * np.sign(normal) * (1 - from_end), HALF_WIDTHS[kind] * slope
