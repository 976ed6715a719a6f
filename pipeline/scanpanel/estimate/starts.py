"""Where searches begin: richer models from simpler ones, and seeded starts around them."""

from collections.abc import Mapping

import numpy as np

from scanpanel.estimate.coordinates import Coordinates
from scanpanel.estimate.optimiser import Box

FIRST_SD = 0.5
LARGEST_CLASS_SHIFT = 1.5


def with_heterogeneity(
    coordinates: Coordinates, means: np.ndarray, shares: np.ndarray, scale: np.ndarray
) -> dict[str, float]:
    """Values for every parameter, from each class's coefficients."""
    heterogeneity = coordinates.heterogeneity
    values = dict(zip(heterogeneity.mean_names, means.ravel().tolist(), strict=True))
    values |= dict(zip(heterogeneity.share_names, shares.tolist(), strict=False))
    for name, position in zip(heterogeneity.random, heterogeneity.positions, strict=True):
        lower, upper = coordinates.constraints.ranges[name]
        sd = FIRST_SD * scale[position]
        if heterogeneity.random[name].endswith("lognormal"):
            # Near 0 a lognormal has no slope, so a mean of the wrong sign moves well inside.
            inside = min(0.1 * scale[position], (upper - lower) / 2)
            values[name] = float(np.clip(values[name], lower + inside, upper - inside))
            sd = FIRST_SD * abs(values[name])
        elif np.isfinite(lower) or np.isfinite(upper):
            sd = min(sd, max(min(values[name] - lower, upper - values[name]) / 5, sd / 100))
        values[f"sd.{name}"] = sd
    return values | dict.fromkeys(heterogeneity.pairs, 0.0)


def jittered(x: np.ndarray, box: Box, rng: np.random.Generator) -> np.ndarray:
    """A point about half a unit of scale away, never more than halfway to a bound."""
    step = 0.5 * box.scale * rng.standard_normal(len(x))
    return x + np.clip(step, (box.lower - x) / 2, (box.upper - x) / 2)


def split_households(
    scores: np.ndarray, information: np.ndarray, classes: int, rng: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray]:
    """Groups of households that pull the pooled estimates the same way.

    Returns each group's shift of the coordinates, in units of scale, and its share. Without `rng`
    the split follows the direction in which households differ most.
    """
    values, vectors = np.linalg.eigh(information)
    whitening = vectors / np.sqrt(np.maximum(np.abs(values), 1e-6 * np.abs(values).max() + 1e-12))
    pulls = scores @ whitening
    variances, directions = np.linalg.eigh(pulls.T @ pulls)
    if rng is None:
        direction = directions[:, -1]
    else:
        direction = directions @ (variances * rng.standard_normal(len(variances)))
    shares = np.ones(classes) / classes if rng is None else rng.dirichlet(np.full(classes, 5.0))
    order = np.argsort(pulls @ direction, kind="stable")
    groups = np.split(order, np.round(np.cumsum(shares)[:-1] * len(order)).astype(int))
    shifts = np.array([whitening @ pulls[group].sum(axis=0) for group in groups]) / shares[:, None]
    return np.clip(0.7 * shifts, -LARGEST_CLASS_SHIFT, LARGEST_CLASS_SHIFT), shares


def known(values: Mapping[str, float | None] | None, names: list[str]) -> dict[str, float]:
    """The values that belong to these parameters."""
    return {name: v for name, v in (values or {}).items() if name in names and v is not None}
