"""A quasi-Newton method within bounds, whose first curvature comes from the households' scores.

The outer product of the scores (BHHH: Berndt, Hall, Hall and Hausman 1974) is nearly minus the
Hessian and costs nothing, and BFGS updates from the last steps correct it. Steps, gradients and
curvatures are in units of `Box.scale`.

SciPy's bounded methods can't be given a curvature. The best of them needs about twice our
evaluations or more on three of the four models in `benchmarks/optimiser.py`, and about as many on
the fourth. SciPy's `lsq_linear` and `line_search` would serve as well as our `quadratic_step` and
`line_search`, but save no evaluation, and their import adds a tenth to a small fit's time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from scanpanel.runtime.checkpoints import Checkpoint
from scanpanel.runtime.progress import announce

STEPS_REMEMBERED = 60
# The first limit on a step. It keeps a poor first curvature from throwing the search on a plateau.
FIRST_RADIUS = 1.5
# A bound is neared in stages, since a standard deviation that jumps to 0 finds no slope there.
FRACTION_TO_BOUNDARY = 0.9
NEAR_BOUND = 1e-3
ARMIJO_FRACTION = 1e-4
MOST_BACKTRACKS = 20


class Evaluation(NamedTuple):
    """The log-likelihood at one point, and its derivatives."""

    value: float
    """It is −∞ where the likelihood can't be computed."""

    scores: np.ndarray
    """Each household's part of the gradient, [households, coordinates]."""

    @property
    def gradient(self) -> np.ndarray:
        return self.scores.sum(axis=0)


Objective = Callable[[np.ndarray], Evaluation]


class Box(Protocol):
    """The bounds of each coordinate, and the size of a typical change in it."""

    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray


class SecantPairs(NamedTuple):
    """What the last steps showed of the curvature. Both fields are [steps, coordinates]."""

    steps: np.ndarray
    gradient_changes: np.ndarray
    """The gradient before each step, less the gradient after it."""

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.zeros((0, size)), np.zeros((0, size)))

    def followed_by(self, step: np.ndarray, gradient_change: np.ndarray, kept: int) -> Self:
        """The last `kept` pairs, once this one is added."""
        return type(self)(
            np.vstack([self.steps, step])[-kept:],
            np.vstack([self.gradient_changes, gradient_change])[-kept:],
        )


@dataclass(frozen=True)
class OptimiserRun:
    """Where one run of the optimiser ended."""

    x: np.ndarray
    value: float
    gain: float
    """The rise in the objective since the run's start."""

    iterations: int
    converged: bool
    secants: SecantPairs


def maximise(
    objective: Objective,
    box: Box,
    start: np.ndarray,
    tolerance: float,
    max_iterations: int,
    task: str,
    secants: SecantPairs | None = None,
) -> OptimiserRun:
    """Step uphill from `start` until the next step's predicted gain is below the `tolerance`.

    With the gradient g and the curvature B, each step d maximises, within the bounds,

        predicted gain = g'd − d'B d / 2

    It is cut to a radius of twice the last step, and then shortened until the objective rises.
    An earlier run's `secants` give the first steps its curvature.
    """
    if secants is None:
        secants = SecantPairs.none(len(start))
    x, here, iterations, radius, converged = start, objective(start), 0, FIRST_RADIUS, False
    first_value = here.value
    checkpoint = Checkpoint(task, start, first_value, tolerance, *secants)
    if saved := checkpoint.load():
        x, secants = saved["x"], SecantPairs(saved["steps"], saved["gradient_changes"])
        here, iterations, radius = objective(x), int(saved["iterations"]), float(saved["radius"])
    while np.isfinite(here.value):
        gradient = here.gradient * box.scale
        curvature = bfgs_updated(bhhh_matrix(here.scores * box.scale), secants)
        step = quadratic_step(gradient, curvature, *step_bounds(x, box))
        predicted_gain = gradient @ step - step @ curvature @ step / 2
        converged = bool(predicted_gain < tolerance)
        if converged or iterations >= max_iterations:
            break
        step = step * min(1.0, radius / np.abs(step).max())
        found = line_search(objective, box, x, here, step)
        if found is None:
            if not len(secants.steps):
                break
            secants = SecantPairs.none(len(x))  # Try again with the scores' curvature alone.
            continue
        x, there, length = found
        radius = max(FIRST_RADIUS, 2 * np.abs(step).max() * length)
        # Far from the optimum, older steps describe a curvature that no longer holds.
        kept = 2 if there.value - here.value > len(x) else STEPS_REMEMBERED
        secants = secants.followed_by(step * length, gradient - there.gradient * box.scale, kept)
        here, iterations = there, iterations + 1
        checkpoint.offer(x=x, iterations=iterations, radius=radius, **secants._asdict())
        announce(task, iterations, None, f"log-likelihood {here.value:,.2f}")
    announce(task, iterations, iterations)
    return OptimiserRun(x, here.value, here.value - first_value, iterations, converged, secants)


