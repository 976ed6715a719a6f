"""A small logit without heterogeneity, by which a fill is calibrated and judged."""

from typing import NamedTuple

import numpy as np

# Each standardised coefficient has a normal prior, so weak that it is flat wherever the data speak.
PRIOR_PRECISION = 1e-2
MOST_STEPS = 50
TOLERANCE = 1e-2


class PooledLogit(NamedTuple):
    """The estimated effects b of price and flags, with the price first."""

    effects: np.ndarray
    """The coefficient of each variable, which is 0 if it never varies."""

    precision: np.ndarray
    """The inverse of the effects' covariance, [variables, variables]."""

    def shrunk(self) -> np.ndarray:
        """Return the effects less the share of them that is noise (James and Stein).

            b × max(0, 1 − k / W),    W = b' precision b

        k is the number of effects, and W their Wald statistic.
        """
        wald = self.effects @ self.precision @ self.effects
        return self.effects * (1 - len(self.effects) / max(wald, len(self.effects)))


def pooled_logit(
    values: np.ndarray, available: np.ndarray, bought: np.ndarray, start: PooledLogit | None = None
) -> PooledLogit:
    """Fit P(j) = exp(a_j + b'x_j) / (1 + Σ_k exp(a_k + b'x_k)) by Newton's method.

    `values` is x, [variables, goods, trips]; `available` and `bought` are [goods, trips]. A trip
    with several goods counts once for each. If every trip has one, the 1 is left out.
    """
    variables, goods, _ = values.shape
    centred = values - values.mean(axis=2, keepdims=True)
    scales = np.sqrt((centred**2).mean(axis=(1, 2)))
    varies = scales > 1e-9 * np.abs(values).mean(axis=(1, 2))
    scales = np.where(varies, scales, 1.0)
    x = centred * (varies / scales)[:, None, None]
    choices = np.maximum(bought.sum(axis=0), 1)
    without_purchase = int((~bought.any(axis=0)).sum())
    outside_good = 1 if without_purchase else 0
    observed = np.append(bought.sum(axis=1), (x * bought).sum(axis=(1, 2)))

    def evaluate(theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log posterior and P, [goods, trips]. `theta` holds a and then b."""
        utility = theta[:goods, None] + np.tensordot(theta[goods:], x, 1)
        exp_utility = np.exp(utility.clip(-50, 50)) * available
        total = exp_utility.sum(axis=0) + outside_good
        value = observed @ theta - choices @ np.log(total) - PRIOR_PRECISION * theta @ theta / 2
        return value, exp_utility / total

    counts = observed[:goods] + 0.5
    slopes = np.zeros(variables) if start is None else start.effects * scales * varies
    exposure = (np.exp(np.tensordot(slopes, x, 1).clip(-50, 50)) * available).mean(axis=1) + 1e-6
    theta = np.append(np.log(counts / exposure / (without_purchase or counts.mean())), slopes)
    value, probability = evaluate(theta)
    for _ in range(MOST_STEPS):
        expected, information = _moments(x, probability, choices)
        information += PRIOR_PRECISION * np.eye(len(theta))
        gradient = observed - expected - PRIOR_PRECISION * theta
        step = np.linalg.solve(information, gradient)
        if gradient @ step < TOLERANCE:
            theta += step
            break
        while (trial := evaluate(theta + step))[0] < value and np.abs(step).max() > TOLERANCE:
            step /= 2
        theta, (value, probability) = theta + step, trial
    precision = np.linalg.inv(np.linalg.inv(information)[goods:, goods:])
    return PooledLogit(theta[goods:] / scales, precision * np.outer(scales, scales))


def _moments(
    x: np.ndarray, probability: np.ndarray, choices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the expected total of each coefficient's column, and their covariance."""
    weighted = x * probability
    means = np.concatenate([probability, weighted.sum(axis=1)])
    expected, across = means @ choices, weighted @ choices
    squares = (weighted * choices).reshape(len(x), -1) @ x.reshape(len(x), -1).T
    products = np.block([[np.diag(expected[: len(probability)]), across.T], [across, squares]])
    return expected, products - (means * choices) @ means.T
