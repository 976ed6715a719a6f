"""The shapes of a random coefficient. Each is set by its own mean and standard deviation."""

import math
from typing import NamedTuple

import numpy as np

from scanpanel.config.models.base import Distribution

HALF_WIDTHS = {"uniform": math.sqrt(3), "triangular": math.sqrt(6)}
"""From the mean to either end, in standard deviations."""


class Deviation(NamedTuple):
    """A coefficient less its mean, with the derivatives of that."""

    value: np.ndarray
    by_mean: np.ndarray | float
    by_sd: np.ndarray | float
    by_score: np.ndarray | float


def deviation(kind: Distribution, mean: float, sd: float, score: np.ndarray) -> Deviation:
    """The deviation at the same quantile as the standard normal `score`."""
    if kind == "normal":
        return Deviation(sd * score, 0.0, score, sd)
    if kind in HALF_WIDTHS:
        unit, slope = _bounded(kind, score)
        return Deviation(sd * unit, 0.0, unit, sd * slope)
    sigma = log_sd(mean, sd)
    growth = np.exp(sigma * score - sigma**2 / 2)
    # σ / (sd / |mean|) tends to 1 as the spread vanishes.
    variation_by_sigma = sd / abs(mean) / sigma if sigma > 0 else 1.0
    by_sd = np.sign(mean) * growth * (score - sigma) * variation_by_sigma * np.exp(-(sigma**2))
    return Deviation(
        mean * (growth - 1), growth - 1 - by_sd * sd / mean, by_sd, mean * growth * sigma
    )


def log_sd(mean: float, sd: float) -> float:
    """The standard deviation of a lognormal coefficient's logarithm."""
    return math.sqrt(math.log1p((sd / mean) ** 2))


def _bounded(kind: str, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import ndtr

    tail = np.maximum(2 * ndtr(-np.abs(score)), 1e-300)
    density = np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
    if kind == "uniform":
        from_end, slope = tail, 2 * density
    else:
        from_end, slope = np.sqrt(tail), density / np.sqrt(tail)
    return HALF_WIDTHS[kind] * np.sign(score) * (1 - from_end), HALF_WIDTHS[kind] * slope
