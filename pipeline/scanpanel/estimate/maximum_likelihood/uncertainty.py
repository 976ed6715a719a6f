"""Standard errors of the parameters and of any function of them, by the delta method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from scanpanel.estimate.maximum_likelihood.coordinates import Coordinates
from scanpanel.estimate.maximum_likelihood.search import Optimum

Z_95 = 1.959963984540054
PARAMETER_DRAWS = 200
NOT_IDENTIFIED = "not identified"
ON_BOUND = "on a bound"
NOT_CONVERGED = "not converged"


@dataclass(frozen=True)
class Uncertainty:
    coordinates: Coordinates
    optimum: Optimum
    unit_weight: float

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the coordinates, from the Hessian; 0 for those that have no standard error."""
        scale, curvature = self.coordinates.scale, self.optimum.curvature
        if curvature is None:
            return np.zeros((len(scale), len(scale)))
        return curvature.inverse() * np.outer(scale, scale) / self.unit_weight

    @cached_property
    def influences(self) -> np.ndarray:
        """How each household moves the coordinates; their cross-product is the sandwich."""
        scores = self.optimum.here.scores
        return scores @ self.covariance * self.unit_weight * (len(scores) > 1)

    def estimates(self) -> pl.DataFrame:
        box, x = self.coordinates, self.optimum.x
        table = self._table(box.values(x), box.values_jacobian(x))
        ranges = np.reshape([box.constraints.ranges[name] for name in table["parameter"]], (-1, 2))
        return table.select(
            pl.exclude("lower", "upper", "note"),
            lower=pl.col("lower").clip(lower_bound=pl.Series(ranges[:, 0])),
            upper=pl.col("upper").clip(upper_bound=pl.Series(ranges[:, 1])),
            fixed=pl.col("parameter").is_in(list(box.constraints.fixed)),
            note="note",
        )

    def of(self, function: Callable[[Mapping[str, float]], Mapping[str, float]]) -> pl.DataFrame:
        """A table of the function's named values, with their errors."""
        box, x = self.coordinates, self.optimum.x
        values = function(box.values(x))
        jacobian = np.zeros((len(values), len(x)))
        for k in range(len(x) if values else 0):
            step = 1e-6 * box.scale * (np.arange(len(x)) == k)
            above, below = np.minimum(x + step, box.upper), np.maximum(x - step, box.lower)
            ends = [list(function(box.values(end)).values()) for end in (above, below)]
            jacobian[:, k] = np.subtract(ends[0], ends[1]) / (above - below)[k]
        return self._table(values, jacobian)

    def _table(self, values: Mapping[str, float], jacobian: np.ndarray) -> pl.DataFrame:
        curvature = self.optimum.curvature
        estimates = np.array(list(values.values()), dtype=float)
        errors = np.sqrt(np.maximum(((jacobian @ self.covariance) * jacobian).sum(axis=1), 0.0))
        robust = np.sqrt(((self.influences @ jacobian.T) ** 2).sum(axis=0))
        reach = np.abs(jacobian) * self.coordinates.scale
        longest = reach.max(axis=1, keepdims=True, initial=0.0)
        depends, follows = reach > 1e-6 * longest, reach > 1e-4 * longest
        notes = np.full(len(values), "", dtype=object)
        if curvature is None:
            notes[depends.any(axis=1)] = NOT_CONVERGED
        else:
            notes[depends.any(axis=1) & ~follows[:, ~curvature.on_bound].any(axis=1)] = ON_BOUND
            unknown = depends[:, ~curvature.interior & ~curvature.on_bound].any(axis=1)
            notes[unknown], estimates[unknown] = NOT_IDENTIFIED, np.nan
        errors, robust = (np.where((e > 0) & (notes == ""), e, np.nan) for e in (errors, robust))
        numbers = {
            "estimate": estimates,
            "std_error": errors,
            "robust_std_error": robust,
            "lower": estimates - Z_95 * errors,
            "upper": estimates + Z_95 * errors,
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
        """Antithetic draws from the estimates' normal approximation, kept within bounds."""
        box, curvature = self.coordinates, self.optimum.curvature
        names = box.heterogeneity.names
        rows = np.zeros((0, len(names)))
        if curvature is not None and not curvature.flat and curvature.interior.any():
            inside = curvature.interior
            root = np.linalg.cholesky(self.covariance[np.ix_(inside, inside)])
            half = rng.standard_normal((PARAMETER_DRAWS // 2, len(root))) @ root.T
            points = np.tile(self.optimum.x, (PARAMETER_DRAWS, 1))
            points[:, inside] += np.stack([half, -half], axis=1).reshape(PARAMETER_DRAWS, -1)
            points = np.clip(points, box.lower, box.upper)
            rows = np.array([self._possible(point) for point in points])
        return pl.DataFrame(rows, schema=names, orient="row")

    def _possible(self, point: np.ndarray) -> list[float]:
        """The parameters, with the correlations drawn back as far as a matrix of them needs."""
        box, x = self.coordinates, self.optimum.x
        is_pair = np.array([name.startswith("corr.") for name in box.names])
        for share in np.linspace(0, 1, 11):
            values = list(box.values(point + share * is_pair * (x - point)).values())
            if np.isfinite(values).all():
                break
        return values
