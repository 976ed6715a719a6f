"""Our optimiser against SciPy's bounded ones, and against itself with SciPy's parts put in.

Every method gets the same coordinates, start and draws, and an exact gradient. It is stopped when
it comes within GAP of our optimum, so no method pays for a stopping rule. SciPy's
trust-constr is left out, since it was the best of SciPy's on none of these problems.
"""

import logging
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import optimize
from scipy.linalg import solve_triangular

from benchmarks.measure import print_table
from scanpanel import Project, load_study
from scanpanel.estimate.fit import Problem
from scanpanel.estimate.maximum_likelihood import optimiser
from scanpanel.estimate.maximum_likelihood.likelihood import Likelihood
from scanpanel.estimate.maximum_likelihood.optimiser import Box, Evaluation, Objective
from scanpanel.estimate.maximum_likelihood.starts import Starts

CONFIGS = Path(__file__).parent.parent / "configs"
PROBLEMS = {
    "mixed logit": ("ketchup", "mnl"),
    "price consideration": ("ketchup", "pc2"),
    "van Oest": ("yogurt", "van_oest"),
    "bivariate logit": ("bacon_eggs", "bivariate"),
}
DRAWS = 32
GAP = 1e-3
MOST_EVALUATIONS = 300

Method = Callable[[Objective, Box, np.ndarray], object]


class Finished(Exception):
    """A method has reached the target, or has used up its evaluations."""


def ours(objective: Objective, box: Box, start: np.ndarray) -> optimiser.OptimiserRun:
    return optimiser.maximise(objective, box, start, 1e-6, MOST_EVALUATIONS, "benchmark")


def scipys(
    objective: Objective, box: Box, start: np.ndarray, method: str, rescale: bool, **options: float
) -> None:
    """SciPy's method in units of scale or, with `rescale`, in the first scores' standard errors."""
    scores = objective(start).scores
    inverse_errors = np.linalg.norm(scores * box.scale, axis=0).clip(min=1.0)
    unit = box.scale / inverse_errors if rescale else box.scale
    # These methods begin with a curvature of 1, so the objective is scaled to have about that.
    divisor = 1.0 if rescale else float(np.median(inverse_errors)) ** 2

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        here = objective(start + u * unit)
        return min(-here.value, 1e12) / divisor, -here.gradient * unit / divisor

    bounds = optimize.Bounds((box.lower - start) / unit, (box.upper - start) / unit)
    options |= {"maxiter": MOST_EVALUATIONS}
    optimize.minimize(
        loss, np.zeros(len(start)), jac=True, method=method, bounds=bounds, options=options
    )


def least_squares_step(
    gradient: np.ndarray, curvature: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """`optimiser.quadratic_step`, as SciPy's bounded least squares."""
    root = np.linalg.cholesky(curvature)
    target = solve_triangular(root, gradient, lower=True)
    return optimize.lsq_linear(root.T, target, (lowest, highest), method="bvls").x


def wolfe_search(
    objective: Objective, box: Box, x: np.ndarray, here: Evaluation, step: np.ndarray
) -> tuple[np.ndarray, Evaluation, float] | None:
    """`optimiser.line_search`, as SciPy's. It knows no bounds, so it may not lengthen the step."""
    length = optimize.line_search(
        lambda point: -objective(point).value,
        lambda point: -objective(point).gradient,
        x,
        step * box.scale,
        gfk=-here.gradient,
        old_fval=-here.value,
        amax=1.0,
    )[0]
    length = length or 1.0  # It gives up where it would rather go further.
    point = x + length * step * box.scale
    there = objective(point)
    return (point, there, length) if there.value > here.value else None


def with_part(name: str, part: Callable) -> Method:
    """Our optimiser, with one of its functions replaced."""

    def method(objective: Objective, box: Box, start: np.ndarray) -> None:
        with patch.object(optimiser, name, part):
            ours(objective, box, start)

    return method


L_BFGS_B = partial(scipys, method="L-BFGS-B", maxcor=100, ftol=0.0, gtol=0.0)
SLSQP = partial(scipys, method="SLSQP", ftol=1e-14)
METHODS: dict[str, Method] = {
    "ours": ours,
    "L-BFGS-B": partial(L_BFGS_B, rescale=False),
    "L-BFGS-B, rescaled": partial(L_BFGS_B, rescale=True),
    "SLSQP": partial(SLSQP, rescale=False),
    "SLSQP, rescaled": partial(SLSQP, rescale=True),
    "ours, with lsq_linear": with_part("quadratic_step", least_squares_step),
    "ours, with line_search": with_part("line_search", wolfe_search),
}


def race(method: Method, likelihood: Likelihood, start: np.ndarray, target: float) -> dict:
    """The method's cost of reaching the `target`. No point is evaluated or counted twice."""
    seen: dict[bytes, Evaluation] = {}

    def objective(x: np.ndarray) -> Evaluation:
        if (key := x.tobytes()) not in seen:
            seen[key] = likelihood(x)
        if seen[key].value > target or len(seen) >= MOST_EVALUATIONS:
            raise Finished
        return seen[key]

    started = time.perf_counter()
    with suppress(Finished), warnings.catch_warnings(action="ignore"):
        method(objective, likelihood.coordinates, start)
    best = max(evaluation.value for evaluation in seen.values())
    return {
        "evaluations": len(seen),
        "seconds": time.perf_counter() - started,
        "log-likelihood": f"{best * likelihood.unit_weight:,.3f}",
        "reached": "yes" if best > target else "no",
    }


def posed(config: str, model: str, folder: Path) -> tuple[Likelihood, np.ndarray]:
    """A shipped model's likelihood and the start of its search, with the draws adapted there."""
    project = Project(load_study(CONFIGS / f"{config}.yaml", [f"output={folder / config}"]))
    problem = Problem(project.study.models[model], project.prepare())
    likelihood = Likelihood.on(problem.model, problem.data.scoring("estimation"), 0, DRAWS)
    start = Starts(model, likelihood).known({})[0].x
    return likelihood.adapted(start, 3), start


def main(folder: Path) -> None:
    for title, (config, model) in PROBLEMS.items():
        likelihood, start = posed(config, model, folder)
        target = ours(likelihood, likelihood.coordinates, start).value - GAP
        rows = [
            {"method": name} | race(method, likelihood, start, target)
            for name, method in METHODS.items()
        ]
        print_table(f"{title}, {len(start)} parameters", rows)


if __name__ == "__main__":
    logging.getLogger("scanpanel").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
