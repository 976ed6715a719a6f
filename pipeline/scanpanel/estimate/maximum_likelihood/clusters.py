"""The covariance of the estimates when a household's occasions, or a week's, are not independent.

With V the inverse of minus the Hessian, it is the two-way sandwich of Cameron, Gelbach and Miller
(2011):

    V (Σ_h s_h s_h' + Σ_t s_t s_t' − Σ_ht s_ht s_ht') V

s_h is a household's score, s_t a week's, and s_ht that of one household in one week. The estimates
fit part of a week's shock, above all in the few weeks of a deep cut. So each s_t is scaled up as in
a jackknife (MacKinnon, Nielsen and Webb 2023).
"""

from typing import NamedTuple

import numpy as np

from scanpanel.estimate.result import Z_95

LEAST_CLUSTERS = 6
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
    """A covariance of the coordinates, as its square root R, with R R' as the covariance."""

    root: np.ndarray
    """[coordinates, those that have errors]"""

    clusters: dict[str, int]
    """How many there are of each kind of cluster that it allows for."""

    @property
    def critical_value(self) -> float:
        """Half a 95% interval in standard errors: Student's t for the fewer clusters, less one."""
        from scipy.special import stdtrit

        fewest = min(self.clusters.values(), default=0)
        return float(stdtrit(fewest - 1, 0.975)) if fewest else Z_95


def sandwich(root: np.ndarray, households: np.ndarray, weeks: WeekScores | None) -> Sandwich:
    """The covariance clustered by whichever of the two have at least `LEAST_CLUSTERS`.

    `root` is that of V, and `households` holds their scores, [households, coordinates]. With too
    few of both, the result is V. The sum can have negative eigenvalues, which are set to 0 relative
    to V, so that the coordinates' units don't matter.
    """
    clusters, middle = {}, np.zeros((root.shape[1],) * 2)
    if len(households) >= LEAST_CLUSTERS:
        clusters["households"] = len(households)
        middle += (households @ root).T @ (households @ root)
    if weeks is not None:
        clusters["weeks"] = len(weeks.totals)
        products = root.T @ weeks.products @ root
        middle += _across_households(weeks.totals @ root, products)
        if "households" not in clusters:
            middle += products.sum(axis=0)
    if not clusters:
        return Sandwich(root, clusters)
    values, vectors = np.linalg.eigh(middle)
    return Sandwich(root @ (vectors * np.sqrt(values.clip(0))) @ vectors.T, clusters)


def _across_households(totals: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The covariance between different households' scores of one week, summed over the weeks.

        Σ_t [(1 − 1 / T) (I − L_t)⁻¹ s_t s_t' (I − L_t)⁻¹ − L_t]

    This is in units in which all the `products` sum to I, so that week t's are its leverage L_t.
    Directions in which that is above `MOST_LEVERAGE` are left out of the week's term.
    """
    values, vectors = np.linalg.eigh(products.sum(axis=0))
    kept = values > LEAST_EIGENVALUE * values.max(initial=0.0)
    to_units, from_units = (
        vectors[:, kept] / values[kept] ** 0.5,
        vectors[:, kept] * values[kept] ** 0.5,
    )
    leverages, directions = np.linalg.eigh(to_units.T @ products @ to_units)
    is_shared = leverages < MOST_LEVERAGE
    along = ((totals @ to_units)[:, None] @ directions)[:, 0]
    scaled = along * is_shared / (1 - leverages * is_shared)
    jackknifed = (directions @ scaled[..., None])[..., 0]
    within = (directions * (leverages * is_shared)[:, None] @ directions.mT).sum(axis=0)
    between = jackknifed.T @ jackknifed * (1 - 1 / len(totals))
    return from_units @ (between - within) @ from_units.T
