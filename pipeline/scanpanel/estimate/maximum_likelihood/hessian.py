"""The Hessian, from differences of exact gradients.

A normal random coefficient is its mean plus a row of a Cholesky factor times the draws z. So a
step of that row's m-th entry is a step of the mean, z_m times as long in each draw, and the steps
of the means give the whole matrix: the standard deviations and correlations need none of their own.
"""

import numpy as np

from scanpanel.checkpoints import Checkpoint
from scanpanel.estimate.maximum_likelihood.likelihood import Likelihood
from scanpanel.progress import announce

# Of a standard error. Differences of exact gradients over it give five to seven digits.
DIFFERENCE_STEP = 1e-5


def information_matrix(likelihood: Likelihood, x: np.ndarray, task: str) -> np.ndarray:
    """Minus the Hessian, in units of scale."""
    box, weights, base = likelihood.coordinates, likelihood.weights, likelihood.households(x)
    here = likelihood.evaluation(x, base)
    spread = np.sqrt(((here.scores * box.scale) ** 2).sum(axis=0))
    steps = DIFFERENCE_STEP / np.maximum(spread, 1.0) * box.scale
    steps = np.where(x + steps > box.upper, -steps, steps)
    factor = likelihood.factor
    stepped = len(x) - (len(factor.entries) if factor else 0)  # The factor's coordinates are last.

    checkpoint = Checkpoint(task, x, here.value)
    saved = checkpoint.load() or {"rows": [], "bends": []}
    rows, bends = list(saved["rows"]), list(saved["bends"])
    for k in range(len(rows), stepped):
        moved = x + steps * (np.arange(len(x)) == k)
        there = likelihood.households(moved)
        rows.append((likelihood.evaluation(moved, there).scores - here.scores).sum(0) / steps[k])
        bends.append(np.tensordot(weights, there.moments - base.moments, 1) / steps[k])
        checkpoint.offer(rows=np.array(rows), bends=np.array(bends))
        announce(task, k + 1, stepped)

    hessian = np.zeros((len(x), len(x)))
    hessian[:stepped] = rows
    if factor:
        scores = base.scores @ box.population_jacobian(x)
        # A step also moves the draws' weights, which sum to 1; this puts back what that took out.
        whole = np.array(bends) + np.tensordot(here.scores[:, :stepped].T, base.moments, 1)
        own = whole[factor.means, :, factor.columns][:, factor.entries]
        hessian[stepped:, stepped:] = own - here.scores[:, stepped:].T @ scores[:, stepped:]
        hessian[stepped:, :stepped] = hessian[:stepped, stepped:].T
    return -(hessian + hessian.T) / 2 * np.outer(box.scale, box.scale)
