"""The Hessian at an optimum: the proof that it is one, and what the data leave undetermined."""

from dataclasses import dataclass

import numpy as np

from scanpanel.estimate.maximum_likelihood.optimiser import (
    Box,
    Evaluation,
    Objective,
    best_step,
    line_search,
    room,
)
from scanpanel.modelling.identification import dependent_groups

FLAT_BELOW = 1e-7
# A standard error of this many units of scale is checked against the likelihood itself.
SUSPECT_ERROR = 5.0
HOPELESS_ERROR = 1e4
# Two standard errors away the log-likelihood should have fallen by 2.
LEAST_FALL = 0.02
ON_BOUND = 1e-7


@dataclass(frozen=True)
class Curvature:
    information: np.ndarray
    """Minus the Hessian, in units of scale."""

    on_bound: np.ndarray
    flat: list[np.ndarray]
    """Groups of coordinates that can move together with no fall in the likelihood."""

    @property
    def interior(self) -> np.ndarray:
        """The coordinates with a standard error."""
        mask = ~self.on_bound
        for group in self.flat:
            mask[group] = False
        return mask

    def inverse(self) -> np.ndarray:
        """The covariance in units of scale, with all but the interior held where they are."""
        block = np.ix_(self.interior, self.interior)
        size = np.sqrt(self.information[block].diagonal())
        covariance = np.zeros_like(self.information)
        unit = np.outer(size, size)
        covariance[block] = np.linalg.inv(self.information[block] / unit) / unit
        return covariance


def examine(
    objective: Objective, box: Box, x: np.ndarray, here: Evaluation, information: np.ndarray
) -> Curvature:
    """Sort the coordinates into those on a bound, those not determined, and the rest."""
    on_bound = np.minimum(x - box.lower, box.upper - x) < ON_BOUND * box.scale
    lifeless = ~on_bound & (information.diagonal() < HOPELESS_ERROR**-2)
    flat = [np.array([k]) for k in np.flatnonzero(lifeless)]
    rest = np.flatnonzero(~on_bound & ~lifeless)
    size = np.sqrt(information.diagonal()[rest])
    scaled = information[np.ix_(rest, rest)] / np.outer(size, size)
    flat += [rest[group] for group in dependent_groups(scaled, FLAT_BELOW)]

    covariance = Curvature(information, on_bound, flat).inverse()
    errors = np.sqrt(covariance.diagonal())
    for k in np.flatnonzero(errors > SUSPECT_ERROR):
        profile = 2 * covariance[k] / errors[k] * box.scale
        ends = (np.clip(x + side * profile, box.lower, box.upper) for side in (1, -1))
        if errors[k] > HOPELESS_ERROR or any(
            objective(end).value > here.value - LEAST_FALL for end in ends
        ):
            flat.append(np.array([k]))
    return Curvature(information, on_bound, flat)


def newton_step(
    objective: Objective, box: Box, x: np.ndarray, here: Evaluation, information: np.ndarray
) -> tuple[np.ndarray, Evaluation]:
    """A better point, by Newton's method or away from a saddle; else the same point."""
    size = np.sqrt(np.maximum(np.abs(information.diagonal()), HOPELESS_ERROR**-2))
    unit = np.outer(size, size)
    values, vectors = np.linalg.eigh(information / unit)
    gradient = here.gradient * box.scale
    lowest, highest = room(x, box)
    if values[0] < -1e-4:
        away = vectors[:, 0] / size / np.abs(vectors[:, 0] / size).max()
        for length in (0.3, -0.3, 0.03, -0.03):
            trial = x + np.clip(length * away, lowest, highest) * box.scale
            if (there := objective(trial)).value > here.value + 1e-3:
                return trial, there

    # Only what is free to move needs a positive curvature.
    moves = ~(((lowest == 0) & (gradient < 0)) | ((highest == 0) & (gradient > 0)))
    if not moves.any():
        return x, here
    block = np.ix_(moves, moves)
    values, vectors = np.linalg.eigh((information / unit)[block])
    positive = (vectors * np.maximum(np.abs(values), FLAT_BELOW)) @ vectors.T * unit[block]
    step = np.zeros(len(x))
    step[moves] = best_step(gradient[moves], positive, lowest[moves], highest[moves])
    found = line_search(objective, box, x, here, step / max(1.0, np.abs(step).max() / 10))
    return found[:2] if found else (x, here)
