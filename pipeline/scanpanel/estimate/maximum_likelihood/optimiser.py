"""A quasi-Newton climb within bounds, whose first curvature is the households' scores.

The outer product of the scores (Berndt, Hall, Hall and Hausman, 1974) is nearly the Hessian and
costs nothing; BFGS updates from the last steps correct it. SciPy's bounded methods can't be given
a curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from scanpanel.checkpoints import Checkpoint
from scanpanel.progress import announce

STEPS_REMEMBERED = 60
# In units of scale. It keeps a poor first curvature from throwing the search onto a plateau.
FIRST_REACH = 1.5
# A bound is neared in stages, since a standard deviation that jumps to 0 finds no slope there.
SHARE_OF_WAY_TO_BOUND = 0.9
NEAR_BOUND = 1e-3


class Evaluation(NamedTuple):
    value: float
    """−∞ where the likelihood can't be computed."""

    scores: np.ndarray
    """[households, coordinates]"""

    @property
    def gradient(self) -> np.ndarray:
        return self.scores.sum(axis=0)


Objective = Callable[[np.ndarray], Evaluation]


class Box(Protocol):
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True)
class Climb:
    x: np.ndarray
    value: float
    gain: float
    iterations: int
    converged: bool
    steps: np.ndarray
    turns: np.ndarray
    """The last steps, and the change of the gradient over each."""


def maximise(
    objective: Objective,
    box: Box,
    start: np.ndarray,
    tolerance: float,
    max_iterations: int,
    task: str,
    earlier: Climb | None = None,
) -> Climb:
    """Climb until the next step promises less than `tolerance`, going on from `earlier`."""
    none = np.zeros((0, len(start)))
    steps, turns = (earlier.steps, earlier.turns) if earlier else (none, none)
    x, here, done, reach, converged = start, objective(start), 0, FIRST_REACH, False
    first_value = here.value
    checkpoint = Checkpoint(task, start, first_value, tolerance, steps, turns)
    if saved := checkpoint.load():
        x, steps, turns = saved["x"], saved["steps"], saved["turns"]
        here, done, reach = objective(x), int(saved["done"]), float(saved["reach"])
    while np.isfinite(here.value):
        gradient = here.gradient * box.scale
        curvature = _curvature(here.scores * box.scale, steps, turns)
        step = best_step(gradient, curvature, *room(x, box))
        promise = gradient @ step - step @ curvature @ step / 2
        converged = bool(promise < tolerance)
        if converged or done >= max_iterations:
            break
        shortened = min(1.0, reach / np.abs(step).max())
        found = line_search(objective, box, x, here, step * shortened)
        if found is None and not len(steps):
            break
        if found is None:
            steps = turns = none
            continue
        x, there, length = found
        reach = max(FIRST_REACH, 2 * np.abs(step).max() * shortened * length)
        # Far from the optimum, older steps describe a curvature that no longer holds.
        kept = 2 if there.value - here.value > len(x) else STEPS_REMEMBERED
        steps = np.vstack([steps, step * shortened * length])[-kept:]
        turns = np.vstack([turns, gradient - there.gradient * box.scale])[-kept:]
        here, done = there, done + 1
        checkpoint.offer(x=x, steps=steps, turns=turns, done=done, reach=reach)
        announce(task, done, None, f"log-likelihood {here.value:,.2f}")
    announce(task, done, done)
    return Climb(x, here.value, here.value - first_value, done, converged, steps, turns)


def room(x: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """How far down and up one step may go, in units of scale."""
    down, up = (x - box.lower) / box.scale, (box.upper - x) / box.scale
    down, up = (np.where(d < NEAR_BOUND, d, SHARE_OF_WAY_TO_BOUND * d) for d in (down, up))
    return -down, up


def _curvature(scores: np.ndarray, steps: np.ndarray, turns: np.ndarray) -> np.ndarray:
    households, size = scores.shape
    centred = scores - scores.mean(axis=0) if households > 2 * size else scores
    curvature = centred.T @ centred
    # With few households the product is nearly singular, and only its diagonal is trusted.
    shrinkage = min(1.0, 0.1 * (size / households) ** 2) + 1e-9
    curvature += np.diag(shrinkage * curvature.diagonal() + 1e-6)
    for step, turn in zip(steps, turns, strict=True):
        expected = curvature @ step
        bend, seen = step @ expected, step @ turn
        if bend <= 0:
            continue
        if seen < 0.1 * bend:  # Powell's damping keeps the matrix positive definite.
            share = 0.9 * bend / (bend - seen)
            turn = share * turn + (1 - share) * expected
        curvature += np.outer(turn, turn) / (step @ turn) - np.outer(expected, expected) / bend
    return curvature + np.diag(1e-12 * np.abs(curvature.diagonal()) + 1e-14)


def best_step(
    gradient: np.ndarray, curvature: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """The top of the quadratic within a box around 0, by the active-set method."""
    step = np.zeros(len(gradient))
    pinned = ((lowest == 0) & (gradient < 0)) | ((highest == 0) & (gradient > 0))
    for _ in range(3 * len(step)):
        move = np.zeros(len(step))
        slope = gradient - curvature @ step
        move[~pinned] = np.linalg.solve(curvature[np.ix_(~pinned, ~pinned)], slope[~pinned])
        limits = np.where(move > 0, highest, lowest)
        shares = np.divide(limits - step, move, out=np.full(len(step), np.inf), where=move != 0)
        blocking = shares.argmin()
        if shares[blocking] < 1:
            step += shares[blocking] * move
            step[blocking], pinned[blocking] = limits[blocking], True
            continue
        step += move
        slope = gradient - curvature @ step
        inward = np.where(pinned, np.where(step >= highest, -slope, slope), 0.0)
        if inward.max() <= 1e-12:
            break
        pinned[inward.argmax()] = False
    return step


def line_search(
    objective: Objective, box: Box, x: np.ndarray, here: Evaluation, step: np.ndarray
) -> tuple[np.ndarray, Evaluation, float] | None:
    """The first point along the step that rises enough, its evaluation, and the share taken."""
    slope, length = (here.gradient * box.scale) @ step, 1.0
    for _ in range(20):
        trial = np.clip(x + length * step * box.scale, box.lower, box.upper)
        there = objective(trial)
        rise = there.value - here.value
        if rise > max(0.0, 1e-4 * length * slope):
            return trial, there, length
        if length * slope < 1e-14 * abs(here.value):
            break
        top = length * slope / (2 * (length * slope - rise))
        length *= float(np.clip(top, 0.1, 0.5))
    return None
