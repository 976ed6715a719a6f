"""The covariance of the estimates when a household's occasions, or a week's, are not independent.

With V the inverse of minus the Hessian, it is the two-way sandwich:

    V (Σ_h s_h s_h' + Σ_t s_t s_t' − Σ_ht s_ht s_ht') V

s_h is a household's score, s_t a week's, and s_ht that of one household in one week. The estimates
fit part of a week's shock, above all in the few weeks of a deep cut. So each s_t is scaled up as in
a jackknife. An error that rests on few weeks is itself unsure, so intervals take Student's t with
Satterthwaite's degrees of freedom.
"""

from typing import NamedTuple

import numpy as np

from scanpanel.estimate.result import Z_95

LEAST_CLUSTERS = 6
LEAST_DEGREES_OF_FREEDOM = 3
# In a direction for which one week has more of the information, the others can't measure a shock.
MOST_LEVERAGE = 0.8
LEAST_EIGENVALUE = 1e-12


class WeekScores(NamedTuple):
    """The weighted scores of each week in the estimation sample."""

    totals: np.ndarray
    """s_t, [weeks, coordinates]."""

    products: np.ndarray
    """Σ_h s_ht s_ht', [weeks, coordinates, coordinates]."""


class Sandwich(NamedTuple):
    """A covariance of the coordinates. Its arrays are [coordinates, those that have errors]."""

    root: np.ndarray
    """R, with R R' as the covariance. A value with the gradient g has the error ‖g R‖."""

    reach: np.ndarray
    """The same for half the width of its 95% interval."""

    clusters: dict[str, int]
    """How many there are of each kind of cluster that it allows for."""


def sandwich(root: np.ndarray, households: np.ndarray, weeks: WeekScores | None) -> Sandwich:
    """The covariance clustered by whichever of the two have at least `LEAST_CLUSTERS`.

    `root` is that of V, and `households` holds their scores, [households, coordinates]. With too
    few of both, the result is V. The sum can have negative eigenvalues, which are set to 0 relative
    to V, so that the coordinates' units don't matter.
    """
    clusters = {"households": len(households)} if len(households) >= LEAST_CLUSTERS else {}
    middle = (households @ root).T @ (households @ root)
    if weeks is None:
        if not clusters:
            return Sandwich(root, Z_95 * root, clusters)
        found = root @ _power(middle, 0.5)
        return Sandwich(found, _student(len(households) - 1) * found, clusters)

    shocks = _WeeklyShocks(weeks.totals @ root, root.T @ weeks.products @ root)
    middle = middle if clusters else shocks.of_cells
    clusters["weeks"] = len(weeks.totals)
    square_root = _power(middle + shocks.covariance(), 0.5)
    critical_values = shocks.critical_values(middle, min(clusters.values()) - 1)
    return Sandwich(root @ square_root, root @ critical_values @ square_root, clusters)


class _WeeklyShocks:
    """What the weeks' scores say of shocks that a week's households share.

    Within the class, scores are in units in which all the weeks' `products` sum to I. Week t's are
    then its leverage L_t. Directions in which that is above `MOST_LEVERAGE` are left out.
    """

    def __init__(self, totals: np.ndarray, products: np.ndarray) -> None:
        self.of_cells = products.sum(axis=0)
        self._to_units, self._from_units = _power(self.of_cells, -0.5), _power(self.of_cells, 0.5)
        values, directions = np.linalg.eigh(self._to_units @ products @ self._to_units)
        is_shared = values < MOST_LEVERAGE
        self._leverages = directions * (values * is_shared)[:, None] @ directions.mT
        along = ((totals @ self._to_units)[:, None] @ directions)[:, 0]
        scaled = (directions @ (along * is_shared / (1 - values * is_shared))[..., None])[..., 0]
        self._excess = scaled.T @ scaled * (1 - 1 / len(totals)) - self._leverages.sum(axis=0)

    def covariance(self) -> np.ndarray:
        """The covariance between different households' scores of one week, summed over the weeks.

        Σ_t [(1 − 1 / T) (I − L_t)⁻¹ s_t s_t' (I − L_t)⁻¹ − L_t]
        """
        return self._from_units @ self._excess @ self._from_units

    def critical_values(self, of_households: np.ndarray, most_degrees: int) -> np.ndarray:
        """A matrix that stretches the scores in each direction by that direction's Student's t.

        A shock moves all of a week's scores together, so its variance goes with the square of the
        leverage: V_t = L_t + λ L_t², with λ from the covariance's trace. In units in which the
        whole variance is I, a direction e has Satterthwaite's 1 / Σ_t (e' V_t e)² effective weeks.
        The directions are the eigenvectors of Σ_t V_t², in which those differ most.
        """
        squares, identity = self._leverages @ self._leverages, np.eye(len(self._excess))
        squares *= max(self._excess.trace(), 0.0) / max(squares.sum(axis=0).trace(), 1e-300)
        lasting = _power(self._to_units @ of_households @ self._to_units - identity, 1.0)
        whole = identity + lasting + squares.sum(axis=0)
        variances = _power(whole, -0.5) @ (self._leverages + squares) @ _power(whole, -0.5)
        directions = np.linalg.eigh((variances @ variances).sum(axis=0))[1]
        shares = (variances @ directions * directions).sum(axis=1)
        degrees = 1 / (shares**2).sum(axis=0).clip(1e-300) - 1
        usual = _student(most_degrees)
        more = _student(degrees.clip(LEAST_DEGREES_OF_FREEDOM, most_degrees)) - usual
        stretch = _power(whole, 0.5) @ (directions * more) @ directions.T @ _power(whole, -0.5)
        return usual * identity + self._from_units @ stretch @ self._to_units


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a symmetric matrix, whose eigenvalues that are not positive count as 0."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > LEAST_EIGENVALUE * values.max(initial=0.0)
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def _student(degrees: np.ndarray | int) -> np.ndarray:
    """The 97.5% point of Student's t."""
    from scipy.special import stdtrit  # A fit under `errors: hessian` needs no SciPy.

    return stdtrit(degrees, 0.975)
