"""The baseline of several benchmarks: SciPy's BFGS with numerical gradients, as users write it."""

import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize


def fit_by_hand(log_likelihood: Callable[[np.ndarray], float], start: np.ndarray, rows: int):
    """The seconds, the optimum and the evaluations. The mean over `rows` suits BFGS's defaults."""
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        found = minimize(
            lambda x: np.nan_to_num(-log_likelihood(x) / rows, nan=1e6), start, method="BFGS"
        )
    return time.perf_counter() - started, -found.fun * rows, found.nfev
