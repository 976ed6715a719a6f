"""The baseline of several benchmarks: SciPy's BFGS with numerical gradients, as users write it."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from benchmarks.measure import Measured, measure_fit
from scanpanel import Project, load_study
from scanpanel.estimate.fit import Problem
from scanpanel.synth.files import write_simulated


def fit_by_hand(log_likelihood: Callable[[np.ndarray], float], start: np.ndarray, rows: int):
    """The seconds, the optimum and the evaluations. The mean over `rows` suits BFGS's defaults."""
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        found = minimize(
            lambda x: np.nan_to_num(-log_likelihood(x) / rows, nan=1e6), start, method="BFGS"
        )
    return time.perf_counter() - started, -found.fun * rows, found.nfev


def fit_simulated(
    study: Path, model: str, households: int, *options: str
) -> tuple[Measured, dict, Problem]:
    """Our fit of a simulated panel, its summary, and the same problem for the baseline."""
    with tempfile.TemporaryDirectory() as scratch:
        sized = load_study(study, [f"synth.households={households}"])
        path = write_simulated(sized, model, Path(scratch), {})
        ours, summary = measure_fit(path, *options)
        project = Project(path)
        return ours, summary, Problem(project.study.models[model], project.prepare())


def comparison(ours: Measured, summary: dict, seconds: float, value: object, **more: int) -> dict:
    """A table's columns for our fit against the baseline's seconds and optimum."""
    return {
        "fit s": summary["seconds"],
        "command s": ours.seconds,
        "GB": ours.peak_gb,
        "NumPy s": seconds,
        **more,
        "ratio": seconds / summary["seconds"],
        "log-likelihood": summary["log_likelihood"],
        "NumPy's": value,
    }
