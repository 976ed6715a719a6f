"""The Hessian at an optimum: the proof that it is one, and what the data leave undetermined."""

from dataclasses import dataclass

import numpy as np

from scanpanel.estimate.maximum_likelihood.optimiser import (
    Box,
    Evaluation,
    Objective,
    active_bounds,
    line_search,
    quadratic_step,
    step_bounds,
)
from scanpanel.modelling.identification import dependent_groups

# These two are eigenvalues of the information matrix, once that is scaled to a unit diagonal.
FLAT_BELOW = 1e-7
SADDLE_BELOW = -1e-4
# These four are in units of scale. A suspect error is checked against the likelihood itself.
SUSPECT_ERROR = 5.0
HOPELESS_ERROR = 1e4
ON_BOUND_WITHIN = 1e-7
LONGEST_NEWTON_STEP = 10.0
# Two standard errors away, the log-likelihood should have fallen by 2.
LEAST_FALL = 0.02


@dataclass(frozen=True)
class Curvature:
    """The information matrix at an optimum, and the coordinates that get no error from it."""

    information: np.ndarray
    """Minus the Hessian, in units of scale."""

    on_bound: np.ndarray
    """Whether each coordinate is on one of its bounds."""

    flat: list[np.ndarray]
    """Groups of coordinates that can move together with no fall in the likelihood."""

    @property
    def interior(self) -> np.ndarray:
        """Whether each coordinate has a standard error."""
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


def check_identification(
    objective: Objective, box: Box, x: np.ndarray, here: Evaluation, information: np.ndarray
) -> Curvature:
    """Sort the coordinates at an optimum into those on a bound, the unidentified, and the rest.

    A coordinate is unidentified if it has no information, or if its information is a combination
    of others'. So is one with a large standard error whose profile likelihood fails to fall two
    such errors away, at x ± 2 V_k / √V_kk for the covariance V. That finds perfect prediction.
    """
    on_bound = np.minimum(x - box.lower, box.upper - x) < ON_BOUND_WITHIN * box.scale
    uninformed = ~on_bound & (information.diagonal() < HOPELESS_ERROR**-2)
    flat = [np.array([k]) for k in np.flatnonzero(uninformed)]
    rest = np.flatnonzero(~on_bound & ~uninformed)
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
    """A better point and its evaluation, or the same ones if none is found.

    At a saddle it first tries the direction of most negative curvature. Otherwise the step is
    I⁻¹ g within the bounds, with the eigenvalues of the information I made positive.
    """
    size = np.sqrt(np.maximum(np.abs(information.diagonal()), HOPELESS_ERROR**-2))
    unit = np.outer(size, size)
    values, vectors = np.linalg.eigh(information / unit)
    gradient = here.gradient * box.scale
    lowest, highest = step_bounds(x, box)
    if values[0] < SADDLE_BELOW:
        direction = vectors[:, 0] / size / np.abs(vectors[:, 0] / size).max()
        for length in (0.3, -0.3, 0.03, -0.03):
            trial = x + np.clip(length * direction, lowest, highest) * box.scale
            if (there := objective(trial)).value > here.value + 1e-3:
                return trial, there

    # Only what is free to move needs a positive curvature.
    free = ~active_bounds(gradient, lowest, highest)
    if not free.any():
        return x, here
    block = np.ix_(free, free)
    values, vectors = np.linalg.eigh((information / unit)[block])
    positive = (vectors * np.maximum(np.abs(values), FLAT_BELOW)) @ vectors.T * unit[block]
    step = np.zeros(len(x))
    step[free] = quadratic_step(gradient[free], positive, lowest[free], highest[free])
    step /= max(1.0, np.abs(step).max() / LONGEST_NEWTON_STEP)
    found = line_search(objective, box, x, here, step)
    return found[:2] if found else (x, here)
