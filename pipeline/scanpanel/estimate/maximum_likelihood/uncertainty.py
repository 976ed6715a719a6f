"""Standard errors of the parameters and of any function of them, by the delta method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from scanpanel.config.models.base import Errors
from scanpanel.estimate.maximum_likelihood.clusters import Sandwich, WeekScores, sandwich
from scanpanel.estimate.maximum_likelihood.coordinates import Coordinates
from scanpanel.estimate.maximum_likelihood.search import Optimum
from scanpanel.estimate.result import INTERVAL_DRAWS, ON_BOUND, PARAMETER_DRAWS, Z_95

NOT_IDENTIFIED = "not identified"
NOT_CONVERGED = "not converged"


@dataclass(frozen=True)
class Uncertainty:
    """The sampling distribution of the estimates at an optimum, and the tables made from it."""

    optimum: Optimum
    errors: Errors = "hessian"
    """Which errors the intervals and the draws follow."""

    weeks: WeekScores | None = None
    """The scores by week, if the errors are to be clustered by week too."""

    @property
    def coordinates(self) -> Coordinates:
        return self.optimum.likelihood.coordinates

    @property
    def unit_weight(self) -> float:
        return self.optimum.likelihood.unit_weight

    @cached_property
    def covariance(self) -> np.ndarray:
        """The coordinates' covariance V = (−H)⁻¹, which is 0 for those that have no error."""
        scale, curvature = self.coordinates.scale, self.optimum.curvature
        if curvature is None:
            return np.zeros((len(scale), len(scale)))
        return curvature.inverse() * np.outer(scale, scale) / self.unit_weight

    @cached_property
    def influences(self) -> np.ndarray:
        """How each household moves the coordinates, V s_h, [households, coordinates].

        Their cross-product is the sandwich covariance, V (Σ_h s_h s_h') V. One household has none.
        """
        scores = self.optimum.evaluation.scores
        if len(scores) == 1:
            return np.zeros_like(scores)
        return scores @ self.covariance * self.unit_weight

    @cached_property
    def clustered(self) -> Sandwich:
        """The covariance that `errors` asks for, where that is not the Hessian's."""
        root = self._root * np.sqrt(self.unit_weight)
        return sandwich(root, self.optimum.evaluation.scores, self.weeks)

    @cached_property
    def _root(self) -> np.ndarray:
        """A Cholesky factor of the `covariance`, [coordinates, those that have errors]."""
        curvature = self.optimum.curvature
        inside = curvature.interior if curvature else np.zeros(len(self.coordinates), bool)
        root = np.zeros((len(inside), inside.sum()))
        if curvature and not curvature.flat:
            root[inside] = np.linalg.cholesky(self.covariance[np.ix_(inside, inside)])
        return root

    def standard_errors(self, jacobian: np.ndarray) -> np.ndarray:
        """The errors of values with this Jacobian J in the coordinates, √diag(J V J')."""
        return np.sqrt(np.maximum(((jacobian @ self.covariance) * jacobian).sum(axis=1), 0.0))

    def estimates(self) -> pl.DataFrame:
        """The table of `Fit.estimates`, whose intervals stop at the parameters' bounds."""
        coordinates, x = self.coordinates, self.optimum.x
        table = self._table(coordinates.values(x), coordinates.values_jacobian(x))
        ranges = np.reshape(
            [coordinates.constraints.ranges[name] for name in table["parameter"]], (-1, 2)
        )
        return table.select(
            pl.exclude("lower", "upper", "note"),
            lower=pl.col("lower").clip(lower_bound=pl.Series(ranges[:, 0])),
            upper=pl.col("upper").clip(upper_bound=pl.Series(ranges[:, 1])),
            fixed=pl.col("parameter").is_in(list(coordinates.constraints.fixed)),
            note="note",
        )

    def of(self, function: Callable[[Mapping[str, float]], Mapping[str, float]]) -> pl.DataFrame:
        """A table of a function's named values at the estimates, with their errors.

        Its Jacobian is from central differences that stay within the bounds, which SciPy's public
        differences don't.
        """
        coordinates, x = self.coordinates, self.optimum.x
        values = function(coordinates.values(x))
        jacobian = np.zeros((len(values), len(x)))
        for k in range(len(x) if values else 0):
            step = 1e-6 * coordinates.scale * (np.arange(len(x)) == k)
            above, below = (
                np.minimum(x + step, coordinates.upper),
                np.maximum(x - step, coordinates.lower),
            )
            ends = [list(function(coordinates.values(end)).values()) for end in (above, below)]
            jacobian[:, k] = np.subtract(ends[0], ends[1]) / (above - below)[k]
        return self._table(values, jacobian)

    def _spreads(self, jacobian: np.ndarray) -> dict[str, np.ndarray]:
        """Each kind of standard error of some values, and the `reach` of their 95% intervals."""
        spreads = {
            "std_error": self.standard_errors(jacobian),
            "robust_std_error": np.linalg.norm(self.influences @ jacobian.T, axis=0),
        }
        if self.errors == "hessian":
            return spreads | {"reach": Z_95 * spreads["std_error"]}
        if self.errors == "clustered":
            spreads["clustered_std_error"] = np.linalg.norm(jacobian @ self.clustered.root, axis=1)
        return spreads | {"reach": np.linalg.norm(jacobian @ self.clustered.reach, axis=1)}

    def _table(self, values: Mapping[str, float], jacobian: np.ndarray) -> pl.DataFrame:
        """The values with their errors and intervals, or with a note on why they have none."""
        curvature = self.optimum.curvature
        estimates = np.array(list(values.values()), dtype=float)
        sensitivity = np.abs(jacobian) * self.coordinates.scale
        largest = sensitivity.max(axis=1, keepdims=True, initial=0.0)
        depends, depends_much = sensitivity > 1e-6 * largest, sensitivity > 1e-4 * largest
        notes = np.full(len(values), "", dtype=object)
        if curvature is None:
            notes[depends.any(axis=1)] = NOT_CONVERGED
        else:
            can_move = depends_much[:, ~curvature.on_bound].any(axis=1)
            notes[depends.any(axis=1) & ~can_move] = ON_BOUND
            unknown = depends[:, ~curvature.interior & ~curvature.on_bound].any(axis=1)
            notes[unknown], estimates[unknown] = NOT_IDENTIFIED, np.nan
        spreads = {
            name: np.where((spread > 0) & (notes == ""), spread, np.nan)
            for name, spread in self._spreads(jacobian).items()
        }
        reach = spreads.pop("reach")
        numbers = {
            "estimate": estimates,
            **spreads,
            "lower": estimates - reach,
            "upper": estimates + reach,
        }
        return pl.DataFrame(
            [
                pl.Series("parameter", list(values), pl.String),
                *(
                    pl.Series(name, np.where(np.isfinite(v), v, np.nan), nan_to_null=True)
                    for name, v in numbers.items()
                ),
                pl.Series("note", [note or None for note in notes], pl.String),
            ]
        )

    def parameter_draws(self, rng: np.random.Generator) -> pl.DataFrame:
        """Antithetic draws from the estimates' normal approximation, kept within bounds.

        Clustered ones are widened, so that 1.96 of their standard deviations make the interval.
        """
        coordinates, curvature = self.coordinates, self.optimum.curvature
        names = coordinates.heterogeneity.names
        rows = np.zeros((0, len(names)))
        if curvature is not None and not curvature.flat and curvature.interior.any():
            root = self._root
            normals = rng.standard_normal((PARAMETER_DRAWS // 2, root.shape[1]))
            if self.errors != "hessian":
                root = self.clustered.reach / Z_95
                normals = np.vstack([*map(_standardised, np.split(normals, [INTERVAL_DRAWS]))])
            half = normals @ root.T
            points = self.optimum.x + np.stack([half, -half], axis=1).reshape(PARAMETER_DRAWS, -1)
            points = np.clip(points, coordinates.lower, coordinates.upper)
            rows = np.array([self._feasible_values(point) for point in points])
        return pl.DataFrame(rows, schema=names, orient="row")

    def _feasible_values(self, point: np.ndarray) -> list[float]:
        """The parameters at a point, with any impossible correlations drawn to the estimates."""
        coordinates, x = self.coordinates, self.optimum.x
        pairs = coordinates.heterogeneity.pairs
        is_pair = np.array([name in pairs for name in coordinates.names])
        for share in np.linspace(0, 1, 11):
            values = list(coordinates.values(point + share * is_pair * (x - point)).values())
            if np.isfinite(values).all():
                break
        return values


def _standardised(normals: np.ndarray) -> np.ndarray:
    """The draws [draws, size], moved to a mean of 0 and a sample covariance of I.

    Fewer draws than dimensions can have that covariance only on average. Plain draws would make an
    answer's interval a tenth too wide or too narrow by chance.
    """
    count, size = normals.shape
    left, _, right = np.linalg.svd(normals - normals.mean(axis=0), full_matrices=False)
    rank = min(count - 1, size)
    return left[:, :rank] @ right[:rank] * np.sqrt(max(count - 1, size))
