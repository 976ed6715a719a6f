"""One start of the two-class bivariate logit at the paper's size and at ten times it.

The NumPy fit at ten times the size takes most of an hour, so it runs only with `--whole`. Otherwise
its time is that of its evaluations there, times the number that it needed at the paper's size.
"""

import sys
import timeit
from pathlib import Path

import numpy as np

from benchmarks.by_hand import comparison, fit_by_hand, fit_simulated
from benchmarks.measure import print_table

STUDY = Path(__file__).parent.parent / "configs" / "synthetic_bacon_eggs.yaml"


def numpy_likelihood(model, data):
    rows = data.scored > 0
    design, owner = model.design.matrix(data.columns)[rows], data.household_of_row[rows]
    design[:, 1:] = (design[:, 1:] - design[:, 1:].mean(axis=0)) / design[:, 1:].std(axis=0)
    outcomes = np.stack(model.observed_levels(data.columns))[:, rows]
    (a, b), large = outcomes > 0, outcomes > 1
    both, alone = a & b, [a & ~b, b & ~a]

    def pair(u, v, joint, first, second):
        total = 1 + np.exp(u) + np.exp(v) + np.exp(u + v + joint)
        return u * first + v * second + joint * (first & second) - np.log(total)

    def of_class(theta):
        z, (gamma, eta, tau) = theta[:-3].reshape(6, -1) @ design.T, theta[-3:]
        cells = pair(z[0], z[1], gamma + eta * (z[2] + z[3] + tau), a, b)
        cells[both] += pair(z[2, both], z[3, both], tau, *large[:, both])
        for k, only in enumerate(alone):
            cells[only] += z[4 + k, only] * large[k, only] - np.log1p(np.exp(z[4 + k, only]))
        return np.bincount(owner, cells)

    def log_likelihood(x):
        first, second = map(of_class, x[1:].reshape(2, -1))
        return (np.logaddexp(first + x[0], second) - np.logaddexp(x[0], 0)).sum()

    return log_likelihood


def at_size(households: int, evaluations: int | None) -> dict:
    ours, summary, problem = fit_simulated(
        STUDY, "bivariate", households, "--set", "models.bivariate.multistart=1"
    )
    sample = problem.data.scoring("estimation")
    pooled, objective = (
        problem.model.starting_point(sample).values,
        numpy_likelihood(problem.model, sample),
    )
    start, value = np.concatenate([[0.0], 0.8 * pooled, 1.2 * pooled]), ""
    if evaluations:
        seconds = evaluations * timeit.timeit(lambda: objective(start), number=100) / 100
    else:
        seconds, value, evaluations = fit_by_hand(objective, start, summary["occasions"])
    return {"households": households} | comparison(
        ours, summary, seconds, value, evaluations=evaluations
    )


if __name__ == "__main__":
    small = at_size(293, None)
    large = at_size(2_930, None if "--whole" in sys.argv else small["evaluations"])
    print_table("The bivariate logit", [small, large])