def bhhh_matrix(scores: np.ndarray) -> np.ndarray:
    """Σ_h s_h s_h' for the households' `scores`, with its diagonal raised to keep it invertible.

    The scores are centred where there are enough of them, since they sum to 0 only at the optimum.
    """
    households, size = scores.shape
    centred = scores - scores.mean(axis=0) if households > 2 * size else scores
    product = centred.T @ centred
    # With few households the product is nearly singular, and only its diagonal is trusted.
    shrinkage = min(1.0, 0.1 * (size / households) ** 2) + 1e-9
    return product + np.diag(shrinkage * product.diagonal() + 1e-6)


def bfgs_updated(curvature: np.ndarray, secants: SecantPairs) -> np.ndarray:
    """The `curvature` B after a BFGS update for each step s, with its gradient change y.

        B ← B + y y' / s'y − B s s'B / s'B s

    Powell's damping mixes y with B s until s'y ≥ s'B s / 10, which keeps B positive definite.
    """
    for step, change in zip(*secants, strict=True):
        expected_change = curvature @ step
        expected, observed = step @ expected_change, step @ change
        if expected <= 0:
            continue
        if observed < 0.1 * expected:
            share = 0.9 * expected / (expected - observed)
            change = share * change + (1 - share) * expected_change
        curvature = curvature + (
            np.outer(change, change) / (step @ change)
            - np.outer(expected_change, expected_change) / expected
        )
    return curvature + np.diag(1e-12 * np.abs(curvature.diagonal()) + 1e-14)


def step_bounds(x: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest step from x: most of the way to a bound, or all of it if near."""
    down, up = (x - box.lower) / box.scale, (box.upper - x) / box.scale
    down, up = (np.where(d < NEAR_BOUND, d, FRACTION_TO_BOUNDARY * d) for d in (down, up))
    return -down, up


def active_bounds(gradient: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Whether each coordinate is on a bound that the gradient presses it against."""
    return ((lowest == 0) & (gradient < 0)) | ((highest == 0) & (gradient > 0))


def quadratic_step(
    gradient: np.ndarray, curvature: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """The step d that maximises g'd − d'B d / 2 between `lowest` and `highest`.

    The active-set method holds some coordinates on their bounds and solves for the others. A
    coordinate joins the set when it blocks that solution, and leaves when its slope points inward.
    """
    step, active = np.zeros(len(gradient)), active_bounds(gradient, lowest, highest)
    for _ in range(3 * len(step)):
        move = np.zeros(len(step))
        slope = gradient - curvature @ step
        move[~active] = np.linalg.solve(curvature[np.ix_(~active, ~active)], slope[~active])
        limits = np.where(move > 0, highest, lowest)
        shares = np.divide(limits - step, move, out=np.full(len(step), np.inf), where=move != 0)
        blocking = shares.argmin()
        if shares[blocking] < 1:
            step += shares[blocking] * move
            step[blocking], active[blocking] = limits[blocking], True
            continue
        step += move
        slope = gradient - curvature @ step
        inward = np.where(active, np.where(step >= highest, -slope, slope), 0.0)
        if inward.max() <= 1e-12:
            break
        active[inward.argmax()] = False
    return step


def line_search(
    objective: Objective, box: Box, x: np.ndarray, here: Evaluation, step: np.ndarray
) -> tuple[np.ndarray, Evaluation, float] | None:
    """The first point along the step d that rises enough, its evaluation, and its length t.

        f(x + t d) − f(x) > ARMIJO_FRACTION · t g'd

    It backtracks from t = 1, each time to the top of the parabola through what is known. It
    returns None if no length will do.
    """
    slope, length = (here.gradient * box.scale) @ step, 1.0
    for _ in range(MOST_BACKTRACKS):
        trial = np.clip(x + length * step * box.scale, box.lower, box.upper)
        there = objective(trial)
        rise = there.value - here.value
        if rise > max(0.0, ARMIJO_FRACTION * length * slope):
            return trial, there, length
        if length * slope < 1e-14 * abs(here.value):  # Any rise would be lost in rounding.
            break
        top = length * slope / (2 * (length * slope - rise))
        length *= float(np.clip(top, 0.1, 0.5))
    return None
